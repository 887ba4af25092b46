"""The reader of a TOML config, which gives the arguments of the library's calls.

docs/reference/config.md describes the keys.
"""

from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.inference.best import read_goal
from ..base.checks import instance, number, whole
from ..base.errors import DesignError
from ..files.table import Table
from ..pages.plan import Plan, answers_per_set
from ..space.space import Space, set_size_of
from ..study.blocks import Blocks, Groupings, block_columns, block_of_each_run, ratios_of, read_groupings
from .aims import AIM_KEYS, read_aims
from .designs import read_design
from .entries import Folder, Section, checked_table, file_keys, parsed
from .included import read_included
from .power import read_wishes
from .spaces import read_space
from .stages import read_existing

_SOLVER_KEYS = ("tol", "seed", "search", "time_limit", "prove", "cost")
_SECONDS_TO_PROVE = 5
_INCLUDED_KEYS = ("include", "center_points")
_EXACT_KEYS = (
    "method",
    "max_replicates",
    "min_gap",
    "effort",
    "blocks",
    "given",
    "max_settings",
    "shared",
    "trials",
    "budget",
)


def read_config(path: Path) -> Plan:
    """Read a config, and all the files that it names."""
    folder = Folder(path)
    text, document = parsed(folder.sources[path.name], path)
    sections = ["factors", "space", "model", "parameters", "design", "power", "analysis", "aims"]
    checked_table("the config", document, sections, [] if "aims" in document else ["model"])
    space, grid = read_space(document.get("factors"), document.get("space", {}), folder)
    keys = ["runs", "simplify", *_INCLUDED_KEYS, "existing", "start", *_EXACT_KEYS, *AIM_KEYS, *_SOLVER_KEYS]
    design = checked_table("[design]", document.get("design", {}), keys)
    is_compromise = bool(document.get("aims"))
    if "trials" in design:
        design["trials"] = whole("`trials`", design["trials"], 1)
    aims = read_aims(document, space, folder)
    if "runs" not in design and "budget" not in design:
        _check_needs_no_runs(document, design, space)
    wishes = read_wishes(document.get("power", {}), aims)
    if "power" in document or not is_compromise:
        aims = [aim._replace(wishes=wished) for aim, wished in zip(aims, wishes, strict=True)]
    solver = _solver_options(design)
    start = None
    if "start" in design:
        start, solver["start"] = _start(design["start"], space, folder)
    exact = {key: design[key] for key in _EXACT_KEYS if key in design}
    if set(_INCLUDED_KEYS) & set(design) and len(included := read_included(design, space, grid, folder)):
        exact["include"] = included
    if "given" in exact:
        exact["given"] = _given(folder.table("`given`", exact["given"], space.names), space)
    if "blocks" in exact:
        exact["blocks"] = _groupings(exact["blocks"], design.get("runs"))
    groupings, runs = exact.get("blocks", ()), design.get("runs") and whole("`runs`", design["runs"], 1)
    answers = answers_per_set(wishes[0].respondents, groupings if set_size_of(space) > 1 else (), runs)
    existing = read_existing(design.get("existing"), aims, answers, space, folder, design.get("trials", 1))
    if existing and groupings:
        existing = existing._replace(ratios=ratios_of(groupings))
    return Plan(
        path,
        text,
        folder.sources,
        space,
        grid,
        tuple(aims),
        is_compromise,
        solver,
        design.get("runs"),
        exact,
        existing,
        design.get("simplify"),
        start,
        *_analysis(document.get("analysis", {})),
        wishes[0].alpha,
        wishes[0].respondents,
    )


def _solver_options(design: Section) -> Section:
    """Return the arguments of `optimal_design` in [design]. Its budget counts units, as its `n` does."""
    options = {"prove": _SECONDS_TO_PROVE} | {key: design[key] for key in _SOLVER_KEYS if key in design}
    instance("`cost`", design.get("cost", ""), (str, int, float), 'text, such as "5 + dose"')
    if "budget" not in design:
        return options
    if "cost" not in design:
        raise DesignError(
            "`budget` is in money. Add the `cost` of a run to [design], or give `runs` instead."
        )
    return options | {"budget": number("`budget`", design["budget"], positive=True) * design.get("trials", 1)}


def _analysis(section: Any) -> tuple[dict[str, str], str | float | None]:
    """Return the `quantities` and the `goal` of [analysis]."""
    checked_table("[analysis]", section, ["quantities", "goal"])
    quantities, goal = section.get("quantities", {}), section.get("goal")
    instance("`quantities`", quantities, dict, 'a table by name, such as { ED50 = "-Intercept / dose" }')
    for name, text in quantities.items():
        instance(f"The quantity {name!r}", text, str, "an expression of the parameters")
    return quantities, None if goal is None else read_goal(goal)


def _check_needs_no_runs(document: Section, design: Section, space: Space) -> None:
    """Raise if a config that has no `runs` has a key that needs them."""
    if "existing" in design or space.capacity is not None:
        raise DesignError("`existing` and `capacity` need the number of new runs. Add `runs` to [design].")
    if idle := [key for key in (*_EXACT_KEYS[1:], *_INCLUDED_KEYS) if key in design]:
        raise DesignError(f"`{idle[0]}` is for whole runs. Add `runs` to [design], or leave it out.")
    if "power" in document:
        raise DesignError(
            "Power depends on the number of runs. Add `runs` to [design], or leave out [power]."
        )


def _groupings(entry: Any, runs: Any) -> Groupings:
    """Return the groupings that `blocks` describes, as a size, a table with `size`, or a list of tables."""
    is_list = isinstance(entry, list) and any(isinstance(item, dict) for item in entry)
    listed: list[Blocks] = []
    for item in entry if is_list else [entry]:
        keys = item if isinstance(item, dict) else {"size": item}
        keys = dict(checked_table("`blocks`", keys, ["size", "ratio", "hard", "crossed"], ["size"]))
        instance("`crossed`", is_crossed := keys.pop("crossed", False), bool, "true or false")
        blocks = Blocks(**keys)
        if is_crossed and not (listed and runs and isinstance(blocks.size, int)):
            raise DesignError(
                "`crossed` blocks take the runs in turn, across the grouping before them. List that one "
                "first, give them a single `size`, and give `runs`."
            )
        if is_crossed:
            count = block_of_each_run(blocks, whole("`runs`", runs, 1)).max() + 1
            blocks = Blocks.from_labels((np.arange(runs) % count + 1).tolist(), blocks.ratio, blocks.hard)
        listed.append(blocks)
    return read_groupings(listed)


def _given(table: Table, space: Space) -> dict[str, Any]:
    """Return the columns of the `given` table, with the factors' values and any blocks read.

    A column that is not a factor keeps its name and gets dummy values, so that `exact_design` warns of it.
    """
    columns: dict[str, Any] = dict.fromkeys(table.header(), range(len(table)))
    for name in filter(table.has, space.names):
        del columns[table.header()[table.index(name)]]
        columns[name] = table.settings(name, space)
    for name in block_columns(table.has, space.names):
        del columns[table.header()[table.index(name)]]
        columns[name] = table.levels(name)
    return columns


def _start(start: Any, space: Space, folder: Folder) -> tuple[Path, tuple[Any, np.ndarray]]:
    """Return the path of the design that `start` names, and that design's settings and weights."""
    entry = file_keys("`start`", start, "counts")
    instance("`counts`", entry.get("counts", ""), str, "the name of a column")
    path = folder.file("`start`", entry["file"])
    return path.resolve(), read_design(path, space, entry.get("counts"), entry.get("sheet"), "`counts`")[:2]
