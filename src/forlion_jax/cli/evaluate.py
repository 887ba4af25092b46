"""The command `forlion evaluate`, which scores the user's own design against the best one for a config."""

from pathlib import Path
from typing import Any

from ..api.results import wording
from ..api.results.base import details_of
from ..api.score import efficiency, evaluate
from ..base.errors import warn
from ..report.tables import percent, significant
from ..space.rows import tallied
from ..study.runs import INDEPENDENT
from .config import read_config
from .designs import read_design
from .steps import Steps, best_design, with_fits


def evaluate_design(config_path: Path, design_path: Path, column: str | None, sheet: str | None) -> bool:
    """Print a design's efficiency against the best one for a config. Return whether the best converged."""
    with Steps() as steps:
        plan = read_config(config_path)
        points, weights, blocks, _ = read_design(
            design_path, plan.space, column, sheet, "--weights", plan.responses
        )
        if blocks is not None and (blocks != INDEPENDENT).any():
            warn(f"The runs of {design_path} are in blocks, and are taken as independent here.")
            points, weights = (points, weights) if isinstance(points, dict) else tallied(points, weights)
        plan = with_fits(plan, steps)
        # A design in counts is held against the best one of its own size.
        n = plan.units if (weights % 1).any() or weights.sum() < 2 else int(weights.sum())
        steps.begin("Finding the best design")
        best, aim = best_design(plan, n), plan.aims[0]
        steps.begin("Scoring the design")
        options: dict[str, Any] = {"criterion": best.criterion} if plan.is_compromise else aim.options
        scored = evaluate(
            aim.model, plan.space, aim.theta, points, weights, **options, existing=plan.existing, n=n
        )
    share = efficiency(scored, best)
    verdict = f"{wording.label(scored)}-efficiency {percent(share)} of the best design's"
    if 0 < share < 0.995:
        verdict += f": it needs {significant(1 / share)} times as many runs for the same precision"
    notes = [
        wording.theta_line(scored),
        wording.value_line(scored),
        wording.aims_line(scored),
        verdict,
        details_of(scored).note,
        "" if best.converged else f"The best design: {details_of(best).note}",
    ]
    print(wording.design_summary(scored)._replace(notes=notes).text(), end="")
    return best.converged
