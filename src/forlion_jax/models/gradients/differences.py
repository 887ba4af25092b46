"""Gradients in theta from differences, inside a kernel, with each step chosen by the error that it gives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...backend.arrays import by_precision, when

_RATIO = 7.3  # between one step and the next. With a whole number, their rounding errors could agree.
_SAFETY = 4.0  # the least of several estimates of an error tends to be too low


class Fallback(NamedTuple):
    """The settings of the finite-difference fallback, for gradients that autodiff cannot give.

    New values compile nothing.

    Attributes:
        differences: whether they are taken at all. If not, the gradient stays NaN. With None, they are not
            even compiled.
        doubt: the multiple of its estimated error that is added to each, to see what that error does.
        most_error: the relative error above which a difference is NaN.
    """

    differences: Any = True
    doubt: Any = 0.0
    most_error: Any = np.inf


FALLBACK = Fallback()


class _Ladder(NamedTuple):
    """The state of a search through ever longer steps. Each array but `steps` has the Jacobian's shape.

    Attributes:
        steps: the next step for each parameter.
        quotient: the plain difference quotient of the last step.
        shrinkage: that quotient over the one before.
        derivative: the Richardson extrapolation of the last two quotients to a step of 0.
        change: the distance of that derivative from the one before.
        error: the estimated error of the derivative before that one.
        best, least_error: the derivative that is to be used, and its error.
        rises: the number of steps in a row at which the error has risen steeply.
        steepening: the number at which the quotients have followed a power law, as those of sqrt do at 0.
        done: whether the search for the entry has ended.
    """

    steps: jax.Array
    quotient: jax.Array
    shrinkage: jax.Array
    derivative: jax.Array
    change: jax.Array
    error: jax.Array
    best: jax.Array
    least_error: jax.Array
    rises: jax.Array
    steepening: jax.Array
    done: jax.Array

    @classmethod
    def first(cls, steps: jax.Array, wanted: jax.Array) -> "_Ladder":
        """Return the ladder before any step, in which the entries that are not `wanted` are done."""
        unknown, count = jnp.full(wanted.shape, jnp.nan, steps.dtype), jnp.zeros(wanted.shape, int)
        endless = jnp.full_like(unknown, jnp.inf)
        return cls(
            steps, unknown, unknown, unknown, unknown, unknown, unknown, endless, count, count, ~wanted
        )


def filled_in(
    function: Callable[[jax.Array], jax.Array],
    theta: Float[jax.Array, " parameters"],
    value: Float[jax.Array, "..."],
    exact: Float[jax.Array, "... parameters"],
    fallback: Fallback,
) -> Float[jax.Array, "... parameters"]:
    """Return the Jacobian `exact`, with finite differences in place of the entries that are not finite.

    A derivative that is truly infinite stays NaN.
    """
    if fallback.differences is None:
        return exact
    lost = ~jnp.isfinite(exact) & jnp.isfinite(value)[..., None]

    def fill(exact: jax.Array) -> jax.Array:
        """Replace the lost entries by their differences, or by NaN where those are too inaccurate."""
        derivatives, errors = _checked_differences(function, theta, lost)
        # A derivative that is no larger than its error is 0, as nearly as any step can tell.
        vague = (errors > fallback.most_error * jnp.abs(derivatives)) & (jnp.abs(derivatives) > errors)
        replacements = jnp.where(vague, jnp.nan, derivatives + fallback.doubt * errors)
        return jnp.where(lost, replacements, exact).astype(exact.dtype)

    return when(lost.any() & fallback.differences, fill, exact)


def _checked_differences(
    function: Callable[[jax.Array], jax.Array], theta: jax.Array, wanted: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the `wanted` entries of the Jacobian, and their errors, from ever longer steps.

    The error falls while rounding is its cause, and the ladder ends once curvature makes it rise. A
    parameter's size says little of its scale, so the steps may go far beyond it. They lead away from 0, where
    most domains end.
    """
    sizes, eps = jnp.abs(theta), float(jnp.finfo(theta.dtype).eps)
    shortest = jnp.where(
        theta == 0, by_precision(1e-24, 1e-12), jnp.maximum(eps**0.7 * sizes, by_precision(1e-280, 1e-30))
    )
    longest = jnp.where(theta == 0, 1e8, 10 * jnp.maximum(sizes, 1.0))

    def climb(last: _Ladder) -> _Ladder:
        """Try the next step for every parameter, and return the updated ladder."""
        moved = theta + jnp.where(theta < 0, -1, 1) * last.steps
        # theta itself is among the rows, since other code may round its value otherwise.
        stencil = jnp.where(np.eye(len(theta) + 1, len(theta), dtype=bool), moved[None], theta[None])
        values = jax.vmap(function, out_axes=-1)(stencil)
        steps = jnp.broadcast_to(moved - theta, wanted.shape)
        value, rise = values[..., -1:], values[..., :-1] - values[..., -1:]
        # A first rise that is far above rounding comes from a kink some way off, before which the
        # derivative is 0.
        flat = (last.quotient == 0) & ~(jnp.abs(rise) < by_precision(1e-5, 1e-2) * jnp.abs(value) + 500 * eps)
        after = _with_quotient(
            last._replace(done=last.done | flat), rise / steps, eps * jnp.abs(value / steps)
        )
        return after._replace(done=after.done | jnp.broadcast_to(~(after.steps < longest), wanted.shape))

    last = jax.lax.while_loop(lambda ladder: ~ladder.done.all(), climb, _Ladder.first(shortest, wanted))
    # If only the longest steps moved the function, or none did, the last quotient is all that is known.
    rough = jnp.isnan(last.best)
    derivatives = jnp.where(last.steepening >= 3, jnp.nan, jnp.where(rough, last.quotient, last.best))
    return derivatives, jnp.where(rough, jnp.abs(last.quotient), _SAFETY * last.least_error)


