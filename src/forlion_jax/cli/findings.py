"""What a run has found, and the run sheet that comes of it."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..api.exact import exact_design
from ..api.fitted import Fit
from ..api.results import Design, ExactDesign
from ..api.score import efficiency, evaluate
from ..backend.settings import entry_point
from ..exact.grid import Grid
from ..models.population import Population
from ..parameters.draws import Draws
from ..parameters.prior import Prior
from ..report.tables import Summary, at_least, percent
from ..space.region import Region
from ..space.rows import tallied
from .config import Config
from .power import Outlook, outlook
from .steps import Steps

_NEGLIGIBLE = 1e-6  # as a loss of efficiency


class Findings(NamedTuple):
    """`optimal` is `design` before it was simplified, and `bound` is on the final design's efficiency."""

    fit: Fit | None
    optimal: Design
    design: Design
    exact: ExactDesign | None
    bound: float
    outlook: Outlook | None
    warnings: Sequence[str]

    def runs(self) -> Summary:
        """The exact design's table, alone."""
        assert self.exact is not None
        title = self.exact._extent()
        if self.exact.existing is not None:
            title += f", to add to the {int(self.exact.existing[1].sum()):,} already made"
        return Summary(title, self.exact._counts_table(f"{self.exact._nouns[0].split()[-1]}s"))

    def text(self) -> str:
        """For the terminal."""
        parts = [] if self.fit is None else [str(self.fit)]
        if self.exact is None:
            return "\n".join([*parts, str(self.design)])
        design, power = self.design, self.outlook.power if self.outlook else Summary("", [])
        notes = [
            "" if self.fit is not None else design._theta_line(),
            f"{design._label()}-efficiency {at_least(self.bound, design.proved)}, {design._grounds()}",
            (each_aim := self.exact._aims_line()),
            each_aim and self._mean_line(),
            self.against(),
            self.exact._blocks_line(),
            design._obstacle and f"Not proved: {design._obstacle}.",
            self.note(),
        ]
        parts += [self.runs()._replace(notes=notes).text(), power.text() * bool(power.title)]
        parts.append(f"CAUTION: {self.outlook.caution}\n" if self.outlook and self.outlook.caution else "")
        return "\n".join(filter(None, parts))

    def mean_efficiency(self) -> float:
        """Return the weighted geometric mean of a compromise's efficiencies for its aims."""
        aims = (self.exact or self.design).aims
        return float(np.prod(aims.efficiency ** (aims.weight / aims.weight.sum())))

    def _mean_line(self) -> str:
        """Return a compromise's line on that mean."""
        mean = percent(self.mean_efficiency())
        return f"Their weighted geometric mean is {mean}. The bound is against the best compromise."

    def against(self) -> str:
        """What the efficiency leaves out of account."""
        if self.exact is None or (self.exact.blocks is None and not self.exact._given):
            return ""
        return "That is against free and independent runs, so even the best such plan may fall far short."

    def note(self) -> str:
        """Why the design did not converge, or else what the design to be run has to say."""
        return (self.exact if self.exact is not None and self.optimal.converged else self.optimal)._note


@entry_point
def findings(config: Config, fit: Fit | None, optimal: Design, steps: Steps) -> Findings:
    design = optimal if config.simplify is None else optimal.simplify(config.simplify)
    if config.runs is None:
        return Findings(fit, optimal, design, None, design.efficiency_bound, None, steps.warnings)
    steps.begin("Rounding it to whole runs")
    exact = exact_design(design, config.runs, grid=config.grid, seed=config.seed, **config.exact)
    if not {"min_gap", "max_replicates"} & set(config.exact):
        exact = _as_printed(exact, config.tied)
    steps.begin("Working out the power")
    expected = None if config.aims else outlook(exact, config.wishes, fit, config.seed)
    return Findings(fit, optimal, design, exact, _bound(design, exact), expected, steps.warnings)


def run_sheet(exact: ExactDesign, config: Config) -> Any:
    """With the columns that a pilot needs, to be filled in."""
    sheet = exact.run_sheet(config.seed)
    for name, column in sheet.select_dtypes(float).items():
        if not (column % 1).any() and column.abs().max() < 2**53:
            sheet[name] = column.astype(int)
    if config.pilot and isinstance(trials := config.pilot.options.get("trials"), str):
        sheet[trials] = 1
    for name in () if isinstance(config.model, Population) else config.responses:
        sheet[name] = None
    return sheet


def _as_printed(exact: ExactDesign, tied: bool) -> ExactDesign:
    """Without a step, a setting has more digits than any device. They go where that costs nothing."""
    region, points = Region(exact.space), exact.points.copy()
    shown, steps = dict(exact._counts_table("")), Grid(region, exact.grid).steps
    for j, step, low, high in zip(region.continuous, steps, region.low, region.high, strict=True):
        if not step and exact.space.names[j] not in exact._given:
            points[:, j] = np.clip(np.array(shown[exact.space.names[j]], float), low, high)
    inside = region.feasible(points)
    if (points == exact.points).all() or (not inside.all() and tied):
        return exact
    labels = np.zeros(len(points)) if exact.blocks is None else exact.blocks
    rows = np.column_stack([labels, np.where(inside[:, None], points, exact.points)])
    rows, totals = tallied(rows, exact.counts)
    blocks = None if exact.blocks is None else rows[:, 0].astype(int)
    counts = totals.astype(int)
    printed = dataclasses.replace(exact, points=rows[:, 1:], counts=counts, blocks=blocks)
    return printed if efficiency(printed, exact) >= np.exp(-_NEGLIGIBLE) else exact


def _bound(design: Design, exact: ExactDesign) -> float:
    """Runs that are themselves optimal, as an orthogonal array's are, show it by their own sensitivity."""
    bound = min(design.efficiency_bound * exact.efficiency, 1.0)
    if exact.blocks is not None or exact._aims is not None:
        return bound
    if design.proved and 1 - 10 * _NEGLIGIBLE < bound < 1 and not isinstance(design.theta, Draws | Prior):
        aim: dict[str, Any] = {"criterion": design.criterion, "existing": design.existing}
        own = evaluate(
            exact._study().model, design.space, design.theta, exact._settings(), exact.counts, **aim
        )
        return 1.0 if own.efficiency_bound > 1 - 1e-10 else bound
    return bound
