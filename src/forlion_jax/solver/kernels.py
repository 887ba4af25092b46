"""Every kernel that a solve runs, so that all can compile at once when a model is first met."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ..runtime import Kernel
from .climb import climb_kernel
from .liftone import lift_kernel
from .polish import MOST_PEAKS, load_jaxopt, polish_kernel
from .refine import refine_kernel
from .task import Task, roots_kernel

_met: set[int] = set()


def kernel_calls(task: Task, mode: str) -> Iterator[tuple[Kernel, tuple[Any, ...]]]:
    """Each kernel, with arguments of the shapes that it will be called with."""
    information, box, criterion, batching = task.information, task.region.box, task.criterion, task.batching
    d, k, m = len(task.region.space.names), len(task.region.continuous), task.capacity
    metric, rows, zeros = np.eye(task.size), batching.rows, np.zeros
    if k:
        yield climb_kernel, (information, box, metric, 0, batching, 0, zeros((rows, d)), zeros((rows, k)))
        moving = zeros((m, k + 1))
        yield refine_kernel, (information, box, criterion, metric, zeros((m, d)), moving, moving, 0.0, 0)
    yield roots_kernel, (information, batching, 0, zeros((rows, d)))
    yield lift_kernel, (criterion, zeros((4 * m, *information.shape)), zeros(4 * m), 0)
    if k and mode == "device":
        yield polish_kernel, (information, box, metric, zeros((MOST_PEAKS, d)), zeros((MOST_PEAKS, k)))


def prepare_kernels(task: Task, mode: str) -> None:
    """XLA compiles on other threads, while this one traces the next kernel and imports."""
    structure = jax.tree.structure((task.information, task.region.box, task.criterion))
    signature = hash(
        (
            structure,
            task.information.hfunc,
            task.information.draws.shape,
            task.information.mesh,
            task.region.box.columns,
            mode,
        )
    )
    if signature in _met:
        return
    _met.add(signature)
    for kernel, arguments in kernel_calls(task, mode):
        kernel.prepare(*arguments)
    if task.region.continuous:
        load_jaxopt()
