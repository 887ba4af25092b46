"""E, G, criteria given as functions, and targets on a region that cannot estimate the whole model."""

import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import soak_aims
from scipy import stats

import forlion_jax as fl

pytestmark = pytest.mark.long
LINE = fl.Space({"x": fl.Continuous(-1, 1)})
ENDS = fl.Space({"x": fl.Discrete([-1, 1])})
SQUARE = fl.Space(dict.fromkeys("ab", fl.Continuous(-1, 1)))
QUADRATIC = fl.Linear(lambda x: jnp.array([1.0, x[0], x[0] ** 2]))
LOGIT = fl.GLM(QUADRATIC.hfunc)


@pytest.mark.parametrize(("name", "weights", "value"), [("E", [0.2, 0.6, 0.2], 0.2), ("G", [1 / 3] * 3, 3)])
def test_the_quadratic(name, weights, value, tmp_path):
    design = fl.optimal_design(QUADRATIC, LINE, criterion=name)
    assert design.converged
    assert [*design.points.ravel(), *design.weights] == pytest.approx([-1, 0, 1, *weights], abs=1e-3)
    assert design.value == pytest.approx(value, rel=1e-6)
    design.save(tmp_path / "design.json")
    assert fl.efficiency(fl.load(tmp_path / "design.json"), design) == pytest.approx(1)


def test_four_g_optimal_runs_are_not_the_d_optimal_ones():
    runs = fl.exact_design(fl.optimal_design(QUADRATIC, LINE, criterion="G"), 4)
    assert runs.points.ravel() == pytest.approx([-1, -0.485868, 0.485868, 1], abs=1e-4)
    assert runs.value == pytest.approx(3.618034, abs=1e-5)


def test_five_e_optimal_runs_are_the_approximate_design():
    runs = fl.exact_design(fl.optimal_design(QUADRATIC, LINE, criterion="E"), 5, grid={"x": 0.1})
    assert (runs.points.ravel().tolist(), runs.counts.tolist()) == ([-1, 0, 1], [1, 3, 1])


@pytest.mark.parametrize(("formula", "value"), [("a * b", 1), ("quad(.)", 0.2)])
def test_es_bound_holds_where_the_least_eigenvalue_is_repeated(formula, value):
    design = fl.optimal_design(fl.Linear.from_formula(formula, SQUARE), SQUARE, criterion="E")
    assert np.linalg.eigvalsh(design.information)[:2] == pytest.approx([value] * 2, rel=1e-5)
    assert design.converged
    assert design.efficiency_bound <= design.value / value + 1e-9


@pytest.mark.parametrize(("name", "best"), [("E", 0.2), ("G", 3)])
def test_a_poor_design_gets_its_value_and_no_false_bound(name, best):
    x = np.array([-0.9, -0.8, 0.7, 1])
    design = fl.evaluate(QUADRATIC, LINE, None, x[:, None], np.ones(4) / 4, criterion=name)
    matrix, rows = np.vander(x, 3).T @ np.vander(x, 3) / 4, np.vander(np.linspace(-1, 1, 20001), 3)
    least, greatest = np.linalg.eigvalsh(matrix)[0], (rows @ np.linalg.inv(matrix) * rows).sum(axis=1).max()
    assert design.value == pytest.approx(least if name == "E" else greatest, rel=1e-6)
    assert 0 < design.efficiency_bound <= min(design.value / best, best / design.value) + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "robust"),
    [("E", "expected"), ("E", "bayes"), ("E", "maximin"), ("G", "bayes"), ("G", "maximin")],
)
def test_two_equal_draws_give_the_local_design(name, robust):
    local = fl.optimal_design(LOGIT, LINE, [0.5, 2, -3], criterion=name)
    design = fl.optimal_design(LOGIT, LINE, fl.Draws([[0.5, 2, -3]] * 2), criterion=name, robust=robust)
    assert design.converged
    assert design.value == pytest.approx(1 if robust == "maximin" else local.value, rel=1e-5)


def test_g_for_a_logit_is_the_variance_of_the_chance():
    design = fl.optimal_design(LOGIT, LINE, [0.5, 2, -3], criterion="G")
    rows = np.vander(np.linspace(-1, 1, 20001), 3, increasing=True)
    rows *= oracle.weight("logit", rows @ [0.5, 2, -3])[:, None]
    assert design.converged
    assert design.value == pytest.approx((rows @ np.linalg.inv(design.information) * rows).sum(1).max())


