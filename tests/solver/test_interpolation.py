"""A slow model is solved through its interpolant, and held against the same model in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest

import forlion_jax as fl
from forlion_jax.solver import python_driver


def slowly(mean):
    """The same function, inside a loop as long as a solver's."""

    def looped(x, theta):
        return jax.lax.scan(
            lambda total, _: (total + mean(x, theta) / 32, None), 0 * mean(x, theta), length=32
        )[0]

    return looped


@pytest.fixture
def solved(monkeypatch):
    """Whether each series of rounds ran on the interpolant."""
    record, rounds = [], python_driver._rounds

    def recorded(problem, *rest):
        record.append(not problem.information.slow)
        return rounds(problem, *rest)

    monkeypatch.setattr(python_driver, "_rounds", recorded)
    return record


def decay(x, theta):
    return theta[0] * jnp.exp(-theta[1] * x[0])


def design_for(mean, space, theta, **options):
    return fl.optimal_design(fl.Nonlinear(slowly(mean)), space, theta, **options)


def efficiency_on_a_grid(design, gradient, grid):
    """The equivalence theorem's bound, from a gradient that is written out."""
    rows, others = gradient(design.points[:, 0]).T, gradient(grid).T
    inverse = np.linalg.inv(rows.T @ (design.weights[:, None] * rows))
    return rows.shape[1] / np.einsum("np,pq,nq->n", others, inverse, others).max()


@pytest.mark.parametrize("rate", [0.5, 3e4])
def test_exponential_decay_however_fast(rate, solved):
    design = design_for(decay, problems.interval(0, 20), [2, rate])
    assert solved == [True]
    assert design.converged
    np.testing.assert_allclose(design.points[:, 0] * rate, [0, 1], atol=1e-3)
    assert design.log_det == pytest.approx(2 * np.log(1 / (np.e * rate)), abs=1e-8)


@pytest.mark.parametrize(
    ("dosed", "after"), [(8.0, jnp.greater), (8.0, jnp.greater_equal), (2.5 * np.pi, jnp.greater)]
)
def test_a_second_dose_makes_a_jump(dosed, after, solved):
    def mean(x, theta):
        since = jnp.maximum(x[0] - dosed, 0)
        return decay(x, theta) + after(x[0], dosed) * theta[0] * jnp.exp(-theta[1] * since)

    def gradient(t):
        first, second = np.exp(-0.2 * t), np.asarray(after(t - dosed, 0)) * np.exp(-0.2 * (t - dosed))
        return np.array([first + second, -2 * (t * first + (t - dosed) * second)])

    design = design_for(mean, problems.interval(0, 20), [2, 0.2])
    assert solved[0]
    assert design.converged
    grid = np.append(np.linspace(0, 20, 20_001), dosed + 1e-9)
    assert efficiency_on_a_grid(design, gradient, grid) >= design.efficiency_bound - 1e-7


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_line_between_the_first_nodes_is_found(seed, solved):
    def line(t):
        return 9 * jnp.exp(-(((t - 13.37) / 0.02) ** 2))

    design = design_for(
        lambda x, t: t[0] + t[1] * (x[0] / 20 + line(x[0])), problems.interval(0, 20), [1, 1], seed=seed
    )
    assert solved == [True]
    np.testing.assert_allclose(design.points[:, 0], [0, 13.37], atol=1e-3)


def test_noise_leaves_the_last_word_to_the_model(solved):
    """A ripple, as a solver with a loose tolerance leaves, is higher than `tol` and too fine to fit."""

    def mean(x, theta):
        return decay(x, theta) * (1 + 1e-5 * jnp.sin(900 * x[0]))

    def gradient(t):
        return np.exp(-0.5 * t) * (1 + 1e-5 * np.sin(900 * t)) * np.array([np.ones_like(t), -2 * t])

    design = design_for(mean, problems.interval(0, 20), [2, 0.5])
    assert solved == [True, False]
    assert (
        efficiency_on_a_grid(design, gradient, np.linspace(0, 4, 400_001)) >= design.efficiency_bound - 1e-7
    )


def test_a_pole_is_still_refused():
    with pytest.raises(fl.DesignError, match=r"pole|not finite"):
        design_for(lambda x, t: t[0] + t[1] / (x[0] - np.e), problems.interval(0, 20), [1, 1])


@pytest.mark.long
@pytest.mark.parametrize(("robust", "criterion"), [("expected", "D"), ("bayes", "A")])
def test_two_factors_levels_responses_and_draws(robust, criterion, solved):
    def mean(x, theta):
        left = x[1] * jnp.exp(-(theta[1] + theta[2] * x[2]) * x[0])
        return theta[0] * jnp.array([left / (1 + left), jnp.sin(left)])

    factors = {"t": fl.Continuous(0, 10), "dose": fl.Continuous(0.5, 4), "group": fl.Discrete([0, 1])}
    given = fl.Space(factors), fl.Draws([[1, 0.5, 0.2], [2, 0.8, -0.1], [1.5, 0.3, 0.4]])
    aim = {"robust": robust, "criterion": criterion}
    design = design_for(mean, *given, **aim)
    assert solved == [True]
    assert design.converged
    assert design.value == pytest.approx(fl.optimal_design(fl.Nonlinear(mean), *given, **aim).value, rel=2e-6)


@pytest.mark.slow
def test_an_ode_with_a_dose():
    problem = problems.saturable()
    design = problem.solve(prove=True)
    assert (design.converged, design.proved) == (True, False)
    assert "loop of unknown length" in str(design)
    assert design.value == pytest.approx(problem.value, abs=1e-5)


def test_ctrl_c_keeps_the_design_with_a_bound_from_the_model():
    def stop(state):
        raise KeyboardInterrupt

    with pytest.raises(fl.Interrupted) as caught:
        design_for(decay, problems.interval(0, 20), [2, 0.5], callback=stop)
    design, grid = caught.value.design, np.linspace(0, 20, 200_001)
    true = efficiency_on_a_grid(
        design, lambda t: np.exp(-0.5 * t) * np.array([np.ones_like(t), -2 * t]), grid
    )
    assert 0.9 * true < design.efficiency_bound <= true + 1e-9
