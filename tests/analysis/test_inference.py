"""The analysis of a fit, against statsmodels, SciPy and closed forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import forlion_jax as fl

SPACE = fl.Space({"x": fl.Continuous(2, 6), "lot": fl.Discrete(["a", "b", "c"])})
NEW = pd.DataFrame({"x": [2.5, 7.0], "lot": ["c", "a"]}, index=["near", "far"])
LINE = fl.Space({"x": fl.Continuous(0, 10)})
FIGURES = ["df", "statistic", "p_value"]
RNG = np.random.default_rng(0)
DATA = pd.DataFrame([(x, lot) for x in (2, 3, 5, 6) for lot in "abc"] * 3, columns=["x", "lot"]).iloc[2:]
ETA = (-2 + 0.5 * DATA.x + 0.2 * DATA.x * (DATA.lot == "b")).to_numpy()
DATA = DATA.assign(
    y=ETA + RNG.normal(size=len(ETA)),
    hits=RNG.binomial(12, special.expit(ETA)),
    events=RNG.poisson(3 * np.exp(ETA / 2)),
    size=RNG.gamma(4, np.exp(ETA / 2) / 4),
    centred=DATA.x - 4,
    cell=DATA.x.astype(str) + DATA.lot,
).assign(misses=lambda data: 12 - data.hits)
# These are the model's terms, centred on the space, as statsmodels names them.
CENTRED = {"x": "centred", "lot": "C(lot, Sum)", "x:lot": "centred:C(lot, Sum)"}


def close(ours, theirs, tolerance=1e-6):
    np.testing.assert_allclose(np.asarray(ours, float), np.asarray(theirs, float), tolerance, 1e-9)


def check_summary(fit, theirs):
    expected = np.column_stack([theirs.params, theirs.bse, theirs.conf_int(0.1), theirs.pvalues])
    close(fit.summary(0.9).loc[theirs.params.index], expected)


def test_a_linear_model_agrees_with_statsmodels():
    fit = fl.fit(fl.Linear.from_formula("x * lot", SPACE), SPACE, DATA, "y")
    check_summary(fit, theirs := smf.ols("y ~ x * lot", DATA).fit())
    close(fit.residuals, theirs.resid_pearson)
    close(fit.predict(NEW, 0.9), theirs.get_prediction(NEW).summary_frame(0.1).iloc[:, :4])
    assert list(fit.predict(NEW).index) == ["near", "far"]
    table = sm.stats.anova_lm(smf.ols("y ~ centred * C(lot, Sum)", DATA).fit(), typ=3)
    close(fit.tests().loc[list(CENTRED), FIGURES], table.loc[list(CENTRED.values()), ["df", "F", "PR(>F)"]])
    statistic, p_value, df = smf.ols("y ~ cell", DATA).fit().compare_f_test(theirs)
    close(fit.tests().loc["lack of fit", FIGURES], [df, statistic, p_value])
    close(fit.tests()["error_df"], [table["df"]["Residual"]] * len(CENTRED) + [len(DATA) - 12])


@pytest.mark.parametrize(
    ("options", "left", "family"),
    [
        ({"link": "logit"}, "hits + misses", sm.families.Binomial()),
        ({"link": "cloglog"}, "hits + misses", sm.families.Binomial(sm.families.links.CLogLog())),
        ({"link": "log"}, "events", sm.families.Poisson()),
        (
            {"family": "negative_binomial", "dispersion": 0.1},
            "events",
            sm.families.NegativeBinomial(alpha=0.1),
        ),
        ({"family": "gamma", "dispersion": 0.25}, "size", sm.families.Gamma(sm.families.links.Log())),
    ],
)
@pytest.mark.filterwarnings("ignore:The fit has a dispersion")
def test_a_glm_agrees_with_statsmodels(options, left, family):
    scale = 0.25 if left == "size" else 1.0

    def glm(right):
        return smf.glm(f"{left} ~ {right}", DATA, family=family).fit(
            scale=scale, tol=1e-13, tol_criterion="params"
        )

    fit = fl.fit(fl.GLM.from_formula("x * lot", SPACE, **options), SPACE, DATA, left.split(" + "))
    check_summary(fit, theirs := glm("x * lot"))
    close(fit.residuals, theirs.resid_pearson / scale**0.5)
    close(fit.predict(NEW, 0.9), theirs.get_prediction(NEW).summary_frame(0.1))
    table = glm("centred * C(lot, Sum)").wald_test_terms(scalar=True).table
    close(
        fit.tests().loc[list(CENTRED), FIGURES],
        table.loc[list(CENTRED.values()), ["df_constraint", "statistic", "pvalue"]],
    )
    deviance = (theirs.deviance - glm("cell").deviance) / scale
    close(fit.tests().loc["lack of fit", FIGURES], [6, deviance, stats.chi2.sf(deviance, 6)])


def test_an_ordinal_model_agrees_with_statsmodels():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": np.tile([0.0, 3, 7, 10], 40)})
    data["grade"] = np.digitize(0.3 * data.x + rng.logistic(size=160), [0.5, 2.5])
    fit = fl.fit(fl.MLM.from_formula(["1", "1"], LINE, "cumulative", "x"), LINE, data, "grade")
    theirs = OrderedModel(data.grade, data[["x"]], distr="logit").fit(method="newton", disp=False)
    close(
        fit.summary().loc["x"].iloc[:2], [theirs.params["x"], theirs.bse["x"]], 1e-5
    )  # They use differences.
    close(fit.tests().loc["x"]["statistic"], theirs.tvalues["x"] ** 2, 1e-5)
    predicted = fit.predict({"x": [1, 9]})
    close(predicted["mean"].unstack(), theirs.predict(np.array([[1.0], [9.0]])))
    # The first category's probability is the inverse logit of one predictor.
    row = np.array([(name == fit.parameters[0]) - (name == "x") for name in fit.parameters], float)
    margin = stats.norm.ppf(0.975) * (row @ fit.covariance @ row) ** 0.5
    close(predicted.iloc[0][["low", "high"]], special.expit(row @ fit.theta + np.array([-margin, margin])))
    counts = pd.crosstab(data.x, data.grade).to_numpy()
    deviance = 2 * (special.xlogy(counts, counts / 40).sum() - theirs.llf)
    close(fit.tests().loc["lack of fit", FIGURES[:2]], [5, deviance])
    assert fit.residuals.shape == (160, 3)
    assert fit.best(response="2") == {"x": 10}
    with pytest.raises(fl.DesignError, match="Say which as `response`"):
        fit.best()


def test_a_nonlinear_model_agrees_with_scipy():
    x = np.repeat([0.5, 1, 2, 4, 8], 3)
    y = 5 * x / (1.5 + x) + np.random.default_rng(2).normal(0, 0.2, 15)
    fit = fl.fit(
        fl.Nonlinear.from_formula("V * x / (K + x)", LINE), LINE, {"x": x, "y": y}, "y", start=[4, 1]
    )

    def gradient(x, top, half):
        return np.column_stack([x / (half + x), -top * x / (half + x) ** 2])

    theta, covariance = optimize.curve_fit(
        lambda x, top, half: top * x / (half + x), x, y, [4, 1], jac=gradient, xtol=1e-14, ftol=1e-14
    )
    errors, t = covariance.diagonal() ** 0.5, stats.t(13)
    margins = t.ppf(0.975) * errors
    close(
        fit.summary(),
        np.transpose([theta, errors, theta - margins, theta + margins, 2 * t.sf(theta / errors)]),
    )
    at_three, of_ratio = gradient(np.array([3.0]), *theta)[0], np.array([1, -theta[0] / theta[1]]) / theta[1]
    close(fit.predict([[3]])["standard_error"], (at_three @ covariance @ at_three) ** 0.5)
    error = (of_ratio @ covariance @ of_ratio) ** 0.5
    close(
        fit.estimate("V / K", 0.8).iloc[:3],
        [theta[0] / theta[1], error, theta[0] / theta[1] - t.ppf(0.9) * error],
    )
    pure = np.square(y - y.reshape(5, 3).mean(axis=1).repeat(3)).sum()
    lack = np.square(y - theta[0] * x / (theta[1] + x)).sum() - pure
    close(fit.tests().loc["lack of fit", FIGURES[:2]], [3, lack / 3 / (pure / 10)])
    close(fit.best(3.0)["x"], 3 * theta[1] / (theta[0] - 3), 1e-5)
    with pytest.warns(UserWarning, match="No setting in the space has a mean of 9"):
        assert fit.best(9) == {"x": 10}


def test_residuals_keep_the_rows_of_the_data_and_known_parameters_their_values():
    data = {"x": [0, 1, 2, 3, 4], "y": [1.0, None, 4, 9, 8], "often": [2, 1, 1, 0, 3]}
    model = fl.Linear.from_formula("x", LINE, known=["Intercept"])
    with pytest.warns(UserWarning, match="leaves out every empty response"):
        fit = fl.fit(model, LINE, data, "y", counts="often", start={"Intercept": 0.5})
    slope = (2 * 3.5 + 3 * 4 * 7.5) / (4 + 3 * 16)
    errors = np.array([0.5, np.nan, 3.5 - 2 * slope, np.nan, 7.5 - 4 * slope])
    close(fit.residuals, errors / (np.nansum(errors**2 * data["often"]) / 5) ** 0.5)
    close(fit.summary().loc["Intercept"], [0.5, 0, 0.5, 0.5, np.nan])
    close(fit.predict({"x": 2})["mean"], 0.5 + 2 * slope)


@pytest.mark.long
def test_censored_times_have_their_uncensored_mean():
    space = fl.Space({"x": fl.Discrete([0, 1])})
    model = fl.Likelihood.from_formula("x", space, "exponential", censored=10)
    fit = fl.fit(model, space, {"x": [0, 0, 0, 1, 1, 1], "t": [2, 5, 12, 1, 2, 3]}, "t")
    close(fit.predict({"x": [0, 1]})["mean"], [17 / 2, 2], 1e-5)  # the time on test for each failure
    seen = stats.expon(scale=8.5)
    mean, square = (seen.expect(lambda t, k=k: t**k, ub=10) + 10**k * seen.sf(10) for k in (1, 2))
    close(fit.residuals[2], (10 - mean) / (square - mean**2) ** 0.5, 1e-5)


@pytest.mark.long
def test_the_best_setting_keeps_the_constraints():
    space = fl.Space({"a": fl.Continuous(0, 4), "b": fl.Continuous(0, 400)}, constraints=["a + b / 100 <= 3"])
    a, b = np.random.default_rng(3).uniform(0, 4, (2, 12))
    data = {"a": a, "b": 100 * b, "y": 7 - (a - 3) ** 2 - (b - 2) ** 2}
    fit = fl.fit(fl.Linear.from_formula("quad(.)", space), space, data, "y")
    close(list(fit.best().values()), [2, 100], 1e-4)
    assert fit.best("min") == pytest.approx({"a": 0, "b": 0})
    assert [axes.get_xlabel() for axes in fit.plot().axes] == ["a", "b", "fitted mean"]


def test_a_balanced_split_plot_has_the_textbooks_tests():
    space = fl.Space({"a": fl.Discrete([-1, 1]), "b": fl.Discrete([-1, 1])})
    rng, plots = np.random.default_rng(4), np.arange(24) // 4
    data = pd.DataFrame({"plot": plots, "a": plots % 2 * 2 - 1, "b": np.tile([-1, 1], 12)})
    data["y"] = data.a + rng.normal(0, 2, 6)[plots] + rng.normal(size=24)
    fit = fl.fit(fl.Linear.from_formula("a + b", space), space, data, "y", blocks="plot")
    between = smf.ols("y ~ a", data.groupby("plot").mean()).fit()
    close(fit.summary().loc["a"].iloc[2:], [*between.conf_int().loc["a"], between.pvalues["a"]], 1e-4)
    close(fit.tests()["p_value"]["b"], smf.ols("y ~ b + C(plot)", data).fit().pvalues["b"], 1e-4)
    close(
        fit.tests()["p_value"]["lack of fit"],
        smf.ols("y ~ b + a:b + C(plot)", data).fit().pvalues["a:b"],
        1e-4,
    )


def shelves(rng, count=8):
    x, shelf = np.tile([0.0, 4, 6, 10], count), np.arange(4 * count) // 4
    hits = rng.binomial(40, special.expit(1.5 - 0.3 * x + rng.normal(0, 0.5, count)[shelf]))
    return pd.DataFrame({"x": x, "shelf": shelf, "hits": hits})


def test_a_glm_in_blocks_maximises_the_laplace_approximation():
    data = shelves(np.random.default_rng(5))
    fit = fl.fit(fl.GLM.from_formula("x", LINE), LINE, data, "hits", trials=40, blocks="shelf")
    rows, hits = np.column_stack([np.ones(32), data.x, np.eye(8)[data.shelf]]), data.hits.to_numpy()

    def mode(ratio):
        at, penalty = np.zeros(10), np.diag([0, 0, *[1 / ratio] * 8])
        for _ in range(30):
            chances = special.expit(rows @ at)
            curvature = rows.T * (40 * chances * (1 - chances)) @ rows + penalty
            at += np.linalg.solve(curvature, rows.T @ (hits - 40 * chances) - penalty @ at)
        value = stats.binom.logpmf(hits, 40, chances).sum() + stats.norm.logpdf(at[2:], 0, ratio**0.5).sum()
        return np.linalg.slogdet(curvature)[1] / 2 - value, at, curvature, chances

    ratio = optimize.minimize_scalar(
        lambda ratio: mode(ratio)[0], bounds=(0.01, 5), options={"xatol": 1e-8}
    ).x
    _, at, curvature, chances = mode(ratio)
    close([fit.ratio, *fit.theta], [ratio, *at[:2]], 1e-4)
    close(fit.covariance, np.linalg.inv(curvature)[:2, :2], 1e-4)
    np.testing.assert_allclose(
        fit.residuals, (hits - 40 * chances) / (40 * chances * (1 - chances)) ** 0.5, atol=1e-4
    )
    close(fit.bootstrap(600).matrix.std(axis=0), fit.standard_errors, 0.1)
    assert fl.optimal_design(fit.model, LINE, fit, existing=fit.runs, n=10).existing[1].sum() == 32 * 40


@pytest.mark.long
def test_intervals_in_blocks_cover_as_they_claim():
    rng, model = np.random.default_rng(6), fl.GLM.from_formula("x", LINE)
    covered = []
    for _ in range(150):
        fit = fl.fit(model, LINE, shelves(rng, 4), "hits", trials=40, blocks="shelf")
        summary = fit.summary(0.8)
        covered.append((summary.low < [1.5, -0.3]) & (summary.high > [1.5, -0.3]))
    assert np.abs(np.mean(covered, axis=0) - 0.8).max() < 3 * (0.8 * 0.2 / 150) ** 0.5


def on_shelves(rng, bend):
    data = pd.DataFrame({"x": [0, 3, 6, 10] * 12, "shelf": np.arange(48) // 8, "sown": 25})
    eta = 1 - 0.2 * data.x + bend * (data.x == 3) + rng.normal(0, 0.5, 6)[data.shelf]
    return data.assign(hits=rng.binomial(25, special.expit(eta)), events=rng.poisson(20 * np.exp(eta / 2)))


@pytest.mark.parametrize("link", ["logit", "probit", "log"])
def test_lack_of_fit_in_blocks_is_near_the_deviance_with_fixed_blocks(link):
    data = on_shelves(np.random.default_rng(1), bend=0.6)
    options = {"responses": "events"} if link == "log" else {"responses": "hits", "trials": "sown"}
    fit = fl.fit(fl.GLM.from_formula("x", LINE, link), LINE, data, **options, blocks="shelf")
    links = {"logit": sm.families.links.Logit(), "probit": sm.families.links.Probit()}
    family = sm.families.Poisson() if link == "log" else sm.families.Binomial(links[link])
    left = "events" if link == "log" else "hits + I(sown - hits)"
    line, free = (smf.glm(f"{left} ~ {x} + C(shelf)", data, family=family).fit() for x in ("x", "C(x)"))
    df, statistic = fit.tests().loc["lack of fit", FIGURES[:2]]
    assert df == 2
    assert statistic == pytest.approx(line.deviance - free.deviance, rel=0.05)


@pytest.mark.slow
def test_lack_of_fit_in_blocks_is_chi_square_if_the_model_holds():
    rng, model = np.random.default_rng(0), fl.GLM.from_formula("x", LINE)
    fits = (
        fl.fit(model, LINE, on_shelves(rng, 0), "hits", trials="sown", blocks="shelf") for _ in range(100)
    )
    assert stats.kstest([fit.tests()["p_value"]["lack of fit"] for fit in fits], "uniform").pvalue > 0.01


def test_the_power_of_a_term_can_be_that_of_the_analysis():
    space = fl.Space({"a": fl.Continuous(150, 220), "b": fl.Continuous(10, 30)})
    corners = {"a": [150, 150, 220, 220] * 3, "b": [10, 30] * 6}
    runs = fl.evaluate(fl.Linear.from_formula("a * b", space), space, points=corners)
    options = {
        "target": "a",
        "theta": {"a": 1 / 70, "a:b": 1 / 1400},
        "sigma": 1,
    }  # a slope of 1/35 at b = 20
    assert runs.power(**options, centred=True) == pytest.approx(
        stats.ncf.sf(stats.f.isf(0.05, 1, 8), 1, 8, 12)
    )
    at_zero = stats.ncf.sf(stats.f.isf(0.05, 1, 8), 1, 8, 12 / 4 / 5)
    assert runs.power(**options, centred=False) == pytest.approx(at_zero)
    with pytest.warns(UserWarning, match="pass centred=True"):
        assert runs.power(**options) == pytest.approx(at_zero)
    runs.power(**options | {"target": "a:b"})  # The largest term needs no centring, and so no warning.
    with pytest.raises(fl.DesignError, match="whole terms"):
        runs.power(**options | {"target": "Intercept"}, centred=True)


def test_the_best_of_a_choice_study_is_one_alternative():
    sets = fl.Space({"price": fl.Discrete([1, 2, 3]), "brand": fl.Discrete(["u", "v"])}).sets(2)
    answers = {"price": [1, 3, 2, 2], "brand": ["u", "u", "u", "v"], "chosen": [30, 10, 5, 35]}
    fit = fl.fit(fl.Choice.from_formula("price + brand", sets), sets, answers, "chosen")
    assert (fit.best(), fit.best("min")) == ({"price": 1, "brand": "v"}, {"price": 3, "brand": "u"})
