"""From a formula's text to its terms. Only formulaic's parser is used: its evaluator calls `eval`."""

import re
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.parser import DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet

from ..errors import DesignError, instance

Term = tuple[str, ...]  # the expressions that are multiplied; the intercept has none


def _power(base: Any, exponent: Any) -> Any:
    """Main effects, then pairs, and so on. formulaic interleaves them, and statsmodels does not."""
    written = " + ".join(map(str, exponent))
    if not written.isdecimal() or int(written) < 1:
        raise DesignError(
            f"The power {written} must be a whole number. For arithmetic, write I(x**{written})."
        )
    terms = dict.fromkeys(base)
    for _ in range(min(int(written), len(base)) - 1):
        terms |= dict.fromkeys([left * right for left in base for right in terms])
    return OrderedSet(terms)


class _Operators(DefaultOperatorResolver):
    @property
    def operators(self) -> list[Operator]:
        power = Operator("**", arity=2, precedence=500, associativity="right", to_terms=_power)
        return [power if operator.symbol == "**" else operator for operator in super().operators]


def parse(formula: str) -> list[Term]:
    """The right-hand side's terms, as written. `^` is a power everywhere, as it is in R."""
    instance("A formula", formula, str, "a string such as 'dose * lot'")
    if not formula.strip():
        raise DesignError("The formula is empty. List its terms, or write '1' for an intercept alone.")
    text = re.sub(r"""(`[^`]*`|"[^"]*"|'[^']*')|\^""", lambda match: match[1] or "**", formula)
    try:
        parsed: Any = DefaultFormulaParser(operator_resolver=_Operators()).get_terms(text)
    except DesignError:
        raise
    except (
        FormulaicError,
        SyntaxError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RecursionError,
    ) as error:
        reason = str(error).split("\n")[0].rstrip(".")
        raise DesignError(
            f"Cannot read the formula {formula!r}: {reason}. Write it like 'a * b + I(a**2)'."
        ) from None
    terms = parsed.rhs if hasattr(parsed, "rhs") else parsed.root
    if not isinstance(terms, OrderedSet):
        raise DesignError(f"The formula {formula!r} has several parts. Give one sum of terms, without '|'.")
    return [_term(term, formula) for term in terms]


def _term(term: Any, formula: str) -> Term:
    kinds = [(factor.eval_method.value, factor.expr) for factor in term.factors]
    if any(kind == "literal" and text != "1" for kind, text in kinds):
        raise DesignError(f"The formula {formula!r} multiplies a term by a constant. Write it as I(2 * x).")
    return tuple(f"`{text}`" if kind == "lookup" else text for kind, text in kinds if kind != "literal")
