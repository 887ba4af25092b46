"""Correlated random effects, and subjects who give fewer samples than others."""

import itertools

import jax.numpy as jnp
import numpy as np
import oracle
import pandas as pd
import problems
import pytest
from oral_dose import solved

import forlion_jax as fl
from forlion_jax.cli.main import main

NAMES = ["CL", "V", "KA"]
THETA = problems.WARFARIN | {"var(proportional)": 0.01, "var(additive)": 0.25}
COVARIANCES = {"cov(CL,V)": 0.03, "cov(CL,KA)": 0.1, "cov(V,KA)": 0.09}
SPACE = fl.Space({"dose": fl.Continuous(0, 100), "t": fl.Times([(0, 120)] * 4)})
MODEL = fl.Population(problems.concentration, NAMES, random=NAMES)
RICH, SPARSE = [1.0, 6, 24, 96], [2.0, 48]

pytestmark = pytest.mark.usefixtures("x64")


def textbook(times, theta=THETA, full=False, dose=70):
    """One subject's information, from the derivatives of the mean and of the covariance by differences."""
    times = np.array(times, float)

    def mean(fixed):
        rate, (_, volume, absorption) = fixed[0] / fixed[1], fixed
        return (
            dose
            / volume
            * absorption
            / (absorption - rate)
            * (np.exp(-rate * times) - np.exp(-absorption * times))
        )

    def slopes(function, at):
        return np.stack(
            [(function(at + h) - function(at - h)) / (2 * h.sum()) for h in 1e-4 * np.diag(at)], -1
        )

    def covariance(values):
        named = dict(zip(theta, values, strict=True))
        omega = [[named.get(f"cov({a},{b})", named.get(f"cov({b},{a})", 0)) for a in NAMES] for b in NAMES]
        loadings = slopes(mean, values[:3]) * values[:3]
        errors = named["var(proportional)"] * mean(values[:3]) ** 2 + named["var(additive)"]
        return loadings @ (omega + np.diag(values[3:6])) @ loadings.T + np.diag(errors)

    values = np.array(list(theta.values()), float)
    inverse, changes, rows = (
        np.linalg.inv(covariance(values)),
        slopes(covariance, values),
        slopes(mean, values[:3]),
    )
    changes[..., :3] *= full
    matrix = np.einsum("ij,jka,kl,lib->ab", inverse, changes, inverse, changes) / 2
    matrix[:3, :3] += rows.T @ inverse @ rows
    return matrix


def assert_same(found, expected):
    scales = np.outer(*[np.sqrt(np.diag(expected))] * 2)
    np.testing.assert_allclose(found / scales, expected / scales, atol=1e-5)


def test_warfarin_with_covariances_has_popeds_figures():
    model = fl.Population(problems.concentration, NAMES, random=NAMES, error="proportional", correlated=NAMES)
    assert model.parameters[6:] == (*COVARIANCES, "var(proportional)")
    theta = {name: (THETA | COVARIANCES)[name] for name in model.parameters}
    usual = {"dose": [70], "t": [[0.5, 1, 2, 6, 24, 36, 72, 120]]}
    matrix = np.asarray(fl.information(model, theta, usual, [32]))
    assert oracle.log_det(matrix) == pytest.approx(85.888228, abs=1e-6)
    errors = 100 * np.sqrt(np.linalg.inv(matrix).diagonal()[6:9]) / list(COVARIANCES.values())
    np.testing.assert_allclose(errors, [30.82, 41.47, 30.73], atol=0.005)


@pytest.mark.parametrize(("correlated", "full"), [(["V", "KA"], True), ([["CL", "V"], ["KA", "CL"]], False)])
def test_some_covariances_have_the_textbooks_information(correlated, full):
    model = fl.Population(problems.concentration, NAMES, random=NAMES, correlated=correlated, full=full)
    theta = {name: THETA.get(name, -0.02) for name in model.parameters}
    assert_same(fl.information(model, theta, {"dose": [70], "t": [RICH]}, [1]), textbook(RICH, theta, full))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cov(CL,V)": 0.05}, r"not positive definite, since cov\(CL,V\) = 0.05 is a correlation of 1.34"),
        ({"cov(V,KA)": -0.09}, "not positive definite, since the correlations contradict each other"),
    ],
)
def test_a_matrix_that_is_no_covariance_gets_its_cause_and_remedy(changes, message):
    model = fl.Population(problems.concentration, NAMES, random=NAMES, correlated=NAMES)
    with pytest.raises(fl.DesignError, match=f"{message}.*nearer 0"):
        fl.optimal_design(model, SPACE, THETA | COVARIANCES | changes)


@pytest.mark.parametrize(
    ("correlated", "message"), [(["CL"], "two or more"), (["CL", "KA"], "parameter in `correlated`")]
)
def test_only_several_random_effects_can_be_correlated(correlated, message):
    with pytest.raises(fl.DesignError, match=message):
        fl.Population(problems.concentration, NAMES, random=["CL", "V"], correlated=correlated)


