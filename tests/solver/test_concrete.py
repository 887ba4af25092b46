"""`solve` outside `jit` and `vmap`, where the Python driver runs its rounds."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import problems
import pytest

import forlion_jax as fl
from forlion_jax.backend.versions import enable_x64
from forlion_jax.solver.drivers import solution as solution_module

pytestmark = pytest.mark.usefixtures("x64", "no_traced_loop")
LOGIT = 1.5434046384


@pytest.fixture
def no_traced_loop(monkeypatch):
    def refuse(*_):
        raise AssertionError("The traced driver was called.")

    monkeypatch.setattr(solution_module, "drive", refuse)


def used(solution):
    weights = np.asarray(solution.weights)
    return np.asarray(solution.points)[weights > 0], weights[weights > 0]


@pytest.mark.parametrize(("precise", "atol"), [(True, 1e-9), (False, 1e-4)])
def test_the_result_is_padded_sorted_and_in_the_callers_precision(line, interval, precise, atol):
    with enable_x64(precise):
        found = fl.solve(line, interval, [0.5, 2.0], seed=jax.random.key(3))
        counts = found.round(10)[1]
    assert found.converged
    assert {found.points.dtype.itemsize, found.efficiency_bound.dtype.itemsize} == {8 if precise else 4}
    low, high = (np.array([-LOGIT, LOGIT]) - 0.5) / 2
    np.testing.assert_allclose(found.points.ravel(), [low, high, low, low], atol=atol)
    np.testing.assert_allclose(found.weights, [0.5, 0.5, 0, 0], atol=atol)
    assert float(found.log_det) == pytest.approx(
        2 * np.log(oracle.weight("logit", LOGIT) * LOGIT / 2), abs=atol
    )
    assert counts.tolist() == [5, 5, 0, 0]


def test_jit_and_vmap_still_trace_the_rounds(line, interval):
    with pytest.raises(AssertionError, match="traced driver"):
        jax.jit(lambda: fl.solve(line, interval, [0, 1], slots=5))()
    with pytest.raises(AssertionError, match="traced driver"):
        jax.vmap(lambda seed: fl.solve(line, interval, [0, 1], slots=5, seed=seed))(jnp.arange(2))


@pytest.mark.parametrize(
    ("precise", "atol"), [(True, 1e-9), pytest.param(False, 2e-3, marks=pytest.mark.long)]
)
def test_derivatives_in_theta_a_range_and_a_closed_over_array(precise, atol):
    def best(ed50, top, gain):
        model = fl.Nonlinear(lambda x, t: gain * (t[0] + t[1] * x[0] / (t[2] + x[0])))
        solution = fl.solve(model, problems.interval(0, top), jnp.array([1, 5, ed50]))
        return jnp.append(solution.log_det, solution.points[:3, 0])

    with enable_x64(precise):
        found = jax.jacrev(best, (0, 1, 2))(20.0, 100.0, 1.0)
    expected = [[-0.15, 0, 100**2 / 140**2, 0], [0.01, 0, 2 * 20**2 / 140**2, 1], [6, 0, 0, 0]]
    np.testing.assert_allclose(np.array(found), expected, atol=atol)


@pytest.mark.long
def test_second_derivatives(line, interval):
    def best(theta):
        solution = fl.solve(line, interval, theta)
        return jnp.array([solution.log_det, solution.points[1, 0]])

    a, b = 0.5, 2.0
    expected = [[[0, 0], [0, 2 / b**2]], [[0, 1 / b**2], [1 / b**2, 2 * (LOGIT - a) / b**3]]]
    np.testing.assert_allclose(jax.hessian(best)(jnp.array([a, b])), expected, atol=1e-8)


@pytest.mark.slow
def test_a_bayes_design_on_a_moving_constraint_has_the_slopes_of_whole_solves():
    model = fl.GLM(lambda x: jnp.array([1, x[0], x[1]]), "log")

    def best(radius):
        space = fl.Space(dict.fromkeys("ab", fl.Continuous(0, 3)), constraints=lambda x: x @ x - radius**2)
        draws = fl.Draws([[0.2, 0.3, 1.1], [0.1, 0.4, 1.0]])
        found = fl.solve(model, space, draws, criterion="A", robust="bayes", slots=6)
        return jnp.hstack([found.value, found.log_det, found.points.ravel(), found.weights])

    step = 1e-4
    differences = (best(2.5 + step) - best(2.5 - step)) / (2 * step)
    np.testing.assert_allclose(jax.jacfwd(best)(2.5), differences, atol=1e-6)


def test_slots_start_and_max_rounds():
    problem = problems.esd()
    useless = np.tile([99.0, 1, 1, 1, 1], (16, 1)), np.ones(16)
    first = fl.solve(*problem[:3], start=useless, max_rounds=0)
    assert (first.points.shape, first.rounds, first.converged) == ((29, 5), 0, False)
    assert 0 < first.efficiency_bound <= problem.efficiency(first.log_det)
    assert fl.solve(*problem[:3], max_rounds=1).rounds == 1
    final = fl.solve(*problem[:3], start=first)
    assert final.log_det == pytest.approx(problem.log_det, abs=1e-6)
    assert fl.solve(*problem[:3], start=final, max_rounds=0).converged

    cut = fl.solve(*problem[:3], slots=8)
    assert (cut.points.shape, cut.converged) == ((8, 5), False)
    assert cut.log_det == pytest.approx(fl.evaluate(*problem[:3], *used(cut)).log_det, abs=1e-6)
    assert 0.5 < cut.efficiency_bound <= problem.efficiency(cut.log_det)


@pytest.mark.parametrize(
    ("mean", "value"),
    [
        (lambda x, t: t[0] + t[1] * jnp.log(x[0] - 0.5), np.nan),
        (lambda x, t: t[0] + t[1] / (x[0] - 0.71), np.nan),
        (lambda x, t: (t[0] + t[1]) * x[0], -np.inf),
    ],
    ids=["not finite", "a pole", "not estimable"],
)
def test_a_failure_is_no_exception(mean, value):
    found = fl.solve(fl.Nonlinear(mean), problems.interval(0, 1), [1, 1])
    assert (found.converged, found.efficiency_bound) == (False, 0)
    np.testing.assert_equal(float(found.value), value)
    assert ((found.points >= 0) & (found.points <= 1)).all()


def test_an_empty_region_and_a_theta_that_is_nan_do_not_converge_under_grad(line):
    def best(top, slope):
        space = fl.Space({"x": fl.Continuous(0, 1)}, constraints=lambda x: x[0] - top)
        found = fl.solve(line, space, jnp.array([0, slope]))
        return found.value, found.converged

    for given, converged in [((0.5, 1.0), True), ((-1.0, 1.0), False), ((0.5, np.nan), False)]:
        assert jax.grad(best, (0, 1), has_aux=True)(*given)[1] == converged


@pytest.mark.long
@pytest.mark.parametrize("name", ["compartment_a", "logit_bayes", "chain"])
def test_reference_optima(name):
    problem = problems.EVERY[name]()
    found = fl.solve(*problem[:3], criterion=problem.criterion, robust=problem.robust)
    assert found.converged
    assert problem.efficiency(float(found.value)) == pytest.approx(1, abs=1e-6)
    np.testing.assert_allclose(used(found)[0].ravel(), problem.points, atol=2e-3)
    scored = fl.evaluate(*problem[:3], *used(found))
    assert float(found.log_det) == pytest.approx(scored.log_det, abs=1e-4)


@pytest.mark.long
def test_a_singular_optimum_gets_no_false_bound():
    problem = problems.compartment_area()
    found = fl.solve(*problem[:3], criterion=problem.criterion)
    assert found.efficiency_bound <= problem.efficiency(float(found.value)) + 3e-6


def test_the_users_steps_run_and_a_malformed_one_is_refused(line, interval):
    calls = []

    def merge(problem, points, weights):
        calls.append(len(points))
        return fl.steps.merge(problem, points, weights)

    found = fl.solve(line, interval, [0, 1], solver=fl.ForLion(merge=merge))
    assert calls
    np.testing.assert_allclose(used(found)[0].ravel(), [-LOGIT, LOGIT], atol=1e-9)
    with pytest.raises(fl.DesignError, match="a pair"):
        fl.solve(line, interval, [0, 1], solver=fl.ForLion(merge=lambda problem, points, weights: points))


def test_a_step_that_closes_over_a_tracer_is_left_to_the_traced_driver(line, interval):
    def best(top):
        return fl.solve(line, interval, [0, 1], solver=fl.ForLion(lambda *_: top * jnp.ones((1, 1)))).value

    with pytest.raises(AssertionError, match="traced driver"):
        jax.grad(best)(1.0)


def test_a_black_box_is_solved():
    model = fl.Nonlinear(lambda x, t: t[0] * np.exp(-t[1] * x[0]), black_box=True)
    found = fl.solve(model, problems.interval(0, 10), [2.0, 0.5], tol=1e-4)
    assert found.converged
    np.testing.assert_allclose(used(found)[0].ravel(), [0, 2], atol=2e-2)
