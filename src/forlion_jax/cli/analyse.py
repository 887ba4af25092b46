"""The command `forlion analyse`, which fits a config's model to filled run sheets."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..api.exact import exact_design
from ..api.fit import check_has_likelihood
from ..base.copies import with_fields
from ..base.errors import DesignError, warn
from ..files.writing import write_together
from ..models.base import traits_of
from ..pages.analysis import Analysis, NextStage, Results, analysis_page, gain_from, results_of
from ..pages.plan import Aim, PilotData, Plan
from ..parameters.align import typical_value
from ..report.tables import in_turn
from . import interrupts
from .config import read_config
from .edits import check_is_folder
from .stages import as_on_the_sheet, results_table, runs_in_pilot
from .steps import Steps, best_design, with_fits

PAGE = "analysis.html"


def analyse(config_path: Path, paths: Sequence[Path], sheet: str | None, out: Path | None) -> None:
    """Print the analysis of the results in these files, and write its page if there is a folder `out`."""
    check_is_folder(out)
    if len({path.resolve() for path in paths}) < len(paths):
        raise DesignError("A file is listed twice, so its runs would count twice. List it once.")
    with Steps() as steps:
        plan = read_config(config_path)
        plan = plan._replace(aims=tuple(_with_results(aim, plan, paths, sheet) for aim in plan.aims))
        planned = len(plan.aims)
        plan = _fitted(
            plan._replace(existing=runs_in_pilot(plan.aims[0], plan.answers_per_set, plan.space)), steps
        )
        steps.begin("Working out the tests and the best setting")
        results = [results_of(plan, aim) for aim in plan.aims]
        steps.begin("Designing a next stage")
        has_every_fit = len(plan.aims) == planned
        following = (
            _next_stage(plan, results, paths, sheet) if has_every_fit else "That needs a fit for every aim."
        )
        analysis = Analysis(plan, list(map(str, paths)), results, following, steps.warnings)
        shown = [analysis.text()]
        if out is not None:
            steps.begin("Drawing the page")
            page = analysis_page(analysis)
            interrupts.last_chance()
            write_together({out / PAGE: page})
            shown.append(f"Wrote {PAGE} in {out}")
        if isinstance(following, NextStage):
            shown.insert(1, f"To plan that stage, change the config as below.\n{following.lines}")
    print("\n".join(shown))


def _fitted(plan: Plan, steps: Steps) -> Plan:
    """Return the plan with its models fitted. Among several aims, one with no fit gets a warning."""
    kept: list[Aim] = []
    for aim in plan.aims if len(plan.aims) > 1 else ():
        try:
            kept += with_fits(plan._replace(aims=(aim,)), steps).aims
        except DesignError as error:
            warn(f"Aim {aim.name} is left out. {error}")
    # With none left, the first says why.
    return with_fits(plan._replace(aims=tuple(kept) or plan.aims), steps)


def _with_results(aim: Aim, plan: Plan, paths: Sequence[Path], sheet: str | None) -> Aim:
    """Return an aim whose pilot is these files. They are read as any pilot of the config is."""
    traits = check_has_likelihood(aim.model)
    tables = {
        (path.resolve(), sheet): results_table(path, sheet, aim.responses, plan.space) for path in paths
    }
    options = dict(aim.pilot.options) if aim.pilot else {}
    if all(table.has("run") for table in tables.values()) and isinstance(options.get("trials"), int):
        del options["trials"]  # That was the pilot's size. A run sheet has one unit a row, or says how many.
    for key in ("blocks", "counts"):
        names = [options[key]] if isinstance(options.get(key), str) else options.get(key)
        if isinstance(names, list) and not all(
            table.has(name) for table in tables.values() for name in names
        ):
            del options[key]
    if aim.theta is not None and (traits.link is None or aim.model.known):
        options["start"] = typical_value(aim.theta, aim.model.parameters)
    pilot = as_on_the_sheet(
        PilotData(tables, options, 0), aim.model, aim.responses, plan.space, in_blocks=True
    )
    # The fit knows of no prior information, so neither do the standard errors that are set beside it.
    aimed = {key: value for key, value in aim.options.items() if key != "prior_information"}
    return aim._replace(pilot=pilot, options=aimed, expected=None)


def _next_stage(
    plan: Plan, results: Sequence[Results], paths: Sequence[Path], sheet: str | None
) -> NextStage | str:
    """Return as many runs again as the config has, designed for the estimates; or why there are none."""
    if not plan.is_exact:
        return "To see that, add the number of `runs` to [design] in the config."
    assert plan.existing is not None
    groupings, estimates = plan.exact.get("blocks", ()), plan.existing.ratios
    # An estimate of 0 is too common among few blocks to plan on.
    ratios = [ratio or blocks.ratio for blocks, ratio in zip(groupings, estimates, strict=False)]
    estimated = [with_fields(blocks, ratio=ratio) for blocks, ratio in zip(groupings, ratios, strict=False)]
    rules: dict[str, Any] = plan.exact | {"blocks": [*estimated, *groupings[len(ratios) :]]}
    plan = plan._replace(existing=plan.existing._replace(ratios=(*ratios, *estimates[len(ratios) :])))
    solver = {key: value for key, value in plan.solver.items() if key != "start"} | {"prove": False}
    try:
        design = best_design(plan._replace(solver=solver), plan.units)
        exact = exact_design(design, plan.runs, grid=plan.grid, seed=plan.seed, **rules)
    except DesignError as error:
        return f"No next stage could be designed. {error}"
    gains = {each.aim.name: gain_from(plan, each, exact) for each in results}
    return NextStage(gains, _config_lines(plan, paths, sheet, ratios))


def _config_lines(plan: Plan, paths: Sequence[Path], sheet: str | None, ratios: Sequence[float]) -> str:
    """Return the entries of a config that plans the stage after these files."""

    def quoted(text: Any) -> str:
        """Return a text as TOML has it."""
        return json.dumps(str(text), ensure_ascii=False)

    names = [quoted(Path(os.path.relpath(path, plan.path.parent)).as_posix()) for path in paths]
    files = f"file = [{', '.join(names)}]" + (f", sheet = {quoted(sheet)}" if sheet else "")
    aim, more = plan.aims[0], ""
    assert aim.fit is not None
    assert aim.pilot is not None
    if not plan.is_compromise:
        options = {key: value for key, value in aim.pilot.options.items() if key != "start"}
        more = "".join(f", {key} = {json.dumps(value, ensure_ascii=False)}" for key, value in options.items())
        if traits_of(aim.model).link is None or aim.model.known:
            values = zip(aim.fit.parameters or (), aim.fit.theta, strict=True)
            more += f", start = {{ {', '.join(f'{quoted(name)} = {value:.9g}' for name, value in values)} }}"
    lines = ["# As the only entry under [parameters]:", f"pilot = {{ {files}{more} }}"]
    lines += ["", "# Under [design]:", f"existing = {{ {files} }}"]
    if ratios:
        lines.append(
            f"# For its blocks, the figures above take {in_turn(f'ratio = {each:.3g}' for each in ratios)}."
        )
    return "\n".join(lines)
