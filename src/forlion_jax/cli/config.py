"""From a TOML config to the arguments of the library's calls. See docs/reference/config.md."""

import itertools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..base import limits
from ..base.checks import choice, distinct_names, instance, number, whole
from ..base.errors import DesignError, listing
from ..criteria.parameters import DsOptimality
from ..criteria.prediction import IOptimality
from ..criteria.quantity import COptimality
from ..exact.blocks import Blocks
from ..files.table import Table
from ..models.base import Model
from ..models.choice import Choice
from ..models.families import FAMILIES
from ..models.glm import GLM
from ..models.likelihood import Likelihood
from ..models.linear import Linear
from ..models.mlm import MLM
from ..models.nonlinear import Nonlinear
from ..models.population import Population
from ..parameters.draws import Draws
from ..parameters.names import matching
from ..parameters.prior import Prior
from ..space.factors import Continuous, Discrete, Times
from ..space.space import Space
from .designs import read_design
from .entries import Folder, Section, checked_table, one_of, pair, parsed
from .power import Wishes, read_wishes
from .stages import Pilot, read_existing, read_pilot, responses_of

OUTPUT_COLUMNS = ("weight", "run")
_SOLVER_KEYS = ("criterion", "robust", "tol", "seed", "search", "time_limit", "prove")
_SECONDS_TO_PROVE = 5
_EXACT_KEYS = ("method", "max_replicates", "min_gap", "effort", "blocks", "given", "max_settings", "shared")


class Aim(NamedTuple):
    model: Model
    theta: Any
    options: dict[str, Any]
    weight: float
    responses: tuple[str, ...]


class Config(NamedTuple):
    """`sources` holds the files that were read, the config first."""

    path: Path
    text: str
    sources: dict[str, bytes]
    pilot: Pilot | None
    responses: tuple[str, ...]
    model: Model
    space: Space
    theta: Any
    grid: dict[str, float]
    solver: dict[str, Any]
    runs: int | None
    exact: dict[str, Any]
    existing: Any
    simplify: float | None
    start: Path | None
    wishes: Wishes
    aims: dict[str, Aim]
    open_dispersion: bool  # whether a pilot is to estimate it

    @property
    def tied(self) -> bool:
        """Whether the runs must keep a layout."""
        return bool({"blocks", "given", "max_settings", "shared"} & set(self.exact))

    @property
    def seed(self) -> int:
        return self.solver.get("seed", 0)


def read_config(path: Path) -> Config:
    folder = Folder(path)
    text, document = parsed(folder.sources[path.name], path)
    sections = ["factors", "space", "model", "parameters", "design", "power", "aims"]
    checked_table("the config", document, sections, [] if "aims" in document else ["model"])
    space, grid = _space(document.get("factors"), document.get("space", {}), folder)
    aims = _aims(document, space, folder)
    if aims:  # the first stands for all, where only the run sheet's columns are at stake
        document = document | {
            key: document["aims"][0][key] for key in ("model", "parameters") if key in document["aims"][0]
        }
    known = document.get("parameters", {})
    model = _model(document["model"], space, _listed_names(known))
    theta = _theta(known, model, folder)
    design = checked_table(
        "[design]",
        document.get("design", {}),
        ["runs", "simplify", "existing", "start", *_EXACT_KEYS, *_SOLVER_KEYS],
    )
    solver = {key: design[key] for key in _SOLVER_KEYS if key in design}
    solver.setdefault("prove", _SECONDS_TO_PROVE)
    if isinstance(solver.get("criterion"), dict):
        solver["criterion"] = _criterion(solver["criterion"], space, folder)
    start = None
    if "start" in design:
        start, solver["start"] = _start(design["start"], space, folder)
    if "runs" not in design and ("existing" in design or space.capacity is not None):
        raise DesignError("`existing` and `capacity` need the number of new runs. Add `runs` to [design].")
    if "runs" not in design and (idle := [key for key in _EXACT_KEYS[1:] if key in design]):
        raise DesignError(f"`{idle[0]}` is for whole runs. Add `runs` to [design], or leave it out.")
    if "runs" not in design and "power" in document:
        raise DesignError(
            "Power depends on the number of runs. Add `runs` to [design], or leave out [power]."
        )
    responses = responses_of(document["model"], known.get("pilot"), model, space)
    responses = tuple(dict.fromkeys(itertools.chain(responses, *(aim.responses for aim in aims.values()))))
    pilot = read_pilot(known.get("pilot"), responses, space, folder)
    if "existing" in design and space._set_size > 1:
        raise DesignError(
            "A choice config takes no `existing`, since earlier answers count by respondent and `runs` by "
            "choice set. Leave it out, and name those answers as the `pilot`."
        )
    exact = {key: design[key] for key in _EXACT_KEYS if key in design}
    if "given" in exact:
        exact["given"] = _given(folder.table("`given`", exact["given"], space.names), space)
    if "blocks" in exact:
        exact["blocks"] = _blocks(exact["blocks"])
        if pilot and not model._needs_theta and all(table.has("block") for table in pilot.tables.values()):
            pilot.options.setdefault("blocks", "block")
    return Config(
        path,
        text,
        folder.sources,
        pilot,
        responses,
        model,
        space,
        theta,
        grid,
        solver,
        design.get("runs"),
        exact,
        read_existing(design.get("existing"), pilot, responses, model, space, folder),
        design.get("simplify"),
        start,
        read_wishes(document.get("power", {}), model, pilot is not None),
        aims,
        "dispersion" not in document["model"],
    )


