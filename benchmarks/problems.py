"""The problems that the benchmarks and the tests share, with their optimal values.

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


class Study(NamedTuple):
    """A nonlinear problem in one factor, with its optimal value and, where it is known, its design."""

    model: Any
    space: fl.Space
    theta: Any
    value: float
    points: Any = None
    weights: Any = None
    criterion: Any = "D"
    robust: str = "expected"

    def solve(self, **options):
        return fl.optimal_design(*self[:3], criterion=self.criterion, robust=self.robust, **options)

    def efficiency(self, value):
        if self.robust == "maximin":
            return value / self.value
        return (
            float(np.exp((value - self.value) / len(self.model.parameters)))
            if self.criterion == "D"
            else self.value / value
        )


def interval(low, high):
    return fl.Space({"x": fl.Continuous(low, high)})


def michaelis():
    model = fl.Nonlinear(lambda x, t: t[0] * x[0] / (t[1] + x[0]), parameters=["V", "K"])
    low, high = 15 / 13, 10
    det = (2 * low * high * (high - low) / ((1.5 + low) * (1.5 + high)) ** 2) ** 2 / 4
    return Study(model, interval(0, 10), [2, 1.5], np.log(det), [low, high], [1 / 2] * 2)


def chain():
    """B of A -> B -> C, by diffrax with its default adjoint."""
    import diffrax

    def mean(x, rates):
        term = diffrax.ODETerm(lambda t, y, k: jnp.array([-k[0] * y[0], k[0] * y[0] - k[1] * y[1]]))
        control = diffrax.PIDController(rtol=1e-8, atol=1e-10)
        start = jnp.array([1.0, 0.0])
        return diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, x[0], None, start, rates, stepsize_controller=control
        ).ys[0, 1]

    model = fl.Nonlinear(mean, parameters=["k1", "k2"])
    return Study(model, interval(0, 20), [0.7, 0.2], -1.8067098, [1.2295, 6.858], [1 / 2] * 2)


def saturable():
    """A dose by mouth with Michaelis-Menten elimination, which has no closed form. The dose is a factor."""
    import diffrax

    def mean(x, theta):
        def rates(t, y, theta):
            absorbed = theta[0] * y[0]
            return jnp.array([-absorbed, absorbed - theta[1] * y[1] / (theta[2] + y[1])])

        control = diffrax.PIDController(rtol=1e-8, atol=1e-10)
        term, start = diffrax.ODETerm(rates), jnp.array([x[1], 0.0])
        return diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, x[0], None, start, theta, stepsize_controller=control
        ).ys[0, 1]

    model = fl.Nonlinear(mean, parameters=["ka", "Vmax", "Km"])
    space = fl.Space({"t": fl.Continuous(0, 24), "dose": fl.Continuous(1, 10)})
    return Study(model, space, [1.2, 1.5, 2.0], -1.3044772)


def compartment():
    def mean(x, theta):
        a, e, s = theta
        return s * (jnp.exp(-e * x[0]) - jnp.exp(-a * x[0]))

    model = fl.Nonlinear(mean, parameters=["a", "e", "s"])
    return Study(
        model, interval(0, 48), [4.298, 0.05884, 21.8], 7.388692, [0.2288, 1.3884, 18.417], [1 / 3] * 3
    )


def compartment_a():
    return Study(*compartment()[:3], 4.235307, [0.1965, 1.284, 23.269], [0.2768, 0.6049, 0.1184], "A")


def compartment_area():
    area = fl.COptimality(lambda t: t[2] * (1 / t[1] - 1 / t[0]))
    return Study(*compartment()[:3], 2193.88, [0.2327, 17.634], [0.0135, 0.9865], area)


def compartment_peak():
    peak = fl.COptimality(lambda t: jnp.log(t[0] / t[1]) / (t[0] - t[1]))
    return Study(*compartment()[:3], 0.028138, [0.1793, 3.566], [0.606, 0.394], peak)


def location_and_slope():
    """A binary response whose logit is b (x - a)."""

    def information(x, theta):
        a, b = theta
        odds, gradient = jnp.exp(-jnp.abs(b * (x[0] - a))), jnp.array([-b, x[0] - a])
        return odds / (1 + odds) ** 2 * jnp.outer(gradient, gradient)

    return fl.Custom(information, parameters=["a", "b"])


def logit_bayes():
    from scipy import stats

    prior = fl.Prior([stats.uniform(-3, 6), stats.uniform(0.1, 1.9)])
    points, weights = [-3, -1.2084, 0, 1.2084, 3], [0.247, 0.183, 0.1399, 0.183, 0.247]
    return Study(location_and_slope(), interval(-3, 3), prior, -3.930567, points, weights, robust="bayes")


def logit_maximin():
    """The optimum is known only to lie between 0.6813 and 0.6823."""
    values = fl.Draws(list(itertools.product([-1, 0, 1], [0.5, 1, 2])))
    return Study(location_and_slope(), interval(-5, 5), values, 0.6813, robust="maximin")


NONLINEAR = {
    make.__name__: make
    for make in (
        michaelis,
        chain,
        compartment,
        compartment_a,
        compartment_area,
        compartment_peak,
        logit_bayes,
        logit_maximin,
    )
}
EVERY = PAPER | LARGE | NONLINEAR


WARFARIN = {"CL": 0.15, "V": 8, "KA": 1, "var(CL)": 0.07, "var(V)": 0.02, "var(KA)": 0.6}


def concentration(x, phi):
    """One compartment, after a dose by mouth."""
    rate, absorption, t = phi["CL"] / phi["V"], phi["KA"], x["t"]
    return (
        x["dose"]
        / phi["V"]
        * absorption
        / (absorption - rate)
        * (jnp.exp(-rate * t) - jnp.exp(-absorption * t))
    )


def warfarin(full=False):
    """The example of Nyberg and others (2015), with eight samples from each subject."""
    model = fl.Population(concentration, ["CL", "V", "KA"], random=["CL", "V", "KA"], full=full)
    space = fl.Space({"dose": fl.Continuous(0, 100), "t": fl.Times([(0, 120)] * 8)})
    return model, space, WARFARIN | {"var(proportional)": 0.01, "var(additive)": 0.25}


def products(count, attributes):
    """A random table of products with attributes of three levels, its dummy codes, and some preferences."""
    import pandas as pd

    rng = np.random.default_rng(count)
    codes = np.transpose(np.unravel_index(rng.choice(3**attributes, count, replace=False), [3] * attributes))
    levels = ["low", "middle", "high"]
    table = pd.DataFrame(
        {f"x{j}": pd.Categorical.from_codes(column, levels) for j, column in enumerate(codes.T)}
    )
    return table, np.eye(3)[codes][..., 1:].reshape(count, -1), rng.normal(0, 0.5, 2 * attributes)


def pairs():
    """Choices between two alternatives, which have three attributes of three levels."""
    sets = fl.Space(dict.fromkeys("abc", fl.Discrete(["low", "middle", "high"]))).sets(2)
    return fl.Choice.from_formula("a + b + c", sets), sets, np.array([-1, -1.5, -1, -1.5, 0.5, 1])
