"""Designs against rival models: published optima, closed forms, and the equivalence theorem by SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jax_stats
from scipy import optimize, special, stats

import forlion_jax as fl
from forlion_jax.discrimination.divergence import residuals
from forlion_jax.models.responses import distributions

UNIT, DOSES = fl.Space({"x": fl.Continuous(-1, 1)}), fl.Space({"x": fl.Continuous(0.1, 5)})
MIXED = fl.Nonlinear.from_formula("log(V * x / (K + x) + F * x)", DOSES)
SATURATING = fl.Nonlinear.from_formula("log(V * x / (K + x))", DOSES)


def polynomial(degree, space=UNIT):
    return fl.Linear.from_formula(" + ".join(["1", *(f"I(x**{j})" for j in range(1, degree + 1))]), space)


def least(divergence, design, starts):
    """The least mean divergence on a design, and the parameters there."""
    shares = getattr(design, "counts", None) if isinstance(design, fl.ExactDesign) else design.weights
    options = {"xatol": 1e-10, "fatol": 1e-15}
    fits = [
        optimize.minimize(
            lambda theta: np.average(divergence(design.points[:, 0], theta), weights=shares),
            start,
            method="Nelder-Mead",
            options=options,
        )
        for start in starts
    ]
    best = min(fits, key=lambda fit: fit.fun)
    return best.fun, best.x


def check_optimal(design, divergence, starts, low, high):
    value, closest = least(divergence, design, starts)
    assert design.converged
    assert design.value == pytest.approx(value, rel=1e-6)
    assert divergence(np.linspace(low, high, 2001), closest).max() < value * (1 + 2e-5)


def enzyme_divergence(x, theta):
    return np.log((x / (1 + x) + x) / (np.exp(theta[0]) * x / (np.exp(theta[1]) + x))) ** 2 / 2


@pytest.fixture(scope="module")
def enzyme():
    return fl.discriminate(MIXED, DOSES, [1, 1, 1], [(SATURATING, {"K": 1, "V": 1})])


def test_exponentials_against_a_quadratic():
    truth = fl.Nonlinear.from_formula("a + b * exp(x) + c * exp(-x)", UNIT)
    design = fl.discriminate(truth, UNIT, [4.5, -1.5, -2], [(polynomial(2), None)])
    np.testing.assert_allclose(design.points[:, 0], [-1, -0.669, 0.144, 0.957], atol=1e-3)
    np.testing.assert_allclose(design.weights, [0.253, 0.428, 0.247, 0.072], atol=1e-3)
    assert (2 * design.value, design.converged) == (pytest.approx(0.00108672, abs=1e-8), True)


def test_a_nonlinear_rival(enzyme):
    np.testing.assert_allclose(enzyme.points[:, 0], [0.1, 1.569, 5], atol=1e-3)
    np.testing.assert_allclose(enzyme.weights, [0.294, 0.5, 0.206], atol=1e-3)
    assert (2 * enzyme.value, enzyme.converged) == (pytest.approx(0.00513018, abs=1e-8), True)
    np.testing.assert_allclose(
        np.log(enzyme.rivals[0]), least(enzyme_divergence, enzyme, [[2, 2]])[1], atol=1e-5
    )
    assert "rival 1 is closest at" in str(enzyme)


def test_other_designs_are_judged_with_the_rival_fitted_again(enzyme, tmp_path):
    exact = fl.exact_design(enzyme, 7, grid={"x": 0.5})
    even = fl.evaluate(MIXED, DOSES, [1, 1, 1], [0.1, 1, 3, 5], [1] * 4, criterion=enzyme.criterion)
    for design in (exact, even):
        value = least(enzyme_divergence, design, [[2, 2]])[0]
        assert design.value == pytest.approx(value, rel=1e-6)
        assert fl.efficiency(design, enzyme) == pytest.approx(value / enzyme.value, rel=1e-6)
    assert exact.efficiency == pytest.approx(exact.value / enzyme.value)
    assert 0 < even.efficiency_bound < even.value / enzyme.value
    enzyme.save(tmp_path / "design.json")
    assert str(loaded := fl.load(tmp_path / "design.json")) == str(enzyme)
    assert fl.efficiency(even, loaded) == pytest.approx(even.value / enzyme.value, rel=1e-6)
    for refused in (
        enzyme.derivatives,
        enzyme.efficiencies,
        lambda: fl.exact_design(enzyme, 8, blocks=fl.Blocks(4)),
    ):
        with pytest.raises(fl.DesignError, match=r"one value of theta|independent runs"):
            refused()


@pytest.mark.long
def test_a_compromise_with_estimation_meets_its_equivalence_theorem(enzyme):
    both = fl.compromise([enzyme, fl.optimal_design(MIXED, DOSES, [1, 1, 1])])
    value, closest = least(enzyme_divergence, both, [[2, 2]])
    assert both.converged
    assert both.efficiencies()[0] == pytest.approx(value / enzyme.value, rel=1e-6)

    def rows(x):
        return np.column_stack([x / (1 + x), -x / (1 + x) ** 2, x]) / (x / (1 + x) + x)[:, None]

    grid, made = np.linspace(0.1, 5, 2001), rows(both.points[:, 0])
    variances = (rows(grid) @ np.linalg.inv(both.weights * made.T @ made) * rows(grid)).sum(axis=1)
    assert (enzyme_divergence(grid, closest) / value + variances / 3).max() / 2 < 1 + 2e-5


@pytest.mark.long
def test_two_weighted_rivals():
    design = fl.discriminate(
        polynomial(3), UNIT, [0, 1, 1, 1], [(polynomial(1), None), (polynomial(2), None)], weights=[1, 9]
    )
    x, grid, total = design.points[:, 0], np.linspace(-1, 1, 2001), 0
    for degree, weight, closest in zip((1, 2), (0.1, 0.9), design.rivals, strict=True):
        fitted = np.polyfit(x, x + x**2 + x**3, degree, w=np.sqrt(design.weights))
        np.testing.assert_allclose(closest, fitted[::-1], atol=1e-6)
        total += weight * (grid + grid**2 + grid**3 - np.polyval(fitted, grid)) ** 2 / 2
    assert design.converged
    assert total.max() == pytest.approx(design.value, rel=1e-5)


@pytest.mark.long
def test_a_logit_against_a_probit():
    space = fl.Space({"x": fl.Continuous(-4, 6)})
    logit, probit = (fl.GLM.from_formula("x", space, link) for link in ("logit", "probit"))

    def divergence(x, theta):
        p, eta = special.expit(x), theta[0] + theta[1] * x
        return special.rel_entr(p, special.ndtr(eta)) + special.rel_entr(1 - p, special.ndtr(-eta))

    check_optimal(fl.discriminate(logit, space, [0, 1], [(probit, [0, 1])]), divergence, [[0, 0.5]], -4, 6)


@pytest.mark.long
def test_a_start_in_the_wrong_valley_gives_no_false_bound():
    truth = fl.Nonlinear.from_formula("a * exp(-(x + 0.5)**2 / 0.08) + 0.3 * exp(-(x - 0.6)**2 / 0.05)", UNIT)
    rival = fl.Nonlinear.from_formula("a * exp(-(x - c)**2 / 0.05)", UNIT)

    def divergence(x, theta):
        bumps = np.exp(-((x + 0.5) ** 2) / 0.08) + 0.3 * np.exp(-((x - 0.6) ** 2) / 0.05)
        return (bumps - theta[0] * np.exp(-((x - theta[1]) ** 2) / 0.05)) ** 2 / 2

    with pytest.warns(RuntimeWarning, match="did not settle"):
        design = fl.discriminate(truth, UNIT, [1], [(rival, [0.3, 0.6])])
    value = least(divergence, design, [[1, centre] for centre in np.linspace(-1, 1, 9)])[0]
    assert design.value == pytest.approx(value, rel=1e-5)
    # Two runs at the peaks, of which the rival can match either, have this value at best.
    high, low = 1 / 2, 0.3**2 / 2
    assert 0.95 < design.efficiency_bound <= value / (high * low / (high + low)) + 1e-4


@pytest.mark.slow
def test_a_lognormal_against_a_gamma_by_quadrature():
    def lognormal(y, x, theta):
        return jax_stats.norm.logpdf(jnp.log(y), theta[0] * x[0] ** 2, 0.5) - jnp.log(y)

    def gamma(y, x, theta):
        return jax_stats.gamma.logpdf(y, 4.0, scale=jnp.exp(theta[0] + theta[1] * x[0]) / 4)

    def divergence(x, theta):
        gap = x**2 - theta[0] - theta[1] * x + np.log(4)
        return -stats.norm(0, 0.5).entropy() - 4 * gap + np.exp(gap + 0.125) + special.gammaln(4)

    design = fl.discriminate(
        fl.Likelihood(lognormal, "positive"), UNIT, [1], [(fl.Likelihood(gamma, "positive"), [0, 0])]
    )
    check_optimal(design, divergence, [[0.5, 0.1]], -1, 1)


def test_the_residuals_of_each_family_sum_to_its_divergence(x64):
    def ours(truth, rival):
        return jax.jit(lambda *pair: jnp.square(residuals(*pair)).sum())(truth, rival)

    counts, logs = np.arange(200), np.log([[3.0], [5.0]])[:, 0]
    for dispersion, each in ((0.0, stats.poisson([[3], [5]])), (0.5, stats.nbinom(2, [[2 / 5], [2 / 7]]))):
        pair = (distributions.Count(log_mean, dispersion) for log_mean in logs)
        assert ours(*pair) == pytest.approx(special.rel_entr(*each.pmf(counts[:100])).sum())
    one, other = stats.gamma(2, scale=1.5), stats.gamma(2, scale=2.5)
    expected = one.expect(lambda y: one.logpdf(y) - other.logpdf(y))
    assert ours(*(distributions.Gamma(log_mean, 0.5) for log_mean in logs)) == pytest.approx(expected)
    covariance, variances, gap = np.array([[1, 0.6], [0.6, 2]]), np.array([3, 0.5]), np.array([1, -2.0])
    rival = distributions.Gaussian.of(gap, variances)
    for matrix, truth in (
        (covariance, distributions.CorrelatedGaussian(np.zeros(2), np.linalg.cholesky(covariance))),
        (np.diag([1.0, 2]), distributions.Gaussian.of(np.zeros(2), np.array([1.0, 2]))),
    ):
        expected = ((matrix.diagonal() + gap**2) / variances).sum() - 2 - np.log(np.linalg.det(matrix) / 1.5)
        assert ours(truth, rival) == pytest.approx(expected / 2)


@pytest.mark.parametrize(
    ("theta", "rivals", "message"),
    [
        ([1, 2], [(polynomial(2), None)], "special case of rival 1"),
        ([1, 2], [(fl.GLM.from_formula("x", UNIT), [0, 1])], "same kind of response"),
        ([1, 2], [polynomial(0)], "list of pairs"),
        (fl.Draws([[1, 2], [1, 3]]), [(polynomial(0), None)], "must be one value"),
    ],
)
def test_bad_input(theta, rivals, message):
    with pytest.raises(fl.DesignError, match=message):
        fl.discriminate(polynomial(1), UNIT, theta, rivals)
