"""Estimates with their covariance: from `fit`, from statsmodels, or as numbers."""

from typing import Any, NamedTuple

import numpy as np

from ..base.checks import finite_array, number
from ..base.errors import DesignError
from .names import column_order, named_values
from .structure import Structure

_GLM_LINKS = {
    "Binomial": {
        "Logit": "logit",
        "Probit": "probit",
        "CLogLog": "cloglog",
        "LogLog": "loglog",
        "Cauchy": "cauchit",
    },
    "Poisson": {"Log": "log"},
    "Gaussian": {"Identity": "identity"},
}
_MODEL_LINKS = {
    "Logit": "logit",
    "Probit": "probit",
    "Poisson": "log",
    "OLS": "identity",
    "WLS": "identity",
    "MNLogit": "baseline",
}


class Normal(NamedTuple):
    """A joint normal distribution, whose covariance is root' root."""

    names: tuple[str, ...] | None
    mean: np.ndarray
    root: np.ndarray
    link: str | None = None
    structure: Structure | None = None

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


def is_fit(given: Any) -> bool:
    return _from_statsmodels(given) or (hasattr(given, "covariance") and hasattr(given, "bootstrap"))


def point_value(theta: Any) -> Any:
    """A fit's estimates, by name if it has names. Anything else comes back as it is."""
    if not is_fit(theta):
        return theta
    names, values, _ = _estimates(theta)
    return values if names is None else dict(zip(names, values, strict=True))


def link_of(theta: Any) -> str | None:
    """The link that theta was estimated under, where that is known; "" for one that no model here has."""
    if not is_fit(theta):
        return getattr(getattr(theta, "_normal", None) or theta, "link", None)
    return (
        _statsmodels_link(theta.model) or ""
        if _from_statsmodels(theta)
        else getattr(theta.model, "link", None)
    )


def structure_of(theta: Any) -> Structure | None:
    """The pytree that theta was estimated as, where that is known."""
    if is_fit(theta):
        return getattr(theta.model, "_structure", None)
    return (
        getattr(getattr(theta, "_normal", None) or theta, "structure", None)
        if hasattr(theta, "names")
        else None
    )


def check_link(theta: Any, link: str | None) -> None:
    """Estimates under one link mean nothing under another."""
    if link is not None and (theirs := link_of(theta)) not in (None, link):
        raise DesignError(
            f"theta was fitted by {f'the link {theirs!r}' if theirs else 'another kind of model'}, and this "
            f"model has the link {link!r}. Use the same one, or pass the values as plain numbers."
        )


def normal(mean: Any, covariance: Any) -> Normal:
    if is_fit(mean):
        names, centre, jacobian = _estimates(mean)
        if covariance is None:
            own = mean.cov_params() if _from_statsmodels(mean) else mean.covariance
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
    return Normal(names, centre, _root(matrix), link_of(mean), structure_of(mean))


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


def _from_statsmodels(given: Any) -> bool:
    return type(given).__module__.startswith("statsmodels") and hasattr(given, "params")


def _estimates(fit: Any) -> tuple[tuple[str, ...] | None, np.ndarray, np.ndarray]:
    """Names and values in the form that the models here have, and the values' Jacobian in the fit's own."""
    if not _from_statsmodels(fit):
        return fit.parameters, fit.theta, np.eye(len(fit.theta))
    if not (getattr(fit, "mle_retvals", None) or {}).get("converged", getattr(fit, "converged", True)):
        raise DesignError(
            "That statsmodels fit did not converge. Fit it again, or pass its `params` as they are."
        )
    values, kind = finite_array("The fit's estimates", fit.params), type(fit.model).__name__
    names = list(fit.params.index) if hasattr(fit.params, "index") else None
    if names is not None and not all(isinstance(name, str) for name in names):
        names = None
    if names is None and "const" in list(getattr(fit.model, "exog_names", None) or ())[1:]:
        raise DesignError(
            "That fit has no names, and its constant is not first, so its order is in doubt. Fit it to a "
            "data frame, or pass its `params` in the model's order."
        )
    if _statsmodels_link(fit.model) not in (None, "identity") and fit.model.exog.shape[1] == values.size:
        rows = fit.model.exog
        if np.quantile(np.einsum("ip,ip->i", rows @ np.asarray(fit.cov_params()), rows), 0.9) > 100**2:
            raise DesignError(
                "That fit's data are separated, so its estimates mean nothing. Give theta as a Prior."
            )
    jacobian, flat = np.eye(values.size), values.T.ravel()
    if kind == "MNLogit":  # its logits are against the first category, and those here against the last
        terms, logits = values.shape
        jacobian = np.kron(np.eye(logits, k=-1) - np.eye(logits)[-1], np.eye(terms))
        names, flat = names and [f"{name}@{j + 1}" for j in range(logits) for name in names], jacobian @ flat
    elif kind == "OrderedModel":  # its thresholds come last, as the first and the logs of their gaps
        logits = fit.model.k_levels - 1
        gaps = np.exp(flat[len(flat) - logits + 1 :])
        jacobian = np.roll(jacobian, logits, axis=0)
        jacobian[:logits, -logits:] = np.tri(logits) * np.append(1.0, gaps)
        flat = np.append(np.cumsum(np.append(flat[-logits], gaps)), flat[:-logits])
        names = names and [f"Intercept@{j + 1}" for j in range(logits)] + names[:-logits]
    return None if names is None else tuple(names), flat, jacobian


def _statsmodels_link(model: Any) -> str | None:
    if (family := getattr(model, "family", None)) is not None and hasattr(family, "link"):
        links = {name.lower(): own for name, own in _GLM_LINKS.get(type(family).__name__, {}).items()}
        return links.get(type(family.link).__name__.lower())
    if type(model).__name__ == "OrderedModel":
        return "cumulative" if model.distr.name == "logistic" else None
    return _MODEL_LINKS.get(type(model).__name__)
