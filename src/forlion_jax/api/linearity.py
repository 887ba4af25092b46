"""Whether a criterion's target is linear in theta, as it must be where no theta is given."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.tracing import Function
from ..base.errors import DesignError
from ..criteria.base import Context, Criterion
from ..criteria.quantity import COptimality


def check_linear(
    criterion: Criterion, names: tuple[str, ...] | None, size: int, dtype: Any = np.float64
) -> None:
    """It goes by what the target computes and not by its values, so the target may close over tracers."""
    if isinstance(criterion, COptimality):
        criterion._gradients(Context(jnp.zeros((1, size), dtype), None, names, None))  # type: ignore[arg-type]
        function = criterion._functions.get(names)
    elif type(criterion).quantities is Criterion.quantities and "quantities" not in vars(criterion):
        return
    else:
        function = Function("`quantities`", criterion.quantities, "theta")
    if function is not None and not _has_one_gradient(function.traced(size, dtype=dtype), size, dtype):
        raise DesignError(
            "The target is not linear in the parameters, so its variance depends on their values. Give a "
            "guess of them as `theta`."
        )


def _has_one_gradient(target: Any, size: int, dtype: Any) -> bool:
    jacobian = (jax.jacrev if target.needs_reverse else jax.jacfwd)(target)
    try:
        jax.eval_shape(jax.vmap(jacobian, out_axes=None), jax.ShapeDtypeStruct((2, size), dtype))
    except ValueError:  # the gradient has the axis of theta's values
        return False
    return True
