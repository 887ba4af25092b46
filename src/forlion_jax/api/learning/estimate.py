"""Responses and estimates, as pure JAX functions."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...analysis.fitting.traced import estimate_kernel
from ...backend.arrays import is_traced
from ...backend.kernels import Kernel
from ...backend.settings import tracing_settings
from ...base.errors import DesignError
from ...models.base import Model
from ...models.binding import Bound
from ...models.response_model import ResponseModel, check_has_density, check_has_variance
from ...models.responses.base import Observed
from ...parameters.draws import Draws
from ...parameters.prior import Prior
from ...study.prior_information import read_prior_information
from ..method import read_key
from ..points import bind_at, floats


class Estimate(eqx.Module):
    """The result of `estimate`, as a pytree of JAX arrays. Under `vmap`, each has one more leading axis.

    Attributes:
        theta: a vector in the model's order. A parameter that is `known` keeps its value from `start`.
        information: the Fisher information of all the rows at `theta`, plus any prior information. It has a
            row for each estimated parameter. Errors whose size the model leaves open count with variance 1.
        converged: whether `theta` is a maximum that determines every parameter. Separated data have none.
        parameters: the names of theta's entries, if they have any.

    Example:
        >>> model = fl.Linear(lambda x: jnp.array([1.0, x[0]]))
        >>> result = fl.estimate(model, [-1, 1], [2, 6], [0, 0])
        >>> result.information.round().tolist(), bool(result.converged)
        ([[2.0, 0.0], [0.0, 2.0]], True)
    """

    theta: Float[jax.Array, "... parameters"]
    information: Float[jax.Array, "... estimated estimated"]
    converged: jax.Array
    parameters: tuple[str, ...] | None = eqx.field(static=True)

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)


def sample(model: Model, theta: Any, points: Any, key: Any) -> Float[jax.Array, "points ..."]:
    """Draw a response for each point, as a pure function that works under `jit`, `vmap` and `scan`.

    Args:
        model: a model with a log density. A `Nonlinear` one needs its `variance`, and a `Linear` one has
            errors of variance 1.
        theta: a vector or a dict by name.
        points: a row for each run, as for `information`.
        key: a JAX key or a whole number.

    Returns:
        An array of floats with a row for each point, which is NaN where the model is not finite. A binary
        response is 1 for a success. A category or a chosen alternative is its index, from 0. A censored
        time is the time of censoring. Normal and gamma responses are differentiable in theta and the points.

    Example:
        >>> model = fl.GLM(lambda x: jnp.array([1.0, x[0]]), "logit")
        >>> fl.sample(model, [0, 1], [-50, 50], jax.random.key(0)).tolist()
        [0.0, 1.0]
    """
    with tracing_settings():
        bound, points = bind_at(model, theta, points)
        check_has_variance(bound, "A sample")
        values = _one_value("`theta`", bound, points.dtype)
        return _sample_kernel.on_device(ResponseModel.of(bound), points, values, read_key(key))


@Kernel
def _sample_kernel(model: ResponseModel, points: jax.Array, theta: jax.Array, key: jax.Array) -> jax.Array:
    """Return a response for each point."""
    return model.draw(points, theta, key).response


def estimate(
    model: Model,
    points: Any,
    responses: Any,
    start: Any,
    *,
    weights: Any = None,
    prior_information: Any = None,
) -> Estimate:
    """Find the maximum likelihood estimate, as a pure function that works under `jit`, `vmap` and `grad`.

    It runs in the caller's precision, and climbs from `start` to the nearest maximum. A failure gives
    `converged=False`, never an exception: `fit` says what went wrong.

    Args:
        model: a model with a log density.
        points: a row for each run, as for `information`.
        responses: one for each row, as `sample` gives them. A binary response may also be a share of
            successes, and a row of counts may stand for a category.
        start: a first guess of theta, as a vector or a dict by name.
        weights: how many units each row stands for; by default, 1. A row of weight 0 is padding.
        prior_information: a precision, as for `optimal_design`. The estimate is then the posterior mode,
            under a normal prior that is centred on `start`.

    Returns:
        An `Estimate`.

    Example:
        With 3 successes in 4 units, the logit is log 3.

        >>> model = fl.GLM(lambda x: jnp.ones(1), "logit")
        >>> result = fl.estimate(model, [0, 0], [1, 0], [0.0], weights=[3, 1])
        >>> round(float(jnp.exp(result.theta[0])), 2)
        3.0
    """
    with tracing_settings():
        bound, points = bind_at(model, start, points)
        check_has_density(bound, "An estimate")
        source, dtype = ResponseModel.of(bound).with_fallback(), points.dtype
        weights = floats("`weights`", np.ones(len(points)) if weights is None else weights).astype(dtype)
        observed = _checked(source, Observed(points, floats("`responses`", responses).astype(dtype), weights))
        precision = None
        if prior_information is not None:
            precision = jnp.asarray(read_prior_information(prior_information, bound), dtype)
        values = _one_value("`start`", bound, dtype)
        theta, information, converged = estimate_kernel.on_device(source, observed, values, precision)
        return Estimate(theta, information, converged, bound.parameters)


def _one_value(what: str, bound: Bound, dtype: Any) -> Float[jax.Array, " parameters"]:
    """Return theta as a vector in the model's order, or raise if it is a distribution."""
    if isinstance(bound.theta, Draws | Prior):
        raise DesignError(f"{what} must be one value, as a vector or a dict. For many values, use jax.vmap.")
    return jnp.asarray(bound.theta, dtype)


def _checked(model: ResponseModel, observed: Observed) -> Observed:
    """Return the data, or raise if their shapes disagree or a row that counts is not finite."""
    points, responses, weights = observed
    if not len(points) or weights.shape != (len(points),):
        raise DesignError(
            f"`points` has shape {points.shape} and `weights` {weights.shape}. Give at least one point, and "
            "a weight for each."
        )
    shape = (len(points), *model.response_shape(points.shape[1]))
    of_counts = model.signature.kind.is_category and responses.shape == (
        len(points),
        model.local.shape[0] + 1,
    )
    if not of_counts and (responses.size != np.prod(shape) or responses.shape[:1] != shape[:1]):
        raise DesignError(f"`responses` has shape {responses.shape}. Give one for each point: shape {shape}.")
    if not is_traced(observed):
        values, counts = np.asarray(responses).reshape(len(points), -1), np.asarray(weights)
        if not (counts >= 0).all() or not np.isfinite(values[counts > 0]).all():
            raise DesignError(
                "A weight is below 0, or a response is missing. To leave a row out, give it the weight 0."
            )
    return observed if of_counts else observed._replace(responses=responses.reshape(shape))
