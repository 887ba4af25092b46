"""Fits against statsmodels, SciPy and the published values, and their bootstrap."""

import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import problems
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_hess

import forlion_jax as fl

PILOT = Path(__file__).parents[2] / "configs" / "data" / "flies_pilot.csv"
STAGES = ["unopened", "died", "emerged"]
SPACE = fl.Space({"dose": fl.Continuous(0, 200), "lot": fl.Discrete(["a", "b"])})
DOSES = fl.Space({"dose": fl.Continuous(0, 200)})
LOGIT = fl.GLM.from_formula("dose", DOSES)
LINKS = sm.families.links


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"dose": rng.uniform(0, 200, 300), "lot": rng.choice(["a", "b"], 300)})
    eta = -1.5 + 0.015 * table["dose"] + 0.5 * (table["lot"] == "b")
    latent = eta + rng.logistic(size=300)
    table["yes"], table["grade"] = (latent > 0).astype(int), np.digitize(latent, [-1, 0.3, 1.5])
    return table.assign(count=rng.poisson(np.exp(eta)), size=1e-6 * latent)


@pytest.fixture(scope="module")
def flies_fit():
    return fl.fit(*problems.flies()[:2], PILOT, STAGES)


def check(fit, theta, covariance, rtol=1e-6):
    errors = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose((fit.theta - theta) / errors, 0, atol=rtol)
    np.testing.assert_allclose(
        (fit.covariance - np.asarray(covariance)) / np.outer(errors, errors), 0, atol=rtol
    )


def test_the_flies_pilot(flies_fit):
    published = [-1.93464266, -0.0264169923, 3.17440384e-4, -9.15923692, 0.06386575]
    np.testing.assert_allclose(flies_fit.theta, published, rtol=1e-7)
    draws = flies_fit.bootstrap(1000)
    assert (draws.separated, draws.failed, len(draws.matrix)) == (0, 0, 1000)
    np.testing.assert_allclose(draws.matrix.std(axis=0), [0.91, 0.0148, 5.9e-5, 0.53, 0.0042], rtol=0.1)
    np.testing.assert_array_equal(draws.matrix, flies_fit.bootstrap(1000).matrix)
    assert not np.isin(flies_fit.bootstrap(10, seed=1).matrix, draws.matrix).any()


def test_continuation_ratios_are_a_logistic_regression_at_each_stage(flies_fit):
    table = pd.read_csv(PILOT).eval("opened = died + emerged")
    stages = ["unopened + opened ~ dose + I(dose**2)", "died + emerged ~ dose"]
    first, second = (smf.glm(text, table, family=sm.families.Binomial()).fit(tol=1e-13) for text in stages)
    blocks = [[first.cov_params(), np.zeros((3, 2))], [np.zeros((2, 3)), second.cov_params()]]
    check(flies_fit, np.concatenate([first.params, second.params]), np.block(blocks))


def test_a_row_for_each_unit_is_the_same_as_counts(flies_fit):
    long = pd.read_csv(PILOT).melt("dose", var_name="fate")
    units = long.loc[long.index.repeat(long["value"])].sample(frac=1, random_state=0)
    ordered = units.astype({"fate": pd.CategoricalDtype(STAGES, ordered=True)})
    numbered = units.assign(fate=ordered["fate"].cat.codes + 1)
    for table, options in [(units, {"categories": STAGES}), (ordered, {}), (numbered, {})]:
        fit = fl.fit(*problems.flies()[:2], table, "fate", **options)
        np.testing.assert_array_equal(fit.bootstrap(5).matrix, flies_fit.bootstrap(5).matrix)
    with pytest.raises(fl.DesignError, match="order is not known"):
        fl.fit(*problems.flies()[:2], units.astype({"fate": "category"}), "fate")


