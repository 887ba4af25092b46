"""The expected information gain, as a pure JAX function."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from ...backend.arrays import constants, is_traced
from ...backend.settings import tracing_settings
from ...base.checks import whole
from ...base.errors import DesignError, warn
from ...bayesian.gain import Sizes, gain_kernel, summary
from ...bayesian.priors import Atoms, SmoothPrior, prior_of
from ...models.base import Model
from ...models.response_model import ResponseModel, check_has_variance
from ...parameters.draws import Draws
from ...parameters.prior import Prior
from ..method import read_key
from ..points import bind_at

NOT_FINITE = (
    "The model is not finite at some of the runs, for some values of theta that the prior allows. Narrow the "
    "prior, as with a lognormal one for a parameter that must be positive, or move those runs."
)


class Gain(eqx.Module):
    """The result of `information_gain`, as a pytree of JAX arrays.

    Attributes:
        value: the expected information gain, in nats.
        standard_error: the error of `value`, from the simulation and from each study's inner integral.
        at_ceiling: whether the inner integral missed part of the posterior. Outside `jit` and `vmap`, there
            is then a warning.

    Example:
        A response that tells two equally likely values apart for certain gives log 2.

        >>> model = fl.Linear(lambda x: x)
        >>> gain = fl.information_gain(model, fl.Draws([[-100], [100]]), [1])
        >>> round(float(gain.value), 3), bool(gain.at_ceiling)
        (0.693, False)
    """

    value: jax.Array
    standard_error: jax.Array
    at_ceiling: jax.Array

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)


def information_gain(
    model: Model, prior: Prior | Draws, points: Any, *, seed: Any = 0, studies: int | None = None
) -> Gain:
    """Estimate how much some runs will tell about theta, as a pure function for `jit`, `vmap` and `grad`.

    The gain is the expected Kullback-Leibler divergence of the posterior from the prior. It runs in the
    caller's precision, and its value is differentiable in the points.

    Args:
        model: a model with a log density, as for `sample`.
        prior: a `Prior` or `Draws`. The gain under draws cannot exceed the log of their number.
        points: a row for each run, as for `information`.
        seed: a whole number or a key. Designs that are scored with the same seed share their random numbers.
        studies: how many studies to simulate, about; by default 4,096, or 256 if the model is costly.

    Returns:
        A `Gain`.

    Example:
        A run of variance 1 on a slope of variance 3 gives log(1 + 3) / 2.

        >>> model = fl.Linear(lambda x: x)
        >>> gain = fl.information_gain(model, fl.Prior.from_normal([0], [[3]]), [1])
        >>> round(float(gain.value), 1)
        0.7
    """
    with tracing_settings():
        bound, points = bind_at(model, prior, points)
        check_has_variance(bound, "The information gain")
        if not len(points):
            raise DesignError("`points` is empty. Give a row for each run.")
        source, drawn_from = ResponseModel.of(bound).for_simulation(), prior_of(bound, points.dtype)
        sizes = sizes_for(source, studies if studies is None else whole("`studies`", studies, 16))
        gain = Gain(*summary(gain_kernel.on_device(source, drawn_from, points, read_key(seed), sizes)))
    if not is_traced(figures := constants(gain)):
        check_gain(figures, drawn_from)
    return gain


def sizes_for(model: ResponseModel, studies: int | None) -> Sizes:
    """Return the sizes of an estimate from about so many studies, or from as many as suit the model."""
    studies = studies or (256 if model.is_costly else 4096)
    batch = int(np.clip(studies // 32, 2, 64))
    return Sizes(-(-studies // batch), batch, contrasts=256 if model.is_costly else 1024)


def check_gain(gain: Gain, prior: Atoms | SmoothPrior) -> None:
    """Raise if a gain is not finite, and warn if it is at its ceiling."""
    if not np.isfinite(gain.value):
        raise DesignError(NOT_FINITE)
    if gain.at_ceiling:
        warn(ceiling_note(gain, prior))


def ceiling_note(gain: Gain, prior: Atoms | SmoothPrior) -> str:
    """Return what it means that an estimate is at its ceiling."""
    if isinstance(prior, Atoms):
        return (
            f"The gain of {gain.value:.3g} nats is near the ceiling that {len(prior.thetas):,} values of "
            "theta set, since the runs often single one out. Under the distribution that they stand for, it "
            "may be far higher. Give a Prior of marginals or a normal one, or more draws."
        )
    return (
        "The estimator of the gain is at its ceiling: the posterior has modes or ridges that it does not "
        f"always find. The gain is only known to be {gain.value:.3g} ± {gain.standard_error:.2g} nats, and "
        "more studies will not narrow that. If parameters can swap their roles, rewrite the model so that "
        "they cannot."
    )
