"""Experiments that are simulated, and then fitted as a pilot would be. Each is one filled run sheet."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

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

Explain = Callable[[np.ndarray, int], DesignError]  # why some draws give no responses at a setting


class Fits(NamedTuple):
    """Of the sheets that could be fitted: which they are, their estimates and roots of their covariances.

    Attributes:
        freedom: for a test's matrix L, each sheet's degrees of freedom, if the sheets differ in those.
    """

    fitted: np.ndarray
    estimates: np.ndarray
    roots: np.ndarray
    separated: int = 0
    freedom: Callable[[np.ndarray], np.ndarray] | None = None


class Tally(NamedTuple):
    """How many sheets were fitted, and how many were separated.

    Attributes:
        rejected: the sheets that rejected, for each parameter and then for each joint test.
        spread: the standard deviation of each estimate's error.
    """

    fitted: int
    separated: int
    rejected: np.ndarray
    spread: np.ndarray


class Experiment(abc.ABC):
    """Runs at some settings. Making one raises `DesignError` if no responses at all could be fitted.

    Attributes:
        size: roughly the numbers that one sheet holds.
        freedom: the residual degrees of freedom, if the fit estimates sigma.
    """

    size: int
    freedom: float = np.inf

    @abc.abstractmethod
    def run(self, thetas: np.ndarray, rng: np.random.Generator) -> Fits:
        """A sheet for each row of `thetas`."""

    def tally(
        self,
        draws: np.ndarray,
        weights: np.ndarray,
        count: int,
        tests: Sequence[np.ndarray],
        alpha: float,
        seed: int,
    ) -> Tally:
        """Of `count` sheets, each under one of the draws. A test is a matrix L, for L @ theta == 0."""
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
                each = np.square(fits.estimates / np.linalg.norm(fits.roots, axis=2))
            joint = [wald.statistic(test @ fits.roots, fits.estimates @ test.T) for test in tests]
            if fits.freedom is not None:
                every = [*np.eye(p)[:, None], *tests]
                critical = np.transpose([wald.critical_value(len(L), fits.freedom(L), alpha) for L in every])
            rejected += (np.column_stack([each, *joint]) > critical).sum(axis=0)
        if fitted < 2:
            return Tally(fitted, separated, rejected, np.full(p, np.inf))
        squares = np.maximum(moments[1] - moments[0] ** 2 / fitted, 0.0)
        return Tally(fitted, separated, rejected, np.sqrt(squares / (fitted - 1)))


class LinearExperiment(Experiment):
    """Least squares needs only each setting's mean, and the sum of squares within the settings."""

    def __init__(self, rows: np.ndarray, totals: np.ndarray, names: Sequence[str], sigma: float) -> None:
        rows = np.sqrt(totals)[:, None] * rows
        self._basis = whitening(rows, names)
        self.size, self.freedom = 2 * len(rows), residual_freedom(int(totals.sum()), len(names))
        self._columns, self._within, self._sigma = rows @ self._basis, totals.sum() - len(rows), sigma

    def run(self, thetas: np.ndarray, rng: np.random.Generator) -> Fits:
        # The fit is linear in the responses, so it is theta plus the fit to their errors.
        errors = rng.standard_normal((len(thetas), len(self._columns)))
        along = errors @ self._columns
        squares = np.square(errors - along @ self._columns.T).sum(axis=1)
        squares += 2 * rng.standard_gamma(self._within / 2, len(thetas))
        roots = self._sigma * np.sqrt(squares / self.freedom)[:, None, None] * self._basis
        return Fits(np.arange(len(thetas)), thetas + self._sigma * along @ self._basis.T, roots)


