"""The responses of a GLM or an MLM, which are counted or summed at each point."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...backend.arrays import Array
from ...backend.settings import platform
from ...backend.traces.tracing import values_at
from ...base.errors import DesignError
from ..local.links import Link
from ..traits import ResponseKind
from .base import Explain, Measures, Observed, Responses, Truth, padded_along
from .separation import escapes

_FLAT = 8e-3  # A fit is tested for separation below this curvature, for rows of length 1.


class Tallies(Responses):
    """Responses that are counted or summed at each point. A set has the shape (categories, points).

    A point's responses are its count in each category. For a summed link, such as Poisson's, they are the
    sum of its units' responses and the number of those units.

    Attributes:
        totals: the number of units at each point.
    """

    totals: Float[Array, " points"]
    link: Link = eqx.field(static=True)

    @abc.abstractmethod
    def predictors(self, thetas: np.ndarray) -> Float[np.ndarray, "draws points rows"]:
        """Return each point's means on the link's scale, under each of `thetas`."""

    def means(self, thetas: np.ndarray, shifts: Any = 0.0) -> Float[np.ndarray, "draws points categories"]:
        """Return each category's probability. For a summed link, the first entry is a unit's mean instead."""
        link, etas = self.link, self.predictors(thetas) + shifts
        if link.family is not None:
            return values_at(link.mean, etas.reshape(-1, 1)).reshape(etas.shape)
        with np.errstate(over="ignore"):
            terms = np.exp(values_at(link.log_terms, etas.reshape(-1, etas.shape[-1])))
        return terms.reshape(*etas.shape[:-1], -1)

    def sample(self, truth: Truth, rng: np.random.Generator, explain: Explain) -> np.ndarray:
        thetas, which, _, shifts = truth
        means = self.means(thetas) if shifts is None else self.means(thetas[which], shifts)
        if len(bad := np.argwhere(~np.isfinite(means))):
            raise explain(thetas, bad[0, 1])
        return self.drawn(means, which if shifts is None else np.arange(len(which)), rng)

    def drawn(self, means: np.ndarray, which: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw a set of responses for each of `means[which]`."""
        link, totals = self.link, self.totals.astype(np.int64)
        if link.summed:
            if (expected := totals * means[..., 0]).max() > 2**53:
                raise DesignError(
                    f"At this theta a setting's counts sum to {expected.max():.3g}, which is too many to "
                    "simulate. Check theta and its units."
                )
            sums = (
                link.family.sums(means[which, :, 0], totals, rng)
                if link.family
                else rng.poisson(expected[which])
            )
            return np.stack(np.broadcast_arrays(sums, totals), axis=1).astype(float)
        shares = means / means.sum(axis=2, keepdims=True)
        if (totals == 1).all() and shares.shape[2] == 2:  # This is far faster than the general sampler.
            successes = rng.random((len(which), len(totals))) < shares[which, :, 0]
            return np.stack([successes, ~successes], axis=1).astype(float)
        return rng.multinomial(totals, shares[which]).mT.astype(float)


