"""The calls that score a design of the user's own."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..backend.settings import entry_point
from ..base import limits
from ..base.checks import finite_array, instance, number, sequence, shares, whole
from ..base.errors import DesignError, warn
from ..criteria.base import Criterion
from ..criteria.kinds.rivalry import Rivalry
from ..discrimination.study import Discrimination
from ..exact.layout import check_hard_factors, without_blocks
from ..files.saved import space_record
from ..models.base import Model, check_levels, traits_of
from ..report.printing import Printing
from ..solver.drivers.python_driver import Settings
from ..solver.problem import Problem
from ..solver.support import Support, pooled
from ..space.region import Region
from ..space.space import Space, check_is_space
from ..study.aims import OTHER_CONDITIONS, Compromise
from ..study.blocking import best_independent_value, study_in_blocks
from ..study.blocks import Blocks, Groupings, block_columns, blocks_of_each_run, ratios_of, read_groupings
from ..study.conditions import Conditions
from ..study.cost import Cost
from ..study.measures import efficiency_against
from ..study.runs import Runs, Stage
from ..study.solving import bounded_design, bounded_optimum, solved
from ..study.study import Study
from .conditions import (
    as_runs,
    coordinates_in,
    counts_in_table,
    read_conditions,
    read_table_of_runs,
    trials_in,
)
from .optimal import check_same_factors, first_guess, warn_of_theta
from .progress import shows_progress
from .results.approximate import Design, design_from
from .results.base import aims_of, details_of, runs_of, settings_of, study_of
from .results.exact import ExactDesign, exact_design_from


@entry_point
@shows_progress("Evaluating")
def evaluate(
    model: Model,
    space: Space,
    theta: Any = None,
    points: Any = None,
    weights: Any = None,
    *,
    criterion: str | Criterion = "D",
    robust: str = "expected",
    existing: Any = None,
    n: int | None = None,
    prove: bool | float = False,
    progress: bool | None = None,
    blocks: Blocks | Sequence[Blocks] | None = None,
    prior_information: Any = None,
    cost: Any = None,
    budget: float | None = None,
) -> Any:
    """Score settings of your own, as an approximate design if they have `weights`, and otherwise as runs.

    Args:
        model, space, theta: as for `optimal_design`. A linear model needs no theta; then give `points` by
            name.
        points: rows in the space's order, or a data frame or a dict of columns by factor name. Without
            `weights`, each row is one run, or as many as a column `count` says. Such runs may also be in a
            file, and may lie outside the space, which gets a warning. A subject who gives
            fewer samples has NaN for the other times, or a shorter list of them.
        weights: weights or counts, one for each point.
        criterion, robust, existing, n, prove, progress, prior_information, cost, budget: as for
            `optimal_design`. Counts and runs give `n` and `budget` by themselves.
        blocks: the blocks of the runs, or a list of groupings. The rows fill them in order, unless they are
            `Blocks.from_labels` or the table has a column `block`.

    Returns:
        With `weights`, a `Design` with the points in the given order, and its value and efficiency bound.
        Without, an `ExactDesign`, whose `efficiency` is against the best approximate design.

    Example:
        For a line, the two ends are optimal, and one run at each level has the efficiency sqrt(2 / 3).

        >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
        >>> model = fl.Linear.from_formula("x", space)
        >>> fl.evaluate(model, space, points={"x": [-1, 1]}, weights=[0.5, 0.5]).converged
        True
        >>> round(fl.evaluate(model, space, points={"x": [-1, 0, 1]}).efficiency, 3)
        0.816
    """
    if points is None or (weights is None and _are_points_and_weights(model, theta, points)):
        raise DesignError(
            "`points` comes after `theta`. With no theta, give it and any `weights` by name: evaluate(model, "
            "space, points=..., weights=...)."
        )
    check_is_space(space)
    cost = None if cost is None else Cost(cost, space)
    if weights is None:
        runs, groupings, trials = _read_runs(space, points, read_groupings(blocks))
        runs = runs._replace(counts=trials * runs.counts)
        n, budget = _amounts_of(runs, n, cost, budget)
    elif blocks is not None:
        raise DesignError(
            "`blocks` groups whole runs. Give a row of `points` for each run, and leave out `weights`."
        )
    elif (counts := finite_array("`weights`", weights)).sum() > 1 and not (counts % 1).any():
        n = int(counts.sum()) if n is None else n
        budget = budget or (cost and cost.total(as_runs(space, "`points`", Stage(points, counts))))
    conditions = read_conditions(space, existing, n, prior_information, cost, budget)
    if isinstance(criterion, Compromise):
        study = _checked_aims(criterion, space, conditions)
    elif isinstance(criterion, Rivalry):
        if cost is not None:
            raise DesignError("`cost` does not go with rival models. Leave it out.")
        study = Discrimination.against(criterion, model, space, theta, conditions)
    else:
        study = Study.of(model, space, theta, criterion, robust, conditions, prove=prove)
    warn_of_theta(study)
    if weights is None:
        return _scored_runs(study, runs, groupings, trials)
    points = study.region.encode("`points`", points, skips=True)
    judged = study.at(Runs.of(points, shares("`weights`", weights, len(points), "point")))
    _check_capacities(judged.problem, judged.support)
    return design_from(study, bounded_design(study, judged), "given")


def _amounts_of(runs: Runs, n: Any, cost: Cost | None, budget: Any) -> tuple[int, Any]:
    """Return the number of some runs and the money for them, or raise if `n` or `budget` does not fit."""
    if n not in (None, total := int(runs.counts.sum())):
        raise DesignError(f"`n` is {n}, and `points` has {total} runs. Leave out `n`.")
    spent = cost and cost.total(runs)
    if spent and budget is not None and spent > number("`budget`", budget):
        raise DesignError(f"`points` cost {spent:g}, and `budget` is {budget:g}. Leave out `budget`.")
    return total, spent if budget is None else budget


def _are_points_and_weights(model: Any, theta: Any, points: Any) -> bool:
    """Return whether a linear model's `theta` and `points` look like misplaced points and weights."""
    is_linear = isinstance(model, Model) and not traits_of(model).needs_theta
    is_flat = isinstance(points, list | tuple | np.ndarray) and all(map(np.isscalar, points))
    if not (is_linear and is_flat):
        return False
    return isinstance(theta, Mapping) or len(points) == operator.length_hint(theta)


