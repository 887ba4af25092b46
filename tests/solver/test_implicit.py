"""The derivatives of the optimum, against closed forms and against differences of whole solves."""

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from jax.test_util import check_grads

import forlion_jax as fl
from forlion_jax.backend.traces.jaxprs import equations
from forlion_jax.models.gradients.slopes import with_finite_slopes

pytestmark = pytest.mark.usefixtures("x64")
ASCENT = fl.ForLion(search="ascent")
LOGIT = 1.5434046384


def outputs(solution):
    return solution.value, solution.log_det, solution.points, solution.weights


def test_the_emax_model_in_theta_a_range_and_a_closed_over_array():
    def best(theta, top, gain):
        model = fl.Nonlinear(
            lambda x, t: gain * (t["e0"] + t["emax"] * x["dose"] / (t["ed50"] + x["dose"])), named=True
        )
        solution = fl.solve(model, fl.Space({"dose": fl.Continuous(0, top)}), theta, solver=ASCENT)
        return jnp.concatenate([solution.log_det[None], solution.points[:3, 0], solution.weights[:3]])

    in_theta, in_top, in_gain = jax.jit(jax.jacrev(best, (0, 1, 2)))(
        {"e0": 1.0, "emax": 5.0, "ed50": 20.0}, 100.0, 1.0
    )
    for found, expected in [
        (in_theta["e0"], [0, 0, 0, 0]),
        (in_theta["emax"], [0.4, 0, 0, 0]),
        (in_theta["ed50"], [-0.15, 0, 100**2 / 140**2, 0]),
        (in_top, [0.01, 0, 2 * 20**2 / 140**2, 1]),
        (in_gain, [6, 0, 0, 0]),
    ]:
        np.testing.assert_allclose(found, [*expected, 0, 0, 0], atol=1e-9)


@pytest.mark.slow
def test_second_derivatives_under_vmap(line, interval):
    def best(theta):
        solution = fl.solve(line, interval, theta, solver=ASCENT)
        return jnp.array([solution.log_det, solution.points[1, 0]])

    lines = np.array([[0.5, 2.0], [-1.0, 0.7]])
    twice_mapped = jax.jit(jax.vmap(jax.vmap(jax.hessian(best))))(np.stack([lines, lines[::-1]]))
    np.testing.assert_allclose(twice_mapped[1, ::-1], twice_mapped[0], atol=1e-12)
    for (a, b), found in zip(lines, twice_mapped[0], strict=True):
        expected = [[[0, 0], [0, 2 / b**2]], [[0, 1 / b**2], [1 / b**2, 2 * (LOGIT - a) / b**3]]]
        np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.slow
def test_flies():
    model, space, theta = problems.flies()[:3]
    best = jax.jit(lambda share: outputs(fl.solve(model, space, share * np.array(theta))))
    check_grads(best, (jnp.ones(5),), order=1)


@pytest.mark.slow
def test_a_bayes_design_in_its_draws_and_their_weights(line):
    def best(matrix, weights, low):
        space, draws = fl.Space({"x": fl.Continuous(low, 4)}), fl.Draws(matrix, weights)
        return outputs(fl.solve(line, space, draws, criterion="I", robust="bayes", solver=ASCENT))

    given = jnp.array([[0.0, 1.0], [0.4, 1.3], [-0.3, 0.8]]), jnp.array([1.0, 2.0, 1.5]), -1.0
    check_grads(jax.jit(best), given, order=1)


@pytest.mark.slow
def test_a_design_on_a_constraint_that_moves():
    model = fl.GLM(lambda x: jnp.array([1, x[0], x[1]]), "log")

    def best(theta, radius):
        space = fl.Space(dict.fromkeys("ab", fl.Continuous(0, 3)), constraints=lambda x: x @ x - radius**2)
        return outputs(fl.solve(model, space, theta))

    best, given = jax.jit(best), (jnp.array([0.2, 0.3, 1.1]), 2.5)
    assert np.isclose(np.square(best(*given)[2]).sum(axis=1), 2.5**2).sum() >= 2
    check_grads(best, given, order=1)


@pytest.mark.slow
def test_a_model_whose_gradient_is_nan_at_dose_0():
    model = fl.Nonlinear(lambda x, t: t[0] + t[1] * x[0] ** t[3] / (t[2] ** t[3] + x[0] ** t[3]))

    def best(theta, top):
        return outputs(fl.solve(model, problems.interval(0, top), theta, criterion="A", solver=ASCENT))

    check_grads(jax.jit(best), (jnp.array([1.0, 5, 2, 1.5]), 10.0), order=1, atol=1e-4, rtol=1e-4)


