"""Checks for two mistakes that JAX lets pass: an index out of bounds, and a level compared with its name."""

import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from ..rows import on_each_row
from ..versions import jaxprs_in_params
from .isolation import Tracing
from .jaxprs import equations


class Overrun(NamedTuple):
    """An index out of bounds: the variable that was indexed, the position asked for, and the axis's size."""

    array: Any
    position: int
    size: int


def fixed_overruns(jaxpr: Any, constants: Any = (), outermost: bool = True) -> Iterator[Overrun]:
    """Yield each index that is out of bounds, among those that do not depend on the function's arguments."""
    known = dict(zip(jaxpr.constvars, constants, strict=False))
    makers: dict[Any, Any] = {}

    def is_fixed(variable: Any) -> bool:
        return isinstance(variable, Literal) or variable in known or variable in makers

    def value(variable: Any) -> Any:
        """Return the value of a variable that depends on no argument, computing it on first use."""
        if isinstance(variable, Literal):
            return variable.val
        if variable not in known:
            maker = makers[variable]
            results = maker.primitive.bind(*map(value, maker.invars), **maker.params)
            known.update(
                zip(maker.outvars, results if maker.primitive.multiple_results else [results], strict=True)
            )
        return known[variable]

    for equation in jaxpr.eqns:
        inner = list(jaxprs_in_params(equation.params))
        for inner_jaxpr in inner:
            yield from fixed_overruns(inner_jaxpr, outermost=False)
        if not inner and not equation.effects and all(map(is_fixed, equation.invars)):
            makers.update(dict.fromkeys(equation.outvars, equation))
        for variable, column, axis, width in _starts(equation, outermost):
            if is_fixed(variable):
                with jax.ensure_compile_time_eval():
                    starts = np.asarray(value(variable))[..., column]
                size = equation.invars[0].aval.shape[axis]
                for start in starts[(starts < 0) | (starts + width > size)]:
                    # JAX has already added the size to a negative index.
                    yield Overrun(equation.invars[0], start - size if start < 0 else start + width - 1, size)


def _starts(equation: Any, outermost: bool) -> list[tuple[Any, Any, int, int]]:
    """Return the start indices of an equation that reads or writes part of an array.

    There is a tuple for each indexed axis: the variable with the indices, their column in it, the axis and
    the width of the slice. JAX's own functions drop and fill on purpose, so a gather in that mode never
    counts, and a scatter counts only in the user's outermost code.
    """
    name, params, operands = equation.primitive.name, equation.params, equation.invars
    if name == "dynamic_slice":
        return [(operands[1 + axis], None, axis, width) for axis, width in enumerate(params["slice_sizes"])]
    if name == "gather" and params["mode"] != jax.lax.GatherScatterMode.FILL_OR_DROP:
        axes = params["dimension_numbers"].start_index_map
        return [(operands[1], j, axis, params["slice_sizes"][axis]) for j, axis in enumerate(axes)]
    if name.startswith("scatter") and outermost:
        axes = params["dimension_numbers"].scatter_dims_to_operand_dims
        return [(operands[1], j, axis, 1) for j, axis in enumerate(axes)]
    return []


def computes_an_index(jaxpr: Any) -> bool:
    """Return whether an index may depend on a factor's value, as in `table[x[1].astype(int)]`."""
    all_equations = list(equations(jaxpr))
    return any(_starts(equation, False) for equation in all_equations) and any(
        equation.primitive.name == "convert_element_type"
        and equation.invars[0].aval.dtype.kind in "fb"
        and equation.outvars[0].aval.dtype.kind in "iu"
        for equation in all_equations
    )


def computed_overrun(function: Callable[..., jax.Array]) -> Callable[..., str | None]:
    """Return a check that takes batches of a function's arguments and describes the first bad index."""
    from jax.experimental import checkify

    checked = on_each_row(checkify.checkify(function, checkify.index_checks))
    return functools.partial(_described, checked)


def _described(checked: Any, *batches: np.ndarray) -> str | None:
    """Run a checkified function on batches, and describe the first index out of bounds, or return None."""
    report = checked(*batches)[0]
    # Reading the report goes through its rows one by one, so first see whether any of its flags is set.
    if not any(flags.dtype == bool and np.asarray(flags).any() for flags in jax.tree.leaves(report)):
        return None
    errors = getattr(report.get_exception(), "error_mapping", {}).values()
    for error in errors:
        if not getattr(error, "prim", "").startswith("scatter"):  # JAX's own code drops on purpose
            match = re.search(r"index -?\d+ is out of bounds for axis \d+ with size \d+", str(error))
            return match[0] if match else str(error)
    return None


class _Coordinate(np.float64):
    """A number that raises when it is compared with text, where a traced number would simply be unequal."""

    def __eq__(self, other: object) -> Any:
        if isinstance(other, str):
            raise _ComparedWithText(other)
        return float(self) == other

    def __ne__(self, other: object) -> Any:
        return np.logical_not(self == other)

    __hash__ = np.float64.__hash__


class _Point(np.ndarray):
    """An array whose entries come out as `_Coordinate`, to stand in for the point x."""

    def __getitem__(self, index: Any) -> Any:
        item = super().__getitem__(index)
        return _Coordinate(item) if isinstance(item, np.float64) else item

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))


class _ComparedWithText(Exception):
    """The signal that a coordinate was compared with text, which is its argument."""

    pass


def compared_text(function: Callable[..., Any], sizes: tuple[int, ...], trace: Tracing) -> str | None:
    """Return the first text that a function of a point, and perhaps theta, compares a coordinate with."""
    try:
        with np.errstate(all="ignore"):
            trace(lambda: function(np.ones(sizes[0]).view(_Point), *map(np.ones, sizes[1:])))
    except _ComparedWithText as comparison:
        return str(comparison)
    except Exception:  # it uses something that only JAX arrays have, such as x.at, and has traced already
        return None
    return None