def _checked_aims(criterion: Compromise, space: Space, conditions: Conditions) -> Study:
    """Return a compromise's study, or raise unless it is for this space and these runs.

    The study has its own models and prior information.
    """
    study = aims_of(criterion)
    if conditions.prior_information is not None or not conditions.has_the_runs_of(study.conditions):
        raise DesignError(OTHER_CONDITIONS)
    if space_record(space) != space_record(study.space):
        raise DesignError(OTHER_CONDITIONS)
    return study


def _read_runs(space: Space, table: Any, groupings: Groupings) -> tuple[Runs, Groupings, int]:
    """Return the runs of a table, with each setting once in each block; their groupings; and their trials."""
    columns = read_table_of_runs(space, "`points`", table) or {}
    if "weight" in columns and "weight" not in space.names and "run" not in columns:
        raise DesignError(
            "`points` has a column 'weight', and no `weights` are given. Pass that column as `weights`, or "
            "drop it if each row is one run."
        )
    points = coordinates_in(space, "`points`", columns or table, skips=True)
    counts = counts_in_table(space, "`points`", columns)
    counts = np.ones(len(points)) if counts is None else finite_array("The counts of `points`", counts)
    runs = as_runs(space, "`points`", Stage(points, counts))
    runs = runs._replace(counts=np.array([whole("A count", count, 1) for count in runs.counts]))
    sizes = trials_in(space, "`points`", columns)
    if np.ptp(sizes):
        warn(
            "The runs differ in their `trials`, so each counts as one unit. To weigh them, pass those as "
            "`weights`."
        )
    trials = 1 if np.ptp(sizes) else whole("The column 'trials'", sizes[0], 1)
    if not (
        names := [blocks.name for blocks in groupings] or block_columns(columns.__contains__, space.names)
    ):
        return runs.pooled(), (), trials
    limits.GROUPED_RUNS.check("A design in blocks", n := int(counts.sum()))
    rows = np.arange(len(points)).repeat(counts.astype(int))
    groupings = tuple(
        Blocks.from_labels([blocks.labels[i] for i in rows], blocks.ratio, blocks.hard, name=blocks.name)
        if blocks.labels is not None and len(blocks.labels) == len(points)
        else blocks
        for blocks in groupings
    )
    labels = {
        name: np.array(sequence("A column", columns[name]), object)[rows] for name in {*names} & {*columns}
    }
    groupings = without_blocks("`points`", labels or None, space, groupings)[1]
    runs = Runs(points[rows], np.ones(n, int), blocks_of_each_run(groupings, n))
    check_hard_factors("`points`", space, runs, groupings)
    return runs.by_block().pooled(), groupings, trials


