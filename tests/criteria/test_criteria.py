"""The A, I, c and Ds criteria, and criteria of the user's own."""

import itertools

import jax.numpy as jnp
import numpy as np
import oracle
import problems
import pytest
import soak_cases
from problems import interval
from scipy import integrate, special

import forlion_jax as fl
from forlion_jax.backend.settings import entry_point
from forlion_jax.study.study import Study

STUDY = problems.compartment()
THETA, TIMES = np.array(STUDY.theta), np.geomspace(1e-3, 48, 6000)
AREA = oracle.gradients(lambda x, t: t[2] * (1 / t[1] - 1 / t[0]), THETA, [0])[0]
QUADRATIC = fl.GLM(lambda x: jnp.array([1, x[0], x[0] ** 2]), "identity", parameters=["one", "x", "square"])


def rows(times, theta=THETA):
    return oracle.gradients(oracle.compartment, theta, times)


def solve(criterion, **options):
    return STUDY._replace(criterion=criterion).solve(**options)


@pytest.fixture(scope="module")
def area():
    return problems.compartment_area().solve()


@pytest.mark.parametrize(
    ("criterion", "points", "weights", "value"),
    [
        ("A", [-1, 0, 1], [1 / 4, 1 / 2, 1 / 4], 8),
        ("I", [-1, 0, 1], [1 / 4, 1 / 2, 1 / 4], 32 / 15),
        (fl.DsOptimality(["square"]), [-1, 0, 1], [1 / 4, 1 / 2, 1 / 4], np.log(1 / 4)),
        (fl.DsOptimality([1, 2]), [-1, 0, 1], [1 / 3] * 3, np.log(4 / 27)),
        (fl.DsOptimality("x"), [-1, 1], [1 / 2] * 2, 0),
        (fl.COptimality([1, 2, 4]), [-1, 0, 1], [1 / 7, 3 / 7, 3 / 7], 49),  # Hoel and Levine's extrapolation
        (fl.COptimality({"one": 1}), [0], [1], 1),
        (fl.COptimality("one + x / 2 + square / 4"), [0.5], [1], 1),
        (fl.IOptimality(fl.Space({"x": fl.Discrete([2])})), [-1, 0, 1], [1 / 7, 3 / 7, 3 / 7], 49),
    ],
    ids=repr,
)
def test_textbook_designs_for_a_quadratic(criterion, points, weights, value):
    for seed in range(3):
        design = fl.optimal_design(QUADRATIC, interval(-1, 1), [0, 0, 0], criterion=criterion, seed=seed)
        assert design.converged
        assert design.value == pytest.approx(value, rel=1e-6, abs=1e-6)
        np.testing.assert_allclose(design.points.ravel(), points, atol=1e-5)
        np.testing.assert_allclose(design.weights, weights, atol=1e-5)
        assert (design.log_det == -np.inf) == (len(points) < 3)


@pytest.mark.long
def test_c_designs_match_elfvings_programme():
    """Among them are one-point designs, and ones that need weights of a millionth."""
    rng = np.random.default_rng(0)
    near = [
        rows([rng.uniform(1, 30)])[0] * (1 + size * rng.normal(size=3))
        for size in np.geomspace(1e-10, 0.1, 10)
    ]
    for target in [AREA, *np.eye(3), *rng.normal(size=(6, 3)) / THETA, *near]:
        design = solve(fl.COptimality(target))
        assert design.converged
        assert design.value == pytest.approx(
            oracle.variance(rows(design.points), design.weights, target, rows(TIMES)), rel=1e-6
        )
        assert design.value * design.efficiency_bound <= oracle.least_variance(rows(TIMES), target) * (
            1 + 1e-7
        )


