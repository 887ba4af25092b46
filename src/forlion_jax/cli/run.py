"""`forlion run`: from a config to a design and a run sheet."""

import sys
import warnings
from pathlib import Path

from ..api.exact import METHODS, enough_runs, exact_design
from ..api.optimal import optimal_design
from ..api.problem import Problem
from ..errors import DesignError, choice
from ..exact.grid import Grid
from ..report.files import csv_text, write_together
from ..runtime import entry_point
from .config import Config, read_config

_MOST_ROWS = 10**6


def run(config_path: Path, out: Path | None) -> bool:
    """Print the design and write its files, all or none of them. Returns whether it converged."""
    config = read_config(config_path)
    _check_before_solving(config, out)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The design did not converge|CAUTION")  # the printed design says so
        optimal = optimal_design(config.model, config.space, config.theta, **config.solver)
    design = optimal if config.simplify is None else optimal.simplify(config.simplify)
    shown = [str(design)]
    texts = {"design.json": design._json(), "design.csv": csv_text(design.to_frame())}
    if config.runs is not None:
        seed = config.solver.get("seed", 0)
        exact = exact_design(design, config.runs, grid=config.grid, method=config.method, seed=seed)
        shown.append(str(exact))
        texts["runs.csv"] = csv_text(exact.run_sheet(seed))
    if out is not None:
        write_together({out / name: text for name, text in texts.items()})
        shown.append(f"Wrote {', '.join(texts)} in {out}")
        if "runs.csv" not in texts and (out / "runs.csv").exists():
            print(
                f"forlion: {out / 'runs.csv'} is from an earlier run, and is not this design's.",
                file=sys.stderr,
            )
    print("\n".join(shown))
    return optimal.converged


@entry_point
def _check_before_solving(config: Config, out: Path | None) -> None:
    problem = Problem(config.model, config.space, config.theta, config.solver.get("criterion", "D"))
    Grid(problem.region, config.grid)
    choice("method", config.method, METHODS)
    if config.runs is not None and enough_runs(problem, config.runs) > _MOST_ROWS:
        raise DesignError(
            f"A run sheet holds at most {_MOST_ROWS:,} runs. Leave out `runs`, and use the weights."
        )
    if out is not None and out.exists() and not out.is_dir():
        raise DesignError(f"{out} is a file. Give --out a folder.")
