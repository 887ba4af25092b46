"""Standard errors, power and sample sizes, against closed forms and simulated experiments."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special, stats

import forlion_jax as fl

SPACE = fl.Space({"x": fl.Continuous(-5, 5)})
LOGIT = fl.GLM.from_formula("x", SPACE)


@pytest.fixture(scope="module")
def design():
    return fl.optimal_design(LOGIT, SPACE, [0, 1])


def test_the_runs_for_a_standard_error(design):
    assert (design.standard_errors(1, "x") / 0.2) ** 2 == pytest.approx(72.35, abs=0.005)
    assert design.sample_size("x", standard_error=0.2) == design.sample_size(1, standard_error=0.2) == 73
    weight = special.expit(1.5434046) * special.expit(-1.5434046)
    assert design.sample_size(standard_error=[0.2, 10]) == np.ceil(1 / weight / 0.04)


def test_against_simulated_experiments(design):
    runs, theta = fl.exact_design(design, 600), np.array([0.1, 0.13])
    exog, rng = sm.add_constant(runs.points), np.random.default_rng(0)
    successes = rng.binomial(runs.counts, special.expit(exog @ theta), (20000, 2))
    # With two settings the model is saturated, so the fit is linear in the observed logits.
    shares, inverse = successes / runs.counts, np.linalg.inv(exog)
    estimates, weights = special.logit(shares) @ inverse.T, runs.counts * shares * (1 - shares)
    z = estimates[:, 1] / np.sqrt((1 / weights) @ inverse[1] ** 2)
    joint = (weights * special.logit(shares) ** 2).sum(axis=1)
    np.testing.assert_allclose(runs.standard_errors(theta=theta), estimates.std(axis=0), rtol=0.02)
    assert runs.standard_errors(target="exp(x)", theta=theta) == pytest.approx(
        np.exp(estimates[:, 1]).std(), rel=0.02
    )
    assert runs.power(target="x", theta=theta) == pytest.approx((np.abs(z) > 1.959964).mean(), abs=0.02)
    simulated = (joint > stats.chi2.ppf(0.99, 2)).mean()
    assert runs.power(target=["Intercept", "x"], alpha=0.01, theta=theta) == pytest.approx(
        simulated, abs=0.02
    )


def test_the_runs_for_a_power(design):
    n = design.sample_size("x", power=0.8, null=0.5)
    assert n == np.ceil((stats.norm.ppf(0.975) + stats.norm.ppf(0.8)) ** 2 * 72.35 * 0.04 / 0.25)
    assert design.power(n - 1, "x", null=0.5) < 0.8 <= design.power(n, "x", null=0.5)
    assert design.power(n, lambda theta: theta[1] ** 2, null=1) == pytest.approx(0.05)


def test_over_draws_and_a_prior(design):
    values = [[0, 0.2], [0, 0.5], [1, 3]]
    draws = fl.Draws(values, [1, 3, 1])
    powers = [design.power(50, "x", theta=theta) for theta in values]
    assert design.power(50, "x", theta=draws) == pytest.approx(np.average(powers, weights=[1, 3, 1]))
    assert design.standard_errors(50, "x", theta=draws) == design.standard_errors(50, "x", theta=values[1])
    prior, even = fl.Prior([0, stats.uniform(0, 1)]), fl.Draws([[0, (i + 0.5) / 500] for i in range(500)])
    assert design.power(50, "x", theta=prior) == pytest.approx(design.power(50, "x", theta=even), abs=1e-4)


def test_normal_errors_need_their_size_and_a_singular_design_has_some_answers():
    model = fl.GLM.from_formula("x + I(x**2)", SPACE, "identity")
    ends = fl.evaluate(model, SPACE, [0, 1, 0], [-5, 5], [1, 1])
    np.testing.assert_allclose(ends.standard_errors(16, sigma=2), [np.inf, 2 / 5 / 4, np.inf])
    with pytest.raises(fl.DesignError, match="`sigma=`"):
        ends.standard_errors(16)
    with pytest.raises(fl.DesignError, match="cannot estimate"):
        ends.power(16, "Intercept", sigma=2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda design: design.standard_errors(), "Give `n`"),
        (lambda design: design.standard_errors(10, sigma=2), "variance of its own"),
        (lambda design: design.standard_errors(10, "xx"), "Did you mean 'x'"),
        (lambda design: design.power(10), "what is tested"),
        (lambda design: design.sample_size("x"), "one goal"),
        (lambda design: design.sample_size("x", power=80), "between 0 and 1"),
        (lambda design: design.sample_size("Intercept", power=0.8), "No number of runs"),
        (lambda design: design.sample_size("x", standard_error=0), "above 0"),
    ],
)
def test_bad_questions(design, call, message):
    with pytest.raises(fl.DesignError, match=message):
        call(design)
