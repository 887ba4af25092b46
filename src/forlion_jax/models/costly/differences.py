"""Gradients in theta from central differences, with each step chosen by the error that it gives."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ...base.errors import DesignError
from ...parameters.names import shown_values

_RATIO = 4.0  # between one step that is tried and the next
_FIRST_LEVELS = range(-8, -2)  # as powers of that ratio, times the parameter's size
_LEAST_LEVEL, _MOST_LEVEL = -30, 30
_CLOSE, _USELESS = 1e-8, 0.03  # relative errors of a gradient

Responses = Callable[[np.ndarray], np.ndarray]  # from theta to a vector


def central_differences(
    responses: Responses, theta: Float[np.ndarray, " parameters"], steps: Float[np.ndarray, " parameters"]
) -> Float[np.ndarray, "responses parameters"]:
    """Return the Jacobian, with a column for each parameter."""
    return np.column_stack([_difference(responses, theta, j, step) for j, step in enumerate(steps)])


def checked_steps(name: str, responses: Responses, theta: np.ndarray) -> np.ndarray:
    """Return the step for each parameter whose difference agrees best with those of its neighbours."""
    steps, errors = np.transpose([_best_step(responses, theta, j) for j in range(len(theta))])
    if errors.max() > _USELESS:
        raise DesignError(
            f"{name} has no gradient that differences can find in theta[{errors.argmax()}], at theta = "
            f"{shown_values(theta)}: steps of every size disagree, by {errors.max():.0%} or more. "
            "Tighten the simulator's tolerances, and if it draws random numbers, fix its seed."
        )
    return steps


def _difference(responses: Responses, theta: np.ndarray, j: int, step: float) -> np.ndarray:
    """Return the central difference quotient of the responses in theta[j].

    If one side is not finite, as below a variance of 0, it takes two steps to the other side and returns the
    one-sided quotient (4 f(h) - 3 f(0) - f(2h)) / 2h.
    """
    step = (theta[j] + step) - theta[j]

    def at(multiple: float) -> np.ndarray:
        return responses(theta + multiple * step * (np.arange(len(theta)) == j))

    above, below = at(1), at(-1)
    with np.errstate(all="ignore"):
        if np.isfinite(above).sum() == np.isfinite(below).sum():
            return (above - below) / (2 * step)
        side, near = (1, above) if np.isfinite(above).sum() > np.isfinite(below).sum() else (-1, below)
        return (4 * near - 3 * at(0) - at(2 * side)) / (2 * side * step)


def _best_step(responses: Responses, theta: np.ndarray, j: int) -> tuple[float, float]:
    """Return the best step for the difference in theta[j], and that difference's relative error.

    Too long a step meets the curvature, and too short a step the simulator's noise. A parameter's size is
    only a first guess at its scale, so the ladder of steps grows for as long as its best is at an end.
    """
    size = abs(theta[j]) or 1.0
    ladder = {level: _difference(responses, theta, j, size * _RATIO**level) for level in _FIRST_LEVELS}
    while True:
        lowest, highest = min(ladder), max(ladder)
        errors = {level: _error(ladder, level) for level in range(lowest + 1, highest)}
        best = min(errors, key=errors.__getitem__)
        unmoved = not np.nan_to_num(ladder[highest]).any()
        if errors[best] <= _CLOSE:
            break
        # With no agreement anywhere, the cause may be noise or a sharp bend, so both ends are tried.
        astray = errors[best] > _USELESS
        may_rise = highest < _MOST_LEVEL and size * _RATIO**highest < max(size, 1.0) / _RATIO**2
        if may_rise and (astray or best == highest - 1):
            level = highest + 1
        elif not unmoved and lowest > (-18 if theta[j] else _LEAST_LEVEL) and (astray or best == lowest + 1):
            level = lowest - 1
        else:
            break
        ladder[level] = _difference(responses, theta, j, size * _RATIO**level)
    if unmoved or not np.isfinite(responses(theta)).any():  # the model then says what is wrong
        return size * _RATIO**-5, 0.0
    return size * _RATIO**best, errors[best]


def _error(ladder: dict[int, np.ndarray], level: int) -> float:
    """Estimate a difference's relative error. Curvature gives the next longer step 16 times as much."""
    shorter, here, longer = (ladder[level + offset] for offset in (-1, 0, 1))
    usable = np.isfinite(shorter + here + longer)
    if not (size := np.abs(here[usable]).max(initial=0.0)):
        return np.inf
    return max(np.abs(here - shorter)[usable].max(), np.abs(here - longer)[usable].max() / _RATIO**2) / size
