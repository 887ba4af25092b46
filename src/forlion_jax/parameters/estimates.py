"""Estimates with their covariance: from `fit`, from statsmodels, or as numbers."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.checks import finite_array, number
from ..base.errors import DesignError, warn
from . import foreign
from .bases import Bases, check_same, of_statsmodels
from .foreign import LINKS
from .names import column_order, named_values
from .structure import Structure


class Normal(NamedTuple):
    """A joint normal distribution of theta, whose covariance is root' root.

    If it comes from a fit, the last four fields say what model that was, where they are known.
    """

    names: tuple[str, ...] | None
    mean: Float[np.ndarray, " parameters"]
    root: Float[np.ndarray, "parameters parameters"]
    link: str | None = None
    structure: Structure | None = None
    bases: Bases | None = None
    dispersion: float | None = None

    def at_scores(
        self, scores: Float[np.ndarray, "draws parameters"]
    ) -> Float[np.ndarray, "draws parameters"]:
        """Return the value of theta at each row of independent standard normal scores."""
        return self.mean + scores @ self.root

    def marginals(self) -> Any:
        """Return each parameter's normal distribution, in a dict if they have names and otherwise in a list.

        A parameter with no variance is given as its mean.
        """
        from scipy import stats

        spreads = np.linalg.norm(self.root, axis=0)
        marginals = [
            stats.norm(mean, spread) if spread else mean
            for mean, spread in zip(self.mean, spreads, strict=True)
        ]
        return marginals if self.names is None else dict(zip(self.names, marginals, strict=True))


class Origin(NamedTuple):
    """The link, the pytree and the bases of the model that some estimates were fitted by."""

    link: str | None
    structure: Structure | None
    bases: Bases | None


@functools.singledispatch
def origin_of(fit: Any) -> Origin:
    """Return the origin of a fit's estimates. `Fit` registers its own, since models are above this module."""
    return Origin(None, None, None)


def is_fit(theta: Any) -> bool:
    """Return whether the object is a result of `fl.fit` or of statsmodels."""
    return foreign.is_result(theta) or (hasattr(theta, "covariance") and hasattr(theta, "bootstrap"))


def point_value(theta: Any) -> Any:
    """Return a fit's estimates, as a dict if they have names. Return anything else as it is."""
    if not is_fit(theta):
        return theta
    names, values, _ = _estimates(theta)
    return values if names is None else dict(zip(names, values, strict=True))


def _recorded(theta: Any, name: str) -> Any:
    """Return what draws or a joint normal prior record of their fit under this name, or else None."""
    return getattr(getattr(theta, "_normal", None) or theta, name, None)


def link_of(theta: Any) -> str | None:
    """Return the link that theta was estimated under, or None if that is not known.

    For a fit that no model here matches, return the message that says why.
    """
    if not is_fit(theta):
        return _recorded(theta, "link")
    return foreign.link_of(theta) if foreign.is_result(theta) else origin_of(theta).link


def dispersion_of(theta: Any) -> float | None:
    """Return the dispersion of the statsmodels fit that theta is or was drawn from, if its family has one."""
    if not foreign.is_result(theta):
        return None if is_fit(theta) else _recorded(theta, "dispersion")
    link = foreign.link_of(theta)
    return foreign.dispersion(theta) if link in LINKS and foreign.family_in(link) else None


def structure_of(theta: Any) -> Structure | None:
    """Return the pytree structure that theta was estimated in, or None if that is not known."""
    if is_fit(theta):
        return origin_of(theta).structure
    return _recorded(theta, "structure") if hasattr(theta, "names") else None


def bases_of(theta: Any) -> Bases | None:
    """Return the `poly` and `bs` bases that theta was estimated on, or None if they are not known."""
    if not is_fit(theta):
        return _recorded(theta, "bases")
    return of_statsmodels(theta) if foreign.is_result(theta) else origin_of(theta).bases


