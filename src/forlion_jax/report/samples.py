"""A population model's responses over time, for the plot of its samples."""

import dataclasses
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Float

from ..backend.traces.tracing import values_at
from ..models.local.first_order import FirstOrder
from ..space.factors import ends_of
from ..space.skips import SKIPPED, repeated
from ..space.space import times_of
from ..study.study import Study

_SUBJECTS, _PLACES, _MOST_GROUPS = 128, 320, 6


@dataclasses.dataclass(frozen=True)
class _OfOneRow:
    """A mean function of one row, which holds a point's `size` factors and then a subject's parameters."""

    mean: Any
    size: int

    def __call__(self, row: jax.Array) -> jax.Array:
        return self.mean(row[: self.size], row[self.size :])


def samples_plot(study: Study, points: np.ndarray, amounts: np.ndarray, labels: list[str]) -> Any:
    """Return a plot of the busiest protocols' samples on their curves, at theta or the mean of its draws."""
    from scipy import stats

    from . import curves

    local, space = cast(FirstOrder, study.local), study.space
    (name, columns), effects = times_of(space)[0], local.effects
    theta = study.mean_theta()
    subjects = np.tile(theta[list(effects.fixed)], (1 + _SUBJECTS, 1))
    if random := list(effects.random):
        scores = stats.norm.ppf(stats.qmc.Sobol(len(random), rng=0).random(_SUBJECTS))
        values, axes = np.linalg.eigh(effects.omega(theta))
        etas, typical = scores @ (axes * np.sqrt(values.clip(0))).T, subjects[1:, random]
        subjects[1:, random] = np.where(effects.lognormal, typical * np.exp(etas), typical + etas)

    def responses(
        settings: np.ndarray, parameters: np.ndarray
    ) -> Float[np.ndarray, "subjects times responses"]:
        """Return each subject's mean responses, at the times of all these settings in turn."""
        rows = np.hstack([np.tile(settings, (len(parameters), 1)), parameters.repeat(len(settings), axis=0)])
        values = values_at(_OfOneRow(local.mean, settings.shape[1]), rows)
        return values.reshape(len(parameters), len(settings) * len(columns), -1)

    ends = np.array([ends_of(space.factors[space.names[j]]) for j in columns])
    # Half of the places are in the windows, however little of the whole time those take up.
    windows = np.unique(ends, axis=0)
    inside = [np.linspace(low, high, _PLACES // 2 // len(windows)) for low, high in windows]
    times = np.concatenate([*inside, np.linspace(ends.min(), ends.max(), _PLACES // 2)])
    times = np.sort(np.resize(times, -(-len(times) // len(columns)) * len(columns)))
    groups = []
    for i in np.sort(np.argsort(-amounts, stable=True)[:_MOST_GROUPS]):
        settings = np.tile(points[i], (len(times) // len(columns), 1))
        settings[:, columns] = times.reshape(len(settings), -1)
        predicted = responses(settings, subjects)
        settings_text = [
            f"{n} = {v[0]:.4g}" if not isinstance(v[0], str) else f"{n} = {v[0]}"
            for j, (n, v) in enumerate(study.region.decode(points[[i]]).items())
            if j not in columns
        ]
        band = np.nanquantile(predicted[1:], [0.05, 0.95], axis=0)
        point, count = repeated(points[[i]], columns), (points[i, list(columns)] < SKIPPED).sum()
        taken = np.sort(point[0, list(columns)])[:count], responses(point, subjects[:1])[0, :count]
        groups.append(curves.Group(", ".join([labels[i], *settings_text]), predicted[0], band, *taken))
    return curves.samples(name, times, groups, len(points) - len(groups))