def _with_quotient(last: _Ladder, quotient: jax.Array, rounding: jax.Array) -> _Ladder:
    """Return the ladder with one more step, whose `quotient` has this error from rounding."""
    derivative = jnp.where(last.quotient == 0, jnp.nan, (_RATIO * last.quotient - quotient) / (_RATIO - 1))
    change = jnp.abs(derivative - last.derivative)
    # The previous derivative is judged by both neighbours. Curvature gives the longer 53 times its error.
    error = jnp.maximum(last.change, change / 32) + _RATIO**2 * rounding
    accurate = error < 0.1 * jnp.abs(last.derivative)
    was_accurate = last.least_error < 0.1 * jnp.abs(last.best)
    # An error that still falls is due to noise, and so an earlier one was small only by chance.
    better = jnp.where(
        accurate,
        error < jnp.fmax(last.least_error, last.error / 3),
        (error < last.least_error) & ~was_accurate,
    )
    better &= ~last.done
    best, least = jnp.where(better, last.derivative, last.best), jnp.where(better, error, last.least_error)
    rises = jnp.where(error > 8 * last.error, last.rises + 1, 0)
    curved = ((rises >= 3 - was_accurate) & (error > 16 * least)) | (jnp.isnan(error) & jnp.isfinite(least))

    shrinkage = quotient / last.quotient
    steady = (
        (jnp.abs(shrinkage - last.shrinkage) < 0.02 * (1 - shrinkage)) & (shrinkage < 0.98) & ~was_accurate
    )
    steady &= (shrinkage > 1.2 / _RATIO) & (jnp.abs(last.quotient) > 1e4 * rounding)
    steepening = jnp.where(last.done, last.steepening, jnp.where(steady, last.steepening + 1, 0))

    done = last.done | curved | (least < 1e-10 * jnp.abs(best)) | (steepening >= 3)
    kept = jnp.where(last.done, last.quotient, quotient)
    return _Ladder(
        _RATIO * last.steps, kept, shrinkage, derivative, change, error, best, least, rises, steepening, done
    )
