"""A sample of parameter values."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..base import limits
from ..base.checks import finite_array, is_traced, read_seed, shares, traced_array, whole
from ..base.errors import DesignError, listing, warn
from ..space.rows import columns_for, named_columns
from .bases import Bases
from .estimates import is_fit, normal
from .structure import Structure, entry_names

_BOOKKEEPING = ("chain", "draw", "iteration", ".chain", ".draw", ".iteration")
_MOST_CHAINS = 32


class Draws(eqx.Module):
    """A sample of parameter values to average the information over, such as bootstrap or posterior draws.

    For `solve` and `information`, the matrix and the weights may be traced.

    Args:
        matrix: one draw a row. The columns of a data frame or a dict are matched to the model's
            parameters by name. A dict may be NumPyro's: a vector `beta` gives `beta[0]`, `beta[1]` and so
            on, and chains are joined.
        weights: one for each draw; equal by default.

    Example:
        >>> draws = fl.Draws({"Intercept": [0, 1], "x": [2, 3]}, weights=[1, 3])
        >>> draws.matrix.tolist(), draws.weights.round(2).tolist()
        ([[0.0, 2.0], [1.0, 3.0]], [0.25, 0.75])
    """

    matrix: Float[np.ndarray, "draws parameters"]
    weights: Float[np.ndarray, " draws"]
    names: tuple[str, ...] | None = eqx.field(static=True)
    _ordered: bool = eqx.field(static=True)  # JAX sorts the keys of a dict that it traces

    def __init__(self, matrix: Any, weights: Any = None) -> None:
        if is_fit(matrix):
            raise DesignError("That is a fit, not a sample. Use Draws.from_normal(fit), or a bootstrap.")
        named = named_columns("the draws", matrix)
        if named is not None:
            named = {n: c for n, c in named.items() if not is_bookkeeping(n)} or named
            if isinstance(matrix, Mapping):
                named = _scalar_sites(named)
            if is_traced(named):
                matrix = traced_array("The draws", [traced_array("The draws", c) for c in named.values()]).T
            else:
                matrix = list(zip(*columns_for("the draws", named, list(named)), strict=True))
        self.names = None if named is None else tuple(named)
        self._ordered = named is None or len(named) == 1 or not is_traced(named)
        self.matrix = _array("The matrix of draws", matrix)
        if self.matrix.ndim != 2 or not self.matrix.size:
            raise DesignError(
                f"The draws have shape {self.matrix.shape}. Give a row for each draw and a column for each "
                "parameter."
            )
        count = len(self.matrix)
        if is_traced(weights):
            self.weights = traced_shares(traced_array("`weights`", weights), count)
        else:
            self.weights = shares("`weights`", np.ones(count) if weights is None else weights, count, "draw")

    @staticmethod
    def from_normal(mean: Any, covariance: Any = None, *, draws: int = 1000, seed: int = 0) -> "Draws":
        """Draw a sample from a normal distribution, in pairs that mirror each other about the mean.

        Args:
            mean: a vector or a dict by name; or the result of `fit` or of statsmodels, which also has the
                covariance.
            covariance: a matrix in the mean's order, or a data frame by name.
            draws: the number of draws.
            seed: the seed of the sample.

        Returns:
            The `Draws`, with equal weights.

        Example:
            >>> fl.Draws.from_normal([1, 2], np.eye(2), draws=10).matrix.mean(axis=0).round(6).tolist()
            [1.0, 2.0]
        """
        distribution, count = normal(mean, covariance), whole("`draws`", draws, 1)
        centre = distribution.mean
        rng = np.random.default_rng(read_seed(seed))
        limits.NUMBERS.check("The sample", count * len(centre))
        scores = rng.standard_normal((-(-count // 2), 1, len(centre))) * np.array([[1], [-1]])
        matrix = distribution.at_scores(scores.reshape(-1, len(centre))[:count])
        return FittedDraws(
            distribution.names,
            matrix,
            distribution.link,
            distribution.structure,
            distribution.bases,
            distribution.dispersion,
        )

    def __repr__(self) -> str:
        count, size = self.matrix.shape
        return f"Draws({count:,} of {listing(self.names) if self.names else f'{size} parameters'})"


class FittedDraws(Draws):
    """Draws that may know the link, the bases and the dispersion of their fit, and their pytree."""

    link: str | None = eqx.field(static=True)
    structure: Structure | None = eqx.field(static=True)
    bases: Bases | None = eqx.field(static=True)
    dispersion: float | None = eqx.field(static=True)

    def __init__(
        self,
        names: tuple[str, ...] | None,
        matrix: Float[np.ndarray, "draws parameters"],
        link: str | None,
        structure: Structure | None = None,
        bases: Bases | None = None,
        dispersion: float | None = None,
    ) -> None:
        self.matrix, self.weights = matrix, np.full(len(matrix), 1 / len(matrix))
        self.names, self.link, self.structure, self._ordered = names, link, structure, True
        self.bases, self.dispersion = bases, dispersion


def is_in_given_order(draws: Draws) -> bool:
    """Return whether draws by name still have the user's order, which JAX changes in a traced dict."""
    return draws._ordered  # noqa: SLF001


def traced_shares(weights: Any, count: int) -> Any:
    """Return traced weights scaled to sum to 1, or NaN if one is below 0."""
    if weights.shape != (count,):
        raise DesignError(f"`weights` has shape {weights.shape}. Give one for each draw: {count} in all.")
    return weights / jnp.where((weights >= 0).all(), weights.sum(), jnp.nan)


def _array(what: str, values: Any) -> Any:
    """Return an argument as an array, which is checked to be finite unless it is traced."""
    return traced_array(what, values) if is_traced(values) else finite_array(what, values)


def is_bookkeeping(name: str) -> bool:
    """Return whether a column is one that samplers add, such as `chain` or `lp__`, and not a parameter."""
    return name in _BOOKKEEPING or name.endswith("__")


def warn_of_unused(draws: Any, order: list[int]) -> None:
    """Warn of named columns of draws that the model does not use. `order` has the indices that it uses."""
    if isinstance(draws, Draws) and (
        unused := [n for j, n in enumerate(draws.names or ()) if j not in order]
    ):
        warn(f"The model has no parameter {listing(unused)}, so those draws are not used.")


def _scalar_sites(named: dict[str, Any]) -> dict[str, Any]:
    """Return a sampler's sites with a column for each scalar, such as `beta[0]`, and with chains joined.

    The first two axes are taken as chains and draws if every site has the same two, the first is short and
    the second is long.
    """
    if all(getattr(site, "ndim", 1) == 1 for site in named.values()):
        return named
    sites = {name: _array(f"The draws of {name!r}", site) for name, site in named.items()}
    leading = {site.shape[:2] for site in sites.values()}
    chains, draws = (*leading.pop(), 0, 0)[:2]
    if not leading and chains <= _MOST_CHAINS < draws:
        sites = {name: site.reshape(-1, *site.shape[2:]) for name, site in sites.items()}
    return {
        entry: site[(..., *index)]
        for name, site in sites.items()
        for entry, index in zip(entry_names(name, site.shape[1:]), np.ndindex(site.shape[1:]), strict=True)
    }
