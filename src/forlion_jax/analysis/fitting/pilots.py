"""The choice of the fit that suits a model's kind of response."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float

from ...base.errors import DesignError
from ...files.table import Table
from ...models.base import Local
from ...models.binding import warn_of_dispersion
from ...models.local.density import Density
from ...models.local.linked import Linked
from ...models.local.normal import Normal
from ...models.traits import ResponseKind, Traits
from ...space.region import Region
from .. import observations
from .counted import CountedPilot
from .densities import DensityPilot
from .estimation import Pilot, whitening
from .likelihoods import Predictors
from .measured import MeasuredPilot
from .mixed import MixedPilot


class Data(NamedTuple):
    """A pilot's usable rows.

    Attributes:
        responses: the columns of the table that hold the results.
        frequencies: how often each row of categories occurred. Other rows are written out that often.
        blocks: each row's block, if the fit is to allow for them.
    """

    table: Table
    settings: observations.Settings
    responses: Sequence[str]
    frequencies: Float[np.ndarray, " rows"]
    blocks: np.ndarray | None


def fitted_to_categories(
    local: Linked, traits: Traits, data: Data, names: Sequence[str], start: Any, trials: Any, categories: Any
) -> tuple[Pilot, tuple[str, ...]]:
    """Return a binary, multinomial or choice model's fit, and its categories in the order of the logits."""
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
    summed = data.settings.summed(tallies * data.frequencies[:, None])
    pilot = CountedPilot(local.link, _predictors(local, data), summed, names, start, traits.response)
    observations.check_totals(tallies, data.responses)
    pilot.check_spread(tallies, data.settings.rows, data.frequencies)
    return pilot, order


def fitted_to_numbers(local: Local, traits: Traits, data: Data, names: Sequence[str], start: Any) -> Pilot:
    """Return the fit of a model whose responses are measurements, counts or times."""
    count = int(np.prod(local.mean.shape)) if isinstance(local, Normal) else 1
    if len(data.responses) != count:
        raise DesignError(
            f"`responses` names {len(data.responses)} columns, and the model has {count}. Name {count}."
        )
    if isinstance(local, Density):
        values = observations.outcomes_in(data.table, data.responses[0], local.outcomes)
        return DensityPilot(local, data.settings, values, names, start)
    if isinstance(local, Linked):
        return (
            _generalized(local, traits, data, names, start)
            if traits.needs_theta
            else _linear(local, data, names)
        )
    if start is None and not local.smooth:
        raise DesignError("A model that solves an equation is too slow to fit from guesses. Give `start`.")
    return MeasuredPilot(
        cast(Normal, local), data.settings, _measurements(data), names, start, traits.needs_sigma
    )


def _generalized(local: Linked, traits: Traits, data: Data, names: Sequence[str], start: Any) -> Pilot:
    """Return the fit of a Poisson, negative binomial or gamma model, with any warning on its dispersion."""
    outcomes, ones = (
        (0.0, np.inf) if traits.response is ResponseKind.POSITIVE else "counts",
        np.ones(len(data.table)),
    )
    counts = np.column_stack([observations.outcomes_in(data.table, data.responses[0], outcomes), ones])
    summed = data.settings.summed(counts)
    pilot = CountedPilot(local.link, _predictors(local, data), summed, names, start, traits.response)
    if traits.dispersion is None:
        pilot.check_spread(counts, data.settings.rows, ones)
        return pilot
    pilot.estimate_dispersion(counts[:, 0], data.settings.rows)
    if pilot.dispersion is not None:  # The tolerance allows for what chance explains.
        warn_of_dispersion(pilot.dispersion, traits.dispersion, 0.1 + 4 / len(ones) ** 0.5)
    return pilot


def _linear(local: Linked, data: Data, names: Sequence[str]) -> Pilot:
    """Return a linear model's fit: by least squares, or in blocks by REML."""
    rows, offsets = (part[data.settings.rows, 0] for part in _predictors(local, data))
    values = _measurements(data)
    if data.blocks is not None:
        return MixedPilot(rows, data.settings.rows, data.blocks, values[:, 0] - offsets, names)
    basis = whitening(rows, names)
    least_squares = basis @ ((values[:, 0] - offsets) @ (rows @ basis))
    return MeasuredPilot(cast(Normal, local.predictions()), data.settings, values, names, least_squares, True)


def _measurements(data: Data) -> np.ndarray:
    """Return a column for each response, with NaN where it is empty."""
    values = np.full((len(data.table), len(data.responses)), np.nan)
    for j, name in enumerate(data.responses):
        if len(filled := np.flatnonzero(~data.table.empty(name))):
            values[filled, j] = data.table.subset(filled).numbers(name)
    return values


def _predictors(local: Linked, data: Data) -> Predictors:
    """Return the predictors at the pilot's settings, or raise if `hfunc` is not finite at one."""
    predictors = Predictors.at(local, data.settings.points)
    if len(
        bad := np.flatnonzero(~np.isfinite(predictors.under(np.ones((1, local.shape[1])))[0]).all(axis=1))
    ):
        where = Region(data.settings.space).describe(data.settings.points[bad[0]])
        raise DesignError(f"hfunc is not finite at the pilot's setting {where}. Leave out those rows.")
    return predictors
