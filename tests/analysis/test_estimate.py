"""`sample` and `estimate`, against SciPy's distributions, statsmodels and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import forlion_jax as fl

X = np.linspace(-1, 2, 40)
ROWS = np.column_stack([np.ones(40), X])
SPACE = fl.Space({"x": fl.Continuous(-1, 2)})


def line(x):
    return jnp.array([1.0, x[0]])


def decay(x, theta):
    return theta[0] * jnp.exp(-theta[1] * x[0])


def laplace(y, x, theta):
    return -jnp.abs(y - theta[0] - theta[1] * x[0]) - np.log(2)


ORDINAL = fl.MLM(lambda x: jnp.array([[1.0, 0, x[0]], [0, 1, x[0]]]), "cumulative")
MEAN = np.exp(0.5 + 0.7)
ORDERED = np.diff([0, *special.expit([-0.3, 1.2]), 1])


@pytest.mark.parametrize(
    ("model", "theta", "truth"),
    [
        (fl.Linear(line), [0.5, 0.7], stats.norm(1.2)),
        (fl.Nonlinear(decay, lambda x, theta: theta[0] ** 2), [2, 1], stats.norm(2 / np.e, 2)),
        (fl.GLM(line, "probit"), [-0.2, 0.7], stats.bernoulli(special.ndtr(0.5))),
        (fl.GLM(line, "log"), [0.5, 0.7], stats.poisson(MEAN)),
        (fl.GLM(line, "log"), [9, 4], stats.poisson(np.exp(13))),
        (fl.GLM(line, "log", family="gamma", dispersion=0.5), [0.5, 0.7], stats.gamma(2, scale=MEAN / 2)),
        (
            fl.GLM(line, "log", family="negative_binomial", dispersion=0.5),
            [0.5, 0.7],
            stats.nbinom(2, 2 / (2 + MEAN)),
        ),
        (ORDINAL, [-1, 0.5, 0.7], stats.rv_discrete(values=(range(3), ORDERED))),
        (fl.Likelihood(laplace, "real"), [0.5, 0.7], stats.laplace(1.2)),
    ],
    ids=["linear", "nonlinear", "probit", "poisson", "large", "gamma", "negative binomial", "ordinal", "own"],
)
def test_a_sample_has_the_models_distribution(model, theta, truth):
    responses = np.asarray(fl.sample(model, theta, np.ones(5000), 1))
    cuts = truth.ppf(np.linspace(0.02, 0.98, 25))
    assert np.abs((responses[:, None] <= cuts).mean(axis=0) - truth.cdf(cuts)).max() < 1.8 / np.sqrt(5000)


def test_correlated_responses_and_censored_times():
    covariance = np.array([[1, 0.6], [0.6, 2]])
    pairs = fl.sample(fl.Nonlinear(lambda x, theta: theta * x[0], covariance), [1, 2], np.ones(20_000), 0)
    np.testing.assert_allclose(np.cov(pairs.T), covariance, atol=0.06)
    np.testing.assert_allclose(pairs.mean(axis=0), [1, 2], atol=0.04)
    survival = fl.Likelihood.from_formula("x", SPACE, "exponential", censored=0.5)
    times = np.asarray(fl.sample(survival, [0, 0], np.ones(3000), 0))
    assert (times == 0.5).mean() == pytest.approx(np.exp(-0.5), abs=0.03)
    assert times.mean() == pytest.approx(1 - np.exp(-0.5), abs=0.01)


@pytest.mark.parametrize(
    ("model", "family"),
    [
        (fl.GLM(line, "cloglog"), sm.families.Binomial(sm.families.links.CLogLog())),
        (fl.GLM(line, "log"), sm.families.Poisson()),
        (fl.GLM(line, "log", family="gamma"), sm.families.Gamma(sm.families.links.Log())),
        (fl.Linear(line), sm.families.Gaussian()),
    ],
    ids=["cloglog", "poisson", "gamma", "linear"],
)
def test_weighted_and_padded_rows_agree_with_statsmodels(model, family, x64):
    responses, weights = np.array(fl.sample(model, [-0.3, 0.6], X, 2)), 1.0 + np.arange(40) % 3
    theirs = sm.GLM(responses, ROWS, family, freq_weights=weights).fit(scale=1.0, tol=1e-14)
    padding = np.full(3, np.nan)
    ours = fl.estimate(
        model,
        np.append(padding, X),
        np.append(padding, responses),
        [0, 0],
        weights=np.append([0] * 3, weights),
    )
    assert ours.converged
    np.testing.assert_allclose(ours.theta, theirs.params, atol=1e-6)
    np.testing.assert_allclose(np.linalg.inv(ours.information), theirs.cov_params(), rtol=1e-5)


def test_categories_by_index_or_by_count_have_the_likelihoods_maximum(x64):
    index = np.asarray(fl.sample(ORDINAL, [-1, 0.5, 0.7], X, 0)).astype(int)

    def loss(theta):
        below = special.expit(theta[:2] + theta[2] * X[:, None])
        return -np.log(np.diff(below, prepend=0, append=1)[np.arange(40), index]).sum()

    best = optimize.minimize(
        loss, [-1, 1, 0], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-12}
    ).x
    for responses in (index, np.eye(3)[index]):
        np.testing.assert_allclose(fl.estimate(ORDINAL, X, responses, [-1, 1, 0]).theta, best, atol=1e-5)
    assert not fl.estimate(ORDINAL, X, index + 1, [-1, 1, 0]).converged


@pytest.mark.parametrize("unit", [1e-7, 1, 1e6])
def test_least_squares_in_any_units(unit, x64):
    responses = 3 * np.exp(-0.8 * X) + np.random.default_rng(0).normal(0, 0.2, 40)
    best = optimize.least_squares(
        lambda t: t[0] * np.exp(-t[1] * X) - responses, [1, 0], xtol=1e-14, ftol=1e-14
    ).x
    ours = fl.estimate(fl.Nonlinear(decay), X, unit * responses, [unit, 0])
    assert ours.converged
    np.testing.assert_allclose(ours.theta, best * [unit, 1], rtol=1e-6)


def test_a_quasi_fit_solves_its_estimating_equation(x64):
    model = fl.Nonlinear(decay, lambda x, theta: 0.01 * decay(x, theta) ** 2, quasi=True)
    responses = np.asarray(fl.sample(model, [3, 0.8], X, 0))
    theirs = sm.GLM(responses, ROWS, sm.families.Gamma(sm.families.links.Log())).fit(tol=1e-14).params
    ours = fl.estimate(model, X, responses, [1, 0])
    assert ours.converged
    np.testing.assert_allclose(ours.theta, [np.exp(theirs[0]), -theirs[1]], rtol=1e-6)


def test_a_prior_a_known_parameter_and_the_derivative_in_the_responses(x64):
    model = fl.Linear.from_formula("x + I(x**2)", SPACE, known=["x"])
    rows, responses = np.column_stack([np.ones(40), X**2]), np.sin(X)
    precision, start = np.array([[2, 1], [1, 30.0]]), np.array([1, 0.5, -1])

    def mode(responses, weights=None):
        return fl.estimate(model, X, responses, start, weights=weights, prior_information=precision)

    total = rows.T @ rows + precision
    a, c = np.linalg.solve(total, rows.T @ (responses - 0.5 * X) + precision @ start[::2])
    np.testing.assert_allclose(mode(responses).theta, [a, 0.5, c], rtol=1e-7)
    np.testing.assert_allclose(mode(responses).information, total)
    jacobian = jax.jacrev(lambda responses: mode(responses).theta[::2])(responses)
    np.testing.assert_allclose(jacobian, np.linalg.solve(total, rows.T), atol=1e-9)
    without_data = mode(responses * np.nan, np.zeros(40))
    assert without_data.converged
    np.testing.assert_allclose(without_data.theta, start)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_converged_is_false_just_where_the_data_are_separated(link):
    model, points = fl.GLM(line, link), np.repeat([-1, 0, 0.5, 2], 2)
    every_outcome = (np.arange(256)[:, None] >> np.arange(8)) & 1

    def overlap(responses):
        ones, zeros = points[responses == 1], points[responses == 0]
        return len(ones) * len(zeros) > 0 and ones.min() < zeros.max() and zeros.min() < ones.max()

    fits = jax.vmap(lambda responses, start: fl.estimate(model, points, responses, start))
    first = fits(every_outcome, np.zeros((256, 2)))
    for result in (first, fits(every_outcome, first.theta)):
        assert result.converged.tolist() == [overlap(responses) for responses in every_outcome]


def test_too_few_settings_do_not_converge():
    assert not fl.estimate(fl.Linear(line), [1.0, 1.0], [2.0, 3.0], [0, 0]).converged


@pytest.mark.long
def test_a_censored_exponential_has_its_closed_form(x64):
    model = fl.Likelihood.from_formula("1", SPACE, "exponential", censored=1.5)
    times = np.minimum(np.random.default_rng(0).exponential(1, 40), 1.5)
    ours = fl.estimate(model, X, times, [0.5])
    assert ours.converged
    assert ours.theta[0] == pytest.approx(np.log((times < 1.5).sum() / times.sum()), abs=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fl.sample(fl.Nonlinear(decay), [1, 1], X, 0), "Give it their variance"),
        (lambda: fl.sample(fl.Linear(line), fl.Draws([[1, 1]]), X, 0), "must be one value"),
        (lambda: fl.sample(fl.Custom(lambda x, theta: jnp.eye(2)), [1, 1], X, 0), "only its information"),
        (lambda: fl.estimate(fl.Linear(line), X, X[1:], [0, 0]), "Give one for each point"),
        (lambda: fl.estimate(fl.Linear(line), X, X * np.nan, [0, 0]), "give it the weight 0"),
        (lambda: fl.estimate(fl.Linear(line), X, X, [0, 0], weights=[1]), "a weight for each"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(fl.DesignError, match=message):
        call()
