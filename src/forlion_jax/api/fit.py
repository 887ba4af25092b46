"""The call that fits a model to pilot data."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from jaxtyping import Float

from ..analysis import observations, structure
from ..analysis.fitting.data import Data, fitted_to_categories, fitted_to_numbers
from ..analysis.inference.analysed import Analysed
from ..backend.settings import entry_point
from ..base import limits
from ..base.checks import instance, one_or_more_names
from ..base.errors import DesignError, listing, warn
from ..files.cells import Response, loosely
from ..files.stack import stacked
from ..files.table import Table
from ..models.base import Model, check_levels, local_on, traits_of
from ..models.binding import Bound, with_known_last
from ..models.local.held import held_at_known
from ..models.named import structured
from ..models.traits import ResponseKind, Traits
from ..parameters.align import align, names_in, parameter_count, warn_of_order
from ..parameters.names import matching, shown_names
from ..space.space import Space, check_is_space, sheet_columns, times_of
from .results.fitted import Fit

_WITH_A_LIKELIHOOD = "a Linear, a GLM, an MLM, a Nonlinear, a Choice or a Likelihood, which have a likelihood"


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
    blocks: str | Sequence[str] | bool | None = None,
    counts: str | bool | None = None,
    sets: str | Sequence[str] | bool | None = None,
) -> Fit:
    """Estimate theta from a pilot experiment, by maximum likelihood.

    Args:
        model: a `Linear`, a `GLM`, an `MLM`, a `Choice`, a `Nonlinear` or a `Likelihood`.
        space: the space that names the factors. The pilot may lie outside its ranges.
        data: a data frame, a dict of columns, or a CSV, TSV or xlsx file; or a list of those, one for
            each stage.
        responses: the response's column; or the columns of counts, in category order with successes first;
            or a column for each of a nonlinear model's responses. A questionnaire has one column, with how
            often each alternative was chosen. A time at or past that of censoring counts as censored.
            An empty response is left out, with a warning.
        trials: the column of a binomial's totals, or one number for every row.
        start: a first guess of theta. Without it, a nonlinear model is fitted from hundreds of guesses.
            With `named=True`, it also shows theta's structure. Any `known` parameters are held at their
            values here, and a dict may give those alone.
        categories: the categories' order, where one column holds each unit's category as text.
        sheet: which sheet of a workbook to read, if several have these columns.
        blocks: the column of blocks or whole plots, whose random effects are then fitted by REML, or for
            categories and counts by its Laplace approximation. A list has a column for each of several
            groupings, in which rows with the same label share a block, whatever their other blocks.
            A column `block` that is not named here gets a warning, unless this is False.
        counts: the column that says how many times each row occurred. A column that seems to, and is not
            named here, is refused unless this is False.
        sets: a questionnaire's column that numbers the choice sets, or several that do so together. Without
            it, the rows of each set must follow each other. If they seem not to, they are refused unless
            this is False.

    Returns:
        A `Fit`, which the other calls take as theta.

    Raises:
        DesignError: for bad input, separated data and a fit that does not converge.

    Example:
        >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
        >>> data = {"x": [-1, -1, 1, 1], "y": [1, 3, 5, 7]}
        >>> pilot = fl.fit(fl.Linear.from_formula("x", space), space, data, "y")
        >>> pilot.theta.round(3).tolist()
        [4.0, 2.0]
    """
    traits = check_has_likelihood(model)
    check_is_space(space)
    columns: Sequence[str] = observations.response_names(responses, space)
    table = stacked(data, [*sheet_columns(space), *map(Response, columns)], sheet, doubts="responses")
    has_categories, partial = traits.response.is_category, traits.response is ResponseKind.NORMAL
    usable = structure.usable_rows(
        table, space, columns, counts=counts, sets=sets, categories=categories, partial=partial
    )
    if counts is None:
        options = [trials, *np.ravel(np.array(blocks, object)), *np.ravel(np.array(sets, object))]
        named = [name for name in options if isinstance(name, str)]
        structure.check_no_frequencies(table, space, columns, named, has_categories and not trials)
    # Counts in categories are multiplied by their frequencies, which may be too large to write the rows out.
    table, columns = usable.table if has_categories else usable.repeated(), usable.responses
    groups = _blocks_in(table, blocks, model, [*space.names, *columns])
    repeats = np.ones(len(usable.table), int) if has_categories else usable.frequencies.astype(int)
    sources = np.full(len(usable.is_kept), -1)
    sources[usable.is_kept] = np.cumsum(repeats) - 1
    rows = Data(table, observations.settings(table, space), columns, usable.frequencies, groups, sources)
    bound, start, known = bound_for_fit(model, space, rows.settings.points, start, "The pilot")
    local, names = held_at_known(bound.local, known), shown_names(bound.names, bound.local.shape[1])
    if has_categories:
        if categories is None and trials is None and len(columns) == 1:
            categories = _ordered(data, columns[0], traits)
        pilot, readings = fitted_to_categories(local, traits, rows, names, start, trials, categories)
    elif trials is not None or categories is not None:
        raise DesignError("`trials` and `categories` are for models of categories. Leave them out.")
    else:
        pilot, readings = fitted_to_numbers(local, traits, rows, names, start)
    return Fit(Analysed(bound, space, known, pilot, rows, readings))


def check_has_likelihood(model: Any) -> Traits:
    """Return a model's traits, or raise if it cannot be fitted."""
    instance("The model", model, Model, _WITH_A_LIKELIHOOD)
    if (traits := traits_of(model)).response in (ResponseKind.SAMPLES, ResponseKind.UNKNOWN):
        raise DesignError(f"The model must be {_WITH_A_LIKELIHOOD}, not {model!r}.")
    return traits


