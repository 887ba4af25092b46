"""Experiments that are simulated, and then fitted as a pilot would be. Each is one filled run sheet."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...base.errors import DesignError
from ...models.local.links import Link
from ...models.local.normal import Normal
from ...models.traits import ResponseKind
from .. import wald
from .counted import CountFitter
from .estimation import CLOSE, HELD, finished, residual_freedom, whitening, whitenings
from .likelihoods import Predictors, link_means
from .measured import NormalFitter
from .scoring import maximise

# This takes some draws and the index of a setting, and says why they give no responses there.
Explain = Callable[[np.ndarray, int], DesignError]


class Fits(NamedTuple):
    """The fits to those simulated sheets that could be fitted.

    Attributes:
        fitted: the indices of those sheets.
        roots: matrices R for which R R' is the estimates' covariance.
        separated: how many of the other sheets were separated.
        freedom: a function from a test's matrix L to each sheet's degrees of freedom, if those differ.
    """

    fitted: Int[np.ndarray, " fitted"]
    estimates: Float[np.ndarray, "fitted parameters"]
    roots: Float[np.ndarray, "fitted parameters columns"]
    separated: int = 0
    freedom: Callable[[np.ndarray], np.ndarray] | None = None


class Tally(NamedTuple):
    """The totals over many simulated sheets.

    Attributes:
        fitted, separated: how many sheets were fitted, and how many were separated.
        rejected: how many sheets rejected, for each parameter and then for each joint test.
        spread: the standard deviation of each estimate's error.
    """

    fitted: int
    separated: int
    rejected: Int[np.ndarray, " tests"]
    spread: Float[np.ndarray, " parameters"]


class Experiment(abc.ABC):
    """A design's runs, whose responses can be simulated and then fitted.

    Making one raises `DesignError` if no responses at all could be fitted.

    Attributes:
        size: the rough count of numbers that one sheet holds.
        freedom: the residual degrees of freedom if the fit estimates sigma, and otherwise infinity.
    """

    size: int
    freedom: float = np.inf

    @abc.abstractmethod
    def run(self, thetas: Float[np.ndarray, "sheets parameters"], rng: np.random.Generator) -> Fits:
        """Simulate and fit a sheet for each row of `thetas`."""

    def tally(
        self,
        draws: np.ndarray,
        weights: np.ndarray,
        count: int,
        tests: Sequence[np.ndarray],
        alpha: float,
        seed: int,
    ) -> Tally:
        """Simulate `count` sheets, each under a random one of the draws, and tally their Wald tests.

        Each parameter is tested against 0 at level `alpha`. Each of `tests` is a matrix L, for the joint
        hypothesis L @ theta == 0.
        """
        rng, p = np.random.default_rng(seed), draws.shape[1]
        step = max(HELD // (self.size + 4 * p * p), 1)
        critical: Any = [wald.critical_value(k, self.freedom, alpha) for k in [1] * p + list(map(len, tests))]
        fitted, separated, rejected, moments = 0, 0, np.zeros(p + len(tests), int), np.zeros((2, p))
        for done in range(0, count, step):
            thetas = draws[rng.choice(len(draws), min(step, count - done), p=weights)]
            fits = self.run(thetas, rng)
            fitted, separated = fitted + len(fits.fitted), separated + fits.separated
            if not len(fits.fitted):
                continue
            errors = fits.estimates - thetas[fits.fitted]
            moments += errors.sum(axis=0), np.square(errors).sum(axis=0)
            with np.errstate(over="ignore"):
                single = np.square(fits.estimates / np.linalg.norm(fits.roots, axis=2))
            joint = [wald.statistic(test @ fits.roots, fits.estimates @ test.T) for test in tests]
            if fits.freedom is not None:
                all_tests = [*np.eye(p)[:, None], *tests]
                critical = np.transpose(
                    [wald.critical_value(len(L), fits.freedom(L), alpha) for L in all_tests]
                )
            rejected += (np.column_stack([single, *joint]) > critical).sum(axis=0)
        if fitted < 2:
            return Tally(fitted, separated, rejected, np.full(p, np.inf))
        squares = np.maximum(moments[1] - moments[0] ** 2 / fitted, 0.0)
        return Tally(fitted, separated, rejected, np.sqrt(squares / (fitted - 1)))


class LinearExperiment(Experiment):
    """A simulated experiment for a linear model with independent runs.

    Least squares needs only each setting's mean and the sum of squares within the settings, so only those are
    drawn.
    """

    def __init__(self, rows: np.ndarray, totals: np.ndarray, names: Sequence[str], sigma: float) -> None:
        rows = np.sqrt(totals)[:, None] * rows
        self._basis = whitening(rows, names)
        self.size, self.freedom = 2 * len(rows), residual_freedom(int(totals.sum()), len(names))
        self._columns, self._within, self._sigma = rows @ self._basis, totals.sum() - len(rows), sigma

    def run(self, thetas: np.ndarray, rng: np.random.Generator) -> Fits:
        """Simulate and fit a sheet for each row of `thetas`, by ordinary least squares."""
        # The fit is linear in the responses, so it is theta plus the fit to their errors.
        errors = rng.standard_normal((len(thetas), len(self._columns)))
        along = errors @ self._columns
        squares = np.square(errors - along @ self._columns.T).sum(axis=1)
        squares += 2 * rng.standard_gamma(self._within / 2, len(thetas))
        roots = self._sigma * np.sqrt(squares / self.freedom)[:, None, None] * self._basis
        return Fits(np.arange(len(thetas)), thetas + self._sigma * along @ self._basis.T, roots)


class CountedExperiment(Experiment):
    """A simulated experiment for a GLM or an MLM with independent runs."""

    def __init__(
        self,
        link: Link,
        predictors: Predictors,
        totals: np.ndarray,
        names: Sequence[str],
        response: ResponseKind,
        explain: Explain,
    ) -> None:
        self._fitter, self._predictors = CountFitter(link, predictors, names, response), predictors
        self._totals, self._explain = totals, explain
        # In a choice model, a place that is never chosen is no sign of separation.
        self._choices = response is ResponseKind.CHOICE
        self.size = 4 * (predictors.offsets.size + len(totals))

    def run(self, thetas: np.ndarray, rng: np.random.Generator) -> Fits:
        return self.fit(self.responses(thetas, rng))

    def responses(
        self, thetas: np.ndarray, rng: np.random.Generator
    ) -> Float[np.ndarray, "sheets categories points"]:
        """Draw counts for each row of `thetas`, in the shape that the likelihood takes."""
        link, (distinct, which) = self._fitter.likelihood.link, _distinct(thetas)
        etas = self._predictors.under(distinct)
        return counts_for(
            link, etas, self._totals, rng, lambda setting: self._explain(distinct, setting), which
        )

    def fit(self, responses: np.ndarray) -> Fits:
        """Fit each sheet of counts, first roughly and then to full precision.

        Separated sheets would climb for ever, so they are left out of the second stage.
        """
        fitter, kept = self._fitter, np.arange(len(responses))
        if not fitter.likelihood.link.summed and not self._choices:
            kept = kept[responses.sum(axis=2).min(axis=1) > 0]  # An empty category is separation.
        if len(kept):
            maxima, escape_directions = fitter.maxima(fitter.starts(responses[kept]), responses[kept], CLOSE)
            kept, starts = kept[~escape_directions.any(axis=1)], maxima.at[~escape_directions.any(axis=1)]
        if not len(kept):
            return Fits(kept, np.empty(0), np.empty(0), len(responses))
        maxima = maximise(fitter.likelihood, starts, responses[kept], 0.0)
        (at, converged, _), basis = finished(maxima), fitter.likelihood.basis
        roots = basis @ inverse_roots(maxima.curvature[converged])
        return Fits(kept[converged], at[converged] @ basis.T, roots, len(responses) - len(kept))


class MeasuredExperiment(Experiment):
    """A simulated experiment for a model with normal errors. Each fit starts from the true theta.

    `sigma` is None if the model knows its variance. The likelihood reads a setting's runs only through their
    mean and scatter. So for k responses, 2 k weighted rows with that mean and scatter stand for any greater
    number of runs.
    """

    def __init__(
        self, local: Normal, points: np.ndarray, totals: np.ndarray, sigma: float | None, explain: Explain
    ) -> None:
        k, (r, p) = int(np.prod(local.mean.shape)), local.shape
        self._many = totals > 2 * k
        order, kept = np.argsort(self._many, stable=True), np.minimum(totals, 2 * k)
        self._rows = np.repeat(order, kept[order])
        self._fitter = NormalFitter(local, points, self._rows, (totals / kept)[self._rows], sigma is not None)
        self.size, self.freedom = len(self._rows) * (r * p + k * k), self._fitter.freedom or np.inf
        self._totals, self._sigma, self._explain = totals, sigma or 1.0, explain

    def run(self, thetas: np.ndarray, rng: np.random.Generator) -> Fits:
        return self.fit(thetas, self.responses(thetas, rng))

    def responses(
        self, thetas: np.ndarray, rng: np.random.Generator
    ) -> Float[np.ndarray, "sheets rows responses"]:
        """Draw responses for each row of `thetas`, in the shape that the likelihood takes."""
        distinct, which = _distinct(thetas)
        self._fitter.fall_back_if_needed(distinct)
        roots, means, factors = self._fitter.likelihood.at(distinct)
        if len(bad := np.argwhere(~np.isfinite(roots))):
            raise self._explain(distinct, bad[0, 1])
        count, k, many = len(thetas), means.shape[2], self._totals[self._many]
        single = rng.standard_normal((count, self._totals[~self._many].sum(), k))
        # Bartlett's decomposition gives a root of each scatter matrix.
        scatter = np.triu(rng.standard_normal((count, len(many), k, k)), 1)
        scatter[..., range(k), range(k)] = np.sqrt(
            rng.chisquare(many[:, None] - 1 - np.arange(k), (count, len(many), k))
        )
        pairs = np.sqrt(k) * np.concatenate([scatter, -scatter], axis=2)
        pairs = (pairs + rng.standard_normal((count, len(many), 1, k))) / np.sqrt(many)[:, None, None]
        noise = self._sigma * np.concatenate([single, pairs.reshape(count, 2 * k * len(many), k)], axis=1)
        draw_and_point = which[:, None], self._rows
        return means[draw_and_point] + (factors[draw_and_point] @ noise[..., None])[..., 0]

    def fit(self, starts: np.ndarray, responses: np.ndarray) -> Fits:
        """Fit each sheet from its row of `starts`, and keep those that converge and estimate all of theta."""
        fitter, (count, p) = self._fitter, starts.shape
        ends = fitter.maxima(starts, responses, 0.0, np.broadcast_to(np.eye(p), (count, p, p))).at
        # Whitened where it ended, each fit goes on to full precision.
        information_roots = (np.sqrt(self._totals)[:, None, None] * fitter.likelihood.at(ends)[0]).reshape(
            count, -1, p
        )
        bases, lost = whitenings(
            np.where(np.isfinite(information_roots).all(axis=(1, 2), keepdims=True), information_roots, 0.0)
        )
        if not len(kept := np.flatnonzero(~lost.any(axis=(1, 2)))):
            return Fits(kept, np.empty(0), np.empty(0))
        bases, responses = bases[kept], responses[kept]
        maxima = fitter.maxima(np.linalg.solve(bases, ends[kept, :, None])[..., 0], responses, 0.0, bases)
        at, converged, _ = finished(maxima, variance := fitter.variance(maxima, responses))
        bases, sigmas = bases[converged], np.sqrt(variance[converged])
        roots = sigmas[:, None, None] * bases @ inverse_roots(maxima.curvature[converged])
        return Fits(kept[converged], (bases @ at[converged, :, None])[..., 0], roots)


def counts_for(
    link: Link,
    etas: Float[np.ndarray, "draws points rows"],
    totals: Int[np.ndarray, " points"],
    rng: np.random.Generator,
    explain: Callable[[int], DesignError],
    which: Any = slice(None),
) -> Float[np.ndarray, "sheets categories points"]:
    """Draw random counts for `totals` units at each point, under the linear predictors `etas[which]`.

    If a mean is not finite, this raises the error that `explain` gives for the index of its point.
    """
    means = link_means(link, etas)
    if len(bad := np.argwhere(~np.isfinite(means))):
        raise explain(bad[0, 1])
    if not link.summed:
        return rng.multinomial(totals, (means / means.sum(axis=2, keepdims=True))[which]).mT.astype(float)
    if (expected := totals * means[..., 0]).max() > 2**53:
        raise DesignError(
            f"At this theta a setting's counts sum to {expected.max():.3g}, which is too many to "
            "simulate. Check theta and its units."
        )
    sums = link.family.sums(means[which, :, 0], totals, rng) if link.family else rng.poisson(expected[which])
    return np.stack(np.broadcast_arrays(sums, totals), axis=1).astype(float)


def _distinct(thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows of `thetas`, and which of them each row is."""
    distinct, which = np.unique(thetas, axis=0, return_inverse=True)
    return distinct, which.ravel()


def inverse_roots(curvatures: np.ndarray) -> np.ndarray:
    """Return a matrix R with R R' = H^-1, for each positive definite matrix H."""
    values, axes = np.linalg.eigh(curvatures)
    return axes / np.sqrt(values)[:, None]
