"""A config's models, each with its parameters and its criterion."""

import itertools
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..analysis.potential import potential_precision
from ..api.guess import Guess, guess
from ..backend.settings import own_settings
from ..base import limits
from ..base.checks import choice, distinct_names, instance, number, sequence
from ..base.copies import with_fields
from ..base.errors import DesignError, listing
from ..criteria.kinds.parameters import DsOptimality
from ..criteria.kinds.prediction import IOptimality
from ..criteria.kinds.quantity import COptimality
from ..files.cells import loosely
from ..files.table import Table
from ..models.base import Model, traits_of
from ..models.families.registry import FAMILIES
from ..models.traits import ResponseKind
from ..pages.plan import Aim, Potential
from ..parameters.draws import Draws
from ..parameters.names import matching
from ..parameters.prior import Prior
from ..space.factors import Discrete
from ..space.space import Space, set_size_of, table_of
from ..study.study import Study
from .entries import Folder, Section, checked_table, one_of, pair
from .spaces import read_factor, read_space
from .stages import as_on_the_sheet, read_pilot, responses_of

AIM_KEYS = ("criterion", "robust", "prior_information")

_PERCENTAGE = re.compile(r"\s*(\d+\.?\d*)\s*%\s*")
_IN_OTHER_PROGRAMS = {
    "binomial": "family = 'glm' and link = 'logit'",
    "poisson": "family = 'glm' and link = 'log'",
    "gaussian": "family = 'linear'",
    "multinomial": "family = 'mlm' and link = 'baseline'",
    "ordinal": "family = 'mlm' and link = 'cumulative'",
}


def read_aims(document: Section, space: Space, folder: Folder) -> list[Aim]:
    """Return each of a config's [[aims]], or else its one model as a single aim.

    Any key that an aim leaves out comes from the rest of the config.
    """
    instance("[[aims]]", listed := document.get("aims", []), list, "a list of tables")
    aims: list[Aim] = []
    for j, entry in enumerate(listed or [Section()], 1):
        checked_table(f"aim {j}", entry, ["name", "weight", "model", "parameters", *AIM_KEYS])
        keys = document | document.get("design", {}) | entry
        name = distinct_names("The aims' names", [*(aim.name for aim in aims), keys.get("name", str(j))])[-1]
        if "model" not in keys:
            raise DesignError(f"Aim {name} needs a `model`. Give it one, or add [model] to the config.")
        aims.append(_aim(name, keys, space, folder))
    return aims


def _aim(name: str, keys: Section, space: Space, folder: Folder) -> Aim:
    """Return the aim that these keys describe. Its [power] settings are added later."""
    parameters = keys.get("parameters", {})
    model = _model(keys["model"], space, _listed_names(parameters))
    theta, options = _theta(parameters, model, folder), {key: keys[key] for key in AIM_KEYS if key in keys}
    if isinstance(options.get("criterion"), dict):
        options["criterion"] = _criterion(options["criterion"], space, folder)
    if "prior_information" in options and not {"runs", "budget"} & set(keys):
        raise DesignError(
            "What `prior_information` counts for depends on the number of runs. Add `runs` to [design]."
        )
    trials, traits = keys.get("trials", 1), traits_of(model)
    responses = responses_of(keys["model"], parameters.get("pilot"), model, space, trials)
    if pilot := read_pilot(parameters.get("pilot"), responses, space, folder):
        in_blocks = "blocks" in keys and (trials > 1 or not traits.needs_theta)
        pilot = as_on_the_sheet(pilot, model, responses, space, in_blocks=in_blocks)
    expected = _expected(parameters, model, space, responses, folder) if "expected" in parameters else None
    theta = theta if expected is None else expected.theta
    open_dispersion = traits.dispersion is not None and "dispersion" not in keys["model"]
    potential = _potential(keys, model, space) if "potential" in keys["model"] else None
    weight = number("`weight`", keys.get("weight", 1))
    aim = Aim(name, weight, model, theta, options, responses, pilot, None, open_dispersion, expected)
    return aim._replace(potential=potential)


