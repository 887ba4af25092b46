"""Constraints, mixtures, capacities and second stages, against closed forms and dense grids."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pandas as pd
import pytest
from scipy import optimize, stats

import forlion_jax as fl

SQUARE = {"a": fl.Continuous(-1, 1), "b": fl.Continuous(-1, 1)}
DISC = fl.Space(SQUARE, constraints=[lambda x: x @ x - 1])
SIMPLEX = fl.Space(dict.fromkeys("abc", fl.Continuous(0, 1)), mixture=["a", "b", "c"])
SCHEFFE = fl.GLM.from_formula("0 + (a + b + c)**2", SIMPLEX, "identity")
LINE = fl.Space({"x": fl.Continuous(-1, 1)})
PARABOLA = fl.GLM.from_formula("x + I(x**2)", LINE, "identity")
GROUPS = {"sex": [0, 0, 0, 1, 1, 1], "age": [0, 1, 2] * 2, "people": [50, 40, 10, 200, 150, 50]}
THETA = np.array([0.5, 1.5, -1, 0.7, -0.8, 0.4])


def quadratic(a, b):
    return 1.0, a, b, a * b, a**2, b**2


def quadratic_model(link):
    return fl.GLM(lambda x: jnp.array(quadratic(*x[:2])), link)


@pytest.mark.long
def test_the_disc():
    for seed in range(3):
        design = fl.optimal_design(quadratic_model("identity"), DISC, np.zeros(6), seed=seed)
        radii = np.square(design.points).sum(axis=1)
        assert design.log_det == pytest.approx(-8.248545, abs=1e-6)
        assert design.weights[radii < 1e-8] == pytest.approx([1 / 6], abs=1e-5)
        assert ((radii < 1e-8) | ((radii <= 1) & (radii > 1 - 1e-12))).all()
    runs = fl.exact_design(design, 6)  # a pentagon and the centre
    assert runs.efficiency > 0.9999
    on_grid = fl.exact_design(design, 9, grid={"a": 0.2, "b": 0.2})
    assert np.square(on_grid.points).sum(axis=1).max() <= 1 + 1e-12
    np.testing.assert_allclose(on_grid.points * 5, np.round(on_grid.points * 5), atol=1e-12)


@pytest.mark.slow
def test_the_mixture():
    design = fl.optimal_design(SCHEFFE, SIMPLEX, np.zeros(6))
    assert design.log_det == pytest.approx(-19.068323, abs=1e-6)
    np.testing.assert_allclose(
        design.points * 2, [p for p in oracle.lattice(*[range(3)] * 3) if p.sum() == 2], atol=1e-6
    )
    np.testing.assert_allclose(design.weights, 1 / 6, atol=1e-6)
    runs = fl.exact_design(design, 12, grid=dict.fromkeys("abc", 0.2))
    np.testing.assert_allclose([runs.points.sum(axis=1), *np.cos(10 * np.pi * runs.points.T)], 1, atol=1e-12)
    with pytest.raises(fl.DesignError, match=r"on the grid .* and the mixture"):
        fl.exact_design(design, 12, grid=dict.fromkeys("abc", 0.3))
    with pytest.raises(fl.DesignError, match="cannot be told apart"):
        fl.optimal_design(fl.GLM.from_formula("a + b + c", SIMPLEX, "identity"), SIMPLEX, np.zeros(4))


@pytest.mark.slow
def test_the_i_criterion_averages_over_the_region_itself():
    linear = fl.GLM.from_formula("0 + a + b + c", SIMPLEX, "identity")
    # The corners give a variance of 3 (a^2 + b^2 + c^2), and each square averages 1 / 6 on the simplex.
    assert fl.optimal_design(linear, SIMPLEX, np.zeros(3), criterion="I").value == pytest.approx(
        1.5, rel=1e-5
    )
    # On the circle, the variance is 1 + 2 r^2, and r^2 averages 1 / 2 on the disc.
    plane = fl.GLM.from_formula("a + b", DISC, "identity")
    assert fl.optimal_design(plane, DISC, np.zeros(3), criterion="I").value == pytest.approx(2, rel=1e-5)


@pytest.mark.slow
def test_a_rectangle_of_very_unequal_sides_and_a_thin_band():
    space = fl.Space({"a": fl.Continuous(0, 55), "b": fl.Continuous(0.006, 0.01)})
    # The band is a thin parallelogram, and an affine map does not change the weights.
    band = fl.Space(SQUARE | {"b": fl.Continuous(-2, 2)}, constraints=["-1e-4 <= a - b <= 1e-4"])
    for region in (space, band):
        weights = np.sort(fl.optimal_design(quadratic_model("identity"), region, np.zeros(6)).weights)
        np.testing.assert_allclose(weights, [0.0802] * 4 + [0.0962] + [0.1458] * 4, atol=2e-4)


@pytest.mark.parametrize(
    "walls",
    [
        lambda a, b, lot: [0.4 - a**2 - (b - 0.2) ** 2, a + b - 0.9 - 0.4 * lot],
        lambda a, b, lot: [((a - 0.6) ** 2 + b**2 - 0.1) * ((a + 0.5) ** 2 + (b - 0.4 * lot) ** 2 - 0.2)],
    ],
    ids=["a hole and a cut", "two islands"],
)
@pytest.mark.slow
def test_bounds_hold_on_a_dense_feasible_grid(walls):
    space = fl.Space(SQUARE | {"lot": fl.Discrete([-1, 1])}, constraints=[lambda x: jnp.array(walls(*x))])
    grid = oracle.lattice(np.linspace(-1, 1, 401), np.linspace(-1, 1, 401), [-1, 1])
    grid = grid[np.max(walls(*grid.T), axis=0) <= 0]
    for seed in range(3):
        design = fl.optimal_design(quadratic_model("logit"), space, THETA * (seed + 1), seed=seed)
        assert np.max(walls(*design.points.T)) <= 0
        bound = oracle.glm_bound(lambda a, b, lot: quadratic(a, b), "logit", THETA * (seed + 1), design, grid)
        assert 1.02 > bound >= design.efficiency_bound - 1e-9 >= 0.999998


@pytest.mark.slow
def test_a_model_that_is_undefined_outside_and_other_criteria():
    space = fl.Space({"a": fl.Continuous(0, 1), "b": fl.Continuous(0, 1)}, constraints="a + b <= 0.9")
    model = fl.Nonlinear.from_formula("u * a + log(1 - a - b) * v + exp(w * b)", space)
    draws = fl.Draws([[1, 1, 0.5], [1, 1, -2]])
    design = fl.optimal_design(model, space, draws, criterion="A", robust="maximin")
    assert design.points.sum(axis=1).max() <= 0.9
    np.testing.assert_allclose(design.efficiencies(), design.value, atol=1e-5)
    with pytest.raises(fl.DesignError, match="breaks a constraint"):
        fl.evaluate(model, space, draws, [[0.5, 0.45]], [1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"constraints": ["a >= 0.5", "b <= 0", "a - b <= 0.2", "b <= 0.5"]},
            r"empty.*constraint 1 .* 2 .* 3 [^ ]* - b <= 0.2'\)\.",
        ),
        ({"constraints": [lambda x: x[0] < 1]}, "not True or False"),
        ({"constraints": [lambda x: x[2]]}, "past the end of x"),
        ({"constraints": ["aa <= 1"]}, "Did you mean 'a'"),
        ({"constraints": [3]}, "must be a function"),
        ({"mixture": ["a"]}, "two or more"),
        ({"mixture": ["a", "b"], "total": 100}, "must sum to 100, and their ranges allow -2 to 2"),
        ({"mixture": ["a", "b"], "total": 0}, "above 0"),
        ({"total": 100}, "Name those parts"),
    ],
)
def test_bad_regions(options, message):
    with pytest.raises(fl.DesignError, match=message):
        fl.optimal_design(quadratic_model("identity"), fl.Space(SQUARE, **options), np.zeros(6))


def test_percentages_that_sum_to_1_are_warned_of():
    parts = dict.fromkeys("abc", fl.Continuous(0, 100))
    with pytest.warns(UserWarning, match="total=100") as caught:
        space = fl.Space(parts, mixture=[*"abc"])
    assert caught[0].filename == __file__
    with pytest.raises(fl.DesignError, match="mixture's parts have a fixed sum"):
        fl.optimal_design(fl.Linear.from_formula(".", space), space)
    assert repr(fl.Space(parts, mixture=[*"abc"], total=100)).endswith("total=100)")


@pytest.mark.slow
@pytest.mark.parametrize("total", [2.5e-3, 4e5])
def test_a_mixture_in_other_units(total, tmp_path):
    space = fl.Space(dict.fromkeys("abc", fl.Continuous(0, total)), mixture=[*"abc"], total=total)
    model = fl.Linear.from_formula("0 + .", space)
    fl.optimal_design(model, space, criterion="I").save(tmp_path / "design.json")
    design = fl.load(tmp_path / "design.json")
    assert design.space.total == total
    assert design.value == pytest.approx(1.5, rel=1e-5)
    np.testing.assert_allclose(design.points / total, np.eye(3)[::-1], atol=1e-9)
    with pytest.raises(fl.DesignError, match=f"does not sum to {total:g}"):
        fl.evaluate(model, space, points=design.points / 2, weights=[1, 1, 1])
    with pytest.raises(fl.DesignError, match="not the saved design's"):
        fl.load(tmp_path / "design.json", space=fl.Space(space.factors, mixture=[*"abc"], total=2 * total))


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_mixture_in_grams_is_proved_traced_and_rounded():
    space = fl.Space(dict.fromkeys("abc", fl.Continuous(0, 250)), mixture=[*"abc"], total=250)
    model = fl.Linear.from_formula("0 + .^2", space)
    design, expected = fl.optimal_design(model, space, prove=True), -19.068323 + 18 * np.log(250)
    assert design.proved
    assert design.log_det == pytest.approx(expected, abs=1e-5)
    assert jax.jit(lambda: fl.solve(model, space))().log_det == pytest.approx(expected, abs=1e-5)
    runs = fl.exact_design(design, 8, grid=dict.fromkeys("abc", 10))
    assert (runs.points.sum(axis=1) == 250).all()
    assert not (runs.points % 10).any()
    levels = fl.Space(dict.fromkeys("abc", fl.Discrete([0, 125, 250])), mixture=[*"abc"], total=250)
    assert fl.optimal_design(model, levels).log_det == pytest.approx(expected, abs=1e-5)


def test_capacities():
    space = fl.Space.from_table(GROUPS, capacity="people")
    model = fl.GLM(lambda x: jnp.array([1, x[0], x[1] == 1, x[1] == 2]), "logit")
    design = fl.optimal_design(model, space, [0, 3, 3, 3], n=200)
    assert design.det == pytest.approx(2.881326e-08, rel=1e-6)
    assert fl.exact_design(design, 200).counts.tolist() == [50, 40, 10, 100]
    assert len(design.simplify(0.9).points) == 4
    for call, message in [
        (lambda: fl.optimal_design(model, space, [0, 3, 3, 3]), "Give that as `n`"),
        (lambda: fl.optimal_design(model, space, [0, 3, 3, 3], n=501), "sum to 500"),
        (lambda: fl.exact_design(design, 100), "Solve it again"),
        (lambda: fl.evaluate(model, space, [0, 3, 3, 3], design.points, [50] * 4), "more than its capacity"),
    ]:
        with pytest.raises(fl.DesignError, match=message):
            call()


@pytest.mark.parametrize("criterion", ["D", "A"])
def test_capacities_and_existing_runs_against_a_general_optimiser(criterion):
    rng = np.random.default_rng(0)
    points, most = rng.uniform(-1, 1, (60, 2)), rng.integers(0, 4, 60)
    space = fl.Space.from_table({"a": points[:, 0], "b": points[:, 1], "most": most}, capacity="most")
    old, counts = np.array([[1.5, 0], [0, 0]]), np.array([4, 11])
    rows = oracle.glm_rows(quadratic, "logit", THETA, points)
    made = oracle.glm_information(quadratic, "logit", THETA, old, counts)

    def loss(runs):
        matrix = (made + oracle.information(rows, runs)) / 45
        return -oracle.log_det(matrix) if criterion == "D" else np.log(np.trace(np.linalg.inv(matrix)))

    total = {"type": "eq", "fun": lambda runs: runs.sum() - 30}
    best = optimize.minimize(
        loss,
        30 * most / most.sum(),
        bounds=[(0, m) for m in most],
        constraints=total,
        tol=1e-13,
        options={"maxiter": 500},
    )
    design = fl.optimal_design(
        quadratic_model("logit"), space, THETA, criterion=criterion, existing=(old, counts), n=30
    )
    assert (-design.value if criterion == "D" else np.log(design.value)) == pytest.approx(best.fun, abs=1e-6)
    runs = fl.exact_design(design, 30)
    assert (runs.counts <= [most[(points == point).all(axis=1)][0] for point in runs.points]).all()
    expected = made + oracle.glm_information(quadratic, "logit", THETA, runs.points, runs.counts)
    np.testing.assert_allclose(runs.standard_errors(), np.sqrt(np.diag(np.linalg.inv(expected))))


def test_the_next_runs_after_a_singular_stage(tmp_path):
    design = fl.optimal_design(PARABOLA, LINE, [0, 0, 0], existing=([-1, 1], [3, 3]), n=3)
    assert (design.points, design.weights) == (pytest.approx(0, abs=1e-6), [1])
    assert [design.log_det, design.value] == pytest.approx([np.log(4 / 27)] * 2)
    design.save(tmp_path / "design.json")
    runs = fl.exact_design(fl.load(tmp_path / "design.json"), 3, grid={"x": 0.1})
    assert (runs.points.tolist(), runs.counts.tolist()) == ([[0]], [3])
    # One run among 20,000 hardly changes the value, and must still be the best one.
    assert (
        fl.optimal_design(PARABOLA, LINE, [0, 0, 0], existing=([-1, 0, 1], [8000, 8000, 4000]), n=1).points
        == 1
    )
    only = fl.Space({"x": fl.Discrete([0, 1])})
    assert fl.optimal_design(PARABOLA, only, [0, 0, 0], existing=([-1], [2]), n=4).log_det == pytest.approx(
        np.log(4 / 27)
    )


def test_existing_runs_under_a_prior_and_for_one_quantity():
    model, existing = fl.GLM.from_formula("x", LINE), ([-0.2], [5])
    design = fl.optimal_design(model, LINE, fl.Prior([stats.uniform(-1, 2), 3]), existing=existing, n=10)
    nodes = np.column_stack([np.linspace(-1, 1, 4001)[1::2], np.full(2000, 3)])
    every = np.vstack([design.points, [[-0.2]]]), np.append(10 * design.weights, 5) / 15
    assert design.log_det == pytest.approx(
        oracle.log_det(oracle.glm_information(lambda x: (1, x), "logit", nodes, *every)), abs=1e-6
    )
    # The slope is half the difference of the ends, so the new runs even them out.
    slope = fl.optimal_design(
        PARABOLA, LINE, [0, 0, 0], criterion=fl.COptimality("x"), existing=([1], [4]), n=6
    )
    np.testing.assert_allclose(
        [*slope.points[:, 0], *slope.weights, slope.value], [-1, 1, 5 / 6, 1 / 6, 1], atol=1e-5
    )


def test_a_constraint_that_is_code_is_asked_for(tmp_path):
    model = fl.GLM.from_formula("a + b", DISC, "identity")
    design = fl.optimal_design(model, DISC, np.zeros(3))
    design.save(tmp_path / "design.json")
    loaded = fl.load(tmp_path / "design.json")
    assert str(loaded) == str(design)
    with pytest.raises(fl.DesignError, match="space="):
        fl.exact_design(loaded, 3)
    assert fl.exact_design(fl.load(tmp_path / "design.json", space=DISC), 3).efficiency > 0.9999


@pytest.mark.slow
def test_from_a_config(tmp_path, run_config):
    def run(text):
        assert run_config(text) == 0
        return pd.read_csv(tmp_path / "out/runs.csv")

    part = "{ range = [0, 1], step = 0.05 }"
    sheet = run(f"""
        factors = {{ a = {part}, b = {part}, c = {part}, lot = {{ levels = ["x", "y"] }} }}
        space = {{ mixture = ["a", "b", "c"], constraints = ["a <= 0.8 - 0.3 * (lot == 'y')"] }}
        model = {{ family = "glm", link = "identity", formula = "0 + a + b + c + a:lot" }}
        parameters.values = [0, 0, 0, 0]
        design = {{ runs = 8, max_replicates = 1 }}""")
    np.testing.assert_allclose(sheet.eval("a + b + c"), 1)
    assert sheet.groupby("lot")["a"].max().tolist() == [0.8, 0.5]
    assert not sheet.drop(columns="run").duplicated().any()

    (tmp_path / "table.csv").write_text("x,Room\n-1,9\n0,9\n1,2\n")
    (tmp_path / "pilot.csv").write_text("x,yes,no\n-1,3,3\n0,1,1\n")
    sheet = run("""
        space = { table = "table.csv", capacity = "room" }
        model = { family = "glm", link = "logit", formula = "x" }
        parameters.pilot = { file = "pilot.csv", responses = ["yes", "no"] }
        design = { runs = 3, existing = "pilot.csv" }""")
    assert sheet["x"].value_counts()[1] == 2
    assert sorted(fl.load(tmp_path / "out/design.json").existing[1]) == [2, 6]


def test_a_third_stage_counts_the_first_two(line, interval):
    def after(existing):
        return fl.optimal_design(line, interval, [0, 1], existing=existing, n=4)

    second = fl.exact_design(after(([-1.0], [6])), 4, grid={"x": 0.5})
    both = np.append(second.points, -1), np.append(second.counts, 6)
    assert after(second).existing[1].sum() == 10
    assert after(second).log_det == pytest.approx(after(both).log_det, abs=1e-6)
    own = after((second.points, second.counts)).log_det
    for table in (second.run_sheet(), second.to_frame()):
        assert after(table).log_det == pytest.approx(own, abs=1e-6)
