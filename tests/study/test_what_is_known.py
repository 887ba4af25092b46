"""Prior information, and parameters that are not estimated."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.api as sm
import textbook
from scipy import optimize, stats

import forlion_jax as fl

DOSES = fl.Space({"dose": fl.Continuous(0, 100)})
EMAX, THETA = "e0 + emax * dose / (ed50 + dose)", {"e0": 0.0, "emax": 5.0, "ed50": 20.0}
MODEL = fl.Nonlinear.from_formula(EMAX, DOSES)


def emax(x, theta):
    return theta[0] + theta[1] * x[0] / (theta[2] + x[0])


def emax_rows(doses):
    return oracle.gradients(emax, list(THETA.values()), doses)


@pytest.mark.parametrize(
    "prior",
    [{"e0": 2}, [2, 0, 0], np.diag([2, 0, 0]), pd.DataFrame({"e0": [2]}, ["e0"]), pd.Series({"e0": 2})],
)
def test_a_prior_on_the_baseline_spares_placebo_runs(prior, tmp_path):
    design = fl.optimal_design(MODEL, DOSES, THETA, prior_information=prior, n=12)
    np.testing.assert_allclose(design.points.ravel(), [0, 100 / 7, 100], atol=2e-3)
    np.testing.assert_allclose(design.weights, [4 / 18, 7 / 18, 7 / 18], atol=1e-5)
    assert design.log_det == pytest.approx(-9.472492, abs=1e-6)
    design.save(path := tmp_path / "design.json")
    assert json.loads(path.read_text())["format_version"] == 3
    runs = fl.exact_design(fl.load(path), 12, grid={"dose": 1})
    whole = oracle.information(emax_rows(runs.points), runs.counts) + np.diag([2, 0, 0])
    np.testing.assert_allclose(12 * runs.information, whole)
    np.testing.assert_allclose(runs.standard_errors(sigma=3), 3 * np.sqrt(np.linalg.inv(whole).diagonal()))


def test_the_bound_of_a_given_design_counts_the_prior():
    prior, doses = np.array([[3, 1, 0], [1, 2, 0], [0, 0, 1e-4]]), [10, 100]
    mine = fl.evaluate(MODEL, DOSES, THETA, doses, [3, 5], prior_information=prior)
    matrix = (oracle.information(emax_rows(doses), [3, 5]) + prior) / 8
    assert mine.log_det == pytest.approx(oracle.log_det(matrix))
    best = fl.optimal_design(MODEL, DOSES, THETA, prior_information=prior, n=8)
    assert 0 < mine.efficiency_bound <= fl.efficiency(mine, best) < 1
    rows = emax_rows(np.linspace(0, 100, 2001))
    inverse = np.linalg.inv(best.information)
    assert np.sum(rows @ inverse * rows, axis=1).max() + np.trace(inverse @ prior) / 8 <= 3 + 1e-5


@pytest.mark.long
def test_solve_differentiates_in_the_prior_and_in_n(x64):
    def log_det(precision, n):
        return fl.solve(MODEL, DOSES, THETA, prior_information={"e0": precision}, n=n).log_det

    value, gradients = jax.value_and_grad(log_det, (0, 1))(2.0, 12.0)
    # The prior is worth precision / n of placebo runs, so the three doses share 1 + precision / n equally.
    assert value == pytest.approx(-9.472492, abs=1e-6)
    assert gradients == pytest.approx((3 / 14, -3 * 2 / (12 * 14)), rel=1e-5)


@pytest.mark.slow
def test_solve_maps_over_the_prior():
    space = fl.Space({"x": fl.Discrete([0, 1])})
    model = fl.Linear(lambda x: jnp.array([1 - x[0], x[0]]))
    solved = jax.jit(jax.vmap(lambda p: fl.solve(model, space, prior_information=jnp.array([p, 0]), n=10)))
    solution = solved(jnp.array([0.0, 4.0, 20.0]))
    assert solution.converged.all()
    np.testing.assert_allclose(np.exp(solution.log_det), [0.25, 0.49, 2], rtol=2e-3)


def test_a_model_that_no_design_identifies_gets_one_with_a_prior():
    space = fl.Space({"x": fl.Discrete([-1, 1])})
    model = fl.Linear.from_formula("x + I(x**2)", space)
    with pytest.raises(fl.DesignError, match="give that as `prior_information`"):
        fl.optimal_design(model, space)
    design = fl.optimal_design(model, space, prior_information={"I(x**2)": 1}, n=2)
    assert fl.exact_design(design, 2).log_det == pytest.approx(np.log(1 / 2))


@pytest.mark.slow
def test_twenty_runs_for_seven_factors_and_their_interactions():
    space = fl.Space({name: fl.Discrete([-1, 1]) for name in "abcdefg"})
    model = fl.Linear.from_formula(".^2", space)
    prior = {name: 16 for name in model.parameters if ":" in name}
    runs = fl.exact_design(fl.optimal_design(model, space, prior_information=prior, n=20), 20)
    assert runs.log_det + 29 * np.log(20) >= 94.568564 - 1e-5


@pytest.mark.slow
def test_a_network_of_a_hundred_weights():
    def network(x, theta):
        return jnp.tanh(theta[:50].reshape(25, 2) @ x + theta[50:75]) @ theta[75:]

    space, theta = (
        fl.Space(dict.fromkeys("ab", fl.Continuous(-2, 2))),
        np.random.default_rng(0).normal(size=100),
    )
    design = fl.optimal_design(fl.Nonlinear(network), space, theta, prior_information=1, n=50, tol=1e-4)
    points = oracle.lattice(*[np.linspace(-2, 2, 61)] * 2)
    rows = oracle.gradients(
        lambda x, t: t[75:] @ np.tanh(t[:50].reshape(25, 2) @ x + t[50:75, None]), theta, points
    )
    inverse = np.linalg.inv(design.information)
    assert design.converged
    assert np.sum(rows @ inverse * rows, axis=1).max() + np.trace(inverse) / 50 <= 100 * (1 + 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior_information": {"e0": 1}}, "Give that as `n`"),
        ({"prior_information": {"emx": 1}, "n": 5}, "Did you mean 'emax'"),
        ({"prior_information": {"e0": -1}, "n": 5}, "not symmetric and positive semidefinite"),
        ({"prior_information": [[0, 1, 0], [1, 1, 0], [0, 0, 1]], "n": 5}, "positive semidefinite"),
        ({"prior_information": np.eye(2), "n": 5}, "Give a 3 x 3 matrix"),
        ({"prior_information": [np.inf, 0, 0], "n": 5}, "finite"),
    ],
)
def test_bad_prior_information(options, message):
    with pytest.raises(fl.DesignError, match=message):
        fl.optimal_design(MODEL, DOSES, THETA, **options)


@pytest.mark.long
def test_a_known_baseline_gives_the_michaelis_menten_design(tmp_path, x64):
    model = fl.Nonlinear.from_formula(EMAX, DOSES, known="e0")
    expected = oracle.information(emax_rows([100 / 7, 100])[:, 1:], [0.5, 0.5])
    design = fl.optimal_design(model, DOSES, THETA, prove=True)
    design.save(tmp_path / "design.json")
    assert design.proved
    np.testing.assert_allclose(design.information, expected, rtol=1e-4)
    np.testing.assert_allclose(fl.information(model, THETA, [100 / 7, 100], [0.5, 0.5]), expected)
    assert fl.solve(model, DOSES, THETA).log_det == pytest.approx(oracle.log_det(expected))
    errors = fl.load(tmp_path / "design.json").standard_errors(10, sigma=1)
    np.testing.assert_allclose(errors, np.sqrt(np.linalg.inv(10 * expected).diagonal()), rtol=1e-4)
    np.testing.assert_allclose(design.derivatives().points[0, 0], [0, 0, (100 / 140) ** 2], atol=1e-4)


def test_mistakes_with_known_parameters():
    def design(theta=THETA, criterion="D", **options):
        return fl.optimal_design(fl.Nonlinear(emax, **options), DOSES, theta, criterion=criterion)

    with pytest.raises(fl.DesignError, match="the parameters have none"):
        design([0, 1, 20], known=["e0"])
    with pytest.raises(fl.DesignError, match="Every parameter is `known`"):
        design(parameters=list(THETA), known=list(THETA))
    with pytest.warns(UserWarning, match="only the parameters that are not `known`: 'emax', 'ed50'"):
        design(criterion=fl.COptimality(lambda theta: theta[1]), parameters=list(THETA), known=["e0"])


@pytest.fixture(scope="module")
def pilot():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        oracle.lattice([-1, 1], [0, 0.5, 1, 2], [0.5, 1]).repeat(6, axis=0), columns=[*"axz"]
    )
    eta = -0.3 + 0.4 * table.a + 0.7 * table.x * table.z
    responses = {
        "identity": rng.normal(eta),
        "logit": rng.binomial(1, stats.logistic.cdf(eta)),
        "log": rng.poisson(np.exp(eta)),
    }
    return table.assign(**responses, time=rng.exponential(np.exp(-eta)))


@pytest.mark.parametrize(
    ("link", "family"),
    [("identity", sm.families.Gaussian()), ("logit", sm.families.Binomial()), ("log", sm.families.Poisson())],
)
def test_a_known_coefficient_is_an_offset_in_a_fit(link, family, pilot):
    space = fl.Space(textbook.FACTORS)
    model = fl.GLM.from_formula(textbook.FORMULA, space, link, known=["a"])
    theirs = sm.GLM(pilot[link], sm.add_constant(pilot.x * pilot.z), family, offset=0.4 * pilot.a).fit(
        tol=1e-12
    )
    for start in ({"a": 0.4}, textbook.THETA):
        fit = fl.fit(model, space, pilot, link, start=start)
        np.testing.assert_allclose(fit.theta, np.insert(theirs.params.values, 1, 0.4), rtol=1e-6)
        np.testing.assert_allclose(fit.standard_errors, np.insert(theirs.bse.values, 1, 0), rtol=1e-5)
    assert (fit.bootstrap(20).matrix[:, 1] == 0.4).all()
    assert fl.optimal_design(model, space, fit).information.shape == (2, 2)
    with pytest.raises(fl.DesignError, match="Give the values in `start`"):
        fl.fit(model, space, pilot, link)


@pytest.mark.long
def test_known_parameters_are_held_in_other_fits(pilot):
    space, dose = fl.Space(textbook.FACTORS), pilot.x * pilot.z

    def binary(theta):
        hazard = np.exp(theta[0] + 0.4 * pilot.a + theta[1] * dose)
        return -stats.bernoulli.logpmf(pilot.logit, -np.expm1(-hazard)).sum()

    def squares(theta):
        return np.sum((pilot.time - theta[0] - 0.4 * pilot.a - np.exp(-theta[1] * dose)) ** 2)

    for name, column, loss in [("Likelihood", "logit", binary), ("Nonlinear", "time", squares)]:
        fit = fl.fit(textbook.FAMILIES[name].model(space, ["a"]), space, pilot, column, start=textbook.THETA)
        best = optimize.minimize(
            loss, [0, 1], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13}
        ).x
        np.testing.assert_allclose(fit.theta, [best[0], 0.4, best[1]], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "blocks"),
    [("GLM", None), ("Nonlinear", None), ("Likelihood", None), ("GLM", fl.Blocks(96, 0.1))],
)
def test_a_simulation_holds_known_parameters(name, blocks, pilot):
    space, theta = fl.Space(textbook.FACTORS), textbook.THETA | {"a": 1.5}
    copies = 60 if name == "Nonlinear" else 6  # enough for the estimates to be nearly normal
    table = pd.concat([pilot[[*"axz"]]] * copies)
    runs = fl.evaluate(textbook.FAMILIES[name].model(space, ["a"]), space, theta, table, blocks=blocks)
    np.testing.assert_allclose(runs.simulate(600).standard_errors, runs.standard_errors(), rtol=0.12)
