"""Criteria: what a design should make precise, and how that is scored."""
