"""Nonlinear regression."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np

from ...backend.settings import eagerly
from ...backend.traces.tracing import Forms, Function, Traced
from ...base.checks import choice, finite_array, instance, is_traced, traced_array
from ...base.copies import with_fields
from ...base.errors import DesignError
from ...parameters.align import typical_value
from ...space.probes import probe_points
from ...space.region import Region
from ...space.space import Space, is_concrete
from ..base import Model, Trace, checked_shape, parameter_names, traced_on
from ..costly.black_box import BlackBox
from ..local.counted import Counted
from ..local.normal import Normal
from ..point_form import PointForm
from ..traits import ResponseKind, Traits
from .family import Family, options_in

_COUNTED = {"binomial": ResponseKind.BINARY, "poisson": ResponseKind.COUNT}


class Nonlinear(Model):
    """A nonlinear regression model, whose responses have any mean.

    Args:
        mean: `jnp` code, `mean(x, theta)`, that gives one response or a vector of them. It may solve an ODE
            with diffrax.
        variance: a number, one for each response or a covariance matrix; or `variance(x, theta)`, which
            gives one of those. By default, 1. What it tells about theta counts as information.
        parameters: names for the entries of theta. With `named=True`, an example of theta serves too.
        quasi: count only what the mean tells about theta, as quasi-likelihood and weighted least squares do.
        named: whether x arrives as a dict by factor name, and theta as the pytree that was given.
        black_box: whether `mean` and any `variance` are plain Python functions of NumPy arrays, such as one
            that calls `solve_ivp`. Their gradients then come from differences, whose error is checked.
        known: the names of any parameters that will not be estimated. theta still gives their values.
        family: "binomial" if the mean is the probability of a success, or "poisson" if it is that of a count.
            By default, the responses are normal.

    Example:
        The information is the square of the mean's derivative, which at theta = 0 is -x.

        >>> model = fl.Nonlinear(lambda x, theta: jnp.exp(-theta[0] * x[0]))
        >>> fl.information(model, [0], [2], [1]).round().tolist()
        [[4.0]]
    """

    _mean: Function
    _variance: Function | None
    quasi: bool = eqx.field(static=True)
    black_box: bool = eqx.field(static=True)
    family: str | None = eqx.field(static=True)
    _example: tuple[float, ...] | None = eqx.field(static=True)  # a theta to try a black box on

    def __init__(
        self,
        mean: Callable[[Any, Any], Any],
        variance: Any = None,
        *,
        parameters: Any = None,
        quasi: bool = False,
        named: bool = False,
        black_box: bool = False,
        known: Sequence[str] = (),
        family: str | None = None,
    ) -> None:
        if not callable(mean):
            raise DesignError(
                "`mean` must be a function of x and theta. For text, use Nonlinear.from_formula."
            )
        self.family = None if family is None else choice("family", family, _COUNTED)
        if family is not None and (variance is not None or quasi):
            raise DesignError(
                f"A {family} response has a variance of its own. Leave out `variance` and `quasi`."
            )
        self._mean = Function("mean", mean, "x", "theta")
        if variance is not None and not callable(variance):
            variance = _constant(variance)
        self._variance = None if variance is None else Function("variance", variance, "x", "theta")
        instance("`quasi`", quasi, bool, "True or False")
        instance("`black_box`", black_box, bool, "True or False")
        self.quasi, self.black_box, self._example = quasi, black_box, None
        super().__init__(parameters, named, known)

    @classmethod
    def from_formula(
        cls,
        formula: str | Sequence[str],
        space: Space,
        variance: Any = None,
        *,
        parameters: Sequence[str] | None = None,
        quasi: bool = False,
        known: Sequence[str] = (),
        family: str | None = None,
    ) -> "Nonlinear":
        """Build the model whose mean is an arithmetic expression.

        Args:
            formula: text such as "V * x / (K + x)", or a list with an expression for each response. Names
                that are not factors are the parameters.
            space: the space whose factors the formula names.
            variance: as for `Nonlinear`; or such text, in which `mean` stands for the response's mean.
            parameters: the parameters' order; by default, that in which they appear.
            quasi, known, family: as for `Nonlinear`.

        Returns:
            The model.

        Example:
            >>> space = fl.Space({"x": fl.Continuous(0, 10)})
            >>> fl.Nonlinear.from_formula("V * x / (K + x)", space).parameters
            ('V', 'K')
        """
        from ..formulas.equations import equations

        mean, variance = equations(formula, variance, space, parameter_names(parameters))
        return cls(mean, variance, parameters=mean.parameters, quasi=quasi, known=known, family=family)

    @property
    def mean(self) -> Callable[[Any, Any], Any]:
        """The mean function, as it was given."""
        return self._mean.given

    @property
    def variance(self) -> Callable[[Any, Any], Any] | None:
        """The variance as a function of x and theta, or None if it was left out."""
        return None if self._variance is None else self._variance.given

    @property
    def _traits(self) -> Traits:
        if self.family is not None:
            return Traits(_COUNTED[self.family], definition=self._definition())
        by_least_squares = self.variance is None or self.quasi
        return Traits(ResponseKind.NORMAL, needs_sigma=by_least_squares, definition=self._definition())

    def _definition(self) -> dict[str, Any] | None:
        """Return the keys that the model was made from, or None if its mean or its variance is code."""
        mean, variance = (getattr(part, "definition", None) for part in (self.mean, self.variance))
        if mean is None or (variance is None and self.variance is not None):
            return None
        keys = {"family": "nonlinear", "variance": variance and variance["formula"], "quasi": self.quasi}
        return mean | keys | ({"distribution": self.family} if self.family else {})

    def __repr__(self) -> str:
        variance, family = f", variance={self._variance!r}", f", family={self.family!r}"
        return f"Nonlinear({self._mean!r}{variance * bool(self._variance)}{family * bool(self.family)})"

    @property
    def _forms(self) -> Forms:
        """The converters to the functions' arguments.

        A formula takes each time by its column's name, so only code gets the times sorted.
        """
        if self.named or not self._times or hasattr(self.mean, "definition"):
            return super()._forms
        return (PointForm(None, self._times),)

    def _with_example(self, theta: Any, names: tuple[str, ...] | None) -> Self:
        if not self.black_box or theta is None or is_traced(theta):
            return self
        return with_fields(self, _example=tuple(typical_value(theta, names).tolist()))

    def _bind(self, space: Space, size: int, dtype: Any) -> Normal:
        if self.black_box:
            with eagerly():
                probes = probe_points(Region(space)) if is_concrete(space) else np.ones((1, len(space.names)))
            return self._direct(probes, size, dtype)

        def trace(function: Function, size: int) -> Traced:
            """Trace the mean or the variance on the space, and check any calls that it makes to Python."""
            traced_function = traced_on(function, space, size, dtype=dtype, forms=self._forms)
            if traced_function.calls_back:
                _check_callbacks(traced_function, len(space.names), size)
            return traced_function

        return self._local(trace, size)

    def _direct(self, probes: np.ndarray, size: int, dtype: Any) -> Normal:
        def trace(function: Function, size: int) -> Traced:
            """Trace the mean or the variance. A black box is first tried at an example of theta."""
            if not self.black_box or isinstance(function.given, _Constant):
                return function.traced(probes.shape[1], size, dtype=dtype, forms=self._forms)
            theta = np.array(self._example) if len(self._example or ()) == size else np.ones(size)
            box = BlackBox(function.name, function.given, self._forms, probes).tried_at(theta)
            boxed = Function(function.name, box, *function.arguments)
            return boxed.traced(probes.shape[1], size, dtype=dtype)

        return self._local(trace, size)

    def _local(self, trace: Trace, size: int) -> Normal:
        """Return the `Local` form of a normal model, after checking the shapes of its mean and variance.

        Its X has a row for each response. If the variance tells about theta, X also has a row for each of
        the variance's distinct entries.
        """
        variance = None if self._variance is None else trace(self._variance, size)
        mean = trace(self._mean, size)
        rank = n = math.prod(mean.shape)
        if not n:
            raise DesignError("`mean` returns an empty array. Return a number, or one for each response.")
        if self.family is not None:
            if n > 1:
                raise DesignError(
                    f"A {self.family} model has one response, and `mean` returns {n}. Return one."
                )
            shape, is_binary = checked_shape(1, size), self.family == "binomial"
            return Counted(mean, None, shape, mean.smooth, mean.needs_reverse, is_binary=is_binary)
        if variance is not None and variance.shape not in [(), (1,), (n,), (n, n)]:
            raise DesignError(
                f"The variance has shape {variance.shape}, and the mean {mean.shape}. Give one number, one "
                "for each response, or their covariance matrix."
            )
        if variance is not None and variance.reads[1] and not self.quasi:
            rank += n * (n + 1) // 2 if len(variance.shape) == 2 else n
        parts = [mean] if variance is None else [mean, variance]
        smooth = all(part.smooth for part in parts)
        reverse = any(part.needs_reverse for part in parts)
        return Normal(mean, variance, checked_shape(rank, size), smooth, reverse)


def _check_callbacks(function: Traced, factors: int, parameters: int) -> None:
    """Raise if a function's calls to Python keep JAX from batching it or differentiating it in theta."""
    jacobian = (jax.jacrev if function.needs_reverse else jax.jacfwd)(function, 1)
    shapes = [jax.ShapeDtypeStruct((2, size), function.dtype) for size in (factors, parameters)]
    try:
        with function.eagerly():
            jax.eval_shape(jax.vmap(jacobian), *shapes)
    except (ValueError, NotImplementedError):
        raise DesignError(
            f"`{function.name}` calls Python through a callback that JAX cannot differentiate or batch. "
            "Write it as a plain function of NumPy arrays, with no callback, and pass black_box=True."
        ) from None


