"""The base class of criteria, and the gradients of the quantities that a criterion is about."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..backend.arrays import Array, tiny
from ..backend.kernels import Kernel
from ..backend.linalg import triangular
from ..backend.traces.tracing import Function, values_at
from ..base.checks import instance
from ..base.errors import DesignError
from ..space.space import Space
from .contrasts import contrasts_among, parameters_left
from .function import Concave
from .given import Given, given_function
from .objective import Objective
from .traits import CriterionTraits


class Context(NamedTuple):
    """The problem, as a criterion sees it.

    If the draws are a JAX array, the targets are a differentiable function of them, and go unchecked.

    Attributes:
        draws: a row for each draw, with the estimated parameters in the model's order.
        weights: the draws' weights, if they share one matrix; None if each has its own.
        names: the parameters' names, if the model or theta has any.
        predictions: a function from a region to a root of the mean of g g' over it, where g is the gradient
            of the mean response.
        greatest: the roots of the predictions at some places, and a search for where their variance peaks.
        absorbed: the directions in theta that fixed block effects absorb, as orthonormal columns, or None.
    """

    draws: Float[Array, "draws parameters"]
    weights: Array
    names: tuple[str, ...] | None
    predictions: Callable[[Space | None], Array]
    greatest: Any = None
    absorbed: np.ndarray | None = None

    @property
    def groups(self) -> int:
        """The number of information matrices: one that all the draws share, or one for each."""
        return len(self.draws) if self.weights is None else 1


class Criterion:
    """The base class of criteria, each of which measures the precision of some functions of theta.

    A new criterion defines `quantities`, `power` and `name`. With V the covariance of the quantities'
    estimates, the value is -log det V for power 0, and tr(V^power)^(1 / power) for a whole number above that.

    Attributes:
        name: what printed designs call the criterion.
        power: 0 takes the determinant, 1 sums the variances, and a high power looks at the worst direction.

    Example:
        With half of the runs at each end of a line, each end's mean has the variance 2 per unit.

        >>> class Ends(fl.Criterion):
        ...     name, power = "ends", 1
        ...     def quantities(self, theta):
        ...         return jnp.array([theta[0] - theta[1], theta[0] + theta[1]])
        >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
        >>> model = fl.Linear.from_formula("x", space)
        >>> round(fl.optimal_design(model, space, criterion=Ends()).value, 3)
        4.0
    """

    name: str = "custom"
    power: int = 1
    _traits = CriterionTraits()

    @staticmethod
    def from_information(function: Callable[[Any], Any], name: str | None = None) -> "Criterion":
        """Build the criterion whose value is a function of the information per unit, M.

        Args:
            function: `jnp` code from M to a number. It is to be maximised, and must be concave, with
                `function(c * M) == c * function(M)`. That is checked on random matrices. Its gradient comes
                from autodiff.
            name: what printed designs call the criterion; by default, "custom".

        Returns:
            The `Criterion`.

        Example:
            This is the inverse of the A criterion, whose optimum for a line has M = I.

            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> model = fl.Linear.from_formula("x", space)
            >>> criterion = fl.Criterion.from_information(lambda M: 1 / jnp.trace(jnp.linalg.inv(M)))
            >>> round(fl.optimal_design(model, space, criterion=criterion).value, 3)
            0.5
        """
        return OfInformation(function, name)

    def quantities(self, theta: jax.Array) -> Any:
        """Return the quantities whose precision matters. A criterion of your own overrides this in `jnp`.

        The built-in criteria have their targets by other means, and do not use it.

        Args:
            theta: a vector of the estimated parameters, in the model's order.

        Returns:
            A number or a vector. By default, it is theta itself.

        Example:
            >>> fl.Criterion().quantities(jnp.array([1.0, 2.0])).tolist()
            [1.0, 2.0]
        """
        return theta

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def _concave(self, context: Context) -> Concave | None:
        """Return the function of the information, for a criterion that has no targets, or else None."""
        return None

    def _targets(self, context: Context) -> Array:
        """Return the quantities' gradients in each group, (G, s, p), or None for the whole determinant."""
        return pooled_gradients(self, self._gradients(context), context)

    def _gradients(self, context: Context) -> Array:
        """Return the quantities' gradients under each draw, with shape (draws, s, p)."""
        if "_function" not in vars(self):
            vars(self)["_function"] = Function("`quantities`", self.quantities, "theta")
        return gradients(vars(self)["_function"], context.draws)

    def _target_function(self, names: tuple[str, ...] | None) -> Function | None:
        """Return the function of theta that the criterion differentiates, or None for fixed targets."""
        is_default = type(self).quantities is Criterion.quantities and "quantities" not in vars(self)
        return None if is_default else Function("`quantities`", self.quantities, "theta")


def criterion_traits(criterion: Criterion) -> CriterionTraits:
    """Return what a criterion declares about itself."""
    return criterion._traits  # noqa: SLF001


def target_function(criterion: Criterion, names: tuple[str, ...] | None) -> Function | None:
    """Return the function of theta that a criterion differentiates, or None if its targets are fixed."""
    return criterion._target_function(names)  # noqa: SLF001


def gradients_of(criterion: Criterion, context: Context) -> Array:
    """Return the gradients of a criterion's quantities under each draw, with shape (draws, s, p)."""
    return criterion._gradients(context)  # noqa: SLF001


