"""The fit to a pilot's table, which is read as the model's kind of response requires."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float

from ...backend.traces.tracing import values_at
from ...base.errors import DesignError
from ...files.table import Table
from ...models.binding import warn_of_dispersion
from ...models.responses.base import Units
from ...models.responses.counts import Tallies
from ...models.traits import ResponseKind, Traits
from ...parameters.names import shown_values
from ...space.region import Region
from .. import observations
from .estimation import residual_freedom, whitening
from .fitter import Fitter
from .gaps import with_gaps
from .mixed import MixedFitter, fitted_in_blocks
from .pilot import Pilot, fitted
from .random_blocks import fitted_with_effects
from .scatter import Rows, check_scatter

_ENOUGH_UNITS = 10  # Resampling n units shrinks a variance by (n - 1) / n, and to nothing for one unit.


class Data(NamedTuple):
    """A pilot's usable rows.

    Attributes:
        responses: the columns of the table that hold the results.
        frequencies: how often each row of categories occurred. Other rows are written out that often.
        blocks: each row's block in each grouping, from 0, if the fit is to allow for them.
        sources: for each row of the data as they were given, its index here, or -1 if it is left out.
    """

    table: Table
    settings: observations.Settings
    responses: Sequence[str]
    frequencies: Float[np.ndarray, " rows"]
    blocks: np.ndarray | None
    sources: np.ndarray


class Readings(NamedTuple):
    """The responses of a pilot's usable rows, in the form that the model's means have.

    Attributes:
        values: the mean response of each row's units, which is NaN where there is none.
        units: the number of those units, each time that the row occurred.
        totals: their number in all.
        names: the name of each response or category. A binary response has both of its categories'.
    """

    values: Float[np.ndarray, "rows responses"]
    units: Float[np.ndarray, " rows"]
    totals: Float[np.ndarray, " rows"]
    names: tuple[str, ...]


def fitted_to_categories(
    local: Any, traits: Traits, data: Data, names: Sequence[str], start: Any, trials: Any, categories: Any
) -> tuple[Pilot, Readings]:
    """Return a binary, multinomial or choice model's fit, with its categories in the order of the logits."""
    count, is_binary = local.shape[0] + 1, traits.response is ResponseKind.BINARY
    tallies, order = observations.category_counts(
        data.table, data.responses, count, trials, categories, is_binary
    )
    unseen = np.flatnonzero(~tallies.any(axis=0))
    if len(unseen) and tallies.any() and traits.response is not ResponseKind.CHOICE:
        raise DesignError(
            f"The data are separated: no unit is in the category {order[unseen[0]]!r}. Add runs at "
            "settings where it occurs, join it to another, or give theta as a Prior."
        )
    cells, blocks = data.settings.by_block(data.blocks)
    summed = cells.summed(tallies * data.frequencies[:, None])
    totals, sizes = summed.sum(axis=1), tallies.sum(axis=1)
    if not (used := totals > 0).any():
        raise DesignError("Every count is 0, so there is nothing to fit. Check `responses`.")
    _check_hfunc(local, traits, data)
    units = Units(cells.points[used], np.arange(used.sum()), totals[used])
    fitter = _fitter(local, traits, units, data, names)
    pilot, means, spent = _to_tallies(local, fitter, summed[used].T, start, data, blocks[used])
    pilot = _by_row(pilot, cells.rows, used)
    observations.check_totals(tallies, data.responses)
    among_used, filled = np.cumsum(used) - 1, sizes > 0  # each setting's index among those that have units
    given = Rows(tallies[filled], means[among_used[cells.rows[filled]]], data.frequencies[filled])
    check_scatter(given, Rows(summed[used], means, np.ones(len(means))), spent)
    shares = tallies[:, : count - is_binary] / np.where(filled, sizes, np.nan)[:, None]
    readings = Readings(shares, sizes, sizes * data.frequencies, order)
    if units.counts.min() < _ENOUGH_UNITS or data.blocks is not None:
        return pilot, readings
    resample = functools.partial(_resampled_units, cast(Tallies, fitter.likelihood), summed[used])
    return pilot._replace(resample=resample, resampling="units resampled within each setting"), readings


