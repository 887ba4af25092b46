"""How designs depend on theta: Bayes, maximin, efficiencies under draws, and derivatives."""

import jax.numpy as jnp
import numpy as np
import oracle
import problems
import pytest
from problems import interval
from scipy import optimize, stats

import forlion_jax as fl
from forlion_jax.solver import optima

STUDY = problems.compartment()
DRAWS = STUDY.theta * np.exp(np.random.default_rng(0).normal(0, 0.3, (8, 3)))
SHARES, TIMES = np.arange(1, 9) / 36, np.geomspace(1e-3, 48, 4000)
LOGIT = oracle.two_point_optimum("logit")[1]


def logit_efficiencies(points, weights, lines):
    """Against the closed form: equal weights where the predictor is ±1.5434."""
    etas = lines[:, :1] + lines[:, 1:] * np.ravel(points)
    dets = [
        np.linalg.det(oracle.glm_information(lambda z: (1, z), "logit", [0, 1], e[:, None], weights))
        for e in etas
    ]
    return np.sqrt(dets) / (oracle.weight("logit", LOGIT) * LOGIT)


@pytest.mark.long
def test_the_reference_maximin_design():
    study = problems.logit_maximin()
    lines = np.array([[-a * b, b] for a, b in study.theta.matrix])
    for seed in range(3):
        design = study.solve(seed=seed)
        each = logit_efficiencies(design.points, design.weights, lines)
        assert design.converged
        assert 0.6813 < design.value < 0.6823
        assert design.value == pytest.approx(each.min(), rel=1e-6)
        np.testing.assert_allclose(design.efficiencies(), each, rtol=1e-6)
    grid = np.linspace(-5, 5, 41)
    rival = optimize.minimize(
        lambda z: -z[-1],
        np.append(np.full(41, 1 / 41), 0),
        bounds=[(0, 1)] * 42,
        constraints=[
            {"type": "eq", "fun": lambda z: z[:-1].sum() - 1},
            {"type": "ineq", "fun": lambda z: logit_efficiencies(grid, z[:-1], lines) - z[-1]},
        ],
        method="SLSQP",
    )
    assert 0.679 < -rival.fun < design.value / design.efficiency_bound
    mine = fl.evaluate(*study[:3], [-2, 0, 2], [1, 1, 1], robust="maximin")
    assert mine.value == pytest.approx(logit_efficiencies([-2, 0, 2], np.ones(3) / 3, lines).min(), rel=1e-6)
    assert mine.efficiency_bound == pytest.approx(mine.value / design.value, rel=2e-6)
    runs = fl.exact_design(design, 30, grid={"x": 0.25})
    assert runs.value == pytest.approx(
        logit_efficiencies(runs.points, runs.counts / 30, lines).min(), rel=1e-6
    )
    assert 0.985 < runs.efficiency == pytest.approx(runs.value / design.value)


def area_gradient(theta):
    return oracle.gradients(lambda x, t: t[2] * (1 / t[1] - 1 / t[0]), theta, [0])[0]


@pytest.mark.long
@pytest.mark.parametrize("robust", ["expected", "bayes", "maximin"])
def test_c_for_a_function_under_draws(robust):
    study = problems.compartment_area()._replace(theta=fl.Draws(DRAWS, SHARES), robust=robust)
    design, targets = study.solve(), np.array([area_gradient(theta) for theta in DRAWS])
    at, everywhere = (
        np.array([oracle.gradients(oracle.compartment, t, x) for t in DRAWS]) for x in (design.points, TIMES)
    )
    matrices = np.einsum("n,gnp,gnq->gpq", design.weights, at, at)
    np.testing.assert_allclose(design.information, np.tensordot(SHARES, matrices, 1), rtol=1e-9)
    solved = np.linalg.solve(design.information if robust == "expected" else matrices, targets[..., None])[
        ..., 0
    ]
    variances = np.sum(targets * solved, axis=1)
    assert design.converged
    if robust == "maximin":
        best = np.array(
            [oracle.least_variance(rows, target) for rows, target in zip(everywhere, targets, strict=True)]
        )
        assert design.value == pytest.approx((best / variances).min(), rel=1e-5)
        # Some weights on the worst draws must hold the sensitivity at 1.
        worst = best / variances < design.value * (1 + 1e-4)
        heights = (np.einsum("gnp,gp->ng", everywhere, solved) ** 2 / variances)[:, worst]
        assert -optimize.linprog(-np.ones(worst.sum()), A_ub=heights, b_ub=np.ones(len(TIMES))).fun > 1 - 1e-5
        return
    assert design.value == pytest.approx(SHARES @ variances)
    if robust == "bayes":
        heights = SHARES @ np.einsum("gnp,gp->gn", everywhere, solved) ** 2
    else:
        heights = np.einsum("g,h,gnh->n", SHARES, SHARES, (everywhere @ solved.T) ** 2)
    assert heights.max() < design.value * (1 + 1e-6)


