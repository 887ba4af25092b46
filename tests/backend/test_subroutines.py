"""Subroutines: each stands once in a program, and the results are those of plain Python."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from forlion_jax.backend.arrays import loop, when
from forlion_jax.backend.subroutines.batches import in_equal_batches
from forlion_jax.backend.subroutines.marking import subroutine
from forlion_jax.backend.subroutines.program import with_subroutines
from forlion_jax.backend.traces.jaxprs import equations
from forlion_jax.backend.transforms import in_chunks


@subroutine
def collatz(factor, number):
    """Its remainder marks each copy of it."""
    if isinstance(number, int):
        return factor * number + 1 if number % 2 else number // 2
    return jnp.where(jax.lax.rem(number, 2) == 1, factor * number + 1, number >> 1)


@subroutine
def steps_to_one(factor, number):
    return loop(lambda both: both[0] != 1, lambda both: (collatz(factor, both[0]), both[1] + 1), (number, 0))[
        1
    ]


def tangle(number):
    """Calls in a row, in nested loops, in a test and in a branch, with a swap of variables."""
    first = steps_to_one(3, number)

    def turn(state):
        one, other, turns = state
        return other, one + steps_to_one(3, other + first), turns + 1

    one, other, _ = loop(lambda state: state[2] < (number & 3), turn, (number, collatz(3, number), 0))
    halved = loop(lambda value: collatz(3, 2 * value) > 5, lambda value: value >> 1, other)
    return first, one, when(first > 10, lambda value: collatz(3, value), other), halved


def copies(function, *arguments):
    return sum(one.primitive.name == "rem" for one in equations(jax.make_jaxpr(function)(*arguments).jaxpr))


def test_a_subroutine_stands_once_and_gives_what_python_gives():
    rewritten = jax.jit(with_subroutines(tangle))
    assert (copies(tangle, 1), copies(rewritten, 1)) == (5, 1)
    for number in (1, 6, 7, 27):
        assert tuple(map(int, rewritten(number))) == tangle(number)


@pytest.mark.parametrize("shape", [(70,), (3, 5)])
def test_under_vmap_each_row_takes_its_own_turns(shape):
    numbers, function = np.arange(1, np.prod(shape) + 1).reshape(shape), in_chunks(tangle, 1)
    for _ in shape:
        function = jax.vmap(function)
    assert copies(function, numbers) == 1
    expected = [tangle(number) for number in numbers.ravel().tolist()]
    np.testing.assert_array_equal(np.stack(jax.jit(function)(numbers), axis=-1).reshape(-1, 4), expected)


def test_a_block_runs_only_when_it_is_due_and_keeps_its_effects():
    seen = []

    def note(number):
        jax.debug.callback(lambda value: seen.append(int(value)), number)
        return collatz(3, number)

    function = jax.jit(with_subroutines(lambda number: when(number > 4, note, collatz(3, number))))
    assert [int(function(number)) for number in (4, 5)] == [2, 8]
    jax.effects_barrier()
    assert seen == [16]


def test_rows_of_any_number_share_one_copy():
    def both(few, many):
        return [in_equal_batches(lambda rows: collatz(3, rows), 4, rows) for rows in (few, many)]

    given, rewritten = (np.array([3, 4]), np.arange(1, 12)), with_subroutines(both)
    assert copies(rewritten, *given) == 1
    for rows, found in zip(given, jax.jit(rewritten)(*given), strict=True):
        assert found.tolist() == [collatz(3, number) for number in rows.tolist()]


def test_a_subroutine_has_derivatives_outside_a_rewritten_program():
    cube = subroutine(lambda power, value: value**power)
    np.testing.assert_allclose(jax.vmap(jax.grad(lambda value: cube(3, value)))(np.array([1.0, 2])), [3, 12])


def test_an_accelerator_keeps_the_calls_where_they_are(pretend_platform):
    pretend_platform("gpu")
    assert with_subroutines(tangle) is tangle
