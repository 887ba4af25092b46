"""Difference schemes: matrices over a group, in which two columns differ by each element equally often.

Over the group of two elements, a square one is a Hadamard matrix.
"""

import functools

import numpy as np

from .cliques import searched_scheme
from .fields import addition, multiplication, prime_power, quadratic_character, subtraction


@functools.cache
def difference_scheme(rows: int, levels: int) -> np.ndarray:
    """Return the difference scheme with the most columns that any construction here gives.

    Its first column is 0. No scheme has more columns than rows.
    """
    if rows % levels:
        return np.zeros((rows, 1), int)
    best = np.outer(np.arange(rows) % levels, [0, 1])
    for construction in (_from_field, _kronecker, _paley, _from_quadratics, _stacked, searched_scheme):
        if best.shape[1] < rows and (scheme := construction(rows, levels)) is not None:
            best = max(best, scheme, key=np.size)
    return subtraction(levels)[best, best[:, :1]]


def _from_field(rows: int, levels: int) -> np.ndarray | None:
    """Return the last digits of a field's multiplication table, or None if no field has `rows` elements.

    For two levels, that is Sylvester's Hadamard matrix.
    """
    return multiplication(rows) % levels if prime_power(rows) else None


def _kronecker(rows: int, levels: int) -> np.ndarray | None:
    """Return the widest Kronecker sum of two smaller schemes, or None if `rows` has no such factors."""
    sums = [
        addition(levels)[first[:, None, :, None], second[:, None]].reshape(rows, -1)
        for part in range(levels, int(rows**0.5) + 1, levels)
        if rows % (part * levels) == 0
        for first, second in [(difference_scheme(part, levels), difference_scheme(rows // part, levels))]
    ]
    return max(sums, key=np.size, default=None)


def _paley(rows: int, levels: int) -> np.ndarray | None:
    """Return one of Paley's two Hadamard matrices, from the squares in a field, or None if neither fits."""
    if levels != 2 or rows % 4:
        return None
    if prime_power(rows - 1):
        signs = _conference_matrix(rows - 1) + np.eye(rows)
    elif rows % 8 and prime_power(rows // 2 - 1):
        signs = np.kron(_conference_matrix(rows // 2 - 1), [[1, 1], [1, -1]])
        signs += np.kron(np.eye(rows // 2), [[1, -1], [-1, -1]])
    else:
        return None
    return (signs < 0).astype(int)


def _conference_matrix(order: int) -> np.ndarray:
    """Return Paley's conference matrix, with `order` + 1 rows, from the field of this order."""
    matrix = np.zeros((order + 1, order + 1))
    matrix[1:, 1:] = quadratic_character(order)[subtraction(order)]
    matrix[0, 1:], matrix[1:, 0] = 1, 1 if order % 4 == 1 else -1
    return matrix


def _from_quadratics(rows: int, levels: int) -> np.ndarray | None:
    """Return a square scheme with twice as many rows as an odd field has elements, or None for other sizes.

    It has four blocks, each a quadratic form in x and y. Columns from different halves differ by c + u^2 in
    the upper rows, and by c + v u^2 in the lower, where v is not a square. As u runs through the field,
    those take each value twice.
    """
    if rows != 2 * levels or levels % 2 == 0 or not prime_power(levels):
        return None
    add, subtract, times = addition(levels), subtraction(levels), multiplication(levels)
    reciprocal, v = (times == 1).argmax(axis=1), int(quadratic_character(levels).argmin())
    quarter, squares = reciprocal[add[add[1, 1], add[1, 1]]], times.diagonal()

    def form(of_xx: int, of_xy: int, of_yy: int) -> np.ndarray:
        """Return the table of the quadratic form with these coefficients, with a row for each x."""
        return add[add[times[of_xx, squares][:, None], times[of_xy, times]], times[of_yy, squares]]

    left, right = (times[quarter, element] for element in (subtract[1, reciprocal[v]], subtract[v, 1]))
    return np.block([[form(0, 1, 0), form(1, 1, 0)], [form(0, 1, left), form(v, v, right)]])


def _stacked(rows: int, levels: int) -> np.ndarray | None:
    """Return the widest scheme that is one smaller scheme above another, or None if there is none."""
    stacks = []
    for upper in range(levels, rows // 2 + 1, levels):
        pair = difference_scheme(upper, levels), difference_scheme(rows - upper, levels)
        stacks.append(np.vstack([scheme[:, : min(scheme.shape[1] for scheme in pair)] for scheme in pair]))
    return max(stacks, key=np.size, default=None)
