"""The user's function, traced once and known by what it computes."""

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

from ..errors import DesignError


class Traced:
    """`hfunc` at points of `size` coordinates.

    Kernels are cached by this object's equality. Comparing the traced computation, constants included,
    means that running a notebook cell again compiles nothing, and that a new model whose function reads
    a changed global never gets the old model's code.
    """

    def __init__(self, function: Callable[[jax.Array], Any], size: int) -> None:
        while isinstance(function, jax.stages.Wrapped):  # the user's `jit` would keep our trace
            function = cast(Any, function).__wrapped__
        try:
            self._call = _detached(function, size)
        except DesignError:
            raise
        except Exception as error:
            raise _explain(error, size) from error
        _check_indices(function, size)
        traced = self._call.trace(jax.ShapeDtypeStruct((size,), np.float64))
        self.shape: tuple[int, ...] = traced.out_info.shape
        digest = hashlib.sha256(str(traced.jaxpr).encode())
        _add_constants(digest, traced.jaxpr)
        self._key = digest.digest()
        self.looks_up = any(map(_makes_an_index, _equations(traced.jaxpr.jaxpr)))

    def check_look_ups(self, points: np.ndarray) -> None:
        """JAX clamps an index past the end of a table in silence."""
        error, _ = self._checked(points)
        if message := error.get():
            found = re.search(r"index -?\d+ is out of bounds for axis \d+ with size \d+", message)
            raise DesignError(
                f"hfunc looks up a level outside its table ({found[0] if found else message}). "
                "Indices start at 0: shift the index, or lengthen the table."
            )

    @functools.cached_property
    def _checked(self) -> Any:
        from jax.experimental import checkify

        return jax.jit(jax.vmap(checkify.checkify(self._call, checkify.index_checks)))

    def __call__(self, point: jax.Array) -> jax.Array:
        return self._call(point)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._key == other._key


def _detached(function: Callable[[jax.Array], Any], size: int) -> Any:
    """`function` in float64, on copies of its constants.

    JAX converts a NumPy array once, and while any trace holds the result it hands out that, even in the
    other precision. So our trace must not hold the user's arrays, and theirs may have to be cleared.
    """
    point = jax.ShapeDtypeStruct((size,), np.float64)

    def trace() -> Any:
        held = jax.make_jaxpr(lambda x: as_floats(function(x), x))(point)
        copies = [np.array(constant) for constant in held.consts]
        return jax.make_jaxpr(lambda x: jax.core.eval_jaxpr(held.jaxpr, copies, x))(point)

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
    return jax.jit(lambda x: jaxpr_as_fun(closed)(x)[0], inline=True)


def as_floats(value: Any, like: jax.Array) -> jax.Array:
    """What `hfunc` returned, which may be a list or hold integers, in the point's precision."""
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


def _check_indices(function: Callable[[Any], Any], size: int) -> None:
    """JAX clamps an index past the end of x in silence. NumPy does not, so try a NumPy point."""
    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(lambda: function(np.zeros(size)))
    except IndexError as error:
        if f"with size {size}" in str(error):
            raise DesignError(
                f"hfunc reads past the end of x ({error}). A point has one coordinate for each factor, "
                f"x[0] to x[{size - 1}]: correct the index, or add the missing factor."
            ) from None
    except Exception:  # it uses something that only JAX arrays have, such as x.at, and has traced already
        return


def _explain(error: Exception, size: int) -> DesignError:
    chain = [error, error.__cause__]
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return DesignError("hfunc uses a Python `if`, `and`, `min` or `max` on x. Use jnp.where instead.")
    if any(isinstance(link, jax.errors.JAXTypeError) for link in chain):
        return DesignError(
            "hfunc passes x to NumPy, `math`, `int` or `float`, which JAX cannot differentiate. Use jnp "
            "throughout: jnp.array, jnp.log, and jnp.array(table)[x[i].astype(int)] to look up a level."
        )
    return DesignError(
        f"hfunc failed on a point of {size} coordinates ({type(error).__name__}: {error}). It must take one "
        "flat array, in the order of the space's factors, and return an array."
    )
