"""Models that are costly to evaluate: each is compiled once, and no result is computed twice."""
