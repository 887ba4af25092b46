"""The search for the best whole runs from an approximate design, with the errors if there are none."""

import contextlib
from typing import NamedTuple

import numpy as np

from ..base import limits
from ..base.checks import whole
from ..base.errors import DesignError, listing
from ..models.traits import ResponseKind
from ..solver.support import Support, in_order
from ..space.space import times_of
from ..study.measures import lacking, target_in_words
from ..study.runs import Runs
from ..study.study import Judged, Study
from .arrays.aliasing import least_aliased
from .budget import Budget, best_counts, per_run
from .exchange.retries import MOST_LISTED
from .exchange.scoring import Arrangement
from .exchange.search import Task, best_arrangements
from .layout import Layout
from .placing import rounded
from .rules import Rules
from .sizes import best_over_sizes
from .versions import in_versions

METHODS = ("exchange", "forlion")
# A worst case is approached by ever sharper surrogates. For G, each adds the worst places so far.
_PENALTIES = 1e3, 1e4, 1e4, 1e5, 1e5, 1e6, 1e7, 1e7


class Search(NamedTuple):
    """How to search for an exact design. The first three are arguments of `exact_design`.

    Attributes:
        keeps_settings: whether the runs are to use no more settings than the approximate design, if they can.
    """

    method: str
    effort: float
    seed: int
    keeps_settings: bool


def enough_runs(study: Study, n: int) -> int:
    """Return the number of runs, or raise if so few cannot estimate what the criterion needs."""
    n, least = whole("The number of runs", n, 1), fewest_settings(study)
    if n < least:
        raise DesignError(f"Too few runs: {n} cannot estimate {study.size} parameters. Use at least {least}.")
    limits.RUNS.check("The budget", n)
    return n


