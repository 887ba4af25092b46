"""The words and tables in which a design is shown."""

from typing import Any

import numpy as np

from ...criteria.base import criterion_traits
from ...models.base import traits_of
from ...models.traits import ResponseKind
from ...parameters.names import shown_values
from ...report import tables
from ...report.printing import usual_cells
from ...solver.search.screen import enumerable
from ...space.factors import Continuous
from ...space.region import Region
from ...space.rows import first_of_each
from ...space.space import Space, columns_of, set_size_of, times_of
from ...study.aims import Compromise
from ...study.blocks import Groupings, shown_labels
from ...study.covariance import Covariance
from ...study.groupings import is_within
from ...study.runs import Runs
from .base import Result, details_of, is_linear, runs_of, settings_of, sheet_runs_of


def label(result: Result) -> str:
    """Return the criterion's name with how theta is treated, such as "Bayes D"."""
    return {"expected": "", "bayes": "Bayes ", "maximin": "Maximin "}[result.robust] + result.criterion.name


def nouns(space: Space) -> tuple[str, str]:
    """Return what a run and a setting are called on this space."""
    if set_size_of(space) > 1:
        return "choice set", "distinct set"
    return ("subject", "protocol") if times_of(space) else ("run", "setting")


def theta_line(result: Result) -> str:
    """Return a local design's theta by name, so that values in the wrong order show."""
    details, theta = details_of(result), result.theta
    if details.efficiencies is not None or not isinstance(theta, np.ndarray):
        return ""
    if is_linear(result) and not theta.any():
        return ""
    if details.parameters is None:
        return f"theta: {shown_values(theta)}"
    values = zip(details.parameters, theta, strict=True)
    return "theta: " + ", ".join(f"{name} = {value:.6g}" for name, value in values)


def value_line(result: Result) -> str:
    """Return the criterion's value, with what it counts beside the design's own runs."""
    conditions, counted = details_of(result).conditions, []
    unit = "trial" if details_of(result).trials > 1 else "run"
    if conditions.earlier is not None:
        counted.append(f"the {tables.counted(round(conditions.earlier.counts.sum()), unit)} already made")
    if conditions.prior_information is not None:
        new = tables.counted(conditions.n or 0, f"new {unit}")
        new = f"a budget of {money(conditions.budget)}" if conditions.budget else new
        counted.append(f"the prior information, for {new}")
    clause = " per unit of cost" * bool(conditions.cost) + f", with {' and '.join(counted)}" * bool(counted)
    if result.robust == "maximin":
        worst = tables.percent(result.value)
        return f"worst {result.criterion.name}-efficiency over the draws {worst}{clause}"
    criterion: Any = result.criterion
    name = criterion_traits(criterion).value_name
    if criterion_traits(criterion).is_simulated:
        return f"{name} {result.value:.3f} nats, with a standard error of {criterion.standard_error:.2g}"
    return f"{'mean ' * (result.robust == 'bayes')}{name} {result.value:.6g}{clause}"


def money(amount: float) -> str:
    """Return a sum of money, with the digits that a budget is checked by."""
    return f"{amount:,.2f}".removesuffix(".00") if amount >= 1000 else f"{amount:.6g}"


def cost_line(result: Result) -> str:
    """Return what a design's runs cost, or "" if they have no cost."""
    if result.cost is None:
        return ""
    if runs_of(result).is_whole:
        return f"total cost {money(result.cost)}"
    return f"mean cost of a {nouns(result.space)[0]} {money(result.cost)}"


def aims_line(result: Result) -> str:
    """Return a compromise's efficiency for each aim."""
    if not isinstance(result.criterion, Compromise):
        return ""
    aims = zip(result.criterion.labels, result.efficiencies(), strict=True)
    return "efficiency for each aim: " + ", ".join(f"{name} {tables.percent(share)}" for name, share in aims)


def rivals_line(result: Result) -> str:
    """Return the parameters at which each rival model is closest."""
    each = [
        f"rival {j} is closest at {shown_values(theta)}" for j, theta in enumerate(result.rivals or (), 1)
    ]
    return "; ".join(each)


