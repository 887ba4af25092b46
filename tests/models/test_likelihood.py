"""Models given by a log density, against closed forms, the built-in models and SciPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from jax.scipy import stats as density
from scipy import integrate, optimize, stats

import forlion_jax as fl

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("x64")]
STRESS = fl.Space({"x": fl.Continuous(0, 100)})
ENDS = fl.Space({"x": fl.Discrete([0, 1])})
CHANCES = {
    "logit": jax.nn.sigmoid,
    "probit": density.norm.cdf,
    "cloglog": lambda eta: -jnp.expm1(-jnp.exp(eta)),
    "loglog": lambda eta: jnp.exp(-jnp.exp(-eta)),
    "cauchit": density.cauchy.cdf,
}


def eta(x, theta):
    return theta[0] + theta[1] * x[0]


def lifetime(y, x, theta):
    return eta(x, theta) - y * jnp.exp(eta(x, theta))


def at(model, theta, x=0.7):
    return np.asarray(fl.information(model, np.array(theta, float), [[x]], [1.0]))


@pytest.mark.parametrize(
    ("log_density", "outcomes", "options"),
    [
        *(
            (lambda y, e, own=own: density.bernoulli.logpmf(y, own(e)), [0, 1], {"link": link})
            for link, own in CHANCES.items()
        ),
        (lambda y, e: density.poisson.logpmf(y, jnp.exp(e)), "counts", {"link": "log"}),
        (lambda y, e: density.norm.logpdf(y, e), "real", {"link": "identity"}),
        (
            lambda y, e: density.gamma.logpdf(y, 0.4, scale=2.5 / e),
            "positive",
            {"link": "inverse", "family": "gamma", "dispersion": 2.5},
        ),
        (
            lambda y, e: density.nbinom.logpmf(y, 2.0, 2 / (2 + e**2)),
            "counts",
            {"link": "sqrt", "family": "negative_binomial", "dispersion": 0.5},
        ),
    ],
)
def test_it_gives_each_glms_information(log_density, outcomes, options):
    model = fl.Likelihood(lambda y, x, theta: log_density(y, eta(x, theta)), outcomes)
    built_in = fl.GLM(lambda x: jnp.array([1.0, x[0]]), **options)
    assert at(model, [0.4, 1.1]) == pytest.approx(at(built_in, [0.4, 1.1]), rel=1e-8)


@pytest.mark.parametrize("link", ["baseline", "cumulative", "adjacent", "continuation"])
def test_it_gives_each_mlms_information(link):
    def rows(x):
        return jnp.array([[1.0, 0.0, x[0]], [0.0, 1.0, x[0]]])

    def log_density(y, x, theta):
        (one, two), (a, b) = rows(x) @ theta, jax.nn.sigmoid(rows(x) @ theta)
        chances = {
            "baseline": jax.nn.softmax(jnp.array([one, two, 0])),
            "adjacent": jax.nn.softmax(jnp.array([one + two, two, 0])),
            "cumulative": jnp.array([a, b - a, 1 - b]),
            "continuation": jnp.array([a, (1 - a) * b, (1 - a) * (1 - b)]),
        }
        return jnp.log(chances[link][y.astype(int)])

    theta = [-0.5, 0.8, 0.6]
    assert at(fl.Likelihood(log_density, [0, 1, 2]), theta) == pytest.approx(
        at(fl.MLM(rows, link), theta), rel=1e-8, abs=1e-12
    )


@pytest.mark.parametrize(
    ("log_density", "outcomes", "theta", "diagonal"),
    [
        (lambda y, x, t: density.norm.logpdf(y, *t), "real", [5000, 0.01], [1e4, 2e4]),
        (lambda y, x, t: density.cauchy.logpdf(y, *t), "real", [-30, 1], [0.5, 0.5]),
        (lambda y, x, t: density.poisson.logpmf(y, t[0]), "counts", [8000], [1 / 8000]),
        (lambda y, x, t: density.gamma.logpdf(y, 0.1, scale=t[0]), "positive", [1e-3], [1e5]),
        (lambda y, x, t: jnp.log(t[0]) + (t[0] - 1) * jnp.log(y), (0, 1), [0.2], [25]),
    ],
    ids=["far and narrow", "heavy tails", "large counts", "a pole", "a pole on an interval"],
)
def test_the_rule_finds_the_density_wherever_it_lies(log_density, outcomes, theta, diagonal):
    assert at(fl.Likelihood(log_density, outcomes), theta).diagonal() == pytest.approx(diagonal, rel=1e-8)


def test_a_numpyro_distribution_serves():
    distributions = pytest.importorskip("numpyro.distributions")
    model = fl.Likelihood(lambda y, x, t: distributions.StudentT(3.0, t[0] * x[0]).log_prob(y), "real")
    assert at(model, [2.0], 3.0) == pytest.approx(9 * 4 / 6, rel=1e-7)


@pytest.mark.parametrize(
    ("log_density", "outcomes", "message"),
    [
        (lambda y, x, t: -((y - eta(x, t)) ** 2) / 2, "real", "2.506628.*constant"),
        (lambda y, x, t: density.poisson.logpmf(y, eta(x, t)), [0, 1, 2], "leave some out"),
        (lambda y, x, t: density.expon.logpdf(y, eta(x, t)), "real", "support depends on theta"),
    ],
)
def test_a_density_without_a_fisher_information_is_refused(log_density, outcomes, message):
    with pytest.raises(fl.DesignError, match=message):
        fl.optimal_design(fl.Likelihood(log_density, outcomes), ENDS, [1.0, 2.0])


@pytest.mark.parametrize(
    ("outcomes", "censored", "message"),
    [
        ("reals", None, "real"),
        ((1, 0), None, "reversed"),
        ([1, 1], None, "each once"),
        ("counts", 3, "continuous"),
        ("positive", 0, "hides every"),
    ],
)
def test_bad_outcomes_are_refused(outcomes, censored, message):
    with pytest.raises(fl.DesignError, match=message):
        fl.Likelihood(lifetime, outcomes, censored=censored)


@pytest.fixture(scope="module")
def life_test():
    return fl.optimal_design(fl.Likelihood(lifetime, "positive", censored=12), STRESS, [-3, -0.04])


def test_a_censored_life_test(life_test, tmp_path):
    assert life_test.points.ravel() == pytest.approx([0, 51.9196], abs=1e-3)
    assert life_test.log_det == pytest.approx(3.085028, abs=1e-6)
    life_test.save(tmp_path / "design.json")
    for again in (
        fl.load(tmp_path / "design.json", model=life_test.model),
        pickle.loads(pickle.dumps(life_test)),
    ):
        assert fl.efficiency(again, life_test) == pytest.approx(1)


def test_draws_average_the_chance_of_a_failure(life_test):
    draws = np.array([[-3, -0.04], [-2, -0.02]])
    design = fl.optimal_design(life_test.model, STRESS, fl.Draws(draws))
    x = np.append(design.points, np.linspace(0, 100, 1001))
    rows = np.column_stack([1 + 0 * x, x])
    rows *= np.sqrt(-np.expm1(-12 * np.exp(rows @ draws.T)).mean(axis=1))[:, None]
    matrix = design.weights * rows[: len(design.points)].T @ rows[: len(design.points)]
    assert np.sum(rows @ np.linalg.inv(matrix) * rows, axis=1).max() == pytest.approx(2, abs=1e-5)


def test_censored_weibull_times_agree_with_an_integral():
    model = fl.Likelihood.from_formula("x", STRESS, "weibull", censored="2 + x")
    rate, shape, end = np.exp(-1 + 0.3 * 0.7), 1.6, 2.7

    def score(t, seen):
        hazard = rate * t**shape
        return np.array([seen - hazard, 0.7 * (seen - hazard), seen / shape + (seen - hazard) * np.log(t)])

    times = stats.weibull_min(shape, scale=rate ** (-1 / shape))
    seen = integrate.quad_vec(lambda t: np.outer(score(t, 1), score(t, 1)) * times.pdf(t), 0, end)[0]
    expected = seen + np.outer(score(end, 0), score(end, 0)) * times.sf(end)
    assert at(model, [-1, 0.3, shape]) == pytest.approx(expected, rel=1e-7)


def test_a_fit_with_censoring_has_the_closed_form():
    x = np.repeat([0.0, 1.0], 40)
    y = np.random.default_rng(0).exponential(np.exp(2 + x)).clip(None, 12)
    fitted = fl.fit(
        fl.Likelihood(lifetime, "positive", censored=12, parameters=["a", "b"]), ENDS, {"x": x, "y": y}, "y"
    )
    low, high = (np.log((y[x == j] < 12).sum() / y[x == j].sum()) for j in (0, 1))
    assert fitted.theta == pytest.approx([low, high - low], abs=1e-6)
    assert fitted.bootstrap(400).matrix.std(axis=0) == pytest.approx(fitted.standard_errors, rel=0.15)


def test_a_fit_with_heavy_tails_is_the_most_likely():
    x = np.repeat([0.0, 1.0], 30)
    y = 50 + 3 * x + np.random.default_rng(1).standard_cauchy(60)
    model = fl.Likelihood(lambda y, x, theta: density.cauchy.logpdf(y, eta(x, theta)), "real")
    best = optimize.minimize(lambda t: -stats.cauchy.logpdf(y, t[0] + t[1] * x).sum(), [50, 3]).x
    assert fl.fit(model, ENDS, {"x": x, "y": y}, "y", start=[45, 0]).theta == pytest.approx(best, abs=1e-4)


def test_a_simulation_agrees_with_the_information(life_test):
    runs = fl.exact_design(life_test, 800, grid={"x": 1})
    spread = runs.simulate(600).standard_errors
    assert list(spread) == pytest.approx(list(runs.standard_errors()), rel=0.12)


@pytest.mark.slow
def test_solve_takes_it():
    model = fl.Likelihood(lambda y, x, t: density.bernoulli.logpmf(y, jax.nn.sigmoid(eta(x, t))), [0, 1])
    found = jax.jit(lambda theta: fl.solve(model, STRESS, theta))(jnp.array([-5, 0.1]))
    expected = 50 + 10 * np.sort(oracle.two_point_optimum("logit"))
    assert np.sort(found.points[found.weights > 0, 0]) == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
def test_poisson_counts_on_a_range():
    model = fl.Likelihood(lambda y, x, theta: density.poisson.logpmf(y, jnp.exp(eta(x, theta))), "counts")
    design = fl.optimal_design(model, fl.Space({"x": fl.Continuous(0, 10)}), [3, -1])
    assert [*design.points.ravel(), design.log_det] == pytest.approx([0, 2, 4], abs=1e-4)


def test_a_table_may_be_indexed_by_the_outcome():
    def log_density(y, x, theta):
        return jax.nn.log_sigmoid(jnp.array([-1, 1]) * eta(x, theta))[y.astype(int) - 10]

    design = fl.optimal_design(fl.Likelihood(log_density, [10, 11]), ENDS, [0.0, 0.0])
    assert design.det == pytest.approx(1 / 64)
    with pytest.raises(fl.DesignError, match="outside its table"):
        fl.optimal_design(fl.Likelihood(log_density, [11, 12]), ENDS, [0.0, 0.0])
