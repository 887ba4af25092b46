"""The compound criterion, which is the weighted mean of several aims' log efficiencies.

The aims' groups follow each other, and are padded to one number of parameters.
"""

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
    """The compound's `Values`, in which every group of an aim gets that aim's log efficiency times p.

    Each field has an entry for each aim. `sizes` are the aims' numbers of parameters, before padding.
    """

    forms: tuple[Form, ...]
    offsets: tuple[Array, ...]
    optima: Array
    sizes: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    def __call__(self, whitened: jax.Array, basis: jax.Array) -> jax.Array:
        by_aim, first = [], 0
        for j, (form, p) in enumerate(zip(self.forms, self.sizes, strict=True)):
            groups = slice(first, first := first + len(form.log_weights))
            axes, factor = jnp.linalg.qr(basis[groups, :p].mT)
            values = form.rebased(factor.mT).each(axes.mT @ whitened[groups] @ axes)
            if not form.aimed:
                values -= 2 * jnp.log(jnp.abs(factor.diagonal(0, 1, 2))).sum(axis=1)
            gain = (form.pooled(values - self.offsets[j]) - self.optima[j]) / p
            by_aim.append(jnp.full(len(values), basis.shape[-1] * gain))
        return jnp.concatenate(by_aim)


@dataclasses.dataclass(frozen=True)
class Compound(Concave):
    """A compromise among several `aims`, whose efficiencies are measured against the values `optima`."""

    aims: tuple[Objective, ...]
    optima: np.ndarray

    relative = True

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        """Whether every aim is smooth, apart from any ridge."""
        return all(aim.unregularised().smooth for aim in self.aims)

    @property
    def values(self) -> Values:
        """The function that gives each group its aim's surrogate, with no ridge."""
        terms = [dataclasses.replace(aim.terms, ridge=None) for aim in self.aims]
        forms = tuple(dataclasses.replace(aim_terms.form, offsets=0.0) for aim_terms in terms)
        return _Values(
            forms,
            tuple(aim_terms.offsets for aim_terms in terms),
            self.optima,
            tuple(a.size for a in self.aims),
        )

    def exact(self, rows: np.ndarray, basis: np.ndarray) -> GroupValues:
        """Return each aim's log efficiency times p, repeated for each of its groups."""
        by_group, miss = [], 0.0
        for (aim, root), optimum in zip(self._with_roots(rows), self.optima, strict=True):
            values = aim.group_values(root, np.ones(1))
            if aim.terms.reference is None:  # The aim needs every parameter.
                grouped = root.reshape(aim.groups, -1, aim.size)
                full = (
                    np.linalg.matrix_rank(grouped / (np.abs(grouped).max(axis=1, keepdims=True) + 1e-300))
                    == aim.size
                )
                values = values._replace(each=np.where(full, values.each, -np.inf))
            by_group += [rows.shape[-1] * (aim.pooled(values) - optimum) / aim.size] * aim.groups
            miss = max(miss, values.miss)
        return GroupValues(np.array(by_group), miss)

    def reported(self, value: Array) -> Array:
        """Return the value unchanged, since it is already a mean of log efficiencies."""
        return value

    def with_new_multipliers(self, basis: np.ndarray, penalty: float) -> Self:
        """Return the compound after a step of the method of multipliers in each aim that has corners."""

        def renewed(aim: Objective, root: np.ndarray) -> Objective:
            """Return an aim with new multipliers, for the design whose information has this root."""
            if (unregularised := dataclasses.replace(aim.unregularised(), penalty=penalty)).smooth:
                return aim
            terms = unregularised.with_new_multipliers(unregularised.evaluate(root, np.ones(1))).terms
            return aim.with_terms(pooling=terms.pooling, function=terms.function)

        return self._changed(basis, renewed)

    def sharpened(self, penalty: float) -> Self:
        return dataclasses.replace(self, aims=tuple(aim.sharpened(penalty) for aim in self.aims))

    def tightened(self, basis: np.ndarray, points: np.ndarray, wide: bool) -> Self:
        return self._changed(basis, lambda aim, root: aim.tightened(root, np.ones(1), points, wide))

    def _changed(self, basis: np.ndarray, change: Callable[[Objective, np.ndarray], Objective]) -> Self:
        """Return the compound with `change` applied to each aim, at the design that `basis` whitens."""
        return dataclasses.replace(
            self, aims=tuple(change(*aim_and_root) for aim_and_root in self._with_roots(np.linalg.inv(basis)))
        )

    def _with_roots(self, rows: np.ndarray) -> Iterator[tuple[Objective, np.ndarray]]:
        """Yield each aim with its part of the information, shaped as the root of one point."""
        first = 0
        for aim in self.aims:
            yield aim, rows[first : (first := first + aim.groups), :, : aim.size].reshape(1, -1, aim.size)
