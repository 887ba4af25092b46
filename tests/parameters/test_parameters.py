"""Draws and priors."""

import jax.numpy as jnp
import numpy as np
import oracle
import pandas as pd
import problems
import pytest
from scipy import integrate, stats

import forlion_jax as fl

POINTS, WEIGHTS = np.array([[-2.0], [0.5], [3.0]]), np.array([0.3, 0.3, 0.4])


def h(x):
    return 1.0, x


def expected_log_det(thetas, shares, design=None):
    points, weights = (POINTS, WEIGHTS) if design is None else (design.points, design.weights)
    return oracle.log_det(oracle.glm_information(h, "logit", thetas, points, weights, shares))


@pytest.mark.parametrize("count", [1, 3, 1500, 9000])
def test_weighted_draws(line, interval, count):
    rng = np.random.default_rng(count)
    matrix, shares = rng.normal([0, 1], [1, 0.2], (count, 2)), rng.random(count)
    design = fl.optimal_design(line, interval, fl.Draws(matrix, shares))
    assert design.converged
    assert design.log_det == pytest.approx(expected_log_det(matrix, shares, design), abs=1e-10)


def test_names_are_matched_where_both_sides_have_them(line, interval):
    named = fl.GLM(line.hfunc, "logit", parameters=["a", "b"])
    expected = expected_log_det([0.5, 2], None)
    backwards = {"b": 2, "a": 0.5}
    for theta in (
        backwards,
        pd.Series(backwards),
        fl.Draws(pd.DataFrame([backwards])),
        fl.Prior(backwards),
        fl.Prior(pd.Series(backwards)),
        [0.5, 2],
    ):
        assert fl.evaluate(named, interval, theta, POINTS, WEIGHTS).log_det == pytest.approx(expected)
    by_position = fl.evaluate(line, interval, backwards, POINTS, WEIGHTS)
    assert by_position.log_det == pytest.approx(expected_log_det([2, 0.5], None))


@pytest.mark.parametrize(
    "slope",
    [
        stats.uniform(0.1, 5),
        stats.norm(1, 2),
        stats.gamma(2),
        stats.lognorm(1),
        stats.beta(0.5, 0.5, scale=3),
        stats.triang(0.2, 0, 4),
        stats.t(3, 1, 0.3),
        stats.truncnorm(-1, 2, 1, 0.5),
    ],
    ids=lambda slope: slope.dist.name,
)
def test_marginals_against_adaptive_quadrature(line, interval, slope):
    def at(u):
        return oracle.glm_information(h, "logit", [0.3, slope.ppf(u)], POINTS, WEIGHTS)

    expected = oracle.log_det(integrate.quad_vec(at, 0, 1, epsrel=1e-7)[0])
    design = fl.evaluate(line, interval, fl.Prior([0.3, slope]), POINTS, WEIGHTS)
    assert design.integration_error < 1e-4
    assert design.log_det == pytest.approx(expected, abs=2 * design.integration_error + 1e-6)


def test_a_discrete_marginal(line, interval):
    slope, values = stats.poisson(2), np.arange(40)
    design = fl.evaluate(line, interval, fl.Prior([0.3, slope]), POINTS, WEIGHTS)
    assert design.log_det == pytest.approx(
        expected_log_det(oracle.lattice([0.3], values), slope.pmf(values)), abs=1e-5
    )


CORRELATED = stats.multivariate_normal([0.5, 1], [[0.04, 0.018], [0.018, 0.01]])


@pytest.mark.long
@pytest.mark.parametrize(
    ("density", "half_width"),
    [
        (CORRELATED.pdf, 0.3),
        (CORRELATED.pdf, 40),
        (lambda t: jnp.exp(-jnp.abs(t[0] - 0.5) * 4 - 30 * (t[1] - 1) ** 2), 2),
    ],
    ids=["cut off", "narrow", "jnp"],
)
def test_joint_densities_against_a_fine_grid(line, interval, density, half_width):
    centre, cells = np.array([0.5, 1]), (np.arange(600) + 0.5) / 300 - 1
    nodes = centre + min(half_width, 2) * oracle.lattice(cells, (np.arange(601) + 0.5) / 300.5 - 1)
    shares = density(nodes if half_width != 2 else nodes.T)
    design = fl.optimal_design(
        line, interval, fl.Prior.from_density(density, centre - half_width, centre + half_width)
    )
    assert design.converged
    assert design.log_det == pytest.approx(
        expected_log_det(nodes, np.asarray(shares, float), design), abs=1e-4
    )


