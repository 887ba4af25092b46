"""The machinery that runs the numerical code: tracing, compiled kernels, caches and precision."""
