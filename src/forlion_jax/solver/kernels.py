"""Every kernel that a solve runs, so that all can compile at once when a model is first met."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..backend.kernels import Kernel
from .climb import climb_kernel
from .liftone import lift_kernel
from .polish import MOST_PEAKS, load_jaxopt, polish_kernel
from .refine import refine_kernel
from .task import Task, roots_kernel


def kernel_calls(task: Task, mode: str) -> Iterator[tuple[Kernel, tuple[Any, ...]]]:
    """Each kernel, with arguments of the shapes that it will be called with."""
    information, box, batching = task.information, task.region.box, task.batching
    d, k, m = len(task.region.space.names), len(task.region.continuous), task.capacity
    metric, rows, zeros = np.zeros((task.groups, task.size, task.size)), batching.rows, np.zeros
    if k:
        yield climb_kernel, (information, box, metric, 0, batching, 0, zeros((rows, d)), zeros((rows, k)))
        places, moving = (zeros((m, d)), zeros((m, k))), zeros((m, k + 1))
        form = task.objective.judge(zeros((1, *information.shape)), np.ones(1)).form
        yield refine_kernel, (information, box, form, metric, *places, moving, moving, 0.0, 0.0, 0)
    yield roots_kernel, (information, batching, 0, zeros((rows, d)))
    if task.objective.plain:
        yield lift_kernel, (zeros((4 * m, *information.shape)), zeros(4 * m), 0)
    if k and mode == "device" and not task.region.walled:
        yield polish_kernel, (information, box, metric, zeros((MOST_PEAKS, d)), zeros((MOST_PEAKS, k)))


def prepare_kernels(task: Task, mode: str, searching_only: bool = False) -> None:
    """XLA compiles on other threads, while this one traces the next kernel and imports."""
    for kernel, arguments in kernel_calls(task, mode):
        if not searching_only or kernel is not refine_kernel:
            kernel.prepare(*arguments)
    if task.region.continuous and not task.region.walled:
        load_jaxopt()
