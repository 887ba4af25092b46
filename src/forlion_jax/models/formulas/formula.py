"""Wilkinson formulas as `hfunc`s: functions from a point to its rows of the model matrix."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ...base import limits
from ...base.checks import sequence
from ...base.errors import DesignError, listing
from ...base.expression import Expression
from ...space.factors import Discrete, is_boolean
from ...space.space import Space, check_is_space
from .bases import read_basis
from .coding import Column, columns
from .wilkinson import Term, parse


def check_same_factors(made_for: Space, space: Space, read: set[str], coded: set[Any]) -> None:
    """Raise unless a formula that was made for one space means the same in another.

    The factors' ranges may differ, but not their order. The factors that the formula has `read` must keep
    their labels, and those that it has `coded` as categories may have no new levels.
    """
    remedy = "Make the model from this space."
    if space.names != made_for.names:
        raise DesignError(
            f"The formula was made for the factors {listing(made_for.names)}, and this space has "
            f"{listing(space.names)}. {remedy}"
        )
    for name in read:
        old, new = made_for.factors[name], space.factors[name]
        same_labels = getattr(old, "labels", None) == getattr(new, "labels", None)
        known = name not in coded or set(getattr(new, "levels", [None])) <= set(getattr(old, "levels", ()))
        if not same_labels or not known:
            raise DesignError(f"The formula was made for other levels of {name!r}. {remedy}")


class Formula:
    """A GLM's `hfunc` from a formula, which gives the row of the model matrix at a point.

    `intercept=False` codes the factors as if there were an intercept, and leaves it out.
    """

    def __init__(self, text: str, space: Space, *, intercept: bool = True) -> None:
        check_is_space(space)
        self.text, self.space = text, space
        self.definition = {"family": "glm", "formula": text, "common": None, "space": space}
        terms = parse(text, space.names, self._has_square)
        terms = terms if intercept else [(), *filter(None, terms)]
        parts = {part: read_basis(part, space) for part in dict.fromkeys(p for term in terms for p in term)}
        self._bases = {part: basis for part, basis in parts.items() if basis}
        self.bases = {part: basis.numbers for part, basis in self._bases.items() if basis.numbers}
        self._expressions = {
            part: basis.argument if basis else Expression(part, space.names) for part, basis in parts.items()
        }
        self._categorical = {
            part: factor
            for part, e in self._expressions.items()
            if part not in self._bases and (factor := self._levels_of(e)) is not None
        }
        counts = {part: len(factor.codes) for part, factor in self._categorical.items()}
        widths = {part: len(basis.suffixes) for part, basis in self._bases.items()}
        coded = [(term, column) for term, column in columns(terms, counts, widths) if term or intercept]
        self._columns = [column for _, column in coded]
        self.owners = [tuple(map(self._shown, term)) for term, _ in coded]
        self.terms = _terms(self.owners)
        self.names = [self._name(column) for column in self._columns]
        if not self.names:
            raise DesignError(f"The formula {text!r} has no terms. Add one, or leave the formula out.")

    def __call__(self, point: Float[jax.Array, " factors"]) -> Float[jax.Array, " parameters"]:
        point = jnp.asarray(point, jnp.result_type(point, float))
        values = dict(zip(self.space.names, jnp.unstack(point), strict=True))
        results = {part: expression.evaluate(values) for part, expression in self._expressions.items()}
        results |= {part: jnp.unstack(basis(results[part])) for part, basis in self._bases.items()}

        def value(part: str, level: int | None, _: bool) -> Any:
            """Return one expression's factor in a column: its value, a basis function or an indicator."""
            if level is None:
                return results[part]
            if part in self._bases:
                return results[part][level]
            return jnp.where(results[part] == float(self._categorical[part].codes[level]), 1.0, 0.0)

        products = [[value(*part) for part in column] or [1.0] for column in self._columns]
        return jnp.array([functools.reduce(operator.mul, parts) for parts in products], dtype=point.dtype)

    def __repr__(self) -> str:
        return repr(self.text)

    @property
    def factors(self) -> set[str]:
        """The names of the factors that the formula reads."""
        return {name for expression in self._expressions.values() for name in expression.names}

    def check_space(self, space: Space) -> None:
        """Raise unless the formula means the same in this space as in the one that it was made for."""
        coded = {self._expressions[part].variable for part in self._categorical}
        check_same_factors(self.space, space, self.factors, coded)

    def _has_square(self, part: str) -> bool:
        """Return whether `quad` gives an expression a squared term.

        On two levels a square is a straight line, and categories and bases have none.
        """
        if read_basis(part, self.space) or self._levels_of(expression := Expression(part, self.space.names)):
            return False
        factors = [self.space.factors[name] for name in set(expression.names)]
        return math.prod(len(f.codes) if isinstance(f, Discrete) else 3 for f in factors) > 2

    def _levels_of(self, expression: Expression) -> Discrete | None:
        """Return the factor whose levels an expression treats as categories, or None if it is numeric."""
        for name in expression.names:
            factor = self.space.factors[name]
            if isinstance(factor, Discrete) and (
                factor.labels or expression.categorical or (is_boolean(factor) and expression.variable)
            ):
                if expression.variable is None:
                    raise DesignError(
                        f"{expression.text} does arithmetic on {name!r}, whose levels are strings. "
                        "Use it as a term by itself, or give it numeric levels."
                    )
                return factor
        if expression.categorical:
            raise DesignError(
                f"{expression.text} needs a discrete factor. List its levels, or leave out C()."
            )
        return None

    def _shown(self, part: str) -> str:
        """Return an expression as it appears in names, without the backticks around a lone factor."""
        return part.strip("`") if self._expressions[part].variable == part.strip("`") else part

    def _name(self, column: Column) -> str:
        """Return the name of a column's parameter, such as "dose:lot[T.b]"."""
        names = []
        for part, level, contrast in column:
            name = self._shown(part)
            if level is not None and part in self._bases:
                name += self._bases[part].suffixes[level]
            elif level is not None:
                name += f"[{'T.' * contrast}{self._categorical[part].levels[level]}]"
            names.append(name)
        return ":".join(names) or "Intercept"


