"""A model's responses at given settings: their log-likelihood, and how to draw them."""
