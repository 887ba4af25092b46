"""The problems that the benchmarks and the tests share, with their optimal log determinants.

The optima come from a separate computation, not from this package.
"""

import itertools
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import forlion_jax as fl

DATA = Path(__file__).parents[1] / "configs" / "data"
SIGNS = fl.Discrete([-1, 1])


class Problem(NamedTuple):
    model: Any
    space: fl.Space
    theta: Any
    log_det: float
    most_points: int | None = None  # in the published design

    def solve(self, **options):
        return fl.optimal_design(self.model, self.space, self.theta, **options)

    def efficiency(self, log_det):
        size = self.model.hfunc(jnp.zeros(len(self.space.names))).shape[-1]
        return float(np.exp((log_det - self.log_det) / size))


def draws(name):
    return fl.Draws(np.loadtxt(DATA / f"{name}.csv", delimiter=",", skiprows=1))


def flies():
    def hfunc(x):
        return jnp.array([[1, x[0], x[0] ** 2, 0, 0], [0, 0, 0, 1, x[0]]])

    space = fl.Space({"dose": fl.Continuous(0, 200)})
    theta = [-1.935, -0.02642, 0.0003174, -9.159, 0.06386]
    return Problem(fl.MLM(hfunc, "continuation"), space, theta, 17.80480432, 3)


def flies_draws():
    return flies()._replace(theta=draws("flies_draws"), log_det=17.88828974, most_points=4)


def esd():
    def hfunc(x):
        return jnp.array([x[0], x[1], x[2], x[3], x[4], x[3] * x[4], 1])

    space = fl.Space(
        {"voltage": fl.Continuous(25, 45)} | dict.fromkeys(["lot_a", "lot_b", "esd", "pulse"], SIGNS)
    )
    return Problem(fl.GLM(hfunc, "logit"), space, [0.35, 1.5, -0.2, -0.15, 0.25, 0.4, -7.5], -11.27472966, 14)


def esd_draws():
    return esd()._replace(theta=draws("esd_draws"), log_det=-12.37344251, most_points=18)


ESD_LOWER = np.array([0.25, 1, -0.3, -0.3, 0.1, 0.35, -8])
ESD_UPPER = np.array([0.45, 2, -0.1, 0, 0.4, 0.45, -7])


def esd_prior():
    from scipy import stats

    prior = fl.Prior([stats.uniform(a, b - a) for a, b in zip(ESD_LOWER, ESD_UPPER, strict=True)])
    return esd()._replace(theta=prior, log_det=-12.29981146, most_points=20)


def esd_three_level():
    def hfunc(x):
        return jnp.array([x[0], x[1], x[2], x[3], x[4], x[0] * x[4], 1])

    space = fl.Space(esd().space.factors | {"pulse": fl.Discrete([-1, 0, 1])})
    return Problem(fl.GLM(hfunc, "logit"), space, esd().theta, -23.19589367, 11)


def surface():
    def hfunc(x):
        return jnp.hstack([jnp.eye(4), jnp.tile(-jnp.roll(x, 1), (4, 1))])

    ranges = {
        "temperature": (-25, 25),
        "pressure": (-200, 200),
        "nitrogen": (-150, 0),
        "silane": (-100, 0),
        "settling": (0, 16),
    }
    space = fl.Space({name: fl.Continuous(*ends) for name, ends in ranges.items()} | {"cleaning": SIGNS})
    cuts = [-1.77994301, -0.05287782, 1.86852211, 2.76330779]
    slopes = [-0.94437464, 0.18504420, -0.01638597, -0.03543202, -0.07060306, 0.10347917]
    return Problem(fl.MLM(hfunc, "cumulative"), space, cuts + slopes, 19.64056344)


def surface_draws():
    return surface()._replace(theta=draws("surface_draws"), log_det=14.26129689)


def logit(continuous, two_level, *, half_width=1, pairs=False, squares=False, scale=1.0, log_det=np.nan):
    """Logistic regression with parameter j at round(scale * sin j, 2)."""
    count = continuous + two_level
    first, second = np.array(list(itertools.combinations(range(count), 2))).T

    def hfunc(x):
        return jnp.concatenate([jnp.ones(1), x, *[x[first] * x[second]] * pairs, *[x**2] * squares])

    factors = [fl.Continuous(-half_width, half_width)] * continuous + [SIGNS] * two_level
    space = fl.Space({f"x{i + 1}": factor for i, factor in enumerate(factors)})
    size = 1 + count + pairs * len(first) + squares * count
    return Problem(
        fl.GLM(hfunc, "logit"), space, np.round(scale * np.sin(np.arange(1, size + 1)), 2), log_det
    )


def logit7():
    theta = [-0.4926, -0.628, -0.3283, 0.4378, 0.5283, -0.612, -0.6837, -0.2061]
    return logit(7, 0, half_width=3, log_det=0.56269803)._replace(theta=theta)


def quadratic5():
    return logit(5, 0, pairs=True, squares=True, log_det=-50.27862807)


def mixed16():
    return logit(6, 10, log_det=-27.25740000)


def pairs10():
    return logit(4, 6, pairs=True, scale=0.5, log_det=-86.08370096)


PAPER = {
    make.__name__: make
    for make in (flies, flies_draws, esd, esd_draws, esd_prior, esd_three_level, surface, surface_draws)
}
LARGE = {make.__name__: make for make in (logit7, quadratic5, mixed16, pairs10)}
