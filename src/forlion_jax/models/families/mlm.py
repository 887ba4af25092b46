"""Multinomial logistic models."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from ...backend.traces.tracing import Traced
from ...base import limits
from ...base.checks import choice
from ...base.errors import DesignError
from ...space.space import Space
from ..base import points_to_check
from ..local import categories
from ..local.linked import Linked, LinkedModel
from ..traits import ResponseKind, Traits
from .family import Family, options_in


class MLM(LinkedModel):
    """A multinomial logistic model for J categories: the J - 1 logits are hfunc(x) @ theta.

    Args:
        hfunc: `jnp` code from one point to an array of shape (J - 1, p).
        link: what logit j is. "baseline": log(P[j] / P[J]). "cumulative": logit(P[1] + ... + P[j]).
            "adjacent": log(P[j] / P[j + 1]). "continuation": log(P[j] / (P[j + 1] + ... + P[J])).
        parameters: names for the p parameters.
        named: whether `hfunc` takes the point as a dict by factor name.
        known: the names of any parameters that will not be estimated. theta still gives their values.

    Example:
        Nine units in three equally likely categories have the information 9 (diag(P) - P P').

        >>> model = fl.MLM(lambda x: x[0] * jnp.eye(2), "baseline")
        >>> fl.information(model, [0, 0], [1], [9]).round().tolist()
        [[2.0, -1.0], [-1.0, 2.0]]
    """

    _links = categories.LINKS

    def __init__(
        self,
        hfunc: Callable[[Any], Any],
        link: str,
        *,
        parameters: Sequence[str] | None = None,
        named: bool = False,
        known: Sequence[str] = (),
    ) -> None:
        super().__init__(hfunc, link, parameters, named, known)

    @classmethod
    def from_formula(
        cls,
        formulas: Sequence[str],
        space: Space,
        link: str,
        common: str | None = None,
        *,
        parameters: Sequence[str] | None = None,
        known: Sequence[str] = (),
    ) -> "MLM":
        """Build the multinomial model that has one Wilkinson formula for each logit.

        Args:
            formulas: the J - 1 formulas.
            space: the space whose factors the formulas name.
            link, known: as for `MLM`.
            common: a formula of the terms that all logits share. They are subtracted for the cumulative
                link, as in R's `polr`, and added for the others.
            parameters: names for the parameters, in place of the formulas'.

        Returns:
            The model, whose parameters are named like `dose@1` and `dose@2`. The common ones come last.

        Example:
            This is the proportional odds model for three categories.

            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> fl.MLM.from_formula(["1", "1"], space, "cumulative", common="x").parameters
            ('Intercept@1', 'Intercept@2', 'x')
        """
        from ..formulas.formula import Logits

        subtract = choice("MLM link", link, cls._links) == "cumulative"
        hfunc = Logits(formulas, common, space, sign=-1.0 if subtract else 1.0)
        return cls(hfunc, link, parameters=hfunc.names if parameters is None else parameters, known=known)

    @property
    def _traits(self) -> Traits:
        traits, hfunc = self._linked_traits(ResponseKind.CATEGORY), cast(Any, self.hfunc)
        has_common_terms = traits.definition and getattr(hfunc, "common", None)
        if has_common_terms and (hfunc.sign < 0) != (self.link == "cumulative"):
            # The link sets the sign of common terms, so formulas made for another link do not define it.
            return Traits(ResponseKind.CATEGORY, self.link)
        return traits

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) != 2 or 0 in shape:
            raise DesignError(
                f"An MLM's hfunc must return shape (J - 1, p), a row for each logit, not {shape}. "
                "With two categories, that is one row: jnp.array([[...]])."
            )
        limits.CATEGORIES.check("The model", shape[0] + 1)

    def _bind(self, space: Space, size: int, dtype: Any) -> Linked:
        local = cast(Linked, super()._bind(space, size, dtype))
        if (points := points_to_check(local.hfunc, space, 256)) is not None:
            self._check_rows(local.hfunc, points)
        return local

    def _check_rows(self, traced: Traced, points: np.ndarray) -> None:
        """Raise if the last row is 0 at every point, which is how R's ForLion writes the last category."""
        if not traced.at(points)[:, -1].any():
            raise DesignError(
                "The last row of hfunc is all zeros, as in R's ForLion. Here it would add a category: "
                "leave it out, and return J - 1 rows for J categories."
            )


def _from_keys(keys: dict[str, Any], space: Space) -> MLM:
    """Build an MLM from the keys of a config or a saved design."""
    return MLM.from_formula(keys["formula"], space, keys["link"], **options_in(keys, "common"))


FAMILY = Family(_from_keys, required=("link", "formula"), optional=("common",))
