"""A model whose known parameters are written into its functions, as fitting and simulating need it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base import Local
from .density import Density
from .linked import Linked
from .normal import Normal
from .wrapped import WithKnown


def held_at_known(local: Local, values: np.ndarray) -> Local:
    """Return a model of the estimated parameters alone, with the known ones held at `values`."""
    if not isinstance(local, WithKnown):
        return local
    model, held = local.model, (local.places, tuple(values.tolist()))
    if isinstance(model, Linked):
        offset = _KnownTerms(model.hfunc, *held)
        return dataclasses.replace(
            model, hfunc=_Columns(model.hfunc, local.columns), offset=offset, shape=local.shape
        )
    if isinstance(model, Normal):
        variance = model.variance and _Held(model.variance, *held)
        return dataclasses.replace(model, mean=_Held(model.mean, *held), variance=variance, shape=local.shape)
    if isinstance(model, Density):
        return dataclasses.replace(model, log_density=_Held(model.log_density, *held), shape=local.shape)
    return local


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Held:
    """A function of a point and all of theta, as a function of the point and the estimated parameters."""

    function: Any
    places: tuple[int, ...]
    values: tuple[float, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the function's result."""
        return self.function.shape

    @property
    def reads(self) -> tuple[bool, ...]:
        """A flag for each argument that says whether the result may depend on it."""
        return self.function.reads

    @property
    def needs_reverse(self) -> bool:
        """Whether the function can be differentiated only in reverse mode."""
        return self.function.needs_reverse

    def __call__(self, point: jax.Array, estimated: jax.Array, *others: jax.Array) -> jax.Array:
        theta = jnp.concatenate([estimated, np.array(self.values)])[np.array(self.places)]
        return self.function(point, theta, *others)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Columns:
    """A function of a point that gives only these `columns` of `hfunc`."""

    hfunc: Any
    columns: tuple[int, ...]

    def __call__(self, point: jax.Array) -> jax.Array:
        return self.hfunc(point)[..., np.array(self.columns)]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _KnownTerms:
    """The part of the linear predictors that the known parameters give."""

    hfunc: Any
    places: tuple[int, ...]
    values: tuple[float, ...]

    def __call__(self, point: jax.Array) -> jax.Array:
        theta = np.append(np.zeros(len(self.places) - len(self.values)), self.values)[list(self.places)]
        return jnp.atleast_2d(self.hfunc(point)) @ theta
