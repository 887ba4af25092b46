"""The calls for studies that learn as they go: estimates, information gain and rival models."""
