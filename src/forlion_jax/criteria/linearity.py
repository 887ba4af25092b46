"""The check that a criterion's target is linear in theta, as it must be where no theta is given."""

from typing import Any

import jax
import numpy as np

from ..base.errors import DesignError
from .base import Criterion, target_function


def check_linear(
    criterion: Criterion, names: tuple[str, ...] | None, size: int, dtype: Any = np.float64
) -> None:
    """Raise if a criterion's target is not linear in theta.

    The check goes by what the target computes and not by its values, so the target may close over tracers.
    """
    function = target_function(criterion, names)
    if function is not None and not _has_one_gradient(function.traced(size, dtype=dtype), size, dtype):
        raise DesignError(
            "The target is not linear in the parameters, so its variance depends on their values. Give a "
            "guess of them as `theta`."
        )


def _has_one_gradient(target: Any, size: int, dtype: Any) -> bool:
    """Return whether the target's gradient is computed without reading theta."""
    jacobian = (jax.jacrev if target.needs_reverse else jax.jacfwd)(target)
    try:
        jax.eval_shape(jax.vmap(jacobian, out_axes=None), jax.ShapeDtypeStruct((2, size), dtype))
    except ValueError:  # The gradient varies along the mapped axis, and so depends on theta.
        return False
    return True
