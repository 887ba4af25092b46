import functools
import itertools

import jax.numpy as jnp
import numpy as np
import oracle
import problems
import pytest

import forlion_jax as fl

# The paper's approximate designs: the continuous setting, the signs of the discrete ones, the weight.
# As printed, three quotas of esd_prior tie at half a run. A fifth decimal breaks the tie as its counts do.
PUBLISHED = {
    "flies": "0 . .2027, 103.53 . .3981, 149.2116 . .3992",
    "flies_draws": "0 . .2029, 103.5039 . .3543, 103.2826 . .0436, 149.1144 . .3991",
    "esd": """25 --+- .1165, 27.5443 ---- .0156, 25 -+-- .0895, 32.7748 -++- .1313, 25 --++ .0854,
        25 +++- .1331, 25 -+++ .0922, 25 +-+- .0136, 25 -++- .0341, 29.0549 -+-- .0042, 25 ---+ .0367,
        25 ---- .0748, 28.6912 ---+ .0722, 25 -+-+ .1008""",
    "esd_prior": """25 ---+ .0875, 25 -+++ .0845, 25 ---- .0848, 25 ++-+ .0621, 38.9047 -++- .0214,
        25 ++-- .0356, 25 --++ .0856, 25 -+-+ .0515, 25 -+-- .0690, 33.1161 -+++ .0022, 35.4140 -+-+ .0028,
        25 +++- .0443, 25 ++++ .0090, 35.3993 -+-+ .0352, 25 -++- .0901, 25 +-+- .0743, 34.0238 -+-- .0157,
        37.1975 --+- .0455, 25 --+- .04102, 38.9522 -++- .0580""",
}
FLIES_COUNTS = [710, 1393, 1397]
ESD_COUNTS = [58, 8, 45, 66, 43, 67, 46, 7, 17, 2, 18, 37, 36, 50]
TABLE = [
    ("flies", 3500, 0.1, 99.99989, FLIES_COUNTS),
    ("flies", 3500, 1, 99.98448, FLIES_COUNTS),
    ("flies", 3500, 5, 99.93424, FLIES_COUNTS),
    ("flies", 3500, 10, 99.48902, FLIES_COUNTS),
    ("flies", 3500, 20, 94.65724, FLIES_COUNTS),
    ("esd", 500, 0.1, 99.9981, ESD_COUNTS),
    ("esd", 500, 0.5, 99.98025, ESD_COUNTS),
    ("esd", 100, 0.5, 99.92635, [12, 2, 9, 13, 9, 13, 9, 1, 3, 4, 8, 7, 10]),
    ("flies_draws", 3500, 0.1, 99.99988, FLIES_COUNTS),
    ("esd_prior", 500, 0.1, 99.99778, [44, 42, 42, 31, 18, 43, 26, 34, 1, 22, 4, 45, 37, 8, 23, 21, 19, 40]),
]


@functools.cache
def published(name):
    rows = [row.split() for row in PUBLISHED[name].split(",")]
    points = [[float(x), *(int(sign + "1") for sign in signs.strip("."))] for x, signs, _ in rows]
    problem = problems.PAPER[name]()
    return fl.evaluate(problem.model, problem.space, problem.theta, points, [float(row[2]) for row in rows])


@functools.cache
def solved(name):
    return problems.PAPER[name]().solve()


def check_valid(runs, n, grid):
    assert runs.counts.sum() == n
    assert runs.counts.min() >= 1
    assert len(np.unique(runs.points, axis=0)) == len(runs.points)
    assert np.isfinite(runs.log_det)
    for column, (name, factor) in zip(runs.points.T, runs.space.factors.items(), strict=True):
        if isinstance(factor, fl.Discrete):
            assert np.isin(column, factor.codes).all()
            continue
        assert factor.low <= column.min() <= column.max() <= factor.high
        if name in grid:
            np.testing.assert_allclose(column / grid[name], np.round(column / grid[name]), atol=1e-9, rtol=0)


@pytest.mark.long
@pytest.mark.parametrize(("name", "n", "step", "percent", "counts"), TABLE)
def test_rounding_reproduces_the_paper_and_exchange_is_no_worse(name, n, step, percent, counts):
    design = published(name)
    grid = {design.space.names[0]: step}
    rounded = fl.exact_design(design, n, grid=grid, method="forlion")
    assert sorted(rounded.counts) == sorted(counts)
    assert 100 * rounded.efficiency == pytest.approx(percent, abs=5e-5)
    for start in (design, solved(name)):
        runs = fl.exact_design(start, n, grid=grid)
        check_valid(runs, n, grid)
        assert runs.log_det >= rounded.log_det - 1e-9


def test_exchange_finds_four_doses_on_the_coarse_grid(flies):
    runs = fl.exact_design(flies, 3500, grid={"dose": 20})
    assert runs.points.ravel().tolist() == [0, 100, 140, 160]
    assert runs.efficiency == pytest.approx(0.9662, abs=5e-5)


@pytest.mark.parametrize(("name", "n", "step", "least"), [("esd", 7, 0.5, 0.9), ("flies", 3, 1, 0.94)])
def test_the_least_budget(name, n, step, least):
    design = solved(name)
    for seed, grid in enumerate([{}, {design.space.names[0]: step}] * 2):
        runs = fl.exact_design(design, n, grid=grid, seed=seed)
        check_valid(runs, n, grid)
        assert runs.efficiency > least
    with pytest.raises(fl.DesignError, match="Too few runs"):
        fl.exact_design(design, n - 1)


@pytest.mark.slow
def test_too_few_runs_although_there_are_enough_rows():
    with pytest.raises(fl.DesignError, match="Too few runs"):
        fl.exact_design(solved("surface"), 6)
    check_valid(fl.exact_design(solved("surface"), 7), 7, {})


