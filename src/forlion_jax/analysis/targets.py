"""The quantities whose precision or test a user asks about."""

import numbers
import re
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..backend.traces.tracing import Function, values_at
from ..base.checks import finite_array, instance
from ..base.errors import DesignError, UnknownName, listing, warn
from ..criteria.base import Criterion, gradients_of, target_function
from ..criteria.kinds.parameters import AOptimality, DsOptimality
from ..criteria.kinds.quantity import COptimality
from ..criteria.linearity import check_linear
from ..parameters.names import matching, named_values
from ..study.study import Study
from .effects import effects_of


class Target(NamedTuple):
    """Some functions of theta.

    Attributes:
        gradients: their gradients under each draw.
        single: whether the user asked for one number, and not for a list.
        function: the one function, if it is not just those gradients times theta.
    """

    gradients: Float[np.ndarray, "draws targets parameters"]
    single: bool = False
    function: Function | None = None

    def effects(self, draws: np.ndarray, null: Any) -> Float[np.ndarray, "draws targets"]:
        """Return how far the targets are from `null`, under each draw."""
        null, (_, count, size) = finite_array("`null`", null), self.gradients.shape
        if null.shape not in [(), (count,)]:
            raise DesignError(f"`null` has shape {null.shape}. Give one number, or one for each target.")
        if self.function is None:
            values = np.einsum("gsp,gp->gs", self.gradients, draws[:, :size])
        else:
            values = values_at(self.function.traced(size), draws[:, :size]).reshape(-1, 1)
        if not np.isfinite(values).all() or not self.gradients.any(axis=2).all():
            raise DesignError("The target is not finite at theta, or does not vary with it. Give another.")
        return values - null


def read_target(target: Any, study: Study, draws: np.ndarray) -> Target:
    """Return the target at these draws.

    Args:
        target: None for every parameter, names or indices of some, names of terms, or what `COptimality`
            takes.
    """
    try:
        criterion, single = _as_criterion(target, study)
        gradients = gradients_of(criterion, study.context(draws, np.ones(len(draws))))
    except UnknownName as error:
        if not (terms := _wider_terms(study)):
            raise
        raise DesignError(
            f"{error} Or name a term by itself, or several in a list: {listing(terms)}."
        ) from None
    if study.theta is None:
        check_linear(criterion, study.names, study.size)
    if not np.isfinite(gradients).all():
        raise DesignError("The target or its gradient is not finite at theta. Give one that is smooth there.")
    return Target(gradients, single, target_function(criterion, study.names))


def as_tested(given: Any, target: Target, study: Study, centred: bool | None) -> Target:
    """Return a target as its `centred` terms if those are wanted. By default, warn if they would differ.

    Args:
        given: the target as the user gave it.
    """
    if centred is not None:
        instance("`centred`", centred, bool, "True or False")
    names = [given] if isinstance(given, str) else given
    is_named = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    gradients, terms = target.gradients[0], list(study.bound.terms.values())
    columns = set(np.flatnonzero(gradients.any(axis=0)).tolist())
    is_terms = is_named and target.function is None and len(columns) == len(gradients)
    is_terms = is_terms and columns == {j for term in terms if set(term) <= columns for j in term}
    effects = effects_of(study) if is_terms and centred is not False else None
    if effects is None or not columns <= {
        j for effect in effects.each if not effect.factors & effects.tied for j in effect.columns
    }:
        if centred:
            raise DesignError(
                "`centred` is for whole terms of a formula, other than its intercept and a mixture's. Leave "
                "it out."
            )
        return target
    # Each contrast is in the units of its own coefficient, so that `null` means the same with no centring.
    inverse = np.linalg.inv(effects.basis)
    contrasts = gradients @ (inverse / inverse.diagonal()[:, None])
    if centred:
        return target._replace(gradients=np.broadcast_to(contrasts, target.gradients.shape))
    others = np.delete(gradients @ inverse * np.abs(effects.basis.diagonal()), sorted(columns), axis=1)
    if np.abs(others).max(initial=0) > 1e-7:
        warn(
            f"This tests the coefficients of {listing(names)}, which give the effect where the other factors "
            "of the model's larger terms are 0, or at their first level. For the effect on average over the "
            "space, which the command and `Fit.tests` report, pass centred=True. To go on as it is, pass "
            "centred=False."
        )
    return target


def _as_criterion(target: Any, study: Study) -> tuple[Criterion, bool]:
    """Return a criterion that has the target's gradients, and whether that is one number."""
    if target is None:
        return AOptimality(), False
    if isinstance(target, COptimality | DsOptimality):
        return target, isinstance(target, COptimality)
    if isinstance(target, str) and (term := _term(target, study)):
        return DsOptimality(term), False
    if isinstance(target, numbers.Integral) or (
        isinstance(target, str) and matching(target, study.names or ())
    ):
        return DsOptimality([target]), True  # type: ignore[list-item]
    if not isinstance(target, list | tuple | dict) and np.ndim(target) == 1 and not named_values(target):
        target = list(target)
    if isinstance(target, list | tuple) and target and all(isinstance(item, str) for item in target):
        names = (parameter for name in target for parameter in _term(name, study) or [name])
        return DsOptimality(list(dict.fromkeys(names))), False
    if isinstance(target, str):
        _warn_if_like_a_term(target, study)
    return COptimality(target), True


def _warn_if_like_a_term(text: str, study: Study) -> None:
    """Warn if a target's text may be meant as a term of the model.

    Other programs write a term as a*b or x^2, which here is arithmetic on the coefficients.
    """
    for spelling in (f"I({text})", text.replace("*", ":")):
        if term := matching(spelling, list(study.bound.terms)):
            warn(
                f"The target {text!r} is taken as arithmetic on the coefficients. For the model's term, "
                f"write {term!r}. If you meant the arithmetic, write COptimality({text!r})."
            )


def _term(name: str, study: Study) -> list[str]:
    """Return the names of the parameters in the term of that name.

    The list is empty if there is no such term, or if the name is more like a parameter's.
    """
    names, terms = study.names or (), _wider_terms(study)
    if (match := matching(name, [*names, *terms])) is None and not matching(name, names):
        terms = {_unquoted(term): indices for term, indices in terms.items()}
        match = matching(_unquoted(name), list(terms))
    return [names[j] for j in terms.get(match or "", ())]


def _unquoted(term: str) -> str:
    """Return a term's name without backticks, and without C(...) or factor(...) around a quoted name."""
    return re.sub(r"\b(?:C|factor)\(`([^`]*)`\)", r"\1", term).replace("`", "")


def _wider_terms(study: Study) -> dict[str, tuple[int, ...]]:
    """Return the parameters' indices for each term of the formula that is not named like a parameter."""
    names = study.names or ()
    return {name: indices for name, indices in study.bound.terms.items() if names and name not in names}
