"""The user's functions, traced once and then identified by what they compute."""

import contextlib
import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Float

from ...base import activity
from ...base.errors import DesignError
from ..kernels import Kernel, in_batches
from ..settings import eagerly, own_settings
from ..versions import enable_x64, x64_enabled
from .digest import calls_back, digest_of, users_rules
from .indices import compared_text, computed_overrun, computes_an_index, fixed_overruns
from .isolation import Tracing, isolated
from .jaxprs import Cost, cost_of, equations

_ROUGH = ("while", "custom_vjp", "callback")  # primitives that a second derivative cannot pass

Forms = tuple[Callable[[Any], Any] | None, ...]


@jax.tree_util.register_pytree_node_class
class Function:
    """A function of vectors that the user supplied. Messages call it `name`, and its arguments `arguments`.

    If the user's function is itself a pytree, such as an Equinox module, its arrays and floats are the leaves
    of this object.
    """

    def __init__(self, name: str, function: Callable[..., Any], *arguments: str) -> None:
        self.name, self.arguments = name, arguments
        self._traces: dict[Any, tuple[Forms, Traced]] = {}
        arrays, rest = eqx.partition(function, lambda leaf: eqx.is_array(leaf) or isinstance(leaf, float))
        self._parts = (arrays, rest) if jax.tree.leaves(arrays) else None
        self.given = function

    @functools.cached_property
    def given(self) -> Callable[..., Any]:
        """The user's own callable, reassembled from its leaves if this object was unflattened."""
        return eqx.combine(*cast(Any, self._parts))

    def tree_flatten(self) -> tuple[Any, Any]:
        """Return the arrays of the user's function as children, and all else as static data."""
        if self._parts is None:
            return (), self
        rest, definition = jax.tree.flatten(self._parts[1])
        return self._parts[:1], (self.name, self.arguments, definition, tuple(rest))

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "Function":
        """Rebuild a function from the static data and the children that `tree_flatten` gave."""
        if isinstance(static, Function):
            return static
        function = object.__new__(cls)
        function.name, function.arguments, definition, rest = static
        function._parts, function._traces = (children[0], definition.unflatten(rest)), {}
        return function

    def __reduce__(self) -> tuple[Any, ...]:
        return Function, (self.name, self.given, *self.arguments)

    def __repr__(self) -> str:
        return getattr(self.given, "__name__", None) or repr(self.given)

    def traced(self, *sizes: int, dtype: Any = np.float64, forms: Forms = ()) -> "Traced":
        """Return the function traced for vectors of these sizes, in this precision.

        `forms` convert the vectors into the structures that the user's function takes. An earlier trace is
        reused where it is still valid.
        """
        dtype = np.dtype(dtype)
        wide = dtype == np.float64 or x64_enabled()
        earlier_forms, earlier = self._traces.get((sizes, dtype, wide), ((), None))
        if earlier is not None and earlier_forms == forms and not earlier.computation.recheck:
            return earlier
        with own_settings(), enable_x64(wide), activity.compiling():
            traced = _trace(self, sizes, dtype, forms)
        if earlier is not None and earlier_forms == forms and earlier == traced:
            return earlier
        traced.source = Source(self, sizes, dtype, forms)
        if not traced.closed_over:  # a tracer must not outlive its transformation
            self._traces[sizes, dtype, wide] = forms, traced
        return traced


class Source(NamedTuple):
    """The origin of a traced function: the `Function`, and the arguments of its `traced` method."""

    function: Function
    sizes: tuple[int, ...]
    dtype: np.dtype
    forms: Forms

    def traced(self) -> "Traced":
        """Return the function traced with these arguments."""
        return self.function.traced(*self.sizes, dtype=self.dtype, forms=self.forms)


