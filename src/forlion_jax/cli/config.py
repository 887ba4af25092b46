"""From a TOML config to the arguments of the library's calls. docs/config.md describes it."""

import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from ..criteria.parameters import DsOptimality
from ..criteria.prediction import IOptimality
from ..criteria.quantity import COptimality
from ..errors import DesignError, choice, instance, listing, number, unknown
from ..models.base import Model
from ..models.glm import GLM
from ..models.mlm import MLM
from ..models.nonlinear import Nonlinear
from ..parameters.draws import Draws
from ..parameters.prior import Prior
from ..pilot.table import Table, read_text
from ..space.factors import Continuous, Discrete, Factor
from ..space.region import Space

OUTPUT_COLUMNS = ("weight", "run")
_SOLVER_KEYS = ("criterion", "robust", "tol", "seed", "search", "time_limit")

Section = dict[str, Any]


class Config(NamedTuple):
    model: Model
    space: Space
    theta: Any
    grid: dict[str, float]
    solver: dict[str, Any]
    runs: int | None
    method: str
    simplify: float | None


def read_config(path: Path) -> Config:
    try:
        document = tomllib.loads(read_text(path).replace("\r\n", "\n").replace("\r", "\n"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise DesignError(f"{path} is not valid TOML: {error}. Correct that line.") from None
    _section(
        "the config", document, ["factors", "space", "model", "parameters", "design"], ["model", "parameters"]
    )
    space, grid = _space(document.get("factors"), document.get("space", {}), path.parent)
    model = _model(document["model"], space, _listed_names(document["parameters"]))
    theta = _theta(document["parameters"], model, path.parent)
    design = _section("[design]", document.get("design", {}), ["runs", "method", "simplify", *_SOLVER_KEYS])
    solver = {key: design[key] for key in _SOLVER_KEYS if key in design}
    if isinstance(solver.get("criterion"), dict):
        solver["criterion"] = _criterion(solver["criterion"], space, path.parent)
    return Config(
        model,
        space,
        theta,
        grid,
        solver,
        design.get("runs"),
        design.get("method", "exchange"),
        design.get("simplify"),
    )


def _section(where: str, given: Any, known: Collection[str], required: Collection[str] = ()) -> Section:
    instance(where, given, dict, "a table")
    for key in given:
        if key not in known:
            raise unknown(f"key in {where}:", key, known)
    if missing := [key for key in required if key not in given]:
        raise DesignError(f"Add {listing(missing)} to {where}.")
    return given


def _one_of(where: str, given: Section, keys: Collection[str]) -> str:
    present = [key for key in keys if key in given]
    if len(present) != 1:
        raise DesignError(f"Give exactly one of {listing(keys)} in {where}.")
    return present[0]


def _pair(what: str, given: Any, meaning: str) -> tuple[float, float]:
    if not isinstance(given, list) or len(given) != 2:
        raise DesignError(f"{what} must be two numbers, {meaning}, not {given!r}.")
    return number(what, given[0]), number(what, given[1])


def _table(what: str, given: Any, folder: Path, expected: Any = ()) -> Table:
    instance(what, given, str, "the name of a CSV file")
    return Table(folder / given, expected)


def _space(factors: Any, region: Any, folder: Path) -> tuple[Space, dict[str, float]]:
    _section("[space]", region, ["allowed", "table"])
    if ("table" in region) == (factors is not None) or len(region) > 1:
        raise DesignError(
            "Give either [factors], with `allowed` in [space] if need be, or `table` in [space]."
        )
    if factors is None:
        table = _table("`table`", region["table"], folder)
        if table.names is None:
            raise DesignError(f"{table.path} has no header. Put the factors' names in its first row.")
        space, grid = Space.from_table({name: table.values(j) for j, name in enumerate(table.names)}), {}
    else:
        instance("[factors]", factors, dict, "a table")
        space = Space(
            {name: _factor(name, entry) for name, entry in factors.items()}, allowed=region.get("allowed")
        )
        grid = {name: entry["step"] for name, entry in factors.items() if "step" in entry}
    for name in space.names:
        if name.strip().lower() in OUTPUT_COLUMNS:
            raise DesignError(f"The factor {name!r} is named like a column of the output. Rename it.")
    return space, grid


def _factor(name: str, entry: Any) -> Factor:
    where = f"factor {name!r}"
    kind = _one_of(where, _section(where, entry, ["range", "levels", "step"]), ["range", "levels"])
    try:
        if kind == "range":
            return Continuous(*_pair("`range`", entry["range"], "[low, high]"))
        if "step" in entry:
            raise DesignError("`step` goes with `range`, not with `levels`. Leave it out.")
        return Discrete(entry["levels"])
    except DesignError as error:
        raise DesignError(f"Factor {name!r}: {error}") from None


def _listed_names(section: Any) -> list[str] | None:
    """The names in a table of values or of priors."""
    tables = (
        [entry for entry in section.values() if isinstance(entry, dict)] if isinstance(section, dict) else []
    )
    return list(tables[0]) if tables else None


def _model(section: Any, space: Space, names: list[str] | None) -> Model:
    linked, nonlinear = ["link", "formula", "common"], ["formula", "mean", "variance", "quasi", "parameters"]
    _section("[model]", section, ["family", *linked, *nonlinear], ["family"])
    if choice("family", section["family"], ["glm", "mlm", "nonlinear"]) == "nonlinear":
        _section("a nonlinear [model]", section, ["family", *nonlinear])
        formula = section[_one_of("[model]", section, ["formula", "mean"])]
        options = {"parameters": section.get("parameters", names), "quasi": section.get("quasi", False)}
        return Nonlinear.from_formula(formula, space, section.get("variance"), **options)
    _section("[model]", section, ["family", *linked], ["link", "formula"])
    if section["family"] == "mlm":
        return MLM.from_formula(section["formula"], space, section["link"], section.get("common"))
    if "common" in section:
        raise DesignError("`common` goes with family = 'mlm'. Put its terms into `formula`.")
    return GLM.from_formula(section["formula"], space, section["link"])


def _criterion(entry: Section, space: Space, folder: Path) -> Any:
    kinds = ["c", "Ds", "I"]
    kind = _one_of("`criterion`", _section("`criterion`", entry, kinds), kinds)
    given = entry[kind]
    if kind != "I":
        return COptimality(given) if kind == "c" else DsOptimality(given)
    if isinstance(given, str):
        return IOptimality(_space(None, {"table": given}, folder)[0])
    changed = {name: _factor(name, factor) for name, factor in _section("`I`", given, space.names).items()}
    same_levels = not any(
        isinstance(f, Discrete) or isinstance(space.factors[n], Discrete) for n, f in changed.items()
    )
    return IOptimality(Space(space.factors | changed, allowed=space.allowed if same_levels else None))


def _theta(section: Any, model: Model, folder: Path) -> Any:
    kinds = ["values", "draws", "prior"]
    kind = _one_of("[parameters]", _section("[parameters]", section, kinds), kinds)
    given = section[kind]
    if kind == "draws":
        table = _table("`draws`", given, folder, model.parameters)
        columns = [table.numbers(j) for j in range(table.width)]
        return Draws(
            dict(zip(table.names, columns, strict=True)) if table.names else list(zip(*columns, strict=True))
        )
    if kind == "prior":
        instance("`prior`", given, dict, "a table by parameter")
        return Prior({name: _marginal(f"the prior of {name!r}", entry) for name, entry in given.items()})
    instance("`values`", given, (dict, list), "a table by parameter, or a list")
    return given if isinstance(given, dict) else [number("Each of `values`", value) for value in given]


def _marginal(where: str, entry: Any) -> Any:
    from scipy import stats

    if not isinstance(entry, dict):
        return entry
    kinds = ["uniform", "normal"]
    if _one_of(where, _section(where, entry, kinds), kinds) == "normal":
        mean, deviation = _pair(f"In {where}, `normal`", entry["normal"], "[mean, standard deviation]")
        return stats.norm(mean, number(f"The standard deviation in {where}", deviation, positive=True))
    low, high = _pair(f"In {where}, `uniform`", entry["uniform"], "[low, high]")
    if low >= high:
        raise DesignError(
            f"In {where}, the range from {low:g} to {high:g} is reversed or empty. Put the low end first."
        )
    return stats.uniform(low, high - low)
