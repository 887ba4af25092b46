"""Rules for a sum or an integral over one response's outcomes, fitted to its density wherever that lies.

An interval is mapped onto the whole line, where a pole at an end becomes an exponential tail. There the mode
is found by a grid and golden sections. Each side of it gets Gauss rules on panels that widen with the
distance, from where the density has fallen by a factor of e to where no mass is left. Autodiff never enters
that search, since the integral does not depend on where its nodes are.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...backend.arrays import Array, by_precision
from ...backend.golden import Bracket, narrowed

OfOutcome = Callable[[jax.Array], jax.Array]

_PANELS, _ORDER = 6, 12  # on each side of the mode
_SUMMED = 64  # the counts that are summed one by one. The rest is an integral, by Euler and Maclaurin.


class Nodes(NamedTuple):
    """The nodes of a sum or an integral over outcomes. Each has the probability `weights * exp(logs)`."""

    outcomes: Float[Array, " nodes"]
    weights: Float[Array, " nodes"]
    logs: Float[Array, " nodes"]


class Fineness(NamedTuple):
    """The options that make a quadrature rule finer.

    Attributes:
        splits: the number of times that the panel with the largest error is halved.
        even: whether evenly spaced nodes replace each Gauss rule, as sampling needs.
    """

    splits: int = 0
    even: bool = False


def listed(log_density: OfOutcome, outcomes: Array) -> Nodes:
    """Return a node of weight 1 for each of a list of outcomes."""
    return Nodes(outcomes, jnp.ones(len(outcomes)), _where_positive(log_density, outcomes))


def counts(log_density: OfOutcome, fineness: Fineness) -> Nodes:
    """Return the nodes of a sum over 0, 1, 2, ...: the first counts singly, and the rest as an integral."""
    offsets = np.arange(-2.0, 4)
    other_offsets = np.array([np.delete(offsets, j) for j in range(6)])

    def between(outcome: jax.Array) -> jax.Array:
        """Interpolate the log density by the polynomial through the six nearest whole numbers."""
        whole = jnp.floor(jax.lax.stop_gradient(outcome))
        shares = ((outcome - whole - other_offsets) / (offsets[:, None] - other_offsets)).prod(axis=1)
        logs = jax.vmap(log_density)(whole + offsets)
        return logs[2] + shares @ (logs - logs[2])

    # The sum beyond the last is the integral from halfway, and a correction by odd differences there.
    ends = np.array([-367, 4691, -52558, 52558, -4691, 367]) / 967680
    weights = np.append(np.ones(_SUMMED), np.zeros(3))
    weights[-6:] += 0.0 if fineness.even else ends
    head = listed(log_density, jnp.arange(_SUMMED + 3.0))._replace(weights=jnp.asarray(weights))
    tail = interval(between, _SUMMED - 0.5, None, fineness, by_precision(1e14, 1e6))
    return jax.tree.map(lambda *both: jnp.concatenate(both), head, tail)


def interval(
    log_density: OfOutcome, low: Array, high: Array, fineness: Fineness, reach: float = np.inf
) -> Nodes:
    """Return the nodes of an integral from `low` to `high`, either of which may be None for no end.

    `reach` limits how far the outcomes go above `low` when there is no `high`.
    """
    if low is None and high is None:
        places, weights = _rule(log_density, by_precision(1e30, 1e15), fineness)
        return Nodes(places, weights, _where_positive(log_density, places))
    if low is None:
        mirrored = interval(lambda outcome: log_density(-outcome), -high, None, fineness)
        return mirrored._replace(outcomes=-mirrored.outcomes)

    # Closer to an end than this, floats cannot tell outcomes apart, so the log density is extrapolated.
    near, far = by_precision(1e-9, 1e-3), by_precision(1e130, 1e17)
    width = jnp.minimum(far if high is None else high - low, far)
    first = jnp.log(jnp.minimum(jnp.maximum(near * jnp.abs(low), 1 / far), near * width))
    if high is None:
        last = jnp.log(jnp.minimum(reach, far))
    else:
        last = jnp.log(width**2 / jnp.maximum(near * jnp.abs(low + width), near * width))
    first, last = jax.lax.stop_gradient((first, last))

    def outcome(place: jax.Array) -> jax.Array:
        """Map a place on the whole line to an outcome in the interval."""
        place = jnp.clip(place, first, last)
        return low + (jnp.exp(place) if high is None else width * jax.nn.sigmoid(place - jnp.log(width)))

    def finite(place: jax.Array) -> jax.Array:
        """Return the log density at a place's outcome, with a very low number for NaN or minus infinity."""
        return jnp.nan_to_num(log_density(outcome(place)), nan=-1e30, neginf=-1e30)

    at_the_ends = jax.vmap(finite)(jnp.stack([first, first + 1, last, last - 1]))
    end_derivatives = jnp.where(at_the_ends[::2] > -1e20, at_the_ends[::2] - at_the_ends[1::2], 0.0)

    def mapped(place: jax.Array) -> jax.Array:
        """Return the log density of a place on the line, with the Jacobian of the map included."""
        beyond = jnp.maximum(jnp.stack([first - place, place - last]), 0.0)
        stretch = place if high is None else place + 2 * jax.nn.log_sigmoid(jnp.log(width) - place)
        inside = (
            log_density(outcome(place)) + jnp.where(beyond > 0, beyond * end_derivatives, 0.0).sum() + stretch
        )
        return inside if high is not None else jnp.where(place > last, -jnp.inf, inside)

    places, weights = _rule(mapped, by_precision(300.0, 40.0), fineness)
    return Nodes(jax.vmap(outcome)(places), weights, _where_positive(mapped, places))


