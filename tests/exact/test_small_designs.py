"""Exact designs with few runs, and with rules, against every design that there is."""

import itertools

import numpy as np
import oracle
import pytest

import forlion_jax as fl

LINE = fl.Space({"x": fl.Continuous(-1, 1)})
SQUARE = {"a": fl.Continuous(-1, 1), "b": fl.Continuous(-1, 1)}


def linear(formula, space):
    model = fl.GLM.from_formula(formula, space, "identity")
    return fl.optimal_design(model, space, np.zeros(len(model.parameters)))


def test_the_known_designs():
    runs = fl.exact_design(
        linear("x", fl.Space({"x": fl.Discrete([-1, -0.5, 0, 0.5, 1])})), 4, max_replicates=1
    )
    assert (runs.points[:, 0].tolist(), 4**2 * runs.det) == ([-1, -0.5, 0.5, 1], pytest.approx(10))
    runs = fl.exact_design(linear("x + I(x**2)", LINE), 9)
    np.testing.assert_allclose([runs.points[:, 0], runs.counts], [[-1, 0, 1], [3, 3, 3]], atol=1e-6)
    for seed in range(5):
        runs = fl.exact_design(linear("a * b", fl.Space(SQUARE)), 4, seed=seed)
        np.testing.assert_array_equal(runs.points, oracle.lattice([-1, 1], [-1, 1]))


def test_a_combination_that_is_left_out_stays_out():
    signs = fl.Discrete([-1, 1])
    design = linear(
        "a + b + x", fl.Space({"a": signs, "b": signs} | LINE.factors, allowed=[(-1, -1), (-1, 1), (1, -1)])
    )
    for result in (
        design,
        fl.exact_design(design, 5),
        fl.exact_design(design, 7, max_replicates=1, grid={"x": 1}),
    ):
        assert result.points[:, :2].sum(axis=1).max() == 0


def test_the_points_move_at_small_n():
    # Box and Draper's best six runs for a quadratic on the square. Half are off the large-N design.
    runs, d = fl.exact_design(linear("a * b + I(a**2) + I(b**2)", fl.Space(SQUARE)), 6), 0.1315
    published = np.array([[-1, -1], [1, -1], [-1, 1], [-d, -d], [1, 3 * d], [3 * d, 1]])
    matrix = oracle.glm_information(
        lambda a, b: (1, a, b, a * b, a**2, b**2), "identity", np.zeros(6), published, [1 / 6] * 6
    )
    assert runs.log_det == pytest.approx(oracle.log_det(matrix), abs=1e-4)


@pytest.mark.parametrize("criterion", ["D", "A"])
@pytest.mark.parametrize(
    "rules",
    [
        {},
        {"max_replicates": 1},
        {"min_gap": {"a": 0.4}},
        {"max_replicates": 1, "min_gap": {"a": 0.4, "b": 0.4}},
    ],
    ids=str,
)
@pytest.mark.slow
def test_against_enumeration(criterion, rules):
    space = fl.Space(SQUARE, constraints="a + b <= 1.2")
    model, grid = fl.GLM.from_formula("a + b", space), oracle.lattice(*[np.arange(-2, 3) * 0.4] * 2)
    grid = grid[grid.sum(axis=1) < 1.21]
    for seed, n in enumerate([3, 4, 5, 4]):
        theta = np.random.default_rng(seed).normal(0, 2, 3)
        choose = (
            itertools.combinations if "max_replicates" in rules else itertools.combinations_with_replacement
        )
        designs = np.array(list(choose(range(len(grid)), n)))
        for name in rules.get("min_gap", ()):
            values = grid[designs, "ab".index(name)]
            designs = designs[
                ((values[:, :, None] == values[:, None]) == (designs[:, :, None] == designs[:, None])).all(
                    axis=(1, 2)
                )
            ]
        rows = oracle.glm_rows(lambda a, b: (1, a, b), "logit", theta, grid)[designs]
        spectra = np.linalg.eigvalsh(rows.mT @ rows / n).clip(1e-30)
        best = np.log(spectra).sum(axis=1).max() if criterion == "D" else (1 / spectra).sum(axis=1).min()
        design = fl.optimal_design(model, space, theta, criterion=criterion)
        assert fl.exact_design(design, n, grid={"a": 0.4, "b": 0.4}, **rules).value == pytest.approx(
            best, rel=1e-9
        )


@pytest.mark.parametrize("method", ["exchange", "forlion"])
def test_gaps_without_a_grid(method):
    design = linear("x + I(x**2)", LINE)
    runs = fl.exact_design(design, 6, max_replicates=1, min_gap={"x": 0.1}, method=method)
    assert np.diff(runs.points[:, 0]).min() >= 0.1 - 1e-12
    if method == "exchange":
        np.testing.assert_allclose(runs.points[:, 0], [-1, -0.9, -0.05, 0.05, 0.9, 1], atol=2e-3)
    packed = fl.exact_design(design, 7, max_replicates=1, min_gap={"x": 1 / 3}, method=method)
    np.testing.assert_allclose(packed.points[:, 0], np.linspace(-1, 1, 7), atol=1e-12)


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        (
            {"max_replicates": 1, "min_gap": {"x": 0.3}},
            "max_replicates=1 and min_gap={'x': 0.3}: there is room for only 7",
        ),
        (
            {"max_replicates": 1, "grid": {"x": 0.5}},
            "max_replicates=1 and the grid {'x': 0.5}: there is room for only 5",
        ),
        ({"min_gap": {"x": 1.5}}, "keeps min_gap={'x': 1.5} and estimates every parameter"),
        ({"min_gap": {"y": 1}}, "Unknown factor in `min_gap`"),
        ({"max_replicates": 0}, "1 or more"),
    ],
)
def test_conflicts_are_named(rules, message):
    with pytest.raises(fl.DesignError, match=message):
        fl.exact_design(linear("x + I(x**2)", LINE), 8, **rules)
