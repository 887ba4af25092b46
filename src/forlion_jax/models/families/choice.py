"""Discrete choice experiments."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...backend.arrays import Array
from ...backend.traces.tracing import Traced
from ...base.errors import DesignError
from ...space.space import OPT_OUT, Space, attributes, check_is_space, has_opt_out, set_size_of
from ..base import Trace
from ..local.linked import Linked
from ..traits import ResponseKind, Traits
from .family import Family, options_in
from .mlm import MLM


class Choice(MLM):
    """The conditional logit: alternative j of a set is chosen in proportion to exp(hfunc(x)[j] @ theta).

    A point is a choice set, and a weight is its share of the questions. It is the `MLM` whose link is
    "baseline", on each alternative's difference from the last.

    Args:
        hfunc: `jnp` code from one set to an array with a row of p predictors for each alternative. If the
            sets have an opt-out, it has a last row for that.
        parameters: names for the p parameters.
        named: whether `hfunc` takes the set as a dict by factor name.
        known: the names of any parameters that will not be estimated. theta still gives their values.

    Example:
        A set here is a pair of alternatives, each with a price and a size.

        >>> fl.Choice(lambda x: x.reshape(2, 2), parameters=["price", "size"]).parameters
        ('price', 'size')
    """

    def __init__(
        self,
        hfunc: Callable[[Any], Any],
        *,
        parameters: Sequence[str] | None = None,
        named: bool = False,
        known: Sequence[str] = (),
    ) -> None:
        differences = _Differences(hfunc) if callable(hfunc) else hfunc
        super().__init__(differences, "baseline", parameters=parameters, named=named, known=known)

    @classmethod
    def from_formula(  # type: ignore[override]
        cls, formula: str, sets: Space, *, parameters: Sequence[str] | None = None, known: Sequence[str] = ()
    ) -> "Choice":
        """Build the choice model in which a Wilkinson formula is one alternative's utility.

        Args:
            formula: text such as "price + brand".
            sets: the space of choice sets, from `Space.sets`.
            parameters: names for the parameters, in place of the formula's.
            known: as for `Choice`.

        Returns:
            The model. It has no intercept, which would be the same for every alternative. An opt-out has
            the utility `none`, which is the last parameter.

        Example:
            >>> space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
            >>> fl.Choice.from_formula("x", space.sets(2)).parameters
            ('x',)
        """
        utilities = _Utilities(formula, sets)
        return cls(utilities, parameters=utilities.names if parameters is None else parameters, known=known)

    @property
    def hfunc(self) -> Callable[[Any], Any]:
        """The function from a set to its alternatives' predictors, as it was given."""
        return self._hfunc.given.rows  # type: ignore[attr-defined]

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(response=ResponseKind.CHOICE)

    def __repr__(self) -> str:
        return f"Choice({getattr(self.hfunc, '__name__', None) or repr(self.hfunc)})"

    def _bind(self, space: Space, size: int, dtype: Any) -> Linked:
        local = super()._bind(space, size, dtype)
        if has_opt_out(space) and local.shape[0] != set_size_of(space):
            raise DesignError(
                f"The sets have {set_size_of(space)} alternatives and an opt-out, and hfunc returns "
                f"{local.shape[0] + 1} rows. Add a last row for the opt-out, with a constant of its own."
            )
        return local

    def _local(self, trace: Trace, size: int) -> Linked:
        return _Compared(**vars(super()._local(trace, size)))

    def _check_rows(self, traced: Traced, points: np.ndarray) -> None:
        """Accept any rows, since a last row of zeros only means that the last two alternatives are alike."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Compared(Linked):
    """A choice model as kernels see it, which has its own advice and no block effects."""

    advice = (
        "A choice tells only of the attributes that differ within its set. Let each of them differ, or drop "
        "its terms."
    )
    compares_alternatives = True

    def block_effects(self, rows: Array) -> Array:
        """Return a column of zeros: a block adds to every alternative's utility, so it changes no choice."""
        return np.zeros((self.shape[0], 1))


class _Differences(eqx.Module):
    """The MLM's `hfunc` for a choice model: each alternative's predictors less those of the last."""

    rows: Any

    def __call__(self, point: Any) -> jax.Array:
        rows = jnp.asarray(self.rows(point))
        if rows.ndim != 2 or len(rows) < 2:
            raise DesignError(
                f"A Choice's hfunc must return a row for each of two or more alternatives, not shape "
                f"{rows.shape}."
            )
        return rows[:-1] - rows[-1]

    def check_space(self, space: Space) -> None:
        """Raise if the predictors come from a formula that does not suit `space`."""
        if isinstance(self.rows, _Utilities):
            self.rows.check_space(space)


class _Utilities:
    """A formula's predictors, for each alternative of a set."""

    def __init__(self, text: str, sets: Space) -> None:
        from ..formulas.formula import Formula

        check_is_space(sets)
        if set_size_of(sets) < 2:
            raise DesignError("A choice model needs a space of sets. Make one with space.sets(2) for pairs.")
        self._size, self._formula = set_size_of(sets), Formula(text, Space(attributes(sets)), intercept=False)
        self.names, self.terms, self.bases = self._formula.names, self._formula.terms, self._formula.bases
        self._opt_out = has_opt_out(sets)
        if self._opt_out:
            self.names, self.terms = [*self.names, OPT_OUT], {**self.terms, OPT_OUT: (len(self.names),)}
        self.definition = {"family": "choice", "formula": text, "space": sets}
        for name in self._formula.factors:
            if len(getattr(attributes(sets)[name], "codes", (0, 1))) < 2:
                raise DesignError(
                    f"{name!r} has one level, so it never differs within a set, and no choice tells its "
                    "effect. Give it more levels, or drop it from the formula."
                )

    def __call__(self, point: jax.Array) -> jax.Array:
        rows = jax.vmap(self._formula)(jnp.reshape(point, (self._size, -1)))
        return jnp.pad(rows, (0, 1)).at[-1, -1].set(1) if self._opt_out else rows

    def __repr__(self) -> str:
        return repr(self._formula)

    def check_space(self, space: Space) -> None:
        """Raise unless `space` has sets of the same size, with attributes that suit the formula."""
        if (set_size_of(space), has_opt_out(space)) != (self._size, self._opt_out):
            raise DesignError(
                f"The model was made for sets of {self._size} alternatives, and this space is another. Give "
                f"the same space.sets({self._size}{', opt_out=True' * self._opt_out}) to both."
            )
        self._formula.check_space(Space(attributes(space)))


def _from_keys(keys: dict[str, Any], sets: Space) -> Choice:
    """Build a choice model from the keys of a config or a saved design."""
    return Choice.from_formula(keys["formula"], sets, **options_in(keys))


FAMILY = Family(_from_keys, takes_sets=True)
