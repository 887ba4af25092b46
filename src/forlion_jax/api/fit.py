"""Fitting a model to pilot data."""

import warnings
from collections.abc import Sequence
from typing import Any, cast

import equinox as eqx
import numpy as np

from ..errors import DesignError, instance, listing, whole
from ..models.base import Model
from ..models.glm import GLM
from ..models.linked import Linked
from ..models.mlm import MLM
from ..models.nonlinear import Nonlinear
from ..models.normal import Normal
from ..parameters.align import align, names_in, parameter_count
from ..parameters.draws import FittedDraws
from ..pilot import observations
from ..pilot.counted import CountedPilot
from ..pilot.estimation import Pilot, whitening
from ..pilot.measured import MeasuredPilot
from ..pilot.table import Table
from ..report import tables
from ..report.tables import Summary
from ..runtime import entry_point
from ..solver.rank import SINGULAR
from ..space.region import Region
from ..space.space import Space
from ..tracing import values_at

_MOST_DRAWS = 10**7


class Bootstrap(FittedDraws):
    """The estimates from resamples. `separated` and `failed` count those that had none, and are left out."""

    separated: int = eqx.field(static=True)
    failed: int = eqx.field(static=True)

    def __init__(self, fit: "Fit", estimates: np.ndarray, separated: int, failed: int) -> None:
        super().__init__(fit.parameters, estimates, getattr(fit.model, "link", None))
        self.separated, self.failed = separated, failed


