"""The plot of the efficiency that a small budget and a coarse grid cost."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ..backend.settings import entry_point
from ..base.checks import instance, sequence, whole
from ..base.errors import DesignError
from ..exact.grid import Grid
from ..space.region import Region
from ..study.aims import Compromise
from .compromise import compromise
from .exact import exact_design
from .optimal import optimal_design
from .results.approximate import Design
from .results.base import details_of, study_of


@entry_point
def plot_rounding(
    design: Design, n: Sequence[int] | None = None, grids: Sequence[Mapping[str, float] | None] | None = None
) -> Any:
    """Plot the exact design's efficiency against the number of runs, with a line for each grid.

    A budget or a grid that leaves the target inestimable has no mark.

    Args:
        design: the approximate design.
        n: the budgets; by default, from p to 32 p.
        grids: each as `exact_design` takes it; by default, about 100, 20 and 8 steps to each range.

    Returns:
        A matplotlib figure.

    Example:
        Three runs for a line have the efficiency sqrt(8 / 9), and four lose nothing.

        >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
        >>> design = fl.optimal_design(fl.Linear.from_formula("x", space), space)
        >>> figure = fl.plot_rounding(design, n=[3, 4])
        >>> np.round(figure.axes[0].lines[0].get_ydata(), 3).tolist()
        [0.943, 1.0]
    """
    return rounding_plot(design, n, grids, 1.0)


def rounding_plot(
    design: Design, n: Sequence[int] | None, grids: Sequence[Mapping[str, float] | None] | None, effort: float
) -> Any:
    """Return the figure of `plot_rounding`, with this `effort` for each exchange."""
    from ..report import plots

    instance("`design`", design, Design, "a Design, from optimal_design or evaluate")
    region, p = study_of(design).region, len(design.information)
    budgets = [p * 2**k for k in range(6)] if n is None else sequence("`n`", n)
    sizes = sorted({whole("Each of `n`", size, 1) for size in budgets})
    listed = (
        [_steps(region, count) for count in (100, 20, 8)] if grids is None else sequence("`grids`", grids)
    )
    steps = {_name(Grid(region, grid).by_name): grid for grid in listed}
    curves = {
        name: [_efficiency(design, size, grid, effort) for size in sizes] for name, grid in steps.items()
    }
    if all(math.isnan(value) for curve in curves.values() for value in curve):
        raise DesignError(
            "No budget on any of these grids estimates the target. Give more runs or finer steps."
        )
    return plots.rounding(sizes, curves, design.criterion.name)


def _efficiency(design: Design, n: int, grid: Mapping[str, float] | None, effort: float) -> float:
    """Return the efficiency of the exact design of `n` runs on a grid, or NaN if none can be made."""
    try:
        return exact_design(_for_budget(design, n), n, grid=grid, effort=effort).efficiency
    except DesignError:
        return math.nan


def _for_budget(design: Design, n: int) -> Design:
    """Return the design for `n` runs, where the best weights depend on their number."""
    conditions = details_of(design).conditions
    if conditions.amount is None or conditions.n == n:
        return design
    if isinstance(aims := design.criterion, Compromise):
        designs = {
            label: _for_budget(optimum, n) for label, optimum in zip(aims.labels, aims.designs, strict=True)
        }
        return compromise(designs, aims.weights)
    study = study_of(design)
    aim: dict[str, Any] = {
        "criterion": design.criterion,
        "robust": design.robust,
        "existing": design.existing,
        "prior_information": design.prior_information,
        "cost": conditions.cost,
        "budget": design.cost and n * design.cost,
    }
    return optimal_design(study.model, design.space, design.theta, **aim, n=n, start=design, progress=False)


def _steps(region: Region, count: int) -> dict[str, float]:
    """Return a round step for each continuous factor, so that its range has at least `count` steps."""

    def rounded(step: float) -> float:
        """Return the largest of 1, 2 or 5 times a power of ten that is at most `step`."""
        power = math.floor(math.log10(step) + 1e-9)
        return max(s for s in (float(f"{digit}e{power}") for digit in (1, 2, 5)) if s <= step * (1 + 1e-8))

    names = [region.space.names[j] for j in region.continuous]
    return {name: rounded(width / count) for name, width in zip(names, region.high - region.low, strict=True)}


def _name(steps: Mapping[str, Any]) -> str:
    """Return a grid in words, for the legend."""
    parts = [
        f"{name} at {len(step)} listed values" if isinstance(step, tuple) else f"{name} in steps of {step:g}"
        for name, step in steps.items()
    ]
    return ", ".join(parts) or "no grid"
