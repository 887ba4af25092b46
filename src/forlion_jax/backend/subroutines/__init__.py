"""Functions that stand once in a compiled program, however many places call them."""
