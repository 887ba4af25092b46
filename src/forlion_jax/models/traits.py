"""The facts that a model declares about itself, so that no other code has to ask for its class."""

import enum
from collections.abc import Mapping
from typing import Any, NamedTuple

from ..parameters.bases import Bases
from ..parameters.structure import Structure


class ResponseKind(enum.Enum):
    """The kind of result that one run gives."""

    NORMAL = "one or more measurements with normal errors"
    POSITIVE = "a gamma measurement"
    COUNT = "a count"
    BINARY = "a success or a failure"
    CATEGORY = "one of several categories"
    CHOICE = "one alternative of a choice set"
    CENSORED = "a time that may be censored"
    OTHER = "a number with the user's own density"
    SAMPLES = "a subject's samples over time"
    UNKNOWN = "not described, since the model gives only its information"

    @property
    def is_category(self) -> bool:
        """Whether each unit falls into one of some categories."""
        return self in (ResponseKind.BINARY, ResponseKind.CATEGORY, ResponseKind.CHOICE)

    @property
    def is_tallied(self) -> bool:
        """Whether a fit needs only the totals at each setting, which a link ties to the parameters."""
        return self.is_category or self in (ResponseKind.COUNT, ResponseKind.POSITIVE)


class Traits(NamedTuple):
    """The facts about a model that hold whatever its space and theta.

    Attributes:
        response: the kind of result that one run gives.
        link: the link's name, after any family that the link does not imply, as in "gamma log". Estimates
            mean nothing under another link. It is None for a model without a linear predictor.
        needs_theta: whether the information depends on theta.
        needs_sigma: whether the model leaves the size of its errors open.
        dispersion: the dispersion that a gamma or a negative binomial model takes as known.
        definition: the family, the formula and the other keys from which `Family.build` makes the model
            again, with the `space` that it was made on. It is None if the model is code.
        terms: the indices of the parameters of each term in a Wilkinson formula.
        bases: the terms of such a formula whose columns depend on the space, as a spline's do.
        structure: the pytree in which the model's functions take theta, if they take it by name.
    """

    response: ResponseKind
    link: str | None = None
    needs_theta: bool = True
    needs_sigma: bool = False
    dispersion: float | None = None
    definition: dict[str, Any] | None = None
    terms: Mapping[str, tuple[int, ...]] = {}
    bases: Bases | None = None
    structure: Structure | None = None

    @property
    def fits_blocks(self) -> bool:
        """Whether a fit can allow for random blocks."""
        return not self.needs_theta or (self.response.is_tallied and self.response is not ResponseKind.CHOICE)

    def with_terms_of(self, formula: Any) -> "Traits":
        """Return these traits with the terms and bases of a function, if that was made from a formula."""
        if not hasattr(formula, "terms"):
            return self
        return self._replace(terms=dict(formula.terms), bases=tuple(formula.bases.items()))