def bound_for_fit(
    model: Model, space: Space, points: Float[np.ndarray, "points factors"], start: Any, what: str
) -> tuple[Bound, np.ndarray | None, np.ndarray]:
    """Return the model bound to this space, any first guess of the estimates, and the `known` values."""
    model, start, wanted = structured(model, space.names, times_of(space), start)
    if model.named:
        _warn_of_falling_times(space, points)
    if traits_of(model).link is None and wanted is None and start is None:
        raise DesignError("The number of parameters is not known. Give `start`, or the model `parameters=`.")
    names = wanted or names_in(start)
    local = local_on(model, space, len(names) if names else parameter_count(start))
    check_levels(model, space, local.shape[1], points, what)
    bound = with_known_last(model, local, None, list(range(local.shape[1])), names)
    if start is None and bound.known:
        raise DesignError(
            f"The fit holds {listing(bound.known)} as `known`. Give the values in `start`, by name."
        )
    if start is None:
        return bound, None, np.zeros(0)
    if bound.known and {matching(name, bound.known) for name in names_in(start) or ()} == set(bound.known):
        return bound, None, cast(np.ndarray, align(start, bound.known, len(bound.known))[0])
    if wanted is None:
        warn_of_order(start)
    values = align(start, wanted, local.shape[1])[0]
    instance("`start`", values, np.ndarray, "a vector or a dict by name")
    estimated, known = np.split(cast(np.ndarray, values)[bound.order], [bound.local.shape[1]])
    return bound, estimated, known


def _warn_of_falling_times(space: Space, points: Float[np.ndarray, "points factors"]) -> None:
    """Warn if a row's times do not rise, since a named mean gets them sorted and the responses are not."""
    for name, columns in times_of(space):
        if (np.diff(points[:, list(columns)], axis=1) < 0).any():
            warn(
                f"In some rows of the data, the times {name!r} are not in rising order. The mean gets them "
                "sorted, so the first response is taken to be the earliest. If each response goes with its "
                "time's column, sort the times and the responses of those rows together."
            )


def _blocks_in(table: Table, blocks: Any, model: Model, taken: Sequence[str]) -> np.ndarray | None:
    """Return each row's blocks if the fit is to allow for blocks, or else None. Warn of an unused column."""
    can_fit, remedy = traits_of(model).fits_blocks, "Add the block to the space and the model as a factor"
    has_versions = traits_of(model).response is ResponseKind.CHOICE  # Those change no choice.
    if (
        blocks is None
        and not has_versions
        and table.has_anywhere("block")
        and "block" not in map(loosely, taken)
    ):
        passed = 'Pass blocks="block" to allow for them'
        passed += "" if table.has("block") else ", with that column in every table"
        remedy = passed if can_fit else f"{remedy}, or fit a mixed model elsewhere"
        warn(
            "The data have a column 'block', and this fit takes the runs as independent, so its standard "
            f"errors may be far too small. {remedy}. To go on as it is, pass blocks=False."
        )
    if blocks is None or blocks is False:
        return None
    instance("`blocks`", blocks, (str, list, tuple), "the name of a column, or a list of those")
    names = one_or_more_names("`blocks`", blocks)
    limits.GROUPINGS.check("`blocks`", len(names))
    if not can_fit:
        raise DesignError(
            f"Only a linear model, or one of categories or counts, is fitted with random blocks. "
            f"{remedy}, and leave out `blocks`."
        )
    return np.column_stack(list(map(table.groups, names))) if names else None


def _ordered(data: Any, name: str, traits: Traits) -> list[Any] | None:
    """Return the categories of a pandas column, if their order was chosen or does not matter."""
    dtype: Any = getattr(data[name], "dtype", None) if name in getattr(data, "columns", ()) else None
    if traits.response is ResponseKind.BINARY or not hasattr(dtype, "categories"):
        return None
    return list(dtype.categories) if dtype.ordered or traits.link == "baseline" else None
