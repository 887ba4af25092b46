"""A model, checked against a space and theta."""

from typing import Any, NamedTuple

import numpy as np

from ..base.checks import instance
from ..base.errors import DesignError, listing, warn
from ..parameters import foreign
from ..parameters.align import Theta, align, names_in, parameter_count, warn_of_order
from ..parameters.estimates import check_bases, check_link, dispersion_of
from ..space.space import Space, check_is_space
from .base import Local, Model
from .linked import Linked
from .named import structured

ANY_MODEL = "a Linear, a GLM, an MLM, a Nonlinear, a Population, a Choice, a Likelihood or a Custom"


class Bound(NamedTuple):
    """
    Attributes:
        model: the one that a result keeps. It remembers the structure of a named theta.
        theta: a vector in the model's order, or draws or a prior in their own. What was traced is in JAX
            arrays, and anything else in NumPy's float64. It is None if the model needs none, and none was
            given.
        order: theta's columns as `local` takes them, with any that are known last.
        names: the estimated parameters' names, if the model or theta has any.
    """

    model: Model
    local: Local
    theta: Theta | None
    order: list[int]
    names: tuple[str, ...] | None


def bind(
    model: Model, space: Space, theta: Any, names: tuple[str, ...] | None = None, dtype: Any = np.float64
) -> Bound:
    """`names` are those of an earlier theta, which serve a model that has none."""
    instance("The model", model, Model, ANY_MODEL)
    check_is_space(space)
    check_given(model, theta)
    model, theta, names = structured(model, space.names, space._times, theta, names)
    local = model._with_times(space._times)._bind(space, parameter_total(theta, names), dtype)
    if theta is None:
        return Bound(model, local, None, list(range(local.shape[1])), names)
    check_link(theta, model._kind)
    check_bases(theta, model._bases)
    aligned, order = align(theta, names, local.shape[1] + local.known, dtype)
    if isinstance(local, Linked) and foreign.is_result(theta):
        foreign.warn_of_what_is_dropped(theta)
    if isinstance(local, Linked) and local.link.family and (estimate := dispersion_of(theta)):
        warn_of_dispersion(estimate, local.link.family.dispersion)
    if names is None:
        warn_of_order(theta)
    estimated = names and tuple(name for name in names if name not in model._known)
    return Bound(model, local, aligned, known_last(model, order), estimated or names_in(theta))


def known_last(model: Model, order: list[int]) -> list[int]:
    """From the order of the model's parameters to that of its `Local`."""
    names = model.parameters or ()
    return [order[j] for j in np.argsort(np.isin(names, model._known), stable=True)] if names else order


def warn_of_dispersion(estimate: float, own: float, slack: float = 0.02) -> None:
    if abs(estimate - own) > slack * own:
        warn(
            f"The fit has a dispersion of {estimate:.4g}, and this model takes it to be {own:.4g}. The "
            "standard errors depend on it, and so may the design. To use the fit's, give the model "
            f"dispersion={estimate:.4g}."
        )


def check_given(model: Model, theta: Any) -> None:
    if theta is None and model._needs_theta:
        names = f" for {listing(model.parameters)}" if model.parameters else ""
        raise DesignError(
            f"This model's information depends on its parameters, so it needs `theta`. Give a guess{names}, "
            "or Draws, a Prior or a fit. Only a Linear model needs none."
        )


def check_design_given(call: str, points: Any, weights: Any) -> None:
    """theta comes before them, so without it they go by name."""
    if points is None or weights is None:
        raise DesignError(
            f"Both `points` and `weights` are needed. With no theta, give them by name: {call}, points=..., "
            "weights=...)."
        )


def parameter_total(theta: Any, names: tuple[str, ...] | None) -> int:
    """That of the names, or else of theta."""
    if names is None and getattr(theta, "ndim", 1) > 1:
        align(theta, None, 0, float)  # it says what to do with a table
    return len(names) if names else parameter_count(theta)
