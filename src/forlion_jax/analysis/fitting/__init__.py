"""Maximum likelihood fits, to real and to simulated responses."""
