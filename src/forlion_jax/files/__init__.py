"""Tables as people keep them, and the saved design."""
