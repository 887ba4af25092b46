"""Standard errors, tests, simulations and fits of runs in blocks."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import forlion_jax as fl

SPACE = fl.Space(dict.fromkeys("abc", fl.Discrete([-1, 1])))
MODEL = fl.Linear.from_formula("a * b + c", SPACE)
FACTORIAL = pd.DataFrame(list(itertools.product([-1, 1], repeat=3)) * 3, columns=list("abc"))
EFFECTS = {"a": 0.8, "b": 0.3, "a:b": 0.25}


def f_power(noncentrality, count, freedom):
    return stats.ncf.sf(stats.f.isf(0.05, count, freedom), count, freedom, noncentrality)


def given(table, blocks, model=MODEL, theta=None):
    return fl.exact_design(fl.optimal_design(model, SPACE, theta), len(table), given=table, blocks=blocks)


@pytest.fixture(scope="module")
def balanced():
    """Six whole plots of four, with `a` hard: 4 degrees of freedom between them, and 15 within."""
    return given(FACTORIAL, fl.Blocks(4, 1.5, ["a"]))


@pytest.fixture(scope="module")
def unbalanced():
    table = pd.DataFrame(np.random.default_rng(0).choice([-1, 1], (30, 3)), columns=list("abc"))
    sizes = [2, 3, 4, 5, 3, 4, 2, 3, 4]
    return given(
        table.assign(a=np.repeat([1, -1, 1, -1, 1, -1, 1, -1, 1], sizes)), fl.Blocks(sizes, 2.0, ["a"])
    )


def test_a_balanced_split_plot_has_the_tests_of_its_two_strata(balanced):
    between, within = 4 * 7 / 24, 4 / 24
    assert balanced.standard_errors(sigma=2) == pytest.approx(
        np.sqrt([between, between, within, within, within])
    )
    options = {"theta": EFFECTS, "sigma": 1}
    assert balanced.power(target="a", **options) == pytest.approx(f_power(0.64 * 24 / 7, 1, 4))
    assert balanced.power(target="b", **options) == pytest.approx(f_power(0.09 * 24, 1, 15))
    assert balanced.power(target=["b", "a:b"], **options) == pytest.approx(f_power(0.1525 * 24, 2, 15))
    assert balanced.power(48, "a", **options) == pytest.approx(f_power(0.64 * 48 / 7, 1, 10))


def test_sample_sizes_are_whole_plots(balanced):
    plots = next(k for k in range(3, 99) if f_power(0.64 * 4 * k / 7, 1, k - 2) >= 0.8)
    assert balanced.sample_size("a", power=0.8, theta=EFFECTS, sigma=1) == 4 * plots
    assert balanced.sample_size("a", standard_error=0.5, sigma=1) == 28


def test_without_a_spare_whole_plot_there_is_no_test():
    exact = given(FACTORIAL.sort_values("a"), fl.Blocks(12, 1.0, ["a"]))
    assert "no test" in str(exact)
    assert exact.power(target="b", theta=EFFECTS, sigma=1) == pytest.approx(f_power(0.09 * 24, 1, 19))
    with pytest.raises(fl.DesignError, match="no degrees of freedom"):
        exact.power(target="a", theta=EFFECTS, sigma=1)
    assert exact.simulate(50, theta=EFFECTS, sigma=1).power[1] == 0


def test_fixed_blocks_leave_the_intercept_unknown():
    exact = given(FACTORIAL, fl.Blocks(8, np.inf))
    assert exact.standard_errors(sigma=1) == pytest.approx([np.inf, *[24**-0.5] * 4])
    expected = f_power(0.09 * 24, 1, 17)
    assert exact.power(target="b", theta=EFFECTS, sigma=1) == pytest.approx(expected)
    result = exact.simulate(4000, theta=EFFECTS, sigma=1)
    assert result.power[2] == pytest.approx(expected, abs=0.025)
    assert result.standard_errors == pytest.approx([np.inf, *[24**-0.5] * 4], rel=0.05)


def test_simulation_agrees_with_the_exact_tests(balanced):
    result = balanced.simulate(8000, theta=EFFECTS, sigma=1)
    assert result.standard_errors == pytest.approx(balanced.standard_errors(sigma=1), rel=0.03)
    expected = [0.05, f_power(0.64 * 24 / 7, 1, 4), f_power(0.09 * 24, 1, 15), f_power(1.5, 1, 15), 0.05]
    assert result.power == pytest.approx(expected, abs=0.02)


def filled_in(exact, rng):
    sheet = exact.run_sheet()
    effects = rng.normal(0, 2**0.5, sheet.block.max() + 1)[sheet.block]
    return sheet.assign(y=1 + 0.8 * sheet.a + 0.3 * sheet.b + effects + rng.normal(size=len(sheet)))


def test_the_fit_is_statsmodels_mixed_model(unbalanced):
    sheet = filled_in(unbalanced, np.random.default_rng(1))
    ours = fl.fit(MODEL, SPACE, sheet, "y", blocks="block")
    theirs = smf.mixedlm("y ~ a * b + c", sheet, groups="block").fit(method="powell", xtol=1e-10, ftol=1e-14)
    assert ours.theta == pytest.approx(theirs.fe_params[list(ours.parameters)].values, abs=1e-5)
    assert ours.sigma**2 == pytest.approx(theirs.scale, rel=1e-4)
    assert ours.ratio == pytest.approx(theirs.cov_re.values[0, 0] / theirs.scale, rel=1e-4)
    assert ours.bootstrap(2000).matrix.std(axis=0) == pytest.approx(ours.standard_errors, rel=0.1)


def test_a_sheet_in_blocks_is_not_fitted_as_independent_in_silence(unbalanced, tmp_path):
    sheet = filled_in(unbalanced, np.random.default_rng(1))
    fl.write_table(sheet, tmp_path / "runs.csv")
    for data in (sheet, tmp_path / "runs.csv"):
        with pytest.warns(UserWarning, match="takes the runs as independent"):
            fl.fit(MODEL, SPACE, data, "y")
    assert fl.fit(MODEL, SPACE, sheet, "y", blocks=False).ratio is None
    with pytest.raises(fl.DesignError, match="Only a linear model"):
        fl.fit(fl.Nonlinear.from_formula("exp(k * a)", SPACE), SPACE, sheet, "y", blocks="block")


def test_the_blocks_of_two_stages_are_kept_apart(unbalanced):
    first, second = (filled_in(unbalanced, np.random.default_rng(seed)) for seed in (1, 2))
    joined = pd.concat([first, second.assign(block=second.block + 100)])
    stages, whole = (fl.fit(MODEL, SPACE, data, "y", blocks="block") for data in ([first, second], joined))
    assert stages.covariance == pytest.approx(whole.covariance, rel=1e-5)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:::statsmodels")
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_statsmodels_fits_scatter_as_predicted(unbalanced):
    rng = np.random.default_rng(2)
    fits = [
        smf.mixedlm("y ~ a * b + c", filled_in(unbalanced, rng), groups="block").fit(method="powell")
        for _ in range(300)
    ]
    spread = np.std([fit.fe_params[list(MODEL.parameters)] for fit in fits], axis=0)
    assert spread == pytest.approx(unbalanced.standard_errors(sigma=1), rel=0.13)  # three standard errors


@pytest.mark.long
@pytest.mark.parametrize("kind", ["poisson", "nonlinear"])
def test_other_models_are_simulated_with_their_blocks(kind):
    model, theta, sigma = fl.GLM.from_formula("a + b", SPACE, "log"), [3, 0.1, 0.08], None
    if kind == "nonlinear":
        model, theta, sigma = fl.Nonlinear.from_formula("u + v * a + exp(w * b)", SPACE), [1, 0.05, 0.03], 0.1
    exact = given(
        pd.concat([FACTORIAL] * 2), fl.Blocks(4, 0.05 if kind == "poisson" else 2.0, ["a"]), model, theta
    )
    result = exact.simulate(3000, sigma=sigma)
    assert result.failed == 0
    assert result.standard_errors == pytest.approx(exact.standard_errors(sigma=sigma), rel=0.06)
    assert result.power[1:] == pytest.approx([exact.power(target=j, sigma=sigma) for j in (1, 2)], abs=0.04)


@pytest.mark.long
def test_a_simulation_with_many_fixed_effects_says_that_it_is_biased():
    space = fl.Space({"x": fl.Discrete([-1, 1])})
    design = fl.optimal_design(fl.GLM.from_formula("x", space), space, [0, 0.3])
    runs = fl.exact_design(design, 40, blocks=fl.Blocks(4, np.inf), effort=0.1)
    assert "reject too often" in str(runs.simulate(50))


@pytest.mark.parametrize("kind", ["nonlinear in blocks", "likelihood"])
def test_a_simulation_of_one_setting_does_not_ask_for_a_start(kind):
    space = fl.Space({"x": fl.Continuous(0, 2)})
    model, blocks, sigma = fl.Nonlinear.from_formula("a * exp(-b * x)", space), fl.Blocks(2, 1.0), 1.0
    if kind == "likelihood":

        def log_density(y, point, theta):
            return -((y - theta[0] - theta[1] * point[0]) ** 2) / 2 - np.log(2 * np.pi) / 2

        model, blocks, sigma = (
            fl.Likelihood(log_density, (-np.inf, np.inf), parameters=["a", "b"]),
            None,
            None,
        )
    result = fl.evaluate(model, space, [1, 0.1], {"x": [1.0] * 8}, blocks=blocks).simulate(5, sigma=sigma)
    assert result.failed == 1
    assert "The data cannot estimate a, b. Drop a term, or add runs at other settings." in str(result)
