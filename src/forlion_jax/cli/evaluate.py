"""`forlion evaluate`: the user's own design, against the best one for a config."""

from pathlib import Path

from ..api.score import efficiency, evaluate
from ..report.tables import percent, significant
from .config import read_config
from .designs import read_design
from .steps import Steps, best_design, parameters


def evaluate_design(config_path: Path, design_path: Path, column: str | None, sheet: str | None) -> bool:
    """Returns whether the best design converged."""
    with Steps() as steps:
        config = read_config(config_path)
        points, weights = read_design(design_path, config.space, column, sheet, "--weights", config.responses)
        config, _, theta = parameters(config, steps)
        aim = {key: config.solver[key] for key in ("criterion", "robust") if key in config.solver}
        # A design in counts is held against the best one of its own size.
        n = None if (weights % 1).any() or weights.sum() < 2 else int(weights.sum())
        budget = {"existing": config.existing, "n": n or config.runs}
        steps.begin("Finding the best design")
        best = best_design(config, theta, budget["n"])
        steps.begin("Scoring the design")
        if config.aims:
            aim = {"criterion": best.criterion}
        own = evaluate(config.model, config.space, theta, points, weights, **aim, **budget)
    summary = own._summary()
    share = efficiency(own, best)
    verdict = f"{own._label()}-efficiency {percent(share)} of the best design's"
    if 0 < share < 0.995:
        verdict += f": it needs {significant(1 / share)} times as many runs for the same precision"
    notes = [
        own._theta_line(),
        own._value_line(),
        own._aims_line(),
        verdict,
        own._note,
        "" if best.converged else f"The best design: {best._note}",
    ]
    print(summary._replace(notes=notes).text(), end="")
    return best.converged