@pytest.mark.long
@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.slow), 48])
def test_a_c_design_converges_where_its_score_has_lost_digits(seed):
    """A saturating term beside a quadratic is all but collinear with it."""

    def mean(x, t):
        u, v = x
        return t[0] + t[1] * u + t[2] * v + t[3] * u * u + t[4] * u * v + t[5] * v * v + t[6] * u / (t[7] + u)

    theta, target = np.ones(8), np.random.default_rng(seed).normal(size=8)
    space = fl.Space(dict.fromkeys("uv", fl.Continuous(0, 1)), constraints="0.4 * u - v <= -0.4")
    design = fl.optimal_design(fl.Nonlinear(mean), space, theta, criterion=fl.COptimality(target))
    grid = oracle.lattice(np.linspace(0, 1, 41), np.linspace(0.4, 1, 31))
    on_a_grid = oracle.least_variance(oracle.gradients(mean, theta, grid[grid @ [0.4, -1] <= -0.4]), target)
    assert design.converged
    assert 0.98 * on_a_grid < design.value < (1 + 1e-6) * on_a_grid


def test_a_loose_tolerance_does_not_hide_that_the_optimum_is_singular():
    """The best design keeps c at 1, but on the way there a light point lies off that face."""

    def h(a, b, c, z):
        return [1 + 0 * a, a, b, c, a * a, z, z * a]

    space = fl.Space(dict.fromkeys("abc", fl.Continuous(0, 1)) | {"z": fl.Discrete([-1, 0, 1])})
    model, theta = fl.GLM(lambda x: h(*x), "loglog"), [-1.65, -2.4, -2.2, 1.45, -1.84, 0.76, 0.75]
    for seed in range(6):
        design = fl.optimal_design(
            model, space, theta, criterion=fl.DsOptimality([1, 2]), tol=1e-3, seed=seed
        )
        assert design.converged
        terms = np.column_stack(h(*design.points.T))
        matrix = oracle.information(terms, design.weights * oracle.weight("loglog", terms @ theta))
        covariance = np.linalg.pinv(matrix, rcond=1e-12)[1:3, 1:3]
        assert design.value == pytest.approx(-oracle.log_det(covariance), abs=1e-5)


def test_a_with_parameters_ten_orders_apart():
    theta = np.array([4.298, 0.05884, 2e9])
    design = STUDY._replace(theta=theta, criterion="A").solve()
    variances = [oracle.variance(rows(design.points, theta), design.weights, target) for target in np.eye(3)]
    assert design.converged
    assert design.value == pytest.approx(sum(variances), rel=1e-6)
    assert design.value < oracle.least_variance(rows(TIMES, theta), np.eye(3)[2]) * (1 + 1e-6)


class WorstRelativeError(fl.Criterion):
    name, power = "relative", 4

    def quantities(self, theta):
        return jnp.log(theta)


def mean_outer():
    return integrate.quad_vec(lambda t: np.outer(*rows([t, t])), 0, 48, epsrel=1e-11)[0] / 48


@pytest.mark.long
@pytest.mark.parametrize("name", ["A", "I", "Ds", "own"])
def test_values_and_bounds_by_the_equivalence_theorem(name):
    criterion, targets, power = {
        "A": ("A", np.eye(3), 1),
        "I": ("I", np.linalg.cholesky(mean_outer()).T, 1),
        "Ds": (fl.DsOptimality(["a", "e"]), np.eye(3)[:2], 0),
        "own": (WorstRelativeError(), np.diag(1 / THETA), 4),
    }[name]
    best = solve(criterion)
    mine = fl.evaluate(*STUDY[:3], [0.3, 1, 4, 24], [1, 2, 3, 4], criterion=criterion)
    runs = fl.exact_design(best, 7, grid={"x": 0.25})
    for design, weights in ((best, best.weights), (mine, mine.weights), (runs, runs.counts / 7)):
        solved = np.linalg.solve(oracle.information(rows(design.points), weights), targets.T)
        covariance = targets @ solved
        inner = np.linalg.matrix_power(covariance, power - 1)
        value = np.trace(inner @ covariance) ** (1 / power) if power else -oracle.log_det(covariance)
        assert design.value == pytest.approx(value, rel=1e-7)
        ratio = best.value / value if power else np.exp((value - best.value) / 2)
        assert fl.efficiency(design, best) == pytest.approx(ratio, rel=1e-7)
        if design is not runs:
            heights = np.einsum("ns,st,nt->n", rows(TIMES) @ solved, inner, rows(TIMES) @ solved)
            assert design.efficiency_bound == pytest.approx(
                np.trace(inner @ covariance) / heights.max(), rel=1e-5
            )
    assert best.converged
    assert fl.exact_design(best, 7, grid={"x": 0.25}, method="forlion").efficiency <= runs.efficiency < 1


