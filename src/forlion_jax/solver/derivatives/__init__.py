"""The derivatives of an optimal design, which say how it moves as the problem changes."""
