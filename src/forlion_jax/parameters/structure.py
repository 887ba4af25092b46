"""The correspondence between theta as a pytree and the flat vector with names that stands for it."""

import dataclasses
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..base import limits
from ..base.checks import distinct_names, finite_array, is_traced
from ..base.errors import DesignError

_STEP = r"\[(?:\d+(?:,\d+)*|'[^']*')\]"


@dataclasses.dataclass(frozen=True)
class _Entries:
    """A leaf that is made of the parameters with these names."""

    names: tuple[str, ...]
    shape: tuple[int, ...]


class Structure:
    """A map from a flat vector to the user's pytree. `names` are those of the vector's entries."""

    def __init__(self, tree: Any, names: Sequence[str]) -> None:
        self._tree, self.names = tree, tuple(names)

    @classmethod
    def of(cls, theta: Any) -> tuple["Structure", dict[str, Any]]:
        """Return the structure of a pytree, and its parameters by name.

        They are in JAX's order, which sorts a dict's keys.
        """
        if isinstance(theta, Mapping):
            distinct_names("The names in theta", list(theta))
            theta = theta if is_tree(theta) else dict(theta)
        leaves, definition = jax.tree.flatten_with_path(theta)
        places, names, values = [], list[str](), list[Any]()
        for path, leaf in leaves:
            if hasattr(leaf, "ppf"):
                raise DesignError("theta holds distributions. To integrate over them, pass Prior(theta).")
            if not _is_parameter(path, leaf):
                places.append(leaf)
                continue
            limits.PARAMETERS.check("theta", len(names) + np.size(leaf))
            leaf_names = entry_names(name := _name(path), np.shape(leaf))
            places.append(_Entries(leaf_names, np.shape(leaf)))
            names += leaf_names
            values += list((leaf if is_traced(leaf) else finite_array(f"Parameter {name!r}", leaf)).ravel())
        if not names:
            raise DesignError("theta has no floating-point leaves, and so no parameters. Give it floats.")
        distinct_names("The names in theta", names)
        return cls(jax.tree.unflatten(definition, places), names), dict(zip(names, values, strict=True))

    @classmethod
    def from_names(cls, names: Sequence[str]) -> "Structure":
        """Return the structure of a dict, in which `b[0]` and `b[1]` are an array and `pk['V']` is nested."""
        paths = {}
        for name in names:
            first = re.sub(rf"(?<=.)(?:{_STEP})+$", "", name)
            paths[first, *re.findall(_STEP, name[len(first) :])] = name
        tree = {}
        for key, rest in _grouped(paths).items():
            try:
                tree[key] = _nested(rest)
            except ValueError:  # The names leave a gap, as b[1] does without b[0].
                tree.update({name: _Entries((name,), ()) for name in rest.values()})
        return cls(tree, names)

    @property
    def names_in_jaxs_order(self) -> tuple[str, ...]:
        """The parameters' names, in the order in which JAX flattens the pytree."""
        return tuple(
            n for leaf in jax.tree.leaves(self._tree) if isinstance(leaf, _Entries) for n in leaf.names
        )

    def in_order(self, names: Sequence[str]) -> "Structure":
        """Return the same structure for a vector whose entries are in the order of `names`."""
        return Structure(self._tree, names)

    def __call__(self, vector: Any) -> Any:
        def filled(leaf: Any) -> Any:
            """Return a leaf's array of parameters from the vector, or the leaf itself if it holds none."""
            if not isinstance(leaf, _Entries):
                return leaf
            places = np.array([self.names.index(name) for name in leaf.names], int)
            if len(places) and (np.diff(places) == 1).all():
                return vector[places[0] : places[-1] + 1].reshape(leaf.shape)
            return vector[places].reshape(leaf.shape)

        return jax.tree.map(filled, self._tree)

    def __repr__(self) -> str:
        if isinstance(self._tree, Mapping):
            return f"a dict of {', '.join(map(repr, self._tree))}"
        return f"a {type(self._tree).__name__}"

    def __hash__(self) -> int:
        return hash(self.names)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Structure) or self.names != other.names:
            return False
        leaves, shape = jax.tree.flatten(self._tree)
        other_leaves, other_shape = jax.tree.flatten(other._tree)
        return shape == other_shape and all(map(_same, leaves, other_leaves))  # type: ignore[operator]


