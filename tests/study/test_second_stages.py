"""Runs keep their blocks, however they are passed on."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import forlion_jax as fl

SPACE = fl.Space({name: fl.Discrete([-1, 1]) for name in ["heat", "sugar"]})
MODEL = fl.Linear.from_formula("heat * sugar", SPACE)
PLOTS = fl.Blocks(4, ratio=2, hard=["heat"])


def plots(count):
    heat = np.resize([-1, 1], count).repeat(4)
    return pd.DataFrame(
        {"block": np.arange(1, count + 1).repeat(4), "heat": heat, "sugar": [-1, 1] * 2 * count}
    )


def information(*stages, ratio=2):
    """By generalised least squares. No two stages share a block."""
    table = pd.concat(stages)
    rows = np.column_stack([np.ones(len(table)), table.heat, table.sugar, table.heat * table.sugar])
    shared = [
        np.equal.outer(*[s.block.values] * 2) if "block" in s else np.zeros((len(s),) * 2) for s in stages
    ]
    return rows.T @ np.linalg.solve(np.eye(len(rows)) + ratio * linalg.block_diag(*shared), rows)


def t_power(effect, error, freedom):
    return stats.ncf.sf(stats.f.isf(0.05, 1, freedom), 1, freedom, (effect / error) ** 2)


@pytest.fixture(scope="module")
def first():
    return fl.evaluate(MODEL, SPACE, points=plots(6), blocks=PLOTS)


def with_heights(table):
    rng = np.random.default_rng(0)
    return table.assign(height=rng.normal(0, 2, 99)[table.block] + rng.normal(size=len(table)))


WAYS = {
    "design": lambda design, path: design,
    "sheet": lambda design, path: design.run_sheet(),
    "counts": lambda design, path: design.to_frame(),
    "pair": lambda design, path: (design.to_frame().drop(columns="count"), design.counts),
    "file": lambda design, path: fl.write_table(design.run_sheet(), path / "a.csv") or path / "a.csv",
    "saved": lambda design, path: design.save(path / "a.json") or fl.load(path / "a.json"),
    "fit": lambda design, path: fl.fit(MODEL, SPACE, with_heights(plots(6)), "height", blocks="block").runs,
    "stages": lambda design, path: [plots(4).assign(run=1), plots(2).assign(run=1)],
    "existing": lambda design, path: fl.optimal_design(MODEL, SPACE, existing=design, n=4).existing,
}


@pytest.mark.parametrize("way", WAYS)
def test_two_more_plots_are_as_eight_at_once(way, first, tmp_path):
    design = fl.optimal_design(MODEL, SPACE, existing=WAYS[way](first, tmp_path), n=8)
    second = fl.exact_design(design, 8, blocks=PLOTS, effort=0.1)
    second.save(tmp_path / "second.json")
    for runs in (second, fl.load(tmp_path / "second.json")):
        assert runs.standard_errors(target="heat", sigma=1) == pytest.approx(error := (2.25 / 8) ** 0.5)
        power = runs.power(target="heat", theta={"heat": 1}, sigma=1)
        assert power == pytest.approx(t_power(1, error, 6))
        assert (round(error, 3), round(power, 3)) == (0.530, 0.355)
        assert "are in 6 more blocks" in str(runs)


def test_the_simulation_of_a_second_stage_has_the_earlier_plots(first):
    second = fl.evaluate(MODEL, SPACE, points=plots(2), blocks=PLOTS, existing=first)
    simulation = second.simulate(3000, theta={"heat": 1}, sigma=1)
    assert simulation.power[1] == pytest.approx(0.355, abs=0.03)
    assert simulation.standard_errors[1:3] == pytest.approx([0.530, 32**-0.5], rel=0.05)


def test_independent_runs_beside_a_fits_blocks_have_its_ratio():
    fit = fl.fit(MODEL, SPACE, with_heights(plots(6)), "height", blocks="block")
    points, counts = fit.runs
    assert (list(points), counts.tolist()) == (["heat", "sugar"], [6] * 4)
    runs = fl.exact_design(fl.optimal_design(MODEL, SPACE, existing=fit.runs, n=4), 4)
    expected = information(runs.run_sheet(), plots(6), ratio=fit.ratio)
    np.testing.assert_allclose(28 * runs.information, expected, atol=1e-9)
    simulation = runs.simulate(2000, theta={"sugar": 0.4}, sigma=1)
    assert simulation.power[2] == pytest.approx(
        runs.power(target="sugar", theta={"sugar": 0.4}, sigma=1), abs=0.04
    )


def test_a_sheet_numbers_its_blocks_as_the_design_does():
    table = plots(6).assign(sugar=np.random.default_rng(0).choice([-1, 1], 24))
    design = fl.evaluate(MODEL, SPACE, points=table, blocks=PLOTS)
    orders = set()
    for seed in range(4):
        sheet = design.run_sheet(seed)
        tally = sheet.groupby(["block", "heat", "sugar"]).size()
        assert tally.equals(design.to_frame().set_index(["block", "heat", "sugar"])["count"].sort_index())
        assert (sheet.block.diff() != 0).sum() == 6
        orders.add(tuple(sheet.block))
    assert len(orders) > 1


def test_the_blocks_of_a_given_table_are_used_in_any_order():
    table, design = plots(4).sort_values(["sugar", "block"]), fl.optimal_design(MODEL, SPACE)
    for blocks in (fl.Blocks(4, ratio=2), PLOTS, fl.Blocks.from_labels(table.block, 2)):
        runs = fl.exact_design(design, 16, given=table, blocks=blocks, effort=0.01)
        np.testing.assert_allclose(16 * runs.information, information(table), atol=1e-9)
        assert runs.power(target="heat", theta={"heat": 1}, sigma=1) == pytest.approx(t_power(1, 0.75, 2))
    with pytest.warns(UserWarning, match="with a variance ratio of 1"):
        runs = fl.exact_design(design, 16, given=table, effort=0.01)
    np.testing.assert_allclose(16 * runs.information, information(table, ratio=1), atol=1e-9)
    with pytest.raises(fl.DesignError, match="makes blocks of 4, 4, 4, 4 runs, and `blocks` has 8, 8"):
        fl.exact_design(design, 16, given=table, blocks=fl.Blocks(8))


def test_a_table_of_runs_keeps_its_labels(tmp_path):
    table = plots(4).sample(frac=1, random_state=0)
    days = np.array(["", "Mon", "=Tue", "Wed", "Thu"])[table.block]
    blocks = fl.Blocks.from_labels(days, 2, "heat", name="day")
    runs = fl.evaluate(MODEL, SPACE, points=table.drop(columns="block"), blocks=blocks)
    runs.save(tmp_path / "runs.json")
    for design in (runs, fl.load(tmp_path / "runs.json")):
        assert isinstance(design, fl.ExactDesign)
        np.testing.assert_allclose(16 * design.information, information(table), atol=1e-9)
        assert design.efficiency == pytest.approx(np.linalg.det(information(table) / 16) ** 0.25)
        assert design.run_sheet().groupby("day").heat.sum().to_dict() == {
            "Mon": -4,
            "=Tue": 4,
            "Wed": -4,
            "Thu": 4,
        }


def test_runs_outside_the_space_are_scored_with_a_warning(tmp_path):
    space = fl.Space({"x": fl.Continuous(-1, 1)})
    model = fl.Linear.from_formula("x", space)
    with pytest.warns(UserWarning, match="2 of the 5 runs lie outside the space, such as x = -2"):
        runs = fl.evaluate(model, space, points={"x": [-2, 0, 0, 2, 0]})
    runs.save(tmp_path / "runs.json")
    for design in (runs, fl.load(tmp_path / "runs.json", model=model, space=space)):
        assert (design.points.ravel().tolist(), design.counts.tolist()) == ([-2, 0, 2], [1, 3, 1])
        assert design.efficiency == pytest.approx((8 / 5) ** 0.5)
    assert fl.evaluate(model, space, points=[[1]] * 3).efficiency == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": plots(2), "blocks": fl.Blocks(4, hard="sugar")}, "changes it within block 1"),
        ({"points": plots(2), "blocks": fl.Blocks.from_labels([1, 2])}, "2 labels of blocks for 8 runs"),
        ({"points": plots(2), "blocks": fl.Blocks.from_labels([1, 2] * 4)}, "groups its rows otherwise"),
        ({"points": plots(2).assign(block=np.nan)}, "is nan. Give each run a block"),
        ({"points": plots(2), "weights": [1] * 8, "blocks": PLOTS}, "leave out `weights`"),
        ({"points": plots(2).drop(columns="block"), "n": 5}, "has 8 runs"),
        ({"points": plots(2).assign(weight=0.125)}, "Pass that column as `weights`"),
        ({"theta": [[-1, 1], [1, 1]], "points": [1, 1]}, "by name"),
    ],
)
def test_bad_tables_of_runs(options, message):
    with pytest.raises(fl.DesignError, match=message):
        fl.evaluate(MODEL, SPACE, **options)


@pytest.mark.long
@pytest.mark.parametrize(("criterion", "blocks"), [("D", fl.Blocks(6)), ("E", None), ("G", None)])
def test_a_simplified_design_keeps_to_its_settings(criterion, blocks):
    space = fl.Space({name: fl.Discrete([-1, 0, 1]) for name in "ab"})
    design = fl.optimal_design(fl.Linear.from_formula("quad(.)", space), space, criterion=criterion)
    fewer = design.simplify(0.3)
    runs = fl.exact_design(fewer, 18, blocks=blocks, effort=0.1)
    assert len(np.unique(runs.points, axis=0)) == len(fewer.points) == 6


@pytest.mark.parametrize("name", ["A", "D", "G", "c", "mine"])
def test_a_criterions_name_changes_nothing(name):
    class Slope(fl.Criterion):
        def quantities(self, theta):
            return jnp.array([theta[1]])

    Slope.name = name
    space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
    design = fl.optimal_design(fl.Linear.from_formula("x + I(x**2)", space), space, criterion=Slope())
    assert fl.exact_design(design, 2).points.ravel().tolist() == [-1, 1]


@pytest.mark.long
@pytest.mark.parametrize("known", [(), ("Intercept",)])
def test_a_block_shifts_the_log_hazard_of_censored_times(known):
    model, table = (
        fl.Likelihood.from_formula("heat + sugar", SPACE, "exponential", censored=1, known=known),
        plots(2),
    )
    runs = fl.evaluate(model, SPACE, [0.1, 0.5, -0.3], table, blocks=PLOTS)
    rows = np.column_stack([np.ones(8), table.heat, table.sugar])
    failures = -np.expm1(-np.exp(rows @ [0.1, 0.5, -0.3]))
    covariance, rows = (
        np.diag(1 / failures) + 2 * np.equal.outer(*[table.block.values] * 2),
        rows[:, len(known) :],
    )
    np.testing.assert_allclose(8 * runs.information, rows.T @ np.linalg.solve(covariance, rows), atol=1e-8)
    with pytest.raises(fl.DesignError, match="frailty"):
        runs.simulate()
