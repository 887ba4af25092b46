"""The config's [power], and what the command says of the tests that a run sheet allows."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ..api.assessment import WANTED_POWER, Assessment
from ..api.effects import shown_term
from ..api.fitted import Fit
from ..api.precision import needs_sigma
from ..api.results import ExactDesign
from ..api.simulation import MANY_EFFECTS, is_biased_by_blocks, simulate
from ..base.checks import chance, number, whole
from ..base.errors import DesignError, unknown
from ..models.base import Model
from ..models.choice import Choice
from ..models.population import Population
from ..parameters.foreign import family_in
from ..parameters.names import matching, shown_names
from ..report import tables
from ..report.tables import Summary, counted, significant
from .entries import checked_table

USUAL_EFFECT = 2.0  # in standard deviations
_SHEETS = 1000
_RESPONDENTS = 100
_OFTEN = 0.05
_MULTIPLES = (2, 3, 4, 6, 8, 16)


class Wishes(NamedTuple):
    """[power]. `effects` goes by term, and `effect` serves the other terms."""

    sigma: float | None
    effect: float | None
    effects: dict[str, float]
    alpha: float
    respondents: int = _RESPONDENTS


class Outlook(NamedTuple):
    """
    Attributes:
        sigma: from the config or the pilot, if the model leaves it open.
        power: its title and notes are there even when it has no columns.
        fitting: how often the fit fails.
        caution: the same with a remedy, if that is often.
    """

    assessment: Assessment
    sigma: float | None
    power: Summary
    fitting: str
    caution: str


def read_wishes(section: Any, model: Model, has_pilot: bool) -> Wishes:
    checked_table(
        "[power]",
        section,
        ["sigma", "effect", "effects", "alpha", *["respondents"] * isinstance(model, Choice)],
    )
    sigma, effect = (
        number(f"`{key}`", section[key], positive=True) if key in section else None
        for key in ("sigma", "effect")
    )
    if sigma is not None and not needs_sigma(model):
        raise DesignError("This model has a variance of its own. Leave `sigma` out of [power].")
    if "effect" in section or "effects" in section:
        if model._needs_theta:
            raise DesignError(
                "Only a linear model takes effects in [power]. This one's power is for the values in "
                "[parameters]: put the effects there."
            )
        if sigma is None and not has_pilot:
            raise DesignError(
                "An effect is in the response's units, so it needs `sigma` in [power]: the standard "
                "deviation between repeated runs. With sigma = 1, effects are in standard deviations."
            )
    terms, effects = [name for name in model._terms if name != "Intercept"], {}
    given = section.get("effects", {})
    for name, size in checked_table("`effects`", given, given).items():
        if (term := matching(name, terms) or matching(name, shown := list(map(shown_term, terms)))) is None:
            raise unknown("term in `effects`:", name, shown)
        effects[shown_term(term)] = number(f"The effect of {name!r}", size, positive=True)
    respondents = whole("`respondents`", section.get("respondents", _RESPONDENTS), 1)
    return Wishes(sigma, effect, effects, chance("`alpha`", section.get("alpha", 0.05), 0.05), respondents)


def outlook(exact: ExactDesign, wishes: Wishes, fit: Fit | None, seed: int) -> Outlook:
    assessment = Assessment(exact)
    sigma = wishes.sigma or (None if fit is None else fit.sigma)
    if assessment.is_linear:
        power = _exact_power(exact, assessment, wishes, sigma, guessed=fit is None)
        return Outlook(assessment, sigma, power, *_least_squares(assessment, exact.blocks is not None))
    if not assessment.estimates_all:
        reason = "These runs cannot estimate every parameter, so the whole model cannot be fitted to them."
        remedy = " To fit it, choose another `criterion`, such as D, or add runs at other settings."
        return Outlook(assessment, sigma, Summary("", []), reason, reason + remedy)
    if isinstance(exact.model, Population | Choice):
        table = _of_subjects(exact) if isinstance(exact.model, Population) else _of_respondents(exact, wishes)
        return Outlook(assessment, None, table, "", "")
    if sigma is None and needs_sigma(exact.model):
        reason = (
            "The power and the chance that the fit fails depend on the size of the errors. To see them, give "
            "their standard deviation as `sigma` in [power]."
        )
        return Outlook(assessment, sigma, Summary(reason, []), "", "")
    try:
        return Outlook(assessment, sigma, *_simulated(exact, assessment, sigma, wishes.alpha, seed))
    except DesignError as error:  # it does not cost the user the design
        return Outlook(assessment, sigma, Summary(f"The power could not be simulated. {error}", []), "", "")


def _of_subjects(exact: ExactDesign) -> Summary:
    errors = exact.relative_standard_errors()
    columns = [("parameter", list(errors.index)), ("RSE, %", [significant(own) for own in errors])]
    if isinstance(exact.theta, np.ndarray):
        values = dict(zip(exact._names or (), exact.theta, strict=True))
        columns.insert(1, ("value", [significant(values[name], 4) for name in errors.index]))
    title = "The relative standard errors (RSE) that these subjects should give"
    title += "." if isinstance(exact.theta, np.ndarray) else ", as medians over the parameters' values."
    note = (
        "That of a variance is about twice that of its standard deviation. They are to first order, which "
        "is optimistic if the subjects differ widely or give few samples."
    )
    return Summary(title, columns, [note])


def _of_respondents(exact: ExactDesign, wishes: Wishes) -> Summary:
    n, terms = wishes.respondents * int(exact.counts.sum()), list(exact._study().model._terms)
    powers = [tables.chance(exact.power(n, term, alpha=wishes.alpha)) for term in terms]
    title = f"The chance that a test at the {100 * wishes.alpha:g}% level detects each term"
    title += f", if {counted(wishes.respondents, 'respondent')} with the same preferences answer every set."
    return Summary(title, [("term", list(map(shown_term, terms))), ("power", powers)])


def _tested(exact: ExactDesign, assessment: Assessment, alpha: float, noun: str = "term") -> str:
    runs = "" if exact.existing is None else f", on all {assessment.runs:,} runs"
    return f"The chance that a test at the {100 * alpha:g}% level detects each {noun}{runs}"


def _exact_power(
    exact: ExactDesign, assessment: Assessment, wishes: Wishes, sigma: float | None, *, guessed: bool
) -> Summary:
    assert assessment.effects is not None
    names = [effect.name for effect in assessment.effects.each]
    if not names or assessment.freedom < 1:
        return Summary("", [])
    if joined := sorted(wishes.effects.keys() - names):
        raise DesignError(
            f"{joined[0]!r} makes up the intercept with other terms, as a mixture's parts do, so it has no "
            "test of its own. Give its size as `effect`, and leave it out of `effects`."
        )
    stated = wishes.effect is not None or bool(wishes.effects)
    from_theta = (
        not stated and guessed and sigma and isinstance(exact.theta, np.ndarray) and exact.theta.any()
    )
    usual = wishes.effect or USUAL_EFFECT * (sigma or 1.0)
    changes = None if from_theta else {name: wishes.effects.get(name, usual) for name in names}
    found = assessment.term_power(changes, sigma or 1.0, wishes.alpha)
    columns = [
        ("term", names),
        ("effect", [significant(term.change * (term.change > 1e-9 * usual)) for term in found]),
        (
            "power",
            [
                "no test"
                if np.isnan(t.power) and assessment.estimates_all
                else "not estimable"
                if np.isnan(t.power)
                else tables.chance(t.power)
                for t in found
            ],
        ),
        (
            f"effect with {WANTED_POWER:.0%} power",
            [significant(term.least) if np.isfinite(term.least) else "none" for term in found],
        ),
    ]
    title = _tested(exact, assessment, wishes.alpha)
    if from_theta:
        title += ", with the config's values of the parameters."
    elif wishes.effects:
        title += "."
    else:
        del columns[1]
        size = f"{USUAL_EFFECT:g} standard deviations" if sigma is None else significant(usual)
        size += f", which is {USUAL_EFFECT:g} standard deviations" * (sigma is not None and not stated)
        title += f", if its effect is {size}."
    note = "An effect is how far a term moves the response, from its lowest to its highest"
    if sigma is None:
        note += ", in standard deviations."
    else:
        source = "as in the config" if wishes.sigma else "as in the pilot"
        note += f". Repeated runs have a standard deviation of {significant(sigma)}, {source}."
    blocked = "The tests allow for the blocks. So must the analysis, as a mixed model does."
    return Summary(title, columns, [note, blocked * (exact.blocks is not None)])


def _least_squares(assessment: Assessment, in_blocks: bool) -> tuple[str, str]:
    if assessment.freedom < 1:
        text = "No run is left to estimate the error, so the fit will be exact and no term can be tested."
        return text, f"{text} For tests, raise `runs` by 3 or more, or drop terms from the formula."
    left = f"leave {counted(assessment.freedom, 'degree')} of freedom to estimate the error"
    left += ", between and within the blocks." if in_blocks and not assessment.absorbed else "."
    if not assessment.estimates_all:
        return f"These runs estimate the criterion's target but not every parameter. They {left}", ""
    return f"Whatever the responses, the model can be fitted to these runs. They {left}", ""


def _simulated(
    exact: ExactDesign, assessment: Assessment, sigma: float | None, alpha: float, seed: int
) -> tuple[Summary, str, str]:
    tests = None if assessment.effects is None else assessment.effects.contrasts()
    result = simulate(exact, _SHEETS, None, sigma, alpha, seed, tests=tests)
    names = shown_names(exact._names, len(assessment.theta))
    noun, powers = (
        ("parameter", dict(zip(names, result.power, strict=True)))
        if tests is None
        else ("term", result.term_power)
    )
    columns = [(noun, list(powers)), ("power", [tables.chance(power) for power in powers.values()])]
    title = f"{_tested(exact, assessment, alpha, noun)}, in {_SHEETS:,} simulated experiments."
    notes = ["An experiment that cannot be fitted detects nothing." * bool(result.failed)]
    notes.append(MANY_EFFECTS * is_biased_by_blocks(exact))
    power = Summary(title, columns, notes) if powers else Summary("", [])
    if not result.failed:
        return power, f"The model could be fitted to every one of {_SHEETS:,} simulated experiments.", ""
    link = exact._study().model._kind
    cause = (
        "the fit does not converge"
        if link is None or family_in(link) == "gamma"
        else "some settings give only zeros, so an estimate is infinite"
        if link == "log" or family_in(link)
        else "the factors separate the outcomes, so an estimate is infinite"
    )
    share = tables.chance(result.failed)
    fitting = f"In {share} of simulated experiments, the model cannot be fitted: {cause}."
    if result.failed < _OFTEN:
        return power, fitting, ""
    others = ["use a model with fewer parameters"]
    others += ["plan for a penalised fit, such as Firth's"] * (link is not None)
    others += ['spread the runs with criterion = "D"'] * (exact.criterion.name in ("c", "Ds"))
    remedy = f"{_enough_runs(exact, sigma, alpha, seed)} Or else {', or '.join(others)}."
    return power, fitting, f"{fitting} {remedy}"


def _enough_runs(exact: ExactDesign, sigma: float | None, alpha: float, seed: int) -> str:
    if exact.blocks is not None:
        return "Raise the number of blocks."
    # A nonlinear fit compiles again for each number of runs.
    for times in _MULTIPLES if hasattr(exact.model, "link") else (4,):
        more = eqx.tree_at(lambda design: design.counts, exact, exact.counts * times)
        if (failed := simulate(more, _SHEETS, None, sigma, alpha, seed).failed) < _OFTEN:
            break
    runs = f"With {int(more.counts.sum()):,} runs at the same settings"
    return f"Raise the number of runs. {runs}, {tables.chance(failed)} {'still ' * (failed >= _OFTEN)}cannot."
