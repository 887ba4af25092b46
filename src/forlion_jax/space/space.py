"""The space: every setting that the experimenter can run."""

import itertools
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..backend.static import StaticArray
from ..base import limits
from ..base.checks import choice, distinct_names, finite_array, instance, is_traced, number, whole
from ..base.copies import with_fields
from ..base.errors import DesignError, unknown
from .constraints import Constraint, read_constraints, read_mixture
from .factors import Continuous, Discrete, Factor, Times, as_coordinates, ends_of, factor_for
from .order import Members
from .rows import cells_of, columns_for, first_of_each, named_columns, row_keys

OPT_OUT = "none"  # the name of its parameter, and of its column in a questionnaire
TimesColumns = tuple[tuple[str, tuple[int, ...]], ...]  # the name of each `Times`, with its columns


class Sets(NamedTuple):
    """How a space's points are choice sets. By default, they are not.

    Attributes:
        size: the number of alternatives in a set.
        opt_out: whether each set also offers "none".
        products: the allowed combinations of one alternative's levels, or None for all.
    """

    size: int = 1
    opt_out: bool = False
    products: StaticArray | None = None


class Space(eqx.Module):
    """A design region, made of named factors. A point lists its coordinates in the order given here.

    As a pytree, its leaves are the ends of its ranges.

    Args:
        factors: a `Continuous`, a `Discrete` or `Times` for each name.
        allowed: the only combinations of the discrete factors that can be run: rows in those factors'
            order, or a table with their names. By default, every combination.
        constraints: each a function g in `jnp`, for g(x) <= 0, or text such as "heat + 2 * time <= 90".
        mixture: the names of factors that sum to `total`.
        total: the mixture's sum, such as 100 for percentages, or a batch's weight.

    Example:
        >>> fl.Space({"dose": fl.Continuous(0, 200), "lot": fl.Discrete(["A", "B"])}).names
        ('dose', 'lot')
    """

    names: tuple[str, ...] = eqx.field(static=True)
    _factors: tuple[Factor, ...]
    _allowed: StaticArray | None = eqx.field(static=True)
    _constraints: tuple[Constraint, ...] = eqx.field(static=True)
    mixture: tuple[str, ...] = eqx.field(static=True)
    _capacity: StaticArray | None = eqx.field(static=True)
    total: float = eqx.field(static=True, default=1.0)
    _times: TimesColumns = eqx.field(static=True, default=())
    _sets: Sets = eqx.field(static=True, default=Sets())
    _interchangeable: tuple[Members, ...] = eqx.field(static=True, default=())

    def __init__(
        self,
        factors: Mapping[str, Any],
        *,
        allowed: Any = None,
        constraints: Any = None,
        mixture: Any = None,
        total: float = 1,
    ) -> None:
        instance("The factors", factors, Mapping, "a dict such as {'dose': Continuous(0, 200)}")
        if not factors:
            raise DesignError("The space has no factors. Give at least one.")
        factors, self._times = _a_column_each(factors)
        self.names, self._sets = tuple(factors), Sets()
        self._factors = tuple(factors.values())
        self._allowed = None if allowed is None else StaticArray(_combinations(factors, allowed))
        self._constraints = read_constraints(constraints, factors)
        self.total = number("`total`", total, positive=True)
        self.mixture = read_mixture(mixture, self.total, factors)
        self._capacity = None
        self._interchangeable = tuple(
            members for _, columns in self._times for members in _same_windows(self._factors, columns)
        )
        # A constraint speaks of the sorted times, and could be evaded by another order.
        pairs = [
            (self.names[a], self.names[b])
            for members in self._interchangeable
            for (a,), (b,) in itertools.pairwise(members)
        ]
        if any(constraint.reads(name) for constraint in self._constraints for pair in pairs for name in pair):
            self._constraints += tuple(
                Constraint(f"Q({a!r}) <= Q({b!r})", factors, implied=True) for a, b in pairs
            )

    @classmethod
    def from_table(cls, table: Any, capacity: str | None = None) -> "Space":
        """Build the space that is a finite list of candidate settings.

        Args:
            table: a data frame, or a dict of columns, with a row for each setting.
            capacity: the column that has the most runs that each row can take. Equal rows add theirs.

        Returns:
            A `Space` of discrete factors, in which only these rows are `allowed`.

        Example:
            >>> space = fl.Space.from_table({"x": [-1, 1, 1], "units": [5, 3, 4]}, capacity="units")
            >>> space.allowed.tolist(), space.capacity.tolist()
            ([[-1.0], [1.0]], [5.0, 7.0])
        """
        named = named_columns("the table", table)
        if not named:
            raise DesignError(
                "The table must be a data frame or a dict of columns, with a string to name each column."
            )
        most = None if capacity is None else named.pop(choice("column for `capacity`", capacity, named))
        limits.FACTORS.check("The table", len(named))
        factors = {}
        for name, column in named.items():
            try:
                factors[name] = Discrete(_levels(column))
            except DesignError as error:
                raise DesignError(f"Column {name!r} of the table: {error}") from None
        space = cls(factors, allowed=named)
        return space if most is None else with_capacities(space, encode("the table", named, factors), most)

    def sets(self, size: int, opt_out: bool = False) -> "Space":
        """Build the space of choice sets whose alternatives come from this space, and keep its constraints.

        Args:
            size: the number of alternatives in a set.
            opt_out: whether each set also offers "none", whose utility is the parameter `none`.

        Returns:
            A `Space` with the factors `price@1`, `brand@1`, `price@2` and so on. Sets that differ only in
            order count as one.

        Example:
            >>> space = fl.Space({"price": fl.Continuous(1, 5), "brand": fl.Discrete(["A", "B"])})
            >>> space.sets(2).names
            ('price@1', 'brand@1', 'price@2', 'brand@2')
        """
        size, k = whole("The size of a choice set", size, 2), len(self.names)
        limits.FACTORS.check("A set of this size", size * k)
        if self._sets.size > 1 or self._times or self.capacity is not None:
            raise DesignError(
                "An alternative is described by its attributes alone. Call `sets` on a space with no sets, "
                "Times or capacities in it."
            )
        sets = Space({f"{name}@{j + 1}": f for j in range(size) for name, f in self.factors.items()})
        instance("`opt_out`", opt_out, bool, "True or False")
        if opt_out and OPT_OUT in self.names:
            raise DesignError(f"An attribute is named {OPT_OUT!r}, like the opt-out. Rename it.")
        total = " + ".join(f"Q({name!r})" for name in self.mixture) + f" == {self.total!r}"
        constraints = [*self.constraints, *[total] * bool(self.mixture)]
        limits.CONSTRAINTS.check("A set of this size", size * len(constraints))
        vars(sets).update(
            _constraints=tuple(
                Constraint(constraint, self.factors, (j, size))
                for j in range(size)
                for constraint in constraints
            ),
            _sets=Sets(size, opt_out, self._allowed),
            _interchangeable=(tuple(tuple(range(j * k, j * k + k)) for j in range(size)),),
        )
        return sets

    @property
    def capacity(self) -> np.ndarray | None:
        """The most runs at each row of `allowed`, or None if there is no limit."""
        return None if self._capacity is None else self._capacity.array

    @property
    def constraints(self) -> tuple[Any, ...]:
        """The constraints, as they were given."""
        return tuple(constraint.given for constraint in self._constraints if not constraint.implied)

    @property
    def factors(self) -> dict[str, Factor]:
        """The factors by name, with one for each column of any `Times`."""
        return dict(zip(self.names, self._factors, strict=True))

    @property
    def allowed(self) -> np.ndarray | None:
        """The allowed combinations as coordinates, a row each, or None if all are allowed."""
        size, _, products = self._sets
        if products is None:
            return None if self._allowed is None else self._allowed.array
        limits.NUMBERS.check(
            "The list of allowed sets", len(products.array) ** (size - 1) * size * products.array.size
        )
        return every_set(products.array, size)

    def __repr__(self) -> str:
        if self._sets.size > 1:
            return f"{alternatives(self)!r}.sets({self._sets.size}{', opt_out=True' * self._sets.opt_out})"
        shown = [
            f"{name!r}: Continuous({factor.low}, {factor.high})"
            if isinstance(factor, Continuous)
            else f"{name!r}: {factor!r}"
            for name, factor in with_times(self.factors.items(), self._times).items()
        ]
        limit = "" if self.allowed is None else f", allowed=<{len(self.allowed)} combinations>"
        given = [constraint for constraint in self._constraints if not constraint.implied]
        limit += f", constraints={given}" * bool(given)
        limit += f", mixture={list(self.mixture)}" * bool(self.mixture)
        limit += f", total={self.total:.15g}" * (self.total != 1)
        limit += "" if self.capacity is None else f", capacity=<{self.capacity.sum():g} runs>"
        return f"Space({{{', '.join(shown)}}}{limit})"


