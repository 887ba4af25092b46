"""What the command says of the tests that a run sheet allows."""

import functools
from typing import NamedTuple

import equinox as eqx
import numpy as np

from ..analysis.assessment import WANTED_POWER, Assessment
from ..analysis.effects import term_tests
from ..analysis.precision import Precision
from ..analysis.simulation import MANY_EFFECTS, is_biased_by_blocks
from ..analysis.targets import Target
from ..api.results.base import details_of, runs_of, study_at, study_of
from ..api.results.exact import ExactDesign
from ..api.results.fitted import Fit
from ..api.results.simulation import simulate
from ..api.results.wording import nouns
from ..backend.settings import entry_point
from ..base.errors import DesignError
from ..models.traits import ResponseKind
from ..parameters.names import shown_names
from ..report import tables
from ..report.tables import Summary, counted, significant
from .plan import Wishes

USUAL_EFFECT = 2.0  # in standard deviations
_SHEETS = 1000
_OFTEN = 0.05
_MULTIPLES = (2, 3, 4, 6, 8, 16)


class Outlook(NamedTuple):
    """What an exact design will show under one model.

    Attributes:
        exact: the design, with that model.
        sigma: the errors' standard deviation from the config or the pilot, if the model leaves it open.
        power: the table of powers. Its title and notes are there even when it has no columns.
        fitting: a sentence on whether the model can be fitted, or how often the fit fails.
        caution: that sentence with a remedy, if the fit often fails or allows no test.
    """

    exact: ExactDesign
    assessment: Assessment
    sigma: float | None
    power: Summary
    fitting: str
    caution: str


@entry_point
def outlook(exact: ExactDesign, wishes: Wishes, fit: Fit | None, seed: int) -> Outlook:
    """Return the power of an exact design's tests, in the way that suits its model."""
    study, runs = study_of(exact, robust="expected", criterion="D"), runs_of(exact)
    assessment, sigma = Assessment(study, runs), wishes.sigma or (None if fit is None else fit.sigma)
    outlook_with = functools.partial(Outlook, exact, assessment, sigma)
    if assessment.is_linear:
        power = _exact_power(exact, assessment, wishes, sigma, guessed=fit is None)
        return outlook_with(power, *_least_squares(assessment))
    if not assessment.estimates_all:
        reason = "These runs cannot estimate every parameter, so the whole model cannot be fitted to them."
        remedy = " To fit it, choose another `criterion`, such as D, or add runs at other settings."
        return outlook_with(Summary("", []), reason, reason + remedy)
    if study.traits.response is ResponseKind.SAMPLES:
        return outlook_with(_of_subjects(exact), "", "")
    if sigma is None and study.traits.needs_sigma:
        reason = (
            "The power and the chance that the fit fails depend on the size of the errors. To see them, give "
            "their standard deviation as `sigma` in [power]."
        )
        return outlook_with(Summary(reason, []), "", "")
    # A simulated fit knows of no prior information, and only some models can be fitted in blocks.
    kind = study.traits.response
    is_mixed = assessment.runs.is_blocked and kind in (ResponseKind.OTHER, ResponseKind.CENSORED)
    if kind is ResponseKind.CHOICE or is_mixed or exact.prior_information is not None:
        return outlook_with(_large_sample(exact, assessment, wishes, sigma), "", "")
    try:
        return outlook_with(*_simulated(exact, assessment, sigma, wishes.alpha, seed))
    except DesignError as error:  # A failed simulation must not cost the user the design.
        return outlook_with(Summary(f"The power could not be simulated. {error}", []), "", "")


def _of_subjects(exact: ExactDesign) -> Summary:
    """Return the table of the relative standard errors that a population design should give."""
    errors = exact.relative_standard_errors()
    columns = [("parameter", list(errors.index)), ("RSE, %", [significant(error) for error in errors])]
    if isinstance(exact.theta, np.ndarray):
        values = dict(zip(details_of(exact).parameters or (), exact.theta, strict=True))
        columns.insert(1, ("value", [significant(values[name], 4) for name in errors.index]))
    title = "The relative standard errors (RSE) that these subjects should give"
    title += "." if isinstance(exact.theta, np.ndarray) else ", as medians over the parameters' values."
    note = (
        "That of a variance is about twice that of its standard deviation. They are to first order, which "
        "is optimistic if the subjects differ widely or give few samples."
    )
    return Summary(title, columns, [note])


def _large_sample(exact: ExactDesign, assessment: Assessment, wishes: Wishes, sigma: float | None) -> Summary:
    """Return the power of the Wald test of each term, or else of each parameter, by large-sample theory."""
    study, runs = study_at(exact, None), runs_of(exact)
    is_choice = study.traits.response is ResponseKind.CHOICE
    versions = runs.block_counts[0] or 1
    precision = Precision(study, runs, (versions / wishes.respondents) ** 0.5 if is_choice else sigma or 1.0)
    powers = {}
    for name, test in term_tests(study, assessment.effects).items():
        target, n = Target(np.tile(test, (len(precision.draws), 1, 1))), int(runs.counts.sum())
        effects = target.effects(precision.draws, 0.0)
        powers[name] = "no test"
        if precision.has_test(target, n):
            powers[name] = tables.chance(precision.power(target, n, effects, wishes.alpha))
    noun, ending = "term" if study.bound.terms else "parameter", ", by large-sample theory."
    if is_choice:
        respondents = counted(wishes.respondents, "respondent")
        answer = "every set" if versions == 1 else f"one of the {versions} versions each"
        ending = f", if {respondents} with the same preferences answer {answer}."
    columns = [(noun, list(powers)), ("power", list(powers.values()))]
    return Summary(_tested(exact, assessment, wishes.alpha, noun) + ending, columns)


