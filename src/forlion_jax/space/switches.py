"""The comparisons, maxima and absolute values in a constraint, which divide a region into smooth pieces.

Each of them is a *switch*. With every switch held in a *state*, the constraint is smooth, and each state is a
further constraint: that the comparison does come out that way, or that this entry is the greatest.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..backend.arrays import put
from ..backend.traces.program import COMPARISONS, Equation, Program, Variable
from ..backend.traces.tracing import Traced

# The state of a comparison is the sign of its left side less its right. That of a maximum is an index.
FREE = -2.0  # This is the state of a switch that is not held.

_SIGNS = COMPARISONS | {"sign"}
_EXTREMES = {"max", "min", "abs", "clamp", "reduce_max", "reduce_min"}
_JUMPS = {"floor", "ceil", "round", "rem", "sort", "top_k", "argmax", "argmin", "cummax", "cummin"}
_LOOPS = {"while", "scan"}
_MOST_ROWS = 400


class Switch(NamedTuple):
    """One comparison, maximum, minimum or absolute value in a constraint.

    Attributes:
        states: the states that it can be held in.
        strict: the states of a comparison that exclude equality. Any other switch has none.
        rows: the number of conditions that its state adds.
        at_nan: the state in which it comes out as JAX's comparison with NaN does.
        column: for a comparison of one factor with a number, which only shortens a range, that factor's
            column. It is -1 for any other switch.
        side: 1 if that factor is on the left, and -1 if it is on the right.
        threshold: the number that the factor is compared with.
    """

    states: tuple[int, ...]
    strict: tuple[int, ...] = ()
    rows: int = 1
    at_nan: int = -1
    column: int = -1
    side: int = 0
    threshold: float = 0.0


_KINDS = {
    "gt": Switch((-1, 1), (1,)),
    "le": Switch((-1, 1), (1,), at_nan=1),
    "ge": Switch((-1, 1), (-1,)),
    "lt": Switch((-1, 1), (-1,), at_nan=1),
    **dict.fromkeys(["eq", "ne", "sign"], Switch((-1, 0, 1), (-1, 1))),
}


class Held(NamedTuple):
    """The result of evaluating a constraint with its switches held.

    Attributes:
        values: the constraint's own values.
        conditions: the values of the conditions for the states. That for the state 0 of a comparison must be
            exactly 0, and any other must be 0 or less.
        states: the states, with each FREE one replaced by its switch's outcome at the point.
    """

    values: Float[jax.Array, " values"]
    conditions: list[jax.Array]
    states: list[jax.Array]


class Switches:
    """The switches of one constraint that depend on a continuous factor.

    Attributes:
        each: the switches, in the order of evaluation.
        hidden: whether the constraint also has a jump that is no switch, as `floor` makes, or has too many
            switches to list.
        steady: which of its values are constant over a piece, as a count is.
    """

    def __init__(self, function: Traced, size: int, columns: tuple[int, ...]) -> None:
        shapes = (jax.ShapeDtypeStruct(array.shape, array.dtype) for array in function.closed_over)
        with function.eagerly():
            self._program = program = Program(
                lambda point, *more: dataclasses.replace(function, closed_over=more)(point),
                jax.ShapeDtypeStruct((size,), function.dtype),
                *shapes,
            )
        self._varying = program.dependence(columns, _SIGNS)
        self._entries: dict[int, np.ndarray] = {}
        self.each: list[Switch] = []
        self.hidden, copies = False, program.copies()
        self.steady = ~self._varying.get(program.outputs[0], np.zeros(function.shape, bool))
        for equation in program.equations:
            masks = [self._varying[variable] for variable in equation.inputs if variable in self._varying]
            if masks and (kind := _kind(equation)):
                mask = sum(masks[1:], masks[0])
                mask = mask.any(equation.params["axes"]) if "axes" in equation.params else mask
                self._entries[id(equation)] = np.flatnonzero(np.broadcast_to(mask, equation.outputs[0].shape))
                self.each += [_placed(kind, equation, copies, i) for i in self._entries[id(equation)]]
            self.hidden |= bool(masks) and _jumps(equation, function)
        if sum(switch.rows for switch in self.each) > _MOST_ROWS:
            self.each, self._entries, self.hidden = [], {}, True

    @property
    def jumps(self) -> bool:
        """Whether the constraint may be discontinuous, through a comparison or a hidden jump."""
        return self.hidden or any(switch.strict for switch in self.each)

    def held(self, point: jax.Array, states: jax.Array, *, free: bool, guarded: bool) -> Held:
        """Evaluate the constraint at `point` with each switch held in its entry of `states`.

        Args:
            free: whether a state may be FREE. Without that, there is less to compute.
            guarded: whether a comparison with NaN keeps a state in which it comes out as it does in JAX.
        """
        conditions, outcomes = list[jax.Array](), list[jax.Array]()

        def rule(equation: Equation, operands: list[Any]) -> list[Any] | None:
            """Return an equation's held result and record its conditions, or None if it has no switch."""
            if (entries := self._entries.get(id(equation))) is None:
                return None
            name, first, plain = equation.name, sum(map(len, outcomes)), equation.bind(*operands)[0]
            held_states, sides = states[first : first + len(entries)], _sides(equation, operands, entries)
            hold = _compared if name in _SIGNS else _extreme
            forced, rows, natural = hold(name, guarded, sides, held_states)
            forced = forced.astype(plain.dtype)
            if free:
                forced = jnp.where(held_states == FREE, _at(plain.ravel(), entries), forced)
                rows = jnp.where(held_states[:, None] == FREE, 0.0, rows)
                held_states = jnp.where(held_states == FREE, natural, held_states)
            conditions.append(rows.ravel())
            outcomes.append(held_states)
            if len(entries) < plain.size:
                index = put(np.arange(plain.size), entries, plain.size + np.arange(len(entries)))
                forced = jnp.concatenate([plain.ravel(), forced])[index]
            return [forced.reshape(plain.shape)]

        values = self._program.run([point], self._program.outputs, rule)[0]
        return Held(jnp.asarray(values), conditions, outcomes)