def check_bases(theta: Any, model_bases: Bases | None) -> None:
    """Raise if theta was estimated on other bases than the model's, and warn if it may have been.

    Estimates on one basis mean nothing on another, although their names are the same.
    """
    if not model_bases:
        return
    if (fitted_bases := bases_of(theta)) is not None:
        check_same(model_bases, fitted_bases)
    elif hasattr(theta, "index") and named_values(theta):
        # This is a pandas Series, such as a fit's `params`, which does not carry the fit's bases.
        warn(
            f"Here the columns of {model_bases[0][0]} follow the factor's range, and other software "
            "fits them to the data. If theta is from a fit, pass the fit itself, so that the two can be "
            "compared."
        )


def check_link(theta: Any, link: str | None) -> None:
    """Raise if theta was estimated under another link or family than the model's.

    Estimates under one link mean nothing under another. A model with no link is not checked.
    """
    if link is None or (fitted := link_of(theta)) in (None, link):
        return
    if fitted not in LINKS:
        raise DesignError(fitted or foreign.ANOTHER_KIND)
    family, bare_link = foreign.family_in(fitted), fitted.split()[-1]
    if family:
        remedy = f"family={family!r}, link={bare_link!r} and the fit's `dispersion`"
    elif foreign.family_in(link):
        remedy = f"link={bare_link!r}, and no family"
    else:
        raise DesignError(
            f"theta was fitted by the link {fitted!r}, and this model has the link {link!r}. Use the "
            "same one."
        )
    raise DesignError(
        f"theta was fitted by another kind of model: {fitted!r}, where this one is {link!r}. "
        f"Give the GLM {remedy}."
    )


def normal(mean: Any, covariance: Any) -> Normal:
    """Return the joint normal with this mean and covariance.

    `mean` may be a fit, whose own covariance is used if `covariance` is None.
    """
    if is_fit(mean):
        names, centre, jacobian = _estimates(mean)
        if foreign.is_result(mean) and foreign.link_of(mean) in LINKS:
            foreign.warn_of_what_is_dropped(mean)
        if covariance is None:
            fit_covariance = foreign.covariance(mean) if foreign.is_result(mean) else mean.covariance
            covariance = jacobian @ finite_array("The fit's covariance", fit_covariance) @ jacobian.T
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
        has_named_rows = set(covariance.index) == set(columns)
        rows = column_order(list(covariance.index), p, names, p) if has_named_rows else order
        matrix = matrix[np.ix_(rows, order)]
    origin = link_of(mean), structure_of(mean), bases_of(mean), dispersion_of(mean)
    if (root := semidefinite_root(matrix)) is None:
        raise DesignError(
            "`covariance` is not symmetric and positive semidefinite. Check it, and give all its digits."
        )
    return Normal(names, centre, root, *origin)


def semidefinite_root(matrix: np.ndarray, negligible: float = 0.0) -> np.ndarray | None:
    """Return a square Z with Z'Z = matrix, or None unless the matrix is symmetric and positive semidefinite.

    It is found from the correlations, so that units do not matter. Z has a row of zeros for each 0 on the
    diagonal, and for each eigenvalue of the correlations that is `negligible` or less.
    """
    spreads = np.sqrt(np.abs(matrix.diagonal()))
    varying, root = np.flatnonzero(spreads), np.zeros(matrix.shape)
    correlations = matrix[np.ix_(varying, varying)] / np.outer(spreads[varying], spreads[varying])
    values, axes = np.linalg.eigh(correlations)
    is_sound = (values >= -1e-6).all() and np.allclose(correlations, correlations.T, atol=1e-6)
    fixed_but_covarying = np.count_nonzero(matrix) > np.count_nonzero(correlations)
    if not is_sound or fixed_but_covarying:
        return None
    lengths = np.sqrt(np.where(values > negligible, values, 0))
    root[np.ix_(varying, varying)] = lengths[:, None] * axes.T * spreads[varying]
    return root


def _estimates(fit: Any) -> tuple[tuple[str, ...] | None, np.ndarray, np.ndarray]:
    """Return a fit's names and estimates in the parameters of the models here, and a Jacobian.

    The Jacobian is that of these estimates with respect to the fit's own parameters.
    """
    if foreign.is_result(fit):
        return foreign.estimates(fit)
    return fit.parameters, fit.theta, np.eye(len(fit.theta))
