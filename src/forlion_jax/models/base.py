"""The base classes of models: `Model`, which the user builds, and `Local`, which kernels evaluate."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ..backend.arrays import Array
from ..backend.settings import eagerly
from ..backend.traces.tracing import Forms, Function, Traced
from ..base import limits
from ..base.checks import distinct_names, instance, one_or_more_names, sequence
from ..base.copies import with_fields
from ..base.errors import DesignError
from ..parameters.names import position
from ..parameters.structure import Structure, is_tree
from ..space.pool import sample_points
from ..space.region import Region
from ..space.skips import within_windows
from ..space.space import Space, TimesColumns, is_concrete, times_of, with_levels_of
from .gradients.differences import FALLBACK, Fallback
from .point_form import PointForm
from .responses.base import Observed, Responses, Units
from .responses.distributions import Distribution
from .roots import cholesky_root
from .traits import ResponseKind, Traits

# The pair (X, U), for which the information is X'UX. A U of None stands for the identity.
Parts = tuple[jax.Array, jax.Array | None]
Moments = tuple[jax.Array, jax.Array]  # the mean of each response, and its variance
# This traces a function whose first argument is a point, given the lengths of its other arguments.
Trace = Callable[..., Traced]


class Fault(NamedTuple):
    """The reason why the information is not finite at a point.

    Attributes:
        draw: the index of the draw at fault, or None if theta is not to blame.
        cause, remedy: the parts of the error message that say what is wrong and what to do.
        parameter: the index of the parameter whose term is not finite, if that is known.
        everywhere: whether theta alone is to blame, whatever the point.
    """

    draw: int | None
    cause: str
    remedy: str
    parameter: int | None = None
    everywhere: bool = False


class Local(abc.ABC):
    """A model as kernels see it: its information at one point, for one theta.

    Kernels are cached by this object's equality, so each kind is a frozen dataclass. It is also a pytree,
    whose children are its functions.

    Attributes:
        shape: (r, p), the shape of X in `parts`.
        smooth: whether autodiff can differentiate `parts`. If not, finite differences are used.
        shares_rows: whether X is the same for every theta, so that a mean over draws keeps its rank.
        evaluations: about how many times `parts` calls the user's function, as a quadrature does.
        known: how many more values follow the p parameters in theta. They are not estimated.
        advice: what may make every parameter estimable.
        compares_alternatives: whether it is a conditional logit, whose X is each alternative's difference
            from the last.
    """

    shape: tuple[int, int]
    smooth: bool
    shares_rows = False
    advice = ""
    compares_alternatives = False

    @property
    def known(self) -> int:
        """The number of values that follow the p parameters in theta, and are not estimated."""
        return 0

    @property
    def evaluations(self) -> int:
        """The rough number of times that `parts` calls the user's function."""
        return 1

    @property
    def differentiated(self) -> tuple[int, ...] | None:
        """The entries of theta that the user's functions take, if only values and gradients are needed.

        It is None if the model needs anything else of them.
        """
        return None

    @abc.abstractmethod
    def parts(self, point: Float[jax.Array, " factors"], theta: Float[jax.Array, " parameters"]) -> Parts:
        """Return X and U, for which the information at the point is X'UX. None stands for the identity."""

    @abc.abstractmethod
    def fault(
        self, point: Float[np.ndarray, " factors"], draws: Float[np.ndarray, "draws parameters"]
    ) -> Fault:
        """Return the reason why the information is not finite at a point, under one of the draws."""

    def root(
        self, rows: Float[jax.Array, "rows parameters"], middle: Float[jax.Array, "rows rows"] | None
    ) -> Float[jax.Array, "rows parameters"]:
        """Return a root Z with Z'Z = X'UX, where X is `rows` and U is `middle`."""
        return rows if middle is None else (cholesky_root(middle)[:, :, None] * rows[None]).sum(axis=1)

    def with_fallback(self, fallback: Fallback = FALLBACK) -> Self:
        """Return a slower form of the model that is finite at more points, or this one if there is none."""
        return self

    def predictions(self) -> "Local | None":
        """Return the model whose X is the gradient of this one's mean response, or None if it has no mean."""
        return None

    def moments(self, point: jax.Array, theta: jax.Array, effect: jax.Array) -> Moments:
        """Return the mean and the variance of each response of one unit, in a block with this `effect`.

        Several categories each have their probability as both, as the cells of Pearson's statistic do.
        """
        raise NotImplementedError

    @property
    def is_correlated(self) -> bool:
        """Whether the errors of one run's responses may be correlated."""
        return False

    def responses_of(self, units: Units, traits: Traits) -> Responses:
        """Return the responses of these units, which every fit and simulation is written on.

        Only a model whose traits name a kind of response is asked for them.
        """
        raise NotImplementedError

    def likelihood_of(self, observed: Observed, kind: ResponseKind, scaled: bool) -> tuple[Responses, Array]:
        """Return the responses of rows that may be traced, and the observed ones as a set of those.

        If `scaled`, a normal model's variance is known only up to a factor.
        """
        raise NotImplementedError

    def distribution(self, point: jax.Array, theta: jax.Array, kind: ResponseKind) -> Distribution:
        """Return the distribution of one run's response, which is of this `kind`."""
        raise NotImplementedError

    def skipping(self, columns: tuple[int, ...]) -> Self:
        """Return the form of the model for points that may lack some of the times in these columns."""
        raise DesignError(
            "A time is missing, and this model does not give a response for each time. Fill it in, or use a "
            "Population or a Nonlinear model whose mean returns a row for each sample."
        )

    def block_effects(self, rows: Array) -> Array:
        """Return the further columns of X, of shape (r, q), for the q effects of a run's block."""
        raise DesignError(
            "Blocks shift a run's mean or its linear predictor, and this model has neither. Leave out "
            "`blocks`, or give the model a factor for them."
        )

    def arguments(self, theta: Array) -> Array:
        """Return the entries of theta that the user's functions take, in their order."""
        return theta if self.differentiated is None else theta[np.array(self.differentiated, int)]


