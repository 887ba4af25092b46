"""The study whose aim is to tell a model from its rivals (Atkinson and Fedorov, 1975).

Let r be the rivals' residuals at their closest parameters, and J the Jacobian of r. To first order, a
design's least divergence is the least weighted sum of squares of r + J d, over all steps d. That is the
precision of s in a regression on the columns J and r, whose parameters are d and s. So the criterion is a c
criterion, and its sensitivity is the divergence at each point.

A nonlinear rival may come close in several ways. Each *valley* that has once been the closest is followed
from design to design, and the criterion is the worst case among them.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..base.errors import DesignError
from ..criteria.kinds.quantity import COptimality
from ..criteria.kinds.rivalry import Rivalry
from ..models.binding import Bound, bind
from ..models.families.nonlinear import Nonlinear
from ..models.response_model import ResponseModel, check_has_density
from ..parameters.draws import Draws
from ..solver.optima import Optima
from ..solver.problem import Problem
from ..space.space import Space
from ..study.conditions import Conditions
from ..study.measures import Measures, measures_of
from ..study.runs import Runs
from ..study.study import TOL, Judged, Study
from .rivals import Rival

# A step d also costs this share of its mean curvature over the region. That makes it unique on any design.
# It is 0 where the rivals are already closest, so the sensitivity is then the true divergence.
_DAMPING = 1e-6
_MOST_VALLEYS = 6


class _Regression(Study):
    """The study of the linearised rivals. It has no ridge, which would pull the step d away from 0."""

    def pose_matrix(
        self, matrix: np.ndarray, weights: np.ndarray | None = None, ridge: bool = True
    ) -> Problem:
        return super().pose_matrix(matrix, weights, ridge=False)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Discrimination(Study):
    """The study of a `Rivalry`, linearised at some parameters of the rivals. Its model is the true one.

    Attributes:
        truth: the true model's study under the D criterion, which gives a result's information.
        linear: the study of the regression. Its theta has each rival's estimated parameters, and then s = 1.
    """

    truth: Study
    linear: Study
    rivals: tuple[Rival, ...]
    weights: Float[np.ndarray, " rivals"]

    @classmethod
    def against(
        cls,
        criterion: Rivalry,
        model: Any,
        space: Space,
        theta: Any,
        conditions: Conditions,
        tol: float = TOL,
    ) -> Self:
        """Check the models, and return their study, with each rival closest over the whole region."""
        truth = Study.of(model, space, theta)
        if conditions.adds_information or space.capacity is not None:
            raise DesignError(
                "A design against rivals takes no `existing` runs, prior information or capacities. Leave "
                "them out."
            )
        true_theta = _value_in(truth.bound, "`theta`")
        rivals = []
        for j, (rival, start) in enumerate(criterion.rivals, 1):
            if rival is None:
                raise DesignError(
                    "A saved design holds no code, and this needs the rivals'. Open it with "
                    "load(path, model=[model, first_rival, ...])."
                )
            bound = bind(rival, space, start)
            guess = (
                np.zeros(len(bound.order)) if start is None else _value_in(bound, f"The start of rival {j}")
            )
            models = ResponseModel.of(truth.bound), true_theta, ResponseModel.of(bound), guess
            rivals.append(Rival(*models, truth.region, f"rival {j}"))
        at = np.concatenate([*(rival.overall for rival in rivals), [1.0]])
        regression = _regression(rivals, criterion.weights)
        linear = _Regression.of(regression, space, at, COptimality(np.eye(len(at))[-1]), tol=tol)
        setup = truth.bound, truth.region, "expected", truth.conditions, truth.simulator
        return cls(
            *setup,
            criterion,
            truth.predictions,
            tol,
            truth=truth,
            linear=linear,
            rivals=tuple(rivals),
            weights=criterion.weights,
        )

    @property
    def is_linearised(self) -> bool:
        return True

    @property
    def valleys(self) -> Float[np.ndarray, "valleys parameters"]:
        """The values of the regression's theta at which it is linearised, with the closest first."""
        return self.linear.sample().matrix

    def linearised_at(self, runs: Runs) -> Self:
        if runs.is_blocked:
            raise DesignError(_NO_BLOCKS)
        fits, divergences, profiles = [], np.zeros(1 + len(self.valleys)), []
        for rival, weight, earlier in zip(
            self.rivals, self.weights, _by_rival(self.rivals, self.valleys), strict=True
        ):
            local = rival.nearest(runs, earlier)
            fits.append(
                np.vstack([rival.closest(runs, local[rival.divergence(runs, local).argmin()]), local])
            )
            divergences += weight * rival.divergence(runs, fits[-1])
            profiles.append(rival.profile(fits[-1]))
        kept = _distinct(np.hstack(profiles), [0, *(1 + np.argsort(divergences[1:]))])[:_MOST_VALLEYS]
        valleys = np.column_stack([*fits, np.ones(len(divergences))])[kept]
        linear = dataclasses.replace(
            self.linear,
            bound=self.linear.bound._replace(theta=Draws(valleys)),
            robust="expected" if len(kept) == 1 else "maximin",
            found_optima=None if len(kept) == 1 else Optima(np.zeros(len(kept)), 0.0),
        )
        return dataclasses.replace(self, linear=linear)

    def under(self, conditions: Conditions) -> Self:
        raise DesignError(_NO_BLOCKS)

    @property
    def size(self) -> int:
        return self.linear.size

    def pose(self, draws: Any) -> Problem:
        return self.linear.problem


