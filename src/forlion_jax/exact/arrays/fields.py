"""Finite fields and groups, as tables on the numbers from 0 to one less than their order."""

import functools
import itertools

import numpy as np


def prime_power(order: int) -> tuple[int, int] | None:
    """Return the prime and the exponent if `order` is a power of one prime, and otherwise None."""
    prime = next(divisor for divisor in range(2, order + 1) if order % divisor == 0)
    exponent = round(np.log(order) / np.log(prime))
    return (prime, exponent) if prime**exponent == order else None


@functools.cache
def addition(order: int) -> np.ndarray:
    """Return the addition table of the field of this order, or of the cyclic group if there is no field.

    A field's elements add digit by digit, in the base of its prime.
    """
    base, length = prime_power(order) or (order, 1)
    places = base ** np.arange(length)
    digits = np.arange(order)[:, None] // places % base
    return (digits[:, None] + digits) % base @ places


@functools.cache
def subtraction(order: int) -> np.ndarray:
    """Return the table of a - b in the group of `addition`, with a row for each a."""
    return addition(order)[:, addition(order).argmin(axis=1)]


@functools.cache
def multiplication(order: int) -> np.ndarray:
    """Return the multiplication table of the field of this order.

    An element's digits are a polynomial's coefficients. Products are taken modulo a primitive polynomial,
    whose root generates the field's nonzero elements.
    """
    base, length = prime_power(order) or (0, 0)
    places = base ** np.arange(length)
    for remainder in itertools.product(range(base), repeat=length):  # of x to the power `length`
        digits, powers = np.eye(length, dtype=int)[0], []
        for _ in range(order - 1):
            powers.append(digits @ places)
            digits = (np.append(0, digits[:-1]) + digits[-1] * np.array(remainder)) % base
        if len({0, *powers}) == order:
            table, logs = np.zeros((order, order), int), np.argsort(powers)
            table[1:, 1:] = np.array(powers)[(logs[:, None] + logs) % (order - 1)]
            return table
    raise ValueError(f"No field has {order} elements.")


def quadratic_character(order: int) -> np.ndarray:
    """Return for each element of the field 1 if it is a nonzero square, 0 if it is 0, and otherwise -1."""
    elements = np.arange(order)
    return np.where(np.isin(elements, multiplication(order).diagonal()), 1, -1) * (elements > 0)
