"""Results of statsmodels: their estimates, and whatever in their model would change the information."""

from typing import Any

import numpy as np

from ..base.checks import finite_array
from ..base.errors import DesignError, warn

_BINOMIAL = {
    "logit": "logit",
    "probit": "probit",
    "cloglog": "cloglog",
    "loglog": "loglog",
    "cauchy": "cauchit",
}
_FAMILIES = {"Binomial": _BINOMIAL, "Poisson": {"log": "log"}, "Gaussian": {"identity": "identity"}}
_POWERS = {"log": "log", "identity": "identity", "sqrt": "sqrt"}
_POWERS |= {"inversepower": "inverse", "inversesquared": "inverse_squared"}
_FAMILIES |= {
    theirs: {name: f"{ours} {link}" for name, link in _POWERS.items()}
    for theirs, ours in [("Gamma", "gamma"), ("NegativeBinomial", "negative_binomial")]
}
_MODELS = {"Logit": "logit", "Probit": "probit", "Poisson": "log", "MNLogit": "baseline"}
_MODELS |= dict.fromkeys(["OLS", "WLS", "GLS"], "identity")
LINKS = {*_MODELS.values(), "cumulative", "adjacent", "continuation"}
LINKS |= {link for links in _FAMILIES.values() for link in links.values()}


def family_in(link: str | None) -> str:
    """Return the family that is named before a link, as in "gamma log", or "" if the link implies it."""
    return (link or "").rpartition(" ")[0]


# Under these links the responses are counts, with a dispersion of 1.
_BOUNDED = {link for link in LINKS if not family_in(link)} - {"identity"} | {"negative_binomial log"}

_MEANS = {
    "log": "exp({})",
    "identity": "{}",
    "inversepower": "1 / ({})",
    "inversesquared": "({}) ** -0.5",
    "sqrt": "({}) ** 2",
    "logit": "1 / (1 + exp(-({})))",
}
ANOTHER_KIND = (
    "theta was fitted by another kind of model, whose information no GLM or MLM here has. Give that "
    "information to Custom, with the fit's `params` as theta."
)


def is_result(theta: Any) -> bool:
    """Return whether the object is a fitted result of statsmodels, without importing statsmodels."""
    return type(theta).__module__.startswith("statsmodels") and hasattr(theta, "params")


def link_of(fit: Any) -> str:
    """Return the link of the model here that has the fit's information, or a message on why none has."""
    model, kind = fit.model, type(fit.model).__name__
    family = model.family if hasattr(getattr(model, "family", None), "link") else None
    if kind == "OrderedModel":
        link = "cumulative" if model.distr.name == "logistic" else None
    elif family is not None:
        link = _FAMILIES.get(type(family).__name__, {}).get(_link_name(family))
    else:
        link = "negative_binomial log" if _count_model(fit) in ("nb2", "geometric") else _MODELS.get(kind)
    if link is None:
        return _another_family(fit, family)
    return _offset(fit, link) or link


def _count_model(fit: Any) -> str | None:
    """Return the kind of negative binomial, such as "nb2", of a discrete model, or None for any other."""
    if type(fit.model).__name__ == "NegativeBinomialP":
        return f"nb{fit.model.parameterization:g}"
    return fit.model.loglike_method if type(fit.model).__name__ == "NegativeBinomial" else None


def dispersion(fit: Any) -> float:
    """Return the dispersion of a gamma or a negative binomial fit."""
    if (kind := _count_model(fit)) is not None:
        return 1.0 if kind == "geometric" else float(np.asarray(fit.params)[-1])
    return float(getattr(fit.model.family, "alpha", fit.scale))


def _link_name(family: Any) -> str:
    """Return the name of a statsmodels family's link, in lower case and without underscores."""
    return type(family.link).__name__.lower().replace("_", "")


