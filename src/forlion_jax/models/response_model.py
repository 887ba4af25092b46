"""A model as a source of responses, for the calls that draw them and learn from them under a trace."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..base.errors import DesignError
from .base import Local, traits_of
from .binding import Bound
from .information import weighted_sum
from .local.wrapped import WithKnown
from .responses.base import Observed, Responses
from .responses.distributions import Distribution, Draw
from .traits import ResponseKind


class Signature(NamedTuple):
    """The fixed facts about a model's responses and parameters.

    Attributes:
        needs_sigma: whether the model leaves the size of its errors open. They then have the variance 1.
        estimated: the positions in theta of the parameters that are not `known`.
    """

    kind: ResponseKind
    needs_sigma: bool
    estimated: tuple[int, ...]


class ResponseModel(eqx.Module):
    """A model with a log density. Its theta has every parameter, in the model's order."""

    local: Local
    signature: Signature = eqx.field(static=True)

    @classmethod
    def of(cls, bound: Bound) -> "ResponseModel":
        """Return a bound model in this form. It must have a log density."""
        local, traits = bound.local, traits_of(bound.model)
        estimated = local.columns if isinstance(local, WithKnown) else tuple(range(local.shape[1]))
        whole = local.model if isinstance(local, WithKnown) else local
        return cls(whole, Signature(traits.response, traits.needs_sigma, estimated))

    def with_fallback(self) -> "ResponseModel":
        """Return the slower form of the model, whose gradients are finite at more points."""
        return ResponseModel(self.local.with_fallback(), self.signature)

    def for_simulation(self) -> "ResponseModel":
        """Return the form that suits many simulated studies. A quadrature is not refined for each."""
        return self.with_fallback() if self.local.evaluations == 1 else self

    @property
    def is_costly(self) -> bool:
        """Whether one evaluation solves an equation or takes a quadrature."""
        return not self.local.smooth or self.local.evaluations > 1

    def distribution(self, point: Float[jax.Array, " factors"], theta: jax.Array) -> Distribution:
        """Return the distribution of one run's response."""
        return self.local.distribution(point, theta, self.signature.kind)

    def draw(self, points: Float[jax.Array, "runs factors"], theta: jax.Array, key: jax.Array) -> Draw:
        """Draw a response for each run."""
        keys = jax.random.split(key, len(points))
        return jax.vmap(lambda point, key: self.distribution(point, theta).draw(key))(points, keys)

    def response_shape(self, factors: int) -> tuple[int, ...]:
        """Return the shape of one run's response."""
        vectors = jnp.zeros((1, factors)), jnp.zeros(self.local.shape[1])
        return jax.eval_shape(self.draw, *vectors, jax.random.key(0)).response.shape[1:]

    def likelihood(self, observed: Observed) -> tuple[Responses, jax.Array]:
        """Return the likelihood that a fit climbs, and the responses in the form that it takes."""
        return self.local.likelihood_of(observed, self.signature.kind, self.signature.needs_sigma)

    def information(
        self, points: Float[jax.Array, "runs factors"], weights: Float[jax.Array, " runs"], theta: jax.Array
    ) -> Float[jax.Array, "estimated estimated"]:
        """Return the weighted sum of the runs' Fisher information about the estimated parameters."""
        rows, middles = jax.vmap(self.local.parts, (0, None))(points, theta)
        return weighted_sum(rows[..., np.array(self.signature.estimated)], middles, weights)


def check_has_density(bound: Bound, call: str) -> None:
    """Raise unless the model has a log density, which `call` needs."""
    if traits_of(bound.model).response in (ResponseKind.SAMPLES, ResponseKind.UNKNOWN):
        raise DesignError(
            f"{call} needs the density of a response, and {bound.model!r} gives only its information. Use a "
            "Linear, a GLM, an MLM, a Nonlinear, a Choice or a Likelihood."
        )


def check_has_variance(bound: Bound, call: str) -> None:
    """Raise unless the model says all about its responses, as `call` needs. A linear model has variance 1."""
    check_has_density(bound, call)
    traits = traits_of(bound.model)
    if traits.needs_sigma and traits.needs_theta and getattr(bound.model, "variance", None) is None:
        raise DesignError(
            f"{call} depends on the size of the errors, and this model leaves that open. Give it their "
            "variance, as in Nonlinear(mean, variance=0.01)."
        )
