"""Blocks, split plots, given and shared factors and a cap on settings, against whole matrices."""

import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import forlion_jax as fl

THREE, LINE = fl.Discrete([-1, 0, 1]), fl.Continuous(-1, 1)
SEEDS = [
    pytest.param(0, marks=pytest.mark.long),
    *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 5)),
]


def solved(formula, factors, theta=None, link="identity", space=None, **options):
    space = space or fl.Space(factors)
    return fl.optimal_design(fl.GLM.from_formula(formula, space, link), space, theta, **options)


def quadratic(points):
    pairs = itertools.combinations_with_replacement(points.T, 2)
    return np.column_stack([np.ones(len(points)), points, *(a * b for a, b in pairs)])


def in_blocks(rows, blocks, ratio, variances=1.0):
    return rows.T @ np.linalg.solve(np.eye(len(rows)) * variances + ratio * (blocks[:, None] == blocks), rows)


def each_run(exact):
    blocks = np.zeros(len(exact.counts), int) if exact.blocks is None else exact.blocks
    return exact.points.repeat(exact.counts, axis=0), blocks.repeat(exact.counts)


def centred(rows, blocks):
    return rows - np.array([rows[blocks == block].mean(axis=0) for block in blocks])


def log_det(matrix):
    return np.linalg.slogdet(matrix)[1]


def is_constant_within(column, blocks):
    return all(np.ptp(column[blocks == block]) == 0 for block in blocks)


@pytest.fixture(scope="module")
def square():
    return solved("quad(.)", dict.fromkeys("ab", THREE))


@pytest.fixture(scope="module")
def split_plot(square):
    return fl.exact_design(square, 20, blocks=fl.Blocks(5, hard=["a"]), effort=0.2)


def test_a_split_plot_has_the_information_of_generalised_least_squares(split_plot):
    points, blocks = each_run(split_plot)
    assert np.bincount(blocks).tolist() == [5] * 4
    assert is_constant_within(points[:, 0], blocks)
    whole = log_det(in_blocks(quadratic(points), blocks, 1.0))
    assert whole == pytest.approx(7.895229, abs=1e-6)  # by enumeration
    assert split_plot.log_det + 6 * np.log(20) == pytest.approx(whole)
    assert log_det(split_plot.information) == pytest.approx(split_plot.value)


def test_efficiencies_count_the_blocks(square, split_plot):
    expected = np.exp((split_plot.log_det - square.log_det) / 6)
    assert split_plot.efficiency == pytest.approx(expected)
    assert fl.efficiency(split_plot, square) == pytest.approx(expected)
    assert fl.efficiency(square, split_plot) == pytest.approx(1 / expected)
    with pytest.raises(fl.DesignError, match="independent runs"):
        split_plot.plot_sensitivity()


def test_the_sheet_is_random_within_and_among_blocks(split_plot):
    sheets = [split_plot.run_sheet(seed) for seed in range(12)]
    planned = sorted(
        sorted(map(tuple, each_run(split_plot)[0][each_run(split_plot)[1] == b])) for b in range(4)
    )
    for sheet in sheets:
        assert list(sheet) == ["run", "block", "a", "b"]
        assert sheet.block.tolist() == sheet.block.unique().repeat(5).tolist()
        assert (
            sorted(sorted(map(tuple, own[["a", "b"]].values)) for _, own in sheet.groupby("block")) == planned
        )
    assert len({sheet.a[0] for sheet in sheets}) == 3
    assert len({tuple(sheet.b[sheet.a == 0]) for sheet in sheets}) > 4


