"""From an approximate design to whole runs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..backend.settings import entry_point
from ..base import limits
from ..base.checks import choice, instance, number, read_seed, whole
from ..base.errors import DesignError
from ..exact.blocks import Blocks
from ..exact.exchange import exchanged, rounded
from ..exact.grid import Grid
from ..exact.layouts.layout import read_layout
from ..exact.rules import Rules
from ..solver.problem import Problem
from ..solver.rank import criterion_value
from ..solver.support import Support, in_order
from .blocking import Blocking, absorbed_by, best_contrasts, check_whole_plots, for_contrasts, judged
from .layouts import in_layout
from .progress import shows_progress
from .results import Design, ExactDesign, aim, caution, estimable, measured
from .study import Study

METHODS = ("exchange", "forlion")


@entry_point
@shows_progress("Choosing runs")
def exact_design(
    design: Design,
    n: int,
    *,
    grid: Mapping[str, Any] | None = None,
    method: str = "exchange",
    max_replicates: int | None = None,
    min_gap: Mapping[str, float] | None = None,
    seed: int = 0,
    effort: float = 1.0,
    blocks: Blocks | None = None,
    given: Any = None,
    max_settings: int | None = None,
    shared: Sequence[str] = (),
    progress: bool | None = None,
) -> ExactDesign:
    """Whole runs, at settings that the device can be set to.

    Args:
        design: the approximate design.
        n: the number of runs.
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
        blocks: the groups that the runs come in, and any factors that are hard to change.
        given: a table with a row for each run, of the factors that cannot be chosen. Its rows fill any
            blocks in order.
        max_settings: the most distinct settings.
        shared: the factors that are the same in every run.
        progress: as for `optimal_design`.
    """
    instance("`design`", design, Design, "a Design, from optimal_design or evaluate")
    choice("method", method, METHODS)
    study = design._study()
    n = enough_runs(study, n)
    seed, effort = read_seed(seed), number("`effort`", effort, positive=True)
    layout = read_layout(study.space, n, blocks, given, shared, max_settings)
    settings = min(len(design.points) if design._origin == "simplified" else n, layout.most)
    rules = Rules(Grid(study.region, grid), n, max_replicates, min_gap, settings)
    if study.budget.n not in (None, n):
        raise DesignError(
            f"These weights are for {study.budget.n} runs, beside existing runs or under capacities. "
            f"Solve it again with n={n}."
        )
    problem, support, _ = study.at(design.points, design.weights)
    if blocks is not None:
        problem.information.local.block_effects()  # a model that takes none says why
    support = estimable(problem, support)
    aimed, absorbed, labels, note = study, absorbed_by(study, layout.ratio, support.points), None, ""
    tied = layout.tied or rules.between_samples or layout.most < min(n, len(support.points))
    # A subject's times are best moved together, and a cap leaves too few settings to move a run at a time.
    together = (study.space._times and design._origin != "simplified") or layout.most == len(
        support.points
    ) < n
    # So are the runs that hold each other in place at a corner of the criterion.
    function = problem.objective.terms.function
    together |= function is not None and not function.smooth
    if tied or (together and method == "exchange"):
        if method == "forlion":
            raise DesignError(
                "The paper's rounding cannot keep runs or samples tied together. Leave out `method`."
            )
        aimed = for_contrasts(study, absorbed)
        note = check_whole_plots(study, rules, blocks, layout.blocks.max() + 1, absorbed) if blocks else ""
        runs, labels = in_layout(study, aimed, support, rules, layout, blocks, absorbed, effort, seed)
    else:
        runs = _independent(study, problem, support, rules, method, effort, seed)
        if len(runs.points) > layout.most:
            runs, _ = in_layout(study, study, support, rules, layout, None, absorbed, effort, seed)
    counts = runs.weights.round().astype(int)
    blocking = None if blocks is None or labels is None else Blocking(blocks, labels, counts)
    approximate = (
        criterion_value(problem, support) if aimed is study else best_contrasts(study, aimed, support)
    )
    # Under a prior, the rule is fitted again: few runs may sit far from the approximate design's points.
    problem, shares = judged(aimed, runs.points, counts / n, blocking)
    note = note or caution(study, problem, shares) or _unspaced(rules, runs)
    fields = measured(aimed, problem, shares, absorbed)
    if aimed is not study:
        fields.update(criterion=study.criterion, _optima=study.optima)
    return ExactDesign(
        **fields,
        counts=counts,
        efficiency=problem.objective.efficiency(criterion_value(problem, shares), approximate),
        grid=rules.grid.by_name,
        blocks=blocking and blocking.labels,
        _blocks=blocks,
        _given=tuple(name for name, own in zip(study.space.names, layout.given, strict=True) if own),
        _note="The approximate design had not converged."
        if design._origin == "solved" and not design.converged
        else note,
    )


def _independent(
    study: Study, problem: Problem, support: Support, rules: Rules, method: str, effort: float, seed: int
) -> Support:
    n, searched = rules.n, study.for_exchanges(problem)
    if method == "forlion":
        runs = rounded(problem, support, rules)
    elif searched is problem:
        runs = exchanged(problem, support, rules, effort, seed)
    else:
        start = searched.support(*support[:2])
        both = exchanged(searched, start, rules, effort, seed), rounded(searched, start, rules)
        finalists = [problem.support(*own[:2]) for own in both]
        runs = max(finalists, key=lambda own: criterion_value(problem, own._replace(weights=own.weights / n)))
    if criterion_value(problem, runs._replace(weights=runs.weights / n)) > -np.inf:
        return in_order(runs)[0]
    if method == "forlion":
        raise DesignError(
            f"Rounding to {n} runs on this grid leaves a design that cannot estimate {aim(problem)}. "
            "Use method='exchange', more runs or finer steps."
        )
    if rules.limited or rules.by_name:
        raise DesignError(
            f"No design of {n} runs was found that keeps {rules} and estimates {aim(problem)}. "
            "Loosen one of those, or use more runs."
        )
    raise DesignError(
        f"Too few runs: no design of {n} was found that estimates {aim(problem)}. Use more runs."
    )


def _unspaced(rules: Rules, runs: Support) -> str:
    if runs.weights.max() != rules.most or rules.by_name or rules.grid.steps.all():
        return ""
    return (
        "Without a step or a gap, settings that all but coincide count as distinct. Give `grid` or `min_gap`."
    )


def enough_runs(study: Study, n: int) -> int:
    n, least = whole("The number of runs", n, 1), -(-study.size // study.rank)
    if n < least and study.budget.existing is None and study.criterion.name in ("D", "A", "E"):
        raise DesignError(f"Too few runs: {n} cannot estimate {study.size} parameters. Use at least {least}.")
    limits.RUNS.check("The budget", n)
    return n
