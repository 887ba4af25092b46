"""Blocks of instructions that jump to one another, and the one loop that runs them.

Each block has a flag, and runs when that is set. A jump sets the flag of another block. The loop passes over
all the blocks in their order, again and again, until the last one is due.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_SMALL = 2**12  # numbers in an array that may be written into the program as a constant


@dataclasses.dataclass(eq=False)
class Variable:
    """A place for an array. `constant` is its value, if that is known before the first block runs."""

    shape: tuple[int, ...] = ()
    dtype: Any = bool
    constant: Any = None

    @classmethod
    def like(cls, array: Any, constant: Any = None) -> "Variable":
        """Return a new variable with the shape and type of `array`."""
        return cls(array.shape, array.dtype, constant)


YES, NO = Variable(constant=np.True_), Variable(constant=np.False_)


class Instruction(NamedTuple):
    """One step of a block: `outputs = function(*inputs)`.

    An instruction with `effects`, such as printing, runs even if nothing uses its outputs.
    """

    function: Callable[..., Sequence[Any]]
    inputs: Sequence[Variable]
    outputs: Sequence[Variable]
    effects: bool = False


@dataclasses.dataclass(eq=False)
class Block:
    """A list of instructions that run in order whenever the block's `flag` is set."""

    flag: Variable = dataclasses.field(default_factory=Variable)
    instructions: list[Instruction] = dataclasses.field(default_factory=list)


def copies(sources: Sequence[Variable], targets: Sequence[Variable]) -> list[Instruction]:
    """Return instructions that copy all the sources at once, so a target may also be a source."""
    pairs = [pair for pair in zip(sources, targets, strict=True) if pair[0] is not pair[1]]
    spares = [Variable.like(target) for _, target in pairs]
    moves = [(source, spare) for (source, _), spare in zip(pairs, spares, strict=True)]
    moves += [(spare, target) for (_, target), spare in zip(pairs, spares, strict=True)]
    return [Instruction(lambda array: [array], [source], [target]) for source, target in moves]


def run(blocks: Sequence[Block], results: Sequence[Variable]) -> list[Any]:
    """Run the blocks, and return the values of `results`.

    The first block runs first, the others run whenever their flags are set, and the last one ends the run.
    """
    first, *middle, last = blocks
    needed = _needed(blocks, [*results, *(block.flag for block in blocks)])
    code = {
        block: [step for step in block.instructions if step.effects or not needed.isdisjoint(step.outputs)]
        for block in blocks
    }
    # Only what one block leaves for another is carried round the loop.
    passed_on = {*results, *(block.flag for block in blocks)}.union(*map(_read_first, code.values()))
    written = {
        block: list(dict.fromkeys(out for step in code[block] for out in step.outputs if out in passed_on))
        for block in middle
    }
    carried = list(dict.fromkeys(variable for block in middle for variable in written[block]))
    values = _executed(code[first], {block.flag: np.False_ for block in blocks})

    def one_pass(state: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
        """Run each block between the first and the last whose flag is set, in order."""
        going, now = state[0], values | dict(zip(carried, state[1], strict=True))
        for block in middle:
            going, changed = _run_if_due(block.flag, code[block], written[block], now, going)
            now |= changed
        return going, [now[variable] for variable in carried]

    if middle:
        start = [_firm(values[v], v) if v in values else _placeholder(v) for v in carried]
        # Were the test on one flag alone, XLA would copy the whole loop many times to look for its length.
        end = carried.index(last.flag)
        ended = jax.lax.while_loop(lambda state: state[0] & ~state[1][end], one_pass, (np.True_, start))[1]
        values |= dict(zip(carried, ended, strict=True))
    values = _executed(code[last], values)
    return [_value(values, variable) for variable in results]


def _run_if_due(
    flag: Variable, code: list[Instruction], written: list[Variable], values: dict[Variable, Any], going: Any
) -> tuple[Any, dict[Variable, Any]]:
    """Run a block if its flag is set. Return `going`, and the values of the variables that it writes.

    This is a loop of one iteration or none, since that leaves the arrays in place where `lax.cond` would copy
    them. `going` is always true, but every block writes it, which tells XLA their order and so spares it
    other copies.
    """
    outputs = [variable for variable in written if variable is not flag]
    read = [variable for variable in _read_first(code) if variable not in written]
    values = values | {variable: variable.constant for variable in read if variable.constant is not None}
    read = [variable for variable in read if isinstance(values[variable], jax.core.Tracer)]

    def turn(state: tuple[Any, Any, list[Any]]) -> tuple[Any, Any, list[Any]]:
        """Clear the block's flag and run its instructions once."""
        # Without the barrier, XLA would take what does not change out of this loop, and so always run it.
        inputs = jax.lax.optimization_barrier((state[0], [values[variable] for variable in read]))[1]
        now = values | dict(zip(read + outputs, inputs + state[2], strict=True)) | {flag: np.False_}
        now = _executed(code, now)
        return now[flag], np.True_, [_firm(now[variable], variable) for variable in outputs]

    state = values[flag], going, [values[variable] for variable in outputs]
    due, going, arrays = jax.lax.while_loop(lambda state: state[0], turn, state)
    return going, dict(zip(outputs, arrays, strict=True)) | {flag: due}


def _executed(code: Iterable[Instruction], values: dict[Variable, Any]) -> dict[Variable, Any]:
    """Run the instructions in order, and return `values`, updated in place with their outputs."""
    for function, inputs, outputs, _ in code:
        values.update(zip(outputs, function(*(_value(values, variable) for variable in inputs)), strict=True))
    return values


def _value(values: dict[Variable, Any], variable: Variable) -> Any:
    """Return a variable's current value, or its constant if nothing has written it."""
    return values.get(variable, variable.constant)


def _needed(blocks: Sequence[Block], wanted: list[Variable]) -> set[Variable]:
    """Return the wanted variables, and all those that they or an effect depend on."""
    sources: dict[Variable, list[Variable]] = {}
    for instruction in (step for block in blocks for step in block.instructions):
        wanted += instruction.inputs if instruction.effects else []
        for output in instruction.outputs:
            sources.setdefault(output, []).extend(instruction.inputs)
    needed = set()
    while wanted:
        if (variable := wanted.pop()) not in needed:
            needed.add(variable)
            wanted += sources.get(variable, [])
    return needed


def _read_first(code: list[Instruction]) -> dict[Variable, None]:
    """Return the variables that a block reads before it has written them, in a fixed order."""
    read, written = dict[Variable, None](), set[Variable]()
    for instruction in code:
        read |= {variable: None for variable in instruction.inputs if variable not in written}
        written.update(instruction.outputs)
    return read


def _firm(array: Any, variable: Variable) -> Any:
    """Return `array` without a weak type, such as a Python number has.

    A loop is traced again if the type of what it carries changes, even from weak to strong.
    """
    if isinstance(array, jax.Array) and not array.weak_type:
        return array
    return jax.lax.convert_element_type(array, variable.dtype)


def _placeholder(variable: Variable) -> Any:
    """Return any array of this shape and type. It is overwritten before it is read."""
    if jnp.issubdtype(variable.dtype, jax.dtypes.extended) or np.prod(variable.shape) > _SMALL:
        return jax.lax.full(variable.shape, 0, variable.dtype)
    return _uneven(variable.shape, variable.dtype)


@functools.lru_cache(256)
def _uneven(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return an array of zeros whose first entry is 1.

    XLA would compile a loop to fill an array whose entries are all alike.
    """
    return (np.arange(np.prod(shape, dtype=int)) == 0).astype(dtype).reshape(shape)
