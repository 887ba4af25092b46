"""The normal linear model."""

from collections.abc import Callable, Sequence
from typing import Any

from ..space.space import Space
from .glm import GLM


class Linear(GLM):
    """The normal linear model: E y = hfunc(x) @ theta. Its designs need no theta.

    It is the `GLM` whose link is "identity".

    Args:
        hfunc: `jnp` code from one point, flat and in the space's order, to p predictors.
        parameters: names for the p parameters.
        named: whether `hfunc` takes the point as a dict by factor name.
    """

    def __init__(
        self, hfunc: Callable[[Any], Any], *, parameters: Sequence[str] | None = None, named: bool = False
    ) -> None:
        super().__init__(hfunc, "identity", parameters=parameters, named=named)

    @classmethod
    def from_formula(  # type: ignore[override]
        cls, formula: str, space: Space, *, parameters: Sequence[str] | None = None
    ) -> "Linear":
        """The model of a formula such as "a * b" or "quad(.)", with statsmodels' names and order."""
        from .formula import Formula

        hfunc = Formula(formula, space)
        return cls(hfunc, parameters=hfunc.names if parameters is None else parameters)

    @property
    def _definition(self) -> dict[str, Any] | None:
        definition = super()._definition
        return definition and definition | {"family": "linear"}

    def __repr__(self) -> str:
        return f"Linear({self._hfunc!r})"
