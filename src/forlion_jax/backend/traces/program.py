"""A traced function as one flat list of equations, for code that evaluates it in some other way."""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from ..settings import eagerly

CALLS = {
    "jit",
    "pjit",
    "closed_call",
    "core_call",
    "checkpoint",
    "remat2",
    "custom_jvp_call",
    "custom_vjp_call",
}
_MOST_EQUATIONS = 20_000  # a loop is not unrolled past this

COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
# These primitives only move entries about. The slice picks the operands that are moved; the rest are indices.
REARRANGING = {
    **dict.fromkeys(["concatenate", "stack", "pad"], slice(None)),
    **dict.fromkeys(["slice", "squeeze", "reshape", "broadcast_in_dim", "transpose", "rev"], slice(1)),
    **dict.fromkeys(["split", "unstack", "tile", "gather", "dynamic_slice"], slice(1)),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
}
_ENTRYWISE = COMPARISONS | {"add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "pow"}
_ENTRYWISE |= {
    "select_n",
    "convert_element_type",
    "and",
    "or",
    "not",
    "integer_pow",
    "square",
    "sqrt",
    "exp",
    "log",
}


@dataclasses.dataclass(eq=False)
class Variable:
    """An array in a program. `constant` is its value, if that depends on no argument."""

    shape: tuple[int, ...]
    dtype: Any
    constant: np.ndarray | None = None

    @property
    def size(self) -> int:
        """The number of entries."""
        return int(np.prod(self.shape))


class Equation(NamedTuple):
    """One step of a program: a JAX primitive with its parameters, applied to some variables."""

    primitive: Any
    params: dict[str, Any]
    inputs: list[Variable]
    outputs: list[Variable]

    @property
    def name(self) -> str:
        """The name of the primitive."""
        return self.primitive.name

    def bind(self, *operands: Any) -> list[Any]:
        """Apply the primitive to these operands, and return its results as a list."""
        result = self.primitive.bind(*operands, **self.params)
        return result if self.primitive.multiple_results else [result]


Rule = Callable[[Equation, list[Any]], list[Any] | None]


class Program:
    """A function as a flat list of equations, in the order in which they run.

    Inner functions are written out in line, and so are short loops and every branch of a `cond`. What
    depends on no argument is computed once, and what the results do not need is dropped.
    """

    def __init__(self, function: Callable[..., Any], *arguments: jax.ShapeDtypeStruct) -> None:
        self.equations: list[Equation] = []
        self._extremes: dict[Variable, Equation] = {}
        self.inputs = [Variable(argument.shape, argument.dtype) for argument in arguments]
        self.outputs = self._traced(function, self.inputs)
        self.equations = needed(self.equations, self.outputs)

    def run(
        self, arguments: Sequence[Any], wanted: Sequence[Variable], rule: Rule | None = None
    ) -> list[Any]:
        """Evaluate the `wanted` variables in JAX.

        A `rule` may supply an equation's results in place of its primitive, or return None to leave it be.
        """
        values = dict(zip(self.inputs, arguments, strict=True))

        def read(variables: Sequence[Variable]) -> list[Any]:
            return [
                values[variable] if variable.constant is None else variable.constant for variable in variables
            ]

        for equation in needed(self.equations, wanted):
            operands = read(equation.inputs)
            results = (rule and rule(equation, operands)) or equation.bind(*operands)
            values.update(zip(equation.outputs, results, strict=True))
        return read(wanted)

    def dependence(self, columns: Sequence[int], stops: Collection[str] = ()) -> dict[Variable, np.ndarray]:
        """Return masks of the entries of each variable that may depend on `columns` of the first argument.

        A variable with no such entry is left out. Results of the primitives in `stops` count as independent.
        """
        masks = {self.inputs[0]: np.isin(np.arange(self.inputs[0].size), columns)}
        for equation in self.equations:
            if equation.name not in stops and any(variable in masks for variable in equation.inputs):
                pairs = zip(equation.outputs, _dependent(equation, masks), strict=True)
                masks |= {out: np.broadcast_to(mask, out.shape) for out, mask in pairs if np.any(mask)}
        return masks

    def copies(self) -> dict[Variable, np.ndarray]:
        """Return, for each entry of a variable, the entry of the first argument that it copies, or -1.

        Only the first argument and the variables that rearrange it are listed.
        """
        origins = {self.inputs[0]: np.arange(self.inputs[0].size)}
        for equation in self.equations:
            if any(variable in origins for variable in equation.inputs) and (
                index := fixed_sources(equation)
            ):
                moved = equation.inputs[REARRANGING[equation.name]]
                entries = np.concatenate(
                    [*(origins.get(variable, np.full(variable.size, -1)).ravel() for variable in moved), [-1]]
                )
                origins |= {out: entries[source] for out, source in zip(equation.outputs, index, strict=True)}
        return origins

    def _traced(self, function: Callable[..., Any], inputs: list[Variable]) -> list[Variable]:
        """Trace a function on these variables, append its equations, and return its results."""
        shapes = (jax.ShapeDtypeStruct(variable.shape, variable.dtype) for variable in inputs)
        return self._inlined(jax.make_jaxpr(function)(*shapes), inputs)

    def _inlined(self, closed: Any, inputs: list[Variable]) -> list[Variable]:
        """Append the equations of a jaxpr, applied to these variables, and return its results."""
        jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        known |= {
            atom: _constant(value, atom) for atom, value in zip(jaxpr.constvars, constants, strict=True)
        }

        def read(atoms: Any) -> list[Variable]:
            return [_constant(atom.val, atom) if isinstance(atom, Literal) else known[atom] for atom in atoms]

        for step in jaxpr.eqns:
            outputs = [Variable(atom.aval.shape, atom.aval.dtype) for atom in step.outvars]
            results = self._added(Equation(step.primitive, step.params, read(step.invars), outputs))
            known.update(zip(step.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _added(self, equation: Equation) -> list[Variable]:
        """Append an equation, or simpler ones that do the same, and return the variables with its results."""
        name, params, inputs = equation.name, equation.params, equation.inputs
        if name in CALLS:
            return self._inlined(params.get("jaxpr") or params["call_jaxpr"], inputs)
        if all(variable.constant is not None for variable in inputs):
            for variable, value in zip(equation.outputs, _computed(equation), strict=True):
                variable.constant = value
            return equation.outputs
        if name == "clamp":
            return self._traced(lambda low, value, high: jnp.minimum(jnp.maximum(value, low), high), inputs)
        if name == "cond":
            branches = [self._inlined(branch, inputs[1:]) for branch in params["branches"]]
            cases = zip(*branches, strict=True)
            return [self._traced(lax.select_n, [inputs[0], *options])[0] for options in cases]
        if name == "scan" and 0 < params["length"] * len(params["jaxpr"].eqns) <= _MOST_EQUATIONS:
            return self._unrolled(equation)
        if name == "select_n" and (index := inputs[0].constant) is not None and np.ptp(1 * index) == 0:
            return [inputs[1 + int(index.flat[0])]]
        if name == "eq" and (extreme := self._extremes.get(inputs[1])) and inputs[0] in extreme.inputs:
            # The derivative of max(a, b) asks whether a == max(a, b), which no interval could tell.
            rival = extreme.inputs[extreme.inputs[0] is inputs[0]]
            return self._traced(lax.ge if extreme.name == "max" else lax.le, [inputs[0], rival])
        if name in ("max", "min"):
            self._extremes[equation.outputs[0]] = equation
        self.equations.append(equation)
        return equation.outputs

    def _unrolled(self, equation: Equation) -> list[Variable]:
        """Append every iteration of a `scan`, and return its final carry and its stacked outputs."""
        params, inputs, body = equation.params, equation.inputs, equation.params["jaxpr"]
        fixed, count = scan_layout(body, inputs, equation.outputs)
        first = fixed + count
        carried, turns, order = inputs[first - count : first], [], -1 if params["reverse"] else 1
        for i in range(params["length"])[::order]:
            rows = self._traced(lambda *arrays, i=i: [array[i] for array in arrays], inputs[first:])
            results = self._inlined(body, [*inputs[: first - count], *carried, *rows])
            carried = results[:count]
            turns.append(results[count:])
        stacks = zip(*turns[::order], strict=True)
        return carried + [self._traced(lambda *rows: jnp.stack(rows), list(stack))[0] for stack in stacks]


def scan_layout(body: Any, inputs: Sequence[Any], outputs: Sequence[Any]) -> tuple[int, int]:
    """Return how many of a `scan`'s inputs are fixed and how many are carried, from their shapes.

    What is scanned over, and what is stacked, has one axis more than in the body.
    """
    whole, carried = (
        sum(len(outer.shape) == inner.ndim for outer, inner in zip(*sides, strict=True))
        for sides in [(inputs, body.in_avals), (outputs, body.out_avals)]
    )
    return whole - carried, carried


def needed(equations: list[Equation], wanted: Sequence[Variable]) -> list[Equation]:
    """Return the equations that the `wanted` variables depend on, in their original order."""
    live, kept = set(wanted), []
    for equation in reversed(equations):
        if live.intersection(equation.outputs):
            live.update(equation.inputs)
            kept.append(equation)
    return kept[::-1]


def sources(equation: Equation, operands: Sequence[Any], bind: Callable[..., list[Any]]) -> list[Any]:
    """Return where each entry of a rearrangement's results comes from, or -1 for a fill value.

    Positions count through the entries of the moved operands, laid end to end. Only the indices among
    `operands` are read.
    """
    operands, first = list(operands), 0
    for i in range(len(operands))[REARRANGING[equation.name]]:
        variable = equation.inputs[i]
        operands[i], first = (
            np.arange(first, first + variable.size).reshape(variable.shape),
            first + variable.size,
        )
    if "fill_value" in equation.params:
        equation = equation._replace(params=equation.params | {"fill_value": -1})
    return bind(equation, *operands)


def fixed_sources(equation: Equation) -> list[np.ndarray] | None:
    """Return the `sources` of a rearrangement whose indices are constant, or None for any other equation."""
    if equation.name not in REARRANGING:
        return None
    indices = np.delete(np.array(equation.inputs), REARRANGING[equation.name])
    if any(variable.constant is None for variable in indices):
        return None
    return sources(equation, [variable.constant for variable in equation.inputs], _on_the_host)


def _computed(equation: Equation) -> list[np.ndarray]:
    """Return the results of an equation whose inputs are all constant."""
    results = _on_the_host(equation, *(variable.constant for variable in equation.inputs))
    return [np.asarray(value, out.dtype) for value, out in zip(results, equation.outputs, strict=True)]


def _on_the_host(equation: Equation, *operands: Any) -> list[np.ndarray]:
    """Apply an equation to NumPy arrays. NumPy does the commonest primitives, as JAX would compile each."""
    params, shape = equation.params, equation.outputs[0].shape
    match equation.name:
        case "slice":
            steps = params["strides"] or [1] * len(shape)
            return [operands[0][tuple(map(slice, params["start_indices"], params["limit_indices"], steps))]]
        case "squeeze" | "reshape" if params.get("dimensions") is None or equation.name == "squeeze":
            return [operands[0].reshape(shape)]
        case "broadcast_in_dim":
            new = tuple(set(range(len(shape))) - set(params["broadcast_dimensions"]))
            if list(params["broadcast_dimensions"]) == sorted(params["broadcast_dimensions"]):
                return [np.broadcast_to(np.expand_dims(operands[0], new), shape)]
        case "concatenate":
            return [np.concatenate(operands, params["dimension"])]
        case "transpose":
            return [operands[0].transpose(params["permutation"])]
        case "convert_element_type" if operands[0].dtype == bool or equation.outputs[0].dtype.kind == "f":
            return [operands[0].astype(equation.outputs[0].dtype)]
    with eagerly():
        return [np.asarray(result) for result in equation.bind(*operands)]


def _constant(value: Any, atom: Any) -> Variable:
    """Return a constant variable with this value, and with the shape and type of a jaxpr's `atom`."""
    return Variable(atom.aval.shape, atom.aval.dtype, np.asarray(value, atom.aval.dtype))


def _dependent(equation: Equation, masks: dict[Variable, np.ndarray]) -> list[Any]:
    """Return a mask for each result of an equation: the entries that may depend on masked input entries."""
    input_masks = [masks.get(variable, np.zeros(variable.shape, bool)) for variable in equation.inputs]
    if (origins := fixed_sources(equation)) is not None:
        entries = np.concatenate([*map(np.ravel, input_masks[REARRANGING[equation.name]]), [False]])
        return [entries[source] for source in origins]
    if equation.name in _ENTRYWISE:
        return [sum(input_masks, np.zeros(equation.outputs[0].shape, bool))]
    return [True] * len(equation.outputs)
