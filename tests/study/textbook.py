"""A small model of each family, beside its information and its mean in plain NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import expit, softmax

import forlion_jax as fl

FACTORS = {"a": fl.Discrete([-1, 1]), "x": fl.Discrete([0, 0.5, 1, 2]), "z": fl.Discrete([0.5, 1])}
FORMULA, NAMES = "a + x:z", ["Intercept", "a", "x:z"]
TIMES = np.array([1.0, 2.0])


class Family(NamedTuple):
    """`parts` gives X, W and U, where a run's information is X'WX and U has its block's effect."""

    model: Callable
    theta: dict
    parts: Callable
    mean: Callable | None
    is_code: bool = False


def h(point):
    return np.array([1.0, point[0], point[1] * point[2]])


def jacobian(function, theta):
    steps = 1e-5 * np.eye(len(theta))
    return np.column_stack([(function(theta + step) - function(theta - step)) / 2e-5 for step in steps])


def weighted(weight):
    return lambda point, theta: (h(point)[None], np.atleast_2d(weight(h(point) @ theta)), np.ones((1, 1)))


def categories(chances, has_effect):
    """The multinomial information, with a block's effect as a shift of the parameters that `has_effect`."""

    def parts(point, theta):
        rows = jacobian(lambda at: chances(point, at), theta)
        return rows, np.diag(1 / chances(point, theta)), rows @ np.array(has_effect)[:, None]

    return parts


def ordinal(point, theta):
    return np.diff(expit(theta[:2] - h(point)[1:] @ theta[2:]), prepend=0, append=1)


def utilities(point, xp=np):
    return xp.array([[1.0, point[0], 0], [0, 0, point[1] * point[2]], [0, 0, 0]])


def chosen(point, theta):
    return softmax(utilities(point) @ theta)


def decay(point, theta):
    return np.atleast_1d(theta[0] + theta[1] * point[0] + np.exp(-theta[2] * point[1] * point[2]))


def curve(point, theta):
    return theta[0] + theta[1] * point[0] + np.exp(-theta[2] * point[1] * point[2] * TIMES)


def subject(point, theta):
    """A normal random intercept and additive errors, to first order, with the variances last in theta."""
    inverse, changes = np.linalg.inv(theta[3] + theta[4] * np.eye(2)), [np.ones((2, 2)), np.eye(2)]
    matrix, rows = np.zeros((5, 5)), jacobian(lambda at: curve(point, at), theta[:3])
    matrix[:3, :3] = rows.T @ inverse @ rows
    matrix[3:, 3:] = [[np.trace(inverse @ u @ inverse @ v) / 2 for u in changes] for v in changes]
    return np.eye(5), matrix, None


def population(space, known):
    def mean(x, phi):
        return phi["Intercept"] + phi["a"] * x["a"] + jnp.exp(-phi["x:z"] * x["x"] * x["z"] * TIMES)

    return fl.Population(mean, NAMES, random={"Intercept": "normal"}, error="additive", known=known)


def log_chance(y, x, theta):
    """That of a binary response under the complementary log-log link."""
    hazard = jnp.exp(jnp.array([1.0, x[0], x[1] * x[2]]) @ theta)
    return jnp.where(y == 1, jnp.log(-jnp.expm1(-hazard)), -hazard)


def poisson_information(x, theta):
    row = jnp.array([1.0, x[0], x[1] * x[2]])
    return jnp.exp(row @ theta) * jnp.outer(row, row)


def nonlinear(space, known):
    def mean(x, theta):
        return theta[0] + theta[1] * x[0] + jnp.exp(-theta[2] * x[1] * x[2])

    return fl.Nonlinear(mean, 1.0, parameters=NAMES, known=known)


THETA = dict(zip(NAMES, [-0.3, 0.4, 0.7], strict=True))
FAMILIES = {
    "Linear": Family(
        lambda space, known: fl.Linear.from_formula(FORMULA, space, known=known),
        THETA,
        weighted(np.ones_like),
        lambda point, theta: h(point)[None] @ theta,
    ),
    "GLM": Family(
        lambda space, known: fl.GLM.from_formula(FORMULA, space, known=known),
        THETA,
        weighted(lambda eta: expit(eta) * expit(-eta)),
        lambda point, theta: expit(h(point)[None] @ theta),
    ),
    "MLM": Family(
        lambda space, known: fl.MLM.from_formula(["1", "1"], space, "cumulative", FORMULA, known=known),
        {"Intercept@1": -0.5, "Intercept@2": 0.8, "a": 0.4, "x:z": 0.7},
        categories(ordinal, [1, 1, 0, 0]),
        ordinal,
    ),
    "Nonlinear": Family(
        nonlinear,
        THETA,
        lambda point, theta: (jacobian(lambda at: decay(point, at), theta), np.eye(1), np.ones((1, 1))),
        decay,
        is_code=True,
    ),
    "Likelihood": Family(
        lambda space, known: fl.Likelihood(log_chance, [0, 1], parameters=NAMES, known=known),
        THETA,
        weighted(lambda eta: np.exp(2 * eta) / np.expm1(np.exp(eta))),
        lambda point, theta: -np.expm1(-np.exp(h(point)[None] @ theta)),
        is_code=True,
    ),
    "Choice": Family(
        lambda space, known: fl.Choice(lambda x: utilities(x, jnp), parameters=NAMES, known=known),
        THETA,
        categories(chosen, [0, 0, 0]),
        chosen,
        is_code=True,
    ),
    "Population": Family(
        population, THETA | {"var(Intercept)": 0.3, "var(additive)": 0.5}, subject, curve, is_code=True
    ),
    "Custom": Family(
        lambda space, known: fl.Custom(poisson_information, parameters=NAMES, known=known),
        THETA,
        weighted(np.exp),
        None,
        is_code=True,
    ),
}


def information(family, theta, points, blocks, ratio):
    """That of a run at each of `points`. Runs with the same block share an effect, unless it is -1."""
    total = 0.0
    for block in np.unique(blocks):
        parts = [family.parts(point, theta) for point in points[blocks == block]]
        total = total + sum(x.T @ w @ x for x, w, _ in parts)
        if block >= 0:
            crossed, own = sum(u.T @ w @ x for x, w, u in parts), sum(u.T @ w @ u for _, w, u in parts)
            total = total - crossed.T @ np.linalg.pinv(own + 1 / ratio) @ crossed
    return total


def in_groupings(family, theta, points, groupings):
    """That of runs in several groupings, each given as blocks and a ratio, by the joint information."""
    marks = np.hstack([blocks[:, None] == np.unique(blocks) for blocks, _ in groupings])
    precisions = np.concatenate([np.full(len(np.unique(blocks)), 1 / ratio) for blocks, ratio in groupings])
    joint, count = np.diag(np.pad(precisions, (0, len(theta)))), len(precisions)
    for point, marked in zip(points, marks, strict=True):
        x, w, u = family.parts(point, theta)
        rows = np.hstack([u * marked, x])
        joint += rows.T @ w @ rows
    crossed = joint[:count, count:]
    return joint[count:, count:] - crossed.T @ np.linalg.solve(joint[:count, :count], crossed)
