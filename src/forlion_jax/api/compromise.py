"""The compromise design, which serves several aims at once."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..backend.settings import entry_point, numbers_in_draws, placed_by_size
from ..base.checks import distinct_names, instance, sequence, shares
from ..base.errors import DesignError, warn
from ..files.saved import code_digests, space_record
from ..solver.drivers.python_driver import Settings
from ..study.aims import Compromise
from .optimal import solved_design
from .results.approximate import Design
from .results.base import aims_of, details_of
from .results.wording import label


@entry_point
def compromise(designs: Any, weights: Any = None) -> Design:
    """Find the design with the highest weighted mean of its log efficiencies against these designs.

    Args:
        designs: a list, or a dict by label. Each is optimal for its own model, theta and criterion, on the
            same space.
        weights: one for each design, as a list or a dict; equal by default.

    Returns:
        A `Design` whose `value` is that mean, and whose bound is on the weighted geometric mean of the
        efficiencies. Its `aims` has the efficiency for each aim. Its `model`, `theta` and `information` are
        those of the first.

    Example:
        Between a line and a parabola, the best compromise has 2/9 of the runs at the centre.

        >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
        >>> line = fl.optimal_design(fl.Linear.from_formula("x", space), space)
        >>> curve = fl.optimal_design(fl.Linear.from_formula("x + I(x**2)", space), space)
        >>> both = fl.compromise({"line": line, "curve": curve})
        >>> both.weights.round(2).tolist()
        [0.39, 0.22, 0.39]
    """
    labels = list(designs) if isinstance(designs, Mapping) else []
    listed = sequence("`designs`", list(designs.values()) if isinstance(designs, Mapping) else designs)
    if not listed:
        raise DesignError("`designs` is empty. Give the optimal design for each aim.")
    for design in listed:
        instance("Each of `designs`", design, Design, "a Design, from optimal_design")
    names = distinct_names("The labels", labels or [f"{j} ({label(d)})" for j, d in enumerate(listed, 1)])
    for name, design in zip(names, listed, strict=True):
        _check(name, design, listed)
    if isinstance(weights, Mapping):
        if set(weights) != set(labels):
            raise DesignError("`weights` goes by label, so give `designs` as a dict with the same labels.")
        weights = [weights[name] for name in names]
    weights = shares("`weights`", np.ones(len(listed)) if weights is None else weights, len(listed), "design")
    criterion = Compromise(tuple(listed), weights, names)
    points = np.concatenate([design.points for design in listed])
    amounts = np.concatenate([design.weights for design in listed]) / len(listed)
    with placed_by_size(numbers_in_draws(criterion)):
        return solved_design(aims_of(criterion), (points[amounts > 0], amounts[amounts > 0]), Settings())


def _check(name: str, design: Design, designs: list[Design]) -> None:
    """Raise if a design cannot be an aim beside the others."""
    first, conditions = designs[0], details_of(design).conditions
    if isinstance(design.criterion, Compromise):
        raise DesignError(f"Aim {name} is itself a compromise. List its own aims in its place.")
    if any(describe(design.space) != describe(first.space) for describe in (space_record, code_digests)):
        raise DesignError(
            f"Aim {name} is on {design.space}, and the first on {first.space}. Solve all on one space."
        )
    earlier = designs[: next(j for j, aim in enumerate(designs) if aim is design)]
    if not all(conditions.has_the_runs_of(details_of(aim).conditions) for aim in earlier):
        raise DesignError(
            f"Aim {name} has other `existing` runs or another `n`, `cost` or `budget` than the first. "
            "Give all the same."
        )
    if not design.efficiency_bound:
        raise DesignError(
            f"The design for aim {name} cannot estimate its target. Give one from optimal_design."
        )
    if design.efficiency_bound < 0.999:
        warn(f"The design for aim {name} may not be optimal, so the efficiency against it may be too high.")
