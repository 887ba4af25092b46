"""Estimates with their covariance: from `fit`, from statsmodels, or as numbers."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ..base.checks import finite_array, number
from ..base.errors import DesignError, warn
from . import foreign
from .bases import Bases, check_same, of_statsmodels
from .foreign import LINKS
from .names import column_order, named_values
from .structure import Structure


class Normal(NamedTuple):
    """A joint normal distribution, whose covariance is root' root."""

    names: tuple[str, ...] | None
    mean: np.ndarray
    root: np.ndarray
    link: str | None = None
    structure: Structure | None = None
    bases: Bases | None = None
    dispersion: float | None = None

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        return self.mean + scores @ self.root

    def marginals(self) -> Any:
        from scipy import stats

        spreads = np.linalg.norm(self.root, axis=0)
        each = [
            stats.norm(mean, spread) if spread else mean
            for mean, spread in zip(self.mean, spreads, strict=True)
        ]
        return each if self.names is None else dict(zip(self.names, each, strict=True))


class Origin(NamedTuple):
    """What some estimates mean: the link, the pytree and the bases of the model that they were fitted by."""

    link: str | None
    structure: Structure | None
    bases: Bases | None


@functools.singledispatch
def origin_of(fit: Any) -> Origin:
    """Return the origin of a fit's estimates. `Fit` registers its own, since models are above this module."""
    return Origin(None, None, None)


def is_fit(given: Any) -> bool:
    return foreign.is_result(given) or (hasattr(given, "covariance") and hasattr(given, "bootstrap"))


def point_value(theta: Any) -> Any:
    """A fit's estimates, by name if it has names. Anything else comes back as it is."""
    if not is_fit(theta):
        return theta
    names, values, _ = _estimates(theta)
    return values if names is None else dict(zip(names, values, strict=True))


def link_of(theta: Any) -> str | None:
    """The link that theta was estimated under, where that is known.

    For a fit that no model here matches, it is the message that says why.
    """
    if not is_fit(theta):
        return getattr(getattr(theta, "_normal", None) or theta, "link", None)
    return foreign.link_of(theta) if foreign.is_result(theta) else origin_of(theta).link


def dispersion_of(theta: Any) -> float | None:
    """That of the statsmodels fit that theta is or was drawn from, if its family has one."""
    if not foreign.is_result(theta):
        return (
            None if is_fit(theta) else getattr(getattr(theta, "_normal", None) or theta, "dispersion", None)
        )
    link = foreign.link_of(theta)
    return foreign.dispersion(theta) if link in LINKS and foreign.family_in(link) else None


def structure_of(theta: Any) -> Structure | None:
    """The pytree that theta was estimated as, where that is known."""
    if is_fit(theta):
        return origin_of(theta).structure
    return (
        getattr(getattr(theta, "_normal", None) or theta, "structure", None)
        if hasattr(theta, "names")
        else None
    )


def bases_of(theta: Any) -> Bases | None:
    """Those that theta was estimated on, where that is known."""
    if not is_fit(theta):
        return getattr(getattr(theta, "_normal", None) or theta, "bases", None)
    return of_statsmodels(theta) if foreign.is_result(theta) else origin_of(theta).bases


def check_bases(theta: Any, own: Bases | None) -> None:
    """Estimates on one basis mean nothing on another, although their names are the same."""
    if not own:
        return
    if (theirs := bases_of(theta)) is not None:
        check_same(own, theirs)
    elif hasattr(theta, "index") and named_values(theta):  # a pandas Series, such as a fit's `params`
        warn(
            f"Here the columns of {own[0][0]} follow the factor's range, and other software fits them to the "
            "data. If theta is from a fit, pass the fit itself, so that the two can be compared."
        )


def check_link(theta: Any, link: str | None) -> None:
    """Estimates under one link mean nothing under another. A model with no link is the user's own affair."""
    if link is None:
        return
    if (theirs := link_of(theta)) not in (None, link):
        if theirs in LINKS and (foreign.family_in(theirs) or foreign.family_in(link)):
            family, own = foreign.family_in(theirs), theirs.split()[-1]
            raise DesignError(
                f"theta was fitted by another kind of model: {theirs!r}, where this one is {link!r}. "
                "Give the GLM "
                + (
                    f"family={family!r}, link={own!r} and the fit's `dispersion`."
                    if family
                    else f"link={own!r}, and no family."
                )
            )
        if theirs in LINKS:
            raise DesignError(
                f"theta was fitted by the link {theirs!r}, and this model has the link {link!r}. Use the "
                "same one."
            )
        raise DesignError(theirs or foreign.ANOTHER_KIND)


def normal(mean: Any, covariance: Any) -> Normal:
    if is_fit(mean):
        names, centre, jacobian = _estimates(mean)
        if foreign.is_result(mean) and foreign.link_of(mean) in LINKS:
            foreign.warn_of_what_is_dropped(mean)
        if covariance is None:
            own = foreign.covariance(mean) if foreign.is_result(mean) else mean.covariance
            covariance = jacobian @ finite_array("The fit's covariance", own) @ jacobian.T
    else:
        named = named_values(mean)
        names = None if named is None else tuple(named)
        values = mean if named is None else [number(f"The mean of {k!r}", v) for k, v in named.items()]
        centre = np.atleast_1d(finite_array("The mean", values))
    matrix, p = np.atleast_2d(finite_array("`covariance`", covariance)), len(centre)
    if centre.ndim != 1 or matrix.shape != (p, p):
        raise DesignError(
            f"The mean has shape {centre.shape}, and `covariance` {matrix.shape}. Give a vector and a square "
            "matrix; for standard deviations `s`, that is np.diag(s**2)."
        )
    if (columns := named_values(getattr(covariance, "dtypes", None))) is not None:
        names = names or tuple(columns)
        order = column_order(list(columns), p, names, p)
        rows = (
            column_order(list(covariance.index), p, names, p)
            if set(covariance.index) == set(columns)
            else order
        )
        matrix = matrix[np.ix_(rows, order)]
    origin = link_of(mean), structure_of(mean), bases_of(mean), dispersion_of(mean)
    return Normal(names, centre, _root(matrix), *origin)


def _root(covariance: np.ndarray) -> np.ndarray:
    """Through the correlations, so that units do not matter. A parameter may have no variance."""
    spreads = np.sqrt(np.abs(covariance.diagonal()))
    varying, root = np.flatnonzero(spreads), np.zeros_like(covariance)
    correlations = covariance[np.ix_(varying, varying)] / np.outer(spreads[varying], spreads[varying])
    values, axes = np.linalg.eigh(correlations)
    fixed_but_covarying = np.count_nonzero(covariance) > np.count_nonzero(correlations)
    if (
        (values < -1e-6).any()
        or not np.allclose(correlations, correlations.T, atol=1e-6)
        or fixed_but_covarying
    ):
        raise DesignError(
            "`covariance` is not symmetric and positive semidefinite. Check it, and give all its digits."
        )
    root[np.ix_(varying, varying)] = np.sqrt(np.maximum(values, 0))[:, None] * axes.T * spreads[varying]
    return root


def _estimates(fit: Any) -> tuple[tuple[str, ...] | None, np.ndarray, np.ndarray]:
    """Names and values in the form that the models here have, and the values' Jacobian in the fit's own."""
    if foreign.is_result(fit):
        return foreign.estimates(fit)
    return fit.parameters, fit.theta, np.eye(len(fit.theta))
