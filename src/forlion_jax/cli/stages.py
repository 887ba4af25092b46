"""The run sheet's response columns, and earlier stages read back as a pilot or as runs already made."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.observations import counts_in, response_names
from ..analysis.structure import usable_rows
from ..api.conditions import coordinates_in, latest_ratios
from ..api.results.load import load
from ..base.checks import instance, whole
from ..base.errors import DesignError, warn
from ..files.cells import Response
from ..files.table import Table
from ..models.base import Model, traits_of
from ..models.traits import ResponseKind
from ..pages.plan import Aim, PilotData
from ..space.region import Region
from ..space.space import Space, sheet_columns
from ..study.blocks import block_columns
from ..study.runs import Runs, Stage
from .designs import read_design, stage_in, tallied_stage
from .entries import Folder, Section, checked_table, file_keys

_LEFT_SIDE = re.compile(r"\s*(?:cbind\(([^()~]+)\)|([^~]+?))\s*~")


def responses_of(section: Section, pilot: Any, model: Model, space: Space, trials: int) -> tuple[str, ...]:
    """Return the names of the run sheet's response columns.

    They come from the pilot's `responses`, or else `response` in [model], or else the left side of its
    formula. A model with none of those gets default names. Runs of several `trials` in more than two
    categories have a column for the count in each.
    """
    names = pilot.get("responses") if isinstance(pilot, dict) else None
    names = section.get("response") if names is None else names
    formula = section.get("formula", section.get("mean"))
    if names is None:
        if traits_of(model).response is ResponseKind.CHOICE and not _LEFT_SIDE.match(str(formula)):
            return ("chosen",)
        several = isinstance(formula, list) and len(formula) > 1 and not traits_of(model).link
        names = [f"response{j}" for j in range(1, len(formula) + 1)] if several else ["response"]  # type: ignore[arg-type]
        if isinstance(formula, str) and (left := _LEFT_SIDE.match(formula)):
            names = [name.strip(" `") for name in (left[1].split(",") if left[1] else [left[2]])]
            names = list(dict.fromkeys(filter(None, names))) or ["response"]
        taken = {name.strip().lower() for name in (*space.names, "run")}
        names = [f"measured {name}" if name.lower() in taken else name for name in names]
    responses = response_names(names, space)
    if clashing := {"run", *["trials"] * (trials > 1)} & set(responses):
        raise DesignError(f"The response {min(clashing)!r} is named like a column of the output. Rename it.")
    if (
        trials > 1
        and len(responses) == 1
        and traits_of(model).response is ResponseKind.CATEGORY
        and not pilot
    ):
        return tuple(f"{responses[0]} {j}" for j in range(1, len(formula) + 2))  # type: ignore[arg-type]
    return responses


def read_pilot(entry: Any, responses: tuple[str, ...], space: Space, folder: Folder) -> PilotData | None:
    """Return the tables and the options of `pilot` in [parameters], or None if there is no pilot."""
    if entry is None:
        return None
    entry = entry if isinstance(entry, dict) else {"file": entry}
    options = ["trials", "categories", "start", "blocks", "counts", "sets"]
    checked_table("`pilot`", entry, ["file", "responses", *options, "sheet", "bootstrap"], ["file"])
    tables: dict[tuple[Path, str | None], Table] = {}
    files = {key: entry[key] for key in ("file", "sheet") if key in entry}
    trials = entry.get("trials")
    for source in _files("`pilot`", files, folder):
        table = results_table(source["file"], source.get("sheet"), responses, space)
        tables[source["file"].resolve(), source.get("sheet")] = table
        if (
            isinstance(trials, int)
            and trials > 1
            and table.has("run")
            and not table.empty(responses[0]).all()
            and table.subset(np.flatnonzero(~table.empty(responses[0]))).numbers(responses[0]).max() <= 1
        ):
            warn(
                f"Each row of {table.described} counts as {trials} trials, and none has more than one "
                "success. If a row is one unit, give each file a column of trials, and name it as `trials`."
            )
    bootstrap = whole("`bootstrap`, the number of resamples,", entry.get("bootstrap", 0), 0)
    return PilotData(tables, {key: entry[key] for key in options if key in entry}, bootstrap)


def results_table(path: Path, sheet: str | None, responses: Sequence[str], space: Space) -> Table:
    """Return a table of results, or raise if it is a run sheet that has not been filled in."""
    table = Table(path, [*sheet_columns(space), *map(Response, responses)], sheet, doubts="responses")
    if table.has(responses[0]) and all(table.empty(name).all() for name in responses if table.has(name)):
        raise DesignError(f"{table.what} has no results yet. Fill in its column {responses[0]!r}.")
    return table


def as_on_the_sheet(
    pilot: PilotData, model: Model, responses: Sequence[str], space: Space, *, in_blocks: bool
) -> PilotData:
    """Return a pilot that by default uses its column `trials`, and if it is `in_blocks`, its blocks."""
    traits, options = traits_of(model), dict(pilot.options)

    def has(column: str) -> bool:
        """Return whether every table has this column, and it is no factor."""
        return column not in space.names and all(table.has(column) for table in pilot.tables.values())

    if in_blocks and traits.fits_blocks and (columns := block_columns(has, ())):
        options.setdefault("blocks", columns if len(columns) > 1 else columns[0])
    if (
        traits.response is ResponseKind.BINARY
        and len(responses) == 1
        and has("trials")
        and "categories" not in options
    ):
        options.setdefault("trials", "trials")
    return pilot._replace(options=options)


def runs_in_pilot(aim: Aim, respondents: float, space: Space) -> Stage:
    """Return the runs of an aim's pilot that have results, with the blocks that they were in."""
    tables = aim.pilot.tables.values() if aim.pilot else ()
    return _joined([_units(table, aim, respondents, space) for table in tables])


