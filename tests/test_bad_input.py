"""Bad input gets a DesignError that names its cause."""

import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import forlion_jax as fl

SPACE = fl.Space({"x": fl.Continuous(0, 4), "g": fl.Discrete([-1, 1])})
MODEL = fl.GLM(lambda x: jnp.array([1, x[0], x[1]]), "logit", parameters=["one", "slope", "shift"])


def solve(hfunc=None, theta=(0, 1, 1), link="logit", **options):
    return fl.optimal_design(MODEL if hfunc is None else fl.GLM(hfunc, link), SPACE, theta, **options)


CASES = [
    ("reversed", lambda: fl.Continuous(2, 1)),
    ("no width", lambda: fl.Continuous(1, 1)),
    ("finite", lambda: fl.Continuous(0, math.inf)),
    ("must be a number", lambda: fl.Continuous("0", 1)),
    ("no levels", lambda: fl.Discrete([])),
    ("given once", lambda: fl.Discrete([1, 1.0])),
    ("repeat 'a'", lambda: fl.Discrete(["a", "a"])),
    ("mix strings", lambda: fl.Discrete(["a", 1])),
    ("must be a list", lambda: fl.Discrete("ab")),
    ("no factors", lambda: fl.Space({})),
    ("Continuous or a Discrete", lambda: fl.Space({"x": (0, 1)})),
    ("not a level of 'g'", lambda: fl.Space(SPACE.factors, allowed=[[0]])),
    ("has 2 values", lambda: fl.Space(SPACE.factors, allowed=[[0, 1]])),
    ("no rows", lambda: fl.Space(SPACE.factors, allowed=[])),
    ("differ in length", lambda: fl.Space.from_table({"a": [1, 2], "b": [1]})),
    ("'a' of the table: A cell is empty", lambda: fl.Space.from_table(pd.DataFrame({"a": [1, None]}))),
    (
        "'a' of the table: A cell is empty",
        lambda: fl.Space.from_table(pd.DataFrame({"a": [1, None]}, dtype="Int64")),
    ),
    ("data frame or a dict", lambda: fl.Space.from_table(np.ones((2, 2)))),
    ("Did you mean 'logit'", lambda: fl.GLM(MODEL.hfunc, "Logit")),
    ("Unknown MLM link", lambda: fl.MLM(MODEL.hfunc, "logit")),
    ("from_formula", lambda: fl.GLM("x + g", "logit")),
    ("one for each logit", lambda: fl.MLM.from_formula("x", SPACE, "baseline")),
    ("2 parameters, and the model has 3", lambda: solve(theta=[0, 1])),
    (r"nan at index \[1\]", lambda: solve(theta=[0, np.nan, 1])),
    ("Did you mean 'slope'", lambda: solve(theta={"one": 0, "slop": 1, "shift": 1})),
    ("no value for 'shift'", lambda: solve(theta={"one": 0, "slope": 1})),
    ("Draws", lambda: solve(theta=np.ones((5, 3)))),
    ("Prior", lambda: solve(theta=[0, 1, stats.norm()])),
    (r"inf at index \[1, 0\]", lambda: fl.Draws([[1, 2], [np.inf, 2]])),
    ("a row for each draw", lambda: fl.Draws([1, 2])),
    ("0 or more", lambda: fl.Draws([[1], [2]], [1, -1])),
    ("not frozen", lambda: fl.Prior([stats.norm])),
    ("invalid arguments", lambda: fl.Prior([stats.norm(0, -1)])),
    ("from_density", lambda: fl.Prior([stats.multivariate_normal([0, 0])])),
    ("not its logarithm", lambda: fl.Prior.from_density(lambda t: -(t[0] ** 2), [0], [1])),
    ("is 0 at every point", lambda: fl.Prior.from_density(lambda t: 0.0, [0], [1])),
    ("above `upper`", lambda: fl.Prior.from_density(lambda t: 1.0, [1], [0])),
    (
        r"theta\[0\], theta\[2\] cannot be told apart",
        lambda: solve(lambda x: jnp.array([1, x[0], x[1] ** 2])),
    ),
    (r"no point gives information on theta\[1\]", lambda: solve(lambda x: jnp.array([1, 0, x[1]]))),
    ("information is 0 at every point", lambda: solve(theta=[5000, 1, 1])),
    ("not finite at x = 0,", lambda: solve(lambda x: jnp.array([1, jnp.log(x[0]), x[1]]))),
    ("linear predictor reaches", lambda: solve(MODEL.hfunc, [0, 500, 1], "log")),
    ("past the end of x", lambda: solve(lambda x: jnp.array([1, x[0], x[2]]))),
    ("NumPy", lambda: solve(lambda x: np.array([1, x[0], x[1]]))),
    ("NumPy", lambda: solve(lambda x: jnp.array([1, math.exp(x[0]), x[1]]))),
    ("jnp.where", lambda: solve(lambda x: jnp.array([1, x[0], 1 if x[1] > 0 else 0]))),
    (r"called as hfunc\(x\)", lambda: solve(lambda x, g: jnp.array([1, x, g]))),
    ("use MLM", lambda: solve(lambda x: jnp.ones((2, 3)))),
    ("row for each logit", lambda: fl.optimal_design(fl.MLM(MODEL.hfunc, "baseline"), SPACE, [0, 1, 1])),
    (
        "last row of hfunc is all zeros",
        lambda: fl.optimal_design(
            fl.MLM(lambda x: jnp.array([[1, x[0]], [0, 0]]), "baseline"), SPACE, [0, 1]
        ),
    ),
    (
        "last row of hfunc is all zeros",
        lambda: fl.information(
            fl.MLM(lambda x: jnp.array([[1, x[0]], [0, 0]]), "baseline"), [0, 1], [[1]], [1]
        ),
    ),
    (
        "one name for each column",
        lambda: fl.optimal_design(fl.GLM(MODEL.hfunc, parameters=["a"]), SPACE, [0]),
    ),
    ("must be a Space", lambda: fl.optimal_design(MODEL, SPACE.factors, [0, 1, 1])),
    ("Unknown criterion", lambda: solve(criterion="Z")),
    ("Unknown search", lambda: solve(search="gpu")),
    ("above 0", lambda: solve(tol=0)),
    ("whole number", lambda: solve(seed=-1)),
    ("a pair", lambda: solve(start=3)),
    ("outside its range", lambda: fl.evaluate(MODEL, SPACE, [0, 1, 1], [[5, 1]], [1])),
    ("one for each point", lambda: fl.evaluate(MODEL, SPACE, [0, 1, 1], [[1, 1]], [1, 1])),
    (
        "not an allowed",
        lambda: fl.evaluate(MODEL, fl.Space(SPACE.factors, allowed=[1]), [0, 1, 1], [[1, -1]], [1]),
    ),
]


@pytest.mark.parametrize(("message", "call"), CASES, ids=[message for message, _ in CASES])
def test_message(message, call):
    with pytest.raises(fl.DesignError, match=message):
        call()
