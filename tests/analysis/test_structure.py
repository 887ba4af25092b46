"""Frequencies, choice sets, empty responses and dishes, against statsmodels, SciPy and published values."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize
from statsmodels.discrete.conditional_models import ConditionalLogit

import forlion_jax as fl

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X = fl.Space({"x": fl.Continuous(0, 1)})
GRADES = pd.DataFrame({"x": [0] * 3 + [1] * 3, "grade": [1, 2, 3] * 2, "Freq": [50, 30, 20, 15, 30, 55]})


def ordinal():
    return fl.MLM(lambda x: jnp.array([[1, 0, -x[0]], [0, 1, -x[0]]]), "cumulative")


def test_frequencies_of_grades():
    fit = fl.fit(ordinal(), X, GRADES, "grade", counts="Freq")
    np.testing.assert_allclose(fit.theta, [-0.019349, 1.435389, 1.653331], atol=2e-6)
    assert fit.units == 200


@pytest.mark.parametrize("name", ["Freq", "n", "weight", "Anzahl"])
def test_frequencies_that_are_not_named_are_refused(name):
    table = GRADES.rename(columns={"Freq": name})
    with pytest.raises(fl.DesignError, match=f"counts='{name}'"):
        fl.fit(ordinal(), X, table, "grade")
    assert fl.fit(ordinal(), X, table, "grade", counts=False).units == 6


@pytest.mark.parametrize(
    ("link", "family"), [("identity", sm.families.Gaussian), ("log", sm.families.Poisson)]
)
def test_frequencies_of_numbers(link, family):
    table = pd.DataFrame({"x": [0, 0, 0.5, 1, 1, 1], "y": [1, 2, 4, 4, 6, 99], "Freq": [3, 5, 2, 4, 1, 0]})
    theirs = sm.GLM(table.y, sm.add_constant(table.x), family(), freq_weights=table.Freq).fit(tol=1e-12)
    fit = fl.fit(fl.GLM.from_formula("x", X, link), X, table, "y", counts="Freq")
    np.testing.assert_allclose([fit.theta, fit.standard_errors], [theirs.params, theirs.bse], rtol=1e-6)


@pytest.fixture(scope="module")
def survey():
    rng, space = np.random.default_rng(0), fl.Space({"price": fl.Continuous(1, 9)}).sets(3)
    price = rng.uniform(1, 9, (120, 3)).round(1)
    chosen = np.eye(3, dtype=int)[(rng.gumbel(size=price.shape) - 0.4 * price).argmax(axis=1)]
    sets = np.arange(120).repeat(3)
    table = pd.DataFrame({"obsID": sets, "price": price.ravel(), "choice": chosen.ravel()})
    expected = ConditionalLogit(table.choice, table[["price"]], groups=sets).fit(method="newton").params
    return fl.Choice.from_formula("price", space), space, table, expected


def test_named_sets_may_come_in_any_order(survey):
    model, space, table, expected = survey
    by_person = table.assign(person=table.obsID // 6, question=table.obsID % 6).drop(columns="obsID")
    for data, sets in [(table, "obsID"), (by_person, ["person", "question"])]:
        fit = fl.fit(model, space, data.sort_values("price"), "choice", sets=sets)
        np.testing.assert_allclose(fit.theta, expected, rtol=1e-5)
    np.testing.assert_allclose(fl.fit(model, space, table, "choice").theta, expected, rtol=1e-5)
    with pytest.raises(fl.DesignError, match="That set has 60 rows"):
        fl.fit(model, space, by_person, "choice", sets="question")


def test_sets_out_of_order_are_refused_unless_named(survey):
    model, space, table, _ = survey
    with pytest.raises(fl.DesignError, match="'obsID' seems to number the choice sets"):
        fl.fit(model, space, table.sort_values("price"), "choice")
    with pytest.raises(fl.DesignError, match="do not have exactly one choice"):
        fl.fit(model, space, table.sort_values("price").drop(columns="obsID"), "choice")


def test_an_unanswered_set_is_left_out(survey):
    model, space, table, _ = survey
    with pytest.warns(UserWarning, match="1 of 120 choice sets"):
        fit = fl.fit(model, space, table.assign(choice=table.choice.mask(table.obsID == 0)), "choice")
    rest = table[3:]
    expected = ConditionalLogit(rest.choice, rest[["price"]], groups=rest.obsID).fit(method="newton").params
    np.testing.assert_allclose(fit.theta, expected, rtol=1e-5)


def test_a_centre_point_with_no_result_is_left_out_and_is_no_summary():
    space = fl.Space(dict.fromkeys("ab", fl.Continuous(0, 4)))
    table = pd.DataFrame(
        {"a": [0, 4, 0, 4, 1, 3, 2], "b": [0, 0, 4, 4, 3, 1, 2], "y": [1, 5, 2, 9, 3, 4, None]}
    )
    with pytest.warns(UserWarning, match="row 6, column 'y', is empty.*1 of 7 rows"):
        fit = fl.fit(fl.Linear.from_formula("a + b", space), space, table, "y")
    theirs = sm.OLS(table.y, sm.add_constant(table[["a", "b"]]), missing="drop").fit()
    np.testing.assert_allclose([fit.theta, fit.standard_errors], [theirs.params, theirs.bse], atol=1e-12)


@pytest.mark.parametrize("covariance", [None, [[0.01, 0.008], [0.008, 0.04]]])
def test_an_unmeasured_species_leaves_the_runs_other_responses_in(covariance):
    def mean(x, theta, xp=jnp):
        return theta[0] * xp.array([xp.exp(-theta[1] * x[0]), 1 - xp.exp(-theta[1] * x[0])])

    x = np.linspace(0.1, 1, 6).repeat(2)
    y = mean([x], [2, 3], np).T + np.random.default_rng(0).normal(0, 0.1, (12, 2))
    y[[1, 4, 9], [0, 1, 0]] = np.nan

    def whitened_errors(theta):
        matrix = np.eye(2) if covariance is None else np.array(covariance)
        rows = zip(y - mean([x], theta, np).T, ~np.isnan(y), strict=True)
        return np.concatenate([np.linalg.solve(np.linalg.cholesky(matrix[m][:, m]), e[m]) for e, m in rows])

    theirs = optimize.least_squares(whitened_errors, [2, 3], "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    scale = 2 * theirs.cost / (21 - 2) if covariance is None else 1
    with pytest.warns(UserWarning, match=r"every empty response \(3 in all\)\. "):
        fit = fl.fit(
            fl.Nonlinear(mean, covariance), X, {"x": x, "A": y[:, 0], "B": y[:, 1]}, ["A", "B"], start=[1, 1]
        )
    np.testing.assert_allclose(fit.theta, theirs.x, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, scale * np.linalg.inv(theirs.jac.T @ theirs.jac), rtol=1e-5)
    np.testing.assert_allclose(fit.bootstrap(2000).matrix.std(axis=0), fit.standard_errors, rtol=0.1)


def test_dishes_that_differ_at_one_dose_are_overdispersed():
    model, doses = fl.GLM.from_formula("x", X), [0] * 5 + [1] * 5
    with pytest.warns(UserWarning, match=r"scatter 9\.[01] times .* Pearson"):
        fl.fit(model, X, {"x": doses, "y": [0, 1, 5, 9, 15, 5, 11, 15, 19, 20]}, "y", trials=20)
    with warnings.catch_warnings(action="error"):
        fl.fit(model, X, {"x": doses, "y": [4, 8, 5, 7, 6, 12, 16, 15, 13, 14]}, "y", trials=20)


@pytest.mark.parametrize("seed", range(3))
def test_a_curve_for_each_of_two_groups_needs_no_start(seed):
    def mean(x, theta, xp=jnp):
        low, high, *rest = theta
        middle, slope = xp.where(x[1] == 0, rest[0], rest[1]), xp.where(x[1] == 0, rest[2], rest[3])
        return low + (high - low) / (1 + (x[0] / middle) ** slope)

    points, truth = (
        np.array([np.tile([0, 10, 20, 40, 80, 160, 320, 640], 8), np.repeat([0, 1], 32)]),
        [0.7, 3.9, 67, 29, 2.4, 3],
    )
    y = mean(points, truth, np) + np.random.default_rng(seed).normal(0, 0.25, 64)
    space = fl.Space({"dose": fl.Continuous(0, 640), "group": fl.Discrete([0, 1])})
    fit = fl.fit(
        fl.Nonlinear(mean, parameters=list("abcdef")),
        space,
        {"dose": points[0], "group": points[1], "y": y},
        "y",
    )
    theirs = optimize.least_squares(lambda theta: mean(points, theta, np) - y, truth, xtol=1e-14, ftol=1e-14)
    np.testing.assert_allclose(fit.theta, theirs.x, rtol=1e-4)
