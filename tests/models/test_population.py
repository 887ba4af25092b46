"""Population models, against the figures that R's PopED gives and against matrices written out in full."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import problems
import pytest
import statsmodels.formula.api as smf
from oral_dose import solved
from scipy import stats
from scipy.optimize import minimize

import forlion_jax as fl

NAMES = ["CL", "V", "KA"]
TIMES = [0.5, 1, 2, 6, 24, 36, 72, 120]
USUAL = {"dose": [70], "t": [TIMES]}
MODEL, SPACE, THETA = problems.warfarin()
SEEDS = [
    pytest.param(0, marks=pytest.mark.long),
    *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 5)),
]

pytestmark = pytest.mark.usefixtures("x64")


def whole(design, n):
    return design.log_det + len(design.information) * np.log(n)


def by_differences(mean, fixed, lognormal, between, errors, full):
    """`mean` is (samples, responses), and `errors` has a pair (proportional, additive) a response."""

    def slopes(function, at):
        steps = 1e-4 * np.diag(at)
        return np.stack([(function(at + h) - function(at - h)) / (2 * h.sum()) for h in steps], axis=-1)

    def covariance(theta):
        beta, omega, sizes = np.split(theta, [len(fixed), 2 * len(fixed)])
        loadings = slopes(lambda own: mean(own).ravel(), beta) * np.where(lognormal, beta, 1)
        return loadings * omega @ loadings.T + np.diag((sizes[::2] * mean(beta) ** 2 + sizes[1::2]).ravel())

    theta, k = np.concatenate([fixed, between, np.ravel(errors)]), len(fixed)
    inverse, changes = np.linalg.inv(covariance(theta)), slopes(covariance, theta)
    changes[..., :k] *= full
    matrix, own = (
        np.einsum("ij,jka,kl,lib->ab", inverse, changes, inverse, changes) / 2,
        slopes(lambda b: mean(b).ravel(), theta[:k]),
    )
    matrix[:k, :k] += own.T @ inverse @ own
    return matrix


def assert_same(found, expected, tol=1e-5):
    scales = np.outer(*[np.sqrt(np.diag(expected))] * 2)
    assert np.asarray(found) / scales == pytest.approx(expected / scales, abs=tol)


@pytest.mark.parametrize(
    ("error", "full", "expected"),
    [
        ("proportional", False, 52.447989),
        ("proportional", True, 55.461196),
        ("combined", False, 55.396450),
        ("combined", True, 57.082755),
    ],
)
def test_warfarin_has_popeds_information(error, full, expected):
    model = fl.Population(problems.concentration, NAMES, random=NAMES, error=error, full=full)
    theta = {name: THETA[name] for name in model.parameters}
    matrix = jax.jit(lambda counts: fl.information(model, theta, USUAL, counts))(np.array([32.0]))
    assert np.linalg.slogdet(matrix)[1] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("full", [False, True])
def test_several_responses_and_known_values(full):
    def mean(x, phi, xp=jnp):
        level = x["dose"] * xp.exp(-phi["k"] * x["t"])
        return xp.stack([level, phi["base"] + level / (phi["half"] + level)], axis=1)

    names, times = ["k", "base", "half"], np.array([1.0, 3, 8])
    random = {"k": "lognormal", "base": "normal", "half": "lognormal"}
    model = fl.Population(mean, names, random=random, known=["base", "var(proportional@2)"], full=full)
    theta = {"k": 0.3, "base": 2, "half": 1.5, "var(k)": 0.1, "var(base)": 0.2, "var(half)": 0.3}
    theta |= {
        "var(proportional)": 0.01,
        "var(additive@1)": 0.02,
        "var(proportional@2)": 0.03,
        "var(additive@2)": 0.04,
    }
    found = jax.jit(
        lambda w: fl.information(model, theta, {"dose": [5], "t1": [8], "t2": [1], "t3": [3]}, w)
    )(np.ones(1))
    expected = by_differences(
        lambda beta: mean({"dose": 5, "t": times}, dict(zip(names, beta, strict=True)), np),
        [0.3, 2, 1.5],
        [True, False, True],
        [0.1, 0.2, 0.3],
        [[0.01, 0.02], [0.03, 0.04]],
        full,
    )
    assert_same(found, np.delete(np.delete(expected, [1, 8], 0), [1, 8], 1))


@pytest.mark.long
@pytest.mark.parametrize("full", [False, True])
def test_an_ode_gives_the_closed_forms_information(full):
    shuffled = {"dose": [70], "t": [TIMES[::-1]]}
    found = fl.information(fl.Population(solved, NAMES, random=NAMES, full=full), THETA, shuffled, [32.0])
    assert np.linalg.slogdet(found)[1] == pytest.approx(57.082755 if full else 55.396450, abs=1e-4)


@pytest.mark.long
def test_relative_standard_errors_are_popeds():
    """Under proportional errors alone, the windows' start has a response of 0 with no variance."""
    model = fl.Population(problems.concentration, NAMES, random=NAMES, error="proportional")
    design = fl.evaluate(model, SPACE, [0.15, 8, 1, 0.07, 0.02, 0.6, 0.01], USUAL, [1])
    errors = design.relative_standard_errors(32)
    assert list(errors.index) == [*NAMES, "var(CL)", "var(V)", "var(KA)", "var(proportional)"]
    assert errors.values == pytest.approx(
        [4.7383, 2.7562, 13.9258, 25.6272, 30.3443, 25.7773, 11.1708], abs=1e-4
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_the_best_protocols_for_warfarin(seed):
    design = fl.optimal_design(MODEL, SPACE, THETA, seed=seed)
    assert design.converged
    assert whole(design, 32) == pytest.approx(57.374774, abs=1e-5)
    assert len(design.points) == 2
    assert (np.diff(design.points[:, 1:]) >= 0).all()
    one, two = (fl.exact_design(design, 32, max_settings=most, seed=seed) for most in (1, 2))
    assert whole(one, 32) == pytest.approx(57.354909, abs=1e-6)
    assert one.points[0] == pytest.approx([100, 0.5631, *[6.0613] * 4, *[119.7609] * 3], rel=1e-3)
    assert whole(two, 32) == pytest.approx(57.374774, abs=1e-5)
    assert len(fl.exact_design(design, 32, seed=seed).points) <= 3


@pytest.mark.long
@pytest.mark.parametrize("grid", [None, 0.5, [0.25, 0.5, 1, 2, 4, 6, 7, 8, 24, 48, 72, 96, 119, 120]])
def test_samples_keep_their_gap_and_the_clinics_times(grid):
    design = fl.optimal_design(MODEL, SPACE, THETA)
    exact = fl.exact_design(
        design, 32, grid=grid and {"t": grid}, min_gap={"t": 1}, max_settings=2, effort=0.3
    )
    times = exact.points[:, 1:]
    assert np.diff(times).min() >= 1 - 1e-9
    assert grid is None or np.isin(times, grid if isinstance(grid, list) else np.arange(241) / 2).all()
    by_hand = fl.evaluate(MODEL, SPACE, THETA, [[100, 0.5, 4, 6, 7, 8, 96, 119, 120]], [1])
    assert len(times) <= 2
    assert by_hand.log_det <= exact.log_det <= design.log_det


@pytest.mark.parametrize("seed", SEEDS)
def test_repeated_doses_with_given_groups_and_shared_times(seed, tmp_path):
    def accumulated(rate):
        last = "(t - 24 * floor(t / 24))"
        return (
            f"exp(-{rate} * {last}) * (1 - exp(-{rate} * 24 * (floor(t / 24) + 1))) / (1 - exp(-{rate} * 24))"
        )

    space = fl.Space({"dose": fl.Discrete([20, 40]), "t": fl.Times([(0, 10)] * 3 + [(240, 248)] * 2)})
    text = f"0.9 * dose * KA / (V * KA - CL) * ({accumulated('CL / V')} - {accumulated('KA')})"
    names, known = ["V", "KA", "CL"], ["var(proportional)", "var(additive)"]
    model = fl.Population.from_formula(text, space, parameters=names, random=names, known=known)
    theta = [72.8, 0.25, 3.75, 0.09, 0.09, 0.0625, 0.04, 5e-6]
    usual = fl.evaluate(model, space, theta, {"dose": [20, 40], "t": [[1, 2, 8, 240, 245]] * 2}, [20, 20])
    assert whole(usual, 40) == pytest.approx(28.919699, abs=1e-6)
    design = fl.optimal_design(model, space, theta, seed=seed)
    exact = fl.exact_design(design, 40, given={"dose": [20, 40] * 20}, shared=["t"], seed=seed)
    assert whole(exact, 40) == pytest.approx(30.269797, abs=1e-6)
    assert exact.points[:, 1:] == pytest.approx(np.tile([0.4371, 10, 10, 240, 240.94], (2, 1)), rel=1e-3)
    assert exact.counts.tolist() == [20, 20]
    exact.save(tmp_path / "design.json")
    loaded = fl.load(tmp_path / "design.json")
    assert str(loaded) == str(exact)
    assert repr(loaded.space) == repr(space)
    assert f"CL {loaded.relative_standard_errors()['CL']:.3g}%" in str(exact)
    assert len(loaded.plot().axes) == 2


def decay(x, phi):
    return phi["top"] * jnp.exp(-phi["k"] * x["t"])


TWO = fl.Space({"t": fl.Times([(0, 10)] * 2)})
DECAY = fl.Population(decay, ["top", "k"], random=["k"], error="additive", known=["top"])
VALUES = {"top": 10.0, "k": 0.4, "var(k)": 0.2, "var(additive)": 0.3}


@pytest.mark.long
@pytest.mark.parametrize(
    "criterion", ["D", "A", "I", fl.COptimality("log(2) / k"), fl.DsOptimality(["k", "var(k)"])]
)
def test_the_bound_holds_for_every_criterion(criterion):
    design = fl.optimal_design(DECAY, TWO, VALUES, criterion=criterion)
    assert design.converged
    pairs = np.random.default_rng(0).uniform(0, 10, (12, 3, 2))
    rivals = [fl.evaluate(DECAY, TWO, VALUES, own, [1, 1, 1], criterion=criterion) for own in pairs[:3]]
    assert all(
        rival.efficiency_bound <= fl.efficiency(rival, design) * (1 + 1e-5) <= 1.0001 for rival in rivals
    )


@pytest.mark.long
@pytest.mark.parametrize("robust", ["expected", "bayes"])
def test_draws_and_priors_may_vary_a_known_value(robust):
    draws = pd.DataFrame([VALUES, VALUES | {"top": 4.0, "k": 0.9}])
    design = fl.optimal_design(DECAY, TWO, fl.Draws(draws), robust=robust)
    points = dict(design.to_frame().drop(columns="weight"))
    each = [fl.information(DECAY, dict(row), points, design.weights) for _, row in draws.iterrows()]
    expected = (
        np.linalg.slogdet(np.mean(each, 0))[1] if robust == "expected" else np.linalg.slogdet(each)[1].mean()
    )
    assert design.value == pytest.approx(expected)
    assert fl.optimal_design(
        DECAY, TWO, fl.Prior(VALUES | {"k": stats.uniform(0.2, 0.4)}), robust=robust
    ).converged


@pytest.mark.slow
def test_solve_and_the_derivatives_take_a_population():
    design, theta = fl.optimal_design(DECAY, TWO, VALUES), np.array(list(VALUES.values()))
    value, slope = jax.jit(jax.value_and_grad(lambda given: fl.solve(DECAY, TWO, given).log_det))(theta)
    assert value == pytest.approx(design.log_det, abs=1e-5)
    beside = [fl.optimal_design(DECAY, TWO, theta + [h, 0, 0, 0], tol=1e-9) for h in (0.05, -0.05)]  # noqa: RUF005
    assert slope[0] == pytest.approx((beside[0].log_det - beside[1].log_det) / 0.1, rel=1e-3)
    moves = (beside[0].points - beside[1].points) / 0.1
    assert design.derivatives().points[..., 0] == pytest.approx(moves, abs=2e-3)


@pytest.mark.slow
def test_no_protocol_is_above_the_limit_by_an_independent_search():
    design = fl.optimal_design(MODEL, SPACE, THETA)
    inverse, rng = np.linalg.inv(design.information), np.random.default_rng(0)

    @jax.jit
    @jax.value_and_grad
    def lowered(point):
        return -jnp.trace(inverse @ fl.information(design.model, THETA, point[None], jnp.ones(1)))

    bounds = [(0, 100)] + [(0, 120)] * 8
    starts = np.column_stack([np.full(60, 90), np.exp(rng.uniform(-2, np.log(120), (60, 8)))])
    highest = max(
        -minimize(lowered, start, jac=True, bounds=bounds, method="L-BFGS-B").fun for start in starts
    )
    assert 8 - 1e-4 < highest <= 8 / design.efficiency_bound + 1e-6


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_a_growth_study_fitted_by_statsmodels_scatters_as_predicted():
    space = fl.Space({"t": fl.Times([(0, 4)] * 3)})
    model = fl.Population.from_formula("a + b * t", space, random={"a": "normal"}, error="additive")
    exact = fl.exact_design(fl.optimal_design(model, space, [5, 1, 2, 0.5]), 40, min_gap={"t": 1})
    times, rng, estimates = exact.run_sheet()[["t1", "t2", "t3"]].values, np.random.default_rng(0), []
    for _ in range(300):
        y = 5 + rng.normal(0, 2**0.5, (40, 1)) + times + rng.normal(0, 0.5**0.5, times.shape)
        data = pd.DataFrame({"y": y.ravel(), "t": times.ravel(), "subject": np.arange(40).repeat(3)})
        fit = smf.mixedlm("y ~ t", data, groups="subject").fit(reml=False)
        estimates.append([*fit.fe_params, fit.cov_re.values[0, 0], fit.scale])
    assert np.std(estimates, axis=0) == pytest.approx(
        exact.standard_errors(), rel=0.13
    )  # three standard errors


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fl.Times([0, 24]), "a window"),
        (lambda: fl.Times([(5, 1)]), "reversed"),
        (lambda: fl.Space({"t": fl.Times([(0, 1)]), "t1": fl.Continuous(0, 1)}), "repeat 't1'"),
        (lambda: fl.Population(decay, ["top", "k"], random=["K"]), "Did you mean 'k'"),
        (lambda: fl.Population(decay, ["top", "k"], random={"k": "gamma"}), "Unknown distribution"),
        (lambda: fl.Population(decay, ["top", "k"], random=[], error="mixed"), "Unknown kind of error"),
        (lambda: fl.optimal_design(DECAY, TWO, {"top": 1, "k": 1}), "no value for 'var\\(k\\)'"),
        (
            lambda: fl.optimal_design(
                fl.Population(decay, ["top", "k"], random=[], known=["c"]), TWO, [1] * 4
            ),
            "'c'",
        ),
        (
            lambda: fl.optimal_design(fl.Population(lambda x, p: p["a"], ["a"], random=[]), TWO, [1] * 3),
            "2 samples",
        ),
    ],
)
def test_bad_input_gets_its_cause(make, message):
    with pytest.raises(fl.DesignError, match=message):
        make()


