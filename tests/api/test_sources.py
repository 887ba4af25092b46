"""Parameters from where users have them."""

import warnings

import jax.numpy as jnp
import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import forlion_jax as fl

SPACE = fl.Space({"dose": fl.Continuous(1, 9), "lot": fl.Discrete(["a", "b"])})
MODEL = fl.GLM.from_formula("log(dose) * lot", SPACE)
POINTS, WEIGHTS = [[1, 0], [9, 0], [2, 1], [7, 1]], np.full(4, 0.25)
SAMPLE = np.random.default_rng(0).normal([-1, 0.5, 1, 0.1], 0.2, (200, 4))


def expected(theta):
    def h(dose, lot):
        return 1, lot, np.log(dose), lot * np.log(dose)

    return oracle.log_det(oracle.glm_information(h, "logit", theta, POINTS, WEIGHTS))


def found(theta, model=MODEL):
    return fl.evaluate(model, SPACE, theta, POINTS, WEIGHTS).log_det


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {"dose": rng.uniform(1, 9, 90), "lot": rng.choice(["a", "b"], 90), "y": rng.integers(0, 2, 90)}
    )


def test_a_statsmodels_result_is_matched_by_name(data):
    result = smf.logit("y ~ C(lot, Treatment('a')) * np.log(dose)", data).fit(disp=0)
    assert found(result) == pytest.approx(expected(result.params.to_numpy()), abs=1e-10)
    exog = sm.add_constant(data[["dose"]], prepend=False)
    result, line = sm.Logit(data["y"], exog).fit(disp=0), fl.GLM.from_formula("dose", SPACE)
    np.testing.assert_array_equal(
        fl.evaluate(line, SPACE, result, POINTS, WEIGHTS).theta, result.params[::-1]
    )


def test_another_link_or_reference_level_is_refused(data):
    with pytest.raises(fl.DesignError, match="fitted by the link 'probit'"):
        found(smf.probit("y ~ np.log(dose) * lot", data).fit(disp=0))
    with pytest.raises(fl.DesignError, match="reference level"):
        found(smf.logit("y ~ np.log(dose) * lot", data.replace({"a": "c"}).replace({"b": "a"})).fit(disp=0))


def test_draws_remember_their_link_and_doubtful_fits_are_refused(data):
    probit = fl.GLM.from_formula("log(dose) * lot", SPACE, "probit")
    fit = fl.fit(MODEL, SPACE, data, "y")
    for theta in (fit, fit.bootstrap(8), fl.Draws.from_normal(fit), fl.Prior.from_normal(fit)):
        with pytest.raises(fl.DesignError, match="fitted by the link 'logit'"):
            found(theta, probit)
    line, exog = fl.GLM.from_formula("dose", SPACE), sm.add_constant(data["dose"].to_numpy(), prepend=False)
    with pytest.raises(fl.DesignError, match="constant is not first"):
        found(sm.Logit(data["y"].to_numpy(), exog).fit(disp=0), line)
    with warnings.catch_warnings(action="ignore"):
        separated = smf.glm(
            "y ~ dose", data.assign(y=1 * (data["dose"] > 5)), family=sm.families.Binomial()
        ).fit()
    with pytest.raises(fl.DesignError, match="separated"):
        found(separated, line)


def test_posterior_draws():
    named = dict(reversed(list(zip(MODEL.parameters, jnp.asarray(SAMPLE).T, strict=True))))
    by_chain = {name: site.reshape(4, 50) for name, site in named.items()}
    frame = pd.DataFrame(named).assign(chain=1, lp__=-3.0)
    for posterior in (named, by_chain, frame, {"beta": SAMPLE}, {"beta": SAMPLE.reshape(2, 100, 4)}):
        assert found(fl.Draws(posterior)) == pytest.approx(expected(SAMPLE), abs=1e-6)
    mixed = fl.GLM(MODEL.hfunc, parameters=["a", "b[0]", "b[1]", "b[2]"])
    with pytest.warns(UserWarning, match="no parameter 'tau'"):
        value = found(fl.Draws({"tau": np.ones(200), "b": SAMPLE[:, 1:], "a": SAMPLE[:, 0]}), mixed)
    assert value == pytest.approx(expected(SAMPLE), abs=1e-10)


def test_a_mean_with_a_covariance(tmp_path):
    mean, root = SAMPLE[0], np.random.default_rng(1).normal(0, 0.2, (4, 4))
    covariance, names = root.T @ root, list(MODEL.parameters)
    nodes = stats.qmc.MultivariateNormalQMC(mean, covariance, rng=0).random(2**16)
    shuffled = pd.DataFrame(covariance, names, names).iloc[[2, 0, 3, 1], ::-1]
    priors = [
        fl.Prior.from_normal(dict(zip(names, mean, strict=True)), shuffled),
        fl.Prior(stats.multivariate_normal(mean, covariance)),
    ]
    for prior in priors:
        design = fl.evaluate(MODEL, SPACE, prior, POINTS, WEIGHTS)
        design.save(tmp_path / "design.json")
        assert design.log_det == pytest.approx(expected(nodes), abs=1e-4)
        assert found(fl.load(tmp_path / "design.json").theta) == pytest.approx(design.log_det, abs=1e-12)
    draws = fl.Draws.from_normal(mean, covariance, draws=40000).matrix
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=1e-12)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.01)
    assert found(fl.Prior.from_normal(mean, 0 * covariance)) == pytest.approx(expected(mean), abs=1e-10)


@pytest.mark.parametrize(
    "covariance", [None, [1, 1], [[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [[0, 1], [1, 1]], [[-1, 0], [0, 1]]]
)
def test_a_bad_covariance(covariance):
    with pytest.raises(fl.DesignError, match="`covariance`"):
        fl.Draws.from_normal([0, 0], covariance)