def is_tree(theta: Any) -> bool:
    """Return whether theta is a pytree with more structure than a flat list of numbers has."""
    if type(theta) in (list, tuple):
        return any(is_tree(item) or type(item) is list or getattr(item, "ndim", 0) for item in theta[:1000])
    return theta is not None and not jax.tree_util.all_leaves([theta])


def entry_names(name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
    """Return the names of an array's entries, such as `b[0,1]`, in row-major order. A scalar keeps `name`."""
    return tuple(f"{name}[{','.join(map(str, index))}]" if index else name for index in np.ndindex(shape))


def _is_parameter(path: Sequence[Any], leaf: Any) -> bool:
    """Return whether a leaf holds parameters, as every floating-point leaf does.

    In dicts and lists, a single whole number counts too, as in {"V": 1, "K": 0.5}.
    """
    if not (eqx.is_array(leaf) or isinstance(leaf, int | float)):
        return False
    kind = getattr(leaf, "dtype", bool if isinstance(leaf, bool) else type(leaf))
    plain = all(isinstance(step, jax.tree_util.DictKey | jax.tree_util.SequenceKey) for step in path)
    whole = jnp.issubdtype(kind, jnp.integer) and not np.ndim(leaf)
    return jnp.issubdtype(kind, jnp.floating) or (plain and whole)


def _name(path: Sequence[Any]) -> str:
    """Return the name of the leaf at a pytree path, such as `pk['V']`, or `theta[0]` in a list."""
    if isinstance(path[0], jax.tree_util.DictKey | jax.tree_util.GetAttrKey):
        return jax.tree_util.keystr(path[:1], simple=True) + jax.tree_util.keystr(path[1:])  # type: ignore[arg-type]
    return "theta" + jax.tree_util.keystr(path)  # type: ignore[arg-type]


def _grouped(paths: Mapping[tuple[str, ...], str]) -> dict[str, dict[tuple[str, ...], str]]:
    """Group the paths by their first step, and keep the rest of each path with its name."""
    groups: dict[str, dict[tuple[str, ...], str]] = {}
    for (first, *rest), name in paths.items():
        groups.setdefault(first, {})[tuple(rest)] = name
    return groups


def _nested(paths: Mapping[tuple[str, ...], str]) -> Any:
    """Return the tree of dicts, lists and arrays that the paths describe. Raise ValueError for gaps."""
    if list(paths) == [()]:
        return _Entries((paths[()],), ())
    groups = {step[1:-1]: rest for step, rest in _grouped(paths).items()}
    if all(key.startswith("'") for key in groups):
        return {key[1:-1]: _nested(rest) for key, rest in groups.items()}
    indexed = {tuple(map(int, key.split(","))): rest for key, rest in groups.items()}
    order = sorted(indexed)
    shape = tuple(last + 1 for last in order[-1])
    if np.prod(shape, dtype=float) != len(order) or order != list(itertools.product(*map(range, shape))):
        raise ValueError
    if all(list(rest) == [()] for rest in indexed.values()):
        return _Entries(tuple(indexed[index][()] for index in order), shape)
    return [_nested(indexed[index]) for index in order]


def _same(first: Any, second: Any) -> bool:
    """Return whether two leaves have the same type and value. A tracer is the same only as itself."""
    if first is second or is_traced(first, second):
        return first is second
    return type(first) is type(second) and bool(
        np.array_equal(first, second) if eqx.is_array(first) else first == second
    )
