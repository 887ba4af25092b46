"""The command `forlion run`, which turns a config into a design, a run sheet and a report."""

import itertools
import sys
from pathlib import Path

import numpy as np

from ..api.exact import read_include, read_trials
from ..api.results.approximate import Design
from ..api.results.saving import as_json
from ..backend.settings import entry_point
from ..base import limits
from ..base.checks import choice, number, whole
from ..base.errors import DesignError
from ..criteria.base import target_function
from ..criteria.kinds.quantity import COptimality
from ..exact.driver import METHODS, enough_runs
from ..exact.grid import Grid
from ..exact.layout import read_layout
from ..exact.rules import Rules
from ..files.writing import table_bytes, write_together
from ..pages.findings import Findings, findings, run_sheet
from ..pages.plan import Plan
from ..pages.report import report
from ..space.pool import sample_points
from ..study.conditions import Conditions
from ..study.cost import Cost
from ..study.study import Study
from . import edits, interrupts
from .config import read_config
from .steps import Steps, best_design, with_fits

UNFINISHED = "interrupted.json"


def run(config_path: Path, out: Path | None, with_report: bool) -> bool:
    """Print the design and write its files, all or none of them. Return whether it converged."""
    with Steps() as steps:
        plan = read_config(config_path)
        check_before_solving(plan, out)
        plan = with_fits(plan, steps)
        steps.begin("Finding the design")
        optimal = None
        try:
            optimal = best_design(plan, plan.units)
            result = findings(plan, optimal, steps.begin)._replace(warnings=steps.warnings)
            shown = [result.text()]
            if out is not None:
                shown.append(_write(result, out, with_report, steps))
        except KeyboardInterrupt as interrupt:
            _rescue(getattr(interrupt, "design", optimal), out)
            raise
    print("\n".join(shown))
    return optimal.converged


def _write(result: Findings, out: Path, with_report: bool, steps: Steps) -> str:
    """Write the files, and return a line that says so. A table that was edited meanwhile stays as it is."""
    tables = {"design.csv": table_bytes(result.design.to_frame())}
    if result.exact is not None:
        tables["runs.csv"] = table_bytes(run_sheet(result.exact, result.plan))
    digests = {name: edits.digest(content, out / name) for name, content in tables.items()}
    record = as_json(result.design, {edits.DIGESTS: digests})
    files: dict[str, str | bytes] = {"design.json": record, **tables}
    if with_report:
        steps.begin("Drawing the report")
        files["report.html"] = report(result)
    interrupts.last_chance()
    if edited := edits.typed_into(out, result.plan):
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
    """Print and save the design that was reached before Ctrl-C, if there is one.

    The file has a name of its own, so that an earlier run's files stay as they are.
    """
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
def check_before_solving(plan: Plan, out: Path | None) -> None:
    """Raise for whatever is wrong with a config or the folder `out` and can be seen before any long work."""
    aim = plan.aims[0]
    theta = np.ones(len(aim.model.parameters or ())) if aim.pilot else aim.theta
    if plan.runs is not None:
        whole("`runs`", plan.runs, 1)
    cost = Cost(plan.solver["cost"], plan.space) if "cost" in plan.solver else None
    conditions = Conditions(plan.units, prior_information=aim.options.get("prior_information"))
    criterion = aim.options.get("criterion", "D")
    study = Study.of(
        aim.model, plan.space, theta, criterion, conditions=conditions, prove=plan.solver["prove"]
    )
    if cost is not None:
        cost(sample_points(study.region, 256))
    grid, rules = Grid(study.region, plan.grid), dict(plan.exact)
    choice("method", rules.pop("method", METHODS[0]), METHODS)
    number("`effort`", rules.get("effort", 1), positive=True)
    Rules(grid, 1, rules.get("max_replicates"), rules.get("min_gap"))
    if plan.runs is not None:
        if plan.existing is None:
            enough_runs(study, plan.runs)
        limits.SHEET.check("`runs`", whole("`runs`", plan.runs, 1))
        read_trials(study, rules.get("trials"), int(plan.runs))
        tied = map(rules.get, ("blocks", "given", "shared", "max_settings"))
        read_include(study, rules.get("include"), read_layout(plan.space, int(plan.runs), *tied))
    for text in () if plan.is_compromise else plan.quantities.values():
        target_function(COptimality(text), study.names)  # It raises for a name that is no parameter's.
    if out is not None:
        _check_folder(plan, out)


def _check_folder(plan: Plan, out: Path) -> None:
    """Raise if writing into `out` would replace a file that the config reads, or one that was typed into."""
    edits.check_is_folder(out)
    read = {(plan.path.parent / name).resolve() for name in plan.sources}
    for path in (out / name for name in ("design.json", "design.csv", "runs.csv", "report.html")):
        if path.resolve() in read and path.resolve() != plan.start:  # a start gives way to its result
            raise DesignError(
                f"The config reads {path}, which this run would replace. Give --out another folder."
            )
    if edited := edits.typed_into(out, plan):
        raise DesignError(
            f"{edited[0]} holds results or other edits, which this run would replace. Move it, or give --out "
            "another folder."
        )
