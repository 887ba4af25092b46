"""A joint density on a box, written as a fitted proposal times a ratio that varies little.

Nodes come from the proposal and the ratio goes into their weights, so a density that fills a small
part of its box is integrated as well as one that fills all of it.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..backend.kernels import in_batches
from ..backend.settings import entry_point
from ..base.checks import distinct_names, finite_array
from ..base.errors import DesignError
from .marginals import at_scores

_FITTING_NODES = 2**13


def sobol_scores(count: int, dimensions: int, scramble: int) -> Float[np.ndarray, "draws parameters"]:
    """Return `count` scrambled Sobol points, transformed to standard normal scores."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    return ndtri(qmc.Sobol(dimensions, rng=scramble).random(count) + 2.0**-31)


class Density:
    """A joint density on a box, with a proposal that is fitted to it for importance sampling.

    The proposal has uniform or truncated normal `marginals`, and a normal copula if `correlated`. `copula` is
    the Cholesky factor of that copula's correlation matrix.
    """

    def __init__(self, function: Callable[[Any], Any], lower: Any, upper: Any) -> None:
        if not callable(function):
            raise DesignError("The density must be a function of one vector of parameters.")
        self.function = function
        self.names = distinct_names("Parameter names", list(lower)) if isinstance(lower, Mapping) else None
        if self.names:
            if not isinstance(upper, Mapping) or set(upper) != set(self.names):
                raise DesignError("`lower` is a dict, so `upper` must be a dict with the same names.")
            lower, upper = ([corner[name] for name in self.names] for corner in (lower, upper))
        self.lower = finite_array("`lower`", lower)
        self.upper = finite_array("`upper`", upper)
        if self.lower.ndim != 1 or self.lower.shape != self.upper.shape or not self.lower.size:
            raise DesignError("`lower` and `upper` must each list one number for every parameter.")
        if (reversed_at := np.flatnonzero(self.lower > self.upper)).size:
            raise DesignError(f"`lower` is above `upper` at index {reversed_at[0]}. Swap the two.")
        self._fit()

    def at_scores(
        self, scores: Float[np.ndarray, "draws parameters"]
    ) -> tuple[Float[np.ndarray, "draws parameters"], Float[np.ndarray, " draws"]]:
        """Return the proposal's nodes at independent normal scores, and the density's ratio to it there."""
        scores = np.where(self.upper > self.lower, scores, 0.0)
        linked = scores @ self.copula.T
        nodes = np.column_stack([at_scores(m, z) for m, z in zip(self.marginals, linked.T, strict=True)])
        return nodes, self.ratios(nodes, (linked**2 - scores**2).sum(axis=1) / 2)

    def ratios(self, nodes: np.ndarray, log_copula: Any = 0.0) -> np.ndarray:
        """Return the ratio of the density to the proposal at each node, scaled so that the greatest is 1.

        `log_copula` is the log of the copula's density at the nodes, up to a constant.
        """
        nodes = np.clip(nodes, self.lower, self.upper)
        pairs = zip(self.marginals, nodes.T, strict=True)
        proposal = log_copula + sum(m.logpdf(x) for m, x in pairs if not isinstance(m, float))
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.where(np.isfinite(proposal), np.log(self._values(nodes)) - proposal, -np.inf)
        return np.exp(logs - logs.max()) if np.isfinite(logs.max()) else np.zeros(len(nodes))

    def _fit(self) -> None:
        """Fit the proposal to the density by repeated importance sampling, from a uniform start."""
        size = len(self.lower)
        self._propose((self.lower + self.upper) / 2, np.diag((self.upper - self.lower) ** 2))
        for step in range(30):
            nodes, ratios = self.at_scores(sobol_scores(_FITTING_NODES, size, step))
            if not ratios.any():
                raise DesignError(
                    "The density is 0 at every point tried. Shrink the box to where the prior has its mass."
                )
            # Where a few nodes hold all the weight, flatten the weights so as to move there by degrees.
            flattened = ratios
            for _ in range(12):
                if flattened.sum() ** 2 >= 30 * size * (flattened**2).sum():
                    break
                flattened = np.sqrt(flattened)
            weights = flattened / flattened.sum()
            mean = weights @ nodes
            covariance = (weights * (nodes - mean).T) @ (nodes - mean)
            if (ratios > 0).sum() < 30 * size:
                covariance += np.diag(nodes.var(axis=0) / 16)
            self._propose(mean, covariance)
            if flattened is ratios and step > 0:
                break

    def _propose(self, mean: np.ndarray, covariance: np.ndarray) -> None:
        """Set the proposal to one with about this mean, and a little more spread than this covariance."""
        from scipy import stats

        widths = self.upper - self.lower
        spreads = np.where(widths > 0, np.sqrt(np.diag(covariance)), 1.0)
        marginals: list[Any] = []
        for low, width, centre, scale in zip(self.lower, widths, mean, 1.15 * spreads, strict=True):
            if width == 0:
                marginals.append(float(low))
            elif scale > 0.28 * width:  # That is the standard deviation of a uniform, or nearly.
                marginals.append(stats.uniform(low, width))
            else:
                start = (low - centre) / scale
                marginals.append(stats.truncnorm(start, start + width / scale, centre, scale))
        self.marginals = tuple(marginals)
        correlation = 0.995 * covariance / np.outer(spreads, spreads) * np.outer(widths > 0, widths > 0)
        np.fill_diagonal(correlation, 0.0)
        self.correlated = bool(np.abs(correlation).max() > 0.3)
        self.copula = np.linalg.cholesky(np.eye(len(mean)) + self.correlated * correlation)

    @entry_point
    def _values(self, nodes: np.ndarray) -> np.ndarray:
        """Return the user's density at each node, and raise unless it is finite and 0 or more."""

        def one_by_one(nodes: np.ndarray) -> np.ndarray:
            return np.array([self.function(node) for node in nodes], dtype=float).reshape(len(nodes))

        try:
            single = one_by_one(nodes[:3])
        except (TypeError, ValueError, IndexError) as error:
            raise DesignError(
                f"The density must take a vector of {nodes.shape[1]} parameters and return a number: {error}"
            ) from error
        values = self._all_at_once(nodes, single)
        if values is None:
            values = one_by_one(nodes)
        if (bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))).size:
            raise DesignError(
                f"The density is {values[bad[0]]} at {nodes[bad[0]].tolist()}. It must be finite and 0 or "
                "more on the whole box: give the density itself, not its logarithm."
            )
        return values

    def _all_at_once(self, nodes: np.ndarray, single: np.ndarray) -> np.ndarray | None:
        """Return the density at all the nodes in one call, or None if it takes no batch.

        That works if it is `jnp` code, or takes rows as SciPy's densities do. The result must agree with
        `single`, which holds its values at the first three nodes, taken one at a time.
        """
        mapped = functools.partial(in_batches, jax.vmap(self.function), size=_FITTING_NODES)
        for batched in (mapped, self.function):
            try:
                values = np.asarray(batched(nodes), dtype=float)
            except Exception:  # It ran on single vectors, so this only says that it takes no batch.
                continue
            if values.shape == (len(nodes),) and np.allclose(values[:3], single, rtol=1e-9, atol=0):
                return values
        return None
