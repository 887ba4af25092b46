"""Adaptive designs, which choose each run in the light of the responses so far."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...backend.arrays import is_traced, padded
from ...backend.settings import eagerly, tracing_settings
from ...base import limits
from ...base.checks import instance, not_concrete, whole
from ...base.errors import DesignError
from ...bayesian.candidates import Candidates
from ...bayesian.particles import Posterior, first_posterior, update_kernel
from ...bayesian.priors import Atoms, SmoothPrior, prior_of
from ...bayesian.proposal import proposal_kernel
from ...models.base import Model
from ...models.binding import bind
from ...models.response_model import ResponseModel, check_has_variance
from ...parameters.draws import Draws
from ...parameters.prior import Prior
from ...space.space import Space, is_concrete
from ...study.setup import check_constraints
from ..conditions import coordinates_in
from ..method import read_key
from ..points import floats
from .gain import NOT_FINITE

_PARTICLES = 4096


class Adaptive(eqx.Module):
    """A study that makes one run at a time, each for the greatest expected information gain.

    Its methods are pure functions of a state, so they work in a Python loop and under `jit`, `scan` and
    `vmap`. A state has the posterior as `draws`, a matrix in the order of this study's `parameters`, and
    their `weights`. It has the number of `runs` so far, and those come first in its `points` and `responses`.
    It can be pickled. All is in the precision that JAX had when this was made.

    Args:
        model: a model with a log density, as for `sample`.
        space: the region that the runs come from.
        prior: a `Prior` or `Draws`. Up to 30 draws are the only values that theta can take. More are smoothed
            into a distribution with the same range, and so is a `Prior.from_density`.
        particles: the number of draws in the posterior; by default, 4,096.
        room: the most runs under `jit` or `scan`, where a state cannot grow. Beyond it, the weights are NaN.

    Example:
        The slope of a line through 0 is best learnt at the far end of the range.

        >>> space = fl.Space({"x": fl.Continuous(0, 2)})
        >>> study = fl.Adaptive(fl.Linear(lambda x: x), space, fl.Prior.from_normal([0], [[1]]))
        >>> study.propose(study.init(0)).round(1).tolist()
        [2.0]
    """

    _source: ResponseModel
    _prior: Atoms | SmoothPrior
    _candidates: Candidates
    _shape: tuple[int, ...] = eqx.field(static=True)  # of one response
    parameters: tuple[str, ...] | None = eqx.field(static=True)
    particles: int = eqx.field(static=True)
    room: int = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        space: Space,
        prior: Prior | Draws,
        *,
        particles: int | None = None,
        room: int = 1024,
    ) -> None:
        particles = whole("`particles`", _PARTICLES if particles is None else particles, 16)
        self.room, dtype = whole("`room`", room, 1), jnp.result_type(float)
        with tracing_settings():
            bound = bind(model, space, prior, dtype=dtype)
            check_has_variance(bound, "An adaptive design")
            check_unlimited(space, "An adaptive design")
            if is_traced(bound.theta) or not is_concrete(space):
                raise not_concrete("The space or the prior")
            with eagerly():
                check_constraints(space)
            limits.NUMBERS.check("The particles", particles * len(bound.order))
            self._source, self._candidates = ResponseModel.of(bound), Candidates.of(space, dtype)
            self._prior, self._shape = (
                prior_of(bound, dtype, True),
                self._source.response_shape(len(space.names)),
            )
        self.parameters = bound.parameters
        self.particles = len(self._prior.weights) if isinstance(self._prior, Atoms) else particles

    def __repr__(self) -> str:
        return f"Adaptive({self.particles:,} particles)"

    def __hash__(self) -> int:
        return id(self._candidates)  # `jit` and `scan` hash a method, and so its owner.

    def __eq__(self, other: object) -> bool:
        return self is other

    def init(self, seed: Any = 0) -> Posterior:
        """Return the state before any run.

        Args:
            seed: a whole number or a key, for the particles and the searches.

        Returns:
            A state, whose `draws` are from the prior.

        Example:
            >>> space = fl.Space({"x": fl.Continuous(0, 2)})
            >>> study = fl.Adaptive(fl.Linear(lambda x: x), space, fl.Prior.from_normal([0], [[1]]))
            >>> study.init(0).draws.shape
            (4096, 1)
        """
        pool, prior = self._candidates.pool, self._prior
        weights = prior.weights if isinstance(prior, Atoms) else np.full(self.particles, 1 / self.particles)
        room = (
            np.zeros((self.room, pool.shape[1]), pool.dtype),
            np.zeros((self.room, *self._shape), pool.dtype),
        )
        with tracing_settings():
            return first_posterior.on_device(prior, read_key(seed), weights.astype(pool.dtype), *room)

    def propose(self, state: Posterior) -> Float[jax.Array, " factors"]:
        """Return the next run: the one with the greatest expected gain that a random search finds.

        Args:
            state: the state after the runs so far.

        Returns:
            A point in the space's order, with a string level as its index. The same state gives the same one.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 3])})
            >>> study = fl.Adaptive(fl.Linear(lambda x: x), space, fl.Prior.from_normal([0], [[1]]))
            >>> study.propose(study.init(0)).tolist()
            [3.0]
        """
        self._check(state)
        with tracing_settings():
            point = proposal_kernel.on_device(self._source, self._candidates, state)
        if not is_traced(point) and not np.isfinite(point).all():
            raise DesignError(NOT_FINITE if np.isfinite(state.weights).all() else _SPOILT)
        return point

    def update(self, state: Posterior, point: Any, response: Any) -> Posterior:
        """Return the state after one more run.

        Args:
            state: the state before it.
            point: the run that was made, which need not be the one proposed: a vector, or a dict by factor.
            response: its result, as `sample` gives one.

        Returns:
            The next state. Under a trace, a response that is impossible gives weights that are NaN.

        Example:
            A response of 5 at x = 2 gives the slope the posterior mean 2 * 5 / (1 + 2 ** 2).

            >>> space = fl.Space({"x": fl.Continuous(0, 2)})
            >>> study = fl.Adaptive(fl.Linear(lambda x: x), space, fl.Prior.from_normal([0], [[1]]))
            >>> state = study.update(study.init(0), {"x": 2}, 5)
            >>> round(float(state.weights @ state.draws[:, 0]), 1)
            2.0
        """
        self._check(state)
        space, dtype = self._candidates.region.space, state.points.dtype
        if isinstance(point, Mapping):
            point = coordinates_in(space, "`point`", {name: [value] for name, value in point.items()})
        with tracing_settings():
            point = _shaped("`point`", point, (len(space.names),)).astype(dtype)
            response = _shaped("`response`", response, self._shape).astype(dtype)
            updated = update_kernel.on_device(self._source, self._prior, _with_room(state), point, response)
        if not is_traced(updated) and not np.isfinite(updated.weights).all():
            impossible = (
                f"The response {response.tolist()} at {point.tolist()} is impossible under every draw of the "
                "posterior. Check it, and go on from the state before it. A category is its index, from 0."
            )
            raise DesignError(impossible if np.isfinite(state.weights).all() else _SPOILT)
        return updated

    def _check(self, state: Posterior) -> None:
        """Raise unless the state is one of this study's."""
        instance("`state`", state, Posterior, "the result of `init` or `update`")
        sizes = self.particles, self._source.local.shape[1], self._candidates.pool.shape[1]
        if (*state.draws.shape, *state.points.shape[1:]) != sizes:
            raise DesignError(
                f"This state has draws of shape {state.draws.shape}, and is not one state of this study. Use "
                "the same model, space, prior and `particles`; for many states, use jax.vmap."
            )


_SPOILT = (
    "This state's weights are NaN: under a trace, it met an impossible response or ran out of room. Check "
    "the responses, or give Adaptive more `room`."
)


def check_unlimited(space: Space, what: str) -> None:
    """Raise if the space limits the runs at each setting, which only the designs by information allow for."""
    if space.capacity is not None:
        raise DesignError(f"{what} does not keep to capacities. Leave them out of the space.")


def _shaped(what: str, values: Any, shape: tuple[int, ...]) -> jax.Array:
    """Return an argument as an array of this shape, or raise if it has another size."""
    if (array := floats(what, values)).size != np.prod(shape):
        raise DesignError(f"{what} has shape {array.shape}. Give that of one run: {shape}.")
    return array.reshape(shape)


def _with_room(state: Posterior) -> Posterior:
    """Return the state with twice the room if it is full, unless it is traced."""
    if is_traced(state.runs) or state.runs < (room := len(state.points)) or is_traced(state):
        return state
    points, responses = (padded(np.asarray(part), 2 * room, 0.0) for part in (state.points, state.responses))
    return state._replace(points=jnp.asarray(points), responses=jnp.asarray(responses))
