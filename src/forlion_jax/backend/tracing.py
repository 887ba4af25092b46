"""The user's functions, traced once and known by what they compute."""

import dataclasses
import functools
import gc
import hashlib
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from ..base.errors import DesignError
from .indices import compared_text, computed_overrun, computes_an_index, equations, fixed_overruns
from .kernels import Kernel, in_batches
from .settings import own_settings

_ROUGH = ("while", "custom_vjp", "callback")  # primitives that a second derivative cannot pass


class Function:
    """One of the user's functions of vectors. Messages call it `name`, and its arguments `arguments`."""

    def __init__(self, name: str, given: Callable[..., Any], *arguments: str) -> None:
        self.name, self.given, self.arguments = name, given, arguments
        self._traces: dict[tuple[int, ...], Traced] = {}

    def __call__(self, *vectors: jax.Array) -> jax.Array:
        """In the caller's precision."""
        return _as_floats(self.given(*vectors), vectors[0])

    def __repr__(self) -> str:
        return getattr(self.given, "__name__", None) or repr(self.given)

    def traced(self, *sizes: int) -> "Traced":
        if sizes not in self._traces:
            with own_settings():
                self._traces[sizes] = Traced(self, sizes)
        return self._traces[sizes]


class Traced:
    """A function in float64, for vectors of these sizes.

    Kernels are cached by this object's equality. Comparing the traced computation, constants included,
    means that running a notebook cell again compiles nothing, and that a new model whose function reads
    a changed global never gets the old model's code.

    Attributes:
        reads: for each argument, whether the result may depend on it.
        looks_up: whether it may index a table by an argument's value.
        smooth: whether autodiff can be nested on it. It cannot on an adaptive ODE solver.
        needs_reverse: whether forward mode is refused.
    """

    def __init__(self, source: Function, sizes: tuple[int, ...]) -> None:
        self.name, function = source.name, source.given
        while isinstance(function, jax.stages.Wrapped):  # the user's `jit` would keep our trace
            function = cast(Any, function).__wrapped__
        vectors = [jax.ShapeDtypeStruct((size,), np.float64) for size in sizes]
        try:
            self._call = _detached(function, vectors)
        except DesignError:
            raise
        except Exception as error:
            raise _explain(error, source, sizes) from error
        traced = self._call.trace(*vectors)
        _check_indices(traced.jaxpr, source, sizes)
        self.shape: tuple[int, ...] = traced.out_info.shape
        digest = hashlib.sha256(str(traced.jaxpr).encode())
        _add_constants(digest, traced.jaxpr)
        self._key = digest.digest()
        jaxpr = traced.jaxpr.jaxpr
        used = {id(value) for values in (jaxpr.outvars, *(e.invars for e in jaxpr.eqns)) for value in values}
        self.reads = [id(value) in used for value in jaxpr.invars]
        text = compared_text(function, sizes) if source.arguments[0] == "x" else None
        if text is not None:
            raise DesignError(
                f"{self.name} compares a factor with {text!r}, which is never equal. In code, a string level "
                "is its index in the factor's list, from 0: write x[i] == 0 for the first level."
            )
        self.looks_up = computes_an_index(jaxpr)
        primitives = " ".join({equation.primitive.name for equation in equations(jaxpr)})
        self.smooth = not any(name in primitives for name in _ROUGH)
        self.needs_reverse = "custom_vjp" in primitives

    def check_look_ups(self, *batches: np.ndarray) -> None:
        if overrun := self._overrun(*batches):
            raise DesignError(
                f"{self.name} looks up a level outside its table ({overrun}). "
                "Indices start at 0: shift the index, or lengthen the table."
            )

    @functools.cached_property
    def _overrun(self) -> Callable[..., str | None]:
        return computed_overrun(self._call)

    def __call__(self, *vectors: Any) -> jax.Array:
        return self._call(*vectors)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._key == other._key


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    function: Any


@Kernel
def values_kernel(held: _Static, vectors: jax.Array) -> jax.Array:
    return jax.vmap(held.function)(vectors)