def _to_tallies(
    local: Any, fitter: Fitter, tallies: np.ndarray, start: Any, data: Data, blocks: np.ndarray
) -> tuple[Pilot, np.ndarray, int]:
    """Return the fit to tallies with any block effects, its means, and the degrees of freedom spent."""
    check_can_guess(local, start, fitter.likelihood.is_linear)
    pilot, likelihood = fitted(fitter, tallies, start), cast(Tallies, fitter.likelihood)
    if data.blocks is None:
        return pilot, likelihood.means(pilot.theta[None])[0], len(pilot.theta)
    pilot = fitted_with_effects(
        fitter, tallies, pilot.theta, blocks, local.block_effects(np.zeros(local.shape))
    )
    means = likelihood.means(pilot.theta[None], cast(np.ndarray, pilot.effects)[:, None])[0]
    varying = [
        len(np.unique(column)) - 1 for column, ratio in zip(blocks.T, pilot.ratios, strict=True) if ratio
    ]
    return pilot, means, len(pilot.theta) + sum(varying)


def _by_row(pilot: Pilot, rows: np.ndarray, used: Any = slice(None)) -> Pilot:
    """Return a fit with any effects by row, from those of the `used` settings that the `rows` are at."""
    if pilot.effects is None:
        return pilot
    (effects := np.zeros(rows.max() + 1))[used] = pilot.effects
    return pilot._replace(effects=effects[rows])