@pytest.mark.parametrize(
    ("link", "response", "family"),
    [
        ("logit", "yes", sm.families.Binomial()),
        ("probit", "yes", sm.families.Binomial(LINKS.Probit())),
        ("cloglog", "yes", sm.families.Binomial(LINKS.CLogLog())),
        ("loglog", "yes", sm.families.Binomial(LINKS.LogLog())),
        ("cauchit", "yes", sm.families.Binomial(LINKS.Cauchy())),
        ("log", "count", sm.families.Poisson()),
        ("identity", "size", sm.families.Gaussian()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_glms_agree_with_statsmodels(data, link, response, family):
    theirs = smf.glm(f"{response} ~ dose * lot", data, family=family).fit(tol=1e-13, tol_criterion="params")
    model = fl.GLM.from_formula("dose * lot", SPACE, link)
    fit = fl.fit(model, SPACE, data, response)
    check(fit, theirs.params, theirs.cov_params())
    assert list(fit.to_frame().index) == list(theirs.params.index)
    # No setting is repeated, so resampling within settings would give no spread at all.
    np.testing.assert_allclose(fit.bootstrap(600).matrix.std(axis=0), theirs.bse, rtol=0.25)
    if link == "logit":
        assert fl.optimal_design(model, SPACE, theirs).log_det == pytest.approx(
            fl.optimal_design(model, SPACE, fit).log_det
        )


def test_the_forms_of_a_binary_response(data):
    table = data.assign(dose=data["dose"].round(-2), word=data["yes"].map({1: "Yes", 0: "no"}))
    grouped = table.groupby("dose")["yes"].agg(["sum", "size"]).reset_index().eval("rest = size - sum")
    theta = smf.logit("yes ~ dose", table).fit(disp=0).params
    for fit in [
        fl.fit(LOGIT, DOSES, table.astype({"yes": bool}), "yes"),
        fl.fit(LOGIT, DOSES, table, "word"),
        fl.fit(LOGIT, DOSES, table, "yes", trials=1),
        fl.fit(LOGIT, DOSES, grouped, "sum", trials="size"),
        fl.fit(LOGIT, DOSES, grouped.to_dict("list"), ["sum", "rest"], start={"dose": 0.5, "Intercept": -30}),
    ]:
        np.testing.assert_allclose(fit.theta, theta, rtol=1e-8)
    np.testing.assert_allclose(fl.fit(LOGIT, DOSES, table, "yes", categories=[0, 1]).theta, -theta, rtol=1e-8)


def test_baseline_and_adjacent_logits_agree_with_statsmodels(data):
    theirs = smf.mnlogit("grade ~ dose + lot", data).fit(disp=0, tol=1e-12)
    converted = fl.Prior(theirs)._normal
    baseline, adjacent = (
        fl.fit(fl.MLM.from_formula(["dose + lot"] * 3, SPACE, link), SPACE, data, "grade")
        for link in ("baseline", "adjacent")
    )
    assert converted.names == baseline.parameters
    check(baseline, converted.mean, converted.root.T @ converted.root)
    # Their logits are against the first category, so the differences of neighbours are the adjacent logits.
    against_first = np.column_stack([np.zeros(3), theirs.params])
    np.testing.assert_allclose(adjacent.theta, -np.diff(against_first).T.ravel(), rtol=1e-7)


def test_proportional_odds_agree_with_statsmodels(data):
    table = data.assign(dose=data["dose"] / 200)
    theirs = OrderedModel.from_formula("grade ~ dose + lot", table, distr="logit").fit(
        method="newton", disp=0
    )
    fit = fl.fit(fl.MLM.from_formula(["1"] * 3, SPACE, "cumulative", "dose + lot"), SPACE, table, "grade")
    thresholds = theirs.model.transform_threshold_params(theirs.params)[1:-1]
    np.testing.assert_allclose(fit.theta, [*thresholds, *theirs.params[:2]], rtol=1e-5)
    converted = fl.Prior(theirs)._normal
    assert converted.names == fit.parameters
    check(fit, converted.mean, converted.root.T @ converted.root, rtol=1e-4)


def test_each_draw_is_its_resamples_own_fit(data):
    table = data.assign(dose=data["dose"].round(-2))
    for link in ("logit", "cloglog"):
        fit = fl.fit(fl.GLM.from_formula("dose", DOSES, link), DOSES, table, "yes")
        counts = fit._analysed.pilot.resample(5, np.random.default_rng(0))
        doses = sorted(
            {0.0, 100.0, 200.0},
            key=lambda d: list(fit.runs[1]).index((table["dose"] == d).sum()),
        )
        family = sm.families.Binomial(LINKS.CLogLog() if link == "cloglog" else None)
        theirs = [sm.GLM(own.T, sm.add_constant(doses), family).fit(tol=1e-13).params for own in counts]
        np.testing.assert_allclose((fit.bootstrap(5).matrix - theirs) / fit.standard_errors, 0, atol=1e-3)


def test_a_cubic_in_calendar_years(data):
    space, years = fl.Space({"year": fl.Continuous(2000, 2020)}), 2000 + data["dose"] / 10
    model = fl.GLM.from_formula("year + I(year**2) + I(year**3)", space)
    fit = fl.fit(model, space, data.assign(year=years), "yes")
    centred = sm.Logit(data["yes"], np.vander(years - 2010, 4)).fit(disp=0)
    assert (fit.theta[3], fit.standard_errors[3]) == pytest.approx(
        (centred.params.iloc[0], centred.bse.iloc[0]), rel=1e-5
    )


def emax(dose, base, gain, ed50, hill):
    return base + gain * dose**hill / (ed50**hill + dose**hill)


@pytest.mark.parametrize("start", [None, [0, 1, 10, 1]])
def test_least_squares_agree_with_scipy(start):
    doses = np.repeat([0.0, 5, 10, 20, 40, 80, 160], 4)
    values = emax(doses, 1, 5, 20, 2) + np.random.default_rng(0).normal(0, 0.2, 28)
    model = fl.Nonlinear(lambda x, theta: emax(x[0], *theta), parameters=["base", "gain", "ed50", "hill"])
    fit = fl.fit(model, DOSES, {"dose": doses, "y": values}, "y", start=start)
    theta, covariance = optimize.curve_fit(emax, doses, values, [1, 5, 20, 2], xtol=1e-14, ftol=1e-14)
    check(fit, theta, covariance, rtol=1e-5)
    assert fit.sigma == pytest.approx(np.sqrt(np.square(values - emax(doses, *theta)).sum() / 24))
    np.testing.assert_allclose(fit.bootstrap(400).matrix.std(axis=0), fit.standard_errors, rtol=0.2)


def test_data_without_noise_and_fits_that_tie():
    doses = np.linspace(0.1, 4, 12)
    model = fl.Nonlinear.from_formula("exp(-a * dose) + exp(-b * dose)", DOSES)
    table = {"dose": doses, "y": np.exp(-0.3 * doses) + np.exp(-2 * doses)}
    np.testing.assert_allclose(fl.fit(model, DOSES, table, "y", start=[0.1, 1]).theta, [0.3, 2], rtol=1e-9)
    with pytest.raises(fl.DesignError, match="equally well"):
        fl.fit(model, DOSES, table, "y")


def test_quasi_likelihood_agrees_with_statsmodels(data):
    model = fl.Nonlinear.from_formula("exp(a + b * dose)", DOSES, "mean", quasi=True)
    theirs = smf.glm("count ~ dose", data, family=sm.families.Poisson()).fit(scale="X2", tol=1e-13)
    fit = fl.fit(model, DOSES, data, "count", start=[0, 0])
    check(fit, theirs.params, theirs.cov_params(), rtol=1e-5)
    np.testing.assert_allclose(fit.bootstrap(300).matrix.std(axis=0), theirs.bse, rtol=0.2)


@pytest.mark.parametrize("correlation", [0, 0.6])
def test_a_variance_with_parameters_has_the_full_likelihood(correlation):
    def covariance(dose, theta):
        return theta[2] * (1 + dose) * np.array([[1, correlation], [correlation, 2]])

    def variance(x, theta):
        return covariance(x[0], theta) if correlation else jnp.diag(covariance(x[0], theta))

    def loss(theta):
        return -sum(
            stats.multivariate_normal.logpdf(y, theta[:2] * d, covariance(d, theta))
            for d, y in zip(doses, ys, strict=True)
        )

    rng, doses, true = np.random.default_rng(0), np.repeat([1.0, 3, 9], 8), np.array([1.0, 2, 0.5])
    ys = np.array([rng.multivariate_normal(true[:2] * d, covariance(d, true)) for d in doses])
    model = fl.Nonlinear(lambda x, theta: theta[:2] * x[0], variance)
    fit = fl.fit(model, DOSES, {"dose": doses, "u": ys[:, 0], "v": ys[:, 1]}, ["u", "v"], start=[0, 0, 5])
    theta = optimize.minimize(loss, true, bounds=[(0.1, 9)] * 3, tol=1e-13).x
    check(fit, theta, np.linalg.inv(approx_hess(theta, loss)), rtol=1e-3)
    assert fit.sigma is None


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "loglog", "cauchit"])
def test_separation_is_refused_and_counted(link):
    model, doses = fl.GLM.from_formula("dose", DOSES, link), [0, 50, 100, 150]
    for successes in ([0, 0, 10, 10], [0, 4, 10, 10]):
        with pytest.raises(fl.DesignError, match="separated"):
            fl.fit(model, DOSES, {"dose": doses, "y": successes}, "y", trials=10)
    fit = fl.fit(model, DOSES, {"dose": doses, "y": [0, 1, 8, 10]}, "y", trials=10)
    with pytest.warns(RuntimeWarning, match="are separated"):
        draws = fit.bootstrap(2000)
    # A resample has an estimate only with a success at 50 and a failure at 100.
    assert draws.separated / 2000 == pytest.approx(1 - (1 - 0.9**10) * (1 - 0.8**10), abs=0.035)
    assert len(draws.matrix) + draws.separated == 2000
    assert np.abs(draws.matrix[:, 1]).max() < 2


@pytest.mark.long
@pytest.mark.parametrize("link", ["baseline", "cumulative", "adjacent", "continuation"])
def test_separation_among_categories(link):
    model = (
        fl.MLM.from_formula(["1", "1"], DOSES, link, "dose")
        if link == "cumulative"
        else fl.MLM.from_formula(["dose"] * 2, DOSES, link)
    )
    table = {"dose": [0, 50, 100, 150], "a": [9, 4, 0, 0], "b": [0, 5, 6, 0], "c": [0, 0, 3, 9]}
    with pytest.raises(fl.DesignError, match="separated"):
        fl.fit(model, DOSES, table, ["a", "b", "c"])
    overlapping = table | {"a": [9, 4, 1, 0], "c": [0, 1, 3, 9]}
    assert fl.fit(model, DOSES, overlapping, ["a", "b", "c"]).standard_errors.max() < 5


def test_a_level_without_counts_is_named():
    table = {"dose": [1, 2, 1, 2], "lot": ["a", "a", "b", "b"], "y": [3, 5, 0, 0]}
    with pytest.raises(fl.DesignError, match=r"estimates of lot\[T.b\] grow"):
        fl.fit(fl.GLM.from_formula("dose + lot", SPACE, "log"), SPACE, table, "y")


def test_nonlinear_fits_that_fail_are_counted():
    model, doses = fl.Nonlinear.from_formula("exp(-k * dose)", DOSES), np.array([1.0, 1, 1, 1])
    with pytest.raises(fl.DesignError, match=r"cannot estimate k|did not converge"):
        fl.fit(model, DOSES, {"dose": doses, "y": [-0.1, -0.2, 0.1, -0.1]}, "y", start=[1])
    fit = fl.fit(model, DOSES, {"dose": doses, "y": [0.3, -0.1, 0.3, -0.1]}, "y", start=[1])
    with pytest.warns(RuntimeWarning, match="did not converge"):
        draws = fit.bootstrap(1000)
    # A resample whose mean is below 0 has no estimate.
    assert draws.failed / 1000 == pytest.approx(stats.norm.cdf(-0.1 / (fit.sigma / 2)), abs=0.04)
    assert len(draws.matrix) == 1000 - draws.failed


GOOD = {"dose": [0, 50, 100], "y": [1, 4, 8], "n": [10, 10, 10]}


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"trials": None}, "row 1, column 'y', holds '4'. Give 0 or 1"),
        ({"y": [0.1, 0.4, 0.8]}, {}, "not a share"),
        ({"y": [1, 4, 11]}, {}, "more than the row's trials"),
        ({"y": [np.nan] * 3}, {}, "row 0, column 'y', is empty, and no row is complete"),
        ({"y": [0, 0, 0]}, {}, "no unit is in the category 'y'"),
        ({"dose": [5, 5, 5]}, {}, "cannot estimate Intercept, dose"),
        ({"dose": [5, 6]}, {}, "differ in length"),
        ({}, {"trials": "total"}, "no column 'total'"),
        ({}, {"start": [1, 2, 3]}, "has 3 parameters"),
    ],
)
def test_bad_data(changes, options, message):
    with pytest.raises(fl.DesignError, match=message):
        fl.fit(LOGIT, DOSES, GOOD | changes, "y", **({"trials": "n"} | options))


def test_warnings_of_totals_and_of_scatter():
    with pytest.warns(UserWarning, match="like a total"):
        fl.fit(LOGIT, DOSES, GOOD, ["y", "n"])
    with pytest.warns(UserWarning, match="scatter"):
        fl.fit(
            fl.GLM.from_formula("dose", DOSES, "log"), DOSES, {"dose": [0, 0, 9, 9], "y": [2, 60, 5, 90]}, "y"
        )


def test_a_pilot_outside_the_space():
    space = fl.Space({"dose": fl.Discrete([0, 100])})
    with (
        pytest.raises(fl.DesignError, match="levels that the model does not know"),
        warnings.catch_warnings(action="ignore"),
    ):
        fl.fit(fl.GLM.from_formula("C(dose)", space), space, GOOD, "y", trials="n")
    with pytest.warns(UserWarning, match="same units"):
        fl.fit(LOGIT, DOSES, GOOD | {"dose": [1000, 2000, 3000]}, "y", trials="n")
