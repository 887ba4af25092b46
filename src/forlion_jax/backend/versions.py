"""The names that JAX has moved since the oldest version that this package runs on."""

from typing import Any

import jax
import jax.core
import jax.experimental
import jax.extend.core


def _from(name: str, now: Any, before: Any) -> Any:
    """Return `name` from the module where JAX has it now, or else from the one where it was before."""
    return getattr(now, name) if hasattr(now, name) else getattr(before, name)


enable_x64 = _from("enable_x64", jax, jax.experimental)
get_opaque_trace_state = _from("get_opaque_trace_state", jax.extend.core, jax.core)
jaxprs_in_params = _from("jaxprs_in_params", jax.extend.core, jax.core)


def x64_enabled() -> bool:
    """Return whether JAX's 64-bit mode is on."""
    return jax.config.jax_enable_x64  # type: ignore[attr-defined]