@dataclasses.dataclass(frozen=True)
class _Computation:
    """Everything about a traced function except the tracers that it closes over.

    Two are equal if their digests are. `Traced` describes the fields that are not listed here.

    Attributes:
        call: the jitted function, which takes the vectors and then the tracers.
        wide: whether it was traced with 64-bit types enabled.
        recheck: whether to trace it again at each use, which is done if it has a derivative rule of the
            user's and is quick to trace.
    """

    digest: bytes
    name: str = dataclasses.field(compare=False)
    program: Any = dataclasses.field(compare=False)
    call: Callable[..., jax.Array] = dataclasses.field(compare=False)
    dtype: np.dtype = dataclasses.field(compare=False)
    wide: bool = dataclasses.field(compare=False)
    recheck: bool = dataclasses.field(compare=False)
    shape: tuple[int, ...] = dataclasses.field(compare=False)
    reads: tuple[bool, ...] = dataclasses.field(compare=False)
    looks_up: bool = dataclasses.field(compare=False)
    primitives: frozenset[str] = dataclasses.field(compare=False)
    cost: Cost = dataclasses.field(compare=False)
    calls_back: bool = dataclasses.field(compare=False)

    @functools.cached_property
    def overrun(self) -> Callable[..., str | None]:
        """A function of batches of arguments that describes the first index out of bounds, if any."""
        return computed_overrun(self.call)


@functools.partial(jax.tree_util.register_dataclass, data_fields=["closed_over"], meta_fields=["computation"])
@dataclasses.dataclass(eq=False, repr=False)
class Traced:
    """A user's function, traced for vectors of fixed sizes and precision.

    Its leaves as a pytree are the tracers that it closes over.

    Kernels are cached by this object's equality. Comparing the traced computation, constants included,
    means that running a notebook cell again compiles nothing, and that a new model whose function reads
    a changed global never gets the old model's code.
    """

    closed_over: tuple[Any, ...]
    computation: _Computation
    source = cast(Source, None)  # it is not a field, so a kernel does not keep the user's function alive

    @property
    def digest(self) -> bytes:
        """A hash of what the function computes, constants and derivative rules included."""
        return self.computation.digest

    @property
    def name(self) -> str:
        """The function's name in messages."""
        return self.computation.name

    @property
    def program(self) -> Any:
        """The closed jaxpr, which takes the vectors and then the tracers."""
        return self.computation.program

    @property
    def sizes(self) -> list[int]:
        """The lengths of the vectors that the function takes."""
        return [aval.size for aval in self.program.in_avals[: len(self.reads)]]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the result."""
        return self.computation.shape

    @property
    def dtype(self) -> np.dtype:
        """The floating-point type of the arguments and the result."""
        return self.computation.dtype

    @property
    def reads(self) -> tuple[bool, ...]:
        """A flag for each argument that says whether the result may depend on it."""
        return self.computation.reads

    @property
    def looks_up(self) -> bool:
        """Whether the function may index a table by an argument's value."""
        return self.computation.looks_up

    @property
    def primitives(self) -> frozenset[str]:
        """The names of the JAX primitives that the function uses, in inner functions and loops too."""
        return self.computation.primitives

    @property
    def cost(self) -> Cost:
        """The estimated cost of one call."""
        return self.computation.cost

    @property
    def calls_back(self) -> bool:
        """Whether the function takes results from the user's Python code, as by `jax.pure_callback`."""
        return self.computation.calls_back

    @property
    def smooth(self) -> bool:
        """Whether autodiff can take second derivatives. It cannot through an adaptive ODE solver."""
        return not any(rough in name for name in self.primitives for rough in _ROUGH)

    @property
    def needs_reverse(self) -> bool:
        """Whether only reverse-mode autodiff works, because the function has a `custom_vjp` rule."""
        return any("custom_vjp" in name for name in self.primitives)

    def check_look_ups(self, *batches: np.ndarray) -> None:
        """Raise if the function indexes past the end of a table at any row of these arguments."""
        with self.eagerly():
            overrun = self.computation.overrun(*(batch.astype(self.computation.dtype) for batch in batches))
        if overrun:
            raise DesignError(
                f"{self.name} looks up a level outside its table ({overrun}). "
                "Indices start at 0: shift the index, or lengthen the table."
            )

    def at(self, vectors: Float[np.ndarray, "rows size"]) -> Float[np.ndarray, "rows ..."]:
        """Return the function's value at each vector as plain numbers, even under the caller's `jit`.

        The function must close over no tracers.
        """
        with self.eagerly():
            return values_at(self, vectors.astype(self.computation.dtype))

    @contextlib.contextmanager
    def eagerly(self) -> Iterator[None]:
        """Run a block outside any transformation, in the precision that the function was traced in."""
        with eagerly(), enable_x64(self.computation.wide):
            yield

    def __call__(self, *vectors: Any) -> jax.Array:
        return self.computation.call(*vectors, *self.closed_over)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.source.traced, ()

    def __hash__(self) -> int:
        return hash(self.computation.digest)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Traced)
            and self.computation.digest == other.computation.digest
            and all(map(operator.is_, self.closed_over, other.closed_over))
        )