def targets_of(criterion: Criterion, context: Context) -> Array:
    """Return a criterion's targets in each group, (G, s, p), or None for the information's determinant."""
    targets, size = criterion._targets(context), context.draws.shape[1]  # noqa: SLF001
    if context.absorbed is None:
        return targets
    every_parameter = np.broadcast_to(np.eye(size), (context.groups, size, size))
    return contrasts_among(every_parameter if targets is None else targets, context.absorbed)


def objective_of(criterion: Criterion, context: Context, weights: Array) -> Objective:
    """Return the criterion as the solver maximises it, pooled over groups that have these `weights`."""
    size = context.draws.shape[1]
    if (function := criterion._concave(context)) is not None:  # noqa: SLF001
        return Objective.of_function(weights, size, function)
    return Objective.mean(weights, size, int(criterion.power), targets_of(criterion, context))


class OfInformation(Criterion):
    """A criterion that the user gives as a function of the information."""

    _traits = CriterionTraits(traceable=False)

    def __init__(self, function: Callable[[Any], Any], name: str | None) -> None:
        instance("`name`", name, (str, type(None)), "text")
        self._function, self.name = given_function(function), name or Criterion.name

    def __repr__(self) -> str:
        return f"Criterion.from_information(..., {self.name!r})"

    def _concave(self, context: Context) -> Concave:
        if context.absorbed is None:
            return Given.checked(self._function, context.draws.shape[1])
        return Given.of_contrasts(self._function, parameters_left(context.absorbed))


class _Jacobian(NamedTuple):
    """The Jacobian of a traced function of theta, which is NaN wherever the function is not finite."""

    function: Any

    def __call__(self, theta: jax.Array) -> jax.Array:
        jacobian = jax.jacrev if self.function.needs_reverse else jax.jacfwd
        derivatives, values = jacobian(lambda at: (self.function(at).ravel(),) * 2, has_aux=True)(theta)
        # Autodiff can be finite where the function is not, as for log(-1).
        return jnp.where(jnp.isfinite(values)[:, None], derivatives, jnp.nan)


@Kernel
def _gradients_kernel(jacobian: Any, draws: jax.Array) -> jax.Array:
    """Return the Jacobian at each draw, as compiled code."""
    return jax.vmap(jacobian)(draws)


def gradients(
    function: Function, draws: Float[Array, "draws parameters"]
) -> Float[Array, "draws targets parameters"]:
    """Return the Jacobian of a function of theta at each draw. For JAX draws, it is differentiable."""
    if isinstance(draws, jax.Array):
        return _gradients_kernel.on_device(
            _Jacobian(function.traced(draws.shape[1], dtype=draws.dtype)), draws
        )
    return values_at(_Jacobian(function.traced(draws.shape[1])), draws)


def pooled_gradients(
    criterion: Criterion, jacobians: Float[Array, "draws targets parameters"], context: Context
) -> Float[Array, "groups rows parameters"]:
    """Return the targets of each group, given the quantities' gradients under each draw.

    Draws that share one information matrix get the mean of their variances under it. So their gradients are
    stacked, each times the square root of its draw's weight.
    """
    (count, s, p), is_concrete = jacobians.shape, isinstance(jacobians, np.ndarray)
    if is_concrete:
        _check_gradients(criterion, jacobians, context)
    if context.weights is not None and (count == 1 or (is_concrete and (jacobians == jacobians[0]).all())):
        jacobians = jacobians[:1]
    elif context.weights is not None and criterion.power == 0:
        raise DesignError(
            "The quantities' gradients differ among the draws, so the expected information gives them no one "
            "determinant. Use robust='bayes'."
        )
    elif context.weights is not None:
        shares = (context.weights + (0 if is_concrete else tiny())) ** 0.5
        jacobians = (shares[:, None, None] * jacobians).reshape(1, -1, p)
    if jacobians.shape[1] == s <= p:
        return jacobians
    return independent_rows(jacobians) if is_concrete else _triangular_kernel.on_device(jacobians)


_triangular_kernel = Kernel(triangular)


def _check_gradients(criterion: Criterion, jacobians: np.ndarray, context: Context) -> None:
    """Raise if a draw's gradients are all 0 or not finite, or are dependent where a determinant is taken."""
    lengths = np.abs(jacobians).max(axis=2, initial=0.0)
    if len(bad := np.flatnonzero(~(np.isfinite(lengths).all(axis=1) & lengths.any(axis=1)))):
        where = (
            f" at theta = {context.draws[bad[0]].tolist()}" if isinstance(context.draws, np.ndarray) else ""
        )
        raise DesignError(
            f"The {criterion.name} criterion's target is flat or not finite{where}. Give a target that "
            "varies smoothly with theta there."
        )
    if criterion.power == 0:
        columns = jacobians / (np.abs(jacobians).max(axis=1, keepdims=True) + 1e-300)
        ranks = np.linalg.matrix_rank(columns / (np.abs(columns).max(axis=2, keepdims=True) + 1e-300))
        if (ranks < jacobians.shape[1]).any():
            raise DesignError(
                "The criterion's quantities depend on each other, so their determinant is 0. Drop one."
            )


def independent_rows(roots: np.ndarray) -> np.ndarray:
    """Return a root of the same matrix in each group, with no row that is only rounding error."""
    scales = np.abs(roots).max(axis=1, keepdims=True) + 1e-300
    _, values, axes = np.linalg.svd(roots / scales, full_matrices=False)
    kept = values > 2e-14 * values[:, :1]
    return ((values * kept)[:, :, None] * axes * scales)[:, : kept.sum(axis=1).max()]
