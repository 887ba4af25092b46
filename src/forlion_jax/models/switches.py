"""The switches in a model's own program: its comparisons, maxima, absolute values and roundings.

A switch's *gap* is a number that changes sign where the switch changes its outcome. So a dose, a lag or the
edge of a patch is a zero of some gap, however little of the region it affects.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from ..backend.arrays import tiny
from ..backend.traces.digest import is_users
from ..backend.traces.jaxprs import cost_of
from ..backend.traces.program import CALLS, scan_layout
from ..backend.traces.tracing import Traced
from ..backend.versions import jaxprs_in_params
from .seamless import seamless

_ABOVE, _BELOW = {"gt", "ge"}, {"lt", "le", "lt_to", "le_to"}
_DIFFERENCES = {"eq", "ne", "max", "min"}
_ROUNDINGS = {"floor", "ceil", "round"}
_SWITCHING = _ABOVE | _BELOW | _DIFFERENCES | _ROUNDINGS | {"abs", "sign", "clamp", "rem"}
_SWITCHING |= {"convert_element_type"}
_RESHAPING = {"broadcast_in_dim", "reshape", "squeeze", "slice", "transpose"}
_PLACES, _MOST_TURNS = 8, 10_000  # for the gaps of a `while` loop, whose length is not known
_HEAVY_TURN = 300  # operations. A `while` loop with more is taken for a numerical solver.


class _Value(NamedTuple):
    """A value in the program, with what is known about how it depends on the point.

    Attributes:
        varies: which entries change with a continuous factor, other than by jumps.
        gap: for a boolean, or a number that depends on one, a gap that is above 0 just where it is true.
    """

    array: Any
    varies: Any = False
    gap: Any = None


def gaps(function: Traced, columns: tuple[int, ...], *vectors: jax.Array) -> jax.Array:
    """Return the gap of each switch that turns on a continuous factor, in every turn of every loop.

    Conditions that must hold together have one more gap, the least of theirs, which leads to a small patch.
    """
    point, *other_vectors = (jnp.asarray(vector, function.dtype) for vector in vectors)
    arguments = [_Value(point, np.isin(np.arange(len(point)), columns))]
    arguments += map(_Value, [*other_vectors, *function.closed_over])
    all_gaps = _read(function.program, arguments)[1]
    all_gaps += [point[j] - _thresholds(function.program) for j in columns]
    return _joined(all_gaps).astype(function.dtype)


def gap_count(function: Traced, columns: tuple[int, ...]) -> int:
    """Return the length of `gaps`, which is 0 for a smooth function."""
    if not columns or not function.primitives & _SWITCHING:
        return 0
    outlines = [
        jax.ShapeDtypeStruct(aval.shape, aval.dtype)
        for aval in function.program.in_avals[len(function.sizes) :]
    ]
    return _gap_count(jax.tree.structure(function), tuple(outlines), columns)


@functools.lru_cache(64)
def _gap_count(structure: Any, outlines: tuple[Any, ...], columns: tuple[int, ...]) -> int:
    """Return the length of `gaps` from a function's structure and shapes alone, so that it can be cached."""

    def every_gap(function: Traced) -> jax.Array:
        return gaps(function, columns, *map(jnp.ones, function.sizes))

    function = structure.unflatten(outlines)
    with function.eagerly():
        return jax.eval_shape(every_gap, function).size