def fewest_settings(study: Study) -> int:
    """Return a number of settings below which no design has a value."""
    if study.conditions.adds_information or not study.aim.needs_full_rank:
        return 1
    return -(-(study.size - (0 if study.absorbed is None else study.absorbed.shape[1])) // study.rank)


def best_runs(
    study: Study, best: Judged, rules: Rules, layout: Layout, search: Search, budget: Budget | None = None
) -> Runs:
    """Return the best runs found that keep the rules, layout and budget, given the `best` approximate design.

    The result counts units, of which each run has `layout.trials`.
    """
    if _has_versions(study, layout, budget):
        free = layout._replace(groupings=()).resized(study.space, layout.n)
        runs = best_runs(study, best, rules, free, search, budget)
        return sorted_by_block(in_versions(study, runs, layout, search.seed))
    settings, function = len(best.support.points), best.problem.objective.terms.function
    design = study.conditions.runs_in(best.support)
    if budget is not None and budget.is_limit:
        study = study.under(study.conditions._replace(budget=budget.amount * layout.trials))
    tied = layout.tied or bool(rules.between_samples) or layout.most < min(rules.n, settings)
    if search.method == "forlion":
        if tied:
            raise DesignError(
                "The paper's rounding cannot keep runs or samples tied together. Leave out `method`."
            )
        if len((runs := _rounded_runs(study, best, rules, budget)).points) <= layout.most:
            return runs._replace(counts=layout.trials * runs.counts)
    # A subject's times are best moved together, and a cap leaves too few settings to move a run at a time.
    together = (times_of(study.space) and not search.keeps_settings) or layout.most == settings < rules.n
    # So are the runs that hold each other in place at a corner of the criterion.
    together = together or (function is not None and not function.smooth)
    absorbed = np.zeros((study.size, 0)) if study.absorbed is None else study.absorbed
    task = Task(rules, layout, absorbed, singly=not (tied or together), seed=search.seed, budget=budget)
    # A simplified design keeps its number of settings, or takes as few more as `max_replicates` needs.
    fewest = max(settings, -(-rules.n // (rules.most or rules.n)))
    if search.keeps_settings and len(np.unique(layout.values, axis=0)) <= fewest < layout.most:
        with contextlib.suppress(DesignError):  # a design that cannot do with so few settings has more
            capped = task._replace(layout=layout._replace(most=fewest))
            return _exchanged_runs(study, design, capped, search.effort)
    runs = _exchanged_runs(study, design, task, search.effort)
    is_free = task.singly and not (layout.capped or rules.by_name or search.keeps_settings or budget)
    return least_aliased(study, runs, rules.most, search.seed) if is_free and study.has_one_model else runs


def _has_versions(study: Study, layout: Layout, budget: Budget | None) -> bool:
    """Return whether the blocks do nothing but deal a fixed number of choice sets into versions."""
    is_choice = study.has_one_model and study.traits.response is ResponseKind.CHOICE
    is_free = not (layout.plots or layout.given.any() or (budget and budget.any_number))
    return is_choice and bool(layout.groupings) and is_free


def _rounded_runs(study: Study, best: Judged, rules: Rules, budget: Budget | None) -> Runs:
    """Return the paper's rounding of the approximate design. Raise if it cannot estimate the targets.

    If the number of runs is open, it falls until they keep to the budget.
    """
    problem, design = best.problem, best.support
    if budget is not None:
        problem = per_run(problem, budget, rules.n)
        design = problem.support(*study.conditions.runs_in(design)[:2])
    points, counts, _ = in_order(rounded(problem, design, rules))[0]
    runs = Runs.of(points, counts.round().astype(int))
    if budget is not None and budget.is_exceeded(points, counts):
        if budget.any_number and rules.n > 1:
            fewer = min(rules.n - 1, int(rules.n / budget.share(points, counts)) + 1)
            return _rounded_runs(study, best, rules.resized(fewer), budget)
        raise DesignError(
            f"Rounding to {rules.n} runs costs {budget.cost.total(runs):g}, which is over the budget. Use "
            "method='exchange', or leave out `n`."
        )
    if study.judged(best.problem, runs).value == -np.inf:
        raise DesignError(
            f"Rounding to {rules.n} runs on this grid leaves a design that cannot estimate "
            f"{target_in_words(best.problem)}. Use method='exchange', more runs or finer steps."
        )
    return runs


def _exchanged_runs(study: Study, design: Runs, task: Task, effort: float) -> Runs:
    """Return the best runs that the exchange finds, in any number if a budget leaves that open."""
    rules, layout = task.rules, task.layout
    if task.budget is None or not task.budget.any_number:
        return _best_finalist(study, design, task, effort)[1]
    # The batch adds and drops runs by itself, if it can hold them.
    settles_it = task.singly and (layout.n < MOST_LISTED / 2 or not (rules.limited or rules.by_name))
    budget = task.budget._replace(any_number=settles_it)

    def search(n: int, share: float) -> tuple[float, Runs]:
        """Return the best runs from `n` of them, by this share of the effort, after their value."""
        resized = task._replace(rules=rules.resized(n), layout=layout.resized(study.space, n), budget=budget)
        return _best_finalist(study, design, resized, share * effort)

    return best_over_sizes(search, layout.n, fewest_settings(study), layout.step, settles_it)


def _best_finalist(study: Study, design: Runs, task: Task, effort: float) -> tuple[float, Runs]:
    """Return the value of the best runs found, and the runs, sorted by their block and their setting."""
    rules, layout = task.rules, task.layout
    if layout.most < (least := fewest_settings(study)):
        raise DesignError(
            f"Too few settings: {layout.most} cannot estimate {study.size} parameters. Raise `max_settings` "
            f"to {least} or more."
        )
    finalists, kept = _finalists(study, design, task, effort), _kept(task)
    if not finalists:
        raise DesignError(f"No design of {layout.n} runs was found that keeps {kept}. Loosen one of those.")
    value, judged, best = finalists[0]
    if value == -np.inf and task.budget is not None and task.budget.is_limit:
        raise DesignError(
            f"No design was found that keeps {kept} and estimates {target_in_words(judged.problem)}. Raise "
            "the budget."
        )
    if value == -np.inf and not (layout.tied or layout.capped or rules.limited or rules.by_name):
        raise DesignError(
            f"Too few runs: no design of {layout.n} was found that estimates "
            f"{target_in_words(judged.problem)}. Use more runs."
        )
    if value == -np.inf:
        raise DesignError(
            f"No design of {layout.n} runs was found that keeps {kept} and estimates {lacking(judged)} "
            "Loosen one of those, or use more runs."
        )
    if layout.kept_by(ordered := rules.grid.standard(best.points), best.strata):
        best = best._replace(points=ordered)
    return value, sorted_by_block(_as_runs(best, layout))


def sorted_by_block(runs: Runs) -> Runs:
    """Return the runs with each setting once in each block, sorted by their block and their setting."""
    runs = runs.pooled()
    return runs.take(in_order(Support(runs.points, runs.counts, runs.points))[1]).by_block()


def _finalists(
    study: Study, design: Runs, task: Task, effort: float
) -> list[tuple[float, Judged, Arrangement]]:
    """Return the arrangements that the search ends with, by the criterion's own value from the best down."""
    problem = study.at(design).problem
    if study.absorbed is not None and study.aim.is_determinant and study.robust != "maximin":
        # The search fills in what is absorbed. So the whole determinant serves, and is followed exactly.
        whole = study.absorbing(None)
        searched = whole.for_exchanges(whole.at(design).problem)
    else:
        searched = study.for_exchanges(problem)
    if task.budget is not None:
        design, budget = best_counts(searched, design, task.budget, task.layout.n)
        design, task = design._replace(counts=design.counts / task.layout.n), task._replace(budget=budget)
        searched = per_run(searched, budget, task.layout.n)
    start = searched.support(design.points, design.counts)
    finalists, stages = list[tuple[float, Judged, Arrangement]](), [(0.0, effort)]
    if (function := searched.objective.terms.function) is not None and not function.smooth:
        stages = [(30.0, effort), (1e3, effort / 2), *((penalty, 0.0) for penalty in _PENALTIES)]
    for penalty, stage_effort in stages:
        earlier = finalists[0][2] if finalists else None
        if penalty:
            searched = searched.replace(objective=searched.objective.sharpened(penalty))
        for arrangement in best_arrangements(searched, start, task, stage_effort, earlier):
            judged = study.judged(problem, _as_runs(arrangement, task.layout))
            finalists.insert(0, (judged.value, judged, arrangement))
            if penalty and arrangement is not earlier and searched.groups == problem.groups:
                searched = searched.tightened(judged.support)
        finalists.sort(key=lambda finalist: -finalist[0])
    return finalists


def _as_runs(arrangement: Arrangement, layout: Layout) -> Runs:
    """Return an arrangement's units, in their blocks if the layout has any."""
    blocks = layout.blocks[arrangement.strata] if layout.groupings else None
    return Runs.of(arrangement.points, layout.trials * arrangement.counts.round().astype(int), blocks)


def _kept(task: Task) -> str:
    """Return in words all that a design must keep."""
    rules, layout, budget = task.rules, task.layout, task.budget
    names = np.array(rules.region.space.names, object)
    named = {
        "the blocks": bool(layout.groupings),
        f"the given {listing(names[layout.given])}": layout.given.any(),
        f"one value of {listing(names[layout.shared])}": layout.shared.any(),
        f"max_settings={layout.most}": layout.capped,
        str(rules): bool(str(rules)),
        f"to the budget of {budget.amount if budget else 0:g}": budget is not None and budget.is_limit,
    }
    return " and ".join(name for name, applies in named.items() if applies)
