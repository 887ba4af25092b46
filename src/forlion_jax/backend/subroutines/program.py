"""A rewrite of a traced computation in which each subroutine appears only once.

The computation is cut into blocks at the calls of its subroutines, and at the loops around those calls. A
call becomes a jump to the subroutine's blocks, and the last of these jumps back. The arithmetic is unchanged.
"""

import collections
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from ..settings import platform
from ..traces.jaxprs import equations
from .blocks import NO, YES, Block, Instruction, Variable, copies, run
from .marking import PREFIX

# The primitives that only call a computation, with the parameter that holds it.
_CALLS = {"jit": "jaxpr", "custom_vmap_call": "call", "custom_jvp_call": "call_jaxpr"}


def with_subroutines(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a version of `function` in whose trace each subroutine appears only once.

    The function takes and returns pytrees, and the new one can no longer be differentiated or batched well.
    On an accelerator it is left as it is, since each look at a block's flag would wait for the host.
    """
    if platform() != "cpu":
        return function

    @functools.wraps(function)
    def rewritten(*arguments: Any) -> Any:
        """Trace the function, and evaluate its trace as blocks."""
        traced, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return jax.tree.unflatten(jax.tree.structure(results), _run(traced, *jax.tree.leaves(arguments)))

    return rewritten


def _run(traced: Any, *arrays: Any) -> list[Any]:
    """Cut a closed jaxpr into blocks, run them on these arrays, and return its results."""
    program = _Program(traced)
    inputs = map(Variable.like, traced.in_avals, arrays)
    results = program.write_whole(traced, list(inputs))
    return run(program.blocks, results)


class _Call(NamedTuple):
    """One call of a subroutine: the blocks on either side, and a flag that is set until it returns."""

    before: Block
    after: Block
    waiting: Variable
    arguments: list[Variable]
    results: list[Variable]


class _Program:
    """The blocks of a computation, as they are being written. `blocks[-1]` is the current one."""

    def __init__(self, traced: Any) -> None:
        self.blocks = [Block()]
        self._calls: dict[Any, list[_Call]] = collections.defaultdict(list)
        self._counts: collections.Counter[Any] = collections.Counter()
        self._callees_first: list[Any] = []
        self._count_calls(traced)
        self._is_cut = functools.cache(self._holds_a_jump)

    def write_whole(self, traced: Any, inputs: list[Variable]) -> list[Variable]:
        """Write the computation, then its subroutines, then an empty block to end on. Return its results."""
        results, end = self._write(traced, inputs), Block()
        self._jump(end)
        for callee in reversed(self._callees_first):
            if self._calls[callee]:
                self._write_subroutine(callee, self._calls[callee])
        self.blocks.append(end)
        return results

    def _count_calls(self, traced: Any) -> None:
        """Count the places that call each subroutine, and list each after those that it calls."""
        for equation in traced.jaxpr.eqns:
            if (callee := _callee(equation)) is None:
                for inner in _inner(equation):
                    self._count_calls(inner)
                continue
            self._counts[callee] += 1
            if self._counts[callee] == 1:
                self._count_calls(callee)
                self._callees_first.append(callee)

    def _is_a_jump(self, equation: Any) -> bool:
        """Return whether an equation calls a shared subroutine. One with a single caller stays in line."""
        return self._counts[_callee(equation)] > 1

    def _holds_a_jump(self, traced: Any) -> bool:
        """Return whether a computation has a jump at any depth, and so must be cut into blocks."""
        return any(
            self._is_a_jump(equation) or any(map(self._is_cut, _inner(equation)))
            for equation in traced.jaxpr.eqns
        )

    def _write(self, traced: Any, inputs: Sequence[Variable]) -> list[Variable]:
        """Write a computation on these inputs, and return the variables that hold its results."""
        jaxpr = traced.jaxpr
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        known |= {v: Variable.like(v.aval, c) for v, c in zip(jaxpr.constvars, traced.consts, strict=True)}

        def variable(atom: Any) -> Variable:
            return Variable.like(atom.aval, atom.val) if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            results = self._write_equation(jaxpr, equation, list(map(variable, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(variable, jaxpr.outvars))

    def _write_equation(self, jaxpr: Any, equation: Any, inputs: list[Variable]) -> list[Variable]:
        """Write one equation as a jump, as blocks or as one instruction, and return its results."""
        name, outputs = equation.primitive.name, [Variable.like(out.aval) for out in equation.outvars]
        if self._is_a_jump(equation):
            call = _Call(self.blocks[-1], Block(), Variable(), inputs, outputs)
            self._calls[_callee(equation)].append(call)
            self.blocks.append(call.after)
            return outputs
        if any(map(self._is_cut, _inner(equation))):
            if name == "while":
                return self._write_loop(equation.params, inputs, outputs)
            return self._write(equation.params[_CALLS[name]], inputs)
        if name == "scan" and any(map(_callee, equations((body := equation.params["jaxpr"]).jaxpr))):
            # The loop over the chunks of a `vmap` has all the calls, so its body is a program by itself.
            rewritten = jax.make_jaxpr(functools.partial(_run, body))(*body.in_avals)
            equation = equation.replace(params=equation.params | {"jaxpr": rewritten})
        self._add(Instruction(_evaluator(jaxpr, equation), inputs, outputs, bool(equation.effects)))
        return outputs

    def _write_loop(self, params: Any, inputs: list[Variable], state: list[Variable]) -> list[Variable]:
        """Write a `while` loop as blocks for its test, its body and what follows. Return its state.

        Under `vmap` the condition has an entry for each row, and a finished row stays as it is.
        """
        middle, first = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        test, body, after = Block(), Block(), Block()
        self._add(*copies(inputs[first:], state))
        self._jump(test)

        self.blocks.append(test)
        [going] = self._write(params["cond_jaxpr"], inputs[:middle] + state)
        self._add(Instruction(lambda rows: (due := jnp.any(rows), ~due), [going], [body.flag, after.flag]))

        self.blocks.append(body)
        changed = self._write(params["body_jaxpr"], inputs[middle:first] + state)
        if going.shape:
            chosen = list(map(Variable.like, state))
            for new, old, kept in zip(changed, state, chosen, strict=True):
                self._add(Instruction(_where_going, [going, new, old], [kept]))
            changed = chosen
        self._add(*copies(changed, state))
        self._jump(test)

        self.blocks.append(after)
        return state

    def _write_subroutine(self, callee: Any, calls: list[_Call]) -> None:
        """Write a subroutine's blocks, with the jumps from each of its calls and back.

        An argument that is the same variable in every call is read in place, and not copied.
        """
        columns = zip(*(call.arguments for call in calls), strict=True)
        parameters = [column[0] if len(set(column)) == 1 else Variable.like(column[0]) for column in columns]
        self.blocks.append(entry := Block())
        results = self._write(callee, parameters)
        for call in calls:
            self.blocks[0].instructions[:0] = copies([NO], [call.waiting])
            call.before.instructions += copies(
                [*call.arguments, YES, YES], [*parameters, call.waiting, entry.flag]
            )
            self._add(*copies([call.waiting, NO], [call.after.flag, call.waiting]))
            call.after.instructions[:0] = copies(results, call.results)

    def _add(self, *instructions: Instruction) -> None:
        """Append instructions to the current block."""
        self.blocks[-1].instructions += instructions

    def _jump(self, block: Block) -> None:
        """Make the current block jump to `block`, by setting that block's flag."""
        self._add(*copies([YES], [block.flag]))


def _callee(equation: Any) -> Any:
    """Return the subroutine that an equation calls, or None. JAX keeps one object for all calls alike."""
    marked = equation.primitive.name == "jit" and equation.params["name"].startswith(PREFIX)
    return equation.params["jaxpr"] if marked else None


def _inner(equation: Any) -> Iterator[Any]:
    """Yield the computations in an equation that can be cut into blocks."""
    name = equation.primitive.name
    for key in ("cond_jaxpr", "body_jaxpr") if name == "while" else (_CALLS[name],) if name in _CALLS else ():
        yield equation.params[key]


def _evaluator(jaxpr: Any, equation: Any) -> Callable[..., list[Any]]:
    """Return one equation of `jaxpr` as a function of all its operands."""

    def evaluate(*arrays: Any) -> list[Any]:
        """Evaluate the equation as a jaxpr by itself, whose inputs are its operands less any literals."""
        pairs = zip(equation.invars, arrays, strict=True)
        operands = {atom: array for atom, array in pairs if not isinstance(atom, Literal)}
        alone = jaxpr.replace(constvars=[], invars=list(operands), outvars=equation.outvars, eqns=[equation])
        return jax.core.eval_jaxpr(alone, [], *operands.values())

    return evaluate


def _where_going(going: jax.Array, new: Any, old: jax.Array) -> list[jax.Array]:
    """Return `new` in the rows whose loop is still going, and `old` in the rest."""
    rows = jax.lax.broadcast_in_dim(going, old.shape, range(going.ndim))
    return [jax.lax.select(rows, jnp.asarray(new, old.dtype), old)]
