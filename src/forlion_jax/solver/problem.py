"""What the solver works on: the information at a point, a region and a criterion."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..backend.arrays import Array, bucket, is_traced
from ..backend.kernels import Batching, Kernel, cores
from ..backend.settings import placed_by_size, platform
from ..base.errors import DesignError
from ..criteria.evaluation import Evaluation
from ..criteria.objective import Objective
from ..models.costly.gradients import batching_for
from ..models.costly.simulator import Simulator
from ..models.costly.trajectories import Schedule
from ..models.information import PointInformation, trace_of
from ..models.switches import gap_count
from ..space.neighbours import neighbour_count
from ..space.region import Region
from ..space.skips import has_skips, skippable
from ..space.space import Space
from .support import Support, joined

# These JAX primitives can give a function a kink or a jump.
_KINKED = {"select_n", "abs", "max", "min", "clamp", "sign", "floor", "ceil", "round", "rem", "cond", "sort"}
_KINKED |= {"reduce_max", "reduce_min", "argmax", "argmin", "gt", "ge", "lt", "le", "while"}


def _static(default: Any) -> Any:
    """Return a dataclass field with this default, which JAX treats as static and not as an array."""
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """A design problem as the solver sees it: the information at a point, a region and a criterion.

    Attributes:
        slots: the fixed number of rows in a design, if the problem is to be traced.
        existing: the information that every design adds to, for each new run: that of the runs already made,
            and any prior information.
        dilution: the log of the ratio of all the runs to the new ones.
        runs: the number of new runs, if the region has capacities.
        rough_design: a design that estimates the whole model, if the objective has a ridge. It sets that
            ridge's scale.
        filler: made-up information on what no design on the region can estimate, and no target depends on.
        coarse: a cheaper problem that is known to be close to this one, and so may look for its peaks.
        simulator: what evaluates the model, if that is costly. No other kernel then holds the model.
        tol: the excess that is aimed at, which sets how many evaluations a costly model gets.
        names: the p parameters, as messages call them.
        explain: makes the error for a point whose information is not finite.
    """

    information: PointInformation
    region: Region
    objective: Objective
    slots: int | None = _static(None)
    existing: Support | None = None
    dilution: float = _static(0.0)
    runs: int | None = _static(None)
    rough_design: Support | None = None
    filler: Support | None = None
    coarse: "Problem | None" = None
    simulator: Simulator | None = dataclasses.field(default=None, metadata={"static": True})
    tol: float = _static(1e-6)
    names: tuple[str, ...] = _static(())
    explain: Callable[[np.ndarray], DesignError] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )

    @property
    def space(self) -> Space:
        """The region, as a `Space`."""
        return self.region.as_space()

    def replace(self, **changes: Any) -> "Problem":
        """Return a copy of the problem with these fields changed."""
        return dataclasses.replace(self, **changes)

    def to_tolerance(self, tol: float) -> "Problem":
        """Return the problem with this `tol`. Only a costly model's search depends on it."""
        if self.simulator is None:
            return self
        return self.replace(tol=tol, coarse=self.coarse and self.coarse.to_tolerance(tol))

    @property
    def schedule(self) -> Schedule | None:
        """The place of the times in a point, if the model is costly and more times cost next to nothing."""
        return self.simulator.schedule(self.information) if self.simulator else None

    def for_tracing(self, slots: int) -> "Problem":
        """Return the problem with only what traced steps use, for designs of `slots` rows."""
        return Problem(self.information.safest_form(), self.region, self.objective, slots)

    @functools.cached_property
    def size(self) -> int:
        """The number of parameters, p."""
        return self.objective.size

    @functools.cached_property
    def groups(self) -> int:
        """The number of groups of draws, each of which has its own information matrix."""
        return self.information.groups

    @functools.cached_property
    def rank(self) -> int:
        """The number of rows that a root has for each group."""
        return self.information.shape[0] // self.groups

    @property
    def kinked(self) -> bool:
        """Whether the model or a constraint may have a kink or a jump."""
        functions = self.region.box.constraints.functions if self.region.box.constraints else ()
        names = self.information.primitives.union(*(function.primitives for function in functions))
        return bool(_KINKED & names or self.switch_count)

    @functools.cached_property
    def switch_count(self) -> int:
        """The number of the model's switches that depend on a continuous factor."""
        return sum(gap_count(function, self.region.box.columns) for function in self.information.functions)

    @property
    def numbers(self) -> int:
        """The number of entries in one point's root."""
        return self.groups * self.rank * self.size

    @functools.cached_property
    def capacity(self) -> int:
        """The number of points that a design is expected to stay within. It sets the kernels' shapes."""
        most = bucket(self.size * (self.size + 1) / 2 + 2)
        return self.slots or min(max(most, 8 if self.groups == 1 else 32), 512)

    @property
    def room(self) -> int:
        """The number of points whose roots may be held in memory at once."""
        return max(2**24 // self.numbers, 4 * self.capacity)

    @property
    def most_with_neighbours(self) -> int:
        """The number of points whose neighbours, along each factor in turn, may be held at once."""
        return max(2**22 // (neighbour_count(self.region) * len(self.region.space.names)), 16)

    @property
    def work(self) -> int:
        """The cost of one point's information, as a rough count of the numbers that are computed."""
        per_evaluation = self.rank**2 if self.information.local.shares_rows else self.rank * self.size
        simulated = int(self.information.cost / (32 if self.schedule else 2)) if self.simulator else 0
        draws = self.information.weights.shape[1]
        return draws * self.information.local.evaluations * per_evaluation + self.numbers + simulated

    @functools.cached_property
    def batching(self) -> Batching:
        """The way that points are split into batches for the kernels.

        A CPU is fastest on a batch that stays in its cache, and an accelerator on a large one.
        """
        if self.simulator and self.information.mesh is None:
            with placed_by_size(0):  # the simulator runs the model under this placement
                return batching_for(self.information.cost)
        held, on_cpu = 2**21 if self.groups == 1 else 2**17, platform() == "cpu"
        rows = min(max(bucket(held / self.numbers), 32), max(16 * self.capacity, 1024))
        # With few factors, the starts in a batch of the ascent all wait for the slowest.
        short = self.information.local.smooth and len(self.region.continuous) <= 3
        room, most = (2**13, 32 if short else 64) if on_cpu else (2**22, rows)
        if self.slots:
            room, most = (2**13, 256) if on_cpu else (2**22, 2**14)
        # Calls that sum across devices must reach each device in the same order.
        threads = cores() if on_cpu and self.information.mesh is None else 1
        return Batching(rows, min(max(bucket(room / self.work), 8), most), threads)

    def run(
        self, kernel: Callable[[PointInformation], Any], sound: Callable[[Any], Any], slopes: bool
    ) -> Any:
        """Return `kernel`'s result on the model's fastest form for which it is `sound`, or else on the last.

        `slopes` says whether the kernel needs derivatives in the factors. Traced code tries only the first
        form.
        """
        for information in self.information.forms(slopes=slopes):
            result = kernel(information)
            if self.slots or sound(result):
                break
        return result

    def roots(self, points: Float[Array, "points factors"]) -> Float[Array, "points rows parameters"]:
        """Return the root of each point's information.

        Under a trace, a root may be NaN. Otherwise one that is not finite raises an error, which says why.
        """
        return self.checked(points, self.unchecked_roots(points))

    def unchecked_roots(self, points: Array) -> Array:
        """Return the roots, which are NaN wherever the model is not finite."""
        if not len(points):
            return np.empty((0, *self.information.shape))
        problem = self.skipping if not is_traced(points) and has_skips(points) else self
        if self.simulator:
            return self.simulator.roots(problem.information, points, problem.compiled_roots)
        return problem.compiled_roots(points)

    @functools.cached_property
    def skipping(self) -> "Problem":
        """The problem whose points may lack some samples."""
        return self.replace(information=self.information.skipping(skippable(self.region.space)))

    def checked(self, points: Array, roots: Array) -> Array:
        """Return the points' roots, or raise the error that explains one which is not finite."""
        if self.explain is not None and not np.isfinite(roots).all():
            raise self.explain(points[np.argmin(np.isfinite(roots).all(axis=(1, 2)))])
        return roots

    def roots_of_form(self, form: PointInformation, points: Array) -> Array:
        """Return the roots from one form of the model, finite or not."""
        return self.batching.call(functools.partial(roots_kernel, form), points)

    def compiled_roots(self, points: Array) -> Array:
        """Return the roots from the fastest form of the model that is finite at all of these points."""
        return self.run(
            lambda form: self.roots_of_form(form, points),
            lambda roots: np.isfinite(roots).all(),
            slopes=False,
        )

    def ratios(
        self, evaluation: Evaluation, points: Float[Array, "points factors"]
    ) -> Float[Array, " points"]:
        """Return the sensitivity over its limit, at any number of points."""
        if is_traced(evaluation):
            run = functools.partial(_sensitivity_kernel, self.information, evaluation.metric)
            return self.batching.call(run, jnp.asarray(points)) / evaluation.limit
        parts = np.array_split(points, len(points) // self.room + 1)
        return np.concatenate([evaluation.ratios(self.roots(part)) for part in parts])

    def support(self, points: Float[Array, "points factors"], weights: Float[Array, " points"]) -> Support:
        """Return the design with these points and weights, together with its roots."""
        return Support(points, weights, self.roots(points))

    def evaluate(self, support: Support) -> Evaluation:
        """Return the criterion's value, gradient and curvature at a design, or those of its surrogate."""
        return self.objective.evaluate(support.roots, support.weights)

    def whole(self, support: Support) -> Support:
        """Return the design with the runs already made and any filler. The weights may sum to more than 1."""
        parts = [support, *filter(None, [self.existing, self.filler])]
        return support if len(parts) == 1 else joined(parts, self.groups)

    def beside(self, existing: Support | None, filler: Support | None = None) -> "Problem":
        """Return the problem with these runs already made, and with this filler if it has none."""
        filler = self.filler or filler
        added = joined([*filter(None, [existing, filler])], self.groups)
        return self.replace(
            existing=existing, filler=filler, objective=self.objective.after(added.roots, added.weights)
        )

    def made_up_runs(self, rows: np.ndarray) -> Support:
        """Return made-up runs of weight 1 whose information in each group has the root `rows`, (G, k, p)."""
        count = -(-rows.shape[1] // self.rank)
        rows = np.pad(rows, [(0, 0), (0, count * self.rank - rows.shape[1]), (0, 0)])
        roots = rows.reshape(self.groups, count, -1, self.size).swapaxes(0, 1).reshape(count, -1, self.size)
        return Support(np.zeros((count, len(self.region.space.names))), np.ones(count), roots)

    def tightened(self, design: Support, wide: bool = True) -> "Problem":
        """Return the problem with the places that are worst for this design, as in `Objective.tightened`."""
        objective = self.objective.tightened(design.roots, design.weights, design.points, wide)
        return self if objective is self.objective else self.replace(objective=objective)

    def reported(self, value: Array) -> Array:
        """Return a value of the criterion in the user's terms, such as a variance.

        The solver's information is per new run, and the user's is per run of the whole experiment.
        """
        terms = self.objective.terms
        relative = terms.pooling.worst or (terms.function is not None and terms.function.relative)
        return self.objective.reported(value - self.size * self.dilution * (not relative))

    def caps(self, points: Float[np.ndarray, "points factors"]) -> Float[np.ndarray, " points"]:
        """Return the greatest weight that each point may have."""
        return np.minimum(self.region.capacities(points) / (self.runs or 1), 1.0)

    def fits(self, support: Support) -> bool:
        """Return whether every weight of the design is within its cap."""
        return bool((support.weights <= self.caps(support.points) * (1 + 1e-9)).all())


@Kernel
def roots_kernel(
    information: PointInformation, batching: Batching, count: jax.Array, points: jax.Array
) -> jax.Array:
    """Compute the roots of the first `count` points, a batch at a time. The other rows are padding."""
    return batching.map(jax.vmap(information.root), information.shape, count, points)


@Kernel
def _sensitivity_kernel(
    information: PointInformation, metric: jax.Array, batching: Batching, count: jax.Array, points: jax.Array
) -> jax.Array:
    """Compute the sensitivity |Z @ metric|^2 at the first `count` points, a batch at a time."""
    return batching.map(
        jax.vmap(lambda point: trace_of(*information.in_basis(metric, point))), (), count, points
    )
