"""Every distribution of NumPyro and SciPy that a `Prior` accepts, against that distribution's own samples."""

import inspect
import itertools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import transforms
from scipy import stats

import forlion_jax as fl
from forlion_jax.parameters.prior import Rules

pytestmark = pytest.mark.usefixtures("x64")

# No two arguments of one distribution are equal, so that a swap or an inverse shows.
ARGUMENTS = {
    **{"loc": 0.7, "scale": 1.9, "rate": 2.6, "df": 4.5, "low": 1, "high": 3, "alpha": -2.5, "v": 0.4},
    **{"concentration": 3.3, "concentration1": 2.2, "concentration0": 5.1, "mean": 0.3, "sharpness": 1.4},
    **{"asymmetry": 0.6, "quantile": 0.2, "probs": 0.3, "logits": -0.8, "total_count": 7, "n": 4},
    **{"temperature": 0.9, "gate": 0.25},
}
BUILT_ON_OTHERS = {
    "left truncated normal": lambda: dist.TruncatedNormal(0.7, 1.9, low=1),
    "right truncated normal": lambda: dist.TruncatedNormal(0.7, 1.9, high=1),
    "truncated normal": lambda: dist.TruncatedNormal(0.7, 1.9, low=1, high=3),
    "truncated Cauchy": lambda: dist.TruncatedCauchy(0.7, 1.9, low=1, high=3),
    "right truncated Laplace": lambda: dist.TruncatedDistribution(dist.Laplace(0.7, 1.9), high=1),
    "left truncated logistic": lambda: dist.TruncatedDistribution(dist.Logistic(0.7, 1.9), low=1),
    "folded": lambda: dist.FoldedDistribution(dist.Normal(0.7, 1.9)),
    "falling": lambda: dist.TransformedDistribution(dist.Gumbel(), transforms.AffineTransform(1, -2)),
    "reciprocal": lambda: dist.TransformedDistribution(dist.LogNormal(), transforms.PowerTransform(-1)),
    "sigmoid": lambda: dist.TransformedDistribution(dist.Normal(0.7), transforms.SigmoidTransform()),
    "shifted integers": lambda: dist.TransformedDistribution(
        dist.DiscreteUniform(1, 3), transforms.AffineTransform(1, 2)
    ),
    "Pareto": lambda: dist.Pareto(1.9, 2.5),
    "masked": lambda: dist.Normal(0.7, 1.9).mask(False),
    "expanded": lambda: dist.Gumbel(0.7, 1.9).expand([1]),
}


def numpyros():
    found = {}
    for name, kind in inspect.getmembers(dist, inspect.isclass):
        if issubclass(kind, dist.Distribution) and kind is not dist.Distribution:
            parameters = inspect.signature(kind).parameters
            needed = {key for key, parameter in parameters.items() if parameter.default is parameter.empty}
            given = {key: ARGUMENTS[key] for key in parameters if key in ARGUMENTS}
            if needed <= set(given) and not any(word in name for word in ("Multi", "Wishart", "Categorical")):
                found[name] = lambda kind=kind, given=given: kind(**given)
    return found | BUILT_ON_OTHERS


