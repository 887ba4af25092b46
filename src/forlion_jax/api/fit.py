"""Fitting a model to pilot data."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from ..backend.settings import entry_point
from ..base.checks import instance
from ..base.errors import DesignError, warn
from ..files.cells import Response, loosely
from ..files.stack import stacked
from ..files.table import Table
from ..inference import observations, structure
from ..inference.counted import CountedPilot
from ..inference.densities import DensityPilot
from ..inference.estimation import Pilot, whitening
from ..inference.measured import MeasuredPilot
from ..inference.mixed import MixedPilot
from ..models.base import Model, check_levels
from ..models.binding import warn_of_dispersion
from ..models.choice import Choice
from ..models.glm import GLM
from ..models.likelihood import Density, Likelihood
from ..models.linked import Linked
from ..models.mlm import MLM
from ..models.named import structured
from ..models.nonlinear import Nonlinear
from ..models.normal import Normal
from ..models.responses import has_categories, has_separate_responses
from ..parameters.align import align, names_in, parameter_count, warn_of_order
from ..parameters.names import shown_names
from ..space.region import Region
from ..space.space import Space, check_is_space, sheet_columns
from .fitted import Fit


@entry_point
def fit(
    model: Model,
    space: Space,
    data: Any,
    responses: str | Sequence[str],
    *,
    trials: str | int | None = None,
    start: Any = None,
    categories: Sequence[Any] | None = None,
    sheet: str | None = None,
    blocks: str | bool | None = None,
    counts: str | bool | None = None,
    sets: str | Sequence[str] | bool | None = None,
) -> Fit:
    """Estimate theta from a pilot experiment.

    Args:
        model: a `Linear`, a `GLM`, an `MLM`, a `Choice`, a `Nonlinear` or a `Likelihood`.
        space: it names the factors. The pilot may lie outside its ranges.
        data: a data frame, a dict of columns, or a CSV, TSV or xlsx file; or a list of those, one for
            each stage.
        responses: the response's column; or the columns of counts, in category order with successes first;
            or a column for each of a nonlinear model's responses. A questionnaire has one column, with how
            often each alternative was chosen. A time at or past that of censoring counts as censored.
            An empty response is left out, with a warning.
        trials: the column of a binomial's totals, or one number for every row.
        start: a first guess of theta. Without it, a nonlinear model is fitted from hundreds of guesses.
            With `named=True`, it also shows theta's structure.
        categories: their order, where one column holds each unit's category as text.
        sheet: which of a workbook's, if several have these columns.
        blocks: the column of blocks or whole plots, for a linear model with random block effects, fitted by
            REML. A column `block` that is not named here gets a warning, unless this is False.
        counts: the column that says how many times each row occurred. A column that seems to, and is not
            named here, is refused unless this is False.
        sets: a questionnaire's column that numbers the choice sets, or several that do so together. Without
            it, the rows of each set must follow each other. If they seem not to, they are refused unless
            this is False.

    Raises:
        DesignError: for bad input, separated data and a fit that does not converge.
    """
    instance(
        "The model",
        model,
        (GLM, MLM, Nonlinear, Likelihood),
        "a Linear, a GLM, an MLM, a Nonlinear, a Choice or a Likelihood, which have a likelihood",
    )
    check_is_space(space)
    columns: Sequence[str] = observations.response_names(responses, space)
    table = stacked(data, [*sheet_columns(space), *map(Response, columns)], sheet, doubts="responses")
    given = structure.usable_rows(
        table,
        space,
        columns,
        counts=counts,
        sets=sets,
        categories=categories,
        partial=has_separate_responses(model),
    )
    if counts is None:
        named = [name for name in (trials, blocks, sets) if isinstance(name, str)]
        structure.check_no_frequencies(table, space, columns, named, has_categories(model) and not trials)
    # Counts in categories are multiplied by their frequencies, which may be too large to write the rows out.
    table, columns = given.table if has_categories(model) else given.repeated(), given.responses
    groups = _blocks_in(table, blocks, model, [*space.names, *columns])
    settings = observations.settings(table, space)
    where = Region(settings.space).decode(settings.points)
    model, start, wanted = structured(model, space.names, space._times, start)
    if model.named:
        _warn_of_falling_times(space, settings.points)
    names = wanted or names_in(start)
    local = _bound(model, space, settings.points, wanted, start)
    labels = shown_names(names, local.shape[1])
    if start is not None:
        if wanted is None:
            warn_of_order(start)
        start = align(start, wanted, len(labels))[0]
        instance("`start`", start, np.ndarray, "a vector or a dict by name")
    if isinstance(local, Linked) and not (local.link.normal or local.link.summed):
        if categories is None and trials is None and len(columns) == 1:
            categories = _ordered(data, columns[0], model)
        tallies, order = observations.category_counts(
            table, columns, local.shape[0] + 1, trials, categories, isinstance(model, GLM)
        )
        if (
            len(unseen := np.flatnonzero(~tallies.any(axis=0)))
            and tallies.any()
            and not isinstance(model, Choice)
        ):
            raise DesignError(
                f"The data are separated: no unit is in the category {order[unseen[0]]!r}. Add runs at "
                "settings where it occurs, join it to another, or give theta as a Prior."
            )
        summed = settings.summed(tallies * given.frequencies[:, None])
        pilot = CountedPilot(
            local.link, _rows(local, settings), summed, labels, start, isinstance(model, MLM)
        )
        observations.check_totals(tallies, columns)
        pilot.check_spread(tallies, settings.rows, given.frequencies)
        return Fit(model, pilot, where, names, order)
    if trials is not None or categories is not None:
        raise DesignError("`trials` and `categories` are for models of categories. Leave them out.")
    count = 1 if isinstance(local, Linked | Density) else int(np.prod(local.mean.shape))
    if len(columns) != count:
        raise DesignError(
            f"`responses` names {len(columns)} columns, and the model has {count}. Name {count}."
        )
    if isinstance(local, Density):
        values = observations.outcomes_in(table, columns[0], local.outcomes)
        return Fit(model, DensityPilot(local, settings, values, labels, start), where, names, None)
    if groups is not None:
        rows = _rows(cast(Linked, local), settings)[settings.rows, 0]
        return Fit(
            model,
            MixedPilot(rows, settings.rows, groups, table.numbers(columns[0]), labels),
            where,
            names,
            None,
        )
    measured = _of_numbers(model, local, settings, table, columns, labels, start)
    return Fit(model, measured, where, names, None)


def _warn_of_falling_times(space: Space, points: np.ndarray) -> None:
    """Warn if a row's times do not rise, since a named mean gets them sorted, and the responses stay put."""
    for name, columns in space._times:
        if (np.diff(points[:, list(columns)], axis=1) < 0).any():
            warn(
                f"In some rows of the data, the times {name!r} are not in rising order. The mean gets them "
                "sorted, so the first response is taken to be the earliest. If each response goes with its "
                "time's column, sort the times and the responses of those rows together."
            )


