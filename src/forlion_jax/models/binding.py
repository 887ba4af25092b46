"""A model, checked against a space and theta."""

from typing import Any, NamedTuple

import numpy as np

from ..base.checks import instance
from ..base.errors import DesignError, listing, warn
from ..parameters import foreign
from ..parameters.align import Theta, align, names_in, parameter_count, warn_of_order
from ..parameters.estimates import check_bases, check_link, dispersion_of
from ..space.space import Space, check_is_space, times_of
from .base import Local, Model, known_among, local_on, traits_of
from .local.wrapped import WithKnown
from .named import structured

ANY_MODEL = "a Linear, a GLM, an MLM, a Nonlinear, a Population, a Choice, a Likelihood or a Custom"


class Bound(NamedTuple):
    """A model together with a theta that suits it.

    Attributes:
        model: the model that a result keeps. It remembers the structure of a named theta.
        local: its information at one point, on the parameters that are estimated.
        theta: a vector in the model's order, or draws or a prior in their own. What was traced is in JAX
            arrays, and anything else in NumPy's float64. It is None if the model needs none, and none was
            given.
        order: theta's columns as `local` takes them, with any that are known last.
        parameters: the names of all the parameters in the model's order, if the model or theta has any.
        known: those of the names that are not estimated.
    """

    model: Model
    local: Local
    theta: Theta | None
    order: list[int]
    parameters: tuple[str, ...] | None
    known: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the parameters that are estimated."""
        return self.parameters and tuple(name for name in self.parameters if name not in self.known)

    @property
    def terms(self) -> dict[str, tuple[int, ...]]:
        """The indices among the estimated parameters of each term that has some."""
        places = {name: j for j, name in enumerate(self.names or ())}
        terms = {
            term: tuple(places[name] for j in columns if (name := (self.parameters or ())[j]) in places)
            for term, columns in traits_of(self.model).terms.items()
        }
        return {term: columns for term, columns in terms.items() if columns}


def bind(
    model: Model, space: Space, theta: Any, names: tuple[str, ...] | None = None, dtype: Any = np.float64
) -> Bound:
    """Check a model against a space and theta. `names` serve a model and a theta that have none."""
    instance("The model", model, Model, ANY_MODEL)
    check_is_space(space)
    check_given(model, theta)
    model, theta, names = structured(model, space.names, times_of(space), theta, names)
    local, traits = local_on(model, space, parameter_total(theta, names), dtype), traits_of(model)
    if theta is None:
        return with_known_last(model, local, None, list(range(local.shape[1])), names)
    check_link(theta, traits.link)
    check_bases(theta, traits.bases)
    aligned, order = align(theta, names, local.shape[1] + local.known, dtype)
    if traits.link and foreign.is_result(theta):
        foreign.warn_of_what_is_dropped(theta)
    if traits.dispersion and (estimate := dispersion_of(theta)):
        warn_of_dispersion(estimate, traits.dispersion)
    if names is None:
        warn_of_order(theta)
    return with_known_last(model, local, aligned, order, names or names_in(theta))


def with_known_last(
    model: Model, local: Local, theta: Theta | None, order: list[int], names: tuple[str, ...] | None
) -> Bound:
    """Return the bound model, with the parameters that are known moved to the end of theta's `order`."""
    if not (known := known_among(model, names)):
        return Bound(model, local, theta, order, names, ())
    is_known = [name in known for name in names or ()]
    local = local if local.known else WithKnown.of(local, is_known)  # a population model sees to them itself
    return Bound(model, local, theta, [order[j] for j in np.argsort(is_known, stable=True)], names, known)


def warn_of_dispersion(estimate: float, assumed: float, slack: float = 0.02) -> None:
    """Warn if a fit's estimate of the dispersion differs from the model's by over `slack`, as a share."""
    if abs(estimate - assumed) > slack * assumed:
        warn(
            f"The fit has a dispersion of {estimate:.4g}, and this model takes it to be {assumed:.4g}. The "
            "standard errors depend on it, and so may the design. To use the fit's, give the model "
            f"dispersion={estimate:.4g}."
        )


def check_given(model: Model, theta: Any) -> None:
    """Raise if theta is None and the model's information depends on it."""
    if theta is None and traits_of(model).needs_theta:
        names = f" for {listing(model.parameters)}" if model.parameters else ""
        raise DesignError(
            f"This model's information depends on its parameters, so it needs `theta`. Give a guess{names}, "
            "or Draws, a Prior or a fit. Only a Linear model needs none."
        )


def check_design_given(call: str, points: Any, weights: Any) -> None:
    """Raise if the points or the weights are missing.

    theta comes before them in the `call`, so without it they must be passed by name.
    """
    if points is None or weights is None:
        raise DesignError(
            f"Both `points` and `weights` are needed. With no theta, give them by name: {call}, points=..., "
            "weights=...)."
        )


def parameter_total(theta: Any, names: tuple[str, ...] | None) -> int:
    """Return the number of parameters, known ones included, from the names or else from theta."""
    if names is None and getattr(theta, "ndim", 1) > 1:
        align(theta, None, 0, float)  # it says what to do with a table
    return len(names) if names else parameter_count(theta)
