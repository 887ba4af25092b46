"""A prior in the two forms that a trace can draw from: some weighted values, or a smooth distribution."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Float, Int

from ..backend.arrays import Array, is_traced, summed
from ..backend.settings import eagerly
from ..base.errors import DesignError, listing
from ..models.binding import Bound
from ..parameters.draws import Draws
from ..parameters.marginals import at_scores
from ..parameters.prior import Prior, Rules, joint_density, joint_normal

FEW_DRAWS = 30  # So few draws are taken as the only possible values, and never as a sample of others.
_REACH = 8.0
_SCORES = np.linspace(-_REACH, _REACH, 2**13 + 1)
_DENSITY_NODES = 2**14
_MOST_CENTRES = 128


class Atoms(eqx.Module):
    """A prior on finitely many values of theta, in the model's order."""

    thetas: Float[Array, "draws parameters"]
    weights: Float[Array, " draws"]


class SmoothPrior(eqx.Module):
    """A prior under which theta is a function of coordinates that are about standard normal.

    The coordinates have an equal mixture of normal distributions, which is usually just one. An affine map
    takes them to theta's normal entries, and to the normal scores of its other entries.

    Attributes:
        centres, bandwidth: the means of the mixture's parts, and their standard deviation.
        quantiles: for each of the `tabled` entries of theta, its value at each of `_SCORES`.
        discrete: whether each of those takes only the values in its table, and none between.
    """

    centres: Float[Array, "centres coordinates"]
    bandwidth: Array
    mean: Float[Array, " parameters"]
    root: Float[Array, "coordinates parameters"]
    quantiles: Float[Array, "tabled scores"]
    tabled: tuple[int, ...] = eqx.field(static=True)
    discrete: tuple[bool, ...] = eqx.field(static=True)

    def theta(self, coordinates: Float[jax.Array, " coordinates"]) -> Float[jax.Array, " parameters"]:
        """Return theta at these coordinates, in the model's order."""
        entries = list(self.mean + summed(coordinates[:, None] * self.root, 0))
        for j, table, is_discrete in zip(self.tabled, self.quantiles, self.discrete, strict=True):
            middle = len(table) // 2
            place = jnp.clip(entries[j] * (middle / _REACH), -middle, middle - 1)
            below = jnp.round(place) if is_discrete else jnp.floor(place)
            index = below.astype(int) + middle
            between = 0.0 if is_discrete else (place - below) * (table[index + 1] - table[index])
            entries[j] = table[index] + between
        return jnp.stack(entries)

    def log_density(self, coordinates: Float[jax.Array, " coordinates"]) -> jax.Array:
        """Return the log density of the coordinates."""
        count, size = self.centres.shape
        logs = -summed(jnp.square((coordinates - self.centres) / self.bandwidth)) / 2
        constant = np.log(count) + size * jnp.log(np.sqrt(2 * np.pi) * self.bandwidth)
        return (logs[0] if count == 1 else logsumexp(logs)) - constant

    def sample(self, key: jax.Array, count: int) -> Float[jax.Array, "draws coordinates"]:
        """Draw `count` sets of coordinates."""
        noise = jax.random.normal(key, (count, self.centres.shape[1]), self.centres.dtype)
        if len(self.centres) == 1:
            return self.centres + self.bandwidth * noise
        parts = jax.random.randint(jax.random.fold_in(key, 1), (count,), 0, len(self.centres))
        return self.centres[parts] + self.bandwidth * noise


def prior_of(bound: Bound, dtype: Any, smoothed: bool = False) -> Atoms | SmoothPrior:
    """Return a bound model's theta as a prior to draw from, in this precision.

    Draws stay as they are, and so do the nodes of a joint density, unless they are to be `smoothed`.
    """
    theta, columns = bound.theta, _columns(bound)
    if not isinstance(theta, Draws | Prior):
        raise DesignError(
            "There is nothing to learn about one fixed value of theta. Give `prior` as a Prior or as Draws."
        )
    prior: Atoms | SmoothPrior
    if isinstance(theta, Prior) and joint_density(theta) is None:
        with eagerly():
            prior = _from_prior(theta, columns)
        _check_spread(bound, prior.root.any(axis=0))
    else:
        with eagerly():
            draws = Rules(theta).sobol(_DENSITY_NODES, 0) if isinstance(theta, Prior) else theta
        prior = Atoms(draws.matrix[:, columns], draws.weights)
        if not is_traced(prior):
            possible = np.asarray(prior.weights) > 0
            prior = Atoms(np.asarray(prior.thetas)[possible], np.asarray(prior.weights)[possible])
            _check_spread(bound, np.ptp(prior.thetas, axis=0) > 0)
            prior = _smoothed(prior) if smoothed and len(prior.weights) > FEW_DRAWS else prior
    return jax.tree.map(
        lambda leaf: leaf.astype(dtype) if is_traced(leaf) else np.asarray(leaf, dtype), prior
    )


def _columns(bound: Bound) -> Int[np.ndarray, " parameters"]:
    """Return the column of the user's prior for each parameter, in the model's order."""
    is_known = [name in bound.known for name in bound.parameters or ()] or [False] * len(bound.order)
    return np.array(bound.order)[np.argsort(np.argsort(is_known, stable=True))]