class Counts(Tallies):
    """The responses of a model with linear predictors.

    Attributes:
        rows: `hfunc` at each point, times `basis`.
        offsets: what known parameters add to each predictor.
    """

    is_linear: ClassVar[bool] = True

    rows: Float[Array, "points rows parameters"]
    offsets: Float[Array, "points rows"]
    kind: ResponseKind = eqx.field(static=True)

    @property
    def advice(self) -> str:
        causes = (
            "Its cumulative logits may cross; let them share terms" if self.link.rising else "Drop a term"
        )
        return f"{causes}, or give a better `start`."

    @property
    def work(self) -> int:
        return self.rows.size * self.rows.shape[1]

    @property
    def size(self) -> int:
        return 4 * (self.offsets.size + len(self.rows))

    def measure(self, at: jax.Array, start: jax.Array, responses: jax.Array) -> Measures:
        """Return the log-likelihood, its gradient, and the information.

        That is the observed information for several categories, as in statsmodels and R.
        """
        (m, r, p), observed = self.rows.shape, self.kind in (ResponseKind.CATEGORY, ResponseKind.CHOICE)
        flat = self.rows.reshape(-1, p)
        value, gradients, middles = in_predictors(
            self.link, (flat @ at).reshape(m, r) + self.offsets, responses, observed
        )
        # Where many resamples share a batch, all their curvatures are one matrix product.
        if m * (r * p) ** 2 <= 2**22 and (self.work <= 2**13 or platform() != "cpu"):
            products = self.rows[:, :, None, :, None] * self.rows[:, None, :, None, :]
            curvature = (middles.ravel() @ products.reshape(-1, p * p)).reshape(p, p)
        else:
            curvature = flat.T @ (middles @ self.rows).reshape(-1, p)
        return value, gradients.ravel() @ flat, curvature

    def by_row(self, at: jax.Array, start: jax.Array, responses: jax.Array, shifts: jax.Array) -> Any:
        value, gradients, middles = in_predictors(
            self.link, self.rows @ at + shifts + self.offsets, responses, observed=False
        )
        return value, jnp.arange(len(self.rows)), self.rows, gradients, middles

    def predictors(self, thetas: np.ndarray) -> np.ndarray:
        return np.einsum("mrp,bp->bmr", self.rows, np.linalg.solve(self.basis, thetas.T).T) + self.offsets

    def roots(self, thetas: np.ndarray) -> np.ndarray:
        """Return the rows of `hfunc`, which stand for the roots under every theta."""
        return (self.rows @ np.linalg.inv(self.basis))[None]

    def with_basis(self, basis: np.ndarray) -> Self:
        return dataclasses.replace(self, rows=self.rows @ np.linalg.solve(self.basis, basis), basis=basis)

    def with_padding(self, responses: np.ndarray) -> tuple[Self, np.ndarray]:
        """Add copies of the last point, with no units at them."""
        rows, offsets, totals = (padded_along(array, 0) for array in (self.rows, self.offsets, self.totals))
        longer = dataclasses.replace(self, rows=rows, offsets=offsets, totals=totals)
        return longer, padded_along(responses, 2, 0.0)

    def first_guess(self, responses: np.ndarray) -> np.ndarray:
        """Return theta by least squares on rough predictors. The rows must be whitened."""
        link, (m, r, p) = self.link, self.rows.shape
        if link.family is not None and link.family.power:  # A constant mean is sure to be above 0.
            etas = np.tile(link.family.predictor(responses[:1].sum(axis=1) / responses[1].sum() + 1e-300), m)
        elif link.summed:
            least = 0.0 if link.family and link.family.name == "gamma" else 0.5
            etas = np.log((responses[0] + least + 1e-300) / responses[1])
        else:
            etas = np.tile(link.rising * np.linspace(-1, 1, r), m)
        return self.basis @ ((etas - self.offsets.ravel()) @ self.rows.reshape(-1, p))

    def plainly_separated(self, responses: np.ndarray) -> np.ndarray:
        """Return whether each set has an empty category. A place that is never chosen is no such sign."""
        applies = not self.link.summed and self.kind is not ResponseKind.CHOICE
        return applies & (responses.sum(axis=2).min(axis=1) == 0)

    def escapes(self, responses: np.ndarray, flattest: np.ndarray) -> np.ndarray:
        # Along a direction of escape, the curvature is the gain that is left times the squared derivative of
        # the tail's log probability. That square is 1 for a logit. For cloglog, the steepest link, it is
        # log(units / gain) squared.
        doubtful = flattest < _FLAT * np.square(self.rows).sum(axis=2).max()
        directions = super().escapes(responses, flattest)
        directions[doubtful] = escapes(self.rows, self.link, responses[doubtful] > 0)
        return directions


def in_predictors(link: Link, predictors: jax.Array, responses: jax.Array, observed: bool) -> Measures:
    """Return the log-likelihood, and each point's gradient and curvature in its predictors."""

    def at_point(eta: jax.Array, counts: jax.Array) -> Measures:
        def log_likelihood(eta: jax.Array) -> jax.Array:
            return (counts * link.log_terms(eta)).sum()

        value, gradient = jax.value_and_grad(log_likelihood)(eta)
        if observed:
            return value, gradient, -jax.hessian(log_likelihood)(eta)
        total = counts[1] if link.summed else counts.sum()
        return value, gradient, total * link.weight(eta).reshape(len(eta), -1)

    values, gradients, middles = jax.vmap(at_point, (0, 1))(predictors, responses)
    return values.sum(), gradients, middles


def tallies_of(observed: Observed, link: Link, kind: ResponseKind, categories: int) -> jax.Array:
    """Return rows that may be traced as a set of tallies. An impossible response gives NaN."""
    _, responses, weights = observed
    if responses.ndim == 2:
        tallies = responses.T
    elif link.summed:
        tallies = jnp.stack([responses, jnp.ones_like(responses)])
    elif kind is ResponseKind.BINARY:
        tallies = jnp.stack([responses, 1 - responses])
    else:
        tallies = 1.0 * (responses == np.arange(categories)[:, None])
        tallies = jnp.where(tallies.any(axis=0), tallies, jnp.nan)
    return jnp.where(tallies >= 0, tallies, jnp.nan) * weights
