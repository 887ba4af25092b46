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
from .point_form import rising_times

_ABOVE, _BELOW = {"gt", "ge"}, {"lt", "le", "lt_to", "le_to"}
_DIFFERENCES = {"eq", "ne", "max", "min"}
_ROUNDINGS = {"floor", "ceil", "round"}
_SWITCHING = _ABOVE | _BELOW | _DIFFERENCES | _ROUNDINGS | {"abs", "sign", "clamp", "rem"}
_SWITCHING |= {"convert_element_type"}
_RESHAPING = {"broadcast_in_dim", "reshape", "squeeze", "slice", "transpose"}
_PLACES, _MOST_TURNS = 8, 10_000  # for the gaps of a `while` loop, whose length is not known
_HEAVY_TURN = 300  # operations. A `while` loop with more is taken for a numerical solver.


class _Value(NamedTuple):
    """A value of the program.

    Attributes:
        varies: which entries change with a continuous factor, other than by jumps.
        gap: for a truth, or a number that a truth turns on, a gap that is above 0 just where that holds.
    """

    array: Any
    varies: Any = False
    gap: Any = None


def gaps(function: Traced, columns: tuple[int, ...], *vectors: jax.Array) -> jax.Array:
    """Return the gap of each switch that turns on a continuous factor, in every turn of every loop.

    Conditions that must hold together have one more gap, the least of theirs, which leads to a small patch.
    """
    point, *others = (jnp.asarray(vector, function.dtype) for vector in vectors)
    arguments = [_Value(point, np.isin(np.arange(len(point)), columns))]
    arguments += map(_Value, [*others, *function.closed_over])
    found = _read(function.program, arguments)[1]
    found += [point[j] - _thresholds(function.program) for j in columns]
    return _joined(found).astype(function.dtype)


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
    def every_gap(function: Traced) -> jax.Array:
        return gaps(function, columns, *map(jnp.ones, function.sizes))

    function = structure.unflatten(outlines)
    with function.eagerly():
        return jax.eval_shape(every_gap, function).size