def _another_family(fit: Any, family: Any) -> str:
    """Return the message for a fit that no GLM here matches, naming a `Nonlinear` that does if possible.

    Any family's information about its mean is that of quasi-likelihood, with the family's own variance.
    """
    name, link, variance = type(family).__name__, "log", None
    if family is not None:
        scale, link = f"{float(fit.scale):.6g}", _link_name(family)
        variance = {
            "Gaussian": scale,
            "Poisson": "mean",
            "Binomial": "mean * (1 - mean)",
            "Gamma": f"{scale} * mean**2",
            "InverseGaussian": f"{scale} * mean**3",
            "Tweedie": f"{scale} * mean**{getattr(family, 'var_power', 1):g}",
            "NegativeBinomial": f"mean + {getattr(family, 'alpha', 1):.6g} * mean**2",
        }.get(name)
    elif (kind := _count_model(fit)) is not None:
        name = type(fit.model).__name__
        variance = f"mean + {dispersion(fit):.6g} * mean**{kind.removeprefix('nb')}"
    if variance is None or link not in _MEANS:
        return ANOTHER_KIND
    mean = _MEANS[link].format("b0 + b1 * x" + " + offset" * (_offset(fit, link) is not None))
    return (
        f"theta was fitted by another kind of model, the {name} family with the {link} link, whose "
        f"information no GLM here has. Use Nonlinear.from_formula({mean!r}, space, variance={variance!r}, "
        f"quasi=True) with your own terms, and the fit's coefficients{'' if family else ', less alpha,'} in "
        "their order as theta."
    )


def _offset(fit: Any, link: str) -> str | None:
    """Return the message that refuses a fit's offset or exposure, or None if it has none that matters.

    An offset is part of the linear predictor, and the fit cannot say what it will be in the new runs.
    """
    # statsmodels keeps an exposure as its log, so the two add.
    offsets = {name: getattr(fit.model, name, None) for name in ("offset", "exposure")}
    total = sum(np.asarray(values, float) for values in offsets.values() if values is not None)
    low, high = np.min(total), np.max(total)
    about = (
        f"In the fit it was {low:.6g}." if low == high else f"In the fit it ran from {low:.6g} to {high:.6g}."
    )
    if any(values is None and getattr(fit.model, f"_has_{name}", False) for name, values in offsets.items()):
        about = "The fit's data were removed, so its value is not known."
    elif not np.any(total):
        return None
    if link == "identity":  # The offset moves the mean, and changes no information.
        return None
    return (
        f"theta was fitted with an offset or an exposure, which this model lacks, so its design and standard "
        f"errors would be wrong. {about} If it will be the same in every new run, add it to the intercept "
        "in the fit's `params`, and pass those; for an exposure, that is its log. If it depends on the "
        "factors, put it in the mean of a Nonlinear model with quasi=True, as in "
        "Nonlinear.from_formula('t * exp(b0 + b1 * x)', space, variance='mean', quasi=True)."
    )


def covariance(fit: Any) -> Any:
    """Return the covariance matrix of the fit's own parameters, and raise if it has none."""
    try:
        return fit.cov_params()
    except (AttributeError, ValueError):
        raise DesignError(
            "That fit has no covariance, as after `fit_regularized`. Give `covariance`."
        ) from None


def estimates(fit: Any) -> tuple[tuple[str, ...] | None, np.ndarray, np.ndarray]:
    """Return the fit's names and estimates in the parameters of the models here, and a Jacobian.

    The Jacobian is that of these estimates with respect to the fit's own parameters. Raise if the fit did not
    converge, or if its data are separated.
    """
    real = getattr(fit, "results_constrained", fit)  # The outer result of `fit_constrained` takes no step.
    if not (getattr(real, "mle_retvals", None) or {}).get("converged", getattr(real, "converged", True)):
        raise DesignError(
            "That statsmodels fit did not converge. Fit it again, or pass its `params` as they are."
        )
    values, kind = finite_array("The fit's estimates", fit.params), type(fit.model).__name__
    names = _names(fit, values)
    _check_separation(fit, values)
    jacobian, flat = np.eye(values.size), values.T.ravel()
    if kind == "MNLogit":  # Its logits are against the first category, and those here against the last.
        terms, logits = values.shape
        jacobian = np.kron(np.eye(logits, k=-1) - np.eye(logits)[-1], np.eye(terms))
        names, flat = names and [f"{name}@{j + 1}" for j in range(logits) for name in names], jacobian @ flat
    elif _count_model(fit) == "nb2":  # Its dispersion comes last.
        names, flat, jacobian = names and names[:-1], flat[:-1], jacobian[:-1]
    elif kind == "OrderedModel":  # Its thresholds come last, as the first and the logs of their gaps.
        logits = fit.model.k_levels - 1
        gaps = np.exp(flat[len(flat) - logits + 1 :])
        jacobian = np.roll(jacobian, logits, axis=0)
        jacobian[:logits, -logits:] = np.tri(logits) * np.append(1.0, gaps)
        flat = np.append(np.cumsum(np.append(flat[-logits], gaps)), flat[:-logits])
        names = names and [f"Intercept@{j + 1}" for j in range(logits)] + names[:-logits]
    return None if names is None else tuple(names), flat, jacobian


