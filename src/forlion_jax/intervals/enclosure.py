"""The enclosure of a whole traced function, on boxes of its continuous coordinates."""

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
    """A function of a vector, run on Taylor models while the coordinates at `columns` range over boxes.

    The other coordinates are numbers. What depends on them alone is computed by JAX, and taken as exact.

    Args:
        size: the length of the vector.
        order: the degree of the Taylor models' polynomials, 1 or 2.

    Attributes:
        unknown: the primitives that have no rule. Their results may be anything.
        largest: the most entries of any value on the way.
    """

    def __init__(self, function: Callable[..., Any], size: int, columns: Sequence[int], order: int) -> None:
        with eagerly():
            self._program = program = Program(function, jax.ShapeDtypeStruct((size,), np.float64))
        self._columns, self._order, self._varying = list(columns), order, program.dependence(columns)
        steps = [step for step in program.equations if any(v in self._varying for v in step.outputs)]
        self._steps = needed(steps, program.outputs)
        self._sources = {id(step): fixed_sources(step) for step in self._steps}
        self._indexed = [
            step for step in self._steps if self._rearranges(step) and not self._sources[id(step)]
        ]
        used = [v for step in self._steps for v in step.inputs] + program.outputs
        self._given = [v for v in dict.fromkeys(used) if v not in self._varying and v.constant is None]
        self._last_use = {v: i for i, step in enumerate(self._steps) for v in step.inputs}
        self._last_use |= dict.fromkeys(program.outputs, len(self._steps))
        self._numbers = jax.jit(jax.vmap(self._numbers_at, out_axes=-1))
        self.unknown = sorted(
            {step.name for step in self._steps if not self._rearranges(step) and not _rule(step)}
        )
        self.largest = max([size, *(_work(step) for step in self._steps)])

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
        """Return each result's Taylor model, paired with the boxes on which it may be NaN somewhere.

        Args:
            boxes: intervals of shape (boxes, coordinates). In a result, the boxes are the last axis.
            points: a row for each box, which gives the other coordinates.
            columns: the coordinates that each box spans, among the function's. Fewer are faster.
            sides: if given, a result holds only on those sides of its jumps.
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
            operands, flags = read(step.inputs), [undefined.get(v, False) for v in step.inputs]
            results = self._applied(step, operands, moving.get(id(step)))
            if sides and step.name in JUMPING:
                shaped = [rules.with_axes(operand, len(step.outputs[0].shape)) for operand in operands]
                results = [sides.held(step.name, shaped, results[0])]
            flag = rules.may_be_nan(step.name, operands, flags)
            if step.name in (*COMPARISONS, "is_finite"):
                results = [rules.beside_nan(step.name, results[0], flag)] if np.any(flag) else results
            else:
                undefined |= dict.fromkeys(step.outputs, flag)
            values |= {
                v: result for v, result in zip(step.outputs, results, strict=True) if v in self._varying
            }
            for variable in step.inputs:
                if self._last_use[variable] == i:
                    values.pop(variable, None)
        count, outputs = len(points), self._program.outputs
        models = (
            vector.lifted(value).map(lambda x: np.broadcast_to(x, (*x.shape[:-1], count)))
            for value in read(outputs)
        )
        return [(model, undefined.get(v, False)) for model, v in zip(models, outputs, strict=True)]

    def _applied(self, step: Equation, operands: list[Any], moving: Any) -> list[Taylor]:
        """Return the results of one primitive. One that has no rule gives results that may be anything.

        `moving` has the sources of a rearrangement whose indices are computed from each box's point.
        """
        if self._rearranges(step):
            index = moving or [source[..., None] for source in self._sources[id(step)] or ()]
            return rules.rearranged(operands[REARRANGING[step.name]], index)
        model = next(operand for operand in operands if isinstance(operand, Taylor))
        if (rule := _rule(step)) is None:
            return [model.lifted(np.full((*v.shape, model.terms.shape[-1]), np.nan)) for v in step.outputs]
        shape = step.outputs[0].shape
        if step.name in rules.ENTRYWISE:
            same = len(operands) == 2 and step.inputs[0] is step.inputs[1]
            operands = operands if same else [rules.with_axes(operand, len(shape)) for operand in operands]
        result = rule(*operands, **step.params)
        return [result.map(lambda x: np.broadcast_to(x, (len(x), *shape, model.terms.shape[-1])))]

    def _rearranges(self, step: Equation) -> bool:
        """Return whether a step only moves entries about, with indices that are the same all over a box."""
        if step.name not in REARRANGING:
            return False
        return not any(v in self._varying for v in np.delete(np.array(step.inputs), REARRANGING[step.name]))

    def _numbers_at(self, point: jax.Array) -> Any:
        """Return the values that are the same all over one box, and the sources of what they index."""
        indices = [
            sources(step, self._program.run([point], step.inputs), Equation.bind) for step in self._indexed
        ]
        return [1.0 * value.astype(float) for value in self._program.run([point], self._given)], indices

    def _from_jax(self, points: np.ndarray) -> Any:
        """Return `_numbers_at` for all the boxes, along the last axis. Equal points are computed once."""
        if not self._given and not self._indexed:
            return [], []
        points = points.copy()
        points[:, self._columns] = 0.0
        rows, places = np.unique(points, axis=0, return_inverse=True)
        with eagerly():
            parts = [self._numbers(padded(rows[i : i + _BATCH], _BATCH)) for i in range(0, len(rows), _BATCH)]
        places = places.ravel()[: 1 if len(rows) == 1 else None]
        return jax.tree.map(lambda *batches: np.concatenate(batches, axis=-1)[..., places], *parts)


def _rule(step: Equation) -> rules.Rule | None:
    """Return the rule for a step, or None if its primitive has none for these types."""
    kinds = {np.dtype(variable.dtype).kind for variable in (*step.inputs, *step.outputs)}
    if not kinds <= set("fiub") or (step.name in rules.NOT_ON_INTEGERS and kinds & set("iu")):
        return None
    return rules.ENTRYWISE.get(step.name) or rules.ALONG_AXES.get(step.name)


def _work(step: Equation) -> int:
    """Return the number of entries in the largest array that a step makes."""
    size = max(variable.size for variable in step.outputs)
    if step.name == "dot_general" and all(variable.constant is None for variable in step.inputs):
        lengths = (step.inputs[0].shape[i] for i in step.params["dimension_numbers"][0][0])
        return functools.reduce(int.__mul__, lengths, size)
    return size
