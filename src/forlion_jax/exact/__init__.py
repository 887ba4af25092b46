"""Exact designs, which turn an approximate design's weights into whole runs on a grid."""
