"""The value of a design in a layout, and of many changes to it at once."""

import functools
from typing import NamedTuple

import numpy as np

from ...backend.arrays import bucket
from ...backend.kernels import in_batches
from ...criteria.general import values_kernel
from ...space.rows import row_keys
from ...study.covariance import Covariance
from ..comparison import RIDGE, Comparison
from ..rules import Rules
from .layout import Layout

_MOST_FOR_A_POINT = 1e6  # of the work that is counted


class Arrangement(NamedTuple):
    """Settings with their counts and their strata. Roots are those of `Scoring.roots`."""

    points: np.ndarray
    counts: np.ndarray
    strata: np.ndarray
    roots: np.ndarray

    def take(self, index: np.ndarray) -> "Arrangement":
        return Arrangement(*(field[index] for field in self))

    def row_keys(self) -> np.ndarray:
        return row_keys(np.column_stack([self.strata, self.points]))

    def pooled(self) -> "Arrangement":
        """Each setting once in each stratum, and none without a run."""
        own = self.take(self.counts > 0)
        _, first, same = np.unique(own.row_keys(), return_index=True, return_inverse=True)
        return own.take(first)._replace(counts=np.bincount(same, own.counts))


class Scoring:
    """Values are those of the `Comparison`. A *merit* is far lower for each breach of a rule.

    Attributes:
        problem: its roots have the q columns of a block's effects first.
        basis: it whitens those roots, and scales them to one run's share.
        fixed: stands for the information on what fixed blocks absorb, which no criterion then depends on.
        scales: a typical step scale for each continuous factor.
        work: roughly the nanoseconds spent. Counting work, and not time, keeps results repeatable.
    """

    def __init__(
        self, comparison: Comparison, rules: Rules, layout: Layout, absorbed: np.ndarray, scales: np.ndarray
    ) -> None:
        self.scales = scales
        self.comparison, self.rules, self.layout, self.work = comparison, rules, layout, 0.0
        problem, basis, p = comparison.problem, comparison.basis.basis, comparison.problem.size
        if layout.ratio is not None:
            problem = problem.replace(information=problem.information.with_block_effects())
        self.problem, self.size, self.q = problem, p, problem.information.shape[1] - p
        self.precision = Covariance(min(layout.ratio or 0.0, 1e7)).precision
        self.basis = np.tile(np.eye(self.q + p), (len(basis), 1, 1))
        self.basis[:, self.q :, self.q :] = basis / np.sqrt(layout.n)
        lost = np.linalg.qr(np.linalg.solve(basis, absorbed[None]))[0]
        self.fixed, self.form = lost @ lost.mT, comparison.basis.form
        self._evaluated: set[int] = set()
        self._batch = int(np.clip(bucket(2**15 / (len(basis) * p * p)), 4, 128))

    def _work_of_the_model(self, points: np.ndarray) -> float:
        """A costly model remembers its results, and is allowed some thousands, however long they take."""
        points = points.reshape(-1, points.shape[-1])
        if not self.problem.simulator:
            return 8 * self.problem.work * len(points)
        known = len(self._evaluated)
        self._evaluated.update(row_keys(points).tolist())
        fresh = len(self._evaluated) - known
        return 8 * self.problem.numbers * len(points) + min(8 * self.problem.work, _MOST_FOR_A_POINT) * fresh

    def roots(self, points: np.ndarray) -> np.ndarray:
        """With shape (..., G, r, q + p)."""
        groups, width, _ = self.basis.shape
        roots = self.problem.roots(points.reshape(-1, points.shape[-1]))
        self.work += 2e5 + len(roots) * (200 + roots[0].size * width) + self._work_of_the_model(points)
        rows = (
            roots.reshape(len(roots), groups, -1, width).swapaxes(0, 1).reshape(groups, -1, width)
            @ self.basis
        )
        return (
            rows.reshape(groups, len(roots), -1, width)
            .swapaxes(0, 1)
            .reshape(*points.shape[:-1], groups, -1, width)
        )

    def arranged(self, points: np.ndarray, counts: np.ndarray, strata: np.ndarray) -> Arrangement:
        return Arrangement(points, counts, strata, self.roots(points)).pooled()

    def block_effects(self, design: Arrangement) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The design's information; and for each block, its effects' precision and U'Z."""
        q, blocks, (_, groups, _, width) = self.q, self.layout.blocks[design.strata], design.roots.shape
        rows = np.sqrt(design.counts)[:, None, None, None] * design.roots
        stacked = rows[..., q:].swapaxes(0, 1).reshape(groups, -1, self.size)
        sums = np.zeros((self.layout.blocks.max() + 1, groups, q, width))
        np.add.at(sums, blocks, rows[..., :q].mT @ rows)
        precisions, products = self.precision + sums[..., :q].diagonal(0, -2, -1), sums[..., q:]
        self.work += 5e4 + rows.size * (20 + self.size)
        matrix = stacked.mT @ stacked - _explained(precisions, products)
        return matrix + self.fixed + RIDGE * np.eye(self.size), precisions, products

    def merit(self, design: Arrangement) -> float:
        value = self.comparison.basis.at(self.block_effects(design)[0]).value
        return float(max(value, -1e9) - self._cost(design.points[None], design.counts)[0])

    def merits(self, rest: Arrangement, added: Arrangement) -> np.ndarray:
        """Of `rest` with each trial in `added`, whose points and roots have a first axis for the trials."""
        (matrix, precisions, products), q = self.block_effects(rest), self.q
        rows = np.sqrt(added.counts)[:, None, None, None] * added.roots
        stacked = rows[..., q:].swapaxes(1, 2).reshape(len(rows), len(matrix), -1, self.size)
        matrices = matrix + stacked.mT @ stacked
        if q:
            touched, which = np.unique(self.layout.blocks[added.strata], return_inverse=True)
            sums = np.tensordot(which == np.arange(len(touched))[:, None], rows[..., :q].mT @ rows, (1, 1))
            before = precisions[touched, None], products[touched, None]
            after = before[0] + sums[..., :q].diagonal(0, -2, -1), before[1] + sums[..., q:]
            matrices += _explained(*before) - _explained(*after)
        values = in_batches(functools.partial(values_kernel, self.form), matrices, self._batch)
        self.work += (
            3e5
            + matrices.size * (10 + self.size / 2 + 200 * (self.form.function is not None))
            + rows.size * self.size
        )
        if not self.restricted:
            return values
        points = np.concatenate(
            [np.broadcast_to(rest.points, (len(rows), *rest.points.shape)), added.points], axis=1
        )
        return values - self._cost(points, np.append(rest.counts, added.counts))

    @property
    def restricted(self) -> bool:
        return self.layout.capped or self.rules.limited or bool(self.rules.gaps.any())

    def breaches(self, points: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """For each design: the settings and the runs too many, and the pairs that are too close."""
        rules, (count, m, d) = self.rules, points.shape
        flat = rules.region.standard(points.reshape(-1, d))
        owners = np.arange(count).repeat(m)
        _, first, same = np.unique(
            row_keys(flat) + owners.astype(np.uint64), return_index=True, return_inverse=True
        )
        found = np.maximum(np.bincount(owners[first]) - self.layout.most, 0.0)
        if rules.limited:
            over = np.bincount(same, np.tile(counts, count)) - rules.limits(flat[first])
            found += np.bincount(owners[first], np.maximum(over, 0))
        if rules.gaps.any():
            found += [rules.clashes(own, own).sum() for own in points]
        self.work += 40 * flat.size + count * rules.gaps.any() * (3e4 + 10 * m * m)
        return found

    def _cost(self, points: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return 100 * self.size * self.breaches(points, counts) if self.restricted else np.zeros(len(points))


def _explained(precisions: np.ndarray, products: np.ndarray) -> np.ndarray:
    """The information that goes to the blocks' effects, summed over the blocks of the first axis."""
    rows = np.moveaxis(products / np.sqrt(precisions)[..., None], 0, -3)
    rows = rows.reshape(*rows.shape[:-3], -1, rows.shape[-1])
    return rows.mT @ rows
