"""From an approximate design to whole runs."""

from collections.abc import Mapping

import numpy as np

from ..backend.settings import entry_point
from ..base import limits
from ..base.checks import choice, instance, number, read_seed, whole
from ..base.errors import DesignError
from ..exact.exchange import exchanged, rounded
from ..exact.grid import Grid
from ..exact.rules import Rules
from ..solver.rank import criterion_value
from ..solver.support import Support, in_order
from .results import Design, ExactDesign, aim, caution, estimable, measured
from .study import Study

METHODS = ("exchange", "forlion")


@entry_point
def exact_design(
    design: Design,
    n: int,
    *,
    grid: Mapping[str, float] | None = None,
    method: str = "exchange",
    max_replicates: int | None = None,
    min_gap: Mapping[str, float] | None = None,
    seed: int = 0,
    effort: float = 1.0,
) -> ExactDesign:
    """Whole runs, at settings that the device can be set to.

    Args:
        design: the approximate design.
        n: the number of runs.
        grid: a step for any continuous factor, by name. Its settings are then whole multiples of that step.
        method: "forlion" is the R package's rounding. "exchange" starts from that, moves runs between
            grid points, new ones included, and is never worse. It keeps a simplified design to its
            number of settings.
        max_replicates: the most runs at one setting.
        min_gap: a distance, by factor name. Any two distinct settings differ by that much in each of those.
        seed: for the exchange's random changes.
        effort: how long the exchange searches, as a multiple of the usual.
    """
    instance("`design`", design, Design, "a Design, from optimal_design or evaluate")
    choice("method", method, METHODS)
    study = design._study()
    n = enough_runs(study, n)
    seed, effort = read_seed(seed), number("`effort`", effort, positive=True)
    steps = Grid(study.region, grid)
    settings = len(design.points) if design._origin == "simplified" else n
    rules = Rules(steps, n, max_replicates, min_gap, settings)
    if study.budget.n not in (None, n):
        raise DesignError(
            f"These weights are for {study.budget.n} runs, beside existing runs or under capacities. "
            f"Solve it again with n={n}."
        )
    problem, support, _ = study.at(design.points, design.weights)
    support = estimable(problem, support)
    runs = (
        exchanged(problem, support, rules, effort, seed)
        if method == "exchange"
        else rounded(problem, support, rules)
    )
    if criterion_value(problem, runs._replace(weights=runs.weights / n)) == -np.inf:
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
    approximate = criterion_value(problem, support)
    runs = in_order(runs)[0]
    # Under a prior, the rule is fitted again: few runs may sit far from the approximate design's points.
    shares = runs._replace(weights=runs.weights / n)
    if study.rules is not None:
        problem, shares, _ = study.at(shares.points, shares.weights)
    return ExactDesign(
        **measured(study, problem, shares),
        counts=runs.weights.round().astype(int),
        efficiency=problem.objective.efficiency(criterion_value(problem, shares), approximate),
        grid=steps.by_name,
        _note="The approximate design had not converged."
        if design._origin == "solved" and not design.converged
        else caution(study, problem, shares) or _unspaced(rules, runs),
    )


def _unspaced(rules: Rules, runs: Support) -> str:
    if runs.weights.max() != rules.most or rules.by_name or rules.grid.steps.all():
        return ""
    return (
        "Without a step or a gap, settings that all but coincide count as distinct. Give `grid` or `min_gap`."
    )


def enough_runs(study: Study, n: int) -> int:
    n, least = whole("The number of runs", n, 1), -(-study.size // study.rank)
    if n < least and study.budget.existing is None and study.criterion.name in ("D", "A"):
        raise DesignError(f"Too few runs: {n} cannot estimate {study.size} parameters. Use at least {least}.")
    limits.RUNS.check("The budget", n)
    return n
