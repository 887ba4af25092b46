"""Generalized linear models."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx

from ...base.checks import choice, number
from ...base.copies import with_fields
from ...base.errors import DesignError
from ...space.space import Space
from ..base import Model
from ..local import links
from ..local.dispersed import DISPERSED, POWERS, Dispersed
from ..local.linked import LinkedModel
from ..traits import ResponseKind, Traits
from .family import Family, options_in


class _Default(str):
    """A default value that can be told from the same text when the user passes it."""


_USUAL = _Default("logit")


class GLM(LinkedModel):
    """A generalized linear model: link(E y) = hfunc(x) @ theta.

    Args:
        hfunc: `jnp` code from one point, flat and in the space's order, to p predictors.
        link: "logit", "probit", "cloglog", "loglog" or "cauchit" for a binary response, "log" for a
            Poisson count, or "identity" for a normal response of variance 1.
        parameters: names for the p parameters.
        named: whether `hfunc` takes the point as a dict by factor name.
        family: "gamma", with the variance `dispersion` * mean^2, or "negative_binomial", with the variance
            mean + `dispersion` * mean^2. Their links are "log", which is then the default, "identity",
            "inverse", "inverse_squared" and "sqrt".
        dispersion: the dispersion of such a `family`, which is taken as known.
        known: the names of any parameters that will not be estimated. theta still gives their values.

    Example:
        Where the chance of success is 1/2, logistic regression has the information X'X / 4.

        >>> model = fl.GLM(lambda x: jnp.array([1, x[0]]), "logit")
        >>> fl.information(model, [0, 0], [-1, 1], [16, 24]).round().tolist()
        [[10.0, 2.0], [2.0, 10.0]]
    """

    _links = links.LINKS

    family: str | None = eqx.field(static=True)
    dispersion: float = eqx.field(static=True)

    def __init__(
        self,
        hfunc: Callable[[Any], Any],
        link: str = _USUAL,
        *,
        parameters: Sequence[str] | None = None,
        named: bool = False,
        family: str | None = None,
        dispersion: float = 1.0,
        known: Sequence[str] = (),
    ) -> None:
        self.family = None if family is None else choice("family", family, DISPERSED)
        self.dispersion = number("`dispersion`", dispersion, positive=True)
        if family is None and self.dispersion != 1:
            raise DesignError(
                "`dispersion` goes with family='gamma' or 'negative_binomial'. Give one, or leave it out."
            )
        if family is not None:
            link = "log" if link is _USUAL else "inverse" if link == "inverse_power" else link
        super().__init__(hfunc, link, parameters, named, known, POWERS if family else ())

    @classmethod
    def from_formula(
        cls,
        formula: str,
        space: Space,
        link: str = _USUAL,
        *,
        parameters: Sequence[str] | None = None,
        family: str | None = None,
        dispersion: float = 1.0,
        known: Sequence[str] = (),
    ) -> "GLM":
        """Build the generalized linear model of a Wilkinson formula.

        Args:
            formula: the linear predictor, as text such as "dose * lot".
            space: the space whose factors the formula names.
            parameters: names for the parameters, in place of the formula's.
            link, family, dispersion, known: as for `GLM`.

        Returns:
            The model, whose parameters have statsmodels' names and order.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> fl.GLM.from_formula("x", space, "probit").parameters
            ('Intercept', 'x')
        """
        from ..formulas.formula import Formula

        hfunc = Formula(formula, space)
        names = hfunc.names if parameters is None else parameters
        return cls(hfunc, link, parameters=names, family=family, dispersion=dispersion, known=known)

    @property
    def _link(self) -> links.Link:
        if self.family is None:
            return self._links[self.link]
        return Dispersed(self.family, POWERS[self.link], self.dispersion).link()

    @property
    def _traits(self) -> Traits:
        if self.family is None:
            responses = {"identity": ResponseKind.NORMAL, "log": ResponseKind.COUNT}
            return self._linked_traits(responses.get(self.link, ResponseKind.BINARY))
        traits = self._linked_traits(ResponseKind.POSITIVE if self.family == "gamma" else ResponseKind.COUNT)
        keys = {"family": self.family, "dispersion": self.dispersion}
        definition = traits.definition and traits.definition | keys
        return traits._replace(
            link=f"{self.family} {self.link}", dispersion=self.dispersion, definition=definition
        )

    def __repr__(self) -> str:
        family_text = f", family={self.family!r}, dispersion={self.dispersion:g}" * bool(self.family)
        return f"{super().__repr__()[:-1]}{family_text})"

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) != 1 or 0 in shape:
            raise DesignError(
                f"A {type(self).__name__}'s hfunc must return a flat array of predictors, not shape {shape}. "
                "For a row for each logit, use MLM."
            )


def with_dispersion(model: Model, dispersion: float) -> Model:
    """Return a gamma or a negative binomial model with another dispersion."""
    return with_fields(model, dispersion=dispersion)


def _from_keys(keys: dict[str, Any], space: Space) -> GLM:
    """Build a binary, Poisson or normal GLM from the keys of a config or a saved design."""
    return GLM.from_formula(keys["formula"], space, keys["link"], **options_in(keys))


def _dispersed_from_keys(keys: dict[str, Any], space: Space) -> GLM:
    """Build a gamma or a negative binomial GLM from the keys of a config or a saved design."""
    return GLM.from_formula(keys["formula"], space, **options_in(keys, "link", "family", "dispersion"))


FAMILY = Family(_from_keys, required=("link", "formula"))
DISPERSED_FAMILY = Family(_dispersed_from_keys, optional=("link", "dispersion"))
