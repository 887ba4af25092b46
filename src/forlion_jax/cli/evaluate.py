"""The command `forlion evaluate`, which scores the user's own design against the best one for a config."""

from pathlib import Path
from typing import Any

import numpy as np

from ..api.conditions import as_runs, coordinates_in
from ..api.exact import exact_design
from ..api.results import wording
from ..api.results.approximate import Design
from ..api.results.base import details_of
from ..api.results.exact import ExactDesign
from ..api.score import efficiency, evaluate
from ..base import limits
from ..base.errors import DesignError, warn
from ..files.writing import write_together
from ..pages.findings import Findings, outlooks_of
from ..pages.plan import Plan
from ..pages.report import report
from ..report.tables import percent, significant
from ..study.blocks import Blocks
from ..study.cost import Cost
from ..study.groupings import INDEPENDENT, is_within
from ..study.runs import Stage
from . import interrupts
from .config import read_config
from .designs import read_design
from .edits import check_is_folder
from .steps import Steps, best_design, with_fits

PAGE = "evaluation.html"


def evaluate_design(
    config_path: Path, design_path: Path, column: str | None, sheet: str | None, out: Path | None
) -> bool:
    """Print a design's efficiency, and write any report. Return whether the best design converged."""
    check_is_folder(out)
    with Steps() as steps:
        plan = read_config(config_path)
        trials = plan.exact.get("trials", 1)
        stage = read_design(
            design_path, plan.space, column, sheet, "--weights", plan.responses, trials=trials
        )
        is_whole = not (stage.counts % 1).any() and stage.counts.sum() > 1
        if out is not None and not is_whole:
            raise DesignError(
                f"{design_path} has shares of the runs, and a report needs whole runs. Give counts."
            )
        if not is_whole and _is_blocked(stage):
            warn(f"The shares of {design_path} are in blocks, and are taken as independent here.")
        plan = with_fits(plan, steps)
        # A design in counts is held against the best one of its own size.
        n = int(stage.counts.sum()) if is_whole else plan.units
        if is_whole and "cost" in plan.solver:  # Under a cost, that is the best for the same money.
            spent = Cost(plan.solver["cost"], plan.space).total(as_runs(plan.space, str(design_path), stage))
            plan = plan._replace(solver=plan.solver | {"budget": spent})
        steps.begin("Finding the best design")
        best, aim = best_design(plan, n), plan.aims[0]
        steps.begin("Scoring the design")
        options = aim.posed
        if plan.is_compromise:
            options = {"model": aim.model, "theta": aim.theta, "criterion": best.criterion}
        options |= {"existing": plan.existing, "n": n}
        options |= {key: plan.solver[key] for key in ("cost", "budget") if key in plan.solver}
        given = (
            _as_runs(stage, plan, design_path)
            if is_whole
            else {"points": stage.settings, "weights": stage.counts}
        )
        scored = evaluate(space=plan.space, **given, **options)
        is_compared = is_whole and (out is not None or scored.blocks is not None)
        rival = _best_like(scored, best, plan) if is_compared else None
        shown = [_text(scored, best, rival)]
        if out is not None:
            steps.begin("Drawing the report")
            plan = plan._replace(runs=int(scored.counts.sum()))
            result = Findings(plan, best, best, scored, efficiency(scored, best), outlooks_of(plan, scored))
            page = report(result._replace(warnings=steps.warnings, source=design_path, rival=rival))
            interrupts.last_chance()
            write_together({out / PAGE: page})
            shown.append(f"\nWrote {PAGE} in {out}\n")
    print("".join(shown), end="")
    return best.converged


def _is_blocked(stage: Stage) -> bool:
    """Return whether any of a design's rows are in a block."""
    return stage.blocks is not None and bool((stage.blocks != INDEPENDENT).any())


def _as_runs(stage: Stage, plan: Plan, path: Path) -> dict[str, Any]:
    """Return the `points` and `blocks` that `evaluate` takes for these units.

    Blocks have the config's `ratio`, and those of its `hard` factors that stay the same within them.
    """
    settings, used = stage.settings, stage.counts > 0
    points = coordinates_in(plan.space, str(path), settings, skips=True)[used]
    trials = plan.exact.get("trials", 1)
    trials = 1 if (stage.counts % trials).any() else trials
    counts, rows = stage.counts[used] // trials, np.arange(len(points))
    if "count" in plan.space.names:  # Each run then needs a row of its own.
        limits.SHEET.check(str(path), counts.sum())
        rows = rows.repeat(counts.astype(int))
    columns = dict(zip(plan.space.names, points[rows].T, strict=True))
    table = {"count": counts, **({"trials": [trials] * len(rows)} if trials > 1 else {}), **columns}
    planned = plan.exact.get("blocks")
    if stage.blocks is None or not _is_blocked(stage):
        if planned is not None:
            warn(
                f"The config has blocks, and {path} has no column 'block', so its runs are taken as "
                "independent."
            )
        return {"points": table}
    if planned is None:
        warn(
            f"The blocks of {path} are taken to have a variance ratio of 1. To choose that, add `blocks` to "
            "[design]."
        )
    groupings = []
    for j, labels in enumerate(stage.blocks[used][rows].T):
        like = planned[j] if planned and j < len(planned) else Blocks(1)
        hard = [name for name in like.hard if is_within(labels, columns[name])]
        groupings.append(Blocks.from_labels((labels + 1).tolist(), like.ratio, hard))
    return {"points": table, "blocks": groupings}


def _best_like(scored: ExactDesign, best: Design, plan: Plan) -> ExactDesign | None:
    """Return the best design found with as many runs in the same blocks, or for as much money; or None."""
    # The labels are in the order of the user's rows, which a design of the same shape can keep.
    blocks = details_of(scored).groupings
    options: dict[str, Any] = {
        key: plan.exact[key] for key in ("effort", "max_replicates", "min_gap") if key in plan.exact
    }
    options |= {"blocks": blocks, "trials": scored.trials}
    n = None if scored.cost and not blocks else int(scored.counts.sum())
    try:
        return exact_design(best, n, budget=scored.cost, grid=plan.grid, seed=plan.seed, **options)
    except DesignError as error:
        warn(f"There is no design of as many runs to set beside it. {error}")
        return None


def _text(scored: Design | ExactDesign, best: Design, rival: ExactDesign | None) -> str:
    """Return the design's table, with its efficiency against the best design and against any `rival`."""
    share, is_blocked = efficiency(scored, best), bool(details_of(scored).groupings)
    verdict = f"{wording.label(scored)}-efficiency {percent(share)} of the best design's"
    as_much = "as many runs" if scored.cost is None else "as much money"
    if is_blocked:
        verdict += ", whose runs are independent"
    elif 0 < share < 0.995:
        verdict += f": it needs {significant(1 / share)} times {as_much} for the same precision"
    like = f"with {as_much}{', in the same blocks' * is_blocked}"
    notes = [
        wording.theta_line(scored),
        wording.value_line(scored),
        wording.cost_line(scored),
        wording.aims_line(scored),
        ""
        if rival is None
        else f"It is {percent(efficiency(scored, rival))} as efficient as the best design found {like}.",
        verdict,
        wording.blocks_line(scored),
        details_of(scored).note,
        "" if best.converged else f"The best design: {details_of(best).note}",
    ]
    summary = (
        wording.exact_summary(scored) if isinstance(scored, ExactDesign) else wording.design_summary(scored)
    )
    return summary._replace(notes=notes).text()
