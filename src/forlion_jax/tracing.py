"""The user's functions, traced once and known by what they compute."""

import dataclasses
import functools
import gc
import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun, jaxprs_in_params

from .errors import DesignError
from .runtime import Kernel, padded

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
            with jax.enable_x64(True):
                self._traces[sizes] = Traced(self, sizes)
        return self._traces[sizes]


class Traced:
    """A function in float64, for vectors of these sizes.

    Kernels are cached by this object's equality. Comparing the traced computation, constants included,
    means that running a notebook cell again compiles nothing, and that a new model whose function reads
    a changed global never gets the old model's code.

    Attributes:
        reads: for each argument, whether the result may depend on it.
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
        _check_indices(function, source, sizes)
        traced = self._call.trace(*vectors)
        self.shape: tuple[int, ...] = traced.out_info.shape
        digest = hashlib.sha256(str(traced.jaxpr).encode())
        _add_constants(digest, traced.jaxpr)
        self._key = digest.digest()
        jaxpr = traced.jaxpr.jaxpr
        used = {id(value) for values in (jaxpr.outvars, *(e.invars for e in jaxpr.eqns)) for value in values}
        self.reads = [id(value) in used for value in jaxpr.invars]
        self.looks_up = any(map(_makes_an_index, _equations(jaxpr)))
        primitives = " ".join({equation.primitive.name for equation in _equations(jaxpr)})
        self.smooth = not any(name in primitives for name in _ROUGH)
        self.needs_reverse = "custom_vjp" in primitives

    def check_look_ups(self, *batches: np.ndarray) -> None:
        """JAX clamps an index past the end of a table in silence."""
        error, _ = self._checked(*batches)
        if message := error.get():
            found = re.search(r"index -?\d+ is out of bounds for axis \d+ with size \d+", message)
            raise DesignError(
                f"{self.name} looks up a level outside its table ({found[0] if found else message}). "
                "Indices start at 0: shift the index, or lengthen the table."
            )

    @functools.cached_property
    def _checked(self) -> Any:
        from jax.experimental import checkify

        return jax.jit(jax.vmap(checkify.checkify(self._call, checkify.index_checks)))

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


def values_at(function: Any, vectors: np.ndarray) -> np.ndarray:
    """A hashable function at each of some vectors."""
    batches = (padded(vectors[first : first + 256], 256) for first in range(0, len(vectors), 256))
    return np.concatenate([values_kernel(_Static(function), batch) for batch in batches])[: len(vectors)]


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


def _equations(jaxpr: Jaxpr) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _makes_an_index(equation: Any) -> bool:
    kinds = (
        [value.aval.dtype.kind for value in (*equation.invars, *equation.outvars)]
        if equation.primitive.name == "convert_element_type"
        else []
    )
    return kinds in (["f", "i"], ["f", "u"])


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


class _Strict(np.ndarray):
    """Says which argument an index is past the end of."""

    label = ""

    def __getitem__(self, index: Any) -> Any:
        if self.label and isinstance(index, int) and not -len(self) <= index < len(self):
            raise DesignError(self.label.format(index))
        return np.asarray(self)[index]

    def __iter__(self) -> Iterator[Any]:
        return iter(np.asarray(self))


def _check_indices(function: Callable[..., Any], source: Function, sizes: tuple[int, ...]) -> None:
    """JAX clamps an index past the end of a vector in silence. NumPy does not, so try NumPy vectors."""
    vectors = [np.ones(size).view(_Strict) for size in sizes]
    for vector, name in zip(vectors, source.arguments, strict=True):
        each = "factor" if name == "x" else "parameter"
        vector.label = (
            f"{source.name} reads past the end of {name}, at index {{}}. It has one entry for each {each}, "
            f"{name}[0] to {name}[{len(vector) - 1}]: correct the index, or add the missing {each}."
        )
    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(lambda: function(*vectors))
    except DesignError:
        raise
    except IndexError as error:
        for vector in vectors:
            if f"with size {len(vector)}" in str(error):
                raise DesignError(vector.label.format(str(error).split()[1])) from None
    except Exception:  # it uses something that only JAX arrays have, such as x.at, and has traced already
        return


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
