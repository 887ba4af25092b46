"""Models from text: Wilkinson formulas and arithmetic expressions."""
