"""The user's functions, traced once and known by what they compute."""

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
    """One of the user's functions of vectors. Messages call it `name`, and its arguments `arguments`.

    If it is itself a pytree, such as an Equinox module, its arrays and floats are this one's leaves.
    """

    def __init__(self, name: str, given: Callable[..., Any], *arguments: str) -> None:
        self.name, self.arguments = name, arguments
        self._traces: dict[Any, tuple[Forms, Traced]] = {}
        arrays, rest = eqx.partition(given, lambda leaf: eqx.is_array(leaf) or isinstance(leaf, float))
        self._parts = (arrays, rest) if jax.tree.leaves(arrays) else None
        self.given = given

    @functools.cached_property
    def given(self) -> Callable[..., Any]:
        return eqx.combine(*cast(Any, self._parts))

    def tree_flatten(self) -> tuple[Any, Any]:
        if self._parts is None:
            return (), self
        rest, definition = jax.tree.flatten(self._parts[1])
        return self._parts[:1], (self.name, self.arguments, definition, tuple(rest))

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "Function":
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
        """For vectors of these sizes, in this precision. `forms` turn them into what the function takes."""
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
    """What a traced function was made from: the arguments of `Function.traced`."""

    function: Function
    sizes: tuple[int, ...]
    dtype: np.dtype
    forms: Forms

    def traced(self) -> "Traced":
        return self.function.traced(*self.sizes, dtype=self.dtype, forms=self.forms)


@dataclasses.dataclass(frozen=True)
class _Computation:
    """All of a traced function but its tracers. `call` takes the vectors, and then those.

    Attributes:
        wide: whether it was traced with 64-bit types enabled.
        recheck: whether it has the user's own rule for a derivative, and is quick to trace at each use.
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
        return computed_overrun(self.call)


@functools.partial(jax.tree_util.register_dataclass, data_fields=["closed_over"], meta_fields=["computation"])
@dataclasses.dataclass(eq=False, repr=False)
class Traced:
    """A function for vectors of fixed sizes and precision. Its leaves are the tracers that it closes over.

    Kernels are cached by this object's equality. Comparing the traced computation, constants included,
    means that running a notebook cell again compiles nothing, and that a new model whose function reads
    a changed global never gets the old model's code.
    """

    closed_over: tuple[Any, ...]
    computation: _Computation
    source = cast(Source, None)  # it is not a field, so a kernel does not keep the user's function alive

    @property
    def digest(self) -> bytes:
        return self.computation.digest

    @property
    def name(self) -> str:
        return self.computation.name

    @property
    def program(self) -> Any:
        """The closed jaxpr, which takes the vectors and then the tracers."""
        return self.computation.program

    @property
    def sizes(self) -> list[int]:
        """The lengths of the vectors that it takes."""
        return [aval.size for aval in self.program.in_avals[: len(self.reads)]]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.computation.shape

    @property
    def dtype(self) -> np.dtype:
        return self.computation.dtype

    @property
    def reads(self) -> tuple[bool, ...]:
        """For each argument, whether the result may depend on it."""
        return self.computation.reads

    @property
    def looks_up(self) -> bool:
        """Whether it may index a table by an argument's value."""
        return self.computation.looks_up

    @property
    def primitives(self) -> frozenset[str]:
        """Those of inner functions and loops too."""
        return self.computation.primitives

    @property
    def cost(self) -> Cost:
        return self.computation.cost

    @property
    def calls_back(self) -> bool:
        """Whether it takes results from the user's Python code, as through `jax.pure_callback`."""
        return self.computation.calls_back

    @property
    def smooth(self) -> bool:
        """Whether autodiff can be nested on it. It cannot on an adaptive ODE solver."""
        return not any(rough in name for name in self.primitives for rough in _ROUGH)

    @property
    def needs_reverse(self) -> bool:
        """Whether forward mode is refused."""
        return any("custom_vjp" in name for name in self.primitives)

    def check_look_ups(self, *batches: np.ndarray) -> None:
        with self.eagerly():
            overrun = self.computation.overrun(*(batch.astype(self.computation.dtype) for batch in batches))
        if overrun:
            raise DesignError(
                f"{self.name} looks up a level outside its table ({overrun}). "
                "Indices start at 0: shift the index, or lengthen the table."
            )

    def at(self, vectors: np.ndarray) -> np.ndarray:
        """Its values as numbers, even under the caller's `jit`. It must have no leaves."""
        with self.eagerly():
            return values_at(self, vectors.astype(self.computation.dtype))

    @contextlib.contextmanager
    def eagerly(self) -> Iterator[None]:
        """Outside any transformation, and in the precision that it was traced in."""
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
    given = source.given
    while isinstance(given, jax.stages.Wrapped):  # unlike other inner functions, it may be traced in line
        given = cast(Any, given).__wrapped__

    def function(*vectors: Any) -> jax.Array:
        pairs = itertools.zip_longest(forms[: len(vectors)], vectors)
        result = given(*(vector if form is None else form(vector) for form, vector in pairs))
        return jnp.asarray(result).astype(dtype)  # it may be a list, or hold integers

    def work(trace: Tracing) -> tuple[Any, ...]:
        try:
            held = trace(function, *(jax.ShapeDtypeStruct((size,), dtype) for size in sizes))
            closed, tracers = _detached(held, trace)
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
        getattr(given, "declared_cost", None) or cost_of(jaxpr),
        calls_back(jaxpr),
    )
    return Traced(tracers, computation)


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


def _detached(held: Any, trace: Tracing) -> tuple[Any, tuple[Any, ...]]:
    """A computation on copies of its arrays, with the tracers that it closes over as further arguments."""
    tracers = tuple(c for c in held.consts if isinstance(c, jax.core.Tracer))
    copies = [np.array(c) if isinstance(c, np.ndarray) else c for c in held.consts]

    def opened(vectors: Any, given: Any) -> Any:
        rest = iter(given)
        constants = [next(rest) if isinstance(c, jax.core.Tracer) else c for c in copies]
        return jax.core.eval_jaxpr(held.jaxpr, constants, *vectors)

    return trace(opened, held.in_avals, [tracer.aval for tracer in tracers]), tracers


def _check_indices(closed: Any, source: Function, sizes: tuple[int, ...]) -> None:
    for array, index, size in fixed_overruns(closed.jaxpr, closed.consts):
        # It may be an argument itself, or such as log(x).
        own = [
            a for a, variable in zip(source.arguments, closed.jaxpr.invars, strict=False) if variable is array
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


def _explain(error: Exception, source: Function, sizes: tuple[int, ...], forms: Forms) -> DesignError:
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
    given = " and ".join(meanings[a].format(size) for a, size in zip(source.arguments, sizes, strict=True))
    order = sorted(source.arguments, key=lambda argument: argument != "y")  # as the user's function has them
    return DesignError(
        f"{name} failed on {given} ({type(error).__name__}: {error}). It is called as "
        f"{name}({', '.join(order)}), with flat arrays in the order of the space's factors and "
        "the model's parameters, and must return an array."
    )