def blocks_line(result: Result) -> str:
    """Return what is assumed of the blocks of the new and the earlier runs, if any are in blocks."""
    conditions, runs = details_of(result).conditions, runs_of(result)
    earlier = 0 if conditions.earlier is None else conditions.earlier.block_counts[0]
    if not (runs.is_blocked or earlier):
        return ""
    text = _block_effects(result, conditions.covariance)
    if not runs.is_blocked:
        blocks = tables.counted(earlier, "block")
        return f"The runs already made are in {blocks}, and the new ones in none. {text}"
    more = "count as one more block" if earlier == 1 else f"are in {earlier:,} more blocks"
    return text + f" The runs already made {more}." * bool(earlier)


def _block_effects(result: Result, covariance: Covariance) -> str:
    """Return what a block does to the responses of this result's model."""
    traits = result.model and traits_of(result.model)
    ratio = tables.in_turn(f"{each:g}" for each in covariance.ratios)
    each = ", in the order of their columns" * (len(covariance.ratios) > 1)
    if traits and traits.response is ResponseKind.CHOICE:
        return "Each block is a version of the questionnaire, and is taken to change no choice."
    fixed = "The blocks' effects are fixed, and absorb the intercept."
    if not traits or traits.response is ResponseKind.NORMAL or details_of(result).efficiencies is not None:
        return fixed if covariance.is_fixed else f"The blocks' variance is {ratio} times the errors'{each}."
    names = details_of(result).parameters or ("the first parameter",)
    shifted = "the linear predictor" if traits.link else "the intercept" if "Intercept" in names else names[0]
    if traits.response.is_tallied and not traits.link:
        shifted = f"the {'logit' if traits.response.is_category else 'log'} of the mean"
    text = fixed if covariance.is_fixed else f"The blocks add a variance of {ratio} to {shifted}{each}."
    return f"{text} The information is a first-order approximation, at block effects of 0."


def extent(exact: Result) -> str:
    """Return the size of an exact design, such as "20 runs at 9 settings"."""
    runs, groupings, trials = sheet_runs_of(exact), details_of(exact).groupings, details_of(exact).trials
    (run, setting), distinct, n = nouns(exact.space), len(first_of_each(runs.points)), int(runs.counts.sum())
    if run == "choice set":
        text = tables.counted(n, run) + f", of which {distinct:,} differ" * (distinct < n)
    else:
        preposition = "at" if run == "run" else "on"
        size = f" of {trials:,} trials" * (trials > 1)
        text = f"{tables.counted(n, run)}{size} {preposition} {tables.counted(distinct, setting)}"
    if groupings and run == "choice set" and not groupings[0].hard:
        return f"{text}{',' * (distinct < n)} in {tables.counted(runs.block_counts[0], 'version')}"
    parts = [_blocks_in_words(groupings, runs, j) for j in range(len(groupings))]
    return f"{text} in {tables.in_turn(parts)}" if parts else text


def _blocks_in_words(groupings: Groupings, runs: Runs, j: int) -> str:
    """Return the number of blocks in grouping j, and how they lie in the groupings before it."""
    blocks, count, is_hard = runs.blocks[:, j], runs.block_counts[j], bool(groupings[j].hard)
    if j and is_within(blocks, runs.blocks[:, j - 1]):
        return tables.counted(count, "subplot" if is_hard else "smaller block")
    if j and not is_within(runs.blocks[:, j - 1], blocks):
        return f"{tables.counted(count, 'strip' if is_hard else 'block')} across them"
    return tables.counted(count, "whole plot" if is_hard else "block")


def block_columns_of(exact: Result) -> dict[str, np.ndarray]:
    """Return the blocks of each row of an exact design, by the name of each grouping's column."""
    pairs = zip(details_of(exact).groupings, runs_of(exact).blocks.T, strict=False)
    return {blocks.name: shown_labels(blocks, column) for blocks, column in pairs}


def trials_column(exact: Result) -> dict[str, np.ndarray]:
    """Return a column of the units in each run, by its name, or nothing if each run is one unit."""
    trials = details_of(exact).trials
    return {"trials": np.full(len(exact.points), trials)} if trials > 1 else {}


def settings_table(result: Result, exact_factors: Any = ()) -> tables.Columns:
    """Return a column of text for each factor. Continuous ones are rounded, but for the `exact_factors`."""
    space, printing = result.space, details_of(result).printing
    exact = {j for name in exact_factors for j in columns_of(space, "`grid`", name)}

    def cells(j: int, name: str, column: np.ndarray) -> list[str]:
        """Return the text of factor j's values."""
        if column.dtype == float and (is_skipped := np.isnan(column)).any():
            taken = iter(cells(j, name, column[~is_skipped]))
            return ["-" if skipped else next(taken) for skipped in is_skipped]
        if isinstance(space.factors[name], Continuous) and j not in exact:
            return printing.column(j, column, usual_cells(space, j, column))
        return tables.exact_cells(column)

    return [(name, cells(j, name, column)) for j, (name, column) in enumerate(settings_of(result).items())]