class Logits:
    """An MLM's `hfunc` from formulas: a block of columns for each logit, then the columns that they share.

    The shared columns are multiplied by `sign`.
    """

    def __init__(self, texts: Sequence[str], common: str | None, space: Space, sign: float) -> None:
        texts = sequence("An MLM's formulas, one for each logit,", texts)
        limits.CATEGORIES.check("The model", len(texts) + 1)
        self.by_logit = [Formula(text, space) for text in texts]
        if not self.by_logit:
            raise DesignError("An MLM needs a formula for each of its J - 1 logits. Give at least one.")
        self.common = None if common is None else Formula(common, space, intercept=False)
        self.definition = {"family": "mlm", "formula": texts, "common": common, "space": space}
        self.sign = sign
        self.names = [f"{name}@{j}" for j, formula in enumerate(self.by_logit, 1) for name in formula.names]
        self.names += self.common.names if self.common else []
        self.terms = _terms([term for formula in self._formulas for term in formula.owners])
        self.bases = {part: numbers for formula in self._formulas for part, numbers in formula.bases.items()}

    @property
    def _formulas(self) -> list[Formula]:
        """The formula of each logit, followed by the common one if there is any."""
        return [*self.by_logit, *filter(None, [self.common])]

    def __call__(self, point: Float[jax.Array, " factors"]) -> Float[jax.Array, "rows parameters"]:
        blocks = [formula(point) for formula in self.by_logit]
        shared = [self.sign * self.common(point)] if self.common else []
        rows = [
            [b if i == j else jnp.zeros_like(b) for i, b in enumerate(blocks)] for j in range(len(blocks))
        ]
        return jnp.stack([jnp.concatenate(row + shared) for row in rows])

    def __repr__(self) -> str:
        return repr(self.by_logit) + (f", common={self.common!r}" if self.common else "")

    def check_space(self, space: Space) -> None:
        """Raise unless every formula means the same in this space as in the one that it was made for."""
        for formula in self._formulas:
            formula.check_space(space)


def _terms(owners: Sequence[Term]) -> dict[str, tuple[int, ...]]:
    """Return the indices of each term's parameters, given the term of each parameter.

    The terms a:b and b:a are one, under the first spelling.
    """
    indices_by_term: dict[frozenset[str], list[int]] = {}
    for j, term in enumerate(owners):
        indices_by_term.setdefault(frozenset(term), []).append(j)
    return {
        ":".join(owners[indices[0]]) or "Intercept": tuple(indices) for indices in indices_by_term.values()
    }