def _at(rows: jax.Array, entries: np.ndarray) -> jax.Array:
    """Return the rows at the sorted indices `entries`, with no indexing if those are all of them."""
    return rows if len(entries) == len(rows) else rows[entries]


def _sides(
    equation: Equation, operands: list[Any], entries: np.ndarray
) -> Float[jax.Array, "switches sides"]:
    """Return a row for each of an equation's switches, with the numbers that it compares."""
    result = equation.outputs[0]
    if "axes" in equation.params:
        axes = equation.params["axes"]
        return _at(jnp.moveaxis(operands[0], axes, range(-len(axes), 0)).reshape(result.size, -1), entries)
    if len(operands) == 1:
        operands = [operands[0], -operands[0] if equation.name == "abs" else 0.0]
    sides = [jnp.broadcast_to(operand, result.shape).ravel() for operand in operands]
    return _at(jnp.stack(sides, axis=1), entries)


@functools.lru_cache(256)
def switches_of(function: Traced, size: int, columns: tuple[int, ...]) -> Switches | None:
    """Return a constraint's switches, or None if it is smooth. It must close over no tracer."""
    if not function.primitives & (_SIGNS | _EXTREMES | _JUMPS | {"convert_element_type"}):
        return None
    switches = Switches(function, size, columns)
    return switches if switches.each or switches.hidden else None


def _kind(equation: Equation) -> Switch | None:
    """Return the kind of switch that each entry of an equation is, or None if it is no switch."""
    name, inputs = equation.name, equation.inputs
    if name in _SIGNS:
        tests_for_infinity = any(
            variable.constant is not None and np.isinf(variable.constant).all() for variable in inputs
        )
        return None if tests_for_infinity or len(set(inputs)) < len(inputs) else _KINDS[name]
    count = inputs[0].size // max(equation.outputs[0].size, 1) if "axes" in equation.params else 2
    if name not in _EXTREMES or count <= 1:
        return None
    return Switch(tuple(range(count)), (), count if count > 2 else 1)


def _placed(kind: Switch, equation: Equation, copies: dict[Variable, np.ndarray], entry: int) -> Switch:
    """Return the switch, with its column, side and threshold if it compares one factor with a number."""
    shape = equation.outputs[0].shape
    for side in (1, -1) * (equation.name in COMPARISONS):
        factor, number = equation.inputs[::side]
        if factor in copies and number.constant is not None:
            column, threshold = (
                np.broadcast_to(array, shape).flat[entry] for array in (copies[factor], number.constant)
            )
            if column >= 0 and np.isfinite(threshold):
                return kind._replace(column=int(column), side=side, threshold=float(threshold))
    return kind


def _jumps(equation: Equation, function: Traced) -> bool:
    """Return whether an equation may jump in a way that no switch describes, as rounding or a loop can."""
    if equation.name == "convert_element_type":
        return np.dtype(equation.outputs[0].dtype).kind != "f"
    return equation.name in _JUMPS or (
        equation.name in _LOOPS and bool(function.primitives & (_SIGNS | _JUMPS))
    )


def _compared(name: str, guarded: bool, sides: jax.Array, states: jax.Array) -> tuple[jax.Array, ...]:
    """Hold comparisons in `states`.

    Return the results that the states force, their conditions, and the states that the sides would give.
    """
    gaps, kind = sides[:, 0] - sides[:, 1], _KINDS[name]
    forced = states if name == "sign" else getattr(jax.lax, name)(states, jnp.zeros_like(states))
    rows = jnp.where(states == 0, 1.0, -states) * gaps
    at_a_tie = 0 if 0 in kind.states else -kind.strict[0]
    natural = jnp.where(gaps > 0, 1, jnp.where(gaps < 0, -1, at_a_tie))
    if guarded:
        natural = jnp.where(jnp.isnan(gaps), kind.at_nan, natural)
        rows = jnp.where(jnp.isnan(gaps), jnp.where(states == kind.at_nan, -1.0, jnp.inf), rows)
    return forced, rows[:, None], natural


def _extreme(name: str, guarded: bool, sides: jax.Array, states: jax.Array) -> tuple[jax.Array, ...]:
    """Hold maxima, minima or absolute values in `states`.

    Return the entries that the states choose, their conditions, and the states that the sides would give.
    """
    chosen, sign = states[:, None] == np.arange(sides.shape[1]), -1 if "min" in name else 1
    forced = jnp.where(chosen, sides, 0.0).sum(axis=1)
    rows = jnp.where(chosen, 0.0, sign * (sides - forced[:, None]))
    if guarded:  # A NaN here may be in a branch that does not apply.
        undefined = jnp.isnan(sides).any(axis=1)
        forced = jnp.where(undefined, jnp.nan, forced)
        rows = jnp.where(jnp.isnan(rows) | undefined[:, None], 0.0, rows)
    rows = rows if sides.shape[1] > 2 else rows.sum(axis=1, keepdims=True)
    return forced, rows, (sign * sides).argmax(axis=1)