def times_of(space: Space) -> TimesColumns:
    """Return the name and the columns of each of a space's `Times`."""
    return space._times  # noqa: SLF001


def _sets_of(space: Space) -> Sets:
    """Return how a space's points are choice sets."""
    return space._sets  # noqa: SLF001


def set_size_of(space: Space) -> int:
    """Return the number of alternatives in a choice set, or 1 if the space's points are not sets."""
    return _sets_of(space).size


def has_opt_out(space: Space) -> bool:
    """Return whether each choice set also offers "none"."""
    return _sets_of(space).opt_out


def table_of(space: Space) -> np.ndarray | None:
    """Return the allowed combinations of levels, or None for all. For sets, they are one alternative's."""
    products = _sets_of(space).products
    return space.allowed if products is None else products.array


def every_set(table: np.ndarray, size: int) -> np.ndarray:
    """Return each ordered choice of so many rows of a table, side by side."""
    return np.hstack([table[rows] for rows in np.indices([len(table)] * size).reshape(size, -1)])


def constraints_of(space: Space) -> tuple[Constraint, ...]:
    """Return a space's constraints as functions, with those that keep interchangeable times in order."""
    return space._constraints  # noqa: SLF001


def interchangeable_in(space: Space) -> tuple[Members, ...]:
    """Return each group of times or alternatives whose order within a point means nothing."""
    return space._interchangeable  # noqa: SLF001


