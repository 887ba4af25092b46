"""A whole traced function, on boxes of its continuous coordinates."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ..backend.arrays import padded
from ..backend.settings import eagerly
from ..backend.traces.program import (
    COMPARISONS,
    REARRANGING,
    Equation,
    Program,
    Variable,
    fixed_sources,
    needed,
    sources,
)
from . import rules
from .interval import Interval
from .sides import JUMPING, Sides
from .taylor import Taylor

_BATCH = 64  # rows of the coordinates that are given as numbers


class Enclosure:
    """`function` of a vector, of which the coordinates at `columns` range over boxes.

    The other coordinates are numbers. What depends on them alone is computed by JAX, and taken as exact.

    Attributes:
        unknown: the primitives that have no rule. Their results may be anything.
        largest: the most entries of any value on the way.
    """

    def __init__(self, function: Callable[..., Any], size: int, columns: Sequence[int], order: int) -> None:
        with eagerly():
            self._program = program = Program(function, jax.ShapeDtypeStruct((size,), np.float64))
        self._columns, self._order, self._varying = list(columns), order, program.dependence(columns)
        steps = [own for own in program.equations if any(v in self._varying for v in own.outputs)]
        self._steps = needed(steps, program.outputs)
        self._sources = {id(own): fixed_sources(own) for own in self._steps}
        self._indexed = [own for own in self._steps if self._rearranges(own) and not self._sources[id(own)]]
        used = [v for own in self._steps for v in own.inputs] + program.outputs
        self._given = [v for v in dict.fromkeys(used) if v not in self._varying and v.constant is None]
        self._last_use = {v: i for i, own in enumerate(self._steps) for v in own.inputs}
        self._last_use |= dict.fromkeys(program.outputs, len(self._steps))
        self._numbers = jax.jit(jax.vmap(self._numbers_at, out_axes=-1))
        self.unknown = sorted(
            {own.name for own in self._steps if not self._rearranges(own) and not _rule(own)}
        )
        self.largest = max([size, *(_work(own) for own in self._steps)])

    def __call__(
        self,
        boxes: Interval,
        points: np.ndarray,
        columns: np.ndarray | None = None,
        sides: Sides | None = None,
    ) -> list[Taylor]:
        return [model for model, _ in self.with_gaps(boxes, points, columns, sides)]

    @np.errstate(all="ignore")
    def with_gaps(
        self, boxes: Interval, points: np.ndarray, columns: np.ndarray | None, sides: Sides | None = None
    ) -> list[tuple[Taylor, Any]]:
        """Each result, with the boxes along its last axis; and the boxes on which it may be NaN somewhere.

        `boxes` are (count, k), and `points` give the other coordinates. Each box may have `columns` of its
        own, among the function's: fewer are faster. With `sides`, a result holds only on those sides of
        its jumps.
        """
        coordinates, k = Taylor.coordinates(boxes.map(np.transpose), self._order), boxes.low.shape[1]
        order = np.tile(np.arange(points.shape[1]) + k, (len(points), 1))
        np.put_along_axis(
            order, np.array([self._columns]) if columns is None else columns, np.arange(k), axis=1
        )
        vector = rules.rearranged([coordinates, points.T], [order.T])[0]
        numbers, indices = self._from_jax(points)
        values: dict[Variable, Any] = dict(zip(self._given, numbers, strict=True))
        values[self._program.inputs[0]] = vector
        moving = dict(zip(map(id, self._indexed), indices, strict=True))
        undefined: dict[Variable, Any] = {}

        def read(variables: Sequence[Variable]) -> list[Any]:
            return [values[v] if v.constant is None else 1.0 * v.constant[..., None] for v in variables]

        for i, step in enumerate(self._steps):
            operands, flags = read(step.inputs), [undefined.get(own, False) for own in step.inputs]
            results = self._applied(step, operands, moving.get(id(step)))
            if sides and step.name in JUMPING:
                shaped = [rules.with_axes(operand, len(step.outputs[0].shape)) for operand in operands]
                results = [sides.held(step.name, shaped, results[0])]
            flag = rules.may_be_nan(step.name, operands, flags)
            if step.name in (*COMPARISONS, "is_finite"):
                results = [rules.beside_nan(step.name, results[0], flag)] if np.any(flag) else results
            else:
                undefined |= dict.fromkeys(step.outputs, flag)
            values |= {v: own for v, own in zip(step.outputs, results, strict=True) if v in self._varying}
            for variable in step.inputs:
                if self._last_use[variable] == i:
                    values.pop(variable, None)
        count, outputs = len(points), self._program.outputs
        models = (
            vector.lifted(own).map(lambda x: np.broadcast_to(x, (*x.shape[:-1], count)))
            for own in read(outputs)
        )
        return [(model, undefined.get(own, False)) for model, own in zip(models, outputs, strict=True)]

    def _applied(self, step: Equation, operands: list[Any], moving: Any) -> list[Taylor]:
        if self._rearranges(step):
            index = moving or [own[..., None] for own in self._sources[id(step)] or ()]
            return rules.rearranged(operands[REARRANGING[step.name]], index)
        model = next(own for own in operands if isinstance(own, Taylor))
        if (rule := _rule(step)) is None:
            return [
                model.lifted(np.full((*own.shape, model.terms.shape[-1]), np.nan)) for own in step.outputs
            ]
        shape = step.outputs[0].shape
        if step.name in rules.ENTRYWISE:
            same = len(operands) == 2 and step.inputs[0] is step.inputs[1]
            operands = operands if same else [rules.with_axes(own, len(shape)) for own in operands]
        result = rule(*operands, **step.params)
        return [result.map(lambda x: np.broadcast_to(x, (len(x), *shape, model.terms.shape[-1])))]

    def _rearranges(self, step: Equation) -> bool:
        """With indices that are the same all over a box."""
        if step.name not in REARRANGING:
            return False
        return not any(v in self._varying for v in np.delete(np.array(step.inputs), REARRANGING[step.name]))

    def _numbers_at(self, point: jax.Array) -> Any:
        """The values that are the same all over a box, and the sources of what they index."""
        indices = [
            sources(own, self._program.run([point], own.inputs), Equation.bind) for own in self._indexed
        ]
        return [1.0 * own.astype(float) for own in self._program.run([point], self._given)], indices

    def _from_jax(self, points: np.ndarray) -> Any:
        if not self._given and not self._indexed:
            return [], []
        points = points.copy()
        points[:, self._columns] = 0.0
        rows, places = np.unique(points, axis=0, return_inverse=True)
        with eagerly():
            parts = [self._numbers(padded(rows[i : i + _BATCH], _BATCH)) for i in range(0, len(rows), _BATCH)]
        places = places.ravel()[: 1 if len(rows) == 1 else None]
        return jax.tree.map(lambda *own: np.concatenate(own, axis=-1)[..., places], *parts)


def _rule(step: Equation) -> rules.Rule | None:
    kinds = {np.dtype(own.dtype).kind for own in (*step.inputs, *step.outputs)}
    if not kinds <= set("fiub") or (step.name in rules.NOT_ON_INTEGERS and kinds & set("iu")):
        return None
    return rules.ENTRYWISE.get(step.name) or rules.ALONG_AXES.get(step.name)


def _work(step: Equation) -> int:
    size = max(own.size for own in step.outputs)
    if step.name == "dot_general" and all(own.constant is None for own in step.inputs):
        lengths = (step.inputs[0].shape[i] for i in step.params["dimension_numbers"][0][0])
        return functools.reduce(int.__mul__, lengths, size)
    return size
