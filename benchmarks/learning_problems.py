"""Problems on information gain, from TESTBED (Kerrigan, Hedman, Iqbal and Rainforth), and their scorers."""

import time

import jax.numpy as jnp
import numpy as np
from scipy import stats

import forlion_jax as fl


def sine():
    model = fl.Nonlinear(lambda x, theta: jnp.sin(theta[0] * x[0]), 0.01)
    return model, fl.Space({"t": fl.Continuous(0, 5)}), fl.Prior([stats.uniform(0.2, 1.8)])


def concentration(x, logs):
    ka, ke, volume = jnp.exp(logs)
    return 400 / volume * ka / (ka - ke) * (jnp.exp(-ke * x[0]) - jnp.exp(-ka * x[0]))


def oral_dose():
    model = fl.Nonlinear(concentration, lambda x, logs: 0.01 * concentration(x, logs) ** 2 + 0.1)
    prior = fl.Prior.from_normal(np.log([1, 0.1, 20]), 0.05 * np.eye(3))
    return model, fl.Space({"t": fl.Continuous(0, 24)}), prior


def enzyme():
    model = fl.Nonlinear(lambda x, theta: theta[0] * x[0] / (theta[1] + x[0]), 2.5**2)
    return model, fl.Space({"x": fl.Continuous(0, 400)}), fl.Prior([stats.uniform(20, 180)] * 2)


def log_signal(x, theta):
    first = (x[0] - theta[0]) ** 2 + (x[1] - theta[1]) ** 2
    second = (x[0] - theta[2]) ** 2 + (x[1] - theta[3]) ** 2
    return jnp.log(0.1 + 1 / (1e-4 + first) + 1 / (1e-4 + second))


def two_sources():
    plane = fl.Space({"x": fl.Continuous(-4, 4), "y": fl.Continuous(-4, 4)})
    return fl.Nonlinear(log_signal, 0.25), plane, fl.Prior([stats.norm()] * 4)


def gain_on_two_sources(truth, draws, weights):
    """log q(truth) - log prior, whose mean is a lower bound on the gain however wrong the particles are.

    q is a t density fitted to the particles, with the sources in the order that the particles set.
    """
    truth, draws, weights = (np.asarray(array, float) for array in (truth, draws, weights))
    heaviest = draws[weights.argmax()]
    axis = heaviest[:2] - heaviest[2:]

    def ordered(rows):
        return np.where(((rows[:, :2] - rows[:, 2:]) @ axis > 0)[:, None], rows, rows[:, [2, 3, 0, 1]])

    draws, truth = ordered(draws), ordered(truth[None])[0]
    covariance = np.cov(draws.T, aweights=weights)
    root = np.linalg.cholesky(covariance)
    scores = np.linalg.solve(root, truth - np.average(draws, 0, weights))
    log_q = stats.multivariate_t(np.zeros(4), 0.8, df=8).logpdf(scores) - np.log(root.diagonal()).sum()
    return log_q - np.log(2) - stats.norm.logpdf(truth).sum()  # the ordered prior has twice the density


def nested_gain(moments, sampler, points, outer=8000, inner=100_000, seed=0):
    """The gain of normal responses by plain nested Monte Carlo in NumPy, with its standard error.

    `moments(points, thetas)` gives the means and the variances, with a row for each theta. The truth is among
    the inner draws, so this is a lower bound.
    """
    rng = np.random.default_rng(seed)
    means, variances = moments(points, sampler(rng, inner))
    # The log-likelihood is linear in y and y^2, so all of them are one matrix product.
    constants = -(means**2 / variances + np.log(variances)).sum(axis=1) / 2
    slopes = np.hstack([means / variances, -0.5 / variances])
    values = []
    for truths in np.array_split(rng.choice(inner, outer), -(-outer * inner // 20_000_000)):
        y = rng.normal(means[truths], np.sqrt(variances[truths]))
        logs = np.hstack([y, y**2]) @ slopes.T + constants
        logs -= logs.max(axis=1, keepdims=True)
        totals = (likelihoods := np.exp(logs)).sum(axis=1)
        values.append((likelihoods * logs).sum(axis=1) / totals - np.log(totals / inner))
    values = np.concatenate(values)
    return values.mean(), values.std() / np.sqrt(outer)


def oral_dose_gain(times, **sizes):
    def moments(times, thetas):
        ka, ke, volume = np.exp(thetas).T[..., None]
        means = 400 / volume * ka / (ka - ke) * (np.exp(-ke * times) - np.exp(-ka * times))
        return means, 0.01 * means**2 + 0.1

    def sampler(rng, count):
        return rng.normal(np.log([1, 0.1, 20]), 0.05**0.5, (count, 3))

    return nested_gain(moments, sampler, np.ravel(times), **sizes)


def enzyme_gain(doses, **sizes):
    def moments(doses, thetas):
        means = thetas[:, :1] * doses / (thetas[:, 1:] + doses)
        return means, np.full(means.shape, 2.5**2)

    return nested_gain(moments, lambda rng, count: rng.uniform(20, 200, (count, 2)), np.ravel(doses), **sizes)


def two_sources_gain(points):
    def moments(points, thetas):
        squares = np.square(points[:, 0] - thetas[:, ::2, None]) + np.square(
            points[:, 1] - thetas[:, 1::2, None]
        )
        means = np.log(0.1 + (1 / (1e-4 + squares)).sum(axis=1))
        return means, np.full(means.shape, 0.25)

    return nested_gain(moments, lambda rng, count: rng.normal(size=(count, 4)), points, 2000, 1_000_000)


def adaptive_gains(study, studies):
    """The bound from each simulated study of 30 runs on two sources, and the seconds of each step."""
    gains, seconds = [], []
    for seed in range(studies):
        rng, state = np.random.default_rng(seed), study.init(seed)
        sources = rng.normal(size=(2, 2))
        for _ in range(30):
            began = time.perf_counter()
            point = np.asarray(study.propose(state))
            signal = 0.1 + (1 / (1e-4 + np.square(point - sources).sum(axis=1))).sum()
            state = study.update(state, point, rng.normal(np.log(signal), 0.5))
            seconds.append(time.perf_counter() - began)
        gains.append(gain_on_two_sources(sources.ravel(), state.draws, state.weights))
    return np.array(gains), np.array(seconds)
