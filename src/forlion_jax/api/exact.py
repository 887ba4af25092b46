"""The call that turns an approximate design into whole runs."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..backend.settings import entry_point
from ..base import limits
from ..base.checks import choice, instance, number, read_seed, whole
from ..base.errors import DesignError
from ..exact.budget import Budget
from ..exact.driver import METHODS, Search, best_runs, enough_runs, fewest_settings
from ..exact.grid import Grid
from ..exact.included import best_runs_including
from ..exact.layout import Layout, read_layout
from ..exact.rules import Rules
from ..exact.whole_plots import check_whole_plots
from ..models.traits import ResponseKind
from ..space.region import Region
from ..study.blocking import best_independent_value, study_in_blocks
from ..study.blocks import Blocks, read_groupings
from ..study.measures import estimable
from ..study.study import Study
from .conditions import coordinates_in, counts_in_table, read_budget, read_table_of_runs
from .progress import shows_progress
from .results.approximate import Design
from .results.base import details_of, runs_of, study_of, with_details
from .results.exact import ExactDesign, exact_design_from


@entry_point
@shows_progress("Choosing runs")
def exact_design(
    design: Design,
    n: int | None = None,
    *,
    grid: Mapping[str, Any] | None = None,
    method: str = "exchange",
    max_replicates: int | None = None,
    min_gap: Mapping[str, float] | None = None,
    seed: int = 0,
    effort: float = 1.0,
    blocks: Blocks | Sequence[Blocks] | None = None,
    given: Any = None,
    max_settings: int | None = None,
    shared: Sequence[str] = (),
    progress: bool | None = None,
    trials: int | None = None,
    include: Any = None,
    budget: float | None = None,
) -> ExactDesign:
    """Turn an approximate design into whole runs, at settings that the device can be set to.

    Args:
        design: the approximate design.
        n: the number of runs. Under a `budget`, it may be left open.
        grid: a step for any continuous factor, by name. Its settings are then whole multiples of that step.
            A list in its place holds the only values.
        method: "forlion" is the R package's rounding. "exchange" starts from that, moves runs between
            grid points, new ones included, and is never worse. It keeps a simplified design to its
            number of settings.
        max_replicates: the most runs at one setting.
        min_gap: a distance, by factor name. Any two distinct settings differ by that much in each of those.
            For `Times`, it is the least time between two samples from one subject.
        seed: for the exchange's random changes.
        effort: how long the exchange searches, as a multiple of the usual.
        blocks: the groups that the runs come in, and any factors that are hard to change. A list gives
            several groupings, nested or crossed.
        given: a table with a row for each run, of the factors that cannot be chosen. Its rows fill any
            blocks in order, unless it has a column `block` or the blocks are `Blocks.from_labels`.
        max_settings: the most distinct settings.
        shared: the factors that are the same in every run.
        progress: as for `optimal_design`.
        trials: the units that each run tests, as a dish holds 20 seeds, if each falls into a category. `n`,
            the blocks' sizes and the result's `counts` are then in dishes.
        include: a table of runs that must be made, such as centre points, with a row for each or a column
            `count`. They count towards `n`, and are dealt evenly to any blocks. The grid, `max_replicates`
            and `min_gap` apply only to the other runs.
        budget: the most that all the runs may cost, if the design has a `cost`. Without one, the `n` runs
            are those that give the most information for what they cost.

    Returns:
        An `ExactDesign`, whose `efficiency` is against `design`.

    Example:
        >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
        >>> design = fl.optimal_design(fl.Linear.from_formula("x", space), space)
        >>> exact = fl.exact_design(design, 10, method="forlion")
        >>> exact.points.tolist(), exact.counts.tolist()
        ([[-1.0], [1.0]], [5, 5])
    """
    instance("`design`", design, Design, "a Design, from optimal_design or evaluate")
    choice("method", method, METHODS)
    study, origin = study_of(design), details_of(design).origin
    money = read_money(design, n, budget, trials)
    if n is None:
        assert money is not None
        n, money = _runs_for(money, design, blocks, given, include)
    n = enough_runs(study, n)
    search = Search(
        method, number("`effort`", effort, positive=True), read_seed(seed), origin == "simplified"
    )
    trials = read_trials(study, trials, n)
    layout = read_layout(study.space, n, blocks, given, shared, max_settings)._replace(trials=trials)
    included = read_include(study, include, layout)
    rules = Rules(Grid(study.region, grid), max(n - len(included), 1), max_replicates, min_gap)
    if study.conditions.n not in (None, n * trials):
        raise DesignError(
            f"These weights are for {study.conditions.n} runs, beside existing runs, with prior information "
            f"or under capacities. Solve it again with n={n * trials}"
            + (
                f", since both that and `existing` count single units, and not runs of {trials}."
                if trials > 1
                else "."
            )
        )
    best = estimable(study.at(runs_of(design)))
    aimed = study_in_blocks(study, layout.groupings, best.support.points)
    note = check_whole_plots(aimed, rules, layout)
    if len(included):
        runs = best_runs_including(study, included, rules, layout, search, money)
    else:
        runs = best_runs(aimed, best, rules, layout, search, money)
    if runs.counts.sum() != n * trials:
        note = check_whole_plots(aimed, rules, layout.resized(study.space, int(runs.counts.sum()) // trials))
    if origin == "solved" and not design.converged:
        note = "The approximate design had not converged."
    exact = exact_design_from(
        *(aimed, runs, best_independent_value(study, aimed, best), rules.grid.by_name, note),
        origin="rounded",
        groupings=layout.groupings,
        trials=trials,
        given=tuple(np.array(study.space.names, object)[layout.given]),
    )
    return exact if details_of(exact).note else with_details(exact, note=_unspaced(rules, exact.counts))


def read_money(design: Design, n: Any, budget: Any, trials: Any) -> Budget | None:
    """Return what the runs may cost, or None if they have no cost."""
    conditions, trials = details_of(design).conditions, whole("`trials`", 1 if trials is None else trials, 1)
    budget = read_budget(budget, conditions.cost)
    solved_for = conditions.budget and conditions.budget / trials
    if n is None and not (budget or solved_for):
        raise DesignError(f"Give the number of runs as `n`{', or a `budget`' * bool(conditions.cost)}.")
    if conditions.cost is None or design.cost is None:
        return None
    if budget and solved_for and not math.isclose(budget, solved_for):
        raise DesignError(
            f"These weights are for a budget of {conditions.budget:g}, beside existing runs or with prior "
            f"information. Solve it again with budget={budget * trials:g}"
            + f", since that counts single units, and not runs of {trials}" * (trials > 1)
            + "."
        )
    if amount := budget or solved_for:
        return Budget(conditions.cost, amount, is_limit=True, any_number=n is None)
    return Budget(conditions.cost, whole("The number of runs", n, 1) * design.cost, False, False)


def _runs_for(budget: Budget, design: Design, blocks: Any, given: Any, include: Any) -> tuple[int, Budget]:
    """Return the number of runs that a budget about buys, unless the layout sets it; and that budget."""
    sizes: list[Any] = [grouping.size for grouping in read_groupings(blocks)]
    if given is not None or (sizes and include is not None):
        raise DesignError("With `given`, or with `include` in blocks, give the number of runs as `n`.")
    if listed := [size for size in sizes if isinstance(size, tuple)]:
        return sum(listed[0]), budget._replace(any_number=False)
    size = math.lcm(*sizes)
    study = study_of(design)
    included = included_points(study, include)
    left = budget.amount - budget.cost(included).sum()
    n = max(
        min(left / (design.cost or 1) * (1 + 1e-9), 1e15) // size, math.ceil(fewest_settings(study) / size)
    )
    return len(included) + int(n) * size, budget


def read_trials(study: Study, trials: Any, n: int) -> int:
    """Return the units in each of `n` runs, or raise if the study's runs cannot have several."""
    if trials is None or (trials := whole("`trials`", trials, 1)) == 1:
        return 1
    kinds = {part.traits.response for part in getattr(study, "studies", [study])}
    if not kinds <= {ResponseKind.BINARY, ResponseKind.CATEGORY}:
        raise DesignError(
            "`trials` is for units that each fall into a category, as seeds that germinate or do not. Leave "
            "it out, and take a run's total or mean as its response."
        )
    if study.space.capacity is not None or "trials" in study.space.names:
        raise DesignError("`trials` goes with neither capacities nor a factor of that name. Leave one out.")
    limits.RUNS.check("The budget, in units,", n * trials)
    return trials


