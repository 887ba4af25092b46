"""Models. A model is its Fisher information at a point."""
