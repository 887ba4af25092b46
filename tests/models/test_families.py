"""Gamma and negative binomial GLMs, against closed forms and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import forlion_jax as fl
from forlion_jax.models.binding import bind

SPACE = fl.Space({"x": fl.Continuous(0, 10)})
LINKS = {"log": "Log", "identity": "Identity", "inverse": "InversePower", "sqrt": "Sqrt"}
pytestmark = pytest.mark.filterwarnings("ignore:The .* link function does not respect")


def pilot(family):
    rng, x = np.random.default_rng(3), np.repeat([0.0, 5, 10], 20)
    rates = rng.gamma(2, (8 + x) / 2)
    return pd.DataFrame({"x": x, "y": rates if family == "gamma" else rng.poisson(rates)})


def test_overdispersion_moves_the_second_point_out(tmp_path):
    model = fl.GLM.from_formula("x", SPACE, family="negative_binomial", dispersion=0.5)
    design = fl.optimal_design(model, SPACE, [3, -1])
    assert design.points.ravel() == pytest.approx([0, 3], abs=1e-3)
    assert design.log_det == pytest.approx(1.003689, abs=1e-6)
    design.save(tmp_path / "design.json")
    again = fl.load(tmp_path / "design.json")
    assert (again.model.family, again.model.dispersion, again.model.link) == ("negative_binomial", 0.5, "log")


@pytest.mark.long
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("family", ["gamma", "negative_binomial"])
def test_a_fit_agrees_with_statsmodels_whose_fit_serves_as_theta(family, link):
    data, function = pilot(family), getattr(sm.families.links, LINKS[link])()
    theirs = (
        sm.families.Gamma(function, False)
        if family == "gamma"
        else sm.families.NegativeBinomial(function, 0.5)
    )
    theirs = smf.glm("y ~ x", data, family=theirs).fit(tol=1e-12)
    dispersion = theirs.scale if family == "gamma" else 0.5
    model = fl.GLM.from_formula("x", SPACE, link, family=family, dispersion=dispersion)
    ours = fl.fit(model, SPACE, data, "y")
    assert ours.theta == pytest.approx(theirs.params.values, rel=1e-5)
    assert ours.standard_errors == pytest.approx(theirs.bse.values, rel=1e-5)
    assert family != "gamma" or ours.dispersion == pytest.approx(theirs.scale, rel=1e-5)
    assert fl.optimal_design(model, SPACE, theirs).theta == pytest.approx(theirs.params.values)


@pytest.mark.long
@pytest.mark.parametrize("family", ["gamma", "negative_binomial"])
def test_simulations_and_bootstraps_have_the_spread_of_the_information(family):
    model = fl.GLM.from_formula("x", SPACE, family=family, dispersion=0.5)
    runs = fl.exact_design(fl.optimal_design(model, SPACE, [2, 0.1]), 100)
    assert list(runs.simulate(2000).standard_errors) == pytest.approx(list(runs.standard_errors()), rel=0.08)
    fitted = fl.fit(model, SPACE, pilot(family), "y")
    assert fitted.bootstrap(1000).matrix.std(axis=0) == pytest.approx(fitted.standard_errors, rel=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "gama"}, "gamma"),
        ({"family": "gamma", "link": "logit"}, "inverse"),
        ({"family": "gamma", "dispersion": 0}, "dispersion"),
        ({"dispersion": 2}, "family"),
        ({"family": "gamma", "link": "identity"}, "mean"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(fl.DesignError, match=message):
        fl.optimal_design(fl.GLM.from_formula("x", SPACE, **options), SPACE, [1, -1])


@pytest.mark.parametrize("kind", [fl.Draws, fl.Prior])
def test_draws_from_a_fit_remember_its_dispersion(kind):
    fit = smf.glm("y ~ x", pilot("gamma"), family=sm.families.Gamma(sm.families.links.Log())).fit()
    model = fl.GLM.from_formula("x", SPACE, family="gamma")
    with pytest.warns(UserWarning, match=f"dispersion of {fit.scale:.4g}"):
        bind(model, SPACE, kind.from_normal(fit))
    with pytest.raises(fl.DesignError, match="another kind of model"):
        fl.information(fl.GLM.from_formula("x", SPACE, "log"), fit, [[0], [10]], [0.5, 0.5])
