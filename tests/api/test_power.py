"""The t and F tests of normal models, against closed forms."""

import mpmath as mp
import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.power import FTestAnovaPower, TTestIndPower

import forlion_jax as fl
from forlion_jax.analysis import wald

GROUPS = fl.Space({"g": fl.Discrete([1, 2, 3, 4])})
ONE_WAY = fl.Linear.from_formula("C(g)", GROUPS)
AT = {"theta": [0, 1, -1, 0], "sigma": 1}
SPACE = fl.Space({"x": fl.Continuous(-1, 1), "X": fl.Discrete(["a", "b", "c"])})
CELLS = {"x": [-1, 1] * 3, "X": list("aabbcc")}


@pytest.fixture(scope="module")
def runs():
    return fl.exact_design(fl.optimal_design(ONE_WAY, GROUPS), 12)


@pytest.fixture(scope="module")
def slopes():
    return fl.evaluate(fl.Linear.from_formula("X * x", SPACE), SPACE, points=CELLS, weights=[1] * 6)


def f_power(noncentrality, count, freedom):
    return stats.ncf.sf(stats.f.isf(0.05, count, freedom), count, freedom, noncentrality)


def test_a_one_way_layout(runs):
    for target in ("C(g)", "g", "factor(g)", ["g"], list(ONE_WAY.parameters[1:])):
        assert runs.power(target=target, **AT) == pytest.approx(0.339058, abs=1e-6)
    assert runs.power(target=1, **AT) == pytest.approx(0.191148, abs=1e-6)
    assert runs.sample_size("g", power=0.8, **AT) == 27
    assert runs.power(27, "g", **AT) == pytest.approx(FTestAnovaPower().power(0.5**0.5, 27, 0.05, 4))
    contrast = dict(zip(ONE_WAY.parameters[1:3], [1, -1], strict=True))
    assert runs.power(target=contrast, null=0.5, **AT) == pytest.approx(f_power(1.5**2 * 1.5, 1, 8))
    assert runs.power(target="g", null=[1, -1, 0], **AT) == pytest.approx(0.05)


@pytest.mark.slow
def test_a_term_whose_factor_needs_backticks():
    space = fl.Space({"lot no.": fl.Discrete([1, 2, 3, 4])})
    model = fl.Linear.from_formula("C(`lot no.`)", space)
    design = fl.evaluate(model, space, points=[1, 2, 3, 4], weights=[1] * 4)
    for target in ("lot no.", "`lot no.`", "factor(`lot no.`)"):
        assert design.power(12, target, **AT) == pytest.approx(0.339058, abs=1e-6)


def test_no_degrees_of_freedom(runs):
    with pytest.raises(fl.DesignError, match=r"no degrees of freedom.*at least 5 runs"):
        runs.power(4, "g", **AT)
    assert runs.sample_size("g", power=0.8, theta=[0, 1e4, 0, 0], sigma=1) == 5
    assert runs.standard_errors(4, 0, sigma=1) == pytest.approx(1)


def test_the_true_rank_and_the_runs_already_made():
    two = fl.evaluate(ONE_WAY, GROUPS, points=[1, 2], weights=[1, 1])
    assert two.power(10, 1, **AT) == pytest.approx(TTestIndPower().power(1, 5, 0.05))
    later = fl.evaluate(ONE_WAY, GROUPS, points=[3, 4], weights=[3, 3], existing=([1, 2], [3, 3]))
    assert later.power(target="g", **AT) == pytest.approx(0.339058, abs=1e-6)
    assert later.sample_size(1, power=0.15, **AT) == min(
        n for n in range(1, 9) if f_power(1.5, 1, n + 2) >= 0.15
    )


def test_terms_by_any_spelling_and_a_theta_that_names_some_parameters(slopes):
    at = {"theta": {"x:X[T.b]": 1.5, "X[T.c]": 1}, "sigma": 2}
    for target in ("X:x", "x : C(X)"):
        assert slopes.power(18, target, **at) == pytest.approx(f_power(6 * 1.5 / 4, 2, 12))
    assert slopes.power(18, "X", **at) == pytest.approx(f_power(6 * 2 / 3 / 4, 2, 12))
    assert slopes.power(18, ["X", "X:x"], **at) == pytest.approx(f_power(13 / 4, 4, 12))
    assert slopes.power(18, "x", **at, centred=False) == pytest.approx(0.05)
    with pytest.raises(fl.DesignError, match=r"Or name a term .*: 'X', 'X:x'"):
        slopes.power(18, "z", **at)
    with pytest.raises(fl.DesignError, match="Unknown parameter 'z'"):
        slopes.power(18, "x", theta={"z": 1}, sigma=1)


