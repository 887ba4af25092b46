"""Fits of statsmodels and distributions of NumPyro, as theta."""

import re
import warnings

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import forlion_jax as fl
from forlion_jax.models.binding import bind
from forlion_jax.parameters.prior import Rules

SPACE, FAMILIES = fl.Space({"x": fl.Continuous(0, 2)}), sm.families
RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.uniform(0, 2, 80), "t": RNG.uniform(1, 3, 80), "g": np.arange(80) // 4})
DATA = DATA.assign(n=RNG.negative_binomial(2, 2 / (2 + np.exp(1 + DATA.x))), y=RNG.gamma(4, np.exp(DATA.x)))
DATA["b"] = 1 * (DATA.n > 6)

pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels")


def taken(fit, link="log"):
    return bind(fl.GLM.from_formula("x", SPACE, link), SPACE, fit).theta


def poisson(**options):
    return smf.glm("n ~ x", DATA, family=FAMILIES.Poisson(), **options)


@pytest.mark.parametrize("removed", [False, True])
@pytest.mark.parametrize("name", ["offset", "exposure"])
def test_an_offset_is_refused_with_advice(name, removed):
    for fit in (poisson(**{name: DATA.t}).fit(), smf.poisson("n ~ x", DATA, **{name: DATA.t}).fit(disp=0)):
        sample, prior = fl.Draws.from_normal(fit, draws=4), fl.Prior(fit)
        if removed:
            fit.remove_data()
        for theta in (fit, sample, prior):
            with pytest.raises(fl.DesignError, match=r"offset or an exposure.*add it to the intercept"):
                taken(theta)


def test_an_offset_that_changes_no_information_is_taken():
    fit = smf.glm("y ~ x", DATA, offset=DATA.t).fit()
    np.testing.assert_array_equal(taken(fit, "identity"), fit.params)
    np.testing.assert_allclose(taken(poisson(offset=0 * DATA.t).fit()), poisson().fit().params)


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("y", FAMILIES.InverseGaussian(FAMILIES.links.Log())),
        ("y", FAMILIES.Tweedie(var_power=1.5)),
        ("y", FAMILIES.Gaussian(FAMILIES.links.Log())),
        ("n", FAMILIES.Poisson(FAMILIES.links.Sqrt())),
    ],
)
def test_the_advice_for_another_family_has_that_familys_information(response, family):
    fit = smf.glm(f"{response} ~ x", DATA, family=family).fit()
    with pytest.raises(fl.DesignError, match="another kind of model") as caught:
        taken(fit)
    mean, variance = re.search(
        r"from_formula\('(.*?)', space, variance='(.*?)', quasi=True", str(caught.value)
    ).groups()
    model = fl.Nonlinear.from_formula(mean, SPACE, variance=variance, quasi=True)
    found = fl.information(model, fit.params.to_numpy(), DATA[["x"]].to_numpy(), np.ones(80) / 80)
    np.testing.assert_allclose(80 * np.asarray(found), np.linalg.inv(fit.cov_params()), rtol=1e-3)


def test_a_negative_binomial_with_its_own_alpha():
    fit = smf.negativebinomial("n ~ x", DATA).fit(disp=0)
    with pytest.raises(fl.DesignError, match="family='negative_binomial'"):
        taken(fit)
    model = fl.GLM.from_formula("x", SPACE, family="negative_binomial")
    with pytest.warns(UserWarning, match=f"dispersion={fit.params['alpha']:.4g}"):
        np.testing.assert_array_equal(fl.optimal_design(model, SPACE, fit).theta, fit.params[:2])
    with pytest.raises(fl.DesignError, match=re.escape("mean**1.5'")):
        taken(sm.NegativeBinomialP.from_formula("n ~ x", DATA, p=1.5).fit(disp=0, maxiter=200))


