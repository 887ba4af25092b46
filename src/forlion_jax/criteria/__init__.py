"""Criteria. A criterion is a value of the information matrix, and its sensitivity."""