def _potential(keys: Section, model: Model, space: Space) -> Potential:
    """Return a linear model with the `potential` terms of its [model], and their prior information."""
    section = keys["model"]
    instance(
        "`potential`", text := section["potential"], str, 'terms as in a formula, such as "a:b + I(a^2)"'
    )
    if section["family"] != "linear" or model.known or "prior_information" in keys:
        raise DesignError(
            "`potential` goes with family = 'linear', and with neither `known` nor `prior_information`. Put "
            "those terms in the formula, and give each a `prior_information`."
        )
    if not {"runs", "budget"} & set(keys):
        raise DesignError("What `potential` terms count for depends on the runs. Add `runs` to [design].")
    whole = FAMILIES["linear"].build({"formula": f"{section['formula']} + {text}"}, space)
    primary = model.parameters or ()
    if not set(primary) < set(whole.parameters or ()):
        raise DesignError(
            "`potential` must add terms to the formula, and leave those of the formula as they are. Name "
            "only further terms, and put those that they contain in the formula."
        )
    with own_settings():
        return Potential(whole, text, potential_precision(Study.of(whole, space, None), primary))


def _expected(
    section: Section, model: Model, space: Space, responses: Sequence[str], folder: Folder
) -> Guess:
    """Return the guess at theta from `expected`, which has some settings with their responses."""
    entry, traits = section["expected"], traits_of(model)
    if isinstance(entry, dict) and "file" not in entry:  # It has a list for each column.
        table = _table_of(entry, space)
    elif isinstance(entry, list):
        entry = [full for row in entry for full in _at_every_level(row, space)]
        names = list(entry[0]) if entry and isinstance(entry[0], dict) else []
        rows = [checked_table("each of `expected`", row, names, names) for row in entry]
        table = _table_of({name: [row[name] for row in rows] for name in names}, space)
    else:
        table = folder.table("`expected`", entry, space.names)
    if not all(map(table.has, responses)) or (
        traits.response is ResponseKind.CATEGORY and len(responses) == 1
    ):
        factors = {table.index(name) for name in space.names}
        responses = [name for j, name in enumerate(table.header()) if j not in factors] or responses
    return guess(model, space, table, responses, section.get("start"))


def _at_every_level(row: Any, space: Space) -> list[Any]:
    """Return an expected response once for each combination of the discrete factors that it leaves out."""
    if not isinstance(row, dict):
        return [row]
    named = set(map(loosely, row))
    lacking = {
        name: factor.levels
        for name, factor in space.factors.items()
        if isinstance(factor, Discrete) and loosely(name) not in named
    }
    limits.SETTINGS.check("`expected`", math.prod(map(len, lacking.values())))
    return [row | dict(zip(lacking, levels, strict=True)) for levels in itertools.product(*lacking.values())]


def _table_of(columns: Section, space: Space) -> Table:
    """Return the table of `expected`, in which a response such as "80%" is the share 0.8."""

    def share(cell: Any) -> Any:
        """Return a percentage as a share, and anything else as it is."""
        return float(match[1]) / 100 if (match := _PERCENTAGE.fullmatch(str(cell))) else cell

    listed = {name: sequence(f"{name!r} in `expected`", column) for name, column in columns.items()}
    if not listed:
        raise DesignError("`expected` is empty. List some settings, each with the response that you expect.")
    read = {name: cells if name in space.names else list(map(share, cells)) for name, cells in listed.items()}
    return with_fields(Table(read, doubts="responses"), what="`expected`")


def _listed_names(section: Any) -> list[str] | None:
    """Return the parameter names in the `values` or `prior` table of [parameters], or None without one."""
    listed = (section.get("values") or section.get("prior")) if isinstance(section, dict) else None
    return list(listed) if isinstance(listed, dict) else None


