"""Rounds that are run, watched and replaced by the user."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import problems
import pytest

import forlion_jax as fl
from forlion_jax.backend.settings import entry_point
from forlion_jax.solver.search.ascent import FULL, ascend
from forlion_jax.study.runs import Runs
from forlion_jax.study.study import Study

LOGIT = 1.5434046


def best_of_a_grid(sensitivity, space, key):
    factor = space.factors["x"]
    grid = jnp.linspace(factor.low, factor.high, 201)[:, None] + 0.01 * jax.random.uniform(key)
    return grid[jnp.argmax(jax.vmap(sensitivity)(grid))][None]


@pytest.mark.long
@pytest.mark.usefixtures("x64")
def test_steps_under_scan_never_lose_and_keep_a_true_bound():
    problem, solver = problems.esd(), fl.ForLion(search="ascent")

    def step(state, _):
        state = solver.step(state)
        return state, (state.value, state.efficiency_bound)

    first = jax.jit(solver.init)(*problem[:3])
    last, (values, bounds) = jax.lax.scan(step, first, length=6)
    assert (np.diff(values, prepend=first.value) > -1e-9).all()
    assert (bounds <= np.exp((values - problem.log_det) / 7) + 1e-8).all()
    assert first.efficiency_bound < 0.9 < 0.999999 < last.efficiency_bound
    assert (last.rounds, last.points.shape) == (6, (29, 5))
    assert last.value == pytest.approx(problem.log_det, abs=1e-6)


def test_the_history_and_the_callback_tell_the_same_story():
    problem, states = problems.esd(), []
    start = oracle.lattice([44, 45], *[[-1, 1]] * 4), np.ones(32)  # far enough off to take several rounds
    design = problem.solve(callback=states.append, seed=jax.random.key(3), start=start)
    history = design.history
    assert list(history) == ["value", "efficiency_bound", "points", "lbfgsb_iterations", "seconds"]
    assert len(history) == len(states) == design.iterations >= 2
    for state, row in zip(states, history.itertuples(), strict=True):
        matrix = oracle.glm_information(oracle.esd_h, "logit", problem.theta, state.points, state.weights)
        assert row.value == state.value == pytest.approx(oracle.log_det(matrix))
        assert row.efficiency_bound == state.efficiency_bound <= problem.efficiency(row.value) + 1e-8
        assert (row.points, row.seconds > 0) == (len(state.points), True)
    assert history["efficiency_bound"].iloc[-1] == design.efficiency_bound
    assert history["lbfgsb_iterations"].iloc[0] > 0
    np.testing.assert_array_equal(design.points, problem.solve(seed=3, start=start).points)
    assert not problem.solve(solver=fl.ForLion("ascent")).history["lbfgsb_iterations"].any()
    assert fl.evaluate(*problem[:3], design.points, design.weights).history.empty


def test_a_history_has_the_criterions_own_value():
    design = problems.compartment_area().solve()
    assert design.history["value"].iloc[-1] == pytest.approx(2193.88, abs=0.01)


@pytest.mark.parametrize("ball", [False, pytest.param(True, marks=pytest.mark.long)])
@entry_point
def test_every_start_of_a_long_ascent_reaches_its_own_peak(ball):
    """The sensitivity grows with the distance from the centre, so a start ends as far out as it can."""
    space = fl.Space(
        dict.fromkeys("abcd", fl.Continuous(-1, 1)), constraints=["a^2 + b^2 + c^2 + d^2 <= 1"] * ball
    )
    corners = oracle.lattice(*[[-0.5, 0.5]] * 4)
    problem, design, _ = Study.of(fl.Linear.from_formula(".", space), space, None).at(
        Runs.of(corners, np.ones(16))
    )
    rng = np.random.default_rng(0)
    starts = rng.uniform(0.05, 0.5, (301, 4)) * rng.choice([-1, 1], (301, 4))
    found = ascend(problem, problem.evaluate(design), starts, np.ones((301, 4)), FULL)
    np.testing.assert_array_equal(np.sign(found.points), np.sign(starts))
    np.testing.assert_allclose(np.square(found.points).sum(axis=1), 1 if ball else 4)
    np.testing.assert_allclose(np.exp(found.logs), 1 if ball else 17 / 5)


def test_lbfgsb_works_under_constraints():
    space = fl.Space(dict.fromkeys("ab", fl.Continuous(-1, 1)), constraints="a^2 + b^2 <= 1")
    design = fl.optimal_design(fl.GLM.from_formula("a * b", space), space, [0.3, 1, -2, 0.5])
    assert design.converged
    assert design.history["lbfgsb_iterations"].sum() > 0


@pytest.mark.parametrize(
    ("criterion", "weights"),
    [("D", [1 / 3] * 3), ("A", [0.25, 0.5, 0.25]), (fl.DsOptimality([2]), [0.25, 0.5, 0.25])],
)
def test_lift_one_alone_finds_the_weights(criterion, weights):
    space, solver = fl.Space({"x": fl.Discrete([-1, -0.5, 0, 0.7, 1])}), fl.ForLion(weights="lift_one")
    model = fl.GLM(lambda x: x[0] ** jnp.arange(3), "identity")
    start = [[-1], [-0.5], [0.7]], [1, 2, 3]
    design = fl.optimal_design(model, space, np.zeros(3), criterion=criterion, solver=solver, start=start)
    np.testing.assert_allclose(design.to_frame(), np.column_stack([[-1, 0, 1], weights]), atol=1e-5)


def test_only_the_users_points_enter(line, interval):
    offered, states = [], []

    def search(sensitivity, space, key):
        offered.append(point := best_of_a_grid(sensitivity, space, key))
        assert np.isfinite(jax.grad(sensitivity)(point[0])).all()
        return point

    solver, start = fl.ForLion(search, refine=None, merge=None), ([[-4], [5]], [1, 1])
    design = fl.optimal_design(
        line, interval, [0, 1], tol=1e-2, solver=solver, start=start, callback=states.append
    )
    assert set(design.points.ravel()) <= {-4, 5, *np.ravel(offered)}
    assert len(states) == len(offered) > 1
    assert design.efficiency_bound <= fl.efficiency(design, fl.optimal_design(line, interval, [0, 1]))


def test_a_useless_search_cannot_make_the_bound_false(line, interval):
    solver = fl.ForLion(lambda *_: jnp.array([[np.nan], [99.0]]), refine=None)
    with pytest.warns(RuntimeWarning, match="stopped improving"):
        design = fl.optimal_design(line, interval, [0, 1], solver=solver, start=([[-4], [5]], [1, 1]))
    assert design.efficiency_bound <= fl.efficiency(design, fl.optimal_design(line, interval, [0, 1])) < 0.6


def multiplicative(problem, points, weights):
    def update(_, weights):
        return weights * jax.vmap(fl.steps.sensitivity(problem, points, weights))(points) / 2

    return points, jax.lax.fori_loop(0, 50, update, 0.9 * weights + 0.1 / len(weights))


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_users_steps_under_jit(line, interval):
    solver = fl.ForLion(best_of_a_grid, weights=multiplicative, refine=fl.steps.refine, merge=fl.steps.merge)
    solution = jax.jit(lambda theta: fl.solve(line, interval, theta, solver=solver, tol=1e-4))(
        jnp.array([0.0, 1])
    )
    assert solution.converged
    assert solution.log_det == pytest.approx(2 * np.log(oracle.weight("logit", LOGIT) * LOGIT), abs=2e-4)


def test_the_built_in_steps_in_the_users_form(line, interval):
    solver = fl.ForLion(weights=fl.steps.newton, refine=fl.steps.refine, merge=fl.steps.merge)
    design = fl.optimal_design(line, interval, [0, 1], solver=solver)
    np.testing.assert_allclose(design.points.ravel(), [-LOGIT, LOGIT], atol=1e-5)


@pytest.mark.usefixtures("x64")
def test_the_value_and_the_sensitivity_are_the_textbooks(line, interval):
    states = []
    fl.optimal_design(line, interval, [0.5, 1], criterion="A", callback=states.append)
    problem, points, weights = (
        states[0].problem,
        jnp.array([[-2.0], [0.5], [1.0]]),
        jnp.array([0.5, 0.2, 0.3]),
    )

    def variance(points, weights):
        return jnp.trace(jnp.linalg.inv(fl.information(line, [0.5, 1], points, weights / weights.sum())))

    found, expected = (
        jax.value_and_grad(function, (0, 1))(points, weights)
        for function in (lambda *design: fl.steps.value(problem, *design), variance)
    )
    jax.tree.map(lambda one, other: np.testing.assert_allclose(one, other, rtol=1e-9), found, expected)
    sensitivity = jax.vmap(fl.steps.sensitivity(problem, points, weights))(points)
    np.testing.assert_allclose(sensitivity, 2 * (1 - expected[1][1] / expected[0]), rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"search": "newton"}, "Unknown search"),
        ({"weights": None}, "`weights`"),
        ({"search": lambda *_: jnp.zeros(3)}, r"Return \(m, 1\)"),
        ({"merge": lambda problem, points, weights: points}, "a pair"),
        ({"refine": lambda problem, points, weights: (points, 0 * weights)}, "no point"),
    ],
)
def test_bad_steps(line, interval, options, message):
    with pytest.raises(fl.DesignError, match=message):
        fl.optimal_design(line, interval, [0, 1], solver=fl.ForLion(**options))


@pytest.mark.slow
def test_a_search_may_close_over_a_traced_value_and_a_round_has_no_derivative(line, interval):
    def best(top):
        solver = fl.ForLion(lambda *_: top * jnp.linspace(0, 1, 5)[:, None], refine=None, merge=None)
        return fl.solve(line, fl.Space({"x": fl.Continuous(0, top)}), [0, 1], solver=solver).log_det

    assert jax.eval_shape(jax.vmap(jax.grad(best)), jnp.ones(3)).shape == (3,)
    with pytest.raises(fl.DesignError, match=r"fl\.solve"):
        jax.eval_shape(
            jax.grad(lambda theta: fl.ForLion("ascent").init(line, interval, theta).value), jnp.ones(2)
        )


def test_a_callbacks_problem_takes_steps_after_the_solve_in_single_precision(line, interval):
    states = []
    fl.optimal_design(line, interval, [0, 1], callback=states.append)
    problem, points, weights = states[0].problem, [[-1.0], [1.0]], [0.5, 0.5]
    assert fl.steps.value(problem, points, weights) == pytest.approx(
        2 * np.log(np.e / (1 + np.e) ** 2), rel=1e-12
    )
    assert fl.steps.sensitivity(problem, points, weights)([1.0]) == pytest.approx(2)
