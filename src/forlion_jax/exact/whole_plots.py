"""Whether a split plot has enough whole plots for the terms in its hard factors."""

import numpy as np

from ..base.errors import DesignError, listing
from ..models.local.wrapped import effect_count
from ..space.pool import sample_points
from ..study.blocking import constant_within
from ..study.groupings import is_within
from ..study.runs import Runs
from ..study.study import Study
from .layout import Layout, plots_in
from .rules import Rules


def check_whole_plots(study: Study, rules: Rules, layout: Layout) -> str:
    """Raise if the whole plots cannot estimate the hard factors' terms.

    Return a note if they can estimate those terms but not test them, and otherwise "".
    """
    if not study.aim.covers_model:
        return ""
    notes, space = [], study.space
    plots = plots_in(space, layout.groupings, layout.blocks, np.ones_like(layout.given))
    for blocks, labels in zip(layout.groupings, layout.blocks.T, strict=False):
        if blocks.hard:  # The factors of any larger plots do not vary within these blocks either.
            hard = np.any([each.columns for each in plots if is_within(labels, each.labels)], axis=0)
            notes.append(_check_grouping(study, rules, hard, labels.max() + 1))
    return next(filter(None, notes), "")


def _check_grouping(study: Study, rules: Rules, hard: np.ndarray, count: int) -> str:
    """Do as `check_whole_plots` does, for so many blocks in which the `hard` factors stay the same."""
    names = listing(np.array(study.space.names, object)[hard])
    rng, sample = np.random.default_rng(0), sample_points(study.region, 4096)
    labels = np.arange(32 + study.size).repeat(16)
    plots = rng.permutation(sample)[labels]
    points, inside = rules.admitted(
        np.where(hard, plots, sample[rng.integers(4096, size=len(labels))]), ~hard
    )
    if inside.mean() < 0.25:  # too few to tell by
        return ""
    needed = constant_within(study, Runs.of(points, np.ones(len(points)), labels).take(inside)).shape[1]
    is_fixed, effects = study.conditions.covariance.is_fixed, effect_count(study.local)
    if is_fixed and needed > (0 if study.absorbed is None else study.absorbed.shape[1]):
        raise DesignError(
            f"Fixed block effects absorb the terms in {names}, which never vary within a "
            "block. Give a finite `ratio`, as a split plot has."
        )
    if is_fixed or study.conditions.earlier is not None or count * effects > needed:
        return ""
    if count * effects < needed:
        raise DesignError(
            f"Too few whole plots: {count} cannot estimate the {needed} parameters of the intercept and the "
            f"terms in {names} alone. Use at least {-(-needed // effects)}, and more to test "
            "those terms: make the plots smaller, or add runs."
        )
    return "No whole plot is left to estimate their variance, so the hard factors' terms have no test."
