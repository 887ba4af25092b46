"""The tables of the tests in an analysis, with what they show."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

from ..api.fit import fit
from ..api.results.fitted import LACK_OF_FIT, Fit, analysed_of
from ..base.errors import DesignError
from ..models.traits import ResponseKind
from ..report.tables import Columns, Summary, counted, in_turn, significant
from .plan import Aim, Plan


def effects_table(fitted: Fit, tests: Any, alpha: float) -> Summary:
    """Return the table of a fit's `tests` of its terms, and of any lack of fit."""
    analysed = analysed_of(fitted)
    noun = "term" if analysed.bound.terms else "parameter"
    notes = [_what_they_show(tests.drop(index=LACK_OF_FIT, errors="ignore"), alpha)]
    if LACK_OF_FIT not in tests.index:
        notes.append("These data allow no test of whether the model fits. Look at the residuals.")
    elif tests["p_value"][LACK_OF_FIT] < alpha:
        notes.append(
            "The model does not fit: the data stray from it by more than chance explains. Add a term."
        )
    else:
        notes.append("At that level they show no lack of fit, though that test can miss a term.")
    unit = "answer" if analysed.traits.response is ResponseKind.CHOICE else "unit"
    title = f"The test of each {noun}, given the others, on {counted(fitted.units, unit)}"
    title += " in blocks" * (fitted.ratio is not None)
    return Summary(f"{title}." * bool(len(tests)), _columns(tests, noun), notes)


def potential_table(plan: Plan, aim: Aim, tested: Iterable[str]) -> Summary:
    """Return the table of the potential terms, beyond those `tested`. It has no title if there are none."""
    if aim.potential is None or aim.pilot is None:
        return Summary("", [])
    data = plan.space, list(aim.pilot.tables.values()), aim.responses
    try:
        with warnings.catch_warnings(action="ignore"):  # The fit without those terms has given them.
            tests = fit(aim.potential.model, *data, **aim.pilot.options).tests()
    except DesignError:
        return Summary(
            "These runs cannot test all the potential terms at once. To test one, add it to the formula.", []
        )
    tests = tests.drop(index=[*tested, LACK_OF_FIT], errors="ignore")
    notes = [_what_they_show(tests, plan.alpha)]
    if (tests["p_value"] < plan.alpha).any():
        notes.append("The other tables leave that out. Add it to the formula, and analyse the runs again.")
    return Summary("The potential terms, in a fit that has them all.", _columns(tests, "term"), notes)


def _what_they_show(tests: Any, alpha: float) -> str:
    """Return a sentence that names the terms whose tests reject."""
    found = list(tests.index[tests["p_value"] < alpha])
    effect = f"an effect of {in_turn(found)}" if found else "no effect"
    return f"At the {100 * alpha:g}% level, the data show {effect}."


def _columns(tests: Any, noun: str) -> Columns:
    """Return the columns for some tests. Among F tests, a chi-square is shown as the F that equals it."""
    is_f = not all(map(math.isinf, tests["error_df"]))
    statistics = tests["statistic"] / (tests["df"] ** (is_f & (tests["error_df"] == math.inf)))
    error_df = ["infinite" if df > 1e6 else f"{round(df, 1):g}" for df in tests["error_df"]]
    return [
        (noun, list(tests.index)),
        ("df", [str(df) for df in tests["df"]]),
        *[("error df", error_df)] * is_f,
        ("F" if is_f else "chi-square", [significant(round(value, 6)) for value in statistics]),
        ("p-value", list(map(_p_value, tests["p_value"]))),
    ] * bool(len(tests))


def _p_value(chance: float) -> str:
    """Return a p-value as it is shown."""
    return "" if math.isnan(chance) else "under 0.0001" if chance < 1e-4 else significant(chance, 2)
