"""The kernels that every solve runs, so that all can compile at once when a model is first met."""

import contextlib
import gc
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...backend import deadline
from ...backend.kernels import Kernel
from ...base import activity
from ..costly.ascent import ascent_arguments, ascent_turn_kernel
from ..costly.expansion import blank_expansion
from ..costly.refine import expansion_kernel
from ..forlion import BUILT_IN, Steps
from ..problem import Problem, roots_kernel
from ..search.ascent import FULL, ascent_kernel
from ..search.lbfgsb import batching_for, lagrangian_kernel, load_jaxopt
from ..steps.lbfgs import Path
from ..steps.refine import refine_kernel
from ..weights.lift_one import lift_kernel, lift_rows
from . import accelerator


def kernel_calls(problem: Problem, steps: Steps) -> Iterator[tuple[Kernel, tuple[Any, ...]]]:
    """Yield each kernel that a solve runs, with dummy arguments of the shapes that it will be called with."""
    information, box, batching, zeros = problem.information, problem.region.box, problem.batching, np.zeros
    d, k, m = len(problem.region.space.names), len(problem.region.continuous), problem.capacity
    metric, rows = zeros((problem.groups, problem.size, problem.size)), batching.rows
    form = problem.objective.evaluate(zeros((1, *information.shape)), np.ones(1)).form
    in_python = bool(problem.simulator) or not accelerator.suits(problem, steps)
    piece_width = d + len(box.constraints.each_switch if box.constraints else ())  # a point, with its piece
    cheap = problem.simulator is None
    if k and cheap:
        yield (
            ascent_kernel,
            (information, box, metric, FULL, batching, 0, zeros((rows, piece_width)), zeros((rows, k))),
        )
    path = Path(zeros((m, piece_width)), zeros((m, k + 1)), zeros((m, k + 1)), 0.0, 0.0, 0)
    if k and cheap and in_python:
        yield refine_kernel, (information, box, form, metric, path, zeros((m, k)))
    if k and not cheap:
        yield ascent_turn_kernel, ascent_arguments(problem, piece_width)
        yield expansion_kernel, (blank_expansion(problem), box, form, path, zeros(m))
    if cheap:
        yield roots_kernel, (information, batching, 0, zeros((rows, d)))
    if k and cheap and steps.lbfgsb == "host" and information.local.smooth and box.constraints:
        lbfgsb_batching, count = batching_for(problem), box.constraints.count
        arrays = (zeros((lbfgsb_batching.rows, width)) for width in (piece_width, k, k, count, count))
        yield lagrangian_kernel, (information, box, metric, lbfgsb_batching, 0, *arrays)
    if in_python and not problem.runs and form.function is None:
        yield (
            lift_kernel,
            (
                form,
                np.ones(()),
                zeros((lift_rows(problem), *information.shape)),
                zeros(lift_rows(problem)),
                0,
            ),
        )


@contextlib.contextmanager
def _preparing() -> Iterator[None]:
    """Mark a block as compilation, and pause Python's garbage collector during it.

    Tracing makes many objects that last, and the collector would walk through them many times.
    """
    collecting = gc.isenabled()
    gc.disable()
    try:
        with activity.compiling():
            yield
    finally:
        if collecting:
            gc.enable()


@_preparing()
def prepare_search(problem: Problem) -> None:
    """Start compiling the kernels that a search by the ascent needs."""
    for kernel, arguments in kernel_calls(problem, BUILT_IN):
        if kernel in (ascent_kernel, roots_kernel):
            kernel.prepare(*arguments)


@_preparing()
def prepare_kernels(problem: Problem, steps: Steps) -> None:
    """Start compiling every kernel that the solve will run.

    XLA compiles on other threads, while this one traces the next kernel and imports jaxopt.
    """
    if problem.simulator:
        problem.simulator.prepare(problem.information)
    for kernel, arguments in kernel_calls(problem, steps):
        kernel.prepare(*arguments)
    if problem.region.continuous and steps.lbfgsb and not problem.simulator:
        deadline.check()
        load_jaxopt()


def compiled_early(problem: Problem, steps: Steps) -> bool:
    """Compile the kernels within the first part of a time limit, and return whether they are ready."""
    with contextlib.suppress(deadline.OutOfTime), deadline.until(deadline.PATIENCE):
        prepare_kernels(problem, steps)
        for kernel, arguments in kernel_calls(problem, steps):
            kernel.wait(*arguments)
        return True
    return False
