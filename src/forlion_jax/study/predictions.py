"""The I and G criteria's targets: the gradient of the mean response, over a region."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..backend.arrays import Array, bucket, highest, is_traced, padded, tiny
from ..backend.kernels import Kernel
from ..backend.linalg import triangular
from ..base import limits
from ..base.errors import DesignError, listing
from ..criteria.base import independent_rows
from ..criteria.determinant import Determinant
from ..criteria.kinds.greatest import Search
from ..criteria.matrices import stacked, times
from ..models.base import Local
from ..models.gradients.slopes import with_finite_slopes
from ..models.information import PointInformation
from ..solver.drivers.start import filled_design
from ..solver.search.screen import Pools
from ..solver.search.search import find_peaks, nothing_found
from ..solver.steps.step_scales import step_scales
from ..space.average import ACCURACY, Average, fit_average
from ..space.factors import string_levels
from ..space.pool import sample_points
from ..space.region import Region
from ..space.space import Space
from .setup import Setup

_FITTED_DRAWS = 256
_SEARCHED_DRAWS = 256


class Predictions:
    """A study's targets for the I and G criteria, which are the gradients g(x) of the mean response.

    The quadrature rule for the I criterion's average is fitted once, and then serves every sample of theta.
    """

    def __init__(self, study: Setup, tol: float) -> None:
        self._study, self._tol = study, tol
        self.average: Average | None = None

    @property
    def error(self) -> float:
        """The estimated error of the rule for the average, or 0 if none has been fitted."""
        return 0.0 if self.average is None else self.average.error

    def root(
        self,
        draws: Float[np.ndarray, "draws parameters"],
        weights: np.ndarray,
        block: int | None,
        space: Space | None,
    ) -> Float[np.ndarray, "groups targets parameters"]:
        """Return the I criterion's targets: in each group, a T for which T'T is the average of g g'.

        The average is over `space`, or over the study's space if that is None.
        """
        study, local = self._study, mean_model(self._study.local)
        points, shares, _ = self.average = self.average or self._fitted(space or study.space)
        groups = 1 if study.robust == "expected" else len(draws)
        root = np.zeros((groups, 0, study.size))
        step = max(2**22 // (groups * int(np.prod(local.shape))), 1)
        for part in (slice(first, first + step) for first in range(0, len(points), step)):
            rows = stacked(study.roots(local, draws, weights, points[part], block), shares[part], groups)
            root = triangular(np.concatenate([root, rows], axis=1))
        if not root.any(axis=(1, 2)).all():
            raise DesignError(
                "The mean does not depend on theta in the I criterion's region. Choose another region."
            )
        return independent_rows(root)

    def greatest(
        self, draws: np.ndarray, weights: np.ndarray, block: int | None
    ) -> tuple[np.ndarray, Search]:
        """Return the G criterion's first targets, from all over the region, and a search for worse ones.

        A point's targets are the roots of its predictions, and each group has its own.
        """
        study, local = self._study, mean_model(self._study.local)
        if study.robust == "expected":
            problems = [study.determinants(local, draws, weights, block)]
        else:
            limits.DRAWS_APART._replace(most=_SEARCHED_DRAWS).check("For the G criterion, theta", len(draws))
            problems = [study.determinants(local, draw[None], np.ones(1), None) for draw in draws]
        pools, count = [Pools(problem, 0) for problem in problems], max(2 * study.size, 16)

        def search(basis: np.ndarray, points: np.ndarray, wide: bool) -> np.ndarray:
            """Return each group's roots at the highest peaks of the prediction variance.

            `basis` whitens the design's information, and `points` are the design's, which serve as starts.
            """
            peak_roots = []
            for problem, group_pools, group_basis in zip(problems, pools, basis, strict=True):
                starts = problem.support(points, np.full(len(points), 1 / len(points)))
                # The limit is set to the greatest that is known, since far lower peaks are passed over.
                top = np.max(group_pools.narrow.ratios(problem, Determinant(0.0, group_basis[None])))
                evaluation = Determinant(0.0, group_basis[None] / np.sqrt(top))
                peaks = find_peaks(
                    problem, group_pools, starts, evaluation, nothing_found(problem, starts), None, wide=wide
                ).peaks
                peak_roots.append(padded(peaks.roots[highest(peaks.ratios, count)], count, 0.0))
            return np.stack(peak_roots)

        points = sample_points(study.region, max(bucket(8 * study.size), 128))
        return np.stack([problem.roots(points) for problem in problems]), search

    def _fitted(self, space: Space) -> Average:
        """Fit a quadrature rule over `space` to the prediction variance under a rough design.

        The rule's points are returned in the coordinates of the study's space.
        """
        study, local = self._study, mean_model(self._study.local)
        region, convert = Region(space), converter(space, study.space)
        sample = study.sample()
        used = np.flatnonzero(sample.weights)
        draws = study.in_order(sample)[used[:: -(-len(used) // _FITTED_DRAWS)]]
        block = None if study.robust == "expected" else len(draws)
        rough_problem = study.under_conditions(
            study.determinants(study.per_cost, draws, np.ones(len(draws)), block)
        )
        rough_problem, design, reference, _ = filled_design(rough_problem)
        mean_problem = study.determinants(local, draws, np.ones(len(draws)), block)
        basis = np.linalg.inv(reference)

        def variances(points: np.ndarray) -> np.ndarray:
            """Return the rough design's prediction variance at each point, in each group."""
            parts = np.array_split(convert(points), 4 * len(points) // mean_problem.room + 1)
            whitened = (
                times(mean_problem.roots(part), basis).reshape(len(part), mean_problem.groups, -1)
                for part in parts
            )
            return np.concatenate([np.square(rows).sum(axis=2) for rows in whitened])

        widths = np.full(design.points.shape, np.inf)
        widths[:, rough_problem.region.continuous] = step_scales(
            rough_problem, design, rough_problem.evaluate(design)
        )
        columns = [study.space.names.index(space.names[j]) for j in region.continuous]
        budget = study.affordable(int(np.clip(2**23 // len(draws), 2**14, 2**21)), 2**12)
        # The bound loses the square of ten times the error, and a costly model pays for every digit.
        accuracy = self._tol**0.5 / 1000 if study.costly else ACCURACY
        marks, widths = design.points[:, columns], widths[:, columns]
        average = fit_average(region, variances, marks, widths, budget, accuracy)
        return average._replace(points=convert(average.points))


def mean_model(local: Local) -> Local:
    """Return the model whose roots are the gradients of the mean response, or raise if there is no mean."""
    if (model := local.predictions()) is None:
        raise DesignError(
            "The I and G criteria are variances of the predicted mean, and a Custom model has no mean. "
            "Use COptimality, or a Criterion whose quantities are the predictions."
        )
    return model


@Kernel
def prediction_root(local: Local, draws: Array, weights: Array, points: Array, shares: Array) -> Array:
    """Return the targets of `Predictions.root` for a given quadrature rule, in a differentiable form.

    The rule is `points` with their `shares`. If `weights` is None, each draw is a group by itself.
    """
    safest = PointInformation(local, draws, weights).safest_form()

    def gradients(local: Local, point: Array, theta: Array) -> Array:
        return local.parts(point, theta)[0]

    if not safest.local.smooth:
        gradients = with_finite_slopes(gradients, safest.nests)
    rows = jax.vmap(jax.vmap(gradients, (None, 0, None)), (None, None, 0))(safest.local, points, draws)
    rows = rows * jnp.sqrt(shares)[:, None, None]
    if weights is not None:
        rows = (rows * jnp.sqrt(weights + tiny())[:, None, None, None])[None]
    return triangular(rows.reshape(len(rows), -1, local.shape[1]))


def converter(source: Space, target: Space) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function that turns points of `source` into points of `target`.

    Factors and string levels are matched by name.
    """
    if set(source.names) != set(target.names):
        raise DesignError(
            f"The I criterion's region has the factors {listing(source.names)}, and the design's has "
            f"{listing(target.names)}. Give it the same ones; a factor with one level is held fixed."
        )
    if source is target:
        return lambda points: points

    def convert(points: Array) -> Array:
        """Return these points in the target's coordinates. Traced points only have their columns moved."""
        if not is_traced(points):
            return Region(target).coordinates(Region(source).decode(points))
        if string_levels(source.factors) != string_levels(target.factors):
            raise DesignError(
                "The I criterion's region is traced, so list its string levels as the design's are."
            )
        return points[:, np.array([source.names.index(name) for name in target.names])]

    return convert
