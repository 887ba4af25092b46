"""A Python function of NumPy arrays as a model's mean or variance, with gradients from differences."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from ...backend import deadline
from ...backend.traces.jaxprs import Cost
from ...backend.traces.tracing import Forms
from ...base import activity
from ...base.errors import DesignError
from ...parameters.names import shown_values
from .differences import central_differences, checked_steps

_MOST_THETAS = 4096  # values of theta whose steps are kept
_PROBES = 3


@dataclasses.dataclass(frozen=True, eq=False)
class BlackBox:
    """The user's function, for points and values of theta that are vectors.

    Calling it gives a JAX function with a first derivative in theta, which calls back to Python.

    Attributes:
        forms: what turns the point and theta into the function's arguments.
        probes: a few points that stand for all. The steps of the differences are chosen on them.
        shape: the shape of the function's result, or None while it is not known.
        stretch: a factor on those steps. A second set of differences shows the error of the first.
    """

    name: str
    function: Callable[[Any, Any], Any]
    forms: Forms
    probes: Float[np.ndarray, "points factors"]
    shape: tuple[int, ...] | None = None
    stretch: float = 1.0
    _steps: dict[bytes, np.ndarray] = dataclasses.field(default_factory=dict)

    declared_cost = Cost(1e6, 0)  # nothing can be read from it, so it is taken to cost what a stiff ODE does

    def tried_at(self, theta: np.ndarray) -> "BlackBox":
        """Return a copy that knows the shape of its result."""
        return dataclasses.replace(self, shape=self._result(self.probes[0], theta).shape)

    def prepare(self) -> None:
        """Do nothing, since a black box has nothing to compile."""

    def values(self, rows: np.ndarray) -> np.ndarray:
        """Return the flattened responses for each row, which is a point followed by theta."""
        return np.array([self._result(*np.split(row, [self.probes.shape[1]])).ravel() for row in rows])

    def jets(self, rows: np.ndarray) -> np.ndarray:
        """Return the jet for each row, which is a point followed by theta."""
        return np.array([self._jet(*np.split(row, [self.probes.shape[1]])) for row in rows])

    def __call__(self, point: jax.Array, theta: jax.Array) -> jax.Array:
        return _called_back(self, point, theta)

    def _jet(self, point: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Return a row for each response: its value, and then its gradient from central differences."""

        def responses(theta: np.ndarray) -> np.ndarray:
            return self._result(point, theta).ravel()

        steps = self.stretch * self._steps_at(theta)
        return np.column_stack([responses(theta), central_differences(responses, theta, steps)])

    def _steps_at(self, theta: np.ndarray) -> np.ndarray:
        """Return the step of each parameter's differences, which is chosen once for each theta."""

        def responses(theta: np.ndarray) -> np.ndarray:
            return np.array([self._result(point, theta).ravel() for point in self.probes[:_PROBES]]).ravel()

        if len(self._steps) > _MOST_THETAS:
            self._steps.clear()
        if (key := theta.tobytes()) not in self._steps:
            self._steps[key] = checked_steps(self.name, responses, theta)
        return self._steps[key]

    def _result(self, point: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Call the function on copies, since it may write to its arguments."""
        deadline.check()
        activity.count_evaluations(1)
        pairs = zip((*self.forms, None, None), (point.copy(), theta.copy()), strict=False)
        arguments = [vector if form is None else form(vector) for form, vector in pairs]
        try:
            with np.errstate(all="ignore"):
                result = np.array(self.function(*arguments), float)
        except Exception as error:
            raise DesignError(
                f"{self.name} failed {_place(point, theta)} ({type(error).__name__}: {error}). "
                "Correct it, or narrow the region to leave that point out."
            ) from error
        if self.shape not in (None, result.shape):
            raise DesignError(
                f"{self.name} returned shape {result.shape} {_place(point, theta)}, and {self.shape} before. "
                "A solver may have stopped early: return NaN for each response that it did not reach."
            )
        return result


def _place(point: np.ndarray, theta: np.ndarray) -> str:
    """Return the words that locate a failure in an error message."""
    return f"at x = {shown_values(point)} and theta = {shown_values(theta)}"


def _on_host(method: Callable[..., np.ndarray], shape: tuple[int, ...], point: Any, theta: Any) -> jax.Array:
    """Call a method of rows from JAX. An exception cannot pass through a kernel, so a failure gives NaN.

    Numbers pass as bytes, since on one of XLA's own threads, JAX would round them to single precision.
    """
    row = jnp.concatenate([point, theta])
    dtype = row.dtype

    def on_rows(row_bytes: Any) -> np.ndarray:
        """Decode the rows, call the method on each, and return the results as bytes."""
        rows = np.ascontiguousarray(row_bytes).view(dtype)[..., 0].astype(float)
        results = np.full((*rows.shape[:-1], *shape), np.nan, dtype)
        for index in np.ndindex(rows.shape[:-1]):
            with contextlib.suppress(DesignError, deadline.OutOfTime):
                results[index] = method(rows[index][None]).reshape(shape)
        return results[..., None].view(np.uint8)

    outline = jax.ShapeDtypeStruct((*shape, dtype.itemsize), np.uint8)
    row_bytes = jax.lax.bitcast_convert_type(row, np.uint8)
    result_bytes = jax.pure_callback(on_rows, outline, row_bytes, vmap_method="expand_dims")
    return jax.lax.bitcast_convert_type(result_bytes, dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _called_back(box: BlackBox, point: jax.Array, theta: jax.Array) -> jax.Array:
    """Return the black box's result inside JAX, through a callback to Python."""
    return _on_host(box.values, box.shape or (), point, theta)


@functools.partial(_called_back.defjvp, symbolic_zeros=True)
def _(box: BlackBox, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """Return the black box's result and its directional derivative, which is NaN along x.

    Every caller that needs a gradient in x takes finite differences itself, within the region.
    """
    (point, theta), shape = primals, box.shape or ()
    jet = _on_host(box.jets, (*shape, 1 + len(theta)), point, theta)
    change = jnp.zeros(shape, jet.dtype)
    if not isinstance(tangents[1], SymbolicZero):
        change += jet[..., 1:] @ tangents[1]
    if not isinstance(tangents[0], SymbolicZero):
        change += jnp.nan * tangents[0].sum()
    return jet[..., 0], change