def chances(link, eta):
    if link in oracle.DISTRIBUTIONS:
        return oracle.DISTRIBUTIONS[link].cdf(eta[:1])
    first, second = special.expit(eta[[0, -1]])
    return {
        "log": np.exp(eta[:1]),
        "baseline": special.softmax([*eta, 0]),
        "adjacent": special.softmax([eta.sum(), eta[-1], 0]),
        "cumulative": np.array([first, second - first, 1 - second]),
        "continuation": np.array([first, (1 - first) * second, (1 - first) * (1 - second)]),
    }[link]


@pytest.mark.long
@pytest.mark.parametrize(
    "link", [*oracle.DISTRIBUTIONS, "log", "baseline", "adjacent", "cumulative", "continuation"]
)
def test_i_predicts_the_mean_of_each_link(link):
    if link in fl.GLM._links:
        model, theta = fl.GLM(lambda x: jnp.array([1, x[0]]), link), np.array([-0.5, 0.8])
    else:
        model = fl.MLM(lambda x: jnp.array([[1, x[0], 0], [0, x[0], 1]]), link)
        theta = np.array([-0.5, 0.8, 0.7])
    expected = 0
    for x in (-1.0, 0.0, 2.0):
        h = np.atleast_2d(model.hfunc([x]))
        slopes = np.array(
            [
                chances(link, h @ (theta + e)) - chances(link, h @ (theta - e))
                for e in 1e-5 * np.eye(len(theta))
            ]
        )
        expected += slopes @ slopes.T / 4e-10 / 3

    @entry_point
    def targets():
        problem = Study.of(model, fl.Space({"x": fl.Discrete([-1, 0, 2])}), theta, "I")
        return problem.criterion._targets(problem.context(theta[None], np.ones(1)))[0]

    np.testing.assert_allclose(targets().T @ targets(), expected, rtol=1e-6, atol=1e-10)


def test_i_finds_the_part_of_a_wide_range_that_matters(line):
    design = fl.optimal_design(line, interval(-3000, 5000), [-700, 1], criterion="I")
    moments = [
        integrate.quad(lambda z, k=k: z**k * oracle.weight("logit", z) ** 2, -40, 40)[0] / 8000
        for k in (0, 2)
    ]
    matrix = oracle.glm_information(lambda z: (1, z), "logit", [0, 1], design.points - 700, design.weights)
    assert design.converged
    assert design.value == pytest.approx(np.linalg.inv(matrix).diagonal() @ moments, rel=1e-6)


def test_i_in_many_factors():
    space = fl.Space(dict.fromkeys("abcd", fl.Continuous(-1, 1)) | {"e": problems.SIGNS})
    design = fl.optimal_design(
        fl.GLM(lambda x: jnp.append(x, 1), "identity"), space, np.zeros(6), criterion="I"
    )
    assert design.converged
    assert design.value == pytest.approx(2 + 4 / 3, rel=1e-6)


def test_a_singular_design_is_scored_with_a_true_bound(area):
    again = fl.evaluate(*STUDY[:3], area.points, area.weights, criterion=area.criterion)
    even = fl.evaluate(*STUDY[:3], area.points, [1, 1], criterion=area.criterion)
    assert again.converged
    assert even.value == pytest.approx(oracle.variance(rows(area.points), [1, 1], AREA))
    assert even.efficiency_bound == pytest.approx(2193.88 / even.value, rel=1e-5)
    rounded = fl.evaluate(*STUDY[:3], [0.25, 17.5], area.weights, criterion=area.criterion)
    assert (rounded.value, rounded.efficiency_bound, fl.efficiency(rounded, area)) == (np.inf, 0, 0)
    assert "cannot estimate the criterion's target" in str(rounded)


