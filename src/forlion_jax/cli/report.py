"""`report.html`: the design for a colleague, in plain words and plots, with all that repeats it."""

import hashlib
import importlib.metadata
import platform
import shlex
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import __version__
from ..api.fitted import Bootstrap, Fit
from ..api.precision import needs_sigma
from ..api.results import Design, ExactDesign
from ..api.rounding import plot_rounding
from ..backend.settings import entry_point
from ..base.errors import DesignError
from ..criteria.quantity import COptimality
from ..parameters.draws import Draws
from ..parameters.prior import Prior, Rules
from ..report.page import Page
from ..report.tables import Summary, counted, percent_at_least
from ..space.pool import sample_points
from ..space.region import Region
from .config import Config

_LARGEST_ATTACHMENT = 2**22
_AIMS = {
    "D": "estimates all of the parameters together",
    "Ds": "estimates the chosen parameters together",
    "A": "estimates the parameters, by the sum of their variances,",
    "I": "predicts the mean response over the region",
    "c": "estimates the chosen quantity",
}
_OVER = {
    "expected": "It does so for the information averaged over",
    "bayes": "It does so on average over",
    "maximin": "It does so in the worst case among",
}


class Findings(NamedTuple):
    """`optimal` is `design` before it was simplified."""

    fit: Fit | None
    optimal: Design
    design: Design
    exact: ExactDesign | None
    warnings: Sequence[str]


def report(config: Config, found: Findings) -> str:
    design, final = found.design, found.exact or found.design
    page = Page(f"Experimental design: {config.path.stem}")
    if not found.optimal.converged:
        page.warning(
            f"{found.optimal._note} This is the best design that was found, and a better one may exist."
        )
    for message in found.warnings:
        page.warning(message)
    page.paragraph(_purpose(found))
    page.paragraph(_bound(found))

    page.heading("What to run")
    page.table(final._summary())
    _figure(
        page, final.plot, "The settings", "The settings on the region, and how much of the budget each gets."
    )
    if found.exact is not None:
        page.paragraph(
            "runs.csv lists the runs in random order. With the responses filled in, it is a pilot file."
        )
        _precision(page, found.exact, found.fit)
        page.heading("Before rounding to whole runs")
        page.table(design._summary())

    page.heading("Why no design is much better" if found.optimal.converged else "How far from the best it is")
    caption = (
        "The sensitivity is what one more run at a setting would add, against what the design's runs add. "
        "A design is optimal exactly when that nowhere rises above the limit."
    )
    caption += " Only settings that are full may lie above it." * (design.space.capacity is not None)
    _figure(page, design.plot_sensitivity, "The sensitivity against its limit", caption)
    if (draws := _some_draws(design, found.fit)) is not None:
        page.heading("What a wrong guess would cost")
        caption = "The design against the best one for each plausible value of the parameters."
        if 0 < (usable := _usable(design, draws)).sum() < len(usable):
            caption += (
                f" Left out: {counted(int((~usable).sum()), 'value')} at which the model is not defined."
            )
            draws = _like(draws, draws.matrix[usable], draws.weights[usable])
        _figure(page, lambda: final.plot_efficiencies(draws), "Efficiency across draws", caption)
    page.heading("What a smaller budget or coarser steps would cost")
    caption = (
        "The efficiency of each run, against the design before rounding. Precision also grows with the runs."
    )
    caption += " Limits on replicates and gaps are left out here." * bool(set(config.exact) - {"method"})
    _figure(page, lambda: _rounding(design, config), "Efficiency against runs and steps", caption)

    if found.fit is not None:
        page.heading("The pilot")
        page.table(found.fit._summary())
        if isinstance(theta := design.theta, Bootstrap):
            page.paragraph(
                f"The bootstrap has {counted(len(theta.matrix), 'draw')}, {found.fit._pilot.resampling}. "
                f"Left out: {theta.separated:,} separated, and {theta.failed:,} that did not converge."
            )
    _repetition(page, config)
    return page.text()


def _purpose(found: Findings) -> str:
    design, final = found.design, found.exact or found.design
    runs = (
        "shares the runs among"
        if found.exact is None
        else f"puts {counted(int(found.exact.counts.sum()), 'run')} at"
    )
    text = f"This design {runs} {counted(len(final.points), 'setting')}, and aims to be the one that "
    text += f"{_AIMS[design.criterion.name]} most precisely."
    if design.existing is not None:
        text += f" It counts the {counted(int(design.existing[1].sum()), 'run')} already made."
    if isinstance(design.theta, np.ndarray):
        source = "the config's values" if found.fit is None else "the pilot's estimates"
        return f"{text} It takes {source} of the parameters to be right."
    values = "the prior" if isinstance(design.theta, Prior) else counted(len(design.theta.matrix), "draw")
    return f"{text} {_OVER[design.robust]} {values} of the parameters."