def test_bayes_for_a_glm_with_discrete_factors():
    problem, draws = problems.esd(), problems.draws("esd_draws").matrix[:20]
    design = problem._replace(theta=fl.Draws(draws)).solve(robust="bayes")
    runs = fl.exact_design(design, 40, grid={"voltage": 0.5})
    every, heights = oracle.lattice(np.linspace(25, 45, 401), *[[-1, 1]] * 4), 0
    values = np.zeros(2)
    for theta in draws:
        matrices = [
            oracle.glm_information(oracle.esd_h, "logit", theta, *own)
            for own in ((design.points, design.weights), (runs.points, runs.counts / 40))
        ]
        rows = oracle.glm_rows(oracle.esd_h, "logit", theta, every)
        heights += np.sum(rows * np.linalg.solve(matrices[0], rows.T).T, axis=1) / 20
        values += oracle.log_det(np.array(matrices)) / 20
    assert design.converged
    assert heights.max() < 7 * (1 + 1e-6)
    np.testing.assert_allclose([design.value, runs.value], values)
    assert runs.efficiency > 0.99


@pytest.mark.slow
def test_bayes_i_under_a_prior():
    nodes, shares = np.polynomial.legendre.leggauss(40)
    model, prior = problems.michaelis().model, fl.Prior([2, stats.uniform(0.5, 3.5)])
    design, value = fl.optimal_design(model, interval(0, 10), prior, criterion="I", robust="bayes"), 0
    for k, share in zip(2.25 + 1.75 * nodes, shares / 2, strict=True):
        at, across = (
            oracle.gradients(lambda x, t: t[0] * x[0] / (t[1] + x[0]), [2, k], x)
            for x in (design.points, 5 + 5 * nodes)
        )
        value += share * np.trace(
            np.linalg.solve(oracle.information(at, design.weights), oracle.information(across, shares / 2))
        )
    assert design.converged
    assert design.value == pytest.approx(value, rel=1e-6)


def test_one_value_of_theta_is_a_local_design(line, interval):
    for robust, value in (("bayes", 2 * np.log(oracle.weight("logit", LOGIT) * LOGIT)), ("maximin", 1)):
        design = fl.optimal_design(line, interval, [0, 1], robust=robust)
        np.testing.assert_allclose(design.points.ravel(), [-LOGIT, LOGIT], atol=1e-5)
        assert design.value == pytest.approx(value)


@pytest.mark.slow
def test_efficiencies_come_from_a_batch(line, interval, monkeypatch):
    lines = np.random.default_rng(0).uniform([-1, 0.5], [1, 3], (optima.FEWEST_BATCHED + 11, 2))
    lines[7] = lines[3]
    design = fl.optimal_design(line, interval, [0, 1])
    monkeypatch.setattr(optima, "optimum", None)
    found = design.efficiencies(fl.Draws(lines))
    np.testing.assert_allclose(found, logit_efficiencies(design.points, design.weights, lines), rtol=1e-6)


