"""Factors, the region that they span, and pools of points in it."""