@pytest.mark.slow
def test_a_density_with_a_step_in_plain_python(line, interval):
    prior = fl.Prior.from_density(lambda t: 7.0 if t[0] + t[1] < 1.9 else 0.0, [0, 0.5], [1, 1.5])
    design = fl.optimal_design(line, interval, prior)
    # Gauss rules on the two pieces, each of which has straight sides.
    unit, masses = np.polynomial.legendre.leggauss(20)
    u, v = oracle.lattice((unit + 1) / 2, (unit + 1) / 2).T
    a = np.concatenate([0.4 * u, 0.4 + 0.6 * u])
    heights = np.minimum(1.4 - a, 1)
    shares = np.outer([0.4, 0.6], np.outer(masses, masses)).ravel() * heights
    expected = expected_log_det(np.column_stack([a, 0.5 + np.tile(v, 2) * heights]), shares, design)
    assert design.converged
    assert design.log_det == pytest.approx(expected, abs=1e-4)


@pytest.mark.long
def test_a_flat_density_is_the_uniform_prior():
    problem = problems.esd_prior()
    design = problem._replace(
        theta=fl.Prior.from_density(lambda t: 1.0, problems.ESD_LOWER, problems.ESD_UPPER)
    ).solve()
    assert design.log_det == pytest.approx(problem.log_det, abs=1e-5)


@pytest.mark.slow
def test_a_prior_in_many_dimensions():
    """With normal marginals the linear predictor is normal, so the truth is a one-dimensional integral."""
    problem = problems.logit(1, 11)
    signs = np.random.default_rng(0).choice([-1, 1], (20, 11))
    problem = problem._replace(space=fl.Space(problem.space.factors, allowed=signs))
    prior = fl.Prior([stats.norm(mean, 0.15) for mean in problem.theta])
    design = problem._replace(theta=prior).solve(tol=1e-4)
    rows = np.column_stack([np.ones(len(design.points)), design.points])
    scores, shares = np.polynomial.hermite_e.hermegauss(60)
    eta = (rows @ problem.theta)[:, None] + 0.15 * np.linalg.norm(rows, axis=1)[:, None] * scores
    weights = design.weights * np.average(oracle.weight("logit", eta), axis=1, weights=shares)
    assert design.converged
    assert design.log_det == pytest.approx(oracle.log_det(rows.T @ (weights[:, None] * rows)), abs=1e-4)


@pytest.mark.long
def test_crossing_logits_name_the_place_and_the_draw():
    space = fl.Space({"dose": fl.Continuous(0, 10), "lot": fl.Discrete(["old", "new"])})
    model = fl.MLM.from_formula(["dose", "dose"], space, "cumulative", common="lot")
    good, bad = [-1, 0.2, 1, 0.1, 0.3], [-1, 0.3001, 1, 0.1, 0.3]
    with pytest.raises(
        fl.DesignError, match=r"logits 1 and 2 cross .* at dose = (10|9\.99\d*), lot = '\w+'\. "
    ):
        fl.optimal_design(model, space, bad)
    with pytest.raises(fl.DesignError, match=r"cross .* for draw 2 \(counting from 0\)"):
        fl.optimal_design(model, space, fl.Draws([good, good, bad, good]))
    with pytest.raises(fl.DesignError, match="that the prior allows"):
        fl.optimal_design(model, space, fl.Prior([-1, stats.uniform(0.1, 0.3), 1, 0.1, 0.3]))
    assert fl.optimal_design(model, space, fl.Draws([good, bad], [1, 0])).converged


@pytest.mark.long
def test_logits_that_cross_in_a_sliver_inside_the_range():
    model = fl.MLM(lambda x: jnp.array([[1, 0, 0], [0, 1, (x[0] - 3.21) ** 2]]), "cumulative")
    with pytest.raises(fl.DesignError, match=r"cross .* at x = 3\.2"):
        fl.optimal_design(model, fl.Space({"x": fl.Continuous(0, 10)}), [1e-9, 0, 1])