def counts_table(exact: Any, heading: str) -> tables.Columns:
    """Return an exact design's table, with this heading over the counts."""
    blocks = [(name, tables.exact_cells(column)) for name, column in block_columns_of(exact).items()]
    settings = settings_table(exact, [*exact.grid, *details_of(exact).given])
    return [*blocks, *settings, (heading, tables.exact_cells(exact.counts))]


def grounds(design: Any) -> str:
    """Return what an approximate design's bound rests on."""
    search = "by a thin search of a costly model" if design.thin else "by search"
    if design.exhaustive:
        return "proved" if design.proved else search
    if was_cut_short(design):
        return f"{search}, which was cut short"
    partly = "among the combinations of levels or pieces of the region, not all of them"
    return f"{search}{',' * design.thin} {partly}"


def was_cut_short(design: Any) -> bool:
    """Return whether the search for a design's bound would have been exhaustive, had it not been stopped."""
    return not design.exhaustive and enumerable(Region(design.space))


def design_summary(design: Any) -> tables.Summary:
    """Return an approximate design as it is shown."""
    details, bound = details_of(design), tables.at_least(design.efficiency_bound, design.proved)
    notes = [
        theta_line(design),
        value_line(design)
        + f" (integration error {design.integration_error:.0e})" * bool(design.integration_error),
        cost_line(design),
        aims_line(design),
        rivals_line(design),
        f"{label(design)}-efficiency {bound}, {grounds(design)}",
        details.obstacle and f"Not proved: {details.obstacle}.",
        blocks_line(design),
        *details.printing.notes,
        details.note,
    ]
    usual = tables.weight_cells(design.weights)
    weights = details.printing.column(len(design.space.names), design.weights, usual)
    title = f"{label(design)}-optimal design" if design.converged else "Design"
    title += f" with {tables.counted(len(design.points), nouns(design.space)[1])}"
    return tables.Summary(title, [*settings_table(design), ("weight", weights)], notes)


def exact_summary(exact: Any) -> tables.Summary:
    """Return an exact design as it is shown."""
    details = details_of(exact)
    notes = [
        theta_line(exact),
        value_line(exact),
        cost_line(exact),
        aims_line(exact),
        rivals_line(exact),
        _efficiency_line(exact),
        _precision_line(exact),
        blocks_line(exact),
        *details.printing.notes,
        details.note,
    ]
    return tables.Summary(f"Exact design with {extent(exact)}", counts_table(exact, "count"), notes)


def _efficiency_line(exact: Any) -> str:
    """Return an exact design's efficiency with what it is against, or "" if it has none."""
    if criterion_traits(exact.criterion).is_simulated:
        return ""
    is_given = details_of(exact).origin == "given"
    against = "the best approximate design's" if is_given else "the approximate design's"
    clause = ", whose runs are independent" * (exact.blocks is not None)
    return f"{label(exact)}-efficiency {tables.percent(exact.efficiency)} of {against}{clause}"


def _precision_line(exact: Result) -> str:
    """Return a population study's relative standard errors, or "" for any other design.

    They come from the information matrix, which a saved design has too.
    """
    details, theta = details_of(exact), exact.theta
    names = details.parameters or ("",)
    has_variances = details.efficiencies is None and names[-1].startswith("var(")
    if not (has_variances and isinstance(theta, np.ndarray) and np.isfinite(exact.log_det)):
        return ""
    values = {name: value for name, value in zip(names, theta, strict=True) if name not in details.known}
    scales = np.sqrt(exact.information.diagonal())
    if details.conditions.cost and details.conditions.earlier is not None:
        return ""  # What the earlier runs cost is not kept.
    n = (
        details.conditions.budget
        or exact.cost
        or details.conditions.with_earlier(runs_of(exact)).counts.sum()
    )
    errors = np.sqrt(np.linalg.inv(exact.information / np.outer(scales, scales)).diagonal() / n) / scales
    shown = [
        f"{name} {tables.significant(100 * error / abs(value))}%"
        for (name, value), error in zip(values.items(), errors, strict=True)
        if value
    ]
    return f"relative standard errors: {', '.join(shown)}"
