"""The call that turns expected responses into a guess at theta."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..analysis import observations
from ..analysis.fitting.data import check_can_guess
from ..analysis.inference.guess import guessed_theta
from ..analysis.inference.means import MeanResponse
from ..backend.settings import entry_point
from ..base.checks import finite_array
from ..base.errors import DesignError
from ..files.cells import Response
from ..files.table import Table
from ..models.base import Model
from ..models.local.held import held_at_known
from ..models.traits import ResponseKind
from ..parameters.names import shown_names
from ..space.region import Region
from ..space.space import Space, check_is_space, sheet_columns
from .fit import bound_for_fit, check_has_likelihood

_WHAT = "The table of expected responses"


class Guess(NamedTuple):
    """A guess at theta, with the expectations that it came from.

    Attributes:
        mean: the model's mean response under the guess.
    """

    theta: dict[str, float]
    mean: MeanResponse
    points: Float[np.ndarray, "points factors"]
    expected: Float[np.ndarray, "points responses"]


def guess_theta(
    model: Model, space: Space, table: Any, responses: Any, *, start: Any = None
) -> dict[str, float]:
    """Find the parameters at which a model gives the responses that you expect at a few settings.

    If there are more responses than parameters, the model comes as close as it can, and there is a warning if
    that is not close.

    Args:
        model, space: as for `fit`.
        table: a data frame, a dict of columns or a file, with a row for each setting.
        responses: the column that holds the expected mean or probability; or a column for each category or
            for each of a nonlinear model's responses. The numbers themselves serve too.
        start: as for `fit`.

    Returns:
        Theta, as a dict by name, which the other calls take.

    Raises:
        DesignError: if the responses do not determine theta.

    Example:
        About 80% of seeds germinate without salt, and 20% at 150 mM.

        >>> space = fl.Space({"salt": fl.Continuous(0, 200)})
        >>> expected = {"salt": [0, 150], "germinated": [0.8, 0.2]}
        >>> theta = fl.guess_theta(fl.GLM.from_formula("salt", space), space, expected, "germinated")
        >>> {name: round(value, 4) for name, value in theta.items()}
        {'Intercept': 1.3863, 'salt': -0.0185}
    """
    return guess(model, space, table, responses, start).theta


@entry_point
def guess(model: Model, space: Space, table: Any, responses: Any, start: Any) -> Guess:
    """Return the whole of the guess that `guess_theta` makes."""
    traits = check_has_likelihood(model)
    check_is_space(space)
    is_named = isinstance(responses, str) or (
        isinstance(responses, list | tuple) and any(isinstance(name, str) for name in responses)
    )
    columns = observations.response_names(responses, space) if is_named else ()
    if not isinstance(table, Table):
        table = Table(table, [*sheet_columns(space), *map(Response, columns)], doubts="responses")
    settings = observations.settings(table, space, _WHAT)
    points = settings.points[settings.rows]
    bound, start, known = bound_for_fit(model, space, points, start, _WHAT)
    local = held_at_known(bound.local, known)
    mean = MeanResponse(local, np.zeros(0), traits.response)
    values = (
        np.column_stack([table.numbers(name) for name in columns])
        if columns
        else finite_array("`responses`", responses)
    )
    expected = _checked(values, len(points), mean)
    check_can_guess(local, start, is_linear=traits.link is not None)
    names = shown_names(bound.names, local.shape[1])
    theta = guessed_theta(local, traits, Region(settings.space), points, expected, names, start)
    whole = np.append(theta, known)[np.argsort(bound.order)].tolist()
    by_name = dict(zip(shown_names(bound.parameters, len(whole)), whole, strict=True))
    return Guess(by_name, mean._replace(theta=theta), points, expected)


def _checked(values: np.ndarray, rows: int, mean: MeanResponse) -> np.ndarray:
    """Return the expected responses with a column for each mean, or raise if they are impossible."""
    values = values[:, None] if values.ndim == 1 else values
    if values.shape != (rows, mean.size):
        each = "category" if mean.kind.is_category and mean.size > 1 else "response"
        raise DesignError(
            f"`responses` has shape {values.shape}. Give a row for each of the {rows} settings, and a column "
            f"for each {each}: {mean.size} in all."
        )
    if mean.kind.is_category and len(odd := values[(values < 0) | (values > 1)]):
        raise DesignError(
            f"An expected probability is {odd[0]:g}. Give a share from 0 to 1, such as 0.8 for 80%."
        )
    if mean.kind.is_category and mean.size > 1 and (misses := np.abs(values.sum(axis=1) - 1)).max() > 0.021:
        raise DesignError(
            f"A setting's expected probabilities sum to {values[misses.argmax()].sum():g}. Make that 1."
        )
    if mean.kind in (ResponseKind.COUNT, ResponseKind.POSITIVE, ResponseKind.CENSORED) and values.min() < 0:
        raise DesignError(
            f"An expected response is {values.min():g}, and this model's are never negative. Correct it."
        )
    return values