@pytest.mark.slow
def test_a_value_has_a_gradient_where_the_optimum_is_not_unique():
    def best(radius):
        model = fl.GLM(lambda x: jnp.array([1, radius * jnp.cos(x[0]), radius * jnp.sin(x[0])]), "identity")
        return fl.solve(model, problems.interval(0, 20), np.zeros(3), solver=ASCENT).log_det

    for both in (jax.value_and_grad(best), jax.jit(jax.value_and_grad(best))):
        assert both(2.0) == pytest.approx((np.log(4), 2), abs=1e-5)


def test_a_designs_derivatives_on_a_constraint(line):
    # The constraint holds the upper point at c, and the lower one is where (c - x)^2 w(a + b x) is greatest.
    a, b, c = 0.5, 2.0, 0.1
    design = fl.optimal_design(
        line, fl.Space({"x": fl.Continuous(-9, 9)}, constraints=f"x^3 <= {c**3}"), [a, b]
    )
    x = design.points[0, 0]
    t = np.tanh((a + b * x) / 2)
    assert 2 / (c - x) + b * t == pytest.approx(0, abs=1e-5)
    bend = b * (1 - t**2) / 2
    expected = -np.array([bend, t + bend * x]) / (2 / (c - x) ** 2 + b * bend)
    np.testing.assert_allclose(design.derivatives().points[:, 0], [expected, [0, 0]], atol=1e-6)


@pytest.mark.slow
def test_an_ode_has_the_derivatives_of_its_closed_form():
    ode = problems.chain()
    closed = fl.Nonlinear(lambda x, k: k[0] / (k[0] - k[1]) * (jnp.exp(-k[1] * x[0]) - jnp.exp(-k[0] * x[0])))
    expected = fl.optimal_design(closed, ode.space, ode.theta).derivatives()
    np.testing.assert_allclose(ode.solve().derivatives().points, expected.points, rtol=1e-3)


@pytest.mark.slow
def test_a_point_follows_a_kink_and_a_pole_does_not_converge():
    def best(knot, pole):
        model = fl.Nonlinear(
            lambda x, t: t[0] + t[1] * x[0] + t[2] * jnp.maximum(x[0] - knot, 0) + t[2] * pole / (x[0] - 0.71)
        )
        solution = fl.solve(model, problems.interval(0, 1), np.ones(3), solver=ASCENT)
        return jnp.array([solution.log_det, solution.points[1, 0]]), solution.converged

    slopes = jax.jit(jax.jacrev(best, has_aux=True))
    for knot in (0.3, 0.5):  # the determinant goes as (knot (1 - knot))^2
        found, converged = slopes(knot, 0.0)
        assert converged
        np.testing.assert_allclose(found, [2 / knot - 2 / (1 - knot), 1], atol=1e-3)
    assert not slopes(0.3, 1.0)[1]


def test_a_designs_point_follows_a_knot_that_is_a_parameter():
    model = fl.Nonlinear(lambda x, t: t[0] + t[1] * x[0] + t[2] * jnp.maximum(x[0] - t[3], 0) ** 2)
    moves = fl.optimal_design(model, problems.interval(0, 1), [1, 1, 1, 0.4]).derivatives()
    np.testing.assert_allclose(moves.points[:, 0, 3], [0, 1, 0.5, 0], atol=1e-3)


def precisions(function, *arguments):
    """Those of all the products in the second derivative of a function, where the caller's are low."""
    with jax.default_matmul_precision("bfloat16"):
        traced = jax.make_jaxpr(jax.hessian(jax.jit(function)))(*arguments)
    return {one.params["precision"] for one in equations(traced.jaxpr) if one.primitive.name == "dot_general"}


@pytest.mark.long
def test_derivative_rules_keep_the_full_precision_of_products(line, interval):
    def best(theta):
        return outputs(fl.solve(line, interval, theta, criterion="A", solver=ASCENT))

    assert precisions(best, jnp.array([0.5, 2.0])) == {(jax.lax.Precision.HIGHEST,) * 2}


def test_the_rule_for_guarded_slopes_keeps_it_too():
    guarded = with_finite_slopes(jnp.sqrt, smooth=True, order=2)
    assert precisions(guarded, jnp.array([0.5, 2.0])) == {(jax.lax.Precision.HIGHEST,) * 2}