def _read(closed: Any, arguments: Sequence[_Value]) -> tuple[list[_Value], list[Any]]:
    """Run a program, and return its results and the gaps that were met."""
    jaxpr, found = getattr(closed, "jaxpr", closed), []
    values = dict(zip(jaxpr.constvars, map(_Value, getattr(closed, "consts", ())), strict=True))
    values |= zip(jaxpr.invars, arguments, strict=True)

    def values_of(atoms: Any) -> list[_Value]:
        return [_Value(atom.val) if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        results, more = _step(equation, values_of(equation.invars))
        values |= zip(equation.outvars, results, strict=True)
        found += more
    return values_of(jaxpr.outvars), found


def _step(equation: Any, operands: list[_Value]) -> tuple[list[_Value], list[Any]]:
    """Return one equation's results and its gaps."""
    name, params = equation.primitive.name, equation.params
    if _is_opaque(equation):
        return [_Value(_unknown(variable.aval)) for variable in equation.outvars], []
    if name in CALLS:
        results, found = _read(params.get("jaxpr") or params["call_jaxpr"], operands)
        return results, [] if params.get("name") == rising_times.__name__ else found
    if name in _CONTROL:
        return _CONTROL[name](equation, operands)
    arrays = _bound(equation, *(operand.array for operand in operands))
    results = [_Value(*pair) for pair in zip(arrays, _varying(equation, operands), strict=True)]
    if not any(np.any(operand.varies) for operand in operands) or name not in _SWITCHING:
        gap, found = _combined(equation, operands)
    else:
        found = _own_gaps(name, [operand.array for operand in operands], arrays[0])
        gap = found[0] if name in _ABOVE | _BELOW else _combined(equation, operands)[0]
    return [result._replace(gap=gap) for result in results], found


def _own_gaps(name: str, operands: list[Any], result: Any) -> list[Any]:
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
    given = [operand.gap for operand in operands if operand.gap is not None]
    if not given:
        return None, []
    if name in _RESHAPING:
        return _bound(equation, given[0])[0], []
    if name in ("concatenate", "stack") and len(given) == len(operands):
        return _bound(equation, *given)[0], []
    if name in ("reduce_and", "reduce_prod", "reduce_or"):
        gap = (jnp.max if name == "reduce_or" else jnp.min)(given[0], equation.params["axes"])
        return gap, [gap]
    if name in ("and", "mul", "or", "not", "convert_element_type"):
        gap = functools.reduce(jnp.maximum if name == "or" else jnp.minimum, given)
        return jnp.broadcast_to(-gap if name == "not" else gap, shape), [gap] * (len(given) - 1)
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
    """Read every branch of a `cond`."""
    results, found = zip(
        *(_read(branch, operands[1:]) for branch in equation.params["branches"]), strict=True
    )
    chosen = [
        _Value(jax.lax.select_n(operands[0].array, *(case.array for case in cases)), _any_varies(cases))
        for cases in zip(*results, strict=True)
    ]
    return chosen, [_joined(each) for each in found]


def _scanned(equation: Any, operands: list[_Value]) -> tuple[list[_Value], list[Any]]:
    """Read every turn of a `scan`."""
    body, varies = equation.params["jaxpr"], _any_varies(operands)
    fixed, carried = scan_layout(body, [v.aval for v in equation.invars], [v.aval for v in equation.outvars])
    first, rows = operands[fixed : fixed + carried], operands[fixed + carried :]

    def turn(carry: list[Any], row: list[Any]) -> tuple[list[Any], Any]:
        arguments = [*operands[:fixed], *(_carried(array, varies) for array in carry)]
        arguments += [_Value(array, np.any(whole.varies)) for array, whole in zip(row, rows, strict=True)]
        results, found = _read(body, arguments)
        arrays = [result.array for result in results]
        return arrays[:carried], (arrays[carried:], _joined(found))

    options = {name: equation.params[name] for name in ("length", "reverse")}
    last, (stacks, found) = jax.lax.scan(turn, _arrays(first), _arrays(rows), **options)
    return [_carried(array, varies) for array in [*last, *stacks]], [found]


def _looped(equation: Any, operands: list[_Value]) -> tuple[list[_Value], list[Any]]:
    """Read a `while` loop. Its turns share a few places for each gap, and the gap nearest to 0 keeps one."""
    params, varies = equation.params, _any_varies(operands)
    tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def read(part: str, constants: list[_Value], carry: list[Any]) -> tuple[list[Any], jax.Array]:
        results, found = _read(params[part], [*constants, *(_carried(array, varies) for array in carry)])
        return _arrays(results), _joined(found)

    def turn(carry: list[Any]) -> tuple[Any, list[Any], jax.Array]:
        carry, found = read("body_jaxpr", operands[tested:fixed], carry)
        [going], tests = read("cond_jaxpr", operands[:tested], carry)
        return going, carry, jnp.concatenate([found, tests])

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, carry, nearest = state
        going, carry, found = turn(carry)
        nearer = ~(jnp.abs(nearest) <= jnp.abs(found)[None]) & ~jnp.isnan(found)[None]
        its_place = (jnp.arange(_PLACES) == count % _PLACES)[:, None]
        return count + 1, going, carry, jnp.where(its_place & nearer, found[None], nearest)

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
    result = equation.primitive.bind(*arrays, **equation.params)
    return result if equation.primitive.multiple_results else [result]


def _carried(array: Any, varies: bool) -> _Value:
    return _Value(array, varies and jnp.issubdtype(array.dtype, jnp.floating))


def _any_varies(values: Sequence[_Value]) -> bool:
    return any(np.any(value.varies) for value in values)


def _arrays(values: Sequence[_Value]) -> list[Any]:
    return [value.array for value in values]


def _unknown(aval: Any) -> jax.Array:
    return jnp.full(aval.shape, np.nan if jnp.issubdtype(aval.dtype, jnp.floating) else 0, aval.dtype)


def _joined(found: Sequence[Any]) -> jax.Array:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(gap).real.astype(float) for gap in found)])