def values_at(function: Any, vectors: np.ndarray, batch: int = 256) -> np.ndarray:
    """A hashable function at each of some vectors."""
    return in_batches(functools.partial(values_kernel, _Static(function)), vectors, batch)


def _detached(function: Callable[..., Any], vectors: list[Any]) -> Any:
    """`function` in float64, on copies of its constants.

    JAX converts a NumPy array once, and while any trace holds the result it hands out that, even in the
    other precision. So our trace must not hold the user's arrays, and theirs may have to be cleared.
    """

    def trace() -> Any:
        held = jax.make_jaxpr(lambda *v: _as_floats(function(*v), v[0]))(*vectors)
        copies = [np.array(constant) for constant in held.consts]
        return jax.make_jaxpr(lambda *v: jax.core.eval_jaxpr(held.jaxpr, copies, *v))(*vectors)

    try:
        closed = trace()
    except TypeError as error:
        if "same dtypes" not in str(error):
            raise
        closed = None
    if closed is None:
        jax.clear_caches()
        gc.collect()
        closed = trace()
    return jax.jit(lambda *v: jaxpr_as_fun(closed)(*v)[0], inline=True)


def _as_floats(value: Any, like: jax.Array) -> jax.Array:
    """What a function returned, which may be a list or hold integers, in the point's precision."""
    return jnp.asarray(value).astype(like.dtype)


def _add_constants(digest: Any, value: Any) -> None:
    """The printed form of a computation leaves out its arrays."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        for constant in getattr(value, "consts", ()):
            digest.update(np.asarray(constant).tobytes())
        for equation in value.eqns:
            _add_constants(digest, [*equation.invars, *equation.params.values()])
        _add_constants(digest, list(getattr(value, "jaxpr", value).outvars))
    elif isinstance(value, Literal):
        digest.update(np.asarray(value.val).tobytes())
    elif isinstance(value, list | tuple):
        for item in value:
            _add_constants(digest, item)


def _check_indices(closed: Any, source: Function, sizes: tuple[int, ...]) -> None:
    for array, index, size in fixed_overruns(closed.jaxpr, closed.consts):
        # It may be an argument itself, or such as log(x).
        own = [
            a for a, variable in zip(source.arguments, closed.jaxpr.invars, strict=True) if variable is array
        ]
        alike = [
            a for a, length in zip(source.arguments, sizes, strict=True) if array.aval.shape == (length,)
        ]
        if not (own or alike):
            raise DesignError(
                f"{source.name} uses index {index} along an axis of {size} entries. Correct it: indices "
                "start at 0."
            )
        name = (own or alike)[0]
        each = "factor" if name == "x" else "parameter"
        raise DesignError(
            f"{source.name} reads past the end of {name}{'' if own else ' or of an array as long'}, at index "
            f"{index}. {name} has one entry for each {each}, {name}[0] to {name}[{size - 1}]: correct the "
            f"index, or add the missing {each}."
        )


def _explain(error: Exception, source: Function, sizes: tuple[int, ...]) -> DesignError:
    name, either = source.name, " or ".join(source.arguments)
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return DesignError(
            f"{name} uses a Python `if`, `and`, `min` or `max` on {either}. Use jnp.where instead."
        )
    if any(isinstance(link, jax.errors.JAXTypeError) for link in (error, error.__cause__)):
        return DesignError(
            f"{name} passes {either} to NumPy, `math`, `int` or `float`, which JAX cannot differentiate. "
            "Use jnp throughout: jnp.array, jnp.log, and jnp.array(table)[x[i].astype(int)] for a level."
        )
    meanings = {"x": "a point of {} coordinates", "theta": "a theta of {} parameters"}
    given = " and ".join(meanings[a].format(size) for a, size in zip(source.arguments, sizes, strict=True))
    return DesignError(
        f"{name} failed on {given} ({type(error).__name__}: {error}). It is called as "
        f"{name}({', '.join(source.arguments)}), with flat arrays in the order of the space's factors and "
        "the model's parameters, and must return an array."
    )
