"""Generalized linear models."""

from collections.abc import Callable, Sequence
from typing import Any

from ..base.errors import DesignError
from ..space.space import Space
from . import links
from .linked import LinkedModel


class GLM(LinkedModel):
    """A generalized linear model: link(E y) = hfunc(x) @ theta.

    Args:
        hfunc: `jnp` code from one point, flat and in the space's order, to p predictors.
        link: "logit", "probit", "cloglog", "loglog" or "cauchit" for a binary response, "log" for a
            Poisson count, or "identity" for a normal response of variance 1.
        parameters: names for the p parameters.
        named: whether `hfunc` takes the point as a dict by factor name.
    """

    _links = links.LINKS

    def __init__(
        self,
        hfunc: Callable[[Any], Any],
        link: str = "logit",
        *,
        parameters: Sequence[str] | None = None,
        named: bool = False,
    ) -> None:
        super().__init__(hfunc, link, parameters, named)

    @classmethod
    def from_formula(
        cls, formula: str, space: Space, link: str = "logit", *, parameters: Sequence[str] | None = None
    ) -> "GLM":
        """The model of a Wilkinson formula such as "dose * lot", with statsmodels' names and order."""
        from .formula import Formula

        hfunc = Formula(formula, space)
        return cls(hfunc, link, parameters=hfunc.names if parameters is None else parameters)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) != 1 or 0 in shape:
            raise DesignError(
                f"A {type(self).__name__}'s hfunc must return a flat array of predictors, not shape {shape}. "
                "For a row for each logit, use MLM."
            )
