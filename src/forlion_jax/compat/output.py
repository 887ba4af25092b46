"""Results with R's names."""

import types
from typing import Any

import numpy as np
from jaxtyping import Float

from ..report import tables


class Listed(types.SimpleNamespace):
    """A result that reads like an R list, as `result.det` or as `result["det"]`."""

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name.replace(".", "_")]


class DesignOutput(tables.Summarised, Listed):
    """A design under R's names, which prints as a table."""

    def _summary(self) -> tables.Summary:
        """Return the table of points and weights, with a note for each other result that is present."""
        columns = [
            (name, [f"{value:.4f}" for value in column])
            for name, column in zip([*self.var_names, "Allocation"], [*self.x_factor.T, self.p], strict=True)
        ]
        shown = "m ni_design det rel_efficiency convergence min_diff x_close itmax".split()  # noqa: SIM905
        notes = [f"{name}: {_text(self[name])}" for name in shown if name in vars(self)]
        numbers = [str(i + 1) for i in range(len(self.p))]
        return tables.Summary("Design Output", [("Count", numbers), *columns], notes)


def _text(value: Any) -> str:
    """Return a number or an array as text, with up to eight significant digits."""
    if isinstance(value, np.ndarray):
        return f"[{', '.join(map(_text, value))}]"
    return f"{value:.8g}" if isinstance(value, float) else str(value)


def distances(points: Float[np.ndarray, "points factors"]) -> Float[np.ndarray, "points points"]:
    """Return the Euclidean distance between each pair of rows, and infinity from a row to itself."""
    return np.linalg.norm(points[:, None] - points, axis=2) + np.diag(np.full(len(points), np.inf))
