"""Exact designs whose runs are tied together: by blocks, given or shared factors, or a cap on settings."""
