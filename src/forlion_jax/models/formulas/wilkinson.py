"""The parsing of a formula into terms. Only formulaic's parser is used: its evaluator calls `eval`."""

import functools
import keyword
import re
import unicodedata
import warnings
from collections.abc import Callable, Sequence, Sized
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.parser import DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet

from ...base import limits
from ...base.checks import instance
from ...base.errors import DesignError
from ...base.expression import check_size
from .shorthands import TOKEN, written_out

Term = tuple[str, ...]  # the expressions that are multiplied; the intercept has none


_UNREADABLE = FormulaicError, SyntaxError, ValueError, LookupError, TypeError, AttributeError, RecursionError


class _Operators(DefaultOperatorResolver):
    """The operators of formulaic, with a count of the products formed: n factors joined by * give 2^n."""

    products = 0

    @property
    def operators(self) -> list[Operator]:
        """The default operators, with `*`, `:` and `**` replaced by forms that count their products."""

        def replaced(operator: Operator) -> Operator:
            """Return the counting form of an operator, with the same precedence and associativity."""
            expand = self._power if operator.symbol == "**" else functools.partial(self._product, operator)
            place: dict[str, Any] = {
                "precedence": operator.precedence,
                "associativity": operator.associativity,
            }
            return Operator(operator.symbol, arity=2, **place, to_terms=expand)

        return [
            replaced(operator) if operator.symbol in ("*", ":", "**") else operator
            for operator in super().operators
        ]

    def _product(self, operator: Operator, left: Any, right: Any) -> Any:
        """Return the terms of `left * right` or `left : right`, and refuse a lone term times itself."""
        if len(left) == len(right) == 1 and list(left) == list(right):
            _refuse_power_of_term(left, 2)
        self._count(left, right)
        return operator.to_terms(left, right)

    def _power(self, base: Any, exponent: Any) -> Any:
        """Return the terms of `base ** exponent`: main effects, then pairs, and so on.

        This is statsmodels' order, whereas formulaic interleaves them.
        """
        written = " + ".join(map(str, exponent))
        if not written.isdecimal() or int(written) < 1:
            raise DesignError(
                f"The power {written} must be a whole number. For arithmetic, write I(x**{written})."
            )
        if len(base) == 1 and int(written) > 1:
            _refuse_power_of_term(base, int(written))
        terms = dict.fromkeys(base)
        for _ in range(min(int(written), len(base)) - 1):
            self._count(base, terms)
            terms |= dict.fromkeys([left * right for left in base for right in terms])
        return OrderedSet(terms)

    def _count(self, left: Sized, right: Sized) -> None:
        """Count the products of two sets of terms, and raise if the formula now has too many."""
        self.products += len(left) * len(right)
        limits.PRODUCTS.check("The formula", self.products)


def _refuse_power_of_term(terms: Any, power: int) -> None:
    """Raise for a term that is multiplied by itself, where the user must have meant arithmetic."""
    (term,) = map(str, terms)
    raise DesignError(
        f"In a formula, {term} times itself is just {term}. For its power, write I({term}**{power})."
    )


class _Aliases:
    """A formula in which each name that formulaic cannot read is replaced by an alias.

    Its parser follows Python's rules, which names such as `yield` and `m²` break.
    """

    def __init__(self, text: str, factors: Sequence[str]) -> None:
        self._factors, self._numbers = set(factors), dict[str, int]()
        self._prefix = "_name"
        while self._prefix in unicodedata.normalize("NFKC", text):
            self._prefix += "_"
        self.text = TOKEN.sub(self._aliased, text)

    def _aliased(self, match: re.Match[str]) -> str:
        """Return a token as formulaic should see it: `**` for `^`, and an alias for an awkward name."""
        name = token = match[0]
        if len(token) > 2 and token[0] == "`":
            name = token[1:-1]
        elif token not in self._factors or not re.search(r"[^\W\d]", token) or token.endswith("("):
            return "**" if token == "^" else token
        if name.isidentifier() and not keyword.iskeyword(name) and unicodedata.is_normalized("NFKC", name):
            return f" {name} "
        return f" {self._prefix}{self._numbers.setdefault(name, len(self._numbers))} "

    def restored(self, text: str) -> str:
        """Return the text with each alias replaced by the original name, in backticks."""
        names = list(self._numbers)
        return re.sub(rf"{self._prefix}(\d+)", lambda match: f"`{names[int(match[1])]}`", text)


def parse(formula: str, factors: Sequence[str], has_square: Callable[[str], bool]) -> list[Term]:
    """Return the terms of a formula's right-hand side, as written. `^` is a power everywhere, as in R."""
    instance("A formula", formula, str, "a string such as 'dose * lot'")
    check_size(formula)
    if not (text := written_out(formula, factors, has_square)).strip():
        raise DesignError("The formula is empty. List its terms, or write '1' for an intercept alone.")
    aliases = _Aliases(text, factors)
    try:
        with warnings.catch_warnings(action="ignore"):  # Python's, of text that is never run
            parsed: Any = DefaultFormulaParser(operator_resolver=_Operators()).get_terms(aliases.text)
    except DesignError as error:
        raise DesignError(aliases.restored(str(error))) from None
    except _UNREADABLE as error:
        reason = aliases.restored(str(error)).split("\n")[0].rstrip(".")
        raise DesignError(
            f"Cannot read the formula {formula!r}: {reason}. Write it like 'a * b + I(a**2)'."
        ) from None
    terms = getattr(parsed, "root", None)
    if not isinstance(terms, OrderedSet):
        raise DesignError(f"The formula {formula!r} has several parts. Give one sum of terms, without '|'.")
    limits.PARAMETERS.check("The formula", len(terms) - 1)
    return [_term(term, formula, aliases) for term in terms]


def _term(term: Any, formula: str, aliases: _Aliases) -> Term:
    """Return the expressions that one of formulaic's terms multiplies, under their original names."""
    kinds = [(factor.eval_method.value, factor.expr) for factor in term.factors]
    if any(kind == "literal" and text != "1" for kind, text in kinds):
        raise DesignError(f"The formula {formula!r} multiplies a term by a constant. Write it as I(2 * x).")
    parts = [(kind, aliases.restored(text)) for kind, text in kinds if kind != "literal"]
    return tuple(f"`{text.strip('`')}`" if kind == "lookup" else text for kind, text in parts)