def _resampled_units(counts: Tallies, seen: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw `count` sets of counts from the shares that were `seen` at each setting."""
    return counts.drawn(seen[None], np.zeros(count, int), rng)


def fitted_to_numbers(
    local: Any, traits: Traits, data: Data, names: Sequence[str], start: Any
) -> tuple[Pilot, Readings]:
    """Return the fit of a model whose responses are measurements, counts or times."""
    is_normal, (points, rows, _) = traits.response is ResponseKind.NORMAL, data.settings
    count = math.prod(local.mean.shape) if is_normal and traits.needs_theta else 1
    if len(data.responses) != count:
        raise DesignError(
            f"`responses` names {len(data.responses)} columns, and the model has {count}. Name {count}."
        )
    _check_hfunc(local, traits, data)
    units = Units(points, rows, np.ones(len(rows), int))
    if is_normal:
        values = _measurements(data)
        pilot = _normal(local, traits, units, values, data, names, start)
    elif traits.response in (ResponseKind.COUNT, ResponseKind.POSITIVE):
        outcomes = (0.0, np.inf) if traits.response is ResponseKind.POSITIVE else "counts"
        values = observations.outcomes_in(data.table, data.responses[0], outcomes)
        pilot = _generalized(local, traits, values, data, names, start)
    else:
        values = observations.outcomes_in(data.table, data.responses[0], local.outcomes)
        pilot = fitted(_fitter(local, traits, units, data, names), values, start)
        if local.censored is not None:
            values = np.minimum(values, values_at(local.censored, points).ravel()[rows])
    return pilot, Readings(values.reshape(len(rows), -1), units.counts, units.counts, tuple(data.responses))


def _normal(
    local: Any, traits: Traits, units: Units, values: np.ndarray, data: Data, names: Sequence[str], start: Any
) -> Pilot:
    """Return the fit of a model with normal errors, leaving out any responses that were not measured.

    A linear model in blocks is fitted by REML. Without blocks, it starts from its least squares estimates.
    """
    points, rows, _ = units
    if not traits.needs_theta:
        matrix, shifted = local.rows_at(points)[rows, 0], values[:, 0] - local.offsets_at(points)[rows, 0]
        if data.blocks is not None:
            return fitted_in_blocks(MixedFitter(matrix, data.blocks, names), shifted)
        basis = whitening(matrix, names)
        local, start = local.predictions(), basis @ (shifted @ (matrix @ basis))
    check_can_guess(local, start, is_linear=False)
    measured = ~np.isnan(values)
    freedom = None
    if traits.needs_sigma:
        freedom = residual_freedom(len(values) * local.shape[0] - int((~measured).sum()), len(names))
    if not measured.all():
        local, settings = with_gaps(local, data.settings, measured)
        units = units._replace(points=settings.points, rows=settings.rows)
    return fitted(_fitter(local, traits, units, data, names, freedom), values, start)


def check_can_guess(local: Any, start: Any, is_linear: bool) -> None:
    """Raise if a fit has no start, and the model is too costly to try many."""
    if start is None and not (local.smooth or is_linear):
        raise DesignError("A model that solves an equation is too slow to fit from guesses. Give `start`.")


def _generalized(
    local: Any, traits: Traits, values: np.ndarray, data: Data, names: Sequence[str], start: Any
) -> Pilot:
    """Return the fit of a Poisson, negative binomial or gamma model, with any warning on its dispersion."""
    (cells, blocks), ones = data.settings.by_block(data.blocks), np.ones(len(values))
    fitter = _fitter(local, traits, Units(cells.points, cells.rows, ones.astype(int)), data, names)
    summed = cells.summed(np.column_stack([values, ones]))
    pilot, means, spent = _to_tallies(local, fitter, summed.T, start, data, blocks)
    pilot = _by_row(pilot, cells.rows)
    means, df = means[cells.rows, 0], len(values) - spent
    if traits.dispersion is None:
        given = Rows(values[:, None], means[:, None], ones)
        check_scatter(given, given, spent)
    elif df > 0:  # The tolerance allows for what chance explains.
        dispersion = local.link.family.estimated_dispersion(values, means, df)
        warn_of_dispersion(dispersion, traits.dispersion, 0.1 + 4 / len(values) ** 0.5)
        return pilot._replace(dispersion=dispersion)
    return pilot


def _measurements(data: Data) -> np.ndarray:
    """Return a column for each response, with NaN where it is empty."""
    values = np.full((len(data.table), len(data.responses)), np.nan)
    for j, name in enumerate(data.responses):
        if len(filled := np.flatnonzero(~data.table.empty(name))):
            values[filled, j] = data.table.subset(filled).numbers(name)
    return values


def _fitter(
    local: Any, traits: Traits, units: Units, data: Data, names: Sequence[str], freedom: int | None = None
) -> Fitter:
    """Return the fitter for a pilot's units."""
    explain = functools.partial(not_finite, local, units.points, Region(data.settings.space))
    return Fitter(local.responses_of(units, traits), names, explain, freedom)


def _check_hfunc(local: Any, traits: Traits, data: Data) -> None:
    """Raise if a model's linear predictors are not finite at one of the pilot's settings."""
    if traits.link is None:
        return
    points = data.settings.points
    if len(bad := np.argwhere(~np.isfinite(local.rows_at(points).sum(axis=2) + local.offsets_at(points)))):
        where = Region(data.settings.space).describe(points[bad[0, 0]])
        raise DesignError(f"hfunc is not finite at the pilot's setting {where}. Leave out those rows.")


def not_finite(local: Any, points: np.ndarray, region: Region, draws: np.ndarray, index: int) -> DesignError:
    """Return the error that says why the model is not finite at one of a pilot's points."""
    fault = local.fault(points[index], draws)
    where = region.describe(points[index, : len(region.space.names)])  # Flags for gaps may follow.
    remedy = "Give another `start`, or leave out that row." if local.evaluations == 1 else fault.remedy
    return DesignError(f"{fault.cause} at {where}, for theta = {shown_values(draws[0])}. {remedy}")