def _where_positive(log_density: OfOutcome, places: jax.Array) -> jax.Array:
    """Return the log density at each place, or minus infinity where the outcome cannot occur.

    Such an outcome is kept from autodiff, where its gradient would be NaN.
    """
    values = jax.lax.stop_gradient(jax.vmap(log_density)(places))
    possible = values > by_precision(-700.0, -85.0)
    safe = jnp.where(possible, places, places[jnp.argmax(jnp.where(possible, values, -jnp.inf))])
    return jnp.where(possible, jax.vmap(log_density)(safe), -jnp.inf)


def _rule(log_density: OfOutcome, reach: float, fineness: Fineness) -> tuple[jax.Array, jax.Array]:
    """Return nodes and weights on the whole line, for a density whose mode is within `reach` of 0."""

    def at(places: jax.Array) -> jax.Array:
        """Return the log density without derivatives, and with minus infinity wherever it is not finite."""
        values = jax.lax.stop_gradient(jax.vmap(log_density)(places.ravel())).reshape(places.shape)
        return jnp.where(jnp.isnan(values) | (values == jnp.inf), -jnp.inf, values)

    mode, top = _mode(at, reach)
    sides = np.array([[-1.0], [1.0]])

    def halve(_: jax.Array, ends: jax.Array) -> jax.Array:
        """Bisect, on each side, for the log distance at which the density has fallen by a factor of e."""
        middle = ends.mean(axis=1, keepdims=True)
        inside = at(mode + sides * jnp.exp(middle)) > top - 1
        return jnp.where(inside == np.array([True, False]), middle, ends)

    ends = jax.lax.fori_loop(
        0, 12, halve, jnp.tile(jnp.array([-1.0, 1.0]) * by_precision(75.0, 35.0), (2, 1))
    )
    scales = jnp.exp(ends[:, :1])
    # The farthest distance that still has mass, so that a second mode is taken in.
    ladder = by_precision(90.0, 40.0) * np.linspace(0, 1, 48) ** 2
    massive = at(mode + sides * scales * np.exp(ladder)) + ladder > top - by_precision(36.0, 20.0)
    farthest = jnp.minimum((massive * np.arange(48)).max(axis=1) + 1, 47)
    reaches = jnp.arcsinh(jnp.exp(jnp.asarray(ladder)[farthest]))
    edges = sides * reaches[:, None] * np.linspace(0, 1, _PANELS + 1) ** 2
    panels = jnp.stack([edges[:, :-1], edges[:, 1:]], axis=-1).reshape(-1, 2)

    def nodes(panels: jax.Array, rule: tuple[np.ndarray, np.ndarray]) -> tuple[jax.Array, jax.Array]:
        """Return the nodes and weights of a rule on [-1, 1], mapped to each panel and then to the line."""
        middles, halves = panels.mean(axis=-1, keepdims=True), jnp.abs(jnp.diff(panels, axis=-1)) / 2
        along, scale = middles + halves * rule[0], jnp.where(middles < 0, scales[0], scales[1])
        return mode + scale * jnp.sinh(along), scale * jnp.cosh(along) * halves * rule[1]

    gauss = np.polynomial.legendre.leggauss(_ORDER)
    if fineness.splits:
        gauss_nodes = functools.partial(nodes, rule=gauss)
        panels = _split(panels, gauss_nodes, lambda places: jnp.exp(at(places) - top), fineness.splits)
    even = (np.arange(128) + 0.5) / 64 - 1, np.full(128, 1 / 64)
    places, weights = nodes(panels, even if fineness.even else gauss)
    return places.ravel(), weights.ravel()


def _mode(at: OfOutcome, reach: float) -> tuple[jax.Array, jax.Array]:
    """Return the mode of a log density and its value there, from a grid and a golden section search."""
    grid = jnp.asarray(np.sinh(np.linspace(-1, 1, 97) * np.arcsinh(reach)))
    best = jnp.clip((values := at(grid)).argmax(), 1, len(grid) - 2)
    first = Bracket(grid[best - 1], grid[best], grid[best + 1], values[best])
    last = jax.lax.fori_loop(0, int(by_precision(72, 36)), lambda _, bracket: narrowed(at, bracket), first)
    return last.best, last.value


def _split(panels: jax.Array, nodes: Callable[..., Array], density: OfOutcome, count: int) -> jax.Array:
    """Return the panels after `count` splits, each of the panel whose mass changes most when it is halved."""

    def halves(panel: jax.Array) -> jax.Array:
        """Return the two halves of each panel."""
        middle = panel.mean(axis=-1, keepdims=True)
        first = jnp.where(np.array([True, False]), panel, middle)
        second = jnp.where(np.array([False, True]), panel, middle)
        return jnp.stack([first, second], axis=-2)

    def errors(candidates: jax.Array) -> jax.Array:
        """Return how much each panel's mass changes when it is halved."""
        places, weights = nodes(jnp.concatenate([candidates[:, None], halves(candidates)], axis=1))
        return jnp.abs((density(places) * weights).sum(axis=-1) @ np.array([1.0, -1, -1]))

    def step(i: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """Replace the panel with the largest error by its two halves."""
        places = jnp.stack([worst := state[1].argmax(), len(panels) + i])
        return state[0].at[places].set(new := halves(state[0][worst])), state[1].at[places].set(errors(new))

    first = jnp.pad(panels, ((0, count), (0, 0))), jnp.pad(errors(panels), (0, count), constant_values=-1.0)
    return jax.lax.fori_loop(0, count, step, first)[0]


def is_interval(outcomes: object) -> bool:
    """Return whether a response's outcomes are an interval, and not counts or a list."""
    return isinstance(outcomes, tuple) and len(outcomes) == 2
