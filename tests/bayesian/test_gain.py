"""The information gain and the fixed designs, against closed forms, quadrature and published values."""

import itertools

import jax
import jax.numpy as jnp
import learning_problems as problems
import numpy as np
import pytest
from scipy import special, stats

import forlion_jax as fl

LINEAR, ROWS = fl.Linear(lambda x: x), np.array([[1.0, 0], [0, 1], [0, 1]])
NORMAL = fl.Prior([stats.norm(0, 1), stats.norm(3, 1.5)])
THRESHOLD = fl.GLM(lambda x: jnp.array([1.0, x[0]]), parameters=["a", "b"], known=["b"])


def covers(gain, truth, most_error=0.03):
    return abs(gain.value - truth) < 3.5 * gain.standard_error < 3.5 * most_error


def exact_gain(chances, weights):
    """The mutual information, from each outcome's probability (a column) under each theta (a row)."""
    return special.entr(weights @ chances).sum() - weights @ special.entr(chances).sum(axis=1)


def binary_gain(successes, weights):
    outcomes = np.array(list(itertools.product([0, 1], repeat=successes.shape[1])))
    return exact_gain(np.where(outcomes, successes[:, None], 1 - successes[:, None]).prod(axis=2), weights)


@pytest.mark.parametrize("scale", [0.1, 1, 1000])
def test_a_linear_model_has_its_closed_form_with_no_ceiling(scale):
    gain = fl.information_gain(LINEAR, NORMAL, scale * ROWS)
    assert covers(gain, np.log((1 + scale**2) * (1 + 4.5 * scale**2)) / 2)
    assert not gain.at_ceiling


def test_the_standard_error_is_the_spread_between_seeds():
    gains = [fl.information_gain(LINEAR, NORMAL, ROWS, seed=seed, studies=256) for seed in range(60)]
    scores = [(gain.value - np.log(11) / 2) / gain.standard_error for gain in gains]
    assert abs(np.mean(scores)) < 0.45
    assert 0.7 < np.std(scores) < 1.3


