"""Arithmetic on named values, from text. The text is parsed and walked, and never run."""

import ast
import math
import operator
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax.numpy as jnp

from ..errors import DesignError, unknown

Node = Callable[[Mapping[str, Any]], Any]

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: jnp.add,
    ast.Sub: jnp.subtract,
    ast.Mult: jnp.multiply,
    ast.Div: jnp.divide,
}
_ONE_ARGUMENT = "abs arcsin arccos arctan cos exp expm1 log log10 log1p log2 sin sqrt square tan tanh"
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    "I": (operator.pos, 1),
    **{name: (getattr(jnp, name), 1) for name in _ONE_ARGUMENT.split()},
    **{name: (getattr(jnp, name), 2) for name in ("maximum", "minimum", "power")},
}
_MODULES = ("np", "jnp", "numpy", "math")
_DEEPEST = 100


class Expression:
    """Numbers, names, + - * / **, and the usual functions. A name in backticks or `Q("...")` may be any text.

    Attributes:
        names: those of `known` that the expression reads.
        variable: the name, if the expression is nothing else.
        categorical: whether it is `C(variable)`.
    """

    def __init__(self, text: str, known: Collection[str]) -> None:
        self.text, self._known = text, known
        self.names: set[str] = set()
        source = re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", text)
        try:
            tree = ast.parse(source.strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise DesignError(f"{text!r} is not an arithmetic expression. Check its brackets.") from None
        match tree:
            case ast.Call(func=ast.Name(id="C"), args=[inner], keywords=[]) if _name(inner):
                tree, self.categorical = inner, True
            case _:
                self.categorical = False
        self.variable = _name(tree)
        self.evaluate = self._walk(tree, 0)

    def _walk(self, tree: ast.expr, depth: int) -> Node:
        if depth > _DEEPEST:
            raise DesignError(f"An expression is nested more than {_DEEPEST} deep. Write it as `jnp` code.")
        if (name := _name(tree)) is not None and (name in self._known or name != "pi"):
            if name not in self._known:
                raise unknown("factor", name, self._known)
            self.names.add(name)
            return operator.itemgetter(name)
        if (constant := _constant(tree)) is not None:
            return lambda values: constant
        function, arguments = self._operation(tree)
        nodes = [self._walk(argument, depth + 1) for argument in arguments]
        return lambda values: function(*(node(values) for node in nodes))

    def _operation(self, tree: ast.expr) -> tuple[Callable[..., Any], list[ast.expr]]:
        match tree:
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return jnp.negative, [operand]
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return jnp.positive, [operand]
            case ast.BinOp(op=ast.Pow(), left=base, right=exponent):
                power = _constant(exponent)
                if power is not None and power.is_integer() and abs(power) < 100:
                    return lambda value: jnp.power(value, int(power)), [base]  # exact, and smooth at 0
                return jnp.power, [base, exponent]
            case ast.BinOp(op=op, left=left, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)], [left, right]
            case ast.Call(func=callee, args=arguments, keywords=[]) if (name := _member(callee)) not in (
                "C",
                None,
            ):
                if name not in _FUNCTIONS:
                    raise unknown("function", name, _FUNCTIONS)
                function, count = _FUNCTIONS[name]
                if len(arguments) != count:
                    raise DesignError(f"In {self.text!r}, give {name} {count} argument(s).")
                return function, arguments
        raise DesignError(
            f"{ast.unparse(tree)!r} cannot be part of a formula. Use factors, numbers, + - * / **, functions "
            "such as log, and C(factor) with no other argument; for anything else, write hfunc."
        )


def _name(tree: ast.expr) -> str | None:
    match tree:
        case ast.Name(id=name) | ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None


def _member(tree: ast.expr) -> str | None:
    """`log` for both `log` and `np.log`."""
    match tree:
        case ast.Name(id=name):
            return name
        case ast.Attribute(value=ast.Name(id=module), attr=name) if module in _MODULES:
            return name
    return None


def _constant(tree: ast.expr) -> float | None:
    match tree:
        case ast.Constant(value=int(value) | float(value)) if abs(value) < 1e308:
            return float(value)
        case ast.Attribute() if _member(tree) == "pi":
            return math.pi
    return math.pi if _name(tree) == "pi" else None