def read_existing(
    entry: Any, aims: Sequence[Aim], respondents: float, space: Space, folder: Folder, trials: int
) -> Stage | None:
    """Return the runs of all the files of `existing`, with the blocks that they were in.

    A choice set that is also in a pilot counts as its answers over the `respondents` that a new set will
    have. Any other run has the config's `trials`, unless its table says otherwise.
    """
    if entry is None:
        return None
    stages, saved, responses = list[Stage](), {}, [name for aim in aims for name in aim.responses]
    for keys in _files("`existing`", entry, folder, "counts"):
        instance("`counts`", keys.get("counts", ""), str, "the name of a column")
        path, sheet = keys["file"], keys.get("sheet")
        fitted = {
            key: (table, aim)
            for aim in aims[::-1]
            for key, table in (aim.pilot.tables if aim.pilot else {}).items()
            if key[0] == path.resolve() and sheet in (None, key[1]) and "counts" not in keys
        }
        if fitted:
            stages += [_units(table, aim, respondents, space) for table, aim in fitted.values()]
            continue
        stage = read_design(
            path, space, keys.get("counts"), sheet, "`counts`", responses, made=True, trials=trials
        )
        if isinstance(stage.settings, dict):
            stage, saved[len(stages)] = stage._replace(settings=_in(space, stage.settings, path)), path
        stages.append(stage)
    for index, path in saved.items() if len(stages) > 1 else ():
        _check_counted_once(path, space, [stage[:2] for stage in stages[:index] + stages[index + 1 :]])
    return _joined(stages)


def _joined(stages: Sequence[Stage]) -> Stage:
    """Return several stages as one, with the last variance ratios that any has."""
    runs = Runs.joined([Runs.of(*stage[:3]) for stage in stages])
    return tallied_stage(runs.points, runs.counts, runs.blocks)._replace(ratios=latest_ratios(stages))


def _files(what: str, entry: Any, folder: Folder, *keys: str) -> list[Section]:
    """Return the keys for each file that an entry lists, with `file` as a path.

    The entry is a file name, a table with `file`, or a list of those. The list may also be the `file` of an
    outer table, whose other keys are then the defaults. `keys` are those allowed beside `file` and `sheet`.
    """
    outer = file_keys(what, entry, *keys)
    if not (listed := outer["file"] if isinstance(outer["file"], list) else [outer["file"]]):
        raise DesignError(f"{what} lists no file. Name one, or leave it out.")
    sources: dict[tuple[Path, Any], Section] = {}
    for item in listed:
        source = outer | file_keys(what, item, *keys)
        instance("`sheet`", source.get("sheet", ""), str, "the name of a sheet")
        path = folder.file(f"Each file of {what}", source["file"])
        if (key := (path.resolve(), source.get("sheet"))) in sources:
            raise DesignError(f"{what} lists {path} twice, so its runs would count twice. List it once.")
        sources[key] = source | {"file": path}
    return list(sources.values())


def _units(table: Table, aim: Aim, respondents: float, space: Space) -> Stage:
    """Return the settings of a pilot's rows that have results, and the units in each."""
    options, kind = aim.pilot.options if aim.pilot else {}, traits_of(aim.model).response
    named = {key: options.get(key) for key in ("counts", "sets", "categories")}
    with warnings.catch_warnings(action="ignore"):  # the fit warns of empty responses
        table, responses, units, _ = usable_rows(
            table, space, aim.responses, **named, partial=kind is ResponseKind.NORMAL
        )
    points = np.column_stack([table.coordinates(name, factor) for name, factor in space.factors.items()])
    if isinstance(trials := options.get("trials", 1), str):
        units = units * counts_in(table, trials)
    elif len(responses) > 1 and kind.is_category:
        units = units * np.sum([counts_in(table, name) for name in responses], axis=0)
    else:
        units = units * whole("`trials`", trials, 1)
    return stage_in(table, space, points, units / (respondents if kind is ResponseKind.CHOICE else 1))


def _in(space: Space, settings: dict[str, np.ndarray], path: Path) -> np.ndarray:
    """Return the settings of the saved design at `path` as points of this space."""
    if missing := [name for name in space.names if name not in settings]:
        raise DesignError(f"{path} has no factor {missing[0]!r}. Give a table with a column for each factor.")
    return coordinates_in(space, str(path), settings, skips=True)


def _check_counted_once(path: Path, space: Space, other_stages: list[tuple[np.ndarray, np.ndarray]]) -> None:
    """Raise if the runs that a saved design was made beside are also among the other stages.

    A saved design brings those runs with it, so they would count twice.
    """

    def tally(*stages: tuple[np.ndarray, np.ndarray]) -> Counter[tuple[float, ...]]:
        """Return the total number of runs at each setting of these stages."""
        total = Counter[tuple[float, ...]]()
        for points, counts in stages:
            for point, count in zip(points.tolist(), counts, strict=True):
                total[tuple(point)] += count
        return total

    if (design := load(path)).existing is None:
        return
    points = _in(space, Region(design.space).decode(design.existing[0]), path)
    brought = tally((points, design.existing[1]))
    if brought <= tally(*other_stages) or any(tally(stage) <= brought for stage in other_stages):
        raise DesignError(
            f"{path} includes earlier runs that `existing` also lists, so they would count twice. "
            "Leave out the earlier files, or list each stage's runs.csv."
        )