def assert_describes(prior, sample):
    """The prior's Gauss rule and its Sobol points give the sample's mean of a bounded, smooth function."""
    low, centre, high = np.quantile(sample, [0.1, 0.5, 0.9])

    def bounded(values):
        return np.arctan((np.asarray(values).ravel() - centre) / (high - low or 1))

    tolerance = 5 * bounded(sample).std() / len(sample) ** 0.5 + 1e-3
    for rule in (Rules(prior).gauss(np.array([48])), Rules(prior).sobol(128, 0)):
        for power in (1, 2):
            found = np.average(bounded(rule.matrix) ** power, weights=rule.weights)
            assert found == pytest.approx((bounded(sample) ** power).mean(), abs=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("name", numpyros())
def test_each_of_numpyros_agrees_with_its_samples_or_is_refused(name):
    try:
        given = numpyros()[name]()
    except (ValueError, AssertionError, IndexError):
        pytest.skip("it is not a distribution of one number")
    try:
        prior = fl.Prior([given])
    except fl.DesignError as error:
        refusal = str(error)
    else:
        return assert_describes(prior, np.asarray(given.sample(jax.random.key(1), (40_000,)), float).ravel())
    assert "Draws" in refusal


ON_A_CIRCLE = {
    "vonmises",
    "vonmises_line",
    "wrapcauchy",
}  # SciPy wraps their samples, and not their quantiles
SHAPES = {
    "trapezoid": (0.2, 0.7),
    "poisson_binom": ([0.2, 0.5, 0.7],),
    "erlang": (3,),
    "irwinhall": (1,),
    "zipf": (7,),
    "betanbinom": (3, 12, 2),
}
TOO_SLOW = {"gausshyper", "studentized_range"}  # SciPy takes minutes over their quantiles and samples
SCIPYS = [
    name for name, kind in vars(stats).items() if isinstance(kind, stats.rv_continuous | stats.rv_discrete)
]


def scipys(name):
    """The distribution, with the first valid shapes from a list."""
    kind = getattr(stats, name)
    values = [0.35, 0.6, 2, 3, 7, 12] if isinstance(kind, stats.rv_discrete) else [2.5, 3.5, 0.4, 1.5, 5, 9]
    placing = {"loc": 2} if isinstance(kind, stats.rv_discrete) else {"loc": 0.7, "scale": 1.9}
    placing = {} if name in ON_A_CIRCLE else placing
    for shapes in [SHAPES[name]] if name in SHAPES else itertools.permutations(values, kind.numargs):
        if np.isfinite(np.arctan((frozen := kind(*shapes, **placing)).support())).all():
            return frozen
    raise AssertionError(name)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(SCIPYS) - TOO_SLOW))
def test_each_of_scipys_agrees_with_its_samples(name):
    frozen = scipys(name)
    assert_describes(fl.Prior([frozen]), frozen.rvs(2000, random_state=0))


@pytest.mark.parametrize(
    "given",
    [
        lambda: stats.Normal(mu=0.7, sigma=1.9),
        lambda: stats.Uniform(a=1, b=3),
        lambda: stats.Binomial(n=7, p=0.3),
        lambda: stats.exp(stats.Normal()),
        lambda: 1 - 2 * stats.make_distribution(stats.gamma)(a=3),
        lambda: stats.truncate(stats.Normal(), 1, 3),
        lambda: stats.Mixture([stats.Normal(), stats.Normal(mu=2)], weights=[0.3, 0.7]),
    ],
)
def test_scipys_newer_kind_agrees_with_its_samples(given):
    assert_describes(fl.Prior([given()]), given().sample(40_000, rng=np.random.default_rng(0)))


@pytest.mark.parametrize(
    ("given", "values", "masses"),
    [
        (lambda: dist.DiscreteUniform(1, 3), [1, 2, 3], [1 / 3] * 3),
        (lambda: stats.Binomial(n=2, p=0.25), [0, 1, 2], [9 / 16, 6 / 16, 1 / 16]),
    ],
)
def test_a_few_integers_are_integrated_exactly(given, values, masses):
    rule = Rules(fl.Prior([given()])).gauss(np.array([8]))
    np.testing.assert_allclose(rule.matrix[:, 0], values)
    np.testing.assert_allclose(rule.weights, masses)


def test_quantiles_that_its_samples_contradict_are_refused():
    with pytest.raises(fl.DesignError, match="do not describe its own samples"):
        fl.Prior([BUILT_ON_OTHERS["shifted integers"]()])


def test_a_truncated_power_law_has_its_mean():
    rule = Rules(fl.Prior([dist.DoublyTruncatedPowerLaw(-2.0, 1.0, 3.0)])).gauss(np.array([4]))
    assert rule.weights @ rule.matrix[:, 0] == pytest.approx(np.log(3) / (1 - 1 / 3), rel=1e-6)
