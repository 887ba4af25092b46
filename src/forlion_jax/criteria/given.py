"""A criterion that the user gives as a function of the information."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.arrays import Array
from ..backend.linalg import log_det_and_inverse
from ..backend.traces.tracing import Function, Traced, values_at
from ..base.errors import DesignError, warn
from .function import Concave, GroupValues, Values


def given_function(function: Callable[[Any], Any]) -> Function:
    """Return the user's function of the information matrix M, wrapped to take M's entries as a vector."""
    if not callable(function):
        raise DesignError(
            "`function` must be `jnp` code that takes the information matrix and gives a number."
        )
    return Function("The criterion's function", _OfEntries(function), "M")


@dataclasses.dataclass(frozen=True)
class _OfEntries:
    """A function of a matrix, as a function of its flattened entries. The matrix is made symmetric first."""

    function: Callable[[Any], Any]

    def __call__(self, entries: jax.Array) -> Any:
        matrix = entries.reshape(round(len(entries) ** 0.5), -1)
        return self.function((matrix + matrix.T) / 2)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Given(Concave):
    """The user's function of the information, scaled like a log determinant.

    Attributes:
        contrasts: beside fixed blocks, the rows T for what they leave. The function is then given the
            information on those alone, (T M^-1 T')^-1.
    """

    function: Traced
    contrasts: Array = None

    @classmethod
    def of_contrasts(cls, function: Function, contrasts: np.ndarray) -> "Given":
        """Return the criterion for the information on these contrasts.

        This warns if the function picks entries by their place, since the absorbed intercept has none.
        """
        count = len(contrasts)
        root = np.random.default_rng(0).normal(size=(count + 2, count))
        orders = [root, np.roll(root, 1, axis=1), root[:, ::-1]]
        traced = cls.checked(function, count).function
        if np.ptp(np.log(values_at(traced, np.array([(rows.T @ rows).ravel() for rows in orders])))) > 1e-6:
            warn(
                f"Fixed block effects absorb the intercept, so the criterion's function is given the {count} "
                f"x {count} information on the other parameters. Check that it counts their places from "
                "there."
            )
        return cls(traced, contrasts)

    @classmethod
    def checked(cls, function: Function, p: int) -> "Given":
        """Return the criterion for p x p matrices, or raise unless it is homogeneous, concave and positive.

        The checks are on pairs of random matrices, some of them close together and some far apart.
        """
        if (traced := function.traced(p * p)).shape not in [(), (1,)]:
            raise DesignError(f"The criterion's function returns shape {traced.shape}. Return one number.")
        rng = np.random.default_rng(0)
        roots = rng.normal(size=(2, 64, p + 2, p)) * rng.lognormal(
            0, np.linspace(0, 1, 64)[:, None, None], (2, 64, 1, p)
        )
        left, right = roots.mT @ roots / p + 0.01 * np.eye(p)
        matrices = np.concatenate([left, right, (left + right) / 2, 3 * left, left + right])
        at_left, at_right, middle, tripled, both = values_at(traced, matrices.reshape(-1, p * p)).reshape(
            5, -1
        )
        example = "as jnp.linalg.det(M) ** (1 / len(M)) and 1 / jnp.trace(jnp.linalg.inv(M)) are"
        faults = {
            "homogeneous: function(c * M) must be c * function(M)": np.abs(tripled - 3 * at_left)
            <= 1e-6 * np.abs(at_left),
            "concave": middle >= (at_left + at_right) / 2 - 1e-7 * np.abs(middle),
            "above 0, and so cannot rise with the information": (at_left > 0) & np.isfinite(both),
        }
        for fault, sound in faults.items():
            if not sound.all():
                raise DesignError(
                    f"The criterion's function is not {fault}. The bound needs one that is to be maximised, "
                    f"concave and in proportion to M, {example}."
                )
        return cls(traced)

    @property
    def values(self) -> Values:
        return self

    def __call__(self, whitened: jax.Array, basis: jax.Array) -> jax.Array:
        if self.contrasts is None:
            root = jnp.linalg.inv(basis)
            matrices = root.mT @ whitened @ root
        else:
            contrasts = self.contrasts @ basis
            matrices = log_det_and_inverse(contrasts @ log_det_and_inverse(whitened)[1] @ contrasts.mT)[1]
        entries = matrices.reshape(len(basis), -1)
        return basis.shape[-1] * jnp.log(jax.vmap(self.function)(entries).ravel())

    def exact(self, rows: np.ndarray, basis: np.ndarray) -> GroupValues:
        if self.contrasts is None:
            return GroupValues(self._logs(rows.mT @ rows), 0.0)
        contrasts = self.contrasts @ basis
        logs = self._logs(np.linalg.inv(contrasts @ contrasts.mT))
        return GroupValues(logs * rows.shape[-1] / len(self.contrasts), 0.0)

    def singular(self, rows: np.ndarray) -> GroupValues:
        """Return the limit of each group's value as a ridge that is added to the information fades.

        Most functions fade with the ridge, and then the value is -inf.
        """
        if self.contrasts is not None:
            return super().singular(rows)
        matrices = rows.mT @ rows
        sizes = matrices.diagonal(0, 1, 2)
        sizes = np.where(sizes > 0, sizes, sizes.mean(axis=1, keepdims=True))
        ridge = sizes[:, None] * np.eye(rows.shape[-1])
        near, nearer = (self._logs(matrices + share * ridge) for share in (1e-8, 1e-10))
        return GroupValues(np.where(near < nearer + 1e-2, nearer, -np.inf), 0.0)

    def _logs(self, matrices: np.ndarray) -> np.ndarray:
        """Return k log f(M) for each k x k matrix M, or -inf where the user's function f is not above 0."""
        values = values_at(
            self.function, matrices.reshape(len(matrices), -1), min(len(matrices), 256)
        ).ravel()
        return np.where(values > 0, matrices.shape[-1] * np.log(np.fmax(values, 1e-300)), -np.inf)