@pytest.mark.slow
def test_efficiencies_against_singular_optima():
    draws = STUDY.theta * np.exp(np.random.default_rng(1).normal(0, 0.3, (32, 3)))
    runs = fl.exact_design(problems.compartment_area().solve(), 20, grid={"x": 0.25})
    expected = [
        oracle.least_variance(oracle.gradients(oracle.compartment, t, TIMES), area_gradient(t))
        / oracle.variance(oracle.gradients(oracle.compartment, t, runs.points), runs.counts, area_gradient(t))
        for t in draws
    ]
    np.testing.assert_allclose(runs.efficiencies(fl.Draws(draws)), expected, rtol=1e-5)


def test_a_draw_that_no_design_can_estimate_is_named():
    with pytest.raises(fl.DesignError, match=r"for theta = \[2, 0\]"):
        problems.logit_maximin()._replace(theta=fl.Draws([[0, 1]] * 8 + [[2, 0]]), robust="bayes").solve()


def test_derivatives_of_the_logistic_design(line, interval):
    a, b = 0.5, 2.0
    moves = fl.optimal_design(line, interval, [a, b]).derivatives()
    expected = [[[-1 / b, (a - z) / b**2]] for z in (-LOGIT, LOGIT)]
    np.testing.assert_allclose(moves.points, expected, atol=1e-5)
    np.testing.assert_allclose(moves.weights, np.zeros((2, 2)), atol=1e-5)


def test_a_point_on_the_boundary_stays():
    moves = problems.michaelis().solve().derivatives()
    np.testing.assert_allclose(moves.points[0], [[0, 100 / 169]], atol=1e-5)  # of 10 K / (10 + 2 K)
    assert not moves.points[1].any()


CASES = problems.NONLINEAR | {
    "flies": problems.flies,
    "esd": problems.esd,
    "I": lambda: STUDY._replace(criterion="I"),
    "Ds": lambda: STUDY._replace(criterion=fl.DsOptimality([0, 1])),
}


@pytest.mark.parametrize(
    "name",
    ["compartment_area", "I", "flies"]
    + [
        pytest.param(name, marks=pytest.mark.slow)
        for name in ("compartment_a", "compartment_peak", "Ds", "esd")
    ],
)
@pytest.mark.slow
def test_derivatives_match_differences_of_whole_solves(name):
    problem = CASES[name]()
    design = problem.solve()
    moves = design.derivatives()
    change = design.theta * np.random.default_rng(0).normal(size=len(design.theta))
    ends = [problem._replace(theta=design.theta + h * change).solve(tol=1e-9) for h in (5e-4, -5e-4)]
    same = [[np.abs(end.points - point).sum(axis=1).argmin() for point in design.points] for end in ends]
    for field in ("points", "weights"):
        expected = (getattr(ends[0], field)[same[0]] - getattr(ends[1], field)[same[1]]) / 1e-3
        found = getattr(moves, field) @ change
        np.testing.assert_allclose(found, expected, atol=2e-3 * max(np.abs(expected).max(), 0.1))


@pytest.mark.parametrize(
    ("hfunc", "space", "size"),
    [
        (lambda x: jnp.append(x, 1), fl.Space(dict.fromkeys("abc", problems.SIGNS)), 4),
        (lambda x: jnp.array([1, jnp.cos(x[0]), jnp.sin(x[0])]), interval(-4, 4), 3),
    ],
    ids=["either half fraction", "any rotation"],
)
def test_an_optimum_that_is_not_unique_says_so(hfunc, space, size):
    design = fl.optimal_design(fl.GLM(hfunc, "identity"), space, np.zeros(size))
    with pytest.raises(fl.DesignError, match="not unique"):
        design.derivatives()


def test_only_a_local_optimum_has_derivatives(line, interval):
    with pytest.raises(fl.DesignError, match="Only an optimal design"):
        fl.evaluate(line, interval, [0, 1], [-1, 1], [1, 1]).derivatives()
    with pytest.raises(fl.DesignError, match="one value of theta"):
        fl.optimal_design(line, interval, fl.Draws([[0, 1]])).derivatives()
