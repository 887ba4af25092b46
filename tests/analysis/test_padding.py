"""A fit pads its rows, so that pilots of about one size share compiled code."""

import functools

import jax.numpy as jnp
import numpy as np
import problems
import pytest

import forlion_jax as fl

SPACE = fl.Space({"x": fl.Continuous(0, 10)})
chain = functools.cache(problems.chain)


def saturating(x, theta):
    return theta[0] * x[0] / (theta[1] + x[0])


def logistic(x, rng):
    return fl.GLM.from_formula("x", SPACE), rng.binomial(20, 1 / (1 + np.exp(2 - x / 2))), {"trials": 20}


def poisson(x, rng):
    return fl.GLM.from_formula("x", SPACE, "log"), rng.poisson(np.exp(1 + x / 5)), {}


def linear(x, rng):
    return fl.Linear.from_formula("x", SPACE), rng.normal(x), {}


def from_guesses(x, rng):
    return fl.Nonlinear(saturating, parameters=["V", "K"]), rng.normal(2 * x / (1.5 + x), 0.1), {}


def with_a_variance(x, rng):
    model = fl.Nonlinear(
        saturating, variance=lambda x, t: (saturating(x, t) / 10) ** 2, parameters=["V", "K"]
    )
    return model, 2 * x / (1.5 + x) * rng.normal(1, 0.1, len(x)), {"start": [1, 1]}


def by_its_density(x, rng):
    def log_density(y, x, theta):
        return -jnp.square(y - theta[0] - theta[1] * x[0]) / 2 - jnp.log(2 * jnp.pi) / 2

    return (
        fl.Likelihood(log_density, outcomes=(-np.inf, np.inf), parameters=["a", "b"]),
        rng.normal(x / 5),
        {},
    )


def ode(x, rng):
    means = 0.7 / 0.5 * (np.exp(-0.2 * x) - np.exp(-0.7 * x))
    return chain().model, rng.normal(means, 0.01), {"start": [0.6, 0.3]}


@pytest.mark.parametrize(
    "pilot",
    [
        logistic,
        poisson,
        linear,
        from_guesses,
        with_a_variance,
        by_its_density,
        pytest.param(ode, marks=pytest.mark.long),
    ],
)
def test_a_new_row_count_compiles_nothing_and_changes_no_estimate(pilot, compiled, monkeypatch):
    def fitted(rows):
        rng = np.random.default_rng(rows)
        x = rng.uniform(0.5, 10, rows).round(1)
        model, y, options = pilot(x, rng)
        return fl.fit(model, SPACE, {"x": x, "y": y}, "y", **options)

    fitted(12)
    compiled.clear()
    padded = [fitted(rows) for rows in (13, 64, 29)][-1]
    assert compiled == []

    monkeypatch.setattr("forlion_jax.models.responses.base.padded_length", lambda rows: rows)
    monkeypatch.setattr("forlion_jax.models.responses.measurements._POINTS_AT_ONCE", 1)
    plain = fitted(29)
    assert compiled
    np.testing.assert_allclose(padded.theta, plain.theta, rtol=1e-7)
    np.testing.assert_allclose(padded.covariance, plain.covariance, rtol=1e-6)
    assert padded.units == plain.units