def test_without_theta(slopes, runs):
    np.testing.assert_allclose(slopes.standard_errors(18, "X", sigma=3), [3**0.5] * 2)
    assert slopes.standard_errors(18, "Intercept - 2 * x", sigma=1) == pytest.approx((5 / 6) ** 0.5)
    for call in (
        lambda: slopes.power(18, "x", sigma=1),
        lambda: slopes.sample_size("x", power=0.8, sigma=1),
        lambda: slopes.standard_errors(18, "exp(x)", sigma=1),
        lambda: slopes.standard_errors(18, "Intercept / x", sigma=1),
    ):
        with pytest.raises(fl.DesignError, match="`theta"):
            call()
    zeros, given = (fl.evaluate(ONE_WAY, GROUPS, theta, [1], [1]) for theta in ([0] * 4, AT["theta"]))
    assert ["theta" in repr(design) for design in (runs, zeros, given)] == [False, False, True]


@pytest.mark.slow
def test_a_nonlinear_model_has_the_wald_test():
    space = fl.Space({"x": fl.Continuous(0, 1)})
    design = fl.evaluate(fl.Nonlinear.from_formula(["a * x", "b * x"], space), space, [1, 2], [1], [1])
    expected = stats.norm.sf(1.959964 + np.array([1, -1]) * 3**0.5).sum()
    assert design.power(3, "a", sigma=1) == pytest.approx(expected)


@pytest.mark.parametrize("alpha", [0.9, 0.05, 1e-8, 1e-30])
def test_the_far_tails(alpha):
    """With 2 residual degrees of freedom, the power is elementary."""
    noncentrality = np.array([0, 1e-300, 1e-12, 0.1, 30, 1e4, 9e7, 2e8, 1e12, 1e31, np.inf])
    for count in (1, 2, 7, 200):
        gap = -np.expm1(np.log1p(-alpha) * 2 / count)
        expected = -np.expm1(np.log1p(-alpha) - noncentrality * gap / 2)
        np.testing.assert_allclose(wald.power(noncentrality, count, 2, alpha), expected, rtol=1e-6)


@pytest.mark.parametrize(("count", "freedom", "alpha"), [(1, 1, 1e-6), (3, 40, 1e-20), (12, 7, 0.05)])
def test_against_the_series_in_high_precision(count, freedom, alpha):
    with mp.workdps(50):
        below = freedom / (freedom + mp.mpf(wald.critical_value(count, freedom, alpha)))
        tails = [mp.betainc(freedom / 2, count / 2 + j, 0, below, regularized=True) for j in range(150)]
        assert float(tails[0]) == pytest.approx(alpha, rel=1e-9, abs=0)
        for half in (0.01, 2, 25):
            expected = sum(
                mp.exp(-half) * mp.mpf(half) ** j / mp.factorial(j) * t for j, t in enumerate(tails)
            )
            found = wald.power(np.array([2.0 * half]), count, freedom, alpha)
            np.testing.assert_allclose(found, float(expected), rtol=1e-9)


def test_very_many_runs_give_the_normal_test():
    shift, z = np.array([0, 0.5, 3, 9]), stats.norm.isf(5e-13)
    for freedom in (1e12, np.inf):
        expected = stats.norm.sf(z - shift) + stats.norm.sf(z + shift)
        np.testing.assert_allclose(wald.power(shift**2, 1, freedom, 1e-12), expected, rtol=1e-6)


def test_names_may_overlap_and_come_in_an_array(runs):
    for target in (["g", ONE_WAY.parameters[1]], np.array(ONE_WAY.parameters[1:])):
        assert runs.power(target=target, **AT) == pytest.approx(0.339058, abs=1e-6)


@pytest.mark.parametrize(
    ("text", "term"), [("a*b", "a:b"), ("b * a", "a:b"), ("a^2", r"I\(a"), ("a**2", r"I\(a")]
)
def test_a_term_in_another_programs_spelling_is_pointed_out(text, term):
    space = fl.Space(dict.fromkeys("ab", fl.Discrete([-1, 0, 1])))
    cells = {"a": [-1, 0, 1] * 3, "b": [-1] * 3 + [0] * 3 + [1] * 3}
    design = fl.evaluate(fl.Linear.from_formula("quad(.)", space), space, points=cells, weights=[1] * 9)
    at = {"theta": {"a": 1, "b": 1}, "sigma": 1}
    with pytest.warns(UserWarning, match=f"For the model's term, write '{term}"):
        found = design.power(18, text, **at)
    assert found == design.power(18, fl.COptimality(text), **at)