class CountedExperiment(Experiment):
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
        self._choices = (
            response is ResponseKind.CHOICE
        )  # a place that is never chosen is no sign of separation
        self.size = 4 * (predictors.offsets.size + len(totals))

    def run(self, thetas: np.ndarray, rng: np.random.Generator) -> Fits:
        return self.fit(self.responses(thetas, rng))

    def responses(self, thetas: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Shape (B, J, m), as the likelihood takes them."""
        link, (distinct, which) = self._fitter.likelihood.link, _distinct(thetas)
        etas = self._predictors.under(distinct)
        return counts_for(link, etas, self._totals, rng, lambda at: self._explain(distinct, at), which)

    def fit(self, responses: np.ndarray) -> Fits:
        """Separated sheets would climb for ever, so only the rest go on to full precision."""
        fitter, kept = self._fitter, np.arange(len(responses))
        if not fitter.likelihood.link.summed and not self._choices:
            kept = kept[responses.sum(axis=2).min(axis=1) > 0]  # no category is empty
        if len(kept):
            found, ways = fitter.maxima(fitter.starts(responses[kept]), responses[kept], CLOSE)
            kept, starts = kept[~ways.any(axis=1)], found.at[~ways.any(axis=1)]
        if not len(kept):
            return Fits(kept, np.empty(0), np.empty(0), len(responses))
        found = maximise(fitter.likelihood, starts, responses[kept], 0.0)
        (at, converged, _), basis = finished(found), fitter.likelihood.basis
        roots = basis @ inverse_roots(found.curvature[converged])
        return Fits(kept[converged], at[converged] @ basis.T, roots, len(responses) - len(kept))


class MeasuredExperiment(Experiment):
    """Each fit starts from the sheet's own theta. `sigma` is None if the model knows its variance.

    The likelihood reads a setting's runs only through their mean and scatter. So for k responses, 2 k
    weighted rows with that mean and scatter stand for any greater number of runs.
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

    def responses(self, thetas: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Shape (B, rows, k), as the likelihood takes them."""
        distinct, which = _distinct(thetas)
        self._fitter.fall_back_if_needed(distinct)
        slopes, means, factors = self._fitter.likelihood.at(distinct)
        if len(bad := np.argwhere(~np.isfinite(slopes))):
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
        own = which[:, None], self._rows
        return means[own] + (factors[own] @ noise[..., None])[..., 0]

    def fit(self, starts: np.ndarray, responses: np.ndarray) -> Fits:
        fitter, (count, p) = self._fitter, starts.shape
        ends = fitter.maxima(starts, responses, 0.0, np.broadcast_to(np.eye(p), (count, p, p))).at
        # Whitened where it ended, each fit goes on to full precision.
        slopes = (np.sqrt(self._totals)[:, None, None] * fitter.likelihood.at(ends)[0]).reshape(count, -1, p)
        bases, lost = whitenings(np.where(np.isfinite(slopes).all(axis=(1, 2), keepdims=True), slopes, 0.0))
        if not len(kept := np.flatnonzero(~lost.any(axis=(1, 2)))):
            return Fits(kept, np.empty(0), np.empty(0))
        bases, responses = bases[kept], responses[kept]
        found = fitter.maxima(np.linalg.solve(bases, ends[kept, :, None])[..., 0], responses, 0.0, bases)
        at, converged, _ = finished(found, variance := fitter.variance(found, responses))
        bases, sigmas = bases[converged], np.sqrt(variance[converged])
        roots = sigmas[:, None, None] * bases @ inverse_roots(found.curvature[converged])
        return Fits(kept[converged], (bases @ at[converged, :, None])[..., 0], roots)


def counts_for(
    link: Link,
    etas: np.ndarray,
    totals: np.ndarray,
    rng: np.random.Generator,
    explain: Callable[[int], DesignError],
    which: Any = slice(None),
) -> np.ndarray:
    """Random responses, (B, J, m), under the linear predictors `etas[which]`, (B, m, r)."""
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
    distinct, which = np.unique(thetas, axis=0, return_inverse=True)
    return distinct, which.ravel()


def inverse_roots(curvatures: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(curvatures)
    return axes / np.sqrt(values)[:, None]
