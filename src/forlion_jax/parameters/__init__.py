"""What is known about theta: a value, draws or a prior."""
