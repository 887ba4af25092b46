"""The best weights on given points."""