_NO_BLOCKS = (
    "The divergence between two models is that of new, independent runs. Leave out blocks and `existing`."
)


@measures_of.register
def _(study: Discrimination, runs: Runs, judged: Judged) -> Measures:
    """Return the true model's figures, with the least divergence and the rivals' closest parameters."""
    measures = measures_of(study.truth, runs, study.truth.at(runs))
    closest = zip(study.rivals, _by_rival(study.rivals, study.linearised_at(runs).valleys[0]), strict=True)
    rivals = tuple(rival.whole(at) for rival, at in closest)
    return measures._replace(value=float(np.exp(judged.value / study.size)), rivals=rivals)


def _value_in(bound: Bound, what: str) -> np.ndarray:
    """Return the theta of a model that has a density, or raise unless that is one value."""
    check_has_density(bound, "A design against rivals")
    if not isinstance(bound.theta, np.ndarray):
        raise DesignError(
            f"{what} must be one value, as a vector or a dict. For several, find a design for each and give "
            "those to fl.compromise."
        )
    return bound.theta


def _by_rival(rivals: Sequence[Rival], theta: Any) -> list[Any]:
    """Split the regression's theta into each rival's estimated parameters."""
    ends = np.cumsum([0, *(len(rival.overall) for rival in rivals)])
    return [theta[..., first:last] for first, last in itertools.pairwise(ends)]


def _distinct(profiles: Float[np.ndarray, "fits points"], order: Sequence[int]) -> list[int]:
    """Return the fits in this order, less any whose divergence over the region repeats an earlier one's."""
    kept: list[int] = []
    for j in order:
        if all(np.abs(profiles[j] - profiles[k]).max() > 1e-3 * profiles[k].max() for k in kept):
            kept.append(j)
    return kept


def _regression(rivals: Sequence[Rival], weights: np.ndarray) -> Nonlinear:
    """Return the model whose mean has the Jacobian (J, r) at s = 1, with further rows for the damping."""
    import scipy.linalg

    curvature = scipy.linalg.block_diag(*(rival.curvature(rival.overall) for rival in rivals))
    sizes = np.sqrt(np.where(curvature.diagonal() > 0, curvature.diagonal(), 1.0))
    correlation = curvature / np.outer(sizes, sizes) + 1e-12 * np.eye(len(sizes))
    damping = np.sqrt(_DAMPING) * np.linalg.cholesky(correlation).T * sizes

    def mean(point: jax.Array, theta: jax.Array) -> jax.Array:
        each = zip(rivals, weights, _by_rival(rivals, theta), strict=True)
        scaled = [np.sqrt(weight) * theta[-1] * rival.residuals(point, at) for rival, weight, at in each]
        return jnp.concatenate([*scaled, damping @ theta[:-1]])

    return Nonlinear(mean)
