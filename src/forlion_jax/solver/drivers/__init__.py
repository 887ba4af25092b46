"""The two ways to run the rounds, in Python and under a trace, with their starts and results."""