def _bound(found: Findings) -> str:
    bound = min(found.design.efficiency_bound * (1.0 if found.exact is None else found.exact.efficiency), 1.0)
    saving = f"{np.ceil((1 - bound) * 1e6) / 1e4:g}%"
    text = (
        f"If the model holds, it is at least {percent_at_least(bound)} efficient: no design on this region "
        f"could reach the same precision and save more than {saving} of the runs. "
    )
    if (design := found.design).proved:
        return text + "That bound is proved for every setting in the region."
    text += (
        "That bound was found by search, which covers the region widely but could miss a very narrow peak."
    )
    text += " It left out some combinations of levels or pieces of the region." * (not design.exhaustive)
    return text + (design._obstacle and f" It is not proved: {design._obstacle}.")


def _figure(page: Page, draw: Callable[[], Any], name: str, caption: str) -> None:
    """A plot that cannot be made does not cost the user the design."""
    try:
        page.figure(draw(), name, caption)
    except DesignError as error:
        page.warning(f"{name} could not be drawn. {error}")


def _precision(page: Page, exact: ExactDesign, fit: Fit | None) -> None:
    sigma, title = None if fit is None else fit.sigma, "The standard errors that these runs should give"
    if sigma is None and needs_sigma(exact.model):
        sigma, title = 1.0, f"{title}, if the errors' standard deviation is 1"
    names, errors = list(exact._names or ()), list(exact.standard_errors(sigma=sigma))
    if isinstance(exact.criterion, COptimality):
        names = ["the chosen quantity", *names]
        errors = [exact.standard_errors(target=exact.criterion, sigma=sigma), *errors]
    cells = [f"{error:.3g}" if np.isfinite(error) else "not estimable" for error in errors]
    title += "." if isinstance(exact.theta, np.ndarray) else ", as medians over the parameters' values."
    page.heading("How precise it is")
    page.table(Summary(title, [("parameter", names), ("standard error", cells)]))


def _some_draws(design: Design, fit: Fit | None) -> Draws | None:
    """Each costs a solve, so a large model gets fewer."""
    theta, p = design.theta, len(design.information)
    most = 128 if p <= 8 and design.criterion.name == "D" else 24 if p <= 24 else 8
    most = min(most, 24) if design._budget.n or Region(design.space).constrained else most
    if isinstance(theta, np.ndarray):
        return None if fit is None else Draws.from_normal(fit, draws=most)
    if isinstance(theta, Draws) and len(theta.matrix) <= most:
        return theta
    if isinstance(theta, Prior):
        matrix = Rules(theta).sobol(128, 0).matrix[:most]
    else:
        equal = np.ptp(theta.weights) == 0
        matrix = np.random.default_rng(0).choice(theta.matrix, most, replace=not equal, p=theta.weights)
    return _like(theta, matrix)


def _like(theta: Draws | Prior, matrix: np.ndarray, weights: np.ndarray | None = None) -> Draws:
    return Draws(matrix if theta.names is None else dict(zip(theta.names, matrix.T, strict=True)), weights)


@entry_point
def _usable(design: Design, draws: Draws) -> np.ndarray:
    """A normal sample about the estimates may hold values whose cumulative logits cross, say."""
    study = design._study(draws, "bayes")
    points = sample_points(study.region, 256)

    def is_defined(theta: np.ndarray) -> bool:
        try:
            study.roots(study.local, theta[None], np.ones(1), points, None)
        except DesignError:
            return False
        return True

    return np.array(list(map(is_defined, study.in_order(draws))))


def _rounding(design: Design, config: Config) -> Any:
    """Each mark costs an exact design, so a large model gets fewer."""
    p, region = len(design.information), Region(design.space)
    most = max(config.runs or 16 * p, 4 * p)
    sizes = [*map(round, np.geomspace(p, most, 4 if p <= 12 else 2)), config.runs or most]
    if not config.grid:
        return plot_rounding(design, sizes, None if p <= 12 else [None])
    widths = dict(zip(np.array(design.space.names)[region.continuous], region.high - region.low, strict=True))

    def coarser(times: int) -> dict[str, float]:
        steps = {name: float(f"{step * times:.12g}") for name, step in config.grid.items()}
        return config.grid | {name: step for name, step in steps.items() if 2 * step <= widths[name]}

    return plot_rounding(design, sizes, [coarser(times) for times in ((1, 10, 50) if p <= 12 else (1, 10))])


def _repetition(page: Page, config: Config) -> None:
    page.heading("How to repeat it")
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", "numpy", "scipy"))
    page.paragraph(
        f"It was made by forlion-jax {__version__}, with {versions}, Python {platform.python_version()} and "
        f"the seed {config.seed}. Save the files below, at the paths that the config gives, and run:"
    )
    page.code(f"forlion run {shlex.quote(config.path.name)} --out out")
    for name, content in config.sources.items():
        note = f"({len(content):,} bytes, SHA-256 {hashlib.sha256(content).hexdigest()})"
        if len(content) <= _LARGEST_ATTACHMENT:
            page.attachment(name, content, note)
        else:
            page.paragraph(f"{name} is too large to include {note}.")
    page.code(config.text)