def _scored_runs(study: Study, runs: Runs, groupings: Groupings, trials: int) -> ExactDesign:
    """Return the user's own runs as an exact design, held against the study's optimum."""
    check_levels(study.model, study.space, len(study.bound.order), runs.points, "`points`")
    if not (inside := study.region.contains(runs.points)).all():
        warn(
            f"{runs.counts[~inside].sum()} of the {runs.counts.sum()} runs lie outside the space, such as "
            f"{study.region.describe(runs.points[~inside][0])}. They are scored, so the efficiency may be "
            "above 1."
        )
    elif study.space.capacity is not None:
        _check_capacities(study.problem, study.problem.support(runs.points, runs.shares))
    best = bounded_optimum(study, *solved(study, Settings(), first_guess(study)))
    aimed = study_in_blocks(study, groupings, best.judged.support.points)
    note = "" if best.converged else "The best approximate design had not converged."
    details = {"origin": "given", "groupings": groupings, "given": study.space.names, "printing": Printing()}
    best_value = best_independent_value(study, aimed, best.judged)
    return exact_design_from(aimed, runs, best_value, {}, note, trials=trials, **details)


def _check_capacities(problem: Problem, support: Support) -> None:
    """Raise if a design puts more runs at a setting than that can take."""
    if not problem.fits(design := pooled(support)):
        over = np.argmax(design.weights / problem.caps(design.points))
        raise DesignError(
            f"The design puts {design.weights[over] * (problem.runs or 1):.6g} runs at "
            f"{problem.region.describe(design.points[over])}, which is more than its capacity. Move some."
        )


@entry_point
def efficiency(design: Design | ExactDesign, reference: Design | ExactDesign) -> float:
    """Return the efficiency of `design` against `reference`, by the reference's model, theta and criterion.

    At 0.8, `design` needs 1 / 0.8 times as many runs for the same precision. Each design counts with its own
    blocks and `existing` runs. If only the reference has any runs, `design` takes the place of its new ones.
    Both count with the reference's prior information and its cost, under which it is money that is compared.

    Args:
        design, reference: two designs with the same factors. Their ranges may differ.

    Returns:
        The efficiency, which is above 1 if `design` is the better of the two.

    Example:
        >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
        >>> model = fl.Linear.from_formula("x", space)
        >>> half_range = fl.evaluate(model, space, points={"x": [0, 1]}, weights=[0.5, 0.5])
        >>> round(fl.efficiency(half_range, fl.optimal_design(model, space)), 3)
        0.5
    """
    for what, argument in (("`design`", design), ("`reference`", reference)):
        instance(what, argument, (Design, ExactDesign), "a Design or an ExactDesign (`evaluate` makes one)")
    study, details = study_of(reference), details_of(design)
    check_same_factors("`design`", design, study.space)
    runs = runs_of(design)._replace(
        points=coordinates_in(study.space, "`design`", settings_of(design), skips=True)
    )
    conditions = study.conditions
    if (earlier := details.conditions.earlier) is not None:
        points = coordinates_in(
            study.space, "`design`", Region(design.space).decode(earlier.points), skips=True
        )
        conditions = details.conditions._replace(
            earlier=earlier._replace(points=points), prior_information=conditions.prior_information
        )
        conditions = _at_cost(conditions, study.conditions.cost, runs, details.cost)
    conditions = conditions.in_blocks(ratios_of(details.groupings)) if details.groupings else conditions
    return efficiency_against(study, runs_of(reference), conditions, runs)


def _at_cost(conditions: Conditions, cost: Cost | None, runs: Runs, own_cost: float | None) -> Conditions:
    """Return a design's conditions with as many new runs, but at another cost or at none."""
    if cost == conditions.cost:
        return conditions
    n = runs.counts.sum() if runs.is_whole else conditions.n or (conditions.budget or 1) / (own_cost or 1)
    budget = None if cost is None else n * cost.total(runs) / runs.counts.sum()
    return conditions._replace(n=None if cost else max(round(n), 1), cost=cost, budget=budget)
