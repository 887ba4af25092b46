"""What every model offers."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from ..errors import DesignError, choice, distinct_names, listing, sequence
from ..space.pool import sample_points
from ..space.region import Region, Space
from .tracing import Traced


class _Function:
    """The user's function, with its traces by number of factors."""

    def __init__(self, function: Callable[[jax.Array], Any]) -> None:
        self.function = function
        self.traces: dict[int, Traced] = {}


class Model(eqx.Module):
    """A model whose information at x is X'UX, where X = hfunc(x) and U depends on X @ theta alone."""

    links: ClassVar[dict[str, Callable[[jax.Array], jax.Array]]]

    _hfunc: _Function = eqx.field(static=True)
    link: str = eqx.field(static=True)
    parameters: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self, hfunc: Callable[[jax.Array], Any], link: str, parameters: Sequence[str] | None
    ) -> None:
        family = type(self).__name__
        if not callable(hfunc):
            raise DesignError(
                f"hfunc must be a function of one point. For a formula, use {family}.from_formula."
            )
        self._hfunc = _Function(hfunc)
        self.link = choice(f"{family} link", link, self.links)
        self.parameters = (
            None
            if parameters is None
            else distinct_names("Parameter names", sequence("`parameters`", parameters))
        )

    @property
    def hfunc(self) -> Callable[[jax.Array], Any]:
        return self._hfunc.function

    def __repr__(self) -> str:
        function = getattr(self.hfunc, "__name__", None) or repr(self.hfunc)
        return f"{type(self).__name__}({function}, link={self.link!r})"

    def _trace(self, size: int) -> Traced:
        """`hfunc`, checked for points of `size` coordinates."""
        if size not in self._hfunc.traces:
            with jax.enable_x64(True):
                traced = Traced(self.hfunc, size)
            self._check_shape(traced.shape)
            if self.parameters is not None and len(self.parameters) != traced.shape[-1]:
                raise DesignError(
                    f"hfunc has {traced.shape[-1]} columns, and there are {len(self.parameters)} names: "
                    f"{listing(self.parameters)}. Give one name for each column."
                )
            self._hfunc.traces[size] = traced
        return self._hfunc.traces[size]

    def _bind(self, space: Space) -> Traced:
        """`hfunc`, checked against the space that it is used on."""
        if check := getattr(self.hfunc, "check_space", None):
            check(space)
        traced = self._trace(len(space.names))
        if traced.looks_up:
            traced.check_look_ups(sample_points(Region(space), 4096))
        return traced

    @abc.abstractmethod
    def _check_shape(self, shape: tuple[int, ...]) -> None: ...

    def _check_rows(self, traced: Traced, points: np.ndarray) -> None:
        """Refuse an `hfunc` whose values at `points` show it to be wrongly written."""

    def _fault(self, logits: np.ndarray) -> tuple[int, str, str] | None:
        """The first row of `logits` that the link cannot take, what is wrong with it, and the remedy."""
        return None
