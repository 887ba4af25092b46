"""The answer does not depend on units."""

import jax.numpy as jnp
import numpy as np
import oracle
import problems
import pytest

import forlion_jax as fl


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_dose_in_any_unit(flies, unit):
    problem = problems.flies()
    theta = problem.theta / unit ** np.array([0, 1, 2, 0, 1])
    design = fl.optimal_design(problem.model, fl.Space({"dose": fl.Continuous(0, 200 * unit)}), theta)
    assert design.converged
    np.testing.assert_allclose(design.points / unit, flies.points, atol=1e-3)
    assert design.log_det == pytest.approx(problem.log_det + 8 * np.log(unit), abs=1e-6)
    runs = fl.exact_design(design, 3500, grid={"dose": 20 * unit})
    np.testing.assert_allclose(runs.points.ravel() / unit, [0, 100, 140, 160])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("first", "last"), [(1990, 2030), (2015, 2025)])
def test_a_cubic_in_calendar_years(first, last, seed):
    space = fl.Space({"year": fl.Continuous(first, last)})
    model = fl.GLM.from_formula("year + I(year**2) + I(year**3)", space, "identity")
    design = fl.optimal_design(model, space, np.zeros(4), seed=seed)
    assert design.converged
    # Weights that are all but right gain less from a step than rounding takes from the score.
    for shift in np.linspace(1e-6, 1e-5, 5):
        points = design.points + shift * np.array([[0], [1], [-2], [0]])
        start = points, 0.25 + shift * np.array([-1, 1, 1, -1])
        assert fl.optimal_design(model, space, np.zeros(4), start=start, seed=seed).converged
    centred, half = np.array([-1, -(5**-0.5), 5**-0.5, 1]), (last - first) / 2
    np.testing.assert_allclose((design.points.ravel() - first) / half - 1, centred, atol=1e-3)
    expected = oracle.log_det(np.vander(centred).T @ np.vander(centred) / 4) + 12 * np.log(half)
    assert design.log_det == pytest.approx(expected, abs=4e-6)
    assert fl.exact_design(design, 8, grid={"year": 1}).counts.tolist() == [2, 2, 2, 2]


@pytest.mark.long
@pytest.mark.parametrize("link", oracle.DISTRIBUTIONS)
@pytest.mark.parametrize(
    ("low", "high", "centre"), [(-5e3, 5e3, 0), (0, 1e4, 3717.3), (0, 1e4, 6), (-1e5, 1e5, -6e4 - 77)]
)
def test_a_range_far_wider_than_the_part_that_matters(link, low, high, centre):
    model, space = fl.GLM(lambda x: jnp.array([1, x[0]]), link), fl.Space({"x": fl.Continuous(low, high)})
    for seed in range(3):
        design = fl.optimal_design(model, space, [-centre, 1], seed=seed)
        assert design.converged
        np.testing.assert_allclose(design.points.ravel() - centre, oracle.two_point_optimum(link), atol=3e-3)


def test_a_wide_range_beside_discrete_factors():
    problem = problems.esd()
    near, far = (
        fl.optimal_design(
            problem.model,
            fl.Space(problem.space.factors | {"voltage": fl.Continuous(25, high)}),
            problem.theta,
        )
        for high in (45, 20025)
    )
    assert far.log_det == pytest.approx(near.log_det, abs=7e-6)
    assert len(far.points) == 14


def test_a_log_dose_over_twelve_decades():
    model = fl.GLM(lambda x: jnp.array([1, jnp.log(x[0])]), "logit")
    design = fl.optimal_design(model, fl.Space({"dose": fl.Continuous(1e-12, 1)}), [-np.log(1e-9), 1])
    assert design.converged
    np.testing.assert_allclose(np.log(design.points.ravel() / 1e-9), [-1.5434046, 1.5434046], atol=3e-3)


def test_levels_a_thousandth_apart_stay_apart():
    model = fl.GLM(lambda x: jnp.array([1, x[0], x[1]]), "logit")
    plain, close = (
        fl.optimal_design(model, fl.Space({"x": fl.Continuous(-5, 5), "g": fl.Discrete(levels)}), theta)
        for levels, theta in [([0, 1], [0, 1, 0.01]), ([1, 1.001], [-10, 1, 10])]
    )
    assert close.log_det == pytest.approx(plain.log_det + 2 * np.log(0.001), abs=1e-6)
    assert sorted(close.points[:, 1]) == [1, 1, 1.001, 1.001]
    assert len(fl.exact_design(close, 40, grid={"x": 0.1}, method="forlion").points) == 4


def test_a_full_quadratic_on_a_lopsided_rectangle():
    space = fl.Space({"a": fl.Continuous(0, 55), "b": fl.Continuous(0.006, 0.01)})
    model = fl.GLM.from_formula("a * b + I(a**2) + I(b**2)", space, "identity")
    corner, edge, centre = 0.1458, 0.0802, 0.0962
    expected = [corner, edge, corner, edge, centre, edge, corner, edge, corner]
    design = fl.optimal_design(model, space, np.zeros(6))
    np.testing.assert_allclose(design.weights, expected, atol=1e-4)


def test_the_order_of_factors(esd):
    problem = problems.esd()
    space = fl.Space(dict(reversed(problem.space.factors.items())))
    design = fl.optimal_design(fl.GLM(lambda x: problem.model.hfunc(x[::-1]), "logit"), space, problem.theta)
    assert fl.efficiency(design, esd) == pytest.approx(1, abs=1e-6)
