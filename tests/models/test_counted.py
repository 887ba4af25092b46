"""Nonlinear models of a binary response or a count."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import forlion_jax as fl

DOSES = fl.Space({"dose": fl.Continuous(0, 6)})
CURVE = fl.Nonlinear.from_formula("d / (1 + (dose / e)^b)", DOSES, family="binomial")
DATA = {"dose": [0, 0.2, 0.8, 3, 6], "germinated": [12, 11, 5, 1, 0], "sown": [22, 23, 21, 22, 20]}
LOGISTIC = fl.Nonlinear.from_formula("1 / (1 + exp(-a - b * dose))", DOSES, family="binomial")


def test_a_dose_response_curve_has_its_reference_estimates():
    fit = fl.fit(CURVE, DOSES, DATA, "germinated", trials="sown")
    assert fit.theta == pytest.approx([0.535350, 0.712335, 1.873514], abs=2e-6)
    assert fit.predict({"dose": 0})["mean"][0] == pytest.approx(fit.theta[0])


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "link"),
    [(LOGISTIC, "logit"), (fl.Nonlinear.from_formula("exp(a + b * dose)", DOSES, family="poisson"), "log")],
)
def test_a_glm_written_as_a_mean_is_that_glm(model, link, tmp_path):
    glm, theta = fl.GLM.from_formula("dose", DOSES, link), [2, -1]
    plan = {"dose": [0, 1, 3, 0, 2, 4] * 2, "block": np.arange(12) // 3, "count": [10] * 12}
    blocks = fl.Blocks(30, ratio=0.2)
    ours, theirs = (fl.evaluate(each, DOSES, theta, plan, blocks=blocks) for each in (model, glm))
    assert (ours.log_det, ours.efficiency) == pytest.approx((theirs.log_det, theirs.efficiency))
    assert ours.simulate(50).standard_errors == pytest.approx(theirs.simulate(50).standard_errors, rel=1e-4)
    ours.save(tmp_path / "design.json")
    assert fl.load(tmp_path / "design.json").model.family == model.family
    points = ours.points.repeat(ours.counts, axis=0)
    responses = fl.sample(model, theta, points, jax.random.key(0))
    assert (responses == fl.sample(glm, theta, points, jax.random.key(0))).all()
    fits = [fl.fit(each, DOSES, {"dose": points[:, 0], "y": responses}, "y") for each in (model, glm)]
    for part in (lambda fit: fit.summary(), lambda fit: fit.predict([[5]]), lambda fit: fit.residuals):
        np.testing.assert_allclose(*map(part, fits), 1e-6)
    assert fl.estimate(model, points, responses, theta).theta == pytest.approx(fits[1].theta, rel=1e-3)


def test_a_response_that_is_certain_tells_nothing():
    model = fl.Nonlinear.from_formula("1 / (1 + (dose / e)^b)", DOSES, family="binomial")
    design = fl.optimal_design(model, DOSES, {"e": 1, "b": 2})  # a logit in the log of the dose
    assert design.points.ravel() == pytest.approx(np.exp(np.array([-1.5434, 1.5434]) / 2), rel=1e-4)
    assert design.converged


def test_a_mean_out_of_its_range_is_refused():
    with pytest.raises(fl.DesignError, match="not a probability between 0 and 1, at dose"):
        fl.optimal_design(
            fl.Nonlinear.from_formula("a + b * dose", DOSES, family="binomial"), DOSES, [0.1, 0.2]
        )


def test_separated_data_have_no_fit():
    with pytest.raises(fl.DesignError, match=r"separated|cannot estimate"):
        fl.fit(LOGISTIC, DOSES, {"dose": [0, 1, 2, 3], "y": [0, 0, 9, 9]}, "y", trials=9, start=[-1, 1])


def test_bad_arguments():
    with pytest.raises(fl.DesignError, match="a variance of its own"):
        fl.Nonlinear(lambda x, theta: theta[0], 1.0, family="poisson")
    with pytest.raises(fl.DesignError, match="has one response"):
        fl.information(fl.Nonlinear(lambda x, theta: jnp.ones(2) * theta[0], family="poisson"), [1], [0], [1])