def _aims(document: Section, space: Space, folder: Folder) -> dict[str, Aim]:
    """What an aim leaves out comes from the rest of the config."""
    instance("[[aims]]", listed := document.get("aims", []), list, "a list of tables")
    design, aims = document.get("design", {}), dict[str, Aim]()
    instance("[design]", design, dict, "a table")
    if listed and "power" in document:
        raise DesignError("With several aims, the power depends on which model is true. Leave out [power].")
    for j, entry in enumerate(listed, 1):
        own = (
            document
            | design
            | checked_table(
                f"aim {j}", entry, ["name", "weight", "model", "parameters", "criterion", "robust"]
            )
        )
        (name,) = distinct_names("The aims' names", [*aims, own.get("name", str(j))])[-1:]
        if "model" not in own or "pilot" in (known := own.get("parameters", {})):
            raise DesignError(f"Aim {name} needs a `model`, and its parameters as values, draws or a prior.")
        model, criterion = _model(own["model"], space, _listed_names(known)), own.get("criterion", "D")
        criterion = _criterion(criterion, space, folder) if isinstance(criterion, dict) else criterion
        options = {"criterion": criterion, "robust": own.get("robust", "expected")}
        weight, responses = (
            number("`weight`", own.get("weight", 1)),
            responses_of(own["model"], None, model, space),
        )
        aims[name] = Aim(model, _theta(known, model, folder), options, weight, responses)
    return aims


def _space(factors: Any, region: Any, folder: Folder) -> tuple[Space, dict[str, float]]:
    checked_table(
        "[space]", region, ["allowed", "constraints", "mixture", "total", "table", "capacity", "sets"]
    )
    if "sets" in region:
        space, grid = _space(factors, {key: region[key] for key in region if key != "sets"}, folder)
        return space.sets(region["sets"]), grid
    if ("table" in region) == (factors is not None):
        raise DesignError("Give either [factors], or `table` in [space].")
    if factors is None:
        checked_table("[space], beside `table`,", region, ["table", "capacity"])
        space, grid = _candidates(folder.table("`table`", region["table"]), region.get("capacity")), {}
    else:
        checked_table("[space], beside [factors],", region, ["allowed", "constraints", "mixture", "total"])
        instance("[factors]", factors, dict, "a table")
        space = Space({name: _factor(name, entry) for name, entry in factors.items()}, **region)
        grid = {name: entry["step"] for name, entry in factors.items() if "step" in entry}
    for name in space.names:
        if name.strip().lower() in OUTPUT_COLUMNS:
            raise DesignError(f"The factor {name!r} is named like a column of the output. Rename it.")
    return space, grid


def _candidates(table: Table, capacity: Any) -> Space:
    names = table.header()
    try:
        columns = {name: table.levels(j) for j, name in enumerate(names)}
    except DesignError as error:
        raise DesignError(
            f"{error} Each column of a candidate table is a factor: delete any that is not."
        ) from None
    instance("`capacity`", capacity, (str, type(None)), "the name of a column")
    return Space.from_table(columns, capacity and names[table.index(capacity)])


