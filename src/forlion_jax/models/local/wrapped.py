"""Models made from another: with block effects, known parameters, prior information or a cost."""

import dataclasses
from collections.abc import Sequence
from typing import Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...backend.arrays import Array
from ...backend.traces.tracing import Traced
from ..base import Fault, Local, Parts
from ..gradients.differences import FALLBACK, Fallback
from ..roots import pivoted_root

COST_REMEDY = "Give every run a cost above 0, such as by adding the part that does not depend on its setting."
Tree = TypeVar("Tree")


@dataclasses.dataclass(frozen=True)
class Wrapper(Local):
    """A model that changes another's X or U, and leaves everything else to that `model`."""

    model: Local
    shape: tuple[int, int] = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    shares_rows: bool = eqx.field(static=True)

    @property
    def advice(self) -> str:  # type: ignore[override]
        return self.model.advice

    @property
    def evaluations(self) -> int:
        return self.model.evaluations

    @property
    def differentiated(self) -> tuple[int, ...] | None:
        return self.model.differentiated

    def arguments(self, theta: Array) -> Array:
        return self.model.arguments(theta)

    def root(self, rows: jax.Array, middle: jax.Array | None) -> jax.Array:
        if middle is None:
            return rows
        factor = self.model.root(jnp.eye(len(rows), dtype=rows.dtype), middle)
        return jnp.matmul(factor, rows, precision="highest")

    def fault(self, point: np.ndarray, draws: np.ndarray) -> Fault:
        return self.model.fault(point, draws)

    def skipping(self, columns: tuple[int, ...]) -> Self:
        return dataclasses.replace(self, model=self.model.skipping(columns))

    def with_fallback(self, fallback: Fallback = FALLBACK) -> Self:
        slower = self.model.with_fallback(fallback)
        return self if slower is self.model else dataclasses.replace(self, model=slower)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WithBlockEffects(Wrapper):
    """A model whose X begins with a column for each effect of the run's block, which are all taken at 0.

    Columns beyond the model's own effects are 0. theta stays the model's own.
    """

    def parts(self, point: jax.Array, theta: jax.Array) -> Parts:
        rows, middle = self.model.parts(point, theta)
        effects = self.model.block_effects(rows)
        unused = np.zeros((len(rows), self.shape[1] - rows.shape[1] - effects.shape[1]))
        return jnp.hstack([effects, unused, rows]), middle


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WithKnown(Wrapper):
    """A model of which only some parameters are estimated. Its theta has those first, then the known ones.

    Attributes:
        places: where each of the model's parameters is in that theta.
        columns: the columns of the model's X that are kept.
    """

    places: tuple[int, ...] = eqx.field(static=True)
    columns: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: Local, is_known: Sequence[bool]) -> Self:
        """Return the model without the information on the parameters that `is_known` marks."""
        places = np.argsort(np.argsort(is_known, stable=True)).tolist()
        columns = tuple(j for j, known in enumerate(is_known) if not known)
        return cls(
            model, (model.shape[0], len(columns)), model.smooth, model.shares_rows, tuple(places), columns
        )

    @property
    def known(self) -> int:
        return self.model.shape[1] - self.shape[1]

    @property
    def differentiated(self) -> tuple[int, ...] | None:
        taken = self.model.differentiated
        return taken and tuple(self.places[j] for j in taken)

    def arguments(self, theta: Array) -> Array:
        return self.model.arguments(theta[np.array(self.places)])

    def parts(self, point: jax.Array, theta: jax.Array) -> Parts:
        rows, middle = self.model.parts(point, theta[np.array(self.places)])
        return rows[:, np.array(self.columns)], middle

    def fault(self, point: np.ndarray, draws: np.ndarray) -> Fault:
        fault = self.model.fault(point, draws[:, list(self.places)])
        return fault if fault.parameter is None else fault._replace(parameter=self.places[fault.parameter])

    def predictions(self) -> Local | None:
        if (mean := self.model.predictions()) is None:
            return None
        return WithKnown.of(mean, [j not in self.columns for j in range(len(self.places))])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WithPrior(Wrapper):
    """A model that adds the same matrix, the prior information per run, to its information at every point.

    A design's weights sum to 1, so its information gains that matrix once. The matrix may be traced.
    """

    per_run: Array = None

    @classmethod
    def of(cls, model: Local, per_run: Array) -> Self:
        """Return the model with this (p, p) matrix added."""
        rank, size = model.shape
        return cls(model, (rank + size, size), model.smooth, model.shares_rows, per_run)

    def parts(self, point: jax.Array, theta: jax.Array) -> Parts:
        rows, middle = self.model.parts(point, theta)
        middle = jnp.eye(len(rows), dtype=rows.dtype) if middle is None else middle
        identity = jnp.eye(self.shape[1], dtype=rows.dtype)
        return jnp.vstack([rows, identity]), jax.scipy.linalg.block_diag(middle, self.per_run)

    def root(self, rows: jax.Array, middle: Array) -> jax.Array:
        count = len(rows) - self.shape[1]
        return jnp.vstack([super().root(rows[:count], middle[:count, :count]), pivoted_root(self.per_run)])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PerCost(Wrapper):
    """A model whose information at a point is divided by the price of a run there.

    That price is `rate` times the user's `cost`, plus a `fee`.
    """

    cost: Traced = dataclasses.field(kw_only=True)
    rate: Array = 1.0
    fee: Array = 0.0

    @classmethod
    def of(cls, model: Local, cost: Traced) -> Self:
        """Return the model per unit of this cost."""
        return cls(model, model.shape, model.smooth and cost.smooth, model.shares_rows, cost=cost)

    @property
    def known(self) -> int:
        return self.model.known

    def parts(self, point: jax.Array, theta: jax.Array) -> Parts:
        rows, middle = self.model.parts(point, theta)
        price = self.rate * self.cost(point).reshape(()) + self.fee
        return rows / jnp.sqrt(price), middle

    def fault(self, point: np.ndarray, draws: np.ndarray) -> Fault:
        if not 0 < (cost := self.cost.at(point[None]).item()) < np.inf:
            return Fault(None, f"`cost` is {cost:g}", COST_REMEDY)
        return self.model.fault(point, draws)


def repriced(tree: Tree, rate: float, fee: float) -> Tree:
    """Return a pytree of models in which each that is `PerCost` has this rate and this fee."""
    return jax.tree.map(
        lambda node: dataclasses.replace(node, rate=rate, fee=fee) if isinstance(node, PerCost) else node,
        tree,
        is_leaf=lambda node: isinstance(node, PerCost),
    )


def effect_count(model: Local) -> int:
    """Return how many effects a block has on a model's runs, or raise if the model takes no blocks."""
    if isinstance(model, WithKnown | PerCost):
        return effect_count(model.model)
    return model.block_effects(np.zeros(model.shape)).shape[1]


def with_block_effects(model: Local, count: int | None = None) -> Local:
    """Return the model with `count` block effects as its first parameters; by default, as many as it has."""
    count = count or effect_count(model)
    shape = model.shape[0], count + model.shape[1]
    if isinstance(model, PerCost):
        return dataclasses.replace(model, model=with_block_effects(model.model, count), shape=shape)
    if not isinstance(model, WithKnown):
        return WithBlockEffects(model, shape, model.smooth, model.shares_rows)
    # The effects go on the inner model, since a block may shift a parameter that is known.
    columns = (*range(count), *(count + j for j in model.columns))
    return dataclasses.replace(
        model, model=with_block_effects(model.model, count), shape=shape, columns=columns
    )