class Model(eqx.Module):
    """The base class of every model, which holds the user's functions and the parameters' names.

    The functions are checked when the sizes of a point and of theta are known.

    With `named=True`, the model that a result keeps also knows the factors' names and theta's structure.
    """

    _takes_theta: ClassVar[bool] = True

    parameters: tuple[str, ...] | None = eqx.field(static=True)
    named: bool = eqx.field(static=True)
    known: tuple[str, ...] = eqx.field(static=True)
    _factors: tuple[str, ...] | None = eqx.field(static=True)
    _times: TimesColumns = eqx.field(static=True)
    _structure: Structure | None = eqx.field(static=True)

    def __init__(self, parameters: Any, named: bool, known: Sequence[str]) -> None:
        instance("`named`", named, bool, "True or False")
        self.named, self._factors, self._times, self._structure = named, None, (), None
        if named and self._takes_theta and is_tree(parameters):
            self._structure = Structure.of(parameters)[0]
            parameters = self._structure.names
        self.parameters, self.known = parameter_names(parameters), one_or_more_names("`known`", known)

    @property
    def _forms(self) -> Forms:
        """The converters from x and theta, as vectors, to the arguments of the user's functions."""
        return (PointForm(self._factors, self._times), self._structure) if self._factors else ()

    def _with_factors(self, factors: Sequence[str], times: TimesColumns) -> Self:
        """Return a copy that knows the factor names by which its functions take x."""
        return with_fields(self, _factors=tuple(factors), _times=times)

    def _with_example(self, theta: Any, names: tuple[str, ...] | None) -> Self:
        """Return a copy that keeps a value of theta, if its functions cannot be traced without one."""
        return self

    @property
    def _last_argument(self) -> Any:
        """The values of a function's last argument at which its look-ups in arrays are checked."""
        return 1.0

    def _bind(self, space: Space, size: int, dtype: Any) -> Local:
        """Return the `Local` form of the model in this precision, checked against the space.

        `size` is the length of the user's theta.
        """

        def trace(function: Function, *sizes: int) -> Traced:
            last = self._last_argument
            return traced_on(function, space, *sizes, dtype=dtype, forms=self._forms, last=last)

        return self._local(trace, size)

    def _direct(self, probes: np.ndarray, size: int, dtype: Any) -> Local:
        """Return the `Local` form of the model when there is no space, checked at the points `probes`."""

        def trace(function: Function, *sizes: int) -> Traced:
            return function.traced(probes.shape[1], *sizes, dtype=dtype, forms=self._forms)

        return self._local(trace, size)

    @abc.abstractmethod
    def _local(self, trace: Trace, size: int) -> Local:
        """Return the `Local` form for a theta of length `size`, from the functions as `trace` gives them."""

    @property
    @abc.abstractmethod
    def _traits(self) -> Traits:
        """The facts that the model declares about itself."""