class Fit(tables.Summarised):
    """Maximum likelihood estimates. Pass it as theta for a locally optimal design, or pass its `bootstrap`.

    Attributes:
        theta, covariance, standard_errors: in the order of `parameters`.
        sigma: the errors' estimated standard deviation, for a fit by least squares; otherwise None.
        units: the number of observations.
        runs: the pilot's points and the units at each, as `existing=` takes them.
        categories: their names, in the order of the logits; success first.
    """

    def __init__(
        self,
        model: Model,
        pilot: Pilot,
        points: np.ndarray,
        names: tuple[str, ...] | None,
        categories: tuple[str, ...] | None,
    ) -> None:
        self.model, self._pilot, self.parameters, self.categories = model, pilot, names, categories
        self.theta = pilot.theta.copy()
        self.sigma = pilot.sigma
        self.units = int(pilot.totals.sum())
        self.runs = points, pilot.totals.astype(int)
        self.covariance = (pilot.covariance + pilot.covariance.T) / 2
        self.standard_errors = np.sqrt(self.covariance.diagonal())

    @entry_point
    def bootstrap(self, draws: int = 1000, seed: int = 0) -> Bootstrap:
        """The estimates from so many resamples, less any that are separated or fail, which it warns of.

        Where every setting has ten units or more in categories, they are resampled within each setting, as
        in the paper. Otherwise, responses are simulated from the fit.
        """
        if (count := whole("`draws`", draws, 1)) > _MOST_DRAWS:
            raise DesignError(f"{count:,} resamples are too many to hold. Use at most {_MOST_DRAWS:,}.")
        estimates, separated, failed = self._pilot.bootstrap(count, whole("`seed`", seed, 0))
        lost = f"Of {count:,} resamples, {separated:,} are separated and {failed:,} did not converge"
        if 2 * len(estimates) < count:
            raise DesignError(
                f"{lost}, so the rest would mislead. Add runs to the pilot, or use Draws.from_normal(fit)."
            )
        if len(estimates) < count:
            message = f"{lost}. They are left out, so the draws understate how uncertain theta is."
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        return Bootstrap(self, estimates, separated, failed)

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each parameter."""
        import pandas as pd

        columns = {"estimate": self.theta, "standard_error": self.standard_errors}
        return pd.DataFrame(columns, _labels(self.parameters, len(self.theta))).rename_axis("parameter")

    def _summary(self) -> Summary:
        columns = [
            ("parameter", _labels(self.parameters, len(self.theta))),
            ("estimate", [f"{value:.6g}" for value in self.theta]),
            ("standard error", [f"{value:.4g}" for value in self.standard_errors]),
        ]
        notes = [
            f"categories, in order: {listing(self.categories)}" if self.categories else "",
            "" if self.sigma is None else f"sigma {self.sigma:.6g}",
        ]
        return Summary(f"Fit to {tables.counted(self.units, 'unit')}", columns, notes)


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
) -> Fit:
    """Estimate theta from a pilot experiment.

    Args:
        model: a `GLM`, an `MLM` or a `Nonlinear`.
        space: it names the factors. The pilot may lie outside its ranges.
        data: a data frame, a dict of columns, or a CSV, TSV or xlsx file.
        responses: the response's column; or the columns of counts, in category order with successes first;
            or a column for each of a nonlinear model's responses.
        trials: the column of a binomial's totals, or one number for every row.
        start: a first guess of theta. Without it, a nonlinear model is fitted from hundreds of guesses.
        categories: their order, where one column holds each unit's category as text.
        sheet: which of a workbook's, if several have these columns.

    Raises:
        DesignError: for bad input, separated data and a fit that does not converge.
    """
    instance(
        "The model", model, (GLM, MLM, Nonlinear), "a GLM, an MLM or a Nonlinear, which have a likelihood"
    )
    instance("The space", space, Space, "a Space")
    columns = observations.response_names(responses, space)
    table = Table(data, [*space.names, *columns], sheet)
    settings = observations.settings(table, space)
    names = model.parameters or names_in(start)
    local = _bound(model, space, settings.space, start)
    labels = _labels(names, local.shape[1])
    if start is not None:
        start = align(start, model.parameters, len(labels))[0]
        instance("`start`", start, np.ndarray, "a vector or a dict by name")
    if isinstance(local, Linked) and not (local.link.normal or local.link.poisson):
        if categories is None and trials is None and len(columns) == 1:
            categories = _ordered(data, columns[0], model)
        counts, order = observations.category_counts(
            table, columns, local.shape[0] + 1, trials, categories, isinstance(model, GLM)
        )
        if len(unseen := np.flatnonzero(~counts.any(axis=0))) and counts.any():
            raise DesignError(
                f"The data are separated: no unit is in the category {order[unseen[0]]!r}. Add runs at "
                "settings where it occurs, join it to another, or give theta as a Prior."
            )
        rows, observed = _rows(local, settings), isinstance(model, MLM)
        pilot = CountedPilot(local.link, rows, settings.summed(counts), labels, start, observed)
        observations.check_totals(counts, columns)
        pilot.check_spread(settings.summed(counts), np.arange(len(settings.points)))
        return Fit(model, pilot, settings.points, names, order)
    if trials is not None or categories is not None:
        raise DesignError("`trials` and `categories` are for models of categories. Leave them out.")
    count = 1 if isinstance(local, Linked) else int(np.prod(local.mean.shape))
    if len(columns) != count:
        raise DesignError(
            f"`responses` names {len(columns)} columns, and the model has {count}. Name {count}."
        )
    return Fit(
        model,
        _of_numbers(model, local, settings, table, columns, labels, start),
        settings.points,
        names,
        None,
    )


def _of_numbers(
    model: Model,
    local: Linked | Normal,
    settings: observations.Settings,
    table: Table,
    columns: Sequence[str],
    labels: list[str],
    start: np.ndarray | None,
) -> Pilot:
    if isinstance(local, Linked) and local.link.poisson:
        counts = np.column_stack([observations.counts_in(table, columns[0]), np.ones(len(table))])
        pilot = CountedPilot(
            local.link, _rows(local, settings), settings.summed(counts), labels, start, False
        )
        pilot.check_spread(counts, settings.rows)
        return pilot
    values = np.column_stack([table.numbers(name) for name in columns])
    if isinstance(local, Linked):
        rows = _rows(local, settings)[settings.rows, 0]
        basis = whitening(rows, labels, 10 * SINGULAR, "Drop a term, or add runs at other settings.")
        least_squares = basis @ (values[:, 0] @ (rows @ basis))
        return MeasuredPilot(cast(Normal, local.predictions()), settings, values, labels, least_squares, True)
    if start is None and not local.smooth:
        raise DesignError("A model that solves an equation is too slow to fit from guesses. Give `start`.")
    scaled = local.variance is None or cast(Nonlinear, model).quasi
    return MeasuredPilot(local, settings, values, labels, start, scaled)


def _bound(model: Model, space: Space, with_pilot: Space, start: Any) -> Linked | Normal:
    if isinstance(model, Nonlinear) and model.parameters is None and start is None:
        raise DesignError("The number of parameters is not known. Give `start`, or the model `parameters=`.")
    size = len(model.parameters) if model.parameters else parameter_count(start)
    model._bind(space, size)
    try:
        return cast(Linked | Normal, model._bind(with_pilot, size))
    except DesignError:
        raise DesignError(
            f"The pilot has levels that the model does not know: it needs {with_pilot}. Correct them, or add "
            "them to the space."
        ) from None


def _rows(local: Linked, settings: observations.Settings) -> np.ndarray:
    rows = values_at(local.hfunc, settings.points).reshape(-1, *local.shape)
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


def _labels(names: Sequence[str] | None, size: int) -> list[str]:
    return list(names or [f"theta[{j}]" for j in range(size)])