def columns_of(space: Space, what: str, name: Any) -> list[int]:
    """Return the columns of a factor, of some times or of an attribute. `what` is where it was named."""
    groups = {factor: [j] for j, factor in enumerate(space.names)}
    groups |= {times: list(columns) for times, columns in times_of(space)}
    for j, factor in enumerate(space.names if set_size_of(space) > 1 else ()):
        groups.setdefault(factor.rpartition("@")[0], []).append(j)
    return groups[choice(f"factor in {what}", name, groups)]


def with_capacities(space: Space, rows: np.ndarray, most: Any) -> Space:
    """Return the space with the `most` runs that each of `rows` can take, less the rows that take none."""
    most = finite_array("The column of capacities", most)
    if most.shape != (len(rows),) or (most < 0).any() or (most % 1).any() or not most.any():
        raise DesignError("The capacities must be whole numbers of runs, one a row, 0 or more and not all 0.")
    _, first, same = np.unique(row_keys(rows), return_index=True, return_inverse=True)
    most = np.bincount(first[same], most, len(rows))
    return with_fields(space, _allowed=StaticArray(rows[most > 0]), _capacity=StaticArray(most[most > 0]))


def with_times(factors: Iterable[tuple[str, Factor]], times: TimesColumns) -> dict[str, Factor | Times]:
    """Return the factors by name, with each group of time columns joined into one `Times` again."""
    listed, owners = list(factors), {j: (name, columns) for name, columns in times for j in columns}
    joined: dict[str, Factor | Times] = {}
    for j, (name, factor) in enumerate(listed):
        if j not in owners:
            joined[name] = factor
        elif j == owners[j][1][0]:
            joined[owners[j][0]] = Times([ends_of(listed[column][1]) for column in owners[j][1]])
    return joined


