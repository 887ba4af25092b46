"""`forlion evaluate`: the user's own design, against the best one for a config."""

from pathlib import Path
from typing import Any

import numpy as np

from ..api.load import load
from ..api.optimal import optimal_design
from ..api.score import efficiency, evaluate
from ..errors import DesignError, listing
from ..pilot.table import Table
from ..report.tables import counted
from ..space.space import Space
from .config import read_config
from .steps import Steps, parameters

_AMOUNTS = ("weight", "weights", "count", "counts", "runs", "n")


def evaluate_design(config_path: Path, design_path: Path, column: str | None, sheet: str | None) -> bool:
    """Returns whether the best design converged."""
    config = read_config(config_path)
    points, weights, reading = _read(design_path, config.space, column, sheet)
    aim = {key: config.solver[key] for key in ("criterion", "robust") if key in config.solver}
    with Steps() as steps:
        theta = parameters(config, steps)[1]
        steps.begin("Scoring the design")
        own = evaluate(config.model, config.space, theta, points, weights, **aim)
        steps.begin("Finding the best design")
        best = optimal_design(config.model, config.space, theta, **config.solver)
    summary = own._summary()
    share = efficiency(own, best)
    verdict = f"{own._label()}-efficiency {100 * share:.2f}% of the best design's"
    if share > 0:
        verdict += f": it needs {1 / share:.3g} times as many runs for the same precision"
    notes = [
        own._value_line(),
        verdict,
        own._note,
        "" if best.converged else f"The best design: {best._note}",
    ]
    print(reading + summary._replace(notes=notes).text(), end="")
    return best.converged


def _read(path: Path, space: Space, column: str | None, sheet: str | None) -> tuple[Any, np.ndarray, str]:
    """The distinct settings, their weights, and how the file was read if that is not plain."""
    if path.suffix.lower() == ".json":
        saved = load(path)
        return saved._settings(), saved._shares(), ""
    table = Table(path, space.names, sheet)
    points = np.column_stack([table.coordinates(name, factor) for name, factor in space.factors.items()])
    factors = [table.index(name) for name in space.names]
    found = [column] if column else [n for n in _AMOUNTS if table.has(n) and table.index(n) not in factors]
    if len(found) > 1:
        raise DesignError(f"{path} has the columns {listing(found)}. Choose one with --weights.")
    weights, reading = table.numbers(found[0]) if found else np.ones(len(table)), ""
    if len(bad := np.flatnonzero(weights < 0)):
        raise table.fault(bad[0], found[0], "Give a weight or a count of 0 or more.")
    others = [name for j, name in enumerate(table.names or ()) if j not in factors and name.lower() != "run"]
    if others and not found:
        reading = f"Each of {counted(len(table), 'row')} counts as one run. To weigh them by one of "
        reading += f"{listing(others)}, name it with --weights.\n"
    distinct, rows = np.unique(points, axis=0, return_inverse=True)
    return distinct, np.bincount(rows.ravel(), weights), reading
