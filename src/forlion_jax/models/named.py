"""Models whose functions take x by factor name, and theta in the user's own structure."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

from ..parameters.align import names_in
from ..parameters.draws import Draws
from ..parameters.estimates import structure_of
from ..parameters.prior import Prior
from ..parameters.structure import Structure, is_tree
from .base import Model


def structured(
    model: Model, factors: Sequence[str], theta: Any, names: tuple[str, ...] | None = None
) -> tuple[Model, Any, tuple[str, ...] | None]:
    """A model that remembers how its functions are called, theta by flat names, and the parameters' names.

    `names` are those of an earlier theta, which serve a model that has none.
    """
    names = model.parameters or names
    if not model.named:
        return model, theta, names
    model = copy.copy(model)
    vars(model)["_factors"] = tuple(factors)
    if not model._takes_theta:
        return model, theta, names
    known = [model._structure, structure_of(theta)]
    if isinstance(theta, Mapping) or (is_tree(theta) and not isinstance(theta, Draws | Prior)):
        own, flat = Structure.of(theta)
        # A dict by flat names, such as "layer.weight[0]", may give values for a structure that is known.
        by_flat_names = isinstance(theta, Mapping) and set(theta) == set(own.names)
        known.insert(len(known) if by_flat_names else 0, own)
        theta, names = flat, names or own.names
    names = names or next((own.names for own in known if own is not None), None)
    if names is None and (given := names_in(theta)):
        names = Structure.from_names(given).names_in_jaxs_order
    if names is not None:
        fitting = (s.in_order(names) for s in known if s is not None and set(s.names) == set(names))
        vars(model)["_structure"] = next(fitting, None) or Structure.from_names(names)
    return model, theta, names
