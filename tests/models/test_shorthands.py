"""R's shorthands and the bases of `poly` and `bs`, against patsy, formulaic and SciPy."""

import pickle

import formulaic
import jax
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import interpolate, special

import forlion_jax as fl

pytestmark = pytest.mark.usefixtures("x64")

SPACE = fl.Space(
    {
        "x": fl.Continuous(2, 10),
        "k": fl.Discrete([0, 1, 2, 4, 8, 16]),
        "s": fl.Discrete([-1, 1]),
        "g": fl.Discrete(["a", "b", "c"]),
    }
)
# Evenly spread, so that patsy's quantiles are those of the range.
ROWS, LINE = np.arange(36), fl.Space({"x": fl.Continuous(2, 10)})
POINTS = np.c_[np.linspace(2, 10, 36), SPACE.factors["k"].codes[ROWS % 6], (-1) ** (ROWS // 5), ROWS // 2 % 3]
DATA = (
    pd.DataFrame(POINTS, columns=SPACE.names).astype({"k": int}).assign(g=np.array([*"abc"])[ROWS // 2 % 3])
)


def matrix(formula, points=POINTS, space=SPACE):
    return np.asarray(
        jax.jit(jax.vmap(fl.Linear.from_formula(formula, space).hfunc))(np.array(points, float))
    )


@pytest.mark.parametrize(
    ("formula", "in_full"),
    [
        ("~ . - 1", "x + k + s + g - 1"),
        ("y ~ .^2 - x:k", "(x + k + s + g)**2 - x:k"),
        ("cbind(dead, k) ~ .", "x + s + g"),
        ("quad(x, k)", "x + k + I(x**2) + I(k**2) + x:k"),
        ("~quad(.) - I(k^2)", "x + k + s + g + I(x**2) + (x + k + s + g)**2"),
        ("quad(x) * s", "(x + I(x**2)) * s"),
        ("quad(np.log(x), factor(k))", "np.log(x) * C(k) + I(np.log(x)**2)"),
        ("factor(k) + x:as.factor(k)", "C(k) + x:C(k)"),
        ("bs(x, df=6) * g", None),
        ("0 + bs(x, 5, degree=2, include_intercept=True)", None),
        ("bs(x, knots=[7, 3, 3], degree=2):bs(k, df=2, degree=1, knots=[4])", None),
        ("bs(x, knots=[4, 6], degree=0) + bs(x, df=1, degree=1)", None),
        ("bs(x, knots=[5], lower_bound=-1, upper_bound=12)", None),
    ],
)
def test_columns_names_and_terms_are_patsys(formula, in_full):
    expected, model = patsy.dmatrix(in_full or formula, DATA), fl.Linear.from_formula(formula, SPACE)
    about = expected.design_info
    assert list(model.parameters) == about.column_names
    assert model._traits.terms == {
        name: tuple(range(99)[own]) for name, own in about.term_name_slices.items()
    }
    np.testing.assert_allclose(matrix(formula), expected, atol=1e-12)


def test_splines_on_levels_and_past_the_range():
    np.testing.assert_allclose(
        matrix("0 + bs(k, df=5)", POINTS[:6]), patsy.bs(POINTS[:6, 1], df=5), atol=1e-12
    )
    x = np.linspace(0.5, 13, 9)
    expected = interpolate.BSpline(np.log([2] * 4 + [20**0.5] + [10] * 4), np.eye(5), 3)(np.log(x))
    np.testing.assert_allclose(
        matrix("0 + bs(log(x), 5, intercept=TRUE)", x[:, None], LINE), expected, atol=1e-9
    )
    np.testing.assert_array_equal(matrix("bs(x, knots=c(3, 4))"), matrix("bs(x, knots=[3, 4])"))


def test_polynomials():
    legendre = [(2 * n + 1) ** 0.5 * special.eval_legendre(n, (POINTS[:, 0] - 6) / 4) for n in range(6)]
    np.testing.assert_allclose(matrix("poly(x, 5)"), np.transpose(legendre), atol=1e-12)
    for formula, scale in (("0 + poly(k, 5)", 6), ("0 + poly(x, degree=3, raw=True)", 1)):
        expected = formulaic.model_matrix(formula, DATA)  # its 36 squares sum to 1
        assert fl.Linear.from_formula(formula, SPACE).parameters == tuple(expected.columns)
        np.testing.assert_allclose(matrix(formula.replace("True", "TRUE")), scale * expected, atol=1e-10)


def test_any_name_may_stand_behind_the_dot():
    names = [
        "dose (mg)",
        "1",
        "yield",
        "µg",
        "area (m²)",
        "_name0",
        "it's",
        "a^b",
        "x.1",
        "温度",
        ".",
        "quad",
        "pi",
    ]
    for pair in zip(names, names[1:] + names[:1], strict=True):
        space = fl.Space(dict.fromkeys(pair, fl.Continuous(0, 9)))
        found = fl.Linear.from_formula("quad(.)", space).hfunc(np.array([2.0, 3.0]))
        assert found.tolist() == [1, 2, 3, 4, 9, 6], pair
    space = fl.Space(dict.fromkeys(["yield", "x.1"], fl.Continuous(0, 9)))
    model = fl.Linear.from_formula("quad(.) - yield - I(x.1^2)", space)
    assert model.parameters == ("Intercept", "x.1", "I(`yield` ** 2)", "yield:x.1")


def test_an_mlms_term_has_the_parameters_of_every_logit():
    model = fl.MLM.from_formula(["~ poly(x, 2) + s:k", "k:s"], SPACE, "baseline", common="~ g")
    assert model._traits.terms == {"Intercept": (0, 4), "poly(x, 2)": (1, 2), "s:k": (3, 5), "g": (6, 7)}
    assert fl.Linear(lambda x: x)._traits.terms == {}


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x ~ k", "more than one"),
        ("y ~", "is empty"),
        ("quad()", r"quad\(a, b\)"),
        ("quad(x + k)", r"quad\(a, b\)"),
        ("quad(x, z)", "Unknown factor 'z'"),
        ("ploy(x, 2)", "Did you mean 'poly'"),
        ("factor(x)", "needs a discrete factor"),
        ("poly(s, 2)", "needs 3 levels"),
        ("poly(g, 2)", "categories"),
        ("poly(x, 0)", "whole number"),
        ("poly(x, 1e9)", "limit"),
        ("poly(x, 99):poly(x, 98):poly(x, 97):poly(x, 96)", "limit"),
        ("poly(x, k, degree=2)", r"quad\(a, b\)"),
        ("poly(x * k, 2)", "one factor"),
        ("poly(log(k), 2)", "finite"),
        ("poly(x, 2, raw='no')", "True or False"),
        ("bs(x, df=2)", "3 or more"),
        ("bs(x, df=4, knots=[3, 4])", "5 columns"),
        ("bs(x, knots=[2, 5])", "only the inner knots"),
        ("bs(x, knots=[3, 3, 3], degree=1)", "too often"),
        ("bs(x, lower_bound=11)", "upper bound"),
        ("bs(x, space=1)", "Cannot read the arguments"),
        ("bs(x, df=__import__('os').getpid())", "Cannot read the arguments"),
    ],
)
def test_bad_shorthands(formula, message):
    with pytest.raises(fl.DesignError, match=message):
        fl.Linear.from_formula(formula, SPACE)


def information(formula, theta, space=LINE):
    return fl.information(fl.GLM.from_formula(formula, space, "log"), theta, POINTS[:, :1], np.ones(36))


def test_a_foreign_fit_is_taken_only_on_the_same_basis():
    even = DATA.assign(y=ROWS % 7 + ROWS // 4)
    uneven = even.assign(x=2 + (even["x"] - 2) ** 2 / 8)
    for formula, data in (("bs(x, df=4)", even), ("bs(x, knots=[5], lower_bound=0, upper_bound=11)", uneven)):
        fit = smf.poisson(f"y ~ {formula}", data).fit(disp=False)
        rows = np.asarray(patsy.dmatrix(formula, even))
        np.testing.assert_allclose(information(formula, fit), rows.T * fit.predict(even).to_numpy() @ rows)
    fit = smf.poisson("y ~ bs(x, df=4)", uneven).fit(disp=False)
    for theta in (fit, fl.Draws.from_normal(fit), fl.Prior.from_normal(fit)):
        with pytest.raises(fl.DesignError, match=r"not fitted on this model's columns.*lower_bound="):
            fl.optimal_design(fl.GLM.from_formula("bs(x, df=4)", LINE, "log"), LINE, theta)
    with pytest.warns(UserWarning, match="pass the fit itself"):
        information("bs(x, df=4)", fit.params)
    sides = formulaic.model_matrix("y ~ poly(x, 2)", even)
    with pytest.raises(fl.DesignError, match="raw=True"):
        information("poly(x, 2)", sm.OLS(sides.lhs, sides.rhs).fit())


@pytest.mark.slow
def test_a_basis_stays_with_its_model(tmp_path):
    """A second stage in a narrower space may use the fitted model, but not a new one of the same text."""
    model, narrow = fl.Linear.from_formula("poly(x, 2)", LINE), fl.Space({"x": fl.Continuous(4, 6)})
    fit = fl.fit(model, LINE, {"x": POINTS[:, 0], "y": ROWS % 7}, "y")
    design = fl.evaluate(model, narrow, fl.Draws.from_normal(fit, draws=2), [4, 5, 6], [1, 1, 1])
    design.save(tmp_path / "design.json")
    for back in (fl.load(tmp_path / "design.json"), pickle.loads(pickle.dumps(design))):
        np.testing.assert_allclose(back.model.hfunc(np.array([10.0])), np.sqrt([1, 3, 5]))
        for theta in (fit, back.theta):
            with pytest.raises(fl.DesignError, match="not fitted on this model's columns"):
                fl.optimal_design(fl.Linear.from_formula("poly(x, 2)", narrow), narrow, theta)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "points"),
    [
        ("poly(x, 3)", 6 + 4 * np.array([-1, -(0.2**0.5), 0.2**0.5, 1])),
        ("bs(x, df=3)", 6 + 4 * np.array([-1, -(0.2**0.5), 0.2**0.5, 1])),
        ("bs(x, knots=[3, 7], degree=1)", [2, 3, 7, 10]),
        ("bs(x, knots=[6, 6], degree=2)", [2, 4, 6, 8, 10]),
    ],
)
def test_the_known_optima_are_found_and_proved(formula, points):
    design = fl.optimal_design(fl.Linear.from_formula(formula, LINE), LINE, prove=True)
    assert design.converged
    assert design.proved
    np.testing.assert_allclose(design.points.ravel(), points, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["poly(x, 3)", "bs(x, df=3)"])
def test_a_basis_on_a_traced_range(formula):
    def second(high):
        space = fl.Space({"x": fl.Continuous(0, high)})
        return fl.solve(fl.Linear.from_formula(formula, space), space).points[1, 0]

    share = (1 - 0.2**0.5) / 2
    assert jax.jit(jax.value_and_grad(second))(3.0) == pytest.approx((3 * share, share), rel=1e-3)
