"""Theta from expected responses, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logit

import forlion_jax as fl

SPACE = fl.Space({"salt": fl.Continuous(0, 200)})
LOGIT = fl.GLM.from_formula("salt", SPACE)
ENDS = {"salt": [0, 150]}


@pytest.mark.parametrize(
    ("model", "expected", "theta"),
    [
        (LOGIT, [0.8, 0.2], [1.386294, -0.01848392]),
        (fl.GLM.from_formula("salt", SPACE, "log"), [0.02, 0.5], [np.log(0.02), np.log(25) / 150]),
        (fl.GLM.from_formula("salt", SPACE, "inverse", family="gamma"), [4, 1], [0.25, 0.005]),
        (fl.Linear.from_formula("salt", SPACE), [0, 3e-9], [0, 2e-11]),
        (fl.Nonlinear.from_formula("a * exp(-k * salt)", SPACE), [8e6, 1e6], [8e6, np.log(8) / 150]),
        (fl.Nonlinear.from_formula("d / (1 + salt / e)", SPACE, family="binomial"), [0.9, 0.3], [0.9, 75]),
        pytest.param(
            fl.Likelihood.from_formula("salt", SPACE, "exponential", censored=5),
            [10, 2],
            [-np.log(10), np.log(5) / 150],
            marks=pytest.mark.long,
        ),
    ],
)
def test_as_many_responses_as_parameters_are_met_exactly(model, expected, theta):
    guess = fl.guess_theta(model, SPACE, ENDS | {"y": expected}, "y")
    assert guess == pytest.approx(dict(zip(model.parameters, theta, strict=True)), rel=1e-6, abs=0)


def test_categories_have_a_column_each():
    model = fl.MLM.from_formula(["salt", "1"], SPACE, "continuation")
    guess = fl.guess_theta(model, SPACE, ENDS, [[0.2, 0.4, 0.4], [0.6, 0.2, 0.2]])
    assert list(guess.values()) == pytest.approx([logit(0.2), (logit(0.6) - logit(0.2)) / 150, 0])


def test_known_and_unnamed_parameters_come_back_as_the_other_calls_take_them():
    held = fl.GLM.from_formula("salt", SPACE, known="Intercept")
    guess = fl.guess_theta(held, SPACE, {"salt": [100]}, [0.5], start={"Intercept": 2})
    assert guess == pytest.approx({"Intercept": 2, "salt": -0.02})
    unnamed = fl.GLM(lambda x: jnp.array([1, x[0]]))
    guess = fl.guess_theta(unnamed, SPACE, ENDS, [0.5, 0.5])
    assert fl.evaluate(unnamed, SPACE, guess, [[0], [200]], [1, 1]).det == pytest.approx(100**2 / 16)


def test_a_model_that_cannot_come_close_says_so():
    with pytest.warns(UserWarning, match=r"cannot come close.*salt = 100 it gives 0\.6, and 0\.2"):
        fl.guess_theta(LOGIT, SPACE, {"salt": [0, 100, 200]}, [0.8, 0.2, 0.8])


@pytest.mark.parametrize(
    ("model", "salt", "expected", "message"),
    [
        (LOGIT, [50, 50], [0.8, 0.8], "1 expected response cannot determine 2"),
        (LOGIT, [0, 150], [1, 0], "do not determine theta. In place of a probability of 0 or 1"),
        (LOGIT, [0, 150], [80, 20], "such as 0.8 for 80%"),
        (LOGIT, [0, 150], [0.5], "a row for each of the 2 settings"),
        (fl.Nonlinear.from_formula("a * b * salt", SPACE), [50, 150], [1, 3], "do not determine theta"),
        (fl.MLM.from_formula(["1", "1"], SPACE, "baseline"), [0], [[0.5, 0.3, 0.4]], "sum to 1.2"),
    ],
)
def test_responses_that_give_no_theta_get_their_cause(model, salt, expected, message):
    with pytest.raises(fl.DesignError, match=message):
        fl.guess_theta(model, SPACE, {"salt": salt}, expected)
