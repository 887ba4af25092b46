"""Orthogonal arrays, built from their mathematics, and the exact designs that they give."""
