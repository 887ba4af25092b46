"""Which devices a call runs on: the CPU, an accelerator, or several, in one process or in many.

Every process runs the whole loop and takes the same steps. Only the sum over the draws is shared out.
"""

import contextlib
import hashlib
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from ..backend import deadline
from ..backend.settings import numbers_in_draws, placed_on, placed_on_the_cpu
from ..base.checks import instance, sequence
from ..base.errors import DesignError
from ..criteria.base import targets_of
from ..models.information import AXIS
from ..parameters.draws import Draws
from ..space.pool import sample_points
from ..study.aims import Compromise
from ..study.study import Study
from .results.base import Result


@numbers_in_draws.register
def _(draws: Draws) -> int:
    """Return the number of entries in the matrix of draws."""
    return draws.matrix.size


@numbers_in_draws.register
def _(design: Result) -> int:
    """Return the size of the draws in a design's theta or in its criterion, whichever is greater."""
    return max(numbers_in_draws(design.theta), numbers_in_draws(design.criterion))


@numbers_in_draws.register
def _(criterion: Compromise) -> int:
    """Return the total size of the draws of all the aims."""
    return sum(map(numbers_in_draws, criterion.designs))


def placement(search: str, mesh: Mesh | None) -> contextlib.AbstractContextManager[None]:
    """Return a context that computes where `devices` or `search` says.

    With "auto", the size of the draws has already decided.
    """
    if mesh is not None:
        return placed_on(mesh.local_devices[0])
    if search == "auto":
        return contextlib.nullcontext()
    return placed_on() if search == "device" else placed_on_the_cpu()


def mesh_of(devices: Any) -> Mesh | None:
    """Return the mesh that shares the draws among `devices`, or None if the user gave none."""
    if devices is None:
        return None
    listed = sequence("`devices`", devices)
    for device in listed:
        instance("Each of `devices`", device, jax.Device, "a device, from jax.devices()")
    processes = {device.process_index for device in listed}
    everyone = set(range(jax.process_count()))
    if len(set(listed)) < len(listed) or processes not in ({jax.process_index()}, everyone):
        raise DesignError(
            "`devices` must name each device once, and hold either this process's devices alone or some of "
            "every process's. Pass jax.local_devices() or jax.devices()."
        )
    return Mesh(np.array(listed), (AXIS,))


def check_agreement(mesh: Mesh | None, study: Study, *settings: Any) -> None:
    """Raise unless every process in the mesh was given the same problem and `settings`.

    Otherwise they would wait for each other for ever, or mix their sums.
    """
    if mesh is None or not mesh.is_multi_process:
        return
    points, sample = sample_points(study.region, 256), study.sample()
    first = study.in_order(sample)[:1]
    roots = study.roots(study.local, first, np.ones(1), points, None)
    targets = targets_of(study.criterion, study.context(first, np.ones(1)))
    facts = [points, roots, study.region.table, study.space.capacity, study.conditions, targets]
    digest = hashlib.sha256()
    for fact in jax.tree.leaves([facts, sample.matrix, sample.weights, settings]):
        digest.update(np.asarray(fact).tobytes())
    digests = _from_every_process(np.frombuffer(digest.digest(), np.uint8))
    if (digests != digests[0]).any():
        raise DesignError(
            "The processes were given different problems. Give each the same model, space, options and "
            "theta, with all of the draws; or pass jax.local_devices() to let each solve its own."
        )


def timers(mesh: Mesh | None, limit: float) -> tuple[float, Callable[[], bool]]:
    """Return the time limit that may end any step, and a function that says if it is too late for a round.

    Several processes must take the same steps, so they look at the clock only between rounds, and together.
    """
    if mesh is None or not mesh.is_multi_process or limit == math.inf:
        return limit, lambda: deadline.passed(deadline.NEW_ROUNDS)
    end = time.monotonic() + limit
    return math.inf, lambda: bool(_from_every_process(np.array(time.monotonic() > end)).any())


def _from_every_process(value: np.ndarray) -> np.ndarray:
    """Return every process's value, stacked along a new first axis."""
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(value)