def _trace(source: Function, sizes: tuple[int, ...], dtype: np.dtype, forms: Forms) -> Traced:
    """Trace the user's function, check it for common mistakes, and record the facts about it."""
    user_function = source.given
    # Unlike other inner functions, a `jit` around the whole function may be traced in line.
    while isinstance(user_function, jax.stages.Wrapped):
        user_function = cast(Any, user_function).__wrapped__

    def function(*vectors: Any) -> jax.Array:
        """Call the user's function on flat vectors, and return an array of the wanted type."""
        pairs = itertools.zip_longest(forms[: len(vectors)], vectors)
        result = user_function(*(vector if form is None else form(vector) for form, vector in pairs))
        return jnp.asarray(result).astype(dtype)  # it may be a list, or hold integers

    def work(trace: Tracing) -> tuple[Any, ...]:
        """Return the jaxpr, its tracers, any text that a factor is compared with, and the digest."""
        try:
            original = trace(function, *(jax.ShapeDtypeStruct((size,), dtype) for size in sizes))
            closed, tracers = _detached(original, trace)
        except DesignError:
            raise
        except Exception as error:
            raise _explain(error, source, sizes, forms) from error
        text = compared_text(function, sizes, trace) if source.arguments[0] == "x" else None
        return closed, tracers, text, digest_of(closed, len(sizes), trace)

    closed, tracers, text, digest = isolated(work)
    _check_indices(closed, source, sizes)
    if text is not None:
        raise DesignError(
            f"{source.name} compares a factor with {text!r}, which is never equal. In code, a string level "
            "is its index in the factor's list, from 0: write x[i] == 0 for the first level."
        )
    jaxpr = closed.jaxpr
    used = {id(value) for values in (jaxpr.outvars, *(e.invars for e in jaxpr.eqns)) for value in values}
    primitives = frozenset(equation.primitive.name for equation in equations(jaxpr))
    computation = _Computation(
        digest,
        source.name,
        closed,
        jax.jit(lambda *arrays: jaxpr_as_fun(closed)(*arrays)[0], inline=True),
        dtype,
        x64_enabled(),
        bool(users_rules(jaxpr)) and "while" not in primitives,
        closed.out_avals[0].shape,
        tuple(id(value) in used for value in jaxpr.invars[: len(sizes)]),
        computes_an_index(jaxpr),
        primitives,
        getattr(user_function, "declared_cost", None) or cost_of(jaxpr),
        calls_back(jaxpr),
    )
    return Traced(tracers, computation)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    """A hashable function, wrapped as a pytree with no leaves so that it selects a kernel's variant."""

    function: Any


@Kernel
def values_kernel(static: _Static, vectors: jax.Array) -> jax.Array:
    """Return the wrapped function's value at each vector."""
    return jax.vmap(static.function)(vectors)


def values_at(function: Any, vectors: Float[np.ndarray, "rows size"], batch: int = 256) -> np.ndarray:
    """Return the values of a hashable function at each vector, computed `batch` rows at a time."""
    return in_batches(functools.partial(values_kernel, _Static(function)), vectors, batch)


