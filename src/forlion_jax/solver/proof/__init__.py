"""A proof of the bound, by branch and bound with interval arithmetic."""