@pytest.mark.long
def test_two_arms_have_the_sum_of_their_information_however_they_are_written(tmp_path):
    whole, padded = 20 * textbook(RICH) + 80 * textbook(SPARSE), [48, np.nan, 2, None]
    frame = pd.DataFrame([[70, *RICH], [70, *padded]], columns=SPACE.names)
    frame.assign(count=[20, 80]).to_csv(tmp_path / "arms.csv", index=False)
    for points in ({"dose": [70, 70], "t": [RICH, SPARSE]}, frame, [[70, *RICH], [70, *SPARSE]]):
        design = fl.evaluate(MODEL, SPACE, THETA, points, [20, 80])
        assert_same(100 * design.information, whole)
    exact = fl.evaluate(MODEL, SPACE, THETA, tmp_path / "arms.csv")
    assert 0 < design.efficiency_bound <= exact.efficiency < 1
    for result in (design, exact):
        result.save(path := tmp_path / "design.json")
        for copy in (result, fl.load(path, model=MODEL)):
            np.testing.assert_allclose(
                copy.standard_errors(100), np.linalg.inv(whole).diagonal() ** 0.5, 1e-4
            )
            assert np.isnan(copy.points).sum() == copy.to_frame().isna().sum(axis=None).sum() == 2
            assert "  -" in str(copy)
            assert fl.efficiency(copy, design) == pytest.approx(1)
    assert [len(line.get_xdata()) for axes in exact.plot().axes for line in axes.lines[1:]] == [4, 2]
    with pytest.raises(fl.DesignError, match="can only be scored"):
        fl.exact_design(design, 10)


@pytest.mark.long
def test_a_sparse_arm_is_planned_beside_a_rich_one():
    hours = [0.5, 1, 2, 4, 8, 24, 48, 72, 120]
    design = fl.optimal_design(
        MODEL, SPACE, THETA, existing={"dose": [70], "t": [RICH[:3]], "count": [20]}, n=80
    )
    given = {"dose": [70] * 80, "t3": [np.nan] * 80, "t4": [np.nan] * 80}
    exact = fl.exact_design(design, 80, given=given, grid={"t": hours}, min_gap={"t": 1}, max_settings=1)
    pairs = [pair for pair in itertools.combinations(hours, 2) if pair[1] - pair[0] >= 1]
    best = max(oracle.log_det(20 * textbook(RICH[:3]) + 80 * textbook(pair)) for pair in pairs)
    assert exact.log_det + 8 * np.log(100) == pytest.approx(best, abs=1e-4)
    assert exact.run_sheet()[["t3", "t4"]].isna().all(axis=None)
    assert np.isnan(exact.existing[0][0, -1])


@pytest.mark.long
def test_arms_of_different_lengths_are_given_to_an_ode():
    model = fl.Population(solved, NAMES, random=NAMES)
    design = fl.evaluate(model, SPACE, THETA, {"dose": [70, 70], "t": [RICH, SPARSE]}, [20, 80])
    assert_same(100 * design.information, 20 * textbook(RICH) + 80 * textbook(SPARSE))


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_a_nonlinear_model_of_several_times_takes_fewer_too(correlation):
    space = fl.Space({"t": fl.Times([(0, 9)] * 3)})

    def variance(t, theta, xp=jnp):
        return (1 - correlation) * xp.eye(len(t)) + correlation

    model = fl.Nonlinear(lambda t, theta: theta[0] * jnp.exp(-theta[1] * t), variance if correlation else 1.0)
    design = fl.evaluate(model, space, [2, 0.5], [[np.nan, 4, 1]], [1])
    t = np.array([1.0, 4])
    rows = np.column_stack([np.exp(-t / 2), -2 * t * np.exp(-t / 2)])
    np.testing.assert_allclose(design.information, rows.T @ np.linalg.solve(variance(t, None, np), rows))


def test_a_model_with_no_response_for_each_time_refuses_a_missing_one():
    space = fl.Space({"t": fl.Times([(0, 1), (2, 3)])})
    with pytest.raises(fl.DesignError, match="does not give a response for each time"):
        fl.evaluate(
            fl.Linear.from_formula("t1 + t2", space), space, points=[[0, 2], [1, np.nan]], weights=[1, 1]
        )


@pytest.mark.long
def test_a_config_has_covariances_and_a_file_of_arms(tmp_path, capsys):
    (tmp_path / "arms.csv").write_text("t2\n" + "24\n" * 4 + "NA\n" * 8)
    (config := tmp_path / "config.toml").write_text("""
    factors.t = { range = [0, 24], samples = 2, step = 1 }
    design = { runs = 12, given = "arms.csv" }
    [model]
    family = "population"
    formula = "A * exp(-k * t)"
    random = ["A", "k"]
    correlated = ["A", "k"]
    error = "additive"
    known = ["var(additive)"]
    [parameters.values]
    A = 10
    k = 0.1
    "var(A)" = 0.1
    "var(k)" = 0.2
    "cov(A,k)" = 0.05
    "var(additive)" = 0.1
    """)
    assert main(["run", "--no-cache", str(config), "--out", str(tmp_path)]) == 0
    assert pd.read_csv(tmp_path / "runs.csv").t2.isna().sum() == 8
    assert "could not" not in (tmp_path / "report.html").read_text()
    assert "cov(A,k)" in fl.load(tmp_path / "design.json").model.parameters
    assert main(["evaluate", "--no-cache", str(config), str(tmp_path / "runs.csv")]) == 0
    assert main(["run", "--no-cache", "--no-report", str(config), "--out", str(tmp_path)]) == 0
