"""Models given by their information."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...backend.rows import on_each_row
from ...backend.traces.tracing import Function
from ...base.errors import DesignError
from ..base import Fault, Local, Model, Parts, Trace, checked_shape
from ..roots import pivoted_root
from ..traits import ResponseKind, Traits


class Custom(Model):
    """A model given by the Fisher information of one run.

    Args:
        information: `jnp` code, `information(x, theta)`, that gives a symmetric matrix of shape (p, p).
        parameters: names for the p parameters.
        named: as for `Nonlinear`. The matrix is in the order of the parameters' flat names.
        known: the names of any parameters that will not be estimated. theta still gives their values.

    Example:
        A Poisson count over a time x has the information x / theta about its rate.

        >>> model = fl.Custom(lambda x, theta: jnp.array([[x[0] / theta[0]]]))
        >>> fl.information(model, [2], [6], [1]).round().tolist()
        [[3.0]]
    """

    _information: Function

    def __init__(
        self,
        information: Callable[[Any, Any], Any],
        *,
        parameters: Any = None,
        named: bool = False,
        known: Sequence[str] = (),
    ) -> None:
        if not callable(information):
            raise DesignError("`information` must be a function of x and theta that returns a matrix.")
        self._information = Function("information", information, "x", "theta")
        super().__init__(parameters, named, known)

    @property
    def information(self) -> Callable[[Any, Any], Any]:
        """The function that gives one run's information, as it was given."""
        return self._information.given

    @property
    def _traits(self) -> Traits:
        return Traits(ResponseKind.UNKNOWN)

    def __repr__(self) -> str:
        return f"Custom({self._information!r})"

    def _local(self, trace: Trace, size: int) -> Local:
        information = trace(self._information, size)
        if information.shape != (size, size) and not (size == 1 and information.shape == ()):
            raise DesignError(
                f"`information` returns shape {information.shape}, and theta has {size} parameters. "
                f"Return shape {(size, size)}, or correct theta."
            )
        return _Given(information, checked_shape(size, size), information.smooth)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Given(Local):
    """A custom model as kernels see it. Its X is the identity, and its U is the information."""

    information: Any
    shape: tuple[int, int] = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)

    def parts(self, point: jax.Array, theta: jax.Array) -> Parts:
        return jnp.eye(self.shape[1], dtype=point.dtype), self.information(point, theta).reshape(self.shape)

    def root(self, rows: jax.Array, middle: Any) -> jax.Array:
        return pivoted_root(middle)

    def fault(self, point: Any, draws: np.ndarray) -> Fault:
        """Return the first draw whose information is not finite or not positive semidefinite, and why."""
        matrices = on_each_row(lambda theta: self.parts(point, theta)[1])(draws)
        draw = int(np.argmin(np.isfinite(jax.vmap(pivoted_root)(matrices)).all(axis=(1, 2))))
        if np.isfinite(matrices[draw]).all():
            cause = "The information is not symmetric and positive semidefinite"
            return Fault(
                draw, cause, "Check its signs: it is minus the expected Hessian of the log-likelihood."
            )
        return Fault(
            draw, "The information is not finite", "Narrow the region, or give its limit with jnp.where."
        )
