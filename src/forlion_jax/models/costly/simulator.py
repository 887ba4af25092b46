"""The roots of a costly model's information, computed from the host and remembered."""

import contextlib
import dataclasses
import functools
import math

import numpy as np
from jaxtyping import Float

from ...backend.arrays import bucket
from ...backend.kernels import Batching
from ...backend.settings import placed_by_size
from ...backend.traces.tracing import Traced
from ...space.factors import ends_of
from ...space.probes import probe_points
from ...space.region import Region
from ...space.skips import has_skips, repeated, skippable
from ...space.space import times_of
from ..information import PointInformation, is_costly
from .black_box import BlackBox
from .gradients import Compiled, Differences
from .linearised import Linearised, assembly_kernel
from .memo import Memo, RowFunction
from .trajectories import Evaluator, Schedule, trajectories_of

_HELD = 2**19  # numbers in the jets of one call
_KEPT_MODELS = 8
_RIVAL_STRETCH = 2.0  # a factor on the steps of a black box's differences


class _Jets:
    """The source of one costly function's jets: trajectories if it has them, or else a call per point."""

    def __init__(self, function: Traced, evaluator: Evaluator, region: Region, theta: np.ndarray) -> None:
        self._direct, self.trajectories = Memo(evaluator.jets), None
        if (schedule := schedule_of(region)) is not None:
            points = probe_points(region)
            probes = np.hstack([points, np.tile(theta, (len(points), 1))])
            self.trajectories = trajectories_of(function, evaluator, schedule, probes)
        if self.trajectories is None:
            evaluator.prepare()

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        if self.trajectories is None:
            return self._direct(rows)
        jets = self.trajectories(rows)
        # A trajectory runs on past the point's own times, and may fail only there.
        if (failed := ~np.isfinite(jets).all(axis=(1, 2))).any():
            jets[failed] = self._direct(rows[failed])
        return jets