def _blocks_in(table: Table, given: Any, model: Model, taken: Sequence[str]) -> np.ndarray | None:
    """Each row's block, if the fit is to allow for them."""
    linear, remedy = not model._needs_theta, "Add the block to the space and the model as a factor"
    if given is None and table.has_anywhere("block") and "block" not in map(loosely, taken):
        passed = 'Pass blocks="block" to allow for them' + ", with that column in every table" * (
            not table.has("block")
        )
        remedy = passed if linear else f"{remedy}, or fit a mixed model elsewhere"
        warn(
            "The data have a column 'block', and this fit takes the runs as independent, so its standard "
            f"errors may be far too small. {remedy}. To go on as it is, pass blocks=False."
        )
    if given is None or given is False:
        return None
    instance("`blocks`", given, str, "the name of a column")
    if not linear:
        raise DesignError(
            f"Only a linear model is fitted with random blocks. {remedy}, and leave out `blocks`."
        )
    return table.groups(given)


def _of_numbers(
    model: Model,
    local: Linked | Normal,
    settings: observations.Settings,
    table: Table,
    columns: Sequence[str],
    labels: list[str],
    start: np.ndarray | None,
) -> Pilot:
    if isinstance(local, Linked) and local.link.summed:
        family = local.link.family
        outcomes = (0.0, np.inf) if family and family.name == "gamma" else "counts"
        counts = np.column_stack([observations.outcomes_in(table, columns[0], outcomes), np.ones(len(table))])
        pilot = CountedPilot(
            local.link, _rows(local, settings), settings.summed(counts), labels, start, False
        )
        if family is None:
            pilot.check_spread(counts, settings.rows, np.ones(len(table)))
            return pilot
        pilot.estimate_dispersion(counts[:, 0], settings.rows)
        if pilot.dispersion is not None:  # beyond what chance explains
            warn_of_dispersion(pilot.dispersion, family.dispersion, 0.1 + 4 / len(table) ** 0.5)
        return pilot
    values = np.full((len(table), len(columns)), np.nan)
    for j, name in enumerate(columns):
        if len(filled := np.flatnonzero(~table.empty(name))):
            values[filled, j] = table.subset(filled).numbers(name)
    if isinstance(local, Linked):
        rows = _rows(local, settings)[settings.rows, 0]
        basis = whitening(rows, labels)
        least_squares = basis @ (values[:, 0] @ (rows @ basis))
        return MeasuredPilot(cast(Normal, local.predictions()), settings, values, labels, least_squares, True)
    if start is None and not local.smooth:
        raise DesignError("A model that solves an equation is too slow to fit from guesses. Give `start`.")
    scaled = local.variance is None or cast(Nonlinear, model).quasi
    return MeasuredPilot(local, settings, values, labels, start, scaled)


def _bound(
    model: Model, space: Space, points: np.ndarray, names: tuple[str, ...] | None, start: Any
) -> Linked | Normal | Density:
    if isinstance(model, Nonlinear | Likelihood) and names is None and start is None:
        raise DesignError("The number of parameters is not known. Give `start`, or the model `parameters=`.")
    size = len(names) if names else parameter_count(start)
    local = model._bind(space, size)
    check_levels(model, space, size, points, "The pilot")
    return cast(Linked | Normal | Density, local)


def _rows(local: Linked, settings: observations.Settings) -> np.ndarray:
    rows = local.rows_at(settings.points)
    if len(bad := np.flatnonzero(~np.isfinite(rows).all(axis=(1, 2)))):
        where = Region(settings.space).describe(settings.points[bad[0]])
        raise DesignError(f"hfunc is not finite at the pilot's setting {where}. Leave out those rows.")
    return rows


def _ordered(data: Any, name: str, model: Model) -> list[Any] | None:
    """The categories of a pandas column, if their order was chosen or does not matter."""
    dtype = getattr(data[name], "dtype", None) if name in getattr(data, "columns", ()) else None
    if isinstance(model, MLM) and hasattr(dtype, "categories"):
        dtype = cast(Any, dtype)
        return list(dtype.categories) if dtype.ordered or model.link == "baseline" else None
    return None
