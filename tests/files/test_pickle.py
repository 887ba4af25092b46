"""Pickles and deep copies."""

import copy
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import forlion_jax as fl


def predictors(x):
    return jnp.array([1.0, x[0]])


def by_name(x, theta):
    return theta["a"] + theta["b"] * x["x"]


def below_one(x):
    return x[0] - 1


def slope(theta):
    return theta[1]


def flat(theta):
    return 1.0


def copies(item):
    return pickle.loads(pickle.dumps(item)), copy.deepcopy(item)


SPACE = fl.Space({"x": fl.Continuous(-1, 2)}, constraints=[below_one, "x >= -1"])
POINTS = [[-1], [1]]


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "theta", "det"),
    [
        (fl.GLM(predictors, "log"), fl.Draws([[0, 0]]), 1),
        (fl.GLM.from_formula("x", SPACE), fl.Prior([0, stats.uniform(0, 1e-9)]), 1 / 16),
        (fl.GLM.from_formula("x", SPACE), fl.Prior.from_density(flat, [0, 0], [1e-9, 1e-9]), 1 / 16),
        (fl.MLM.from_formula(["1"], SPACE, "cumulative", "x"), [0, 0], 1 / 16),
        (fl.Nonlinear.from_formula("a + b * x", SPACE, "1 + x^2"), [1, 1], 1 / 4),
        (fl.Nonlinear(by_name, 2, named=True), {"a": 1, "b": 1}, 1 / 4),
    ],
)
def test_a_design_and_what_it_was_made_from(model, theta, det):
    design = fl.evaluate(model, SPACE, theta, POINTS, [1, 1])
    for own in copies(design):
        assert own.space == SPACE
        assert fl.evaluate(own.model, own.space, own.theta, POINTS, [1, 1]).det == pytest.approx(det)


@pytest.mark.parametrize("criterion", [fl.COptimality(slope), fl.DsOptimality([1])])
def test_a_criterion_that_has_been_used(criterion):
    model = fl.GLM(predictors, "log")
    design = fl.evaluate(model, SPACE, [0, 0], POINTS, [1, 1], criterion=criterion)
    for own in copies(criterion):
        assert fl.evaluate(model, SPACE, [0, 0], POINTS, [1, 1], criterion=own).value == design.value


def test_a_table():
    for own in copies(fl.Space.from_table({"g": ["u", "v"], "most": [3, 4]}, "most")):
        assert (own.factors["g"].levels, own.capacity.tolist()) == (("u", "v"), [3, 4])


@pytest.mark.parametrize(
    "model", [fl.GLM(predictors, "log"), fl.GLM(predictors, "identity"), fl.Nonlinear(by_name, named=True)]
)
def test_a_fit(model):
    data = {"x": [-1, -1, 1, 1], "y": [20, 22, 40, 43]}
    fit = fl.fit(model, SPACE, data, "y", start={"a": 3, "b": 0})
    draws = fit.bootstrap(4)
    for own in copies(fit):
        np.testing.assert_array_equal(own.bootstrap(4).matrix, draws.matrix)
    assert all(own == draws for own in copies(draws))