def _detached(closed: Any, trace: Tracing) -> tuple[Any, tuple[Any, ...]]:
    """Return a jaxpr that has its own copies of its NumPy constants, and the tracers that it closed over.

    The new jaxpr takes those tracers as further arguments.
    """
    tracers = tuple(constant for constant in closed.consts if isinstance(constant, jax.core.Tracer))
    copies = [
        np.array(constant) if isinstance(constant, np.ndarray) else constant for constant in closed.consts
    ]

    def opened(vectors: Any, stand_ins: Any) -> Any:
        """Evaluate the jaxpr with `stand_ins` in the places of the tracers among its constants."""
        rest = iter(stand_ins)
        constants = [next(rest) if isinstance(constant, jax.core.Tracer) else constant for constant in copies]
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *vectors)

    return trace(opened, closed.in_avals, [tracer.aval for tracer in tracers]), tracers


def _check_indices(closed: Any, source: Function, sizes: tuple[int, ...]) -> None:
    """Raise if the function uses a constant index that lies outside its array."""
    for array, index, size in fixed_overruns(closed.jaxpr, closed.consts):
        # The array may be an argument itself, or one of the same length, such as log(x).
        indexed = [
            argument
            for argument, variable in zip(source.arguments, closed.jaxpr.invars, strict=False)
            if variable is array
        ]
        same_length = [
            argument
            for argument, length in zip(source.arguments, sizes, strict=True)
            if array.aval.shape == (length,)
        ]
        if not (indexed or same_length):
            raise DesignError(
                f"{source.name} uses index {index} along an axis of {size} entries. Correct it: indices "
                "start at 0."
            )
        name = (indexed or same_length)[0]
        noun = "factor" if name == "x" else "parameter"
        raise DesignError(
            f"{source.name} reads past the end of {name}{'' if indexed else ' or of an array as long'}, at "
            f"index {index}. {name} has one entry for each {noun}, {name}[0] to {name}[{size - 1}]: correct "
            f"the index, or add the missing {noun}."
        )


def _explain(error: Exception, source: Function, sizes: tuple[int, ...], forms: Forms) -> DesignError:
    """Return an error that says why the user's function could not be traced, and what to change."""
    name, either = source.name, " or ".join(source.arguments)
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return DesignError(
            f"{name} uses a Python `if`, `and`, `min` or `max` on {either}. Use jnp.where instead."
        )
    if any(isinstance(link, jax.errors.JAXTypeError) for link in (error, error.__cause__)):
        return DesignError(
            f"{name} passes {either} to NumPy, `math`, `int` or `float`, which JAX cannot differentiate. "
            "Use jnp throughout: jnp.array, jnp.log, and jnp.array(table)[x[i].astype(int)] for a level."
            + " If it must stay in NumPy or SciPy, give Nonlinear black_box=True."
            * (source.arguments == ("x", "theta") and name in ("mean", "variance"))
        )
    if forms:
        pairs = zip(source.arguments, forms, strict=False)
        return DesignError(
            f"{name} failed ({type(error).__name__}: {error}). It was given "
            + " and ".join(f"{argument} as {form or 'a vector'}" for argument, form in pairs)
            + ". Correct it"
            + ", or show theta's structure by an example in `parameters=`" * ("theta" in source.arguments)
            + "."
        )
    meanings = {"x": "a point of {} coordinates", "theta": "a theta of {} parameters"}
    meanings |= {"M": "a matrix of {} entries", "y": "{} response"}
    inputs = " and ".join(meanings[a].format(size) for a, size in zip(source.arguments, sizes, strict=True))
    order = sorted(source.arguments, key=lambda argument: argument != "y")  # as the user's function has them
    return DesignError(
        f"{name} failed on {inputs} ({type(error).__name__}: {error}). It is called as "
        f"{name}({', '.join(order)}), with flat arrays in the order of the space's factors and "
        "the model's parameters, and must return an array."
    )