def _factor(name: str, entry: Any) -> Any:
    where, kinds = f"factor {name!r}", ["range", "levels", "times"]
    kind = one_of(where, checked_table(where, entry, [*kinds, "step", "samples"]), kinds)
    try:
        if "samples" in entry and kind != "range":
            raise DesignError("`samples` goes with `range`, which is then the window of each. Leave it out.")
        if kind == "times":
            return Times(entry["times"])
        if kind == "range":
            ends = pair("`range`", entry["range"], "[low, high]")
            if "samples" not in entry:
                return Continuous(*ends)
            limits.FACTORS.check("`samples`", count := whole("`samples`", entry["samples"], 1))
            return Times([ends] * count)
        if "step" in entry:
            raise DesignError("`step` goes with `range`, not with `levels`. Leave it out.")
        return Discrete(entry["levels"])
    except DesignError as error:
        raise DesignError(f"Factor {name!r}: {error}") from None


def _blocks(entry: Any) -> Blocks:
    entry = entry if isinstance(entry, dict) else {"size": entry}
    return Blocks(**checked_table("`blocks`", entry, ["size", "ratio", "hard"], ["size"]))


def _given(table: Table, space: Space) -> dict[str, Any]:
    """A column that is no factor goes on as it is, to be warned of."""
    columns: dict[str, Any] = dict.fromkeys(table.header(), range(len(table)))
    for name in filter(table.has, space.names):
        del columns[table.header()[table.index(name)]]
        columns[name] = table.coordinates(name, space.factors[name])
    return columns


def _listed_names(section: Any) -> list[str] | None:
    """The names in a table of values or of priors."""
    listed = (section.get("values") or section.get("prior")) if isinstance(section, dict) else None
    return list(listed) if isinstance(listed, dict) else None


def _model(section: Any, space: Space, names: list[str] | None) -> Model:
    linked, nonlinear = ["link", "formula", "common"], ["formula", "mean", "variance", "quasi", "parameters"]
    always = ["family", "response"]
    mixed = ["random", "parameters", "error", "known", "full"]
    if isinstance(section, dict) and "trials" in section:
        raise DesignError(
            "[model] takes no `trials`: a run is one unit, with one outcome. For groups of 20, count the "
            "units in `runs`, and add blocks = { size = 20, ratio = 0.05, hard = [...] } with every factor."
        )
    keys = dict.fromkeys([*always, *linked, *nonlinear, *mixed, "dispersion", "censored"])
    checked_table("[model]", section, keys, ["family"])
    family = choice(
        "family",
        section["family"],
        ["linear", "glm", "mlm", "nonlinear", "population", "choice", *FAMILIES, "exponential", "weibull"],
    )
    if (family == "choice") != (space._set_size > 1):
        raise DesignError(
            "family = 'choice' goes with `sets` in [space], such as sets = 2. Give both, or neither."
        )
    if family in ("linear", "choice"):
        checked_table(f"a {family} [model]", section, [*always, "formula"], ["formula"])
        return (Linear if family == "linear" else Choice).from_formula(section["formula"], space)
    if family in FAMILIES:
        checked_table(f"a {family} [model]", section, [*always, "formula", "link", "dispersion"], ["formula"])
        own = {"family": family, "dispersion": section.get("dispersion", 1.0)}
        return GLM.from_formula(section["formula"], space, section.get("link", "log"), **own)
    if family in ("exponential", "weibull"):
        checked_table(f"a {family} [model]", section, [*always, "formula", "censored"], ["formula"])
        return Likelihood.from_formula(section["formula"], space, family, censored=section.get("censored"))
    if family == "population":
        checked_table("a population [model]", section, ["family", "formula", *mixed], ["formula", "random"])
        fixed = names and [name for name in names if not name.startswith("var(")]
        given: dict[str, Any] = {"parameters": fixed} | {key: section[key] for key in mixed if key in section}
        return Population.from_formula(section["formula"], space, **given)
    if family == "nonlinear":
        checked_table("a nonlinear [model]", section, [*always, *nonlinear])
        formula = section[one_of("[model]", section, ["formula", "mean"])]
        options = {"parameters": section.get("parameters", names), "quasi": section.get("quasi", False)}
        return Nonlinear.from_formula(formula, space, section.get("variance"), **options)
    checked_table("[model]", section, [*always, *linked], ["link", "formula"])
    if family == "mlm":
        return MLM.from_formula(section["formula"], space, section["link"], section.get("common"))
    if "common" in section:
        raise DesignError("`common` goes with family = 'mlm'. Put its terms into `formula`.")
    return GLM.from_formula(section["formula"], space, section["link"])