def _check_spread(bound: Bound, varies: np.ndarray) -> None:
    """Raise unless the prior leaves something to learn, and fixes each parameter that is `known`."""
    if not varies.any():
        raise DesignError("The prior allows only one value of theta, so nothing can be learnt. Widen it.")
    uncertain = [name for name, is_free in zip(bound.parameters or (), varies, strict=False) if is_free]
    if wrong := [name for name in bound.known if name in uncertain]:
        raise DesignError(
            f"The model has {listing(wrong)} as `known`, and the prior does not fix the value. Give a "
            "constant in the prior, or leave it out of `known`."
        )


def _from_prior(prior: Prior, columns: np.ndarray) -> SmoothPrior:
    """Return a joint normal prior, or one of independent marginals, with standard normal coordinates."""
    tables: dict[int, tuple[np.ndarray, bool]] = {}
    if (normal := joint_normal(prior)) is not None:
        mean, root = normal.mean[columns], normal.root[:, columns]
    else:
        marginals = [prior.marginals[j] for j in columns]
        mean, root = np.zeros(len(columns)), np.eye(len(columns))
        for j, marginal in enumerate(marginals):
            if isinstance(marginal, float):
                mean[j], root[j, j] = marginal, 0.0
            elif getattr(getattr(marginal, "dist", None), "name", "") == "norm":
                mean[j], root[j, j] = marginal.mean(), marginal.std()
            else:  # SciPy cannot find the far quantiles of some discrete distributions.
                is_discrete = hasattr(marginal, "pmf")
                tables[j] = at_scores(marginal, _SCORES.clip(-5, 5) if is_discrete else _SCORES), is_discrete
    root = root[root.any(axis=1)]
    return _with_tables(np.zeros((1, len(root))), 1.0, mean, root, tables)


def _with_tables(
    centres: np.ndarray, bandwidth: float, mean: np.ndarray, root: np.ndarray, tables: dict[int, Any]
) -> SmoothPrior:
    """Return a smooth prior. `tables` has the quantiles of some entries, and whether each is discrete."""
    quantiles = np.array([table for table, _ in tables.values()]).reshape(len(tables), len(_SCORES))
    discrete = tuple(bool(is_discrete) for _, is_discrete in tables.values())
    return SmoothPrior(centres, np.array(bandwidth), mean, root, quantiles, tuple(tables), discrete)


def _smoothed(atoms: Atoms) -> SmoothPrior:
    """Return a smooth prior that the draws could be a sample from.

    Each parameter keeps its own quantiles, and so its range. Their normal scores get a kernel density whose
    centres are shrunk to keep the scores' covariance (Liu and West, 2001).
    """
    from scipy.special import ndtr, ndtri

    thetas, weights = atoms.thetas.astype(float), atoms.weights / atoms.weights.astype(float).sum()
    scores, tables = np.zeros(thetas.shape), {}
    for j in np.flatnonzero(np.ptp(thetas, axis=0)).tolist():
        values, places = np.unique(thetas[:, j], return_inverse=True)
        masses = np.bincount(places, weights)
        middles = np.cumsum(masses) - masses / 2
        scores[:, j] = ndtri(middles.clip(1e-9, 1 - 1e-9))[places]
        if len(values) <= FEW_DRAWS and not (values % 1).any():  # It may be a count, or an index.
            tables[j] = values[np.searchsorted(np.cumsum(masses)[:-1], ndtr(_SCORES))], True
        else:
            tables[j] = np.interp(ndtr(_SCORES), middles, values), False
    scores -= weights @ scores
    scores[:, list(tables)] /= np.sqrt(weights @ np.square(scores[:, list(tables)]))
    variances, axes = np.linalg.eigh((weights * scores.T) @ scores)
    spreads, axes = np.sqrt(variances[variances > 1e-12]), axes[:, variances > 1e-12]
    chosen = np.random.default_rng(0).choice(len(weights), _MOST_CENTRES, p=weights)
    centres = _standardised(scores[chosen] @ axes / spreads)
    bandwidth = min(
        (4 / (len(spreads) + 2) / min(len(weights), _MOST_CENTRES)) ** (1 / (len(spreads) + 4)), 0.9
    )
    mean = np.where(np.ptp(thetas, axis=0) > 0, 0.0, thetas[0])
    return _with_tables(np.sqrt(1 - bandwidth**2) * centres, bandwidth, mean, (axes * spreads).T, tables)


def _standardised(rows: np.ndarray) -> np.ndarray:
    """Return the rows changed as little as possible to have a mean of 0 and the identity as covariance."""
    left, _, right = np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)
    return np.sqrt(len(rows)) * left @ right


def resampled(key: jax.Array, weights: Float[jax.Array, " draws"], count: int) -> Int[jax.Array, " chosen"]:
    """Return `count` indices in proportion to the weights, by systematic resampling."""
    cumulative = jnp.cumsum(weights)
    shares = (np.arange(count) + jax.random.uniform(key, dtype=weights.dtype)) / count
    return jnp.searchsorted(cumulative, shares * cumulative[-1]).clip(0, len(weights) - 1)