class Simulator:
    """The evaluator of the costly models of one study.

    Most models need only each function's values and gradients. Those come from one kernel, whatever the
    draws, the criterion or the blocks, and a small second kernel makes the roots from them.

    Args:
        doubting: whether to perturb finite differences by about their error, to show what that error does.
    """

    def __init__(self, region: Region, doubting: bool = False) -> None:
        self._region, self._stretch = region, _RIVAL_STRETCH if doubting else 1.0
        self._differences = Differences(float(doubting))
        self._jets: dict[Traced, _Jets] = {}
        self._memos: dict[int, tuple[PointInformation, Memo]] = {}

    @functools.cached_property
    def rival(self) -> "Simulator":
        """A simulator with other finite differences, which shows how far the gradients can be trusted."""
        return Simulator(self._region, doubting=True)

    def took_differences(self, information: PointInformation) -> bool:
        """Return whether any of the model's gradients so far have come from differences."""
        user_functions = (function.source.function.given for function in information.functions)
        return self._differences.taken or any(isinstance(function, BlackBox) for function in user_functions)

    def prepare(self, information: PointInformation) -> None:
        """Begin to compile the model."""
        if linearises(information):
            self._jet_sources(information)

    def schedule(self, information: PointInformation) -> Schedule | None:
        """Return where a point has its times, if more of them cost next to nothing."""
        shared = linearises(information) and all(f.trajectories for f in self._jet_sources(information))
        return schedule_of(self._region) if shared else None

    def roots(
        self, information: PointInformation, points: Float[np.ndarray, "points factors"], whole: RowFunction
    ) -> Float[np.ndarray, "points rows parameters"]:
        """Return the roots, which may be NaN. `whole` gives them from a kernel that holds the whole model."""
        with _placed(information):
            if linearises(information):
                return self._assembled(information, points)
            return self._memo(information, whole)(points)

    def _memo(self, information: PointInformation, whole: RowFunction) -> Memo:
        """Return the memo of a model's roots. Only the memos of the latest few models are kept."""
        if id(information) not in self._memos:
            if len(self._memos) >= _KEPT_MODELS:
                del self._memos[next(iter(self._memos))]
            self._memos[id(information)] = information, Memo(whole)
        return self._memos[id(information)][1]

    def _assembled(self, information: PointInformation, points: np.ndarray) -> np.ndarray:
        """Return the roots at the points, assembled from the jets of the model's costly functions."""
        functions, draws = _costly_functions(information), np.asarray(information.draws)
        local = Linearised.of(information.local, functions, draws.shape[1])
        linear, thetas = dataclasses.replace(information, local=local, draws=None), _thetas(information)
        numbers = len(thetas) * (1 + thetas.shape[1]) * sum(math.prod(f.shape) for f in functions)
        rows = min(bucket(_HELD / numbers), 256)
        batching = Batching(rows, min(rows, 16), 1)

        def roots_of(points: np.ndarray) -> np.ndarray:
            """Return the roots at a few points, trying slower forms of the model until they are finite."""
            taken = repeated(points, skippable(self._region.space)) if has_skips(points) else points
            pairs = np.hstack([taken.repeat(len(thetas), axis=0), np.tile(thetas, (len(points), 1))])
            shape = len(points), len(draws), draws.shape[2], -1
            jets = [jets_at(pairs).reshape(shape).mT for jets_at in self._jet_sources(information)]
            lengthened = np.concatenate([np.broadcast_to(draws, (len(points), *draws.shape)), *jets], axis=2)
            for form in linear.forms(slopes=False):
                roots = batching.call(functools.partial(assembly_kernel, form), points, lengthened)
                if np.isfinite(roots).all() or not np.isfinite(lengthened).all():
                    break
            return roots

        parts = np.array_split(points, -(-len(points) * numbers // (8 * _HELD)))
        return np.concatenate([roots_of(part) for part in parts if len(part)])

    def _jet_sources(self, information: PointInformation) -> list[_Jets]:
        """Return the source of jets for each of the model's costly functions, made on first use."""
        functions = _costly_functions(information)
        for function in functions:
            if function not in self._jets:
                user_function = function.source.function.given
                with _placed(information):
                    evaluator: Evaluator = (
                        dataclasses.replace(user_function, stretch=self._stretch)
                        if isinstance(user_function, BlackBox)
                        else Compiled(function, len(_thetas(information)), self._differences)
                    )
                    self._jets[function] = _Jets(function, evaluator, self._region, _thetas(information)[0])
        return [self._jets[function] for function in functions]


def schedule_of(region: Region) -> Schedule | None:
    """Return where a point has its times, if the space has just one `Times`."""
    if len(times_of(region.space)) != 1:
        return None
    [(_, columns)], factors = times_of(region.space), list(region.space.factors.values())
    ends = np.array([ends_of(factors[j]) for j in columns])
    return Schedule(columns[0], len(columns), float(ends.min()), float(ends.max()))


def _placed(information: PointInformation) -> contextlib.AbstractContextManager[None]:
    """Return a context that runs on the CPU, unless the user chose a device.

    On a GPU, each step of an ODE waits for the host.
    """
    return placed_by_size(0) if information.mesh is None else contextlib.nullcontext()


def linearises(information: PointInformation) -> bool:
    """Return whether the model needs only the jets of costly functions, which take a point and theta."""
    if information.local.differentiated is None or information.mesh is not None:
        return False
    return all(len(function.source.sizes) == 2 for function in _costly_functions(information))


def _costly_functions(information: PointInformation) -> list[Traced]:
    """Return the model's functions that run many operations."""
    return [function for function in information.functions if is_costly(function)]


def _thetas(information: PointInformation) -> Float[np.ndarray, "draws parameters"]:
    """Return the entries of theta that the model's functions take, with a row for each draw."""
    draws = np.asarray(information.draws)
    return draws.mT.reshape(-1, draws.shape[1])[:, list(information.local.differentiated or ())]