@pytest.mark.parametrize("n", [4, 5, 6])
@pytest.mark.parametrize("case", range(3))
def test_small_budgets_match_enumeration(n, case):
    theta = np.random.default_rng(case).normal(size=4) * 1.5
    space = fl.Space({"x": fl.Continuous(-2, 2), "g": fl.Discrete([-1, 1])})
    design = fl.optimal_design(fl.GLM(lambda x: jnp.array([1, x[0], x[1], x[0] ** 2]), "logit"), space, theta)
    rows = oracle.glm_rows(
        lambda x, g: (1.0, x, g, x**2), "logit", theta, oracle.lattice(np.linspace(-2, 2, 9), [-1, 1])
    )
    every = rows[np.array(list(itertools.combinations_with_replacement(range(len(rows)), n)))]
    best = np.log(np.linalg.det(every.mT @ every / n).max())
    assert fl.exact_design(design, n, grid={"x": 0.5}).log_det == pytest.approx(best, abs=1e-6)


def test_classical_exact_designs():
    square = fl.Space({"a": fl.Continuous(-1, 1), "b": fl.Continuous(-1, 1)})
    design = fl.optimal_design(fl.GLM.from_formula("a * b", square, "identity"), square, np.zeros(4))
    for seed in range(3):
        assert fl.exact_design(design, 4, seed=seed).points.tolist() == [[-1, -1], [-1, 1], [1, -1], [1, 1]]
    line = fl.Space({"x": fl.Continuous(-1, 1)})
    design = fl.optimal_design(fl.GLM.from_formula("x + I(x**2)", line, "identity"), line, np.zeros(3))
    runs = fl.exact_design(design, 9)
    np.testing.assert_allclose(runs.points.ravel(), [-1, 0, 1], atol=1e-5)
    assert runs.counts.tolist() == [3, 3, 3]


@pytest.mark.parametrize("method", ["forlion", "exchange"])
def test_settings_stay_inside_a_range_whose_ends_are_off_the_grid(esd, method):
    runs = fl.exact_design(esd, 100, grid={"voltage": 4}, method=method)
    check_valid(runs, 100, {"voltage": 4})
    assert runs.points[:, 0].min() == 28


def test_decimal_steps_give_decimal_settings(esd):
    voltages = fl.exact_design(esd, 500, grid={"voltage": 0.1}).points[:, 0]
    assert voltages.tolist() == [float(f"{v:.1f}") for v in voltages]


def test_exchange_repairs_a_rounding_that_collapses(line):
    design = fl.optimal_design(line, fl.Space({"x": fl.Continuous(-3, 3)}), [-1, 10])
    assert fl.exact_design(design, 10, grid={"x": 1}, method="forlion").counts.tolist() == [9, 1]
    runs = fl.exact_design(design, 10, grid={"x": 1})
    assert (runs.points.ravel().tolist(), runs.counts.tolist()) == ([0, 1], [5, 5])


def test_a_forbidden_combination_stays_out():
    problem = problems.esd()
    allowed = [row for row in itertools.product([-1, 1], repeat=4) if row != (-1, 1, 1, -1)]
    design = fl.optimal_design(problem.model, fl.Space(problem.space.factors, allowed=allowed), problem.theta)
    for result in (design, fl.exact_design(design, 12, grid={"voltage": 1}), design.simplify(0.95)):
        assert {tuple(row) for row in result.points[:, 1:]} <= set(allowed)


def test_run_sheet_is_a_seeded_shuffle(flies):
    runs = fl.exact_design(flies, 30, grid={"dose": 1})
    sheet = runs.run_sheet(seed=1)
    assert sheet["run"].tolist() == list(range(1, 31))
    assert sorted(sheet["dose"]) == np.repeat(runs.points, runs.counts).tolist()
    assert sheet.equals(runs.run_sheet(seed=1))
    assert not sheet.equals(runs.run_sheet(seed=2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 10.5}, "whole number"),
        ({"n": True}, "number"),
        ({"n": 50, "grid": {"volts": 1}}, "Did you mean 'voltage'"),
        ({"n": 50, "grid": {"pulse": 1}}, "discrete"),
        ({"n": 50, "grid": {"voltage": 0}}, "above 0"),
        ({"n": 50, "grid": {"voltage": 50}}, "No multiple of 50"),
        ({"n": 50, "grid": {"voltage": 30}}, "too coarse"),
        ({"n": 50, "grid": 0.5}, "dict of steps"),
        ({"n": 50, "effort": 0}, "above 0"),
        ({"n": 50, "method": "round"}, "Unknown method"),
    ],
)
def test_bad_input(esd, options, message):
    with pytest.raises(fl.DesignError, match=message):
        fl.exact_design(esd, **options)


def test_exchange_does_not_undo_simplify(esd, tmp_path):
    fewer, grid = esd.simplify(0.97), {"voltage": 0.5}
    fewer.save(tmp_path / "fewer.json")
    for design in (fewer, fl.load(tmp_path / "fewer.json", model=esd.model)):
        runs = fl.exact_design(design, 100, grid=grid)
        check_valid(runs, 100, grid)
        assert len(runs.points) <= len(fewer.points) < 12
        assert runs.log_det >= fl.exact_design(design, 100, grid=grid, method="forlion").log_det


def test_a_step_of_a_third_reaches_whole_numbers(line):
    design = fl.optimal_design(line, fl.Space({"x": fl.Continuous(-5, 9)}), [0, 0])
    assert fl.exact_design(design, 2, grid={"x": 1 / 3}).points.ravel().tolist() == [-5, 9]
