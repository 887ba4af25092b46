"""Experiments that are simulated, and then fitted as a pilot would be. Each is one filled run sheet."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...models.responses.base import Truth
from .. import wald
from .estimation import HELD, residual_freedom, whitening
from .fitter import Fits, Fitter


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
            if fits.roots is None or not len(fits.fitted):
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


class IndependentExperiment(Experiment):
    """A simulated experiment with independent runs, for any model. Each fit starts from the true theta."""

    def __init__(self, fitter: Fitter, theta: np.ndarray, sigma: float) -> None:
        if not fitter.likelihood.is_curved:
            fitter.whiten_at(theta)
        self._fitter, self._sigma = fitter, sigma
        self.size, self.freedom = fitter.likelihood.size, fitter.freedom or np.inf

    def run(self, thetas: np.ndarray, rng: np.random.Generator) -> Fits:
        truth = truth_of(thetas, self._sigma)
        return self._fitter.fit(truth, self._fitter.sample(truth, rng))


def truth_of(thetas: Float[np.ndarray, "sheets parameters"], sigma: float) -> Truth:
    """Return the truth for a sheet under each row of `thetas`, with each distinct row once."""
    distinct, which = np.unique(thetas, axis=0, return_inverse=True)
    return Truth(distinct, which.ravel(), sigma)
