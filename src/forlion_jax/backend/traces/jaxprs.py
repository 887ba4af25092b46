"""Tools to walk through a traced computation (a jaxpr), estimate its cost and rewrite it."""

import math
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from ..versions import jaxprs_in_params

# A `while` loop is assumed to make this many iterations. An outer loop stands for an ODE solver's steps, and
# an inner one for the stages or the Newton iterations of a step.
_OUTER_TURNS, _INNER_TURNS = 100, 4


class Cost(NamedTuple):
    """The cost of running a computation once: how many operations it runs, and how many numbers they make."""

    operations: float
    numbers: float

    @property
    def total(self) -> float:
        """The combined cost, in units of an operation on one number."""
        return self.operations + self.numbers / 4


def cost_of(jaxpr: Any, while_turns: int = _OUTER_TURNS) -> Cost:
    """Estimate a computation's cost from its equations, with `while_turns` iterations for a `while` loop.

    A timing would give a different design on each machine.
    """
    operations = numbers = 0.0
    for equation in jaxpr.eqns:
        loops = equation.primitive.name == "while"
        turns = while_turns if loops else equation.params.get("length", 1)
        inner_turns = _INNER_TURNS if loops or turns >= _OUTER_TURNS / 4 else while_turns
        parts = [cost_of(inner, inner_turns) for inner in jaxprs_in_params(equation.params)]
        if not parts:
            parts = [Cost(1, sum(math.prod(getattr(out.aval, "shape", ())) for out in equation.outvars))]
        operations += turns * sum(part.operations for part in parts)
        numbers += turns * sum(part.numbers for part in parts)
    return Cost(operations, numbers)


def equations(jaxpr: Any) -> Iterator[Any]:
    """Yield every equation of a jaxpr, including those of inner functions and loops."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def constants(value: Any) -> Iterator[Any]:
    """Yield the constant arrays and numbers in a computation, or in a list of computations."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        yield from getattr(value, "consts", ())
        for equation in value.eqns:
            yield from constants([*equation.invars, *equation.params.values()])
        yield from constants(list(getattr(value, "jaxpr", value).outvars))
    elif isinstance(value, Literal):
        yield value.val
    elif isinstance(value, list | tuple):
        for item in value:
            yield from constants(item)


def rewritten(value: Any, change: Callable[[Any], Any]) -> Any:
    """Return a computation with each equation replaced by `change(equation)`, unless that is None.

    Inner functions and loops are rewritten too. A part in which nothing changes stays the same object.
    """
    if isinstance(value, ClosedJaxpr) and not isinstance(value, Jaxpr):  # In newer JAX, the two are one.
        jaxpr = rewritten(value.jaxpr, change)
        return value if jaxpr is value.jaxpr else ClosedJaxpr(jaxpr, value.consts)
    if isinstance(value, Jaxpr):
        changed = [change(equation) or _with_parts_rewritten(equation, change) for equation in value.eqns]
        return value if _same(changed, value.eqns) else value.replace(eqns=changed)
    if isinstance(value, tuple) and not _same(items := [rewritten(item, change) for item in value], value):
        return getattr(type(value), "_make", tuple)(items)
    return value


def _with_parts_rewritten(equation: Any, change: Callable[[Any], Any]) -> Any:
    """Return an equation with its inner computations rewritten, or the same object if none changes."""
    params = {name: rewritten(value, change) for name, value in equation.params.items()}
    return equation if _same(params.values(), equation.params.values()) else equation.replace(params=params)


def _same(these: Any, those: Any) -> bool:
    """Return whether two sequences hold the very same objects, in the same order."""
    return all(this is that for this, that in zip(these, those, strict=True))


def as_equation(function: Callable[..., Any], replaced: Any) -> Any:
    """Return an equation that calls `function`, with the operands and results of the equation `replaced`."""
    [call] = jax.make_jaxpr(jax.jit(function))(*(variable.aval for variable in replaced.invars)).eqns
    return call.replace(invars=replaced.invars, outvars=replaced.outvars)


def is_in(file: str | None, *modules: str) -> bool:
    """Return whether a source file is one of these modules, or lies in one of these packages."""
    for module in filter(None, map(sys.modules.get, modules)):
        folders = tuple(folder + os.sep for folder in getattr(module, "__path__", ()))
        if file is not None and (file == module.__file__ or file.startswith(folders)):
            return True
    return False