def included_points(study: Study, include: Any) -> np.ndarray:
    """Return a point for each run that must be made."""
    space = study.space
    if include is None:
        return np.zeros((0, len(space.names)))
    columns = read_table_of_runs(space, "`include`", include) or {}
    settings = Region(space).decode(coordinates_in(space, "`include`", columns or include))
    points, counts = study.region.encode("`include`", settings), counts_in_table(space, "`include`", columns)
    counts = [1] * len(points) if counts is None else [whole("A count", count, 0) for count in counts]
    limits.SHEET.check("`include`", sum(counts))
    return points.repeat(counts, axis=0)


def read_include(study: Study, include: Any, layout: Layout) -> np.ndarray:
    """Return the `included_points`, or raise if the design cannot have such runs."""
    space, points = study.space, included_points(study, include)
    if include is None:
        return points
    if len(points) > layout.n:
        raise DesignError(f"`include` has {len(points):,} runs, and the design {layout.n:,}. Raise `n`.")
    if not layout.easy.all() or layout.capped or space.capacity is not None:
        raise DesignError(
            "`include` goes with none of `given`, `shared`, `max_settings`, `hard` factors and capacities. "
            "Pass its runs to optimal_design as `existing` instead, and add them to the run sheet."
        )
    if not study.has_one_model:
        raise DesignError(
            "`include` goes with one model. Give each aim of a compromise those runs as `existing`."
        )
    return points


def _unspaced(rules: Rules, counts: np.ndarray) -> str:
    """Return a note if a limit on replicates binds, and could be evaded by settings a hair apart."""
    if counts.max() != rules.most or rules.by_name or rules.grid.steps.all():
        return ""
    return (
        "Without a step or a gap, settings that all but coincide count as distinct. Give `grid` or `min_gap`."
    )