def test_a_function_of_the_information():
    criterion = fl.Criterion.from_information(lambda m: 1 / jnp.trace(jnp.linalg.inv(m)), "harmonic")
    design = fl.optimal_design(QUADRATIC, LINE, criterion=criterion)
    assert [*design.weights, design.value] == pytest.approx([0.25, 0.5, 0.25, 1 / 8], abs=1e-5)
    assert fl.exact_design(design, 8).counts.tolist() == [2, 4, 2]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (jnp.linalg.det, "homogeneous"),
        (lambda m: jnp.linalg.eigvalsh(m)[-1], "not concave"),
        (lambda m: -jnp.trace(m), "above 0"),
        (jnp.diag, "one number"),
    ],
)
def test_a_function_that_has_no_bound_is_refused(function, message):
    with pytest.raises(fl.DesignError, match=message):
        fl.optimal_design(QUADRATIC, LINE, criterion=fl.Criterion.from_information(function))


@pytest.mark.parametrize("criterion", [fl.COptimality([0, 1, 0]), fl.DsOptimality([1])])
def test_a_slope_is_estimable_where_the_curvature_is_not(criterion):
    design = fl.optimal_design(QUADRATIC, ENDS, criterion=criterion)
    assert design.converged
    assert design.log_det == -np.inf
    assert [*design.weights, design.value] == pytest.approx(
        [0.5, 0.5, float(criterion.name == "c")], abs=1e-6
    )
    assert sorted(fl.exact_design(design, 5).counts) == [2, 3]


def test_such_a_target_takes_a_prior():
    prior = fl.Prior([0.0, stats.uniform(0, 1), 0.0])
    design = fl.optimal_design(LOGIT, ENDS, prior, criterion=fl.COptimality([0, 1, 0]))
    assert design.value == pytest.approx(1 / (stats.logistic.cdf(1) - 0.5), rel=1e-5)


@pytest.mark.parametrize("criterion", [fl.COptimality([0, 0, 1]), fl.DsOptimality([0, 1]), "E", "D"])
def test_a_target_that_no_design_estimates_is_refused(criterion):
    with pytest.raises(fl.DesignError, match="estim"):
        fl.optimal_design(QUADRATIC, ENDS, criterion=criterion)


@pytest.mark.parametrize(
    ("function", "value"),
    [(jnp.trace, 3), (lambda m: 1 / jnp.linalg.inv(m)[1, 1], 1), (lambda m: jnp.linalg.det(m) ** (1 / 3), 0)],
)
def test_a_function_has_its_limit_at_a_singular_design(function, value):
    criterion = fl.Criterion.from_information(function)
    given = fl.evaluate(QUADRATIC, LINE, None, [[-1], [1]], [1, 1], criterion=criterion)
    assert given.value == pytest.approx(value, abs=1e-6)
    if value:
        assert fl.optimal_design(QUADRATIC, LINE, criterion=criterion).value == pytest.approx(value, abs=1e-5)


@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_a_function_that_fails_near_its_singular_optimum_claims_no_more_than_it_has():
    row = np.array([1, 0.3, 0.09])  # the best is to run at 0.3, for a variance of 1
    criterion = fl.Criterion.from_information(lambda m: 1 / (row @ jnp.linalg.inv(m) @ row))
    design = fl.optimal_design(QUADRATIC, LINE, criterion=criterion)
    assert design.efficiency_bound <= design.value + 1e-6


@pytest.mark.parametrize(
    ("tangent", "expected"),
    [(soak_aims.least_eigenvalue, (5 - 17**0.5) / 6 / 0.2), (soak_aims.means([-1], [1]), 8 / 9)],
)
def test_the_soaks_judge_finds_fault_with_a_poor_design(tangent, expected):
    def roots(points):
        return np.vander(points[:, 0], 3)[:, None, None]

    def nudge(points, distance):
        return (points + distance * rng.normal(size=points.shape)).clip(-1, 1)

    rng, thirds = np.random.default_rng(0), fl.optimal_design(QUADRATIC, LINE)
    found = soak_aims.efficiency(roots, tangent, thirds, rng.uniform(-1, 1, (500, 1)), nudge)
    assert found == pytest.approx(expected, abs=1e-4)
