"""The rows that a traced step works on, which are the same wherever the round calls it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from ...backend.subroutines.marking import subroutine
from ..problem import Problem
from ..support import Support

Step = TypeVar("Step", bound=Callable[..., Any])

# With more slots than this, the padding would cost a sweep more time than a second copy of the step does.
_MOST_PADDED = 16


def working_rows(problem: Problem) -> int:
    """Return a number of rows with room for new points beside a design that fills its slots."""
    return problem.capacity + min(problem.size, problem.capacity)


def on_working_rows(step: Step) -> Step:
    """Make `step(problem, design, ...)` a subroutine, whose traced calls share one copy.

    A small design is padded with empty rows for it, and those are cut from each array that it returns.
    """
    shared = subroutine(step)

    @functools.wraps(step)
    def call(problem: Problem, design: Support, *arguments: Any, **options: Any) -> Any:
        """Call the step, through its shared copy if the problem is traced and there are no options."""
        rows = len(design.weights)
        if not problem.slots or options:
            return step(problem, design, *arguments, **options)
        if rows >= working_rows(problem) or problem.slots > _MOST_PADDED:
            return shared(problem, design, *arguments)
        result = shared(problem, design.in_rows(working_rows(problem)), *arguments)
        return jax.tree.map(lambda array: array[:rows], result)

    return cast(Step, call)