@pytest.mark.parametrize(
    ("fitted", "link", "message"),
    [
        (lambda: smf.wls("y ~ x", DATA, weights=DATA.t).fit(), "identity", "with weights"),
        (lambda: poisson(var_weights=DATA.t).fit(), "log", "with weights"),
        (lambda: poisson().fit(scale="X2"), "log", "a dispersion of"),
        (lambda: smf.gee("n ~ x", "g", DATA, family=FAMILIES.Poisson()).fit(), "log", "correlated runs"),
        (lambda: poisson().fit_constrained("x = 1"), "log", "under constraints"),
        (lambda: smf.poisson("n ~ x", DATA).fit_constrained("x = 1", disp=0), "log", "under constraints"),
        (lambda: smf.logit("b ~ x", DATA).fit_constrained("x = 1", disp=0), "logit", "under constraints"),
    ],
)
def test_what_is_dropped_is_named(fitted, link, message):
    fit = fitted()
    with pytest.warns(UserWarning, match=message):
        np.testing.assert_array_equal(taken(fit, link), fit.params)


def test_a_fit_without_its_data_or_with_frequencies():
    bare = smf.logit("b ~ x", DATA).fit(disp=0)
    bare.remove_data()
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(taken(bare, "logit"), bare.params)
        np.testing.assert_allclose(fl.Prior(bare).marginals[1].std(), bare.bse["x"])
    taken(poisson(freq_weights=DATA.g + 1).fit())


@pytest.mark.parametrize(
    "given",
    [
        dist.Normal(1, 2),
        dist.Uniform(1, 3),
        dist.LogNormal(0.2, 0.3),
        dist.Gamma(3, 2),
        dist.Beta(2, 5),
        dist.Exponential(4),
        dist.HalfNormal(2),
        dist.InverseGamma(9, 2),
        dist.Weibull(2, 3),
        dist.TruncatedNormal(1, 2, low=0),
        dist.Poisson(3),
        dist.Gumbel(1, 2),
    ],
    ids=lambda given: type(given).__name__,
)
def test_a_prior_of_numpyros_has_its_moments(given):
    rule = Rules(fl.Prior([given, 1.0])).gauss(np.array([40, 1]))
    mean = rule.weights @ rule.matrix[:, 0]
    variance = rule.weights @ (rule.matrix[:, 0] - mean) ** 2
    assert (mean, variance) == pytest.approx((float(given.mean), float(given.variance)), rel=1e-4)


def test_vectors_of_numpyros_and_scipys_newer_kind():
    prior = fl.Prior({"a": stats.Normal(mu=1, sigma=2), "b": dist.Normal(jnp.array([3.0, 4.0]), 0.5)})
    assert prior.names == ("a", "b[0]", "b[1]")
    assert [own.ppf(0.5) for own in prior.marginals] == [1, 3, 4]
    joint = Rules(fl.Prior(dist.MultivariateNormal(jnp.zeros(2), jnp.array([[1, 0.5], [0.5, 2]])))).gauss(
        np.array([3, 3])
    )
    np.testing.assert_allclose(joint.matrix.T * joint.weights @ joint.matrix, [[1, 0.5], [0.5, 2]])
    with pytest.raises(fl.DesignError, match="Draws"):
        fl.Prior(dist.Dirichlet(jnp.ones(3)))


def test_names_that_cannot_be_matched_get_a_warning_with_their_order():
    emax = fl.Nonlinear(lambda x, t: t[0] + t[1] * x[0] / (t[2] + x[0]))
    with pytest.warns(UserWarning, match="order that it was given in: 'e0', 'ed50', 'emax'"):
        bind(emax, SPACE, {"e0": 1, "ed50": 20, "emax": 5})
    with warnings.catch_warnings(action="error"):
        bind(emax, SPACE, {"b0": 1, "b1": 5, "b2": 20})
        bind(
            fl.Nonlinear(emax.mean, parameters=["e0", "emax", "ed50"]),
            SPACE,
            {"e0": 1, "ed50": 20, "emax": 5},
        )


def test_a_spline_whose_columns_are_numbered_from_one():
    model = fl.GLM.from_formula("bs(x, df=4)", SPACE)
    columns = {f"bs(x, df=4)[{j}]": j / 10 for j in (4, 3, 2, 1)}
    points = np.linspace(SPACE.factors["x"].low, SPACE.factors["x"].high, 9)
    design = fl.evaluate(model, SPACE, columns | {"Intercept": 0}, points, np.ones(9))
    np.testing.assert_allclose(design.theta, [0, 0.1, 0.2, 0.3, 0.4])