@pytest.mark.long
def test_bad_variances_get_their_cause():
    with pytest.raises(fl.DesignError, match=r"var\(k\) is negative, -0.2, in theta"):
        fl.optimal_design(DECAY, TWO, VALUES | {"var(k)": -0.2})
    once = fl.Space({"t": fl.Times([(0, 4)])})
    model = fl.Population.from_formula("a + b * t", once, random={"a": "normal"}, error="additive")
    with pytest.raises(
        fl.DesignError, match=r"var\(a\), var\(additive\) cannot be told apart. Take more samples"
    ):
        fl.optimal_design(model, once, [5, 1, 2, 0.5])
    one_protocol = fl.optimal_design(
        fl.Population(decay, ["top", "k"], random=["k"]), once, [9, 0.4, 0.2, 0.01, 0.3]
    )
    with pytest.raises(fl.DesignError, match="max_settings=1 and estimates every parameter"):
        fl.exact_design(one_protocol, 20, max_settings=1, effort=0.1)


def test_a_model_that_tells_times_apart_is_refused():
    with pytest.raises(fl.DesignError, match="depends on their order"):
        fl.optimal_design(fl.Linear.from_formula("t1", TWO), TWO)


@pytest.mark.long
def test_a_constraint_on_times_is_on_their_rising_order(tmp_path):
    space = fl.Space({"t": fl.Times([(0, 10)] * 3)}, constraints=["t3 - t1 <= 4"])
    model = fl.Population.from_formula("a + b * t", space, random={"a": "normal"}, error="additive")
    design = fl.optimal_design(model, space, [1, 1, 0.5, 1])
    design.save(tmp_path / "design.json")
    assert np.ptp(design.points, axis=1).max() <= 4 + 1e-9
    one_protocol = fl.exact_design(fl.load(tmp_path / "design.json"), 6, max_settings=1)
    assert np.ptp(one_protocol.points) == pytest.approx(4)
