"""The value of a design in a layout, and of many changes to it at once."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...backend.arrays import bucket
from ...backend.kernels import in_batches
from ...criteria.general import values_kernel
from ...space.rows import row_keys
from ...study.covariance import Covariance
from ..comparison import RIDGE, Comparison
from ..rules import Rules
from .layout import Layout

_MOST_FOR_A_POINT = 1e6  # the most work that is counted for one point of a costly model


class Arrangement(NamedTuple):
    """A design in a layout: its settings, with their counts, their strata and their `Scoring.roots`.

    In the trials of a move, `points` and `roots` have a leading axis for the trials.
    """

    points: Float[np.ndarray, "... points factors"]
    counts: Float[np.ndarray, " points"]
    strata: Int[np.ndarray, " points"]
    roots: Float[np.ndarray, "... points groups rows columns"]

    def take(self, index: np.ndarray) -> "Arrangement":
        """Return these rows of the design."""
        return Arrangement(*(field[index] for field in self))

    def row_keys(self) -> np.ndarray:
        """Return a hash of each row's stratum and setting."""
        return row_keys(np.column_stack([self.strata, self.points]))

    def pooled(self) -> "Arrangement":
        """Return the design with each setting once in each stratum, and none without a run."""
        used = self.take(self.counts > 0)
        _, first, same = np.unique(used.row_keys(), return_index=True, return_inverse=True)
        return used.take(first)._replace(counts=np.bincount(same, used.counts))


class Scoring:
    """The judge of designs in a layout. A *merit* is the `Comparison`'s value, less a cost for broken rules.

    Attributes:
        problem: the problem whose roots have the q columns of a block's effects first.
        basis: the matrix that whitens those roots, and scales them to one run's share.
        fixed: a stand-in for the information on what fixed blocks absorb, which no criterion then depends on.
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
        """Return the work to count for evaluating the model at these points, and note them as evaluated.

        A costly model remembers its results, and is allowed some thousands, however long they take.
        """
        points = points.reshape(-1, points.shape[-1])
        if not self.problem.simulator:
            return 8 * self.problem.work * len(points)
        known = len(self._evaluated)
        self._evaluated.update(row_keys(points).tolist())
        fresh = len(self._evaluated) - known
        return 8 * self.problem.numbers * len(points) + min(8 * self.problem.work, _MOST_FOR_A_POINT) * fresh

    def roots(self, points: Float[np.ndarray, "... factors"]) -> Float[np.ndarray, "... groups rows columns"]:
        """Return the points' whitened roots, with q columns for a block's effects and then p for theta."""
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
        """Return the pooled design with these points, counts and strata, and compute its roots."""
        return Arrangement(points, counts, strata, self.roots(points)).pooled()

    def block_effects(self, design: Arrangement) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a design's information, and for each block the precision P of its effects and U'Z.

        U holds the first q columns of a block's roots, and Z the others. The block adds Z'Z - Z'U P^-1 U'Z to
        the information, where P = 1 / ratio + U'U is diagonal.
        """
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
        """Return a design's relative value, less a large cost for each breach of a rule."""
        value = self.comparison.basis.at(self.block_effects(design)[0]).value
        return float(max(value, -1e9) - self._cost(design.points[None], design.counts)[0])

    def merits(self, rest: Arrangement, added: Arrangement) -> Float[np.ndarray, " trials"]:
        """Return the merit of the design `rest` together with each trial in `added`."""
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
        """Whether there is a cap on settings, a limit on runs or a gap that a design could breach."""
        return self.layout.capped or self.rules.limited or bool(self.rules.gaps.any())

    def breaches(self, points: Float[np.ndarray, "trials points factors"], counts: np.ndarray) -> np.ndarray:
        """Count each design's settings and runs too many, and its points that break a gap."""
        rules, (count, m, d) = self.rules, points.shape
        flat = rules.region.standard(points.reshape(-1, d))
        owners = np.arange(count).repeat(m)
        _, first, same = np.unique(
            row_keys(flat) + owners.astype(np.uint64), return_index=True, return_inverse=True
        )
        breaches = np.maximum(np.bincount(owners[first]) - self.layout.most, 0.0)
        if rules.limited:
            over = np.bincount(same, np.tile(counts, count)) - rules.limits(flat[first])
            breaches += np.bincount(owners[first], np.maximum(over, 0))
        if rules.gaps.any():
            breaches += [rules.clashes(design, design).sum() for design in points]
        self.work += 40 * flat.size + count * rules.gaps.any() * (3e4 + 10 * m * m)
        return breaches

    def _cost(self, points: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Return the cost of each design's breaches, which is more than any of them could gain."""
        return 100 * self.size * self.breaches(points, counts) if self.restricted else np.zeros(len(points))


def _explained(precisions: np.ndarray, products: np.ndarray) -> np.ndarray:
    """Return Z'U P^-1 U'Z, the information lost to block effects, summed over the first axis of blocks."""
    rows = np.moveaxis(products / np.sqrt(precisions)[..., None], 0, -3)
    rows = rows.reshape(*rows.shape[:-3], -1, rows.shape[-1])
    return rows.mT @ rows
