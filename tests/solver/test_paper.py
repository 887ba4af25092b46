"""The paper's problems, and its tables."""

import numpy as np
import oracle
import problems
import pytest

import forlion_jax as fl


def twins(design):
    """Pairs at the same levels and within half a percent of each range."""
    reach = [
        0.005 * (f.high - f.low) if isinstance(f, fl.Continuous) else 0 for f in design.space.factors.values()
    ]
    close = (np.abs(design.points[:, None] - design.points) <= reach).all(axis=2)
    return np.argwhere(np.triu(close, 1))


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name == "surface_draws")) for name in problems.PAPER],
)
def test_reaches_the_optimum_on_three_seeds(name):
    problem = problems.PAPER[name]()
    for seed in range(3):
        design = problem.solve(seed=seed)
        assert design.converged
        assert design.exhaustive
        assert design.efficiency_bound >= 0.999999
        assert problem.efficiency(design.log_det) == pytest.approx(1, abs=1e-6)
        assert len(design.points) <= (problem.most_points or 21)
        assert not len(twins(design))
        assert design.weights.sum() == pytest.approx(1, abs=1e-12)
        assert design.iterations <= 15


@pytest.mark.slow
@pytest.mark.parametrize("name", ["flies", "esd"])
def test_device_search(name):
    problem = problems.PAPER[name]()
    for seed in range(3):
        design = problem.solve(search="device", seed=seed)
        assert design.converged
        assert problem.efficiency(design.log_det) == pytest.approx(1, abs=1e-6)
        assert len(design.points) == problem.most_points


def test_esd_bound_and_information_hold_against_numpy(esd):
    theta = problems.esd().theta
    dense = oracle.lattice(np.linspace(25, 45, 4001), *[[-1, 1]] * 4)
    assert oracle.glm_bound(oracle.esd_h, "logit", theta, esd, dense) >= esd.efficiency_bound - 1e-10
    expected = oracle.glm_information(oracle.esd_h, "logit", theta, esd.points, esd.weights)
    np.testing.assert_allclose(esd.information, expected, rtol=1e-10, atol=1e-13)
    assert esd.det == pytest.approx(1.268957e-05, rel=1e-5)
    assert esd.value == esd.log_det


@pytest.mark.slow
def test_designs_from_draws_are_close_to_the_priors():
    problem = problems.esd_prior()
    reference = problem.solve()
    assert 0 < reference.integration_error < 1e-6
    rng = np.random.default_rng(0)
    # The paper's ranges are of six samples each: 99.75% to 99.90%, and 99.94% to 99.98%.
    for count, low, high in [(100, 0.9975, 0.9995), (1000, 0.9994, 0.99995)]:
        samples = rng.uniform(problems.ESD_LOWER, problems.ESD_UPPER, (6, count, 7))
        found = [fl.efficiency(problem._replace(theta=fl.Draws(s)).solve(), reference) for s in samples]
        assert low <= np.median(found) <= high


def test_the_pilot_doses_are_40_percent_efficient(flies):
    problem = problems.flies()
    pilot = fl.evaluate(problem.model, problem.space, problem.theta, np.arange(80, 201, 20), [500] * 7)
    assert fl.efficiency(pilot, flies) == pytest.approx(0.4045, abs=5e-5)
    assert pilot.efficiency_bound < 0.4045
    assert not pilot.converged