def _model(section: Any, space: Space, names: list[str] | None) -> Model:
    """Return the model of a [model]. `names` are those that [parameters] lists, in their order."""
    if isinstance(section, dict) and "trials" in section:
        raise DesignError(
            "[model] takes no `trials`. For runs that each test 20 units, put trials = 20 in [design]."
        )
    always = ["family", "response", "known", "potential"]
    keys_of = {name: (*family.required, *family.optional) for name, family in FAMILIES.items()}
    checked_table("[model]", section, dict.fromkeys(itertools.chain(always, *keys_of.values())), ["family"])
    if meant := _IN_OTHER_PROGRAMS.get(str(section["family"]).lower()):
        raise DesignError(f"[model] has no family {section['family']!r}. For that model, write {meant}.")
    family = FAMILIES[name := choice("family", section["family"], FAMILIES)]
    if family.takes_sets != (set_size_of(space) > 1):
        raise DesignError(
            "family = 'choice' goes with `sets` in [space], such as sets = 2. Give both, or neither."
        )
    for key in section.keys() - {*always, *keys_of[name]}:
        owners = listing(owner for owner, keys in keys_of.items() if key in keys)
        raise DesignError(
            f"`{key}` goes with family = {owners}. A {name} [model] takes "
            f"{listing([*always, *keys_of[name]])}."
        )
    checked_table(f"a {name} [model]", section, section, family.required)
    defaults = {"parameters": names} if "parameters" in family.optional else {}
    model = family.build(defaults | section, space)
    if "response" in section and traits_of(model).response is ResponseKind.SAMPLES:
        raise DesignError(
            "A population's run sheet has no column for results. Leave `response` out of [model]."
        )
    return model


def _criterion(entry: Section, space: Space, folder: Folder) -> Any:
    """Return the criterion that a table with the key `c`, `Ds` or `I` describes.

    `I` takes a file of the settings to average over, or the factors whose ranges or levels differ there.
    """
    kinds = ["c", "Ds", "I"]
    kind = one_of("`criterion`", checked_table("`criterion`", entry, kinds), kinds)
    target = entry[kind]
    if kind != "I":
        return COptimality(target) if kind == "c" else DsOptimality(target)
    if isinstance(target, str):
        return IOptimality(read_space(None, {"table": target}, folder)[0])
    checked_table("`I`", target, space.names)
    changed = {name: read_factor(name, factor) for name, factor in target.items()}
    same_levels = not any(
        isinstance(f, Discrete) or isinstance(space.factors[n], Discrete) for n, f in changed.items()
    )
    if table_of(space) is not None and not same_levels:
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
    """Return the values, draws or prior in [parameters].

    The result is None for a pilot or expected responses, which are fitted later, and
    for an empty section where that is allowed.
    """
    kinds = ["values", "expected", "draws", "prior", "pilot"]
    if section == {}:
        if traits_of(model).needs_theta:
            raise DesignError(
                f"This model's best design depends on its parameters, {listing(model.parameters or ())}. "
                f"Add [parameters] to the config, with one of {listing(kinds)}."
            )
        return None
    kind = one_of("[parameters]", checked_table("[parameters]", section, [*kinds, "start"]), kinds)
    stated = section[kind]
    if "start" in section and kind != "expected":
        raise DesignError(
            "In [parameters], `start` goes with `expected`. A `pilot` takes it as a key of its own."
        )
    if kind in ("pilot", "expected"):
        return None
    if kind == "draws":
        table = folder.table("`draws`", stated, model.parameters)
        if table.names is None:
            return Draws(np.column_stack([table.numbers(j) for j in range(table.width)]))
        # A column of text that is no parameter, such as a draw's label, is passed over.
        parameters = model.parameters or ()
        used = [name for name in table.header() if matching(name, parameters) or table.is_numeric(name)]
        return Draws({name: table.numbers(name) for name in used or table.header()})
    if kind == "prior":
        instance("`prior`", stated, dict, "a table by parameter")
        return Prior({name: _marginal(f"the prior of {name!r}", entry) for name, entry in stated.items()})
    instance("`values`", stated, (dict, list), "a table by parameter, or a list")
    return stated if isinstance(stated, dict) else [number("Each of `values`", value) for value in stated]


def _marginal(where: str, entry: Any) -> Any:
    """Return the SciPy distribution for a `uniform` or `normal` table, and any other entry unchanged."""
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
