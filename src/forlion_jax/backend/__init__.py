"""How code runs: tracing, kernels, caches and precision."""
