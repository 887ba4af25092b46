"""Models as kernels see them: the information at one point, for one theta."""
