"""Subroutines: functions that appear once in a compiled program, however many places call them."""
