"""Exact designs with few runs, and with rules, against every design that there is."""

import itertools

import jax.numpy as jnp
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


def every_design(roots, n):
    """The information of each, for roots of shape (candidates, draws, rows, p)."""
    designs = np.array(list(itertools.combinations_with_replacement(range(len(roots)), n)))
    return (roots.mT @ roots)[designs].mean(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("robust", ["expected", "bayes"])
@pytest.mark.parametrize("criterion", ["D", "A", "Ds"])
def test_the_batch_alone_finds_the_best_design_for_any_criterion(criterion, robust, monkeypatch):
    monkeypatch.setattr(
        "forlion_jax.exact.exchange.moves.LocalSearch.improved", lambda self, runs, *_, **__: runs
    )
    rng, times = np.random.default_rng(0), np.arange(12)
    table, draws = rng.normal(size=(12, 2, 6)), rng.normal(1, 0.5, (3, 6))
    model = fl.Nonlinear(lambda x, t: jnp.asarray(table)[x[0].astype(int)] @ (t**2 + t[::-1]))
    slopes = np.array([np.diag(2 * t) + np.eye(6)[::-1] for t in draws])
    matrices = every_design(table[:, None] @ slopes, 4)
    matrices = matrices.mean(axis=1, keepdims=True) if robust == "expected" else matrices
    inverses = np.linalg.inv(matrices[(np.linalg.eigvalsh(matrices)[..., 0] > 1e-9).all(axis=1)])
    if criterion == "A":
        best = inverses.trace(axis1=2, axis2=3).mean(axis=1).min()
    else:
        best = (
            -np.linalg.slogdet(inverses[..., :2, :2] if criterion == "Ds" else inverses)[1].mean(axis=1).min()
        )
    aim = fl.DsOptimality([0, 1]) if criterion == "Ds" else criterion
    space = fl.Space({"x": fl.Discrete(times)})
    design = fl.optimal_design(model, space, fl.Draws(draws), criterion=aim, robust=robust)
    assert fl.exact_design(design, 4).value == pytest.approx(best, rel=1e-8)


@pytest.mark.slow
def test_a_subset_for_prediction():
    rows = np.random.default_rng(1).normal(size=(100, 29))
    space = fl.Space.from_table({f"x{j}": column for j, column in enumerate(rows.T)})
    design = fl.optimal_design(fl.Linear.from_formula(".", space), space, criterion="I")
    for seed in range(5):
        runs = fl.exact_design(design, 35, max_replicates=1, seed=seed)
        chosen, every = (np.column_stack([np.ones(len(own)), own]) for own in (runs.points, rows))
        assert len(chosen) == 35
        assert np.trace(np.linalg.solve(chosen.T @ chosen / 35, every.T @ every / 100)) < 1.01 * 41.0072


@pytest.mark.slow
@pytest.mark.parametrize(("n", "determinant"), [(13, 3645), (14, 9477), (15, 25515)])
def test_coordinates_reach_the_greatest_determinants_of_signs(n, determinant):
    # Hadamard's problem, whose proved answers are these times 2^(n - 1). No orthogonal array has n runs.
    space = fl.Space({f"x{j}": fl.Discrete([-1, 1]) for j in range(n - 1)})
    runs = fl.exact_design(fl.optimal_design(fl.Linear.from_formula(".", space), space), n)
    assert np.sqrt(runs.det * n**n) == pytest.approx(determinant * 2 ** (n - 1))


@pytest.mark.slow
def test_changes_of_one_coordinate_keep_the_rules():
    factors = {f"x{j}": fl.Discrete([-1, 1]) for j in range(11)} | {"t": fl.Continuous(0, 30)}
    space = fl.Space(factors, constraints="x0 + x1 + x2 + t / 30 <= 1.5")
    design = fl.optimal_design(fl.Linear.from_formula(".", space), space)
    runs = fl.exact_design(design, 14, grid={"t": 0.5}, min_gap={"t": 1}, max_replicates=1, effort=0.2)
    assert (runs.points[:, :3].sum(axis=1) + runs.points[:, -1] / 30).max() <= 1.5 + 1e-12
    assert np.diff(np.sort(runs.points[:, -1])).min() >= 1
    assert not (runs.points[:, -1] % 0.5).any()


@pytest.mark.slow
def test_more_effort_finds_more():
    space = fl.Space({f"x{j}": fl.Discrete([-1, 0, 1]) for j in range(6)})
    design = fl.optimal_design(fl.Linear.from_formula("quad(.)", space), space, criterion="A")
    brief, usual = (fl.exact_design(design, 30, effort=effort).efficiency for effort in (0.001, 1))
    assert usual > 1.005 * brief