def _names(fit: Any, values: np.ndarray) -> list[str] | None:
    """Return the names of the fit's parameters, or None if it has none.

    Raise if it has none and its constant is not first, since their order is then in doubt.
    """
    names = list(fit.params.index) if hasattr(fit.params, "index") else None
    given = getattr(getattr(fit.model, "data", None), "_xnames", None)
    listed = list(given or getattr(fit.model, "exog_names", None) or ())
    if names is None and getattr(fit.model, "formula", None) and len(listed) == len(values):
        names = listed  # Some results lose their labels.
    if names is not None and not all(isinstance(name, str) for name in names):
        names = None
    if names is None and "const" in listed[1:]:
        raise DesignError(
            "That fit has no names, and its constant is not first, so its order is in doubt. Fit it to a "
            "data frame, or pass its `params` in the model's order."
        )
    return names


def _check_separation(fit: Any, values: np.ndarray) -> None:
    """Raise if the data of a fit to counts are separated.

    The sign is a standard error of the linear predictor above 100, in a tenth of the rows or more.
    """
    rows = getattr(fit.model, "exog", None)
    if link_of(fit) not in _BOUNDED or rows is None or rows.shape[1] != values.size:
        return
    try:
        variances = np.einsum("ip,ip->i", rows @ np.asarray(covariance(fit)), rows)
    except DesignError:
        return
    if np.quantile(variances, 0.9) > 100**2:
        raise DesignError(
            "That fit's data are separated, so its estimates mean nothing. Give theta as a Prior."
        )


def warn_of_what_is_dropped(fit: Any) -> None:
    """Warn of a fit's constraints, correlated runs, weights or dispersion, which the model here lacks.

    The estimates still hold, but the design or its standard errors may not.
    """
    model, link = fit.model, link_of(fit)
    if getattr(fit, "constraints", None) is not None:
        warn(
            "theta was fitted under constraints, and this design estimates every parameter freely. If they "
            "are known to hold, drop or join those terms in the model."
        )
    if hasattr(model, "cov_struct") or np.ndim(getattr(model, "sigma", 1)) == 2:
        warn(
            "theta was fitted to correlated runs. This design and its standard errors take runs to be "
            "independent."
        )
    attribute = {"WLS": "weights", "GLS": "sigma"}.get(type(model).__name__, "var_weights")
    weights = getattr(model, attribute, None)
    # A binomial's weights are its trials, and each run here is one.
    if (link in ("identity", "log") or family_in(link)) and weights is not None and np.ptp(weights):
        warn(
            "theta was fitted with weights, and this model gives every run the same variance for its mean. "
            "That is right if they were numbers of units. If the variance depends on the factors, give it to "
            "Nonlinear as `variance`."
        )
    if link in _BOUNDED and abs((scale := float(getattr(fit, "scale", 1.0))) - 1) > 1e-6:
        warn(
            f"theta was fitted with a dispersion of {scale:.4g}, and this model has 1. The design is the "
            f"same, but multiply its standard errors by {scale**0.5:.4g}."
        )
