"""From data to estimates and tests, for a pilot or for simulated experiments."""