def attributes(sets: Space) -> dict[str, Factor]:
    """Return the factors of one alternative in a space of choice sets."""
    first = list(sets.factors.items())[: len(sets.names) // set_size_of(sets)]
    return {name.rpartition("@")[0]: factor for name, factor in first}


def sheet_columns(space: Space) -> tuple[str, ...]:
    """Return the names of the factors' columns in a run sheet."""
    return space.names if set_size_of(space) == 1 else tuple(attributes(space))


def alternatives(sets: Space) -> Space:
    """Return the space that these choice sets draw from. Any mixture in it has become a constraint."""
    constraints = sets.constraints[: len(sets.constraints) // set_size_of(sets)]
    return Space(attributes(sets), allowed=table_of(sets), constraints=constraints)


def _a_column_each(users_factors: Mapping[str, Any]) -> tuple[dict[str, Factor], TimesColumns]:
    """Return the factors with each `Times` split into a factor for each time, and those times' columns."""
    limits.FACTORS.check("The space", len(users_factors))
    names, factors, times = list[str](), list[Factor](), []
    for name, factor in zip(
        distinct_names("Factor names", list(users_factors)), users_factors.values(), strict=True
    ):
        instance(f"Factor {name!r}", factor, (Continuous, Discrete, Times), "a Continuous or a Discrete")
        time_factors = [factor_for(window) for window in factor.windows] if isinstance(factor, Times) else []
        times += [(name, tuple(range(len(names), len(names) + len(time_factors))))] * bool(time_factors)
        names += [f"{name}{j + 1}" for j in range(len(time_factors))] or [name]
        factors += time_factors or [factor]
    limits.FACTORS.check("The space", len(names))
    distinct_names("The factors and the columns of their times", [*names, *(name for name, _ in times)])
    return dict(zip(names, factors, strict=True)), tuple(times)


def _same_windows(factors: Sequence[Factor], columns: Sequence[int]) -> list[Members]:
    """Return the groups of these time columns that share a window, and so are interchangeable.

    An end that is traced is the same only as itself.
    """
    groups: dict[Any, list[tuple[int]]] = {}
    for j in columns:
        window = tuple(id(end) if is_traced(end) else end for end in ends_of(factors[j]))
        groups.setdefault(window, []).append((j,))
    return [tuple(members) for members in groups.values() if len(members) > 1]


def check_is_space(space: Any) -> None:
    """Raise unless the argument is a `Space`."""
    instance("The space", space, Space, "a Space, such as Space({'dose': Continuous(0, 200)})")


def is_concrete(space: Space) -> bool:
    """Return whether no end of a range is traced, and no constraint closes over a tracer."""
    return not is_traced(space) and all(constraint.concrete for constraint in constraints_of(space))


def with_levels_of(space: Space, points: Float[np.ndarray, "points factors"]) -> Space:
    """Return `space` if it has all of these points' levels, or else its factors with those added."""
    per_alternative, wider = len(space.names) // set_size_of(space), {}
    for j, (name, factor) in enumerate(space.factors.items()):
        # An attribute has the same levels in every alternative.
        values = points[:, j % per_alternative :: per_alternative]
        if isinstance(factor, Discrete) and not np.isin(values, factor.codes).all():
            wider[name] = Discrete(np.union1d(factor.codes, values))
    if not wider:
        return space
    sets = _sets_of(space)._replace(products=None)
    return with_fields(Space(space.factors | wider), _times=times_of(space), _sets=sets)


def _levels(column: Any) -> Any:
    """Return a column's distinct levels, or raise if a cell is empty or is neither a number nor a string.

    Numbers are in rising order. Strings are as a categorical column lists them, or else as they first appear.
    """
    cells = cells_of("A column", column)
    empty = DesignError("A cell is empty. Fill it in, or drop its row.")
    if isinstance(cells, np.ndarray):
        if np.isnan(cells).any():
            raise empty
        return np.unique(cells)
    present = dict.fromkeys(cells)
    # NaN differs from itself, and comparing pandas' NA gives NA.
    if any(
        value is None or not isinstance(value == value, bool | np.bool_) or value != value
        for value in present
    ):
        raise empty
    if odd := [value for value in present if not isinstance(value, str | numbers.Real | np.bool_)]:
        raise DesignError(
            f"{odd[0]!r} is neither a number nor a string. Convert the column, as with .astype(str)."
        )
    if not any(isinstance(value, str) for value in present):
        return sorted(present)
    listed = getattr(getattr(column, "dtype", None), "categories", present)
    return [level for level in listed if level in present]


def _combinations(factors: Mapping[str, Factor], allowed: Any) -> np.ndarray:
    """Return the `allowed` combinations of the discrete factors as coordinates, each once."""
    discrete = {name: factor for name, factor in factors.items() if isinstance(factor, Discrete)}
    if not discrete:
        raise DesignError(
            "`allowed` lists combinations of discrete factors, and there is none. Leave it out."
        )
    if extra := [name for name in named_columns("`allowed`", allowed) or () if name not in discrete]:
        raise unknown("discrete factor in `allowed`:", extra[0], discrete)
    rows = encode("`allowed`", allowed, discrete)
    return rows[first_of_each(rows)]


def encode(what: str, table: Any, factors: Mapping[str, Factor]) -> Float[np.ndarray, "points factors"]:
    """Return a table's settings as coordinates, or raise if one is not a setting of its factor.

    `what` names the table in messages.
    """
    columns = columns_for(what, table, list(factors))
    pairs = zip(factors.items(), columns, strict=True)
    try:
        return np.column_stack([as_coordinates(factor, name, column) for (name, factor), column in pairs])
    except DesignError as error:
        raise DesignError(f"In {what}: {error}") from None
