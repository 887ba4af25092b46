"""The normal linear model."""

from collections.abc import Callable, Sequence
from typing import Any

from ...space.space import Space
from ..traits import Traits
from .family import Family, options_in
from .glm import GLM


class Linear(GLM):
    """The normal linear model: E y = hfunc(x) @ theta. Its designs need no theta.

    It is the `GLM` whose link is "identity".

    Args:
        hfunc: `jnp` code from one point, flat and in the space's order, to p predictors.
        parameters: names for the p parameters.
        named: whether `hfunc` takes the point as a dict by factor name.
        known: the names of any parameters that will not be estimated. theta still gives their values.

    Example:
        >>> model = fl.Linear(lambda x: jnp.array([1, x[0]]))
        >>> fl.information(model, points=[-1, 1], weights=[4, 6]).round().tolist()
        [[10.0, 2.0], [2.0, 10.0]]
    """

    def __init__(
        self,
        hfunc: Callable[[Any], Any],
        *,
        parameters: Sequence[str] | None = None,
        named: bool = False,
        known: Sequence[str] = (),
    ) -> None:
        super().__init__(hfunc, "identity", parameters=parameters, named=named, known=known)

    @classmethod
    def from_formula(  # type: ignore[override]
        cls, formula: str, space: Space, *, parameters: Sequence[str] | None = None, known: Sequence[str] = ()
    ) -> "Linear":
        """Build the linear model of a Wilkinson formula.

        Args:
            formula: text such as "a * b" or "quad(.)".
            space: the space whose factors the formula names.
            parameters: names for the parameters, in place of the formula's.
            known: as for `Linear`.

        Returns:
            The model, whose parameters have statsmodels' names and order.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> fl.Linear.from_formula("x", space).parameters
            ('Intercept', 'x')
        """
        from ..formulas.formula import Formula

        hfunc = Formula(formula, space)
        return cls(hfunc, parameters=hfunc.names if parameters is None else parameters, known=known)

    @property
    def _traits(self) -> Traits:
        traits = super()._traits
        return traits._replace(definition=traits.definition and traits.definition | {"family": "linear"})

    def __repr__(self) -> str:
        return f"Linear({self._hfunc!r})"


FAMILY = Family(lambda keys, space: Linear.from_formula(keys["formula"], space, **options_in(keys)))