def _tested(exact: ExactDesign, assessment: Assessment, alpha: float, noun: str = "term") -> str:
    """Return the opening of a power table's title, which gives the test's level and what is tested."""
    text = f"The chance that a test at the {100 * alpha:g}% level detects each {noun}"
    if exact.existing is None:
        return text
    unit = "trial" if exact.trials > 1 else nouns(exact.space)[0]
    return f"{text}, on all {counted(round(assessment.runs.counts.sum()), unit)}"


def _exact_power(
    exact: ExactDesign, assessment: Assessment, wishes: Wishes, sigma: float | None, *, guessed: bool
) -> Summary:
    """Return the table of the power of each term's exact F test in a linear model.

    The effects are those in [power], or else those in theta, or else `USUAL_EFFECT` standard deviations.
    theta serves only if sigma is known and theta is `guessed`, that is, from the config and not from a pilot.
    """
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
    has_theta = isinstance(exact.theta, np.ndarray) and exact.theta.any()
    from_theta = not stated and guessed and sigma and has_theta
    usual = wishes.effect or USUAL_EFFECT * (sigma or 1.0)
    changes = None if from_theta else {name: wishes.effects.get(name, usual) for name in names}
    term_powers = assessment.term_power(changes, sigma or 1.0, wishes.alpha)
    untested = "no test" if assessment.estimates_all else "not estimable"
    least = [significant(term.least) if np.isfinite(term.least) else "none" for term in term_powers]
    columns = [
        ("term", names),
        ("effect", [significant(term.change * (term.change > 1e-9 * usual)) for term in term_powers]),
        ("power", [untested if np.isnan(term.power) else tables.chance(term.power) for term in term_powers]),
        (f"effect with {WANTED_POWER:.0%} power", least),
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
    blocked = "The tests allow for the blocks. So must the analysis, as `forlion analyse` does."
    return Summary(title, columns, [note, blocked * assessment.runs.is_blocked])


def _least_squares(assessment: Assessment) -> tuple[str, str]:
    """Return a sentence on whether a linear model can be fitted and tested, and a caution or ""."""
    if assessment.freedom < 1:
        text = "No run is left to estimate the error, so the fit will be exact and no term can be tested."
        return text, f"{text} For tests, raise `runs` by 3 or more, or drop terms from the formula."
    left = f"leave {counted(assessment.freedom, 'degree')} of freedom to estimate the error"
    has_strata = assessment.runs.is_blocked and not assessment.absorbed
    left += ", between and within the blocks." if has_strata else "."
    if not assessment.estimates_all:
        return f"These runs estimate the criterion's target but not every parameter. They {left}", ""
    return f"Whatever the responses, the model can be fitted to these runs. They {left}", ""


def _simulated(
    exact: ExactDesign, assessment: Assessment, sigma: float | None, alpha: float, seed: int
) -> tuple[Summary, str, str]:
    """Return the table of simulated powers, a sentence on how often the fit fails, and a caution or ""."""
    tests = None if assessment.effects is None else assessment.effects.contrasts()
    result = simulate(exact, _SHEETS, None, sigma, alpha, seed, tests=tests)
    study, names = study_of(exact), shown_names(result.parameters, len(result.power))
    noun = "parameter" if tests is None else "term"
    powers = dict(zip(names, result.power, strict=True)) if tests is None else result.term_power
    columns = [(noun, list(powers)), ("power", [tables.chance(power) for power in powers.values()])]
    title = f"{_tested(exact, assessment, alpha, noun)}, in {_SHEETS:,} simulated experiments."
    notes = ["An experiment that cannot be fitted detects nothing." * bool(result.failed)]
    notes.append(MANY_EFFECTS * is_biased_by_blocks(study, runs_of(exact)))
    power = Summary(title, columns, notes) if powers else Summary("", [])
    if not result.failed:
        return power, f"The model could be fitted to every one of {_SHEETS:,} simulated experiments.", ""
    cause = "the fit does not converge"
    if study.traits.response is ResponseKind.COUNT:
        cause = "some settings give only zeros, so an estimate is infinite"
    elif study.traits.response.is_category:
        cause = "the factors separate the outcomes, so an estimate is infinite"
    share = tables.chance(result.failed)
    fitting = f"In {share} of simulated experiments, the model cannot be fitted: {cause}."
    if result.failed < _OFTEN:
        return power, fitting, ""
    alternatives = ["use a model with fewer parameters"]
    alternatives += ["plan for a penalised fit, such as Firth's"] * (study.traits.link is not None)
    alternatives += ['spread the runs with criterion = "D"'] * (not study.aim.covers_model)
    remedy = f"{_enough_runs(exact, sigma, alpha, seed)} Or else {', or '.join(alternatives)}."
    return power, fitting, f"{fitting} {remedy}"


def _enough_runs(exact: ExactDesign, sigma: float | None, alpha: float, seed: int) -> str:
    """Return the advice to add runs, with how often the fit fails at a multiple of the present counts."""
    if exact.blocks is not None:
        return "Raise the number of blocks."
    # A nonlinear fit compiles again for each number of runs.
    for times in _MULTIPLES if study_of(exact).traits.link else (4,):
        more = eqx.tree_at(lambda design: design.counts, exact, exact.counts * times)
        if (failed := simulate(more, _SHEETS, None, sigma, alpha, seed).failed) < _OFTEN:
            break
    runs = f"With {int(more.counts.sum()):,} runs at the same settings"
    return f"Raise the number of runs. {runs}, {tables.chance(failed)} {'still ' * (failed >= _OFTEN)}cannot."