def _constant(variance: Any) -> Callable[[jax.Array, jax.Array], Any]:
    """Return a constant variance, which may be traced, as a function of x and theta."""
    if not is_traced(variance):
        return _Constant(variance)
    value = traced_array("`variance`", variance)
    return lambda point, theta: value


class _Constant:
    """A variance that is the same at every point and theta, and is checked to be positive definite."""

    def __init__(self, variance: Any) -> None:
        self.value = finite_array("`variance`", variance)
        self.definition = {"formula": self.value.tolist()}
        square = self.value.ndim == 2 and self.value.shape == self.value.T.shape
        if ((np.linalg.eigvalsh(self.value) if square else self.value) <= 0).any():
            raise DesignError(f"`variance` must be positive{' definite' * square}, not {variance!r}.")

    def __call__(self, point: jax.Array, theta: jax.Array) -> np.ndarray:
        return self.value

    def __repr__(self) -> str:
        return repr(self.value.tolist())


def _from_keys(keys: dict[str, Any], space: Space) -> Nonlinear:
    """Build a nonlinear model from the keys of a config or a saved design."""
    if ("formula" in keys) == ("mean" in keys):
        raise DesignError("Give exactly one of 'formula', 'mean' in [model].")
    formula = keys["formula" if "formula" in keys else "mean"]
    return Nonlinear.from_formula(
        formula, space, family=keys.get("distribution"), **options_in(keys, "variance", "quasi")
    )


FAMILY = Family(
    _from_keys, required=(), optional=("formula", "mean", "variance", "quasi", "distribution", "parameters")
)