def _read(closed: Any, arguments: Sequence[_Value]) -> tuple[list[_Value], list[Any]]:
    """Run a program, and return its results and the gaps that were met."""
    jaxpr, all_gaps = getattr(closed, "jaxpr", closed), []
    values = dict(zip(jaxpr.constvars, map(_Value, getattr(closed, "consts", ())), strict=True))
    values |= zip(jaxpr.invars, arguments, strict=True)

    def values_of(atoms: Any) -> list[_Value]:
        return [_Value(atom.val) if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        results, new_gaps = _step(equation, values_of(equation.invars))
        values |= zip(equation.outvars, results, strict=True)
        all_gaps += new_gaps
    return values_of(jaxpr.outvars), all_gaps


def _step(equation: Any, operands: list[_Value]) -> tuple[list[_Value], list[Any]]:
    """Return one equation's results and its gaps."""
    name, params = equation.primitive.name, equation.params
    if _is_opaque(equation):
        return [_Value(_unknown(variable.aval)) for variable in equation.outvars], []
    if name in CALLS:
        results, new_gaps = _read(params.get("jaxpr") or params["call_jaxpr"], operands)
        return results, [] if params.get("name") == seamless.__name__ else new_gaps
    if name in _CONTROL:
        return _CONTROL[name](equation, operands)
    arrays = _bound(equation, *(operand.array for operand in operands))
    results = [_Value(*pair) for pair in zip(arrays, _varying(equation, operands), strict=True)]
    if not any(np.any(operand.varies) for operand in operands) or name not in _SWITCHING:
        gap, new_gaps = _combined(equation, operands)
    else:
        new_gaps = _primitive_gaps(name, [operand.array for operand in operands], arrays[0])
        gap = new_gaps[0] if name in _ABOVE | _BELOW else _combined(equation, operands)[0]
    return [result._replace(gap=gap) for result in results], new_gaps


def _primitive_gaps(name: str, operands: list[Any], result: Any) -> list[Any]:
    """Return the gaps of a switching primitive on numbers that vary."""
    if name in _ABOVE | _BELOW:
        size = jnp.maximum(jnp.abs(operands[0] - operands[1]), tiny())
        return [jnp.where(result, size, -size)]
    if name in _DIFFERENCES:
        return [] if operands[0] is operands[1] else [operands[0] - operands[1]]
    if name == "clamp":
        return [operands[1] - operands[0], operands[1] - operands[2]]
    if name in ("abs", "sign") or result.dtype == bool:
        return operands
    if name == "convert_element_type" and jnp.issubdtype(result.dtype, jnp.inexact):
        return []
    turns = operands[0] / operands[1] if name == "rem" else operands[0] + 0.5 * (name == "round")
    return [jnp.sin(np.pi * turns)]


def _combined(equation: Any, operands: list[_Value]) -> tuple[Any, list[Any]]:
    """Return the gap that a result takes from its operands', and any gaps that are new."""
    name, shape = equation.primitive.name, equation.outvars[0].aval.shape if equation.outvars else ()
    operand_gaps = [operand.gap for operand in operands if operand.gap is not None]
    if not operand_gaps:
        return None, []
    if name in _RESHAPING:
        return _bound(equation, operand_gaps[0])[0], []
    if name in ("concatenate", "stack") and len(operand_gaps) == len(operands):
        return _bound(equation, *operand_gaps)[0], []
    if name in ("reduce_and", "reduce_prod", "reduce_or"):
        gap = (jnp.max if name == "reduce_or" else jnp.min)(operand_gaps[0], equation.params["axes"])
        return gap, [gap]
    if name in ("and", "mul", "or", "not", "convert_element_type"):
        gap = functools.reduce(jnp.maximum if name == "or" else jnp.minimum, operand_gaps)
        return jnp.broadcast_to(-gap if name == "not" else gap, shape), [gap] * (len(operand_gaps) - 1)
    if name == "select_n" and len(operands) == 3 and (condition := operands[0].gap) is not None:
        cases = [(side * condition, case.gap) for side, case in zip((-1, 1), operands[1:], strict=True)]
        nested = [jnp.minimum(taken, s * gap) for taken, gap in cases if gap is not None for s in (-1, 1)]
        return jnp.broadcast_to([condition, *nested][-1], shape), nested
    return None, []


def _varying(equation: Any, operands: list[_Value]) -> list[Any]:
    """Return which entries of each result vary. Only the entries of a point itself are told apart."""
    name, params, masks = equation.primitive.name, equation.params, [operand.varies for operand in operands]
    if name == "slice" and np.ndim(masks[0]):
        return [masks[0][params["start_indices"][0] : params["limit_indices"][0]].any()]
    if name == "unstack" and np.ndim(masks[0]):
        return list(masks[0])
    varies = any(map(np.any, masks)) and name not in _ROUNDINGS | {"sign"}
    return [varies and jnp.issubdtype(variable.aval.dtype, jnp.floating) for variable in equation.outvars]


def _branches(equation: Any, operands: list[_Value]) -> tuple[list[_Value], list[Any]]:
    """Read every branch of a `cond`, and return the chosen branch's results and the gaps of them all."""
    results, gaps_by_branch = zip(
        *(_read(branch, operands[1:]) for branch in equation.params["branches"]), strict=True
    )
    chosen = [
        _Value(jax.lax.select_n(operands[0].array, *(case.array for case in cases)), _any_varies(cases))
        for cases in zip(*results, strict=True)
    ]
    return chosen, [_joined(branch_gaps) for branch_gaps in gaps_by_branch]


def _scanned(equation: Any, operands: list[_Value]) -> tuple[list[_Value], list[Any]]:
    """Read a `scan`, and return its results and the gaps of every turn."""
    body, varies = equation.params["jaxpr"], _any_varies(operands)
    fixed, carried = scan_layout(body, [v.aval for v in equation.invars], [v.aval for v in equation.outvars])
    first, rows = operands[fixed : fixed + carried], operands[fixed + carried :]

    def turn(carry: list[Any], row: list[Any]) -> tuple[list[Any], Any]:
        """Run one turn, and return the new carry, with the outputs and the gaps to be stacked."""
        arguments = [*operands[:fixed], *(_carried(array, varies) for array in carry)]
        arguments += [_Value(array, np.any(whole.varies)) for array, whole in zip(row, rows, strict=True)]
        results, turn_gaps = _read(body, arguments)
        arrays = [result.array for result in results]
        return arrays[:carried], (arrays[carried:], _joined(turn_gaps))

    options = {name: equation.params[name] for name in ("length", "reverse")}
    last, (stacks, turn_gaps) = jax.lax.scan(turn, _arrays(first), _arrays(rows), **options)
    return [_carried(array, varies) for array in [*last, *stacks]], [turn_gaps]


def _looped(equation: Any, operands: list[_Value]) -> tuple[list[_Value], list[Any]]:
    """Read a `while` loop, and return its results and its gaps.

    The number of turns is not known, so the turns share a few places for each gap. Each place keeps the value
    that is nearest to 0.
    """
    params, varies = equation.params, _any_varies(operands)
    tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def read(part: str, constants: list[_Value], carry: list[Any]) -> tuple[list[Any], jax.Array]:
        """Run the loop's body or its condition, and return the results and the gaps."""
        results, turn_gaps = _read(params[part], [*constants, *(_carried(array, varies) for array in carry)])
        return _arrays(results), _joined(turn_gaps)

    def turn(carry: list[Any]) -> tuple[Any, list[Any], jax.Array]:
        """Run one turn, and return whether the loop goes on, the new carry, and the gaps."""
        carry, turn_gaps = read("body_jaxpr", operands[tested:fixed], carry)
        [going], tests = read("cond_jaxpr", operands[:tested], carry)
        return going, carry, jnp.concatenate([turn_gaps, tests])

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        """Run one turn, and keep each gap that is nearer to 0 than the one in its place."""
        count, _, carry, nearest = state
        going, carry, turn_gaps = turn(carry)
        nearer = ~(jnp.abs(nearest) <= jnp.abs(turn_gaps)[None]) & ~jnp.isnan(turn_gaps)[None]
        this_place = (jnp.arange(_PLACES) == count % _PLACES)[:, None]
        return count + 1, going, carry, jnp.where(this_place & nearer, turn_gaps[None], nearest)

    first = _arrays(operands[fixed:])
    [going], tests = read("cond_jaxpr", operands[:tested], first)
    empty = jnp.full((_PLACES, jax.eval_shape(turn, first)[2].size), jnp.nan, float)
    *_, last, nearest = jax.lax.while_loop(
        lambda state: state[1] & (state[0] < _MOST_TURNS), step, (0, going, first, empty)
    )
    return [_carried(array, varies) for array in last], [tests, nearest]


_CONTROL = {"cond": _branches, "scan": _scanned, "while": _looped}


def _is_opaque(equation: Any) -> bool:
    """Return whether an equation is a numerical solver or a callback, which is not run for its gaps."""
    name = equation.primitive.name
    if name == "while":
        return cost_of(equation.params["body_jaxpr"].jaxpr).operations > _HEAVY_TURN
    if name in CALLS or name in _CONTROL:
        return equation.params.get("name") == "diffeqsolve"
    return "callback" in name or bool(equation.effects)


def _thresholds(closed: Any) -> np.ndarray:
    """Return the numbers that are compared inside a solver, as an ODE compares the time with a dose's.

    Any factor may be that time.
    """
    numbers = np.unique(np.concatenate([[], *_compared(closed, [], inside=False)]))
    return numbers[np.isfinite(numbers) & (numbers != 0)]


def _compared(closed: Any, arguments: list[Any], *, inside: bool) -> Iterator[np.ndarray]:
    """Yield the known operands of the user's comparisons that are `inside` an opaque equation."""
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=False))
    known |= zip(jaxpr.invars[::-1], arguments[::-1], strict=False)  # a branch or a body takes the last ones
    for equation in jaxpr.eqns:
        operands = [atom.val if isinstance(atom, Literal) else known.get(atom) for atom in equation.invars]
        inner = list(jaxprs_in_params(equation.params))
        for part in inner:
            whole = next((p for p in equation.params.values() if getattr(p, "jaxpr", None) is part), part)
            yield from _compared(whole, operands, inside=inside or _is_opaque(equation))
        if not inner and len(operands) == len(equation.outvars) == 1:
            if equation.primitive.name in _RESHAPING | {"convert_element_type", "stop_gradient"}:
                known[equation.outvars[0]] = operands[0]
        elif inside and equation.primitive.name in _ABOVE | _BELOW and is_users(equation):
            real = jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating)
            yield from (np.ravel(operand) for operand in operands if real and operand is not None)


def _bound(equation: Any, *arrays: Any) -> list[Any]:
    """Apply an equation's primitive to the arrays, and return its results as a list."""
    result = equation.primitive.bind(*arrays, **equation.params)
    return result if equation.primitive.multiple_results else [result]


def _carried(array: Any, varies: bool) -> _Value:
    """Wrap an array that a loop carries, which can vary only if it holds floating-point numbers."""
    return _Value(array, varies and jnp.issubdtype(array.dtype, jnp.floating))


def _any_varies(values: Sequence[_Value]) -> bool:
    """Return whether any entry of the values changes with a continuous factor."""
    return any(np.any(value.varies) for value in values)


def _arrays(values: Sequence[_Value]) -> list[Any]:
    """Return the array of each value."""
    return [value.array for value in values]


def _unknown(aval: Any) -> jax.Array:
    """Return a placeholder for a result that is not computed: NaN, or 0 if its type has no NaN."""
    return jnp.full(aval.shape, np.nan if jnp.issubdtype(aval.dtype, jnp.floating) else 0, aval.dtype)


def _joined(gap_arrays: Sequence[Any]) -> jax.Array:
    """Return the gaps as one vector of floats."""
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(gap).real.astype(float) for gap in gap_arrays)])
