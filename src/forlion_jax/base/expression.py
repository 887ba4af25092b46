"""Arithmetic on named values, from text. The text is parsed and walked, and never run."""

import ast
import functools
import itertools
import math
import operator
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax.numpy as jnp

from . import limits
from .checks import choice, instance
from .errors import DesignError, unknown

Node = Callable[[Mapping[str, Any]], Any]

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: jnp.add,
    ast.Sub: jnp.subtract,
    ast.Mult: jnp.multiply,
    ast.Div: jnp.divide,
}
_ONE_ARGUMENT = "abs arcsin arccos arctan cos exp expm1 floor log log10 log1p log2 sin sqrt square tan tanh"
FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    "I": (operator.pos, 1),
    **{name: (getattr(jnp, name), 1) for name in _ONE_ARGUMENT.split()},
    **{name: (getattr(jnp, name), 2) for name in ("maximum", "minimum", "power")},
    **dict.fromkeys(("ifelse", "where"), (jnp.where, 3)),
    "max": (lambda *values: jnp.array(values).max(), None),
    "min": (lambda *values: jnp.array(values).min(), None),
}
_MODULES = ("np", "jnp", "numpy", "math")
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: jnp.equal,
    ast.NotEq: jnp.not_equal,
    ast.Lt: jnp.less,
    ast.LtE: jnp.less_equal,
    ast.Gt: jnp.greater,
    ast.GtE: jnp.greater_equal,
}
_TOKENS = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|\^|\s+|\b(?:lambda|yield|as|is|del|in(?!\s*[\[({]))\b""")


def check_size(text: str) -> None:
    """Raise if the text is too long, or its brackets are nested too deeply, to parse safely."""
    limits.TEXT.check("The text", len(text))
    steps = (1 if mark in "([{" else -1 for mark in re.findall(r"[][(){}]", _TOKENS.sub("", text)))
    limits.DEPTH.check("The formula", max(itertools.accumulate(steps), default=0))


def syntax_tree(text: str) -> ast.expr:
    """Parse a formula into a Python syntax tree, and raise if it is not an expression."""
    check_size(text)
    try:
        with warnings.catch_warnings(action="ignore"):  # Python would warn about text that is never run.
            return ast.parse(_source(text), mode="eval").body
    except (RecursionError, MemoryError):
        raise DesignError("The formula is too long for Python to parse. Write it as `jnp` code.") from None
    except (SyntaxError, ValueError):
        raise DesignError(
            f"{text!r} is not an arithmetic expression. Check its brackets, and put any name with spaces or "
            "signs in backticks."
        ) from None


def _source(text: str) -> str:
    """Return a formula rewritten in Python's syntax."""
    return _TOKENS.sub(_as_python, text).strip()


class Expression:
    """An arithmetic expression of numbers, names, + - * / ** and the usual functions.

    A name in backticks or `Q("...")` may be any text.

    Args:
        known: the names that it may read, or None for any. Messages call each a `kind`.
        labels: if given, comparisons are allowed, and these factors may only be compared with their levels.

    Attributes:
        evaluate: the function that computes it from a dict of values by name.
        names: the names that it reads, in order.
        variable: the name, if the expression is nothing else.
        categorical: whether it is `C(variable)`.
    """

    _discrete: Collection[str] = ()

    def __init__(
        self,
        text: str,
        known: Collection[str] | None,
        kind: str = "factor",
        labels: Mapping[str, Any] | None = None,
    ) -> None:
        self.text, self._known, self._kind, self._labels = text, known, kind, labels
        self.names: list[str] = []
        tree = syntax_tree(text)
        match tree:
            case ast.Call(func=ast.Name(id="C"), args=[inner], keywords=[]) if _name(inner):
                tree, self.categorical = inner, True
            case _:
                self.categorical = False
        self.variable = _name(tree)
        self.evaluate = self._walk(tree, 0)

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, (self.text, self._known, self._kind, self._labels)

    @classmethod
    def arithmetic(
        cls, text: Any, known: Collection[str] | None, kind: str, labels: Mapping[str, Any]
    ) -> "Expression":
        """Return an expression that stands alone, and is not a term of a Wilkinson formula."""
        instance("A formula", text, str, "text, such as 'V * x / (K + x)'")
        expression = cls(text, known, kind, labels)
        if expression.categorical:
            raise DesignError(f"{text} has no meaning here. Compare with a level, as in b * (lot == 'new').")
        return expression

    def _read(self, name: str) -> Node:
        """Record that the expression reads `name`, and return the function that looks up its value."""
        if self._known is not None and name not in self._known:
            raise unknown(self._kind, name, self._known)
        self.names.append(name)
        return operator.itemgetter(name)

    def _walk(self, tree: ast.expr, depth: int) -> Node:
        """Return the function that evaluates a syntax tree from a dict of values by name."""
        limits.DEPTH.check("The formula", depth)
        labels = self._labels or {}
        if (name := _name(tree)) is not None and (name != "pi" or name in (self._known or ())):
            if name in labels:
                raise DesignError(
                    f"{self.text} does arithmetic on {name!r}, whose levels are strings. Compare it with a "
                    f"level, as in ({name} == {labels[name][-1]!r})."
                )
            return self._read(name)
        if self._labels is not None and _is_logic(tree):
            failures = self._failures(tree, depth, False)
            return lambda values: 1.0 * (failures(values) == 0)
        if (constant := _constant(tree)) is not None:
            return lambda values: constant
        if _is_chain(tree):
            return self._chain(tree, depth)
        function, arguments = self._operation(tree)
        if function is jnp.where:  # Its condition may compare, even in a formula that may not elsewhere.
            failures = self._failures(arguments[0], depth + 1, False)
            yes, no = (self._walk(argument, depth + 1) for argument in arguments[1:])
            return lambda values: jnp.where(failures(values) == 0, yes(values), no(values))
        nodes = [self._walk(argument, depth + 1) for argument in arguments]
        return lambda values: function(*(node(values) for node in nodes))

    def _failures(self, tree: ast.expr, depth: int, negated: bool) -> Node:
        """Return the function that counts how many comparisons must change for a condition to hold.

        The count is 0 where the condition holds. With `negated`, it is the count for the opposite condition.
        """
        limits.DEPTH.check("The formula", depth)
        match tree:
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return self._failures(operand, depth + 1, not negated)
            case ast.BoolOp(op=op, values=parts):
                nodes = [self._failures(part, depth + 1, negated) for part in parts]
                join = jnp.add if isinstance(op, ast.And) != negated else jnp.minimum
                return lambda values: functools.reduce(join, (node(values) for node in nodes))
            case ast.Compare(left=left, ops=[ast.In() | ast.NotIn() as op], comparators=[listed]):
                if not (options := getattr(listed, "elts", None)):
                    raise DesignError(f"In {self.text!r}, `in` needs a list of values, as in x in [1, 2].")
                tests: list[ast.expr] = [ast.Compare(left, [ast.Eq()], [option]) for option in options]
                return self._failures(
                    ast.BoolOp(ast.Or(), tests), depth, negated != isinstance(op, ast.NotIn)
                )
            case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in _COMPARISONS:
                holds = self._comparison(left, type(op), right, depth)
                return lambda values: 1.0 * (holds(values) == negated)
            case ast.Compare(left=left, ops=[_, _, *_] as ops, comparators=others):
                pairs = zip([left, *others], ops, others, strict=False)
                tests = [ast.Compare(lhs, [op], [rhs]) for lhs, op, rhs in pairs]
                return self._failures(ast.BoolOp(ast.And(), tests), depth, negated)
        return self._failures(ast.Compare(tree, [ast.NotEq()], [ast.Constant(0)]), depth + 1, negated)

    def _comparison(self, left: ast.expr, kind: type, right: ast.expr, depth: int) -> Node:
        """Return the function that compares two numbers, or a factor with one of its string levels."""
        compare, labels = _COMPARISONS[kind], self._labels or {}
        for side, opposite in ((left, right), (right, left)):
            name, level = _name(side), getattr(opposite, "value", None)
            if name and name in labels and kind in (ast.Eq, ast.NotEq) and isinstance(level, str):
                read, code = self._read(name), labels[name].index(choice("level", level, labels[name]))
                return lambda values: compare(read(values), code)
        first = len(self.names)
        left_node, right_node = self._walk(left, depth + 1), self._walk(right, depth + 1)
        if not set(self.names[first:]) <= set(self._discrete):
            return lambda values: compare(left_node(values), right_node(values))

        def of_levels(values: Mapping[str, Any]) -> Any:
            """Compare, taking sides that differ by rounding as equal, so that 0.1 and 0.2 sum to 0.3."""
            a, b = jnp.asarray(left_node(values)), right_node(values)
            return compare(jnp.where(abs(a - b) < 64 * jnp.finfo(a.dtype).eps * abs(b), b, a), b)

        return of_levels

    def _chain(self, tree: Any, depth: int) -> Node:
        """Return the function that evaluates a run of + - * / from left to right, in a loop.

        Python nests a + b + c + ... to the left, but a long sum must not count as a deep one.
        """
        links = []
        while _is_chain(tree):
            links.append((_OPERATORS[type(tree.op)], tree.right))
            tree = tree.left
        first = self._walk(tree, depth + 1)
        rest = [(function, self._walk(right, depth + 1)) for function, right in reversed(links)]
        return lambda values: functools.reduce(
            lambda result, link: link[0](result, link[1](values)), rest, first(values)
        )

    def _operation(self, tree: ast.expr) -> tuple[Callable[..., Any], list[ast.expr]]:
        """Return the function and the arguments of a sign, a power or a call. Raise for anything else."""
        match tree:
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return jnp.negative, [operand]
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return jnp.positive, [operand]
            case ast.BinOp(op=ast.Pow(), left=base, right=exponent):
                power = _constant(exponent)
                if power is not None and power.is_integer() and abs(power) < 100:
                    # An integer power is exact, and smooth at 0.
                    return lambda value: jnp.power(value, int(power)), [base]
                return jnp.power, [base, exponent]
            case ast.Call(func=callee, args=arguments, keywords=[]) if _member(callee) not in ("C", None):
                name = _member(callee)
                if name not in FUNCTIONS:
                    raise unknown("function", name, FUNCTIONS)
                function, count = FUNCTIONS[name]
                if len(arguments) != (count or max(len(arguments), 2)):
                    raise DesignError(f"In {self.text!r}, give {name} {count or '2 or more'} argument(s).")
                return function, arguments
        raise DesignError(
            f"{ast.get_source_segment(_source(self.text), tree)!r} cannot be part of a formula. Use names, "
            "numbers, + - * / **, functions such as log, and C(factor) with no other argument; for anything "
            "else, write `jnp` code."
        )


class Relation(Expression):
    """A constraint such as "a + b <= 1" or "0 <= a - b <= 2", as values that must be 0 or less.

    With `==` they must be exactly 0. Text without a comparison is such a value itself. Any other condition
    gives the number of its comparisons that fail.
    """

    def __init__(
        self, text: str, known: Collection[str], labels: Mapping[str, Any], discrete: Collection[str] = ()
    ) -> None:
        self.equal, self._discrete = False, discrete
        super().__init__(text, known, "factor", labels)
        if self.categorical:
            raise DesignError(f"{text!r} cannot be a constraint. Compare with a level, as in lot == 'new'.")

    def __reduce__(self) -> tuple[Any, ...]:
        return Relation, (self.text, self._known, self._labels, self._discrete)

    def _walk(self, tree: ast.expr, depth: int) -> Node:
        """Return the function for the constraint's values at depth 0, and for plain arithmetic below that."""
        if depth:
            return super()._walk(tree, depth)
        sides, kinds = [tree, ast.Constant(0)], {ast.LtE}
        if isinstance(tree, ast.Compare):
            sides, kinds = [tree.left, *tree.comparators], set(map(type, tree.ops))  # type: ignore[arg-type]
        labels = self._labels or {}
        of_levels = isinstance(tree, ast.Compare) and any(_name(side) in labels for side in sides)
        joins_conditions = _is_logic(tree) and not isinstance(tree, ast.Compare)
        if of_levels or joins_conditions or kinds not in ({ast.LtE}, {ast.GtE}, {ast.Eq}):
            failures = self._failures(tree, 1, False)
            return lambda values: failures(values)[None]
        self.equal = kinds == {ast.Eq}
        nodes = [self._walk(side, 1) for side in (sides[::-1] if kinds == {ast.LtE} else sides)]
        return lambda values: jnp.diff(jnp.array([node(values) for node in nodes]))


def _as_python(match: re.Match[str]) -> str:
    """Return one token of a formula as Python must see it.

    Python would read ^ as another operator, end at a line break, and refuse a name such as `lambda`.
    """
    token = match[0]
    if token[0] in "'\"":
        return token
    return "**" if token == "^" else " " if token.isspace() else f"Q({token.strip('`')!r})"


def _is_logic(tree: ast.expr) -> bool:
    """Return whether the tree is a comparison, or an `and`, an `or` or a `not`."""
    return isinstance(tree, ast.BoolOp | ast.Compare) or isinstance(getattr(tree, "op", None), ast.Not)


def _is_chain(tree: ast.expr) -> bool:
    """Return whether the tree is a sum, a difference, a product or a quotient."""
    return isinstance(tree, ast.BinOp) and type(tree.op) in _OPERATORS


def _name(tree: ast.expr) -> str | None:
    """Return the name that the tree is, bare or as `Q("...")`, or None if it is no name."""
    match tree:
        case ast.Name(id=name) | ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None


def _member(tree: ast.expr) -> str | None:
    """Return the name of a function or a constant without its module: `log` for both `log` and `np.log`."""
    match tree:
        case ast.Name(id=name):
            return name
        case ast.Attribute(value=ast.Name(id=module), attr=name) if module in _MODULES:
            return name
    return None


def _constant(tree: ast.expr) -> float | None:
    """Return the value of a finite literal number or of pi, or None for any other tree."""
    match tree:
        case ast.Constant(value=int(value) | float(value)) if abs(value) < 1e308:
            return float(value)
        case ast.Attribute() if _member(tree) == "pi":
            return math.pi
    return math.pi if _name(tree) == "pi" else None
