"""Several groupings, nested or crossed, against the textbook's V = I + sum of ratio ZZ'."""

import itertools

import numpy as np
import oracle
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit

import forlion_jax as fl
from forlion_jax.cli.main import main

CUBE = fl.Space(dict.fromkeys("abc", fl.Discrete([-1, 1])))
MAIN = fl.Linear.from_formula(".", CUBE)
NESTED = [fl.Blocks(4, 2.0, "a"), fl.Blocks(2, 0.5, "b")]


def same(labels):
    labels = np.asarray(labels)
    return 1.0 * (labels[:, None] == labels)


def covariance(columns, ratios):
    return np.eye(len(columns[0])) + sum(r * same(column) for r, column in zip(ratios, columns, strict=True))


def matrix_of(sheet):
    return np.column_stack([np.ones(len(sheet)), sheet[[*"abc"]]])


def information(rows, columns, ratios):
    return rows.T @ np.linalg.solve(covariance(columns, ratios), rows)


def split_split_plot(copies):
    """A full factorial, so many times over, with a on whole plots and b on subplots."""
    sheet = pd.DataFrame(np.tile(oracle.lattice(*[[-1, 1]] * 3), (copies, 1)), columns=[*"abc"])
    return sheet.assign(block=sheet.index // 4, block2=sheet.index // 2)


def strip_plot(rows, columns):
    row, column, c = oracle.lattice(range(rows), range(columns), [-1, 1]).T.astype(int)
    return pd.DataFrame(
        {"a": row % 2 * 2 - 1, "b": column % 2 * 2 - 1, "c": c, "block": row, "block2": column}
    )


def scored(sheet, ratios, model=MAIN, theta=None, **options):
    blocks = [
        fl.Blocks.from_labels(sheet[name], r) for name, r in zip(["block", "block2"], ratios, strict=True)
    ]
    return fl.evaluate(model, CUBE, theta, sheet, blocks=blocks, **options)


def uneven(sheet):
    return sheet.drop(index=[0, 5, 6, 17]).reset_index(drop=True)


SHEETS = {"nested": split_split_plot(4), "crossed": strip_plot(6, 4)}
SHEETS |= {f"uneven {name}": uneven(sheet) for name, sheet in SHEETS.items()}
sheets = pytest.mark.parametrize("sheet", SHEETS.values(), ids=SHEETS)


def reml(rows, columns, y):
    """The ratios, sigma and the estimates, from the dense restricted likelihood."""

    def fitted(ratios):
        inverse = np.linalg.inv(covariance(columns, ratios))
        theta = np.linalg.solve(matrix := rows.T @ inverse @ rows, rows.T @ inverse @ y)
        variance = (y - rows @ theta) @ inverse @ (y - rows @ theta) / (freedom := len(y) - len(theta))
        return oracle.log_det(matrix) - oracle.log_det(inverse) + freedom * np.log(variance), variance, theta

    best = optimize.minimize(lambda roots: fitted(roots**2)[0], [1, 1], method="Nelder-Mead", tol=1e-9)
    ratios = best.x**2
    return ratios, fitted(ratios)[1] ** 0.5, fitted(ratios)[2]


def satterthwaite(rows, columns, ratios, j):
    inverse, parts = np.linalg.inv(covariance(columns, ratios)), [np.eye(len(rows)), *map(same, columns)]
    estimator = np.linalg.solve(rows.T @ inverse @ rows, rows.T @ inverse)
    projection = inverse - inverse @ rows @ estimator
    fisher = np.array([[np.trace(projection @ a @ projection @ b) / 2 for a in parts] for b in parts])
    gradient = np.array([estimator[j] @ part @ estimator[j] for part in parts])
    return 2 * (gradient @ [1, *ratios]) ** 2 / (gradient @ np.linalg.solve(fisher, gradient))


@sheets
def test_the_information_and_the_power_are_those_of_generalised_least_squares(sheet):
    exact, rows, columns = scored(sheet, [2, 0.5]), matrix_of(sheet), [sheet.block, sheet.block2]
    whole = information(rows, columns, [2, 0.5])
    np.testing.assert_allclose(exact.information * len(sheet), whole, atol=1e-10)
    assert exact.blocks.shape == (len(exact.points), 2)
    for j, name in enumerate("abc", 1):
        freedom, shift = satterthwaite(rows, columns, [2, 0.5], j), 0.5**2 / np.linalg.inv(whole)[j, j]
        power = stats.ncf.sf(stats.f.isf(0.05, 1, freedom), 1, freedom, shift)
        assert exact.power(target=name, theta={name: 0.5}, sigma=1) == pytest.approx(power, rel=1e-6)


def test_a_balanced_design_has_the_degrees_of_freedom_of_its_strata():
    sheet = split_split_plot(4)
    found = [satterthwaite(matrix_of(sheet), [sheet.block, sheet.block2], [2, 0.5], j) for j in (1, 2, 3)]
    assert found == pytest.approx([8 - 2, 16 - 8 - 1, 32 - 16 - 1])
    rng = np.random.default_rng(0)
    y = 3 * rng.normal(size=8)[sheet.block] + 2 * rng.normal(size=16)[sheet.block2] + rng.normal(size=32)
    table = fl.fit(MAIN, CUBE, sheet.assign(y=y), "y", blocks=["block", "block2"]).summary()[1:]
    np.testing.assert_allclose(
        (table.high - table.estimate) / table.standard_error, stats.t.isf(0.025, found), 1e-6
    )


@sheets
@pytest.mark.parametrize("spreads", [(2, 1), (0, 3), (0, 0)])
def test_the_fit_is_the_dense_reml_fit(sheet, spreads):
    rows, columns, rng = matrix_of(sheet), [sheet.block, sheet.block2], np.random.default_rng(3)
    effects = sum(
        spread * rng.normal(size=32)[column] for spread, column in zip(spreads, columns, strict=True)
    )
    y = rows @ [10, 1, 2, 3] + effects + rng.normal(size=len(sheet))
    fit = fl.fit(MAIN, CUBE, sheet.assign(y=y), "y", blocks=["block", "block2"])
    ratios, sigma, theta = reml(rows, columns, y)
    assert (*fit.ratio, fit.sigma, *fit.theta) == pytest.approx((*ratios, sigma, *theta), rel=2e-5, abs=2e-6)
    np.testing.assert_allclose(
        fit.covariance, sigma**2 * np.linalg.inv(information(rows, columns, ratios)), 1e-4, 1e-9
    )
    left = np.linalg.solve(covariance(columns, ratios), y - rows @ theta)
    np.testing.assert_allclose(fit.residuals, left / sigma, atol=1e-4)


@pytest.mark.parametrize("name", ["nested", "uneven crossed"])
def test_simulated_tests_keep_their_level_and_reach_their_power(name):
    exact = scored(SHEETS[name], [2, 1])
    null, real = (exact.simulate(2000, theta=[0, size, size, size / 3], sigma=1) for size in (0, 1))
    # With only four columns, a variance is often estimated as 0, and the test of b then rejects too seldom.
    assert (null.power < 0.065).all()
    assert (null.power > (0.035 if name == "nested" else 0.02)).all()
    np.testing.assert_allclose(real.standard_errors, exact.standard_errors(sigma=1), rtol=0.06)
    powers = [exact.power(target=term, theta=[0, 1, 1, 1 / 3], sigma=1) for term in "abc"]
    np.testing.assert_allclose(real.power[1:], powers, atol=0.05)


def test_a_logistic_model_has_the_first_order_information_and_a_fit():
    sheet, theta, model = strip_plot(12, 10), np.array([0.2, 0.5, -0.4, 0.3]), fl.GLM.from_formula(".", CUBE)
    rows, columns, rng = matrix_of(sheet), [sheet.block, sheet.block2], np.random.default_rng(0)
    variances = np.diag(1 / (30 * oracle.weight("logit", rows @ theta)) - 1)
    whole = rows.T @ np.linalg.solve(covariance(columns, [0.5, 0.2]) + variances, rows)
    exact = scored(sheet.assign(trials=30), [0.5, 0.2], model, theta)
    np.testing.assert_allclose(exact.information * 30 * len(sheet), whole, 1e-8)

    effects = 0.7 * rng.normal(size=12)[sheet.block] + 0.45 * rng.normal(size=10)[sheet.block2]
    y = rng.binomial(100_000, expit(rows @ theta + effects))
    fit = fl.fit(model, CUBE, sheet.assign(y=y), "y", trials=100_000, blocks=["block", "block2"])
    # With so many trials, the logits are all but free of error, and a linear mixed model has the same fit.
    logits = fl.fit(MAIN, CUBE, sheet.assign(y=np.log(y / (1e5 - y))), "y", blocks=["block", "block2"])
    np.testing.assert_allclose(fit.ratio, np.multiply(logits.ratio, logits.sigma**2), rtol=0.01)
    np.testing.assert_allclose(
        fit.summary()[:3].iloc[:, :4], logits.summary()[:3].iloc[:, :4], rtol=0.01, atol=2e-3
    )


@pytest.mark.long
@pytest.mark.parametrize("seed", range(5))
def test_the_split_split_plot_of_jones_and_goos_is_found(seed):
    space = fl.Space(dict.fromkeys("abcdef", fl.Discrete([-1, 1])))
    design = fl.optimal_design(fl.Linear.from_formula(".^2", space), space)
    blocks = [fl.Blocks(4, hard=["a", "b"]), fl.Blocks(2, hard=["c"])]
    sheet = fl.exact_design(design, 32, blocks=blocks, seed=seed).run_sheet(seed)
    x = sheet[[*"abcdef"]].to_numpy()
    rows = np.column_stack([np.ones(32), x, *(a * b for a, b in itertools.combinations(x.T, 2))])
    assert oracle.log_det(information(rows, [sheet.block, sheet.block2], [1, 1])) == pytest.approx(61.436104)
    for column, hard, size in [("block", ["a", "b"], 4), ("block2", ["a", "b", "c"], 2)]:
        assert (sheet.groupby(column)[hard].nunique() == 1).all(axis=None)
        assert (np.ptp(sheet[column].to_numpy().reshape(-1, size), axis=1) == 0).all()


@pytest.mark.long
def test_a_strip_plot_is_the_best_that_enumeration_finds():
    space = fl.Space({"a": fl.Continuous(-1, 1), "b": fl.Discrete([-1, 0, 1]), "c": fl.Discrete([-1, 1])})
    design = fl.optimal_design(fl.Linear.from_formula("a + b + c + I(a^2) + a:b", space), space)
    row, column = np.divmod(range(9), 3)
    blocks = [
        fl.Blocks.from_labels(row, 1.5, "a", name="oven"),
        fl.Blocks.from_labels(column, 0.4, "b", name="lot"),
    ]
    exact = fl.exact_design(design, 9, blocks=blocks)

    def value(a, b, c):
        return oracle.log_det(
            information(np.column_stack([np.ones(9), a, b, c, a * a, a * b]), [row, column], [1.5, 0.4])
        )

    best = max(
        value(np.array([-1, 0, 1])[row], np.array(b)[column], c)
        for b in itertools.combinations_with_replacement([-1, 0, 1], 3)
        for c in itertools.product([-1, 1], repeat=9)
    )
    sheet = exact.run_sheet().sort_values(["oven", "lot"])
    assert sheet.groupby("oven").a.nunique().max() == sheet.groupby("lot").b.nunique().max() == 1
    assert value(sheet.a, sheet.b, sheet.c) == pytest.approx(exact.log_det + 6 * np.log(9))
    assert best - 1e-9 <= exact.log_det + 6 * np.log(9) < best + 0.05  # The middle of `a` is free to move.
    assert "in 3 whole plots and 3 strips across them" in str(exact)


@pytest.mark.parametrize("blocks", [None, fl.Blocks(2, 2.0), NESTED], ids=["none", "one", "two"])
def test_a_second_stage_keeps_both_groupings_of_the_first_and_is_saved(blocks, tmp_path):
    first = scored(old := uneven(split_split_plot(3)), [2, 0.5])
    design = fl.optimal_design(MAIN, CUBE, existing=first, n=8)
    exact = fl.exact_design(design, 8, blocks=blocks, effort=0.05)
    sheet = exact.run_sheet()
    names = [name for name in ("block", "block2") if name in sheet]
    new = matrix_of(sheet)
    new = information(new, [sheet[name] for name in names], [2, 0.5][: len(names)]) if names else new.T @ new
    whole = new + information(matrix_of(old), [old.block, old.block2], [2, 0.5])
    exact.save(path := tmp_path / "design.json")
    for copy in (exact, fl.load(path)):
        np.testing.assert_allclose(copy.information * (len(old) + 8), whole, atol=1e-9)
        np.testing.assert_allclose(copy.standard_errors(sigma=1) ** 2, np.linalg.inv(whole).diagonal())
        assert copy.run_sheet().equals(sheet)
        assert 0.05 < copy.power(target="b", theta={"b": 0.5}, sigma=1) < 1


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([fl.Blocks(4, np.inf), fl.Blocks(2)], "Fixed block effects go with no other"),
        ([fl.Blocks(4), 2], "a Blocks"),
        ([fl.Blocks(4), fl.Blocks(3)], "do not fill"),
        ([fl.Blocks(8, hard="a"), fl.Blocks(2)], "Too few whole plots: 1"),
        ([fl.Blocks(4, hard="a"), fl.Blocks(4, hard="b")], "Too few whole plots: 2 cannot estimate the 3"),
        ([fl.Blocks.from_labels(range(8), name="day")] * 2, "Two groupings are named 'day'"),
    ],
)
def test_groupings_that_cannot_be_are_explained(blocks, message):
    with pytest.raises(fl.DesignError, match=message):
        fl.exact_design(fl.optimal_design(MAIN, CUBE), 8, blocks=blocks)