@pytest.mark.long
def test_the_gradient_for_normal_and_for_binary_responses():
    gradient = jax.grad(lambda rows: fl.information_gain(LINEAR, NORMAL, rows).value)(ROWS)
    np.testing.assert_allclose(gradient, ROWS / [2, 2 + 1 / 2.25], atol=0.04)
    intercepts, weights, doses = np.array([-2.0, 0, 3]), np.array([0.2, 0.5, 0.3]), np.array([-3.0, 2.5])
    prior = fl.Draws({"b": [1, 1, 1], "a": intercepts}, weights)

    def truth(doses):
        return binary_gain(special.expit(intercepts[:, None] + doses), weights)

    value, gradient = jax.value_and_grad(
        lambda x: fl.information_gain(THRESHOLD, prior, x, studies=2**16).value
    )(doses)
    assert value == pytest.approx(truth(doses), abs=0.005)
    differences = [(truth(doses + step) - truth(doses - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(gradient, differences, atol=0.005)


@pytest.mark.long
def test_the_gradient_in_a_time_of_censoring():
    space = fl.Space({"end": fl.Continuous(0.1, 5)})
    model, rates = (
        fl.Likelihood.from_formula("1", space, "exponential", censored="end"),
        np.array([[0.3], [3]]),
    )

    def truth(end):
        return exact_gain(-np.diff(np.exp(-rates * np.linspace(0, end, 2001)), append=0), np.full(2, 0.5))

    gain = jax.value_and_grad(
        lambda end: fl.information_gain(model, fl.Draws(np.log(rates)), end, studies=8192).value
    )
    value, (gradient,) = gain(np.array([0.3]))
    assert value == pytest.approx(truth(0.3), abs=0.01)
    assert gradient == pytest.approx((truth(0.301) - truth(0.299)) / 0.002, rel=0.12)


@pytest.mark.long
def test_counts_under_a_skewed_and_a_discrete_marginal():
    model, prior = (
        fl.GLM(lambda x: jnp.array([1.0, x[0]]), "log"),
        [stats.gamma(3, scale=0.3), stats.binom(2, 0.4)],
    )
    first, second = np.meshgrid(prior[0].ppf((np.arange(500) + 0.5) / 500), np.arange(3))
    chances = stats.poisson.pmf(np.arange(400), np.exp(first + 0.8 * second).reshape(-1, 1))
    truth = exact_gain(chances, prior[1].pmf(second).ravel() / 500)
    assert covers(fl.information_gain(model, fl.Prior(prior), [0.8]), truth)


@pytest.mark.long
def test_a_posterior_with_two_sharp_modes_loses_log_2():
    model = fl.Nonlinear(lambda x, theta: x[0] * jnp.abs(theta[0]), 1.0)
    gain = fl.information_gain(model, fl.Prior([stats.norm()]), [1e4])
    assert covers(gain, np.log(1e4) - np.log(2), most_error=0.08)


def test_draws_warn_at_their_ceiling():
    draws = fl.Draws.from_normal([0, 0], np.diag([1, 2.25]), draws=500)
    assert fl.information_gain(LINEAR, draws, ROWS).value == pytest.approx(np.log(11) / 2, abs=0.08)
    with pytest.warns(UserWarning, match="ceiling that 500 values"):
        assert fl.information_gain(LINEAR, draws, 1000 * ROWS).value == pytest.approx(np.log(500), abs=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fl.information_gain(LINEAR, [1, 2], ROWS), "as a Prior or as Draws"),
        (lambda: fl.information_gain(LINEAR, fl.Prior([1, 2]), ROWS), "only one value"),
        (lambda: fl.information_gain(THRESHOLD, NORMAL, [1]), "does not fix the value"),
        (
            lambda: fl.information_gain(
                fl.Nonlinear(lambda x, t: jnp.log(t[0]), 1), fl.Draws([[-1], [1]]), [1]
            ),
            "not finite",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(fl.DesignError, match=message):
        call()


@pytest.mark.slow
def test_the_oral_dose_design_reaches_the_published_gain():
    design = fl.gain_design(*problems.oral_dose(), 10, effort=0.5)
    gain, error = problems.oral_dose_gain(design.points.repeat(design.counts, axis=0), outer=3000)
    assert gain > 4.053 - 2 * np.hypot(error, 0.02)
    assert design.value == pytest.approx(gain, abs=3.5 * np.hypot(error, design.criterion.standard_error))


@pytest.mark.slow
def test_binary_runs_with_a_level_a_constraint_and_a_grid_against_every_design(tmp_path):
    factors = {"dose": fl.Continuous(-4, 4), "lot": fl.Discrete(["old", "new"])}
    space = fl.Space(factors, constraints=["dose <= 1 or lot == 'old'"])
    model = fl.GLM.from_formula("dose + lot", space)
    thetas = np.random.default_rng(1).normal([0, 1.5, -3], [3, 0.3, 2], (25, 3))
    design = fl.gain_design(model, space, fl.Draws(thetas), 3, grid={"dose": 1}, effort=0.5)
    settings = [(dose, lot) for dose in range(-4, 5) for lot in (0, 1) if dose <= 1 or not lot]

    def truth(runs):
        rows = np.array([model.hfunc(jnp.array(run, float)) for run in settings])[
            list(map(settings.index, runs))
        ]
        return binary_gain(special.expit(thetas @ rows.T), np.full(25, 0.04))

    runs = list(map(tuple, design.points.repeat(design.counts, axis=0).tolist()))
    chances = special.expit(thetas @ np.array([model.hfunc(jnp.array(run, float)) for run in settings]).T)
    every = itertools.combinations_with_replacement(range(len(settings)), 3)
    assert truth(runs) > 0.98 * max(
        binary_gain(chances[:, list(index)], np.full(25, 0.04)) for index in every
    )
    assert design.value == pytest.approx(truth(runs), abs=3.5 * design.criterion.standard_error)
    assert len(design.run_sheet()) == 3
    assert "nats, with a standard error" in str(design)
    design.save(tmp_path / "gain.json")
    assert str(fl.load(tmp_path / "gain.json", model=model)) == str(design)
    assert len(design.standard_errors()) == 3
    with pytest.raises(fl.DesignError, match=r"fl\.information_gain"):
        fl.efficiency(design, design)
