"""Bad input gets a DesignError that names its cause."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import forlion_jax as fl

SPACE = fl.Space({"x": fl.Continuous(0, 4), "g": fl.Discrete([-1, 1])})
LOTS = fl.Space({"dose": fl.Continuous(0, 4), "lot": fl.Discrete(["old", "new"])})
MODEL = fl.GLM(lambda x: jnp.array([1, x[0], x[1]]), "logit", parameters=["one", "slope", "shift"])


def solve(hfunc=None, theta=(0, 1, 1), link="logit", **options):
    return fl.optimal_design(MODEL if hfunc is None else fl.GLM(hfunc, link), SPACE, theta, **options)


def by_formula(text):
    return fl.optimal_design(fl.GLM.from_formula(text, SPACE), SPACE, [0, 1, 1])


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
    ("past the end of x, at index -3", lambda: solve(lambda x: jnp.array([1, x[0], x[-3]]))),
    ("past the end of x, at index 2", lambda: solve(lambda x: x[jnp.arange(3)])),
    ("past the end of x, at index 4", lambda: solve(lambda x: x[np.array([0, 1, 4])])),
    ("past the end of x or of", lambda: solve(lambda x: jnp.array([1, x[0], jnp.exp(x)[2]]))),
    ("past the end of x or of", lambda: solve(lambda x: jnp.array([1, x[0], jax.jit(lambda y: y[2])(x)]))),
    ("past the end of x or of", lambda: solve(lambda x: jnp.array([1, x[0], x.at[0].set(1)[2]]))),
    ("index 3 along an axis of 3", lambda: solve(lambda x: jnp.ones(3).at[1].set(x[0]).at[3].set(x[1]))),
    ("index 2 along an axis of 2", lambda: solve(lambda x: jnp.array([1, x[0], jnp.outer(x, x)[0, 2]]))),
    ("outside its table", lambda: solve(lambda x: jnp.array([1, x[0], jnp.arange(2.0)[(x[1] > 0) + 1]]))),
    (
        "past the end of theta, at index 2",
        lambda: fl.optimal_design(fl.Nonlinear(lambda x, t: t[0] * x[0] ** t[2]), SPACE, [1, 1]),
    ),
    ("compares a factor with 'new'", lambda: solve(lambda x: jnp.array([1, x[0], x[1] == "new"]))),
    ("compares a factor with 'a'", lambda: solve(lambda x: jnp.array([1, *(v in ("a", "b") for v in x)]))),
    (
        "compares a factor with 'b'",
        lambda: fl.Space(LOTS.factors, constraints=lambda x: x[0] - (x[1] != "b")),
    ),
    (r"write I\(x\*\*2\)", lambda: fl.GLM.from_formula("x + x^2", SPACE)),
    (r"write I\(x\*\*2\)", lambda: fl.GLM.from_formula("x + x:x", SPACE)),
    (r"Intercept, I\(g \*\* 2\) cannot be told apart.*Drop a term", lambda: by_formula("x + I(g**2)")),
    (r"term for log\(x\) is not finite at x = 0,.*Narrow the range", lambda: by_formula("log(x) + g")),
    ("Did you mean 'dose'", lambda: fl.GLM.from_formula("dosee", LOTS)),
    ("Did you mean 'dose'", lambda: fl.Nonlinear.from_formula("V * Dose / (K + Dose)", LOTS)),
    ("Did you mean 'dose'", lambda: fl.Space(LOTS.factors, constraints="dos <= 1")),
    ("Did you mean 'lot'", lambda: fl.Space(LOTS.factors, allowed={"lots": ["old"]})),
    ("Did you mean 'old'", lambda: fl.Space(LOTS.factors, allowed=["olde"])),
    ("Did you mean 'log1p'", lambda: fl.GLM.from_formula("log1(dose)", LOTS)),
    ("Did you mean a GLM's 'log'", lambda: fl.GLM(MODEL.hfunc, "Poisson")),
    ("Did you mean 'slope'", lambda: solve(criterion=fl.DsOptimality("slop"))),
    ("Is it 'X'", lambda: fl.evaluate(MODEL, SPACE, [0, 1, 1], {"X": [1], "g": [1]}, [1])),
    ("flat or not finite", lambda: solve(criterion=fl.COptimality("log(-slope)"))),
    ("write_table", lambda: solve().save("design.csv")),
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


def test_sound_indexing_is_not_refused():
    def hfunc(x):
        pairs = jnp.outer(x, x)[jnp.triu_indices(2)][jnp.array([-2])]
        spread = (
            jnp.interp(x[0], jnp.array([0.0, 4]), jnp.array([0.0, 4])),
            jnp.repeat(x, np.array([1, 2]))[2],
        )
        return jnp.concatenate([pairs, jnp.zeros(2).at[-1].set(spread[0]).at[0].add(spread[1]), x[5:]])

    point = np.array([3.0, -1.0])
    found = fl.evaluate(fl.GLM(hfunc, "identity"), SPACE, np.zeros(3), [point], [1]).information
    np.testing.assert_allclose(found, np.outer([-3, -1, 3], [-3, -1, 3]))


def test_a_column_of_totals_is_not_taken_for_failures_in_silence():
    data = {"dose": [1, 2, 3], "lot": ["old"] * 3, "killed": [6, 28, 53], "n": [59, 60, 62]}
    with pytest.warns(UserWarning, match="'n' is never less than the others"):
        fl.fit(fl.GLM.from_formula("dose", LOTS), LOTS, data, ["killed", "n"])