@pytest.mark.parametrize("seed", SEEDS)
def test_the_split_plots_with_known_optima(square, seed):
    plots = fl.Blocks(5, hard=["a"])
    exact = fl.exact_design(square, 20, blocks=plots, seed=seed)
    assert exact.log_det + 6 * np.log(20) == pytest.approx(7.895229, abs=1e-6)
    criterion = fl.IOptimality(fl.Space(dict.fromkeys("ab", LINE)))
    design = solved("quad(.)", dict.fromkeys("ab", THREE), criterion=criterion)
    assert fl.exact_design(design, 20, blocks=plots, seed=seed).value / 20 == pytest.approx(
        0.717444, abs=1e-6
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_five_factors_in_21_plots_beat_the_best_that_was_listed(seed):
    design = solved("quad(.)", dict.fromkeys("abcde", THREE))
    points, blocks = each_run(fl.exact_design(design, 42, blocks=fl.Blocks(2, hard="a"), seed=seed))
    assert is_constant_within(points[:, 0], blocks)
    assert log_det(in_blocks(quadratic(points), blocks, 1.0)) > 54.876525


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("treatments", "count", "size", "ratio"), [(7, 7, 3, 1.0), (9, 12, 3, np.inf), (13, 13, 4, np.inf)]
)
def test_balanced_incomplete_blocks_are_found(treatments, count, size, ratio, seed):
    design = solved("0 + C(g)", {"g": fl.Discrete(range(treatments))})
    effort = 3 if treatments == 13 else 1  # by default, about one seed in eight misses that design
    exact = fl.exact_design(design, count * size, blocks=fl.Blocks(size, ratio), seed=seed, effort=effort)
    incidence = pd.crosstab(*(own.ravel() for own in each_run(exact))).values
    assert ((incidence @ incidence.T)[np.triu_indices(treatments, 1)] == 1).all()
    if ratio == 1:
        assert np.linalg.det(21 * exact.information) == pytest.approx(183.10547, abs=1e-5)
    else:  # every contrast has the eigenvalue lambda v / k
        assert exact.log_det == pytest.approx((treatments - 1) * np.log(treatments / size / (count * size)))


def best_by_enumeration(sizes, value, hard=False):
    """Of one easy factor and one other, at three levels each."""
    grid = list(itertools.product([-1.0, 0, 1], repeat=2))
    blocks = np.repeat(range(len(sizes)), sizes)
    options = [
        [
            own
            for own in itertools.combinations_with_replacement(grid, size)
            if not hard or len({a for a, _ in own}) == 1
        ]
        for size in sizes
    ]
    return max(value(np.concatenate(choice), blocks) for choice in itertools.product(*options))


@pytest.mark.long
@pytest.mark.parametrize("ratio", [0.0, 0.4, np.inf])
@pytest.mark.parametrize("name", ["D", "A", "I", "c", "Ds"])
def test_every_criterion_reaches_the_optimum_by_enumeration(name, ratio):
    def rows(points):
        return np.column_stack([np.ones(len(points)), points, points[:, 1] ** 2])

    region, fixed = rows(np.array(list(itertools.product([-1.0, 0, 1], repeat=2)))), ratio == np.inf
    region = (region - fixed * region.mean(axis=0))[:, int(fixed) :]

    def value(points, blocks):
        own = centred(rows(points), blocks)[:, 1:]
        matrix = (own.T @ own if fixed else in_blocks(rows(points), blocks, ratio)) / 5
        if np.linalg.eigvalsh(matrix)[0] < 1e-9:
            return -np.inf
        inverse = np.linalg.inv(matrix)
        return {
            "D": -log_det(inverse),
            "A": -np.trace(inverse),
            "I": -np.trace(region @ inverse @ region.T) / 9,
            "c": -inverse[-3:, -3:].sum(),
            "Ds": -log_det(inverse[-2:, -2:]),
        }[name]

    criterion = {"c": fl.COptimality([0, 1, 1, 1]), "Ds": fl.DsOptimality([2, 3])}.get(name, name)
    design = solved("a + b + I(b^2)", dict.fromkeys("ab", THREE), criterion=criterion)
    exact = fl.exact_design(design, 5, blocks=fl.Blocks([2, 3], ratio), effort=0.3)
    found, best = exact.value * (1 if name in ("D", "Ds") else -1), best_by_enumeration([2, 3], value)
    # A c or Ds design may do better still by being singular.
    assert found >= best - 1e-7 if name in ("c", "Ds") else found == pytest.approx(best)
    if np.isfinite(own := value(*each_run(exact))):
        assert found == pytest.approx(own)
    assert exact.run_sheet(3).groupby("block").size().tolist() == [2, 3]


@pytest.mark.long
@pytest.mark.parametrize("robust", ["expected", "bayes", "maximin"])
def test_a_glm_in_blocks_has_the_first_order_information(robust):
    thetas = np.array([[0.3, 1.5, -1], [-0.5, 2.5, 0.4], [1, 1, 1]])
    design = solved("a + b", dict.fromkeys("ab", LINE), fl.Draws(thetas), "logit", robust=robust)
    exact = fl.exact_design(design, 12, blocks=fl.Blocks(3, 2.0, ["a"]), effort=0.3)
    points, blocks = each_run(exact)
    rows = np.column_stack([np.ones(12), points])
    each = [in_blocks(rows, blocks, 2.0, 1 / (expit(rows @ t) * expit(-rows @ t))) / 12 for t in thetas]
    optima = [solved("a + b", dict.fromkeys("ab", LINE), theta, "logit").log_det for theta in thetas]
    efficiencies = np.exp((log_det(each) - optima) / 3)
    expected = {
        "expected": log_det(np.mean(each, 0)),
        "bayes": log_det(each).mean(),
        "maximin": efficiencies.min(),
    }
    assert exact.value == pytest.approx(expected[robust], abs=1e-5)
    assert exact.information == pytest.approx(np.mean(each, 0))
    assert exact.efficiencies() == pytest.approx(efficiencies, abs=1e-5)
    assert is_constant_within(points[:, 0], blocks)
    assert "first-order" in str(exact)


