"""Designs that tell a model from its rivals, as an outer loop on the one solver."""