def _criterion(entry: Section, space: Space, folder: Folder) -> Any:
    kinds = ["c", "Ds", "I"]
    kind = one_of("`criterion`", checked_table("`criterion`", entry, kinds), kinds)
    given = entry[kind]
    if kind != "I":
        return COptimality(given) if kind == "c" else DsOptimality(given)
    if isinstance(given, str):
        return IOptimality(_space(None, {"table": given}, folder)[0])
    changed = {
        name: _factor(name, factor) for name, factor in checked_table("`I`", given, space.names).items()
    }
    same_levels = not any(
        isinstance(f, Discrete) or isinstance(space.factors[n], Discrete) for n, f in changed.items()
    )
    if space.allowed is not None and not same_levels:
        raise DesignError(
            "`I` changes the levels of a factor, and only some combinations of levels are allowed. List the "
            'settings to average over in a table, as in I = "points.csv".'
        )
    return IOptimality(
        Space(
            space.factors | changed,
            allowed=space.allowed,
            constraints=space.constraints,
            mixture=space.mixture,
            total=space.total,
        )
    )


def _theta(section: Any, model: Model, folder: Folder) -> Any:
    kinds = ["values", "draws", "prior", "pilot"]
    if section == {}:
        if model._needs_theta:
            raise DesignError(
                f"This model's best design depends on its parameters, {listing(model.parameters or ())}. "
                f"Add [parameters] to the config, with one of {listing(kinds)}."
            )
        return None
    kind = one_of("[parameters]", checked_table("[parameters]", section, kinds), kinds)
    given = section[kind]
    if kind == "pilot":
        return None
    if kind == "draws":
        table = folder.table("`draws`", given, model.parameters)
        if table.names is None:
            return Draws(np.column_stack([table.numbers(j) for j in range(table.width)]))
        # A column of text that is no parameter, such as a draw's label, is passed over.
        used = [
            name
            for name in table.header()
            if matching(name, model.parameters or ()) or table.is_numeric(name)
        ]
        return Draws({name: table.numbers(name) for name in used or table.header()})
    if kind == "prior":
        instance("`prior`", given, dict, "a table by parameter")
        return Prior({name: _marginal(f"the prior of {name!r}", entry) for name, entry in given.items()})
    instance("`values`", given, (dict, list), "a table by parameter, or a list")
    return given if isinstance(given, dict) else [number("Each of `values`", value) for value in given]


def _start(given: Any, space: Space, folder: Folder) -> tuple[Path, tuple[Any, np.ndarray]]:
    entry = given if isinstance(given, dict) else {"file": given}
    checked_table("`start`", entry, ["file", "sheet", "counts"], ["file"])
    instance("`counts`", entry.get("counts", ""), str, "the name of a column")
    path = folder.file("`start`", entry["file"])
    return path.resolve(), read_design(path, space, entry.get("counts"), entry.get("sheet"), "`counts`")


def _marginal(where: str, entry: Any) -> Any:
    from scipy import stats

    if not isinstance(entry, dict):
        return entry
    kinds = ["uniform", "normal"]
    if one_of(where, checked_table(where, entry, kinds), kinds) == "normal":
        mean, deviation = pair(f"In {where}, `normal`", entry["normal"], "[mean, standard deviation]")
        return stats.norm(mean, number(f"The standard deviation in {where}", deviation, positive=True))
    low, high = pair(f"In {where}, `uniform`", entry["uniform"], "[low, high]")
    if low >= high:
        raise DesignError(
            f"In {where}, the range from {low:g} to {high:g} is reversed or empty. Put the low end first."
        )
    return stats.uniform(low, high - low)