def test_a_fit_refuses_groupings_that_it_cannot_tell_apart():
    sheet = split_split_plot(4).assign(y=np.sin(range(32)), copy=lambda sheet: sheet.block)
    with pytest.raises(fl.DesignError, match="tell their variances apart"):
        fl.fit(MAIN, CUBE, sheet, "y", blocks=["block", "copy"])


@pytest.mark.long
@pytest.mark.parametrize("second", ["size = 2", "size = 8, crossed = true"])
def test_a_config_plans_scores_and_analyses_two_groupings(second, tmp_path, capsys):
    (config := tmp_path / "config.toml").write_text(f"""
    factors = {{ a.levels = [-1, 1], b.levels = [-1, 1], c.levels = [-1, 1] }}
    model = {{ family = "linear", formula = "y ~ a + b + c" }}
    design.runs = 32
    design.blocks = [{{ size = 4, ratio = 2, hard = ["a"] }}, {{ {second}, ratio = 0.5, hard = ["b"] }}]
    """)
    assert main(["run", "--no-cache", str(config), "--out", str(tmp_path)]) == 0
    sheet, rng = pd.read_csv(tmp_path / "runs.csv"), np.random.default_rng(0)
    rows, columns = matrix_of(sheet), [sheet.block, sheet.block2]
    assert sheet.groupby("block2").block.nunique().max() == (8 if "crossed" in second else 1)
    assert "could not" not in (tmp_path / "report.html").read_text()
    capsys.readouterr()
    assert main(["evaluate", "--no-cache", str(config), str(tmp_path / "runs.csv")]) == 0
    log_det = oracle.log_det(information(rows, columns, [2, 0.5]) / 32)
    assert f"log det {log_det:.6g}\nIt is 100" in capsys.readouterr().out
    y = 2 * rng.normal(size=9)[sheet.block] + rng.normal(size=17)[sheet.block2] + rng.normal(size=32) / 2
    sheet.assign(y=y).to_csv(tmp_path / "filled.csv", index=False)
    assert main(["analyse", "--no-cache", str(config), str(tmp_path / "filled.csv")]) == 0
    printed, (ratios, _, _) = capsys.readouterr().out, reml(rows, columns, y)
    assert f"The blocks' variance is {ratios[0]:.3g} and {ratios[1]:.3g} times" in printed
    assert "No next stage" not in printed
