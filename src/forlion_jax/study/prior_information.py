"""What is already known about the parameters, as a precision matrix."""

from typing import Any

import numpy as np

from ..backend.arrays import Array
from ..base.checks import finite_array, is_traced, number, traced_array
from ..base.errors import DesignError
from ..models.binding import Bound
from ..parameters.estimates import semidefinite_root
from ..parameters.names import matching, named_values, position


def read_prior_information(given: Any, bound: Bound) -> Array:
    """Return the (p, p) precision of the estimated parameters. What is traced is checked only for its shape.

    Args:
        given: a matrix, which may be a data frame by name; or its diagonal, as a dict by parameter or term,
            a vector, or one number for every parameter.
    """
    size = bound.local.shape[1]
    if hasattr(given, "columns") and isinstance(given.columns[0], str):
        given = _by_name(given, bound)
    elif getattr(given, "ndim", 1) == 1 and (named := named_values(given)) is not None:
        given = _diagonal(named, bound)
    matrix = (traced_array if is_traced(given) else finite_array)("`prior_information`", given)
    if matrix.shape in [(), (size,)]:
        matrix = matrix * np.eye(size)
    if matrix.shape != (size, size):
        raise DesignError(
            f"`prior_information` has shape {matrix.shape}, and {size} parameters are estimated. Give a "
            f"{size} x {size} matrix, or a dict of its diagonal entries by name."
        )
    if not is_traced(matrix):
        precision_root(np.asarray(matrix))
    return matrix


def precision_root(matrix: np.ndarray) -> np.ndarray:
    """Return the rows R with R'R = `matrix`, or raise if it is no precision. Its units do not matter."""
    if (root := semidefinite_root(matrix, negligible=1e-13)) is None:
        raise DesignError(
            "`prior_information` is not symmetric and positive semidefinite. Give the inverse of the prior "
            "covariance, with all its digits; for a standard deviation s, the entry is 1 / s**2."
        )
    return root[root.any(axis=1)]


def _diagonal(named: dict[str, Any], bound: Bound) -> list[Any]:
    """Return the precision of each estimated parameter, from those of some parameters or terms by name."""
    diagonal: dict[int, Any] = {}
    for name, precision in named.items():
        for j in _positions(name, bound):
            if j in diagonal:
                raise DesignError(
                    f"`prior_information` gives {(bound.names or ())[j]!r} twice. Give it once."
                )
            diagonal[j] = (
                precision if is_traced(precision) else number(f"The precision of {name!r}", precision)
            )
    return [diagonal.get(j, 0.0) for j in range(bound.local.shape[1])]


def _by_name(frame: Any, bound: Bound) -> np.ndarray:
    """Return the whole matrix, from a data frame whose columns name some or all of the parameters."""
    names, size = list(frame.columns), bound.local.shape[1]
    in_order = frame.loc[names] if set(frame.index) == set(names) else frame
    entries = finite_array("`prior_information`", in_order)
    places = [position(name, bound.names, size) for name in names]
    if entries.shape != (len(set(places)),) * 2:
        raise DesignError(
            "`prior_information` must be square, with a row and a column for each parameter once."
        )
    matrix = np.zeros((size, size))
    matrix[np.ix_(places, places)] = entries
    return matrix


def _positions(name: str, bound: Bound) -> tuple[int, ...]:
    """Return where the parameter of this name is among those estimated, or all the parameters of a term."""
    if matching(name, bound.known):
        raise DesignError(
            f"{name!r} is `known`, so it takes no prior information. Leave it out of one of them."
        )
    if not matching(name, bound.names or ()) and (term := matching(name, list(bound.terms))):
        return bound.terms[term]
    return (position(name, bound.names, bound.local.shape[1]),)