@pytest.mark.long
def test_each_response_of_a_nonlinear_model_has_its_own_block_effect():
    space = fl.Space({"x": fl.Continuous(0, 5)})
    model = fl.Nonlinear(lambda x, t: jnp.array([t[0] * jnp.exp(-t[1] * x[0]), t[1] * x[0]]), [4.0, 9.0])
    exact = fl.exact_design(
        fl.optimal_design(model, space, [2, 0.5]), 6, blocks=fl.Blocks(2, 3.0), effort=0.3
    )
    points, blocks = each_run(exact)
    decay, x = np.exp(-0.5 * points[:, 0]), points[:, 0]
    slopes = np.column_stack([decay, -2 * x * decay]) / 2, np.column_stack([0 * x, x]) / 3
    assert 6 * exact.information == pytest.approx(sum(in_blocks(own, blocks, 3.0) for own in slopes))


@pytest.mark.long
def test_ordered_categories_share_one_block_effect():
    space = fl.Space({"x": fl.Continuous(-3, 3)})
    model = fl.MLM.from_formula(["1", "1"], space, "cumulative", "x")
    design = fl.optimal_design(model, space, theta := [-1, 1, 1.2])
    exact = fl.exact_design(design, 8, blocks=fl.Blocks(4, 0.7), effort=0.2)
    points, blocks = each_run(exact)
    # Raising both cut-offs is the block's effect.
    shifted = fl.MLM(lambda x: jnp.array([[1, 1, 0, -x[0]], [1, 0, 1, -x[0]]]), "cumulative")
    joint = [np.array(fl.information(shifted, [0, *theta], points[blocks == b], np.ones(4))) for b in (0, 1)]
    whole = sum(own[1:, 1:] - np.outer(own[0, 1:], own[0, 1:]) / (own[0, 0] + 1 / 0.7) for own in joint)
    assert 8 * exact.information == pytest.approx(whole, rel=1e-4, abs=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("grid", [None, dict.fromkeys("abc", 0.1)])
def test_a_split_plot_keeps_a_mixture_and_a_constraint(grid):
    factors = dict.fromkeys("abc", fl.Continuous(0, 1)) | {"heat": fl.Discrete([0, 1])}
    space = fl.Space(factors, mixture=["a", "b", "c"], constraints=["a + 0.3 * heat <= 0.9"])
    design = solved("0 + (a + b + c)^2 + heat", None, space=space)
    for hard in (["heat"], ["a", "b", "c"]):
        exact = fl.exact_design(design, 16, grid=grid, blocks=fl.Blocks(2, hard=hard), effort=0.3)
        points, blocks = each_run(exact)
        assert points[:, :3].sum(axis=1) == pytest.approx(1)
        assert (points[:, 0] + 0.3 * points[:, 3] <= 0.9 + 1e-9).all()
        assert all(is_constant_within(points[:, space.names.index(name)], blocks) for name in hard)
        assert grid is None or 10 * points == pytest.approx(np.round(10 * points))
        assert exact.efficiency > 0.9 / 3  # blocks of two leave at least a third of the information


@pytest.mark.long
def test_a_split_plot_keeps_to_a_table_and_its_capacities():
    rows = [row for row in itertools.product([0, 1, 2], [0, 1, 2, 3]) if sum(row) < 5]
    space = fl.Space.from_table(pd.DataFrame(rows, columns=["a", "b"]).assign(most=2), "most")
    exact = fl.exact_design(
        solved("a * b", None, space=space, n=12), 12, blocks=fl.Blocks(3, hard="a"), effort=0.3
    )
    points, blocks = each_run(exact)
    assert set(map(tuple, points)) <= set(rows)
    assert np.unique(points, axis=0, return_counts=True)[1].max() <= 2
    assert is_constant_within(points[:, 0], blocks)


@pytest.mark.long
def test_earlier_runs_are_one_more_block():
    made = np.array([[-1.0, -1], [1, -1], [1, 1]])
    design = solved("a * b", dict.fromkeys("ab", THREE), existing=(made, [1, 1, 1]), n=6)
    exact = fl.exact_design(design, 6, blocks=fl.Blocks(2, 1.5), effort=0.2)
    points, blocks = map(np.concatenate, zip(each_run(exact), (made, [9, 9, 9]), strict=True))
    whole = in_blocks(np.column_stack([np.ones(9), points, points.prod(axis=1)]), blocks, 1.5)
    assert 9 * exact.information == pytest.approx(whole)
    assert exact.value == pytest.approx(log_det(whole / 9))
    assert exact.standard_errors(sigma=1) == pytest.approx(np.sqrt(np.linalg.inv(whole).diagonal()))


def test_a_design_of_ones_own_is_scored_by_giving_every_factor(square):
    table = pd.DataFrame(list(itertools.product([-1, 0, 1], repeat=2)), columns=["a", "b"])
    exact = fl.exact_design(square, 9, given=table, blocks=fl.Blocks(3, 2.0))
    assert exact.log_det == pytest.approx(
        log_det(in_blocks(quadratic(table.values), table.a.values, 2.0) / 9)
    )
    sheets = [exact.run_sheet(seed) for seed in range(6)]
    assert all((sheet.block == sheet.a + 2).all() for sheet in sheets)
    assert len({sheet.block[0] for sheet in sheets}) > 1


@pytest.mark.long
def test_treatments_are_balanced_over_given_ages():
    ages = np.random.default_rng(3).uniform(20, 80, 12)
    design = solved("arm * age", {"age": fl.Continuous(18, 90), "arm": fl.Discrete([-1, 1])})
    exact = fl.exact_design(design, 12, given={"age": ages}, grid={"age": 10})
    assert sorted(exact.run_sheet().age) == sorted(ages)
    rows = (
        np.column_stack([ages**0, ages, arms, ages * arms]) for arms in itertools.product([-1, 1], repeat=12)
    )
    assert exact.log_det == pytest.approx(max(log_det(own.T @ own / 12) for own in rows))


@pytest.mark.long
def test_a_shared_factor_takes_its_best_value():
    """The information on the rate is t^2 exp(-t) for each unit of dose squared, which peaks at t = 2."""
    space = fl.Space({"dose": fl.Continuous(0, 1), "t": fl.Continuous(0, 9)})
    model = fl.Nonlinear.from_formula("base + dose * exp(-rate * t)", space)
    design = fl.optimal_design(model, space, {"base": 1, "rate": 0.5})
    exact = fl.exact_design(design, 10_000, shared=["t"])
    assert exact.points == pytest.approx(np.array([[0, 2], [1, 2]]), abs=1e-3)
    assert exact.counts == pytest.approx([5000, 5000], abs=5)


@pytest.mark.long
@pytest.mark.parametrize("most", [6, 7, 8])
def test_a_cap_on_settings_reaches_the_optimum_by_enumeration(square, most):
    grid = quadratic(np.array(list(itertools.product([-1.0, 0, 1], repeat=2))))
    counts = np.array(
        [np.bincount(own, minlength=9) for own in itertools.combinations_with_replacement(range(9), 11)]
    )
    best = log_det(
        np.einsum("nm,mp,mq->npq", counts[(counts > 0).sum(axis=1) <= most] / 11, grid, grid)
    ).max()
    exact = fl.exact_design(square, 11, max_settings=most, effort=0.3)
    assert len(exact.points) <= most
    assert exact.log_det == pytest.approx(best)


@pytest.mark.long
def test_all_of_the_rules_hold_together():
    factors = {"sex": fl.Discrete(["f", "m"]), "heat": LINE, "dose": LINE, "t": fl.Continuous(0, 4)}
    space = fl.Space(factors)
    model = fl.Nonlinear.from_formula("a + b * (sex == 'm') + c * heat + (dose + 2) * exp(-k * t)", space)
    design = fl.optimal_design(model, space, {"a": 1, "b": 1, "c": 1, "k": 0.8})
    rules = {"given": {"sex": ["f", "m", "m"] * 4}, "shared": ["t"], "max_settings": 5, "max_replicates": 3}
    exact = fl.exact_design(design, 12, blocks=fl.Blocks(3, hard=["heat"]), grid={"t": 0.5}, **rules)
    points, blocks = each_run(exact)
    distinct, counts = np.unique(points, axis=0, return_counts=True)
    assert len(distinct) <= 5
    assert counts.max() <= 3
    assert is_constant_within(points[:, 1], blocks)
    assert set(points[:, 3]) == {1.5}  # t exp(-0.8 t) is 0.452 there, and 0.449 at 1
    assert np.bincount(blocks, points[:, 0]).tolist() == [2] * 4


def test_a_grid_may_list_its_values():
    design = solved("x + I(x^2)", {"x": fl.Continuous(0, 10)})
    exact = fl.exact_design(design, 6, grid={"x": [0.5, 1, 2, 4, 8, 9, 24]}, effort=0.1)
    assert (exact.points.ravel().tolist(), exact.counts.tolist()) == ([0.5, 4, 9], [2, 2, 2])


@pytest.mark.parametrize(
    ("n", "options", "message"),
    [
        (22, lambda: {"blocks": fl.Blocks(5)}, "22 runs do not fill blocks of 5. Use 20 or 25"),
        (12, lambda: {"blocks": fl.Blocks([4, 5])}, "hold 9 runs, not 12"),
        (
            12,
            lambda: {"blocks": fl.Blocks(6, hard="a")},
            "Too few whole plots: 2 cannot estimate the 3 .* at least 3",
        ),
        (12, lambda: {"blocks": fl.Blocks(3, np.inf, "a")}, "Fixed block effects absorb the terms in 'a'"),
        (12, lambda: {"blocks": fl.Blocks(3, -1)}, "cannot be negative"),
        (12, lambda: {"blocks": fl.Blocks(3, np.nan)}, "finite number"),
        (12, lambda: {"blocks": fl.Blocks(3, hard=["aa"])}, "Unknown factor in `hard` 'aa'"),
        (12, lambda: {"blocks": 3}, "a Blocks"),
        (12, lambda: {"blocks": fl.Blocks(3), "method": "forlion"}, "Leave out `method`"),
        (12, lambda: {"max_settings": 5}, "Too few settings: 5 cannot estimate 6"),
        (12, lambda: {"given": {"a": [0, 1]}}, "2 rows, and there are 12 runs"),
        (12, lambda: {"given": {"A": [0, 1, -1] * 4}}, "Did you mean 'a'"),
        (12, lambda: {"given": {"a": [0, 1, 2] * 4}}, "not a level"),
        (12, lambda: {"given": {"a": [0, 1, -1] * 4}, "shared": ["a"]}, "both `shared` and `given`"),
        (12, lambda: {"given": {"a": [0, 1, -1] * 4}, "max_settings": 2}, "3 different rows"),
        (12, lambda: {"given": {"a": [0, 1, -1] * 4}, "blocks": fl.Blocks(3, hard="a")}, "within block 1"),
        (12, lambda: {"shared": ["a"], "effort": 0.01}, "one value of 'a' and estimates every parameter: "),
    ],
)
def test_bad_input_gets_its_cause(square, n, options, message):
    with pytest.raises(fl.DesignError, match=message):
        fl.exact_design(square, n, **options())


def test_a_model_with_no_mean_takes_no_blocks():
    space = fl.Space({"x": THREE})
    design = fl.optimal_design(fl.Custom(lambda x, t: jnp.exp(t * x)[None]), space, [1.0])
    with pytest.raises(fl.DesignError, match="Leave out `blocks`"):
        fl.exact_design(design, 4, blocks=fl.Blocks(2))


@pytest.mark.parametrize("ratio", [1.0, pytest.param(np.inf, marks=pytest.mark.long)])
def test_a_saved_design_keeps_its_blocks(square, split_plot, ratio, tmp_path):
    exact = (
        split_plot if ratio == 1 else fl.exact_design(square, 9, blocks=fl.Blocks([4, 5], ratio), effort=0.1)
    )
    exact.save(path := tmp_path / "design.json")
    assert '"format_version": 2' in path.read_text()
    for loaded in (fl.load(path), fl.load(path, model=square.model)):
        assert str(loaded) == str(exact)
        assert loaded.run_sheet(1).equals(exact.run_sheet(1))
        assert loaded.standard_errors(sigma=1) == pytest.approx(exact.standard_errors(sigma=1))
    path.write_text(path.read_text().replace('"rows": [0', '"rows": [1'))
    with pytest.raises(fl.DesignError, match="do not fill its blocks"):
        fl.load(path)


@pytest.mark.long
def test_fixed_blocks_are_judged_against_the_best_design_for_the_contrasts():
    space = fl.Space({"x": fl.Discrete([-1, 0, 1])})
    design = fl.optimal_design(fl.Linear.from_formula("x + I(x^2)", space), space, criterion="A")
    runs = fl.exact_design(design, 7, blocks=fl.Blocks(7, np.inf))
    # With a share w at the ends, the variances sum to (2 - w) / (w (1 - w)), whose least is 3 + 2 sqrt(2).
    assert runs.efficiency == pytest.approx((3 + 2 * 2**0.5) / ((2 - 4 / 7) / (12 / 49)), abs=1e-5)
