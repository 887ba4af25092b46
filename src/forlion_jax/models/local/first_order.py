"""The information of one subject in a nonlinear mixed model, linearised about the typical subject.

Let J and L be the mean's Jacobians in the fixed and in the random effects. A subject's responses have the
covariance V = L Omega L' + diag(proportional * mean^2 + additive). The information is J'V^-1 J for the
fixed effects, and tr(V^-1 V_m V^-1 V_n) / 2 for the variances, where V_m is a derivative of V. The full form
takes that trace over the fixed effects too.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...backend.arrays import Array, namespace, summed, tiny
from ...backend.rows import on_each_row
from ...base.errors import DesignError
from ...space.skips import repeated
from ..base import Fault, Local, Parts
from ..gradients.differences import FALLBACK, Fallback, filled_in
from ..gradients.slopes import with_slopes
from ..roots import pivoted_root
from .skips import Skips

_LEAST_PIVOT = 1e-12  # the least share of a random effect's variance that the others must leave unexplained


class Effects(NamedTuple):
    """The places of the parts of a mixed model in theta, which has any known values last.

    Attributes:
        fixed: the place of each of the mean's parameters.
        random: which of those vary between subjects, and `lognormal` how.
        between: the place of each random effect's variance, and then of each covariance.
        pairs: the row and the column of each of those in Omega.
        proportional, additive: the place of each response's error variance of that kind, or -1 for none.
        full: whether the information counts what V tells about the fixed effects.
    """

    names: tuple[str, ...]
    fixed: tuple[int, ...]
    random: tuple[int, ...]
    lognormal: tuple[bool, ...]
    between: tuple[int, ...]
    pairs: tuple[tuple[int, ...], ...]
    proportional: tuple[int, ...]
    additive: tuple[int, ...]
    full: bool

    @property
    def variances(self) -> list[int]:
        """The places in theta of all the variances, between subjects and within them."""
        return sorted([*self.between[: len(self.random)], *self.within])

    @property
    def is_correlated(self) -> bool:
        """Whether Omega has any entry off its diagonal."""
        return len(self.between) > len(self.random)

    def omega(self, theta: Array) -> Float[Array, "effects effects"]:
        """Return the covariance matrix of the random effects."""
        places = np.full((len(self.random),) * 2, -1)
        rows, columns = np.reshape(self.pairs, (-1, 2)).T.astype(int)
        places[rows, columns] = places[columns, rows] = self.between
        return theta[places] * (places >= 0)

    @property
    def within(self) -> list[int]:
        """The places in theta of the error variances, with the proportional ones first."""
        return [j for j in (*self.proportional, *self.additive) if j >= 0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FirstOrder(Local):
    """The first-order information of one subject. X is the identity, and U is the information.

    Attributes:
        mean: a function of a point and one subject's parameters, with a result of shape (samples,) or
            (samples, responses).
        fallback: how to replace a gradient that is NaN. With None, it stays.
        typical: whether X is instead the gradient of the typical subject's mean, and U the identity.
        skips: the samples that a subject may lack, if any may.
    """

    mean: Any
    effects: Effects = eqx.field(static=True)  # noqa: RUF009
    shape: tuple[int, int] = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    fallback: Fallback | None = None
    typical: bool = eqx.field(static=True, default=False)
    skips: Skips | None = None

    advice = (
        "Take more samples from each subject, or widen their windows. Or take a parameter out of `random`, "
        "or list one in `known`."
    )

    @property
    def known(self) -> int:
        return len(self.effects.names) - self.shape[1]

    @property
    def differentiated(self) -> tuple[int, ...] | None:
        return None if self.effects.full and not self.typical else self.effects.fixed

    def parts(self, point: jax.Array, theta: jax.Array) -> Parts:
        effects, p = self.effects, self.shape[1]
        fixed, is_taken = theta[np.array(effects.fixed)], np.True_
        if self.skips is not None:
            point, is_taken = self.skips.apart(point, self.mean.shape)
        mean, jacobian = self._mean_and_jacobian(point, fixed)
        places = np.eye(len(theta), p, dtype=point.dtype)
        if self.typical:
            return jacobian @ places[list(effects.fixed)], None
        loadings, errors = self._spread(theta, fixed, mean, jacobian)
        # A response that is 0 for certain, as before a dose under proportional errors, tells nothing.
        certain = (errors <= tiny() ** 0.9) & (jnp.abs(mean) <= tiny() ** 0.4) | ~is_taken
        scales = jnp.where(certain, 0.0, jax.lax.rsqrt(jnp.where(certain, 1.0, errors)))[:, None]
        loadings, (unit, pivots) = scales * loadings, _independent(effects, theta)
        inverse = _inverse(loadings if unit is None else _product(loadings, unit), pivots)

        # Each derivative of V, once scaled, is a diagonal or else made of columns a and b of the loadings.
        patterns = self._error_patterns(mean) * scales**2
        a, b = np.reshape(effects.pairs, (-1, 2)).T.astype(int)
        solved, times = _product(inverse, loadings), (1 + (a != b)).astype(point.dtype)
        inner = _product(loadings.T, solved)
        across = _product((times * solved[:, a] * solved[:, b]).T, patterns)
        among = (
            np.outer(times, times) / 2 * (inner[a][:, a] * inner[b][:, b] + inner[a][:, b] * inner[b][:, a])
        )
        traces = jnp.block(
            [[among, across], [across.T, _product(patterns.T, _product(jnp.square(inverse), patterns))]]
        )
        fixed_block = _product((scales * jacobian).T, _product(inverse, scales * jacobian))
        variance_places = [*effects.between, *effects.within]
        cross_block = jnp.zeros((len(fixed), len(variance_places)), point.dtype)
        if effects.full:
            changes = self._covariance_derivatives(point, theta, fixed) * (scales * scales.T)
            solved_changes = inverse @ changes
            fixed_block += jnp.einsum("aij,bji->ab", solved_changes, solved_changes) / 2
            with_between = times * jnp.einsum("ik,aij,jk->ak", solved[:, a], changes, solved[:, b])
            with_errors = jnp.einsum("aij,ji->ai", solved_changes, inverse) @ patterns
            cross_block = jnp.hstack([with_between, with_errors]) / 2
        estimated = np.argsort([*effects.fixed, *variance_places])[:p]
        matrix = jnp.block([[fixed_block, cross_block], [cross_block.T, traces / 2]])[estimated][:, estimated]
        valid = (theta[np.array(effects.variances)] >= 0).all() & (pivots >= 0).all()
        return jnp.asarray(places[:p]), jnp.where(valid, (matrix + matrix.T) / 2, jnp.nan)

    def root(self, rows: jax.Array, middle: Any) -> jax.Array:
        return rows if middle is None else pivoted_root(middle)

    def with_fallback(self, fallback: Fallback = FALLBACK) -> Self:
        return dataclasses.replace(self, fallback=fallback)

    def skipping(self, columns: tuple[int, ...]) -> Self:
        return dataclasses.replace(self, skips=Skips(columns, are_sorted=True))

    def predictions(self) -> Local:
        return dataclasses.replace(self, typical=True, shape=(int(np.prod(self.mean.shape)), self.shape[1]))

    def block_effects(self, rows: Array) -> Array:
        raise DesignError(
            "In a population model the subjects are the blocks, and `random` says how they differ. Leave out "
            "`blocks`."
        )

    def fault(self, point: Any, draws: np.ndarray) -> Fault:
        effects = self.effects
        if len(negative := np.argwhere(draws[:, effects.variances] < 0)):
            draw, j = negative[0][0], effects.variances[negative[0][1]]
            cause = f"The variance {effects.names[j]} is negative, {draws[draw, j]:.6g},"
            return Fault(draw, cause, "Give the square of a standard deviation.", everywhere=True)
        if effects.is_correlated and (fault := _not_positive_definite(effects, draws)):
            return fault
        point = point if self.skips is None else repeated(point, self.skips.columns)

        def measured(theta: jax.Array) -> tuple[jax.Array, ...]:
            """Return whether the mean, the error variances and the information are sound for one draw."""
            mean, jacobian = self._mean_and_jacobian(point, fixed := theta[np.array(effects.fixed)])
            errors = self._spread(theta, fixed, mean, jacobian)[1]
            finite = jnp.isfinite(self.root(*self.parts(point, theta))).all()
            return jnp.isfinite(mean).all(), ((errors > 0) | (mean == 0)).all(), finite

        narrow = "Narrow the windows or the ranges to leave that point out, or check theta."
        faults = [
            ("The mean is not finite", narrow),
            ("A response has no error variance", "Give var(proportional) or var(additive) a value above 0."),
            ("The information is not finite", narrow),
        ]
        sound = np.array(on_each_row(measured)(draws))
        kind = int(sound.all(axis=1).argmin()) if not sound.all() else -1
        return Fault(int(sound[kind].argmin()), *faults[kind])

    def _mean_and_jacobian(self, point: jax.Array, fixed: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the typical subject's mean, flattened, and its Jacobian J in the fixed effects."""

        def mean(fixed: jax.Array) -> jax.Array:
            return self.mean(point, fixed).ravel()

        value, jacobian = with_slopes(mean, fixed, reverse=self.mean.needs_reverse, fallback=self.fallback)
        return value, jnp.where(jnp.isfinite(value)[:, None], jacobian, jnp.nan)

    def _spread(
        self, theta: jax.Array, fixed: jax.Array, mean: jax.Array, jacobian: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Return the mean's Jacobian L in the random effects, and each response's error variance."""
        effects, random = self.effects, np.array(self.effects.random, int)
        variances = theta[np.array(effects.within)]
        loadings = jacobian[:, random] * jnp.where(np.array(effects.lognormal, bool), fixed[random], 1.0)
        return loadings, summed(self._error_patterns(mean) * variances)

    def _error_patterns(self, mean: jax.Array) -> jax.Array:
        """Return a column for each error variance, with the derivative of V's diagonal in it."""
        effects = self.effects
        response = np.arange(len(mean)) % len(effects.additive)
        kinds = (effects.proportional, jnp.square(mean)), (effects.additive, jnp.ones_like(mean))
        return jnp.column_stack(
            [(response == i) * size for places, size in kinds for i, j in enumerate(places) if j >= 0]
        )

    def _covariance_derivatives(self, point: jax.Array, theta: jax.Array, fixed: jax.Array) -> jax.Array:
        """Return the derivative of V in each fixed effect, along the first axis.

        They need the mean's second derivatives, which for an ODE come only from finite differences.
        """

        def covariance(fixed: jax.Array) -> jax.Array:
            """Return V at these fixed effects."""
            loadings, errors = self._spread(theta, fixed, *self._mean_and_jacobian(point, fixed))
            return loadings @ self.effects.omega(theta) @ loadings.T + jnp.diag(errors)

        value = covariance(fixed)
        if self.mean.smooth:
            derivatives = jax.jacfwd(covariance)(fixed)
        else:
            derivatives = jnp.full((*value.shape, len(fixed)), jnp.nan, value.dtype)
        if self.fallback or not self.mean.smooth:
            derivatives = filled_in(covariance, fixed, value, derivatives, self.fallback or FALLBACK)
        return jnp.moveaxis(derivatives, -1, 0)


def _independent(effects: Effects, theta: Array) -> tuple[Array, Array]:
    """Return U and d, for which Omega = U diag(d) U'. U is None for the identity.

    If Omega is not positive definite, d has a NaN. An effect with no variance and no covariance does no harm.
    """
    if not effects.is_correlated:
        return None, theta[np.array(effects.between, int)]
    left, columns, pivots = effects.omega(theta), [], []
    xp = namespace(left)
    for j, (variance, is_absent) in enumerate(zip(left.diagonal(), (left == 0).all(axis=0), strict=True)):
        is_positive = left[j, j] > _LEAST_PIVOT * variance
        pivots.append(xp.where(is_positive | is_absent, left[j, j], np.nan))
        columns.append(left[:, j] / xp.where(is_positive, left[j, j], 1.0))
        left = left - pivots[-1] * xp.outer(columns[-1], columns[-1])
    return xp.column_stack(columns), xp.stack(pivots)


def _not_positive_definite(effects: Effects, draws: np.ndarray) -> Fault | None:
    """Return the fault of the first draw whose Omega is not positive definite, or None if there is none."""
    for draw, theta in enumerate(draws):
        if not np.isnan(_independent(effects, theta)[1]).any():
            continue
        spreads, cause = np.sqrt(effects.omega(theta).diagonal()), "the correlations contradict each other"
        for place, (a, b) in zip(effects.between, effects.pairs, strict=True):
            if a != b and theta[place] and abs(theta[place]) >= (1 - _LEAST_PIVOT) * spreads[a] * spreads[b]:
                correlation = theta[place] / max(spreads[a] * spreads[b], 1e-300)
                cause = f"{effects.names[place]} = {theta[place]:.6g} is a correlation of {correlation:.3g}"
        remedy = "Bring the covariances nearer 0. Each is a correlation times both standard deviations."
        cause = f"The random effects' covariance matrix is not positive definite, since {cause},"
        return Fault(draw, cause, remedy, everywhere=True)
    return None


def _inverse(
    loadings: Float[jax.Array, "responses effects"], variances: Float[jax.Array, " effects"]
) -> jax.Array:
    """Return the inverse of I + L diag(variances) L', from a root updated for one random effect at a time."""
    root = jnp.eye(len(loadings), dtype=loadings.dtype)
    for column, variance in zip(loadings.T, variances, strict=True):
        along = summed(root * column)
        size = 1 + variance * summed(along * along)
        root -= variance / (size + jnp.sqrt(size)) * along[:, None] * summed(along[:, None] * root, 0)
    return _product(root.T, root)


def _product(left: jax.Array, right: jax.Array) -> jax.Array:
    """Return a matrix product in full precision, which an accelerator does not use by default."""
    return jnp.matmul(left, right, precision="highest")
