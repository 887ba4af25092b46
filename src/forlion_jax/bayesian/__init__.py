"""The expected information gain of some runs, and the fixed and adaptive designs that maximise it."""
