"""Errors, limits, the checks of plain arguments, and arithmetic from text."""
