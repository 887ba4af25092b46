"""Models whose functions take x by factor name, and theta in the user's own structure."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from ..base.copies import with_fields
from ..parameters.align import names_in
from ..parameters.draws import Draws
from ..parameters.estimates import structure_of
from ..parameters.prior import Prior
from ..parameters.structure import Structure, is_tree
from ..space.space import TimesColumns
from .base import Model, traits_of


def structured(
    model: Model,
    factors: Sequence[str],
    times: TimesColumns,
    theta: Any,
    names: tuple[str, ...] | None = None,
) -> tuple[Model, Any, tuple[str, ...] | None]:
    """Return a model that remembers how its functions are called, the flattened theta, and its names.

    `names` are the parameters' names from an earlier theta, which serve a model that has none.
    """
    model = model._with_factors(factors, times) if model.named else model  # noqa: SLF001
    names = model.parameters or names
    if model.named and model._takes_theta:  # noqa: SLF001
        model, theta, names = _with_structure(model, theta, names)
    return model._with_example(theta, names), theta, names  # noqa: SLF001


def _with_structure(
    model: Model, theta: Any, names: tuple[str, ...] | None
) -> tuple[Model, Any, tuple[str, ...] | None]:
    """Return the model with the pytree structure of theta, theta by flat names, and those names."""
    known = [traits_of(model).structure, structure_of(theta)]
    if isinstance(theta, Mapping) or (is_tree(theta) and not isinstance(theta, Draws | Prior)):
        structure, flat = Structure.of(theta)
        # A dict by flat names, such as "layer.weight[0]", may give values for a structure that is known.
        by_flat_names = isinstance(theta, Mapping) and set(theta) == set(structure.names)
        known.insert(len(known) if by_flat_names else 0, structure)
        theta, names = flat, names or structure.names
    names = names or next((structure.names for structure in known if structure is not None), None)
    if names is None and (theta_names := names_in(theta)):
        names = Structure.from_names(theta_names).names_in_jaxs_order
    if names is not None:
        fitting = (s.in_order(names) for s in known if s is not None and set(s.names) == set(names))
        model = with_fields(model, _structure=next(fitting, None) or Structure.from_names(names))
    return model, theta, names


def times_among(factors: Sequence[str]) -> TimesColumns:
    """Return the groups of sampling times among some column names, when there is no space to declare them.

    Columns such as t1, t2 and t3 are taken as the times "t".
    """
    times = []
    stems = [column[:-1] for column in factors if re.fullmatch(r".*\D1", column)]
    for name in (stem for stem in stems if stem not in factors):
        count = next(j for j in range(len(factors) + 1) if f"{name}{j + 1}" not in factors)
        times.append((name, tuple(factors.index(f"{name}{j + 1}") for j in range(count))))
    return tuple(times)
