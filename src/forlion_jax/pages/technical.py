"""The technical details at the end of a report, with all that repeats it."""

import hashlib
import importlib.metadata
import platform
import shlex
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..api.results import wording
from ..api.results.approximate import Design
from ..api.results.base import details_of, study_of
from ..api.results.exact import ExactDesign
from ..api.rounding import rounding_plot
from ..criteria.base import criterion_traits
from ..models.traits import ResponseKind
from ..parameters.draws import Draws
from ..parameters.names import shown_names
from ..parameters.prior import Prior
from ..report.tables import Summary, significant
from ..space.region import Region
from ..space.space import set_size_of, times_of
from .findings import Findings
from .page import Page
from .plan import Plan

_LARGEST_ATTACHMENT = 2**22
_EFFORT = 0.05  # for the designs that are only marks on a plot


def standard_errors(page: Page, exact: ExactDesign, sigma: float | None, heading: str) -> None:
    """Add the table of the standard errors of the parameters, and of the criterion's target if it has one."""
    study = study_of(exact)
    title = "The standard errors that these runs should give, for the factors in their own units"
    if study.traits.response is ResponseKind.CHOICE:
        title = (
            "The standard errors from one respondent. Divide them by the root of the number of respondents"
        )
    if sigma is None and study.traits.needs_sigma:
        sigma, title = 1.0, f"{title}, if the errors' standard deviation is 1"
    names = shown_names(study.names, study.size)
    errors = list(exact.standard_errors(sigma=sigma))
    if study.aim.is_one_quantity:
        names = ["the chosen quantity", *names]
        errors = [exact.standard_errors(target=exact.criterion, sigma=sigma), *errors]
    cells = [significant(error) if np.isfinite(error) else "not estimable" for error in errors]
    title += ", as medians over the parameters' values." if isinstance(exact.theta, Draws | Prior) else "."
    page.heading(heading)
    page.table(Summary(title, [("parameter", names), ("standard error", cells)]))


def optimality(page: Page, plan: Plan, result: Findings) -> None:
    """Add what the bound means, the approximate design, its sensitivity, and other budgets and steps."""
    design, exact = result.design, result.exact
    page.heading("What the efficiency means")
    text = (
        f"It is the {wording.label(design)}-efficiency, if the model holds, against the best approximate "
        "design: one that may put any share of the runs at any setting. A design that is 80% efficient "
        f"needs 1 / 0.8 times as {'many runs' if design.cost is None else 'much money'} for the same "
        "precision. "
    )
    text += "With few runs, even the best choice of whole runs may fall short of 100%. " * (exact is not None)
    if design.proved:
        text += "The bound is proved for every setting in the region."
    else:
        text += (
            "The bound was found by search, which covers the region widely but could miss a very narrow peak."
        )
        text += " The model is costly, so the search tried fewer settings than usual." * design.thin
        if wording.was_cut_short(design):
            text += " It was stopped before its end."
        elif not design.exhaustive:
            text += " It left out some combinations of levels or pieces of the region."
        text += details_of(design).obstacle and f" It is not proved: {details_of(design).obstacle}."
    if any(aim.potential for aim in plan.aims):
        text += " It counts the potential terms, which the power and the standard errors leave out."
    elif design.prior_information is not None:
        text += " It counts the prior information, as the standard errors do."
    page.paragraph(text)
    page.heading("The approximate design")
    summary = wording.design_summary(design)
    value = f"Its criterion{', scaled to one run' * (design.cost is None)}: {wording.value_line(design)}."
    if exact is None or (exact.efficiency > 1 - 1e-9 and summary.columns[:-1] == result.runs().columns[:-1]):
        page.paragraph(f"It is the design at the top of this page. {value}")
    else:
        page.table(summary._replace(notes=[value, details_of(design).note * (design is not result.optimal)]))
    caption = (
        "The sensitivity is what one more run at a setting would add, against what the design's runs add. "
        "A design is optimal exactly when that nowhere rises above the limit."
    )
    caption += " Each run counts for what it costs." * (design.cost is not None)
    caption += " Only settings that are full may lie above it." * (design.space.capacity is not None)
    page.drawn(design.plot_sensitivity, "The sensitivity against its limit", caption)
    is_smooth = criterion_traits(design.criterion).smooth
    if result.source or plan.tied or times_of(plan.space) or design.cost or not is_smooth:
        return
    page.heading("Other budgets and steps")
    caption = (
        "The efficiency of each run, against the approximate design, by a brief search. "
        "Precision also grows with the runs."
    )
    limited = {"max_replicates", "min_gap"} & set(plan.exact)
    caption += " Limits on replicates and gaps are left out here." * bool(limited)
    page.drawn(lambda: _rounding(design, plan), "Efficiency against runs and steps", caption)


def repetition(page: Page, plan: Plan, source: Path | None) -> None:
    """Add the versions, the command and the input files that repeat this run."""
    page.heading("How to repeat it")
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", "numpy", "scipy"))
    page.paragraph(
        f"It was made by forlion-jax {__version__}, with {versions}, Python {platform.python_version()} and "
        f"the seed {plan.seed}. Save the files below, at the paths that the config gives, and run:"
    )
    command = ["run", plan.path.name] if source is None else ["evaluate", plan.path.name, source.name]
    page.code(shlex.join(["forlion", *command, "--out", "out"]))
    for name, content in plan.sources.items():
        note = f"({len(content):,} bytes, SHA-256 {hashlib.sha256(content).hexdigest()})"
        if len(content) <= _LARGEST_ATTACHMENT:
            page.attachment(name, content, note)
        else:
            page.paragraph(f"{name} is too large to include {note}.")
    page.code(plan.text)


def _rounding(design: Design, plan: Plan) -> Any:
    """Return the plot of exact designs' efficiency against the number of runs, for several grids.

    Each mark costs an exact design, so a large model gets fewer.
    """
    p, region = len(design.information), Region(design.space)
    most = max(plan.runs or 16 * p, 4 * p)
    # A linear model's settings are few, and coarse steps mostly reach them.
    linear = not study_of(design).traits.needs_theta
    sizes = [*map(round, np.geomspace(p, most, 4 if p <= 12 and not linear else 2)), plan.runs or most]
    if linear or set_size_of(design.space) > 1 or any(isinstance(step, list) for step in plan.grid.values()):
        return rounding_plot(design, sizes, [plan.grid], _EFFORT)
    if not plan.grid:
        return rounding_plot(design, sizes, None if p <= 12 else [None], _EFFORT)
    widths = dict(zip(np.array(design.space.names)[region.continuous], region.high - region.low, strict=True))

    def coarser(times: int) -> dict[str, float]:
        """Return the grid with each step multiplied by `times`, where two such steps still fit the range."""
        steps = {name: float(f"{step * times:.12g}") for name, step in plan.grid.items()}
        return plan.grid | {name: step for name, step in steps.items() if 2 * step <= widths[name]}

    grids = [coarser(times) for times in ((1, 10, 50) if p <= 12 else (1, 10))]
    return rounding_plot(design, sizes, grids, _EFFORT)
