"""The reader of a config's [power]."""

from collections.abc import Sequence
from typing import Any

from ..analysis.effects import shown_term
from ..base.checks import chance, number, whole
from ..base.errors import DesignError, unknown
from ..models.base import traits_of
from ..models.traits import ResponseKind
from ..pages.plan import Aim, Wishes
from ..parameters.names import matching
from .entries import checked_table

_RESPONDENTS = 100


def read_wishes(section: Any, aims: Sequence[Aim]) -> list[Wishes]:
    """Return the [power] settings for each aim.

    A key applies to the aims that can use it, and is an error if none can.
    """
    traits = [traits_of(aim.model) for aim in aims]
    is_choice = any(model.response is ResponseKind.CHOICE for model in traits)
    checked_table("[power]", section, ["sigma", "effect", "effects", "alpha", *["respondents"] * is_choice])
    sigma, effect = (
        number(f"`{key}`", section[key], positive=True) if key in section else None
        for key in ("sigma", "effect")
    )
    if sigma is not None and not any(model.needs_sigma for model in traits):
        raise DesignError("This model has a variance of its own. Leave `sigma` out of [power].")
    linear = [aim for aim, model in zip(aims, traits, strict=True) if not model.needs_theta]
    if "effect" in section or "effects" in section:
        if not linear:
            raise DesignError(
                "Only a linear model takes effects in [power]. This one's power is for the values in "
                "[parameters]: put the effects there."
            )
        if sigma is None and not all(aim.pilot for aim in linear):
            raise DesignError(
                "An effect is in the response's units, so it needs `sigma` in [power]: the standard "
                "deviation between repeated runs. With sigma = 1, effects are in standard deviations."
            )
    terms = [term for aim in linear for term in traits_of(aim.model).terms]
    effects = _effects(section.get("effects", {}), terms)
    respondents = whole("`respondents`", section.get("respondents", _RESPONDENTS), 1)
    alpha = chance("`alpha`", section.get("alpha", 0.05), 0.05)
    return [
        Wishes(
            sigma if model.needs_sigma else None,
            effect,
            {term: size for term, size in effects.items() if term in map(shown_term, model.terms)},
            alpha,
            respondents,
        )
        for model in traits
    ]


def _effects(entry: Any, terms: Sequence[str]) -> dict[str, float]:
    """Return the effect that is worth detecting in each of some terms, by the name that tables show."""
    terms, effects = [name for name in dict.fromkeys(terms) if name != "Intercept"], {}
    for name, size in checked_table("`effects`", entry, entry).items():
        if (term := matching(name, terms) or matching(name, shown := list(map(shown_term, terms)))) is None:
            raise unknown("term in `effects`:", name, shown)
        effects[shown_term(term)] = number(f"The effect of {name!r}", size, positive=True)
    return effects
