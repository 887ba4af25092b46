"""`forlion run`: from a config to a design, a run sheet and a report."""

import itertools
import sys
from pathlib import Path

import numpy as np

from ..api.exact import METHODS, enough_runs
from ..api.results import Design
from ..api.saving import as_json
from ..api.study import Study
from ..backend.settings import entry_point
from ..base import limits
from ..base.checks import choice, number, whole
from ..base.errors import DesignError
from ..exact.grid import Grid
from ..exact.layouts.layout import read_layout
from ..exact.rules import Rules
from ..files.writing import table_bytes, write_together
from . import edits, interrupts
from .config import Config, read_config
from .findings import Findings, findings, run_sheet
from .report import report
from .steps import Steps, best_design, parameters

UNFINISHED = "interrupted.json"


def run(config_path: Path, out: Path | None, with_report: bool) -> bool:
    """Print the design and write its files, all or none of them. Returns whether it converged."""
    with Steps() as steps:
        config = read_config(config_path)
        check_before_solving(config, out)
        config, fit, theta = parameters(config, steps)
        steps.begin("Finding the design")
        optimal = None
        try:
            optimal = best_design(config, theta, config.runs)
            found = findings(config, fit, optimal, steps)
            shown = [found.text()]
            if out is not None:
                shown.append(_write(config, found, out, with_report, steps))
        except KeyboardInterrupt as interrupt:
            _rescue(getattr(interrupt, "design", optimal), out)
            raise
    print("\n".join(shown))
    return optimal.converged


def _write(config: Config, found: Findings, out: Path, with_report: bool, steps: Steps) -> str:
    """Write the files, and return a line that says so. A table that was edited meanwhile stays as it is."""
    tables = {"design.csv": table_bytes(found.design.to_frame())}
    if found.exact is not None:
        tables["runs.csv"] = table_bytes(run_sheet(found.exact, config))
    digests = {name: edits.digest(content, out / name) for name, content in tables.items()}
    files: dict[str, str | bytes] = {"design.json": as_json(found.design, {edits.DIGESTS: digests}), **tables}
    if with_report:
        steps.begin("Drawing the report")
        files["report.html"] = report(config, found)
    interrupts.last_chance()
    if edited := edits.typed_into(out, config):
        aside = next(path for i in itertools.count(1) if not (path := out / f"new{i}").exists())
        write_together({aside / name: content for name, content in files.items()})
        raise DesignError(
            f"{edited[0]} was edited during this run, so the earlier files stay as they are. This run's "
            f"files are in {aside}: use them from there."
        )
    write_together({out / name: content for name, content in files.items()})
    for name in ("runs.csv", "report.html"):
        if name not in files and (out / name).exists():
            print(f"forlion: {out / name} is from an earlier run, and is not this design's.", file=sys.stderr)
    return f"Wrote {', '.join(files)} in {out}"


def _rescue(design: Design | None, out: Path | None) -> None:
    """Under a name of its own, so that an earlier run's files stay as they are."""
    if design is None:
        return
    print(design, end="")
    if out is not None:
        design.save(out / UNFINISHED)
        print(
            f"forlion: this design is in {out / UNFINISHED}. To go on, name it as `start` in [design].",
            file=sys.stderr,
        )


@entry_point
def check_before_solving(config: Config, out: Path | None) -> None:
    theta = np.ones(len(config.model.parameters or ())) if config.pilot else config.theta
    aim = next(iter(config.aims.values())).options if config.aims else config.solver
    study = Study(config.model, config.space, theta, aim.get("criterion", "D"), prove=config.solver["prove"])
    grid, rules = Grid(study.region, config.grid), dict(config.exact)
    choice("method", rules.pop("method", METHODS[0]), METHODS)
    number("`effort`", rules.get("effort", 1), positive=True)
    Rules(grid, 1, rules.get("max_replicates"), rules.get("min_gap"))
    if config.runs is not None and config.existing is None:
        enough_runs(study, config.runs)
    if config.runs is not None:
        limits.SHEET.check("`runs`", whole("`runs`", config.runs, 1))
        tied = map(rules.get, ("blocks", "given", "shared", "max_settings"))
        read_layout(config.space, int(config.runs), *tied)
    if out is None:
        return
    if out.exists() and not out.is_dir():
        raise DesignError(f"{out} is a file. Give --out a folder.")
    read = {(config.path.parent / name).resolve() for name in config.sources}
    for path in (out / name for name in ("design.json", "design.csv", "runs.csv", "report.html")):
        if path.resolve() in read and path.resolve() != config.start:  # a start gives way to its result
            raise DesignError(
                f"The config reads {path}, which this run would replace. Give --out another folder."
            )
    if edited := edits.typed_into(out, config):
        raise DesignError(
            f"{edited[0]} holds results or other edits, which this run would replace. Move it, or give --out "
            "another folder."
        )