@pytest.mark.long
@pytest.mark.parametrize("method", ["forlion", "exchange"])
@pytest.mark.parametrize(
    ("n", "step"), [(2, None), (3, 0.25), (20, None), (20, 0.25), (20, 1e-4), (500, 0.01)]
)
def test_rounding_keeps_the_target_estimable(area, method, n, step):
    runs = fl.exact_design(area, n, grid=step and {"x": step}, method=method)
    assert runs.counts.sum() == n
    assert runs.value == pytest.approx(oracle.variance(rows(runs.points), runs.counts, AREA), rel=1e-5)
    assert runs.efficiency == pytest.approx(area.value / runs.value)
    assert runs.efficiency > {2: 0.5, 3: 0.3, 20: 0.9, 500: 0.995}[n]


def test_exchange_finds_the_best_of_all_small_designs():
    grid = np.arange(1, 13) / 2
    for criterion, targets in ((fl.COptimality(AREA), [AREA]), ("A", np.eye(3))):
        design = STUDY._replace(space=interval(0.5, 6), criterion=criterion).solve()
        chosen = rows(grid)[
            np.array([c for c in itertools.combinations_with_replacement(range(12), 5) if len(set(c)) > 2])
        ]
        best = np.einsum("sp,npq,sq->n", targets, np.linalg.inv(chosen.mT @ chosen / 5), targets).min()
        assert fl.exact_design(design, 5, grid={"x": 0.5}).value == pytest.approx(best)


def test_a_solve_that_is_cut_short_still_estimates_its_target(ticking):
    ticking(1e-6)
    with pytest.warns(RuntimeWarning, match="time limit"):
        design = problems.compartment_area().solve(time_limit=0)
    assert 0 < design.efficiency_bound <= 2193.89 / design.value < 1


def test_simplify_keeps_the_criterions_efficiency():
    best = solve("I")
    mine = fl.evaluate(*STUDY[:3], [0.2, 0.5, 1, 2, 10, 18, 30], np.ones(7), criterion="I")
    fewer = mine.simplify(0.99)
    assert len(fewer.points) == 3
    assert 0.99 * fewer.value <= mine.value
    assert fewer.efficiency_bound <= best.value / fewer.value + 1e-9


BAD = [
    ("needs a target", lambda: solve("c")),
    ("Unknown criterion 'Q'", lambda: solve("Q")),
    ("is a class", lambda: solve(fl.IOptimality)),
    ("not all 0", lambda: fl.COptimality([0, 0, 0])),
    ("2 coefficients", lambda: solve(fl.COptimality([1, 0]))),
    ("returns 3 numbers", lambda: solve(fl.COptimality(lambda t: t))),
    ("past the end of theta", lambda: solve(fl.COptimality(lambda t: t[3]))),
    ("varies smoothly", lambda: solve(fl.COptimality(lambda t: jnp.sqrt(-t[0])))),
    ("Unknown parameter 'k'", lambda: solve(fl.COptimality("1 / k"))),
    ("Unknown parameter 'k'", lambda: solve(fl.DsOptimality(["k"]))),
    ("no parameter 3", lambda: solve(fl.DsOptimality([3]))),
    ("repeats", lambda: solve(fl.DsOptimality(["a", 0]))),
    ("one or more", lambda: fl.DsOptimality([])),
    ("has the factors 't'", lambda: solve(fl.IOptimality(fl.Space({"t": fl.Continuous(0, 1)})))),
    ("does not depend on theta", lambda: solve(fl.IOptimality(fl.Space({"x": fl.Discrete([0])})))),
    ("has no mean", lambda: problems.logit_maximin()._replace(criterion="I").solve()),
    ("Pass Draws", lambda: problems.logit_bayes()._replace(robust="maximin").solve()),
    ("Too few runs", lambda: fl.exact_design(solve(fl.COptimality(AREA)), 2, grid={"x": 0.25})),
]


@pytest.mark.parametrize(("message", "call"), BAD, ids=[message for message, _ in BAD])
def test_bad_criteria(message, call):
    with pytest.raises(fl.DesignError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [41, 104])
def test_singular_optima_that_a_flat_end_or_a_high_penalty_could_stall(seed):
    for design, efficiency, _ in itertools.islice(soak_cases.Case(seed).results(), 2):
        assert design.converged
        assert design.efficiency_bound <= efficiency + 1e-7
