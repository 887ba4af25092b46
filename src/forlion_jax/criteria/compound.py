"""The weighted mean of several aims' log efficiencies. Their groups follow each other, padded to one size."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.arrays import Array
from .form import Form
from .function import Concave, GroupValues, Values
from .objective import Objective


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Values:
    """Every group of an aim gets that aim's value."""

    forms: tuple[Form, ...]
    offsets: tuple[Array, ...]
    optima: Array
    sizes: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    def __call__(self, whitened: jax.Array, basis: jax.Array) -> jax.Array:
        found, first = [], 0
        for j, (form, p) in enumerate(zip(self.forms, self.sizes, strict=True)):
            own = slice(first, first := first + len(form.log_weights))
            axes, factor = jnp.linalg.qr(basis[own, :p].mT)
            values = form.rebased(factor.mT).each(axes.mT @ whitened[own] @ axes)
            if not form.aimed:
                values -= 2 * jnp.log(jnp.abs(factor.diagonal(0, 1, 2))).sum(axis=1)
            gain = (form.pooled(values - self.offsets[j]) - self.optima[j]) / p
            found.append(jnp.full(len(values), basis.shape[-1] * gain))
        return jnp.concatenate(found)


@dataclasses.dataclass(frozen=True)
class Compound(Concave):
    """`optima` are the values that the aims' efficiencies are against."""

    aims: tuple[Objective, ...]
    optima: np.ndarray

    relative = True

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return all(aim.unregularised().smooth for aim in self.aims)

    @property
    def values(self) -> Values:
        terms = [dataclasses.replace(aim.terms, ridge=None) for aim in self.aims]
        forms = tuple(dataclasses.replace(own.form, offsets=0.0) for own in terms)
        return _Values(
            forms, tuple(own.offsets for own in terms), self.optima, tuple(a.size for a in self.aims)
        )

    def exact(self, rows: np.ndarray, basis: np.ndarray) -> GroupValues:
        each, miss = [], 0.0
        for (aim, root), optimum in zip(self._with_roots(rows), self.optima, strict=True):
            found = aim.group_values(root, np.ones(1))
            if aim.terms.reference is None:  # it needs every parameter
                own = root.reshape(aim.groups, -1, aim.size)
                full = (
                    np.linalg.matrix_rank(own / (np.abs(own).max(axis=1, keepdims=True) + 1e-300)) == aim.size
                )
                found = found._replace(each=np.where(full, found.each, -np.inf))
            each += [rows.shape[-1] * (aim.pooled(found) - optimum) / aim.size] * aim.groups
            miss = max(miss, found.miss)
        return GroupValues(np.array(each), miss)

    def reported(self, value: Array) -> Array:
        return value

    def with_new_multipliers(self, basis: np.ndarray, penalty: float) -> Self:
        def renewed(aim: Objective, root: np.ndarray) -> Objective:
            if (own := dataclasses.replace(aim.unregularised(), penalty=penalty)).smooth:
                return aim
            found = own.with_new_multipliers(own.evaluate(root, np.ones(1))).terms
            return aim.with_terms(pooling=found.pooling, function=found.function)

        return self._changed(basis, renewed)

    def sharpened(self, penalty: float) -> Self:
        return dataclasses.replace(self, aims=tuple(aim.sharpened(penalty) for aim in self.aims))

    def tightened(self, basis: np.ndarray, points: np.ndarray, wide: bool) -> Self:
        return self._changed(basis, lambda aim, root: aim.tightened(root, np.ones(1), points, wide))

    def _changed(self, basis: np.ndarray, change: Callable[[Objective, np.ndarray], Objective]) -> Self:
        return dataclasses.replace(
            self, aims=tuple(change(*own) for own in self._with_roots(np.linalg.inv(basis)))
        )

    def _with_roots(self, rows: np.ndarray) -> Iterator[tuple[Objective, np.ndarray]]:
        """Each aim, with its own part of the information as the root of one point."""
        first = 0
        for aim in self.aims:
            yield aim, rows[first : (first := first + aim.groups), :, : aim.size].reshape(1, -1, aim.size)
