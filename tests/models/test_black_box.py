"""A simulator in NumPy or SciPy, held against the closed form of what it simulates."""

import pickle

import jax
import numpy as np
import problems
import pytest
from scipy.integrate import solve_ivp

import forlion_jax as fl

SPACE = problems.interval(0, 20)


def decay(x, theta):
    return theta[0] * np.exp(-theta[1] * np.asarray(x))


def black_box(mean, **options):
    return fl.Nonlinear(mean, black_box=True, **options)


def efficiency(design, amount, rate):
    """Against equal weights at 0 and 1 / rate."""
    t = design.points[:, 0]
    rows = np.exp(-rate * t) * np.array([np.ones_like(t), -amount * t])
    return np.linalg.det(rows * design.weights @ rows.T) ** 0.5 / (amount / (2 * np.e * rate))


@pytest.mark.parametrize(("amount", "rate"), [(2, 0.5), (3e-9, 4e4), (1e12, 0.1)])
def test_any_units(amount, rate):
    design = fl.optimal_design(black_box(decay), SPACE, [amount, rate])
    assert (design.converged, design.thin) == (True, True)
    assert design.efficiency_bound <= efficiency(design, amount, rate)


def test_solve_ivp_with_times_and_names():
    def mean(x, theta):
        found = solve_ivp(
            lambda t, y: -theta["rate"] * y,
            (0, 20),
            [theta["amount"]],
            dense_output=True,
            rtol=1e-8,
            atol=1e-12,
        )
        assert (np.diff(x["t"]) >= 0).all()
        return found.sol(x["t"])[0]

    space = fl.Space({"t": fl.Times([(0, 20)] * 2)})
    design = fl.optimal_design(black_box(mean, named=True), space, {"amount": 2.0, "rate": 0.5}, tol=1e-4)
    assert design.converged
    assert design.log_det == pytest.approx(2 * np.log(4 / np.e), abs=2e-4)


@pytest.mark.filterwarnings("ignore:The design did not converge")
def test_the_bound_allows_for_a_simulator_that_rounds():
    design = fl.optimal_design(black_box(lambda x, t: decay(x, t).round(6)), SPACE, [2, 0.5])
    assert 0.99 < design.efficiency_bound <= efficiency(design, 2, 0.5)


def test_a_simulator_with_no_seed_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(fl.DesignError, match="fix its seed"):
        fl.optimal_design(black_box(lambda x, t: decay(x, t) + rng.normal()), SPACE, [2, 0.5])


def test_a_failure_names_the_point():
    def mean(x, theta):
        if x[0] == 20:
            raise RuntimeError("the reactor is empty")
        return decay(x, theta)

    with pytest.raises(fl.DesignError, match=r"x = \[20\].*the reactor is empty"):
        fl.optimal_design(black_box(mean), SPACE, [2, 0.5])


def test_numpy_code_without_the_flag_is_told_of_it():
    with pytest.raises(fl.DesignError, match="black_box=True"):
        fl.optimal_design(fl.Nonlinear(decay), SPACE, [2, 0.5])


def test_a_variance_may_be_one_too():
    """With a standard deviation in proportion to the mean, the quasi-information is that of log(mean)."""
    model = black_box(decay, variance=lambda x, t: decay(x, t) ** 2, quasi=True)
    design = fl.optimal_design(model, SPACE, [2, 0.5])
    assert design.log_det == pytest.approx(np.log(10**2 / 2**2), abs=1e-6)


@pytest.mark.long
def test_a_design_is_pickled_rounded_and_differentiated():
    design = pickle.loads(pickle.dumps(fl.optimal_design(black_box(decay), SPACE, [2, 0.5])))
    np.testing.assert_allclose(fl.exact_design(design, 4, grid={"x": 0.5}).points, [[0], [2]])
    assert design.derivatives().points[1, 0, 1] == pytest.approx(-1 / 0.5**2, rel=1e-2)


@pytest.mark.long
def test_a_fit_recovers_theta_in_double_precision():
    times = np.linspace(0, 6, 7)
    pilot = {"x": times, "y": decay(times, [2, 0.5]) + 1e-9 * (-1) ** np.arange(7)}
    found = fl.fit(black_box(decay), SPACE, pilot, "y", start=[1, 1])
    np.testing.assert_allclose(found.theta, [2, 0.5], rtol=1e-8)


def test_its_information_under_jit(x64):
    found = jax.jit(lambda theta: fl.information(black_box(decay), theta, [[0.0], [2]], [0.5, 0.5]))
    rows = np.array([[1, 0], [1 / np.e, -4 / np.e]])
    np.testing.assert_allclose(found(np.array([2, 0.5])), rows.T @ rows / 2, rtol=1e-7)


def test_two_of_them_never_share_compiled_code():
    for gain in (1, 3):
        found = fl.information(black_box(lambda x, t, gain=gain: gain * decay(x, t)), [2, 0.5], [[0.0]], [1])
        assert found[0, 0] == pytest.approx(gain**2)