def traits_of(model: Model) -> Traits:
    """Return what a model declares about itself."""
    return model._traits._replace(structure=model._structure)  # noqa: SLF001


def known_among(model: Model, names: Sequence[str] | None) -> tuple[str, ...]:
    """Return the parameters that are not estimated, as `names` spells them and in its order."""
    positions = {position(name, names, len(names or ())) for name in model.known}
    if names and len(positions) == len(names):
        raise DesignError("Every parameter is `known`, so there is nothing to design for. Leave one out.")
    return tuple(name for j, name in enumerate(names or ()) if j in positions)


def local_on(model: Model, space: Space, size: int, dtype: Any = np.float64) -> Local:
    """Return a model's information at one point, checked against a space and a theta of length `size`."""
    return with_fields(model, _times=times_of(space))._bind(space, size, dtype)  # noqa: SLF001


def local_at(model: Model, probes: np.ndarray, size: int, dtype: Any) -> Local:
    """Return a model's information at one point, where there is no space to check it on but some `probes`."""
    return model._direct(probes, size, dtype)  # noqa: SLF001


def factor_names(model: Model) -> tuple[str, ...] | None:
    """Return the names that a model with `named=True` takes x by, once it has met a space."""
    return model._factors  # noqa: SLF001


def traced_on(
    function: Function,
    space: Space,
    *more_sizes: int,
    dtype: Any = np.float64,
    forms: Forms = (),
    last: Any = 1.0,
) -> Traced:
    """Trace a function whose first argument is a point, and check it against the space.

    `more_sizes` are the lengths of its other arguments. Its look-ups in arrays are checked at points from all
    over the region, with the values in `last` for the last of those arguments.
    """
    if check := getattr(function.given, "check_space", None):
        check(space)
    limits.PARAMETERS.check("theta", max(more_sizes, default=0))
    traced = function.traced(len(space.names), *more_sizes, dtype=dtype, forms=forms)
    if traced.looks_up and traced.smooth and (points := points_to_check(traced, space, 4096)) is not None:
        more = [np.ones((4096, n)) for n in more_sizes]
        traced.check_look_ups(points, *more[:-1], *(np.resize(last, vectors.shape) for vectors in more[-1:]))
    return traced


def points_to_check(traced: Traced, space: Space, count: int) -> Float[np.ndarray, "points factors"] | None:
    """Return points from all over the region, or None if the region or the function holds tracers."""
    if traced.closed_over or not is_concrete(space):
        return None
    with eagerly():
        return sample_points(Region(space), count)


def checked_shape(rows: int, size: int) -> tuple[int, int]:
    """Return the shape (r, p) for a `Local`, and raise if it exceeds the limits on a model's size."""
    limits.PARAMETERS.check("The model", size)
    limits.ROWS.check("The model", rows)
    limits.ROOT.check("The model", min(rows, size) * size)
    return rows, size


def check_levels(model: Model, space: Space, size: int, points: np.ndarray, what: str) -> None:
    """Check that a model which suits `space` also knows the levels of some runs, which may lie outside it."""
    if (wider := with_levels_of(space, within_windows(space, points))) is space:
        return
    try:
        local_on(model, wider, size)
    except DesignError:
        raise DesignError(
            f"{what} has levels that the model does not know: it needs {wider}. Correct them, or add them to "
            "the space."
        ) from None


def parameter_names(names: Sequence[str] | None) -> tuple[str, ...] | None:
    """Return the parameters' names as a tuple, checked to be distinct, or None if there are none."""
    return None if names is None else distinct_names("Parameter names", sequence("`parameters`", names))
