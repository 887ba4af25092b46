"""Simulated run sheets, against closed forms, enumeration, linear programs and `fit` itself."""

import dataclasses
import itertools
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import forlion_jax as fl
from forlion_jax.analysis.simulation import experiment_for
from forlion_jax.api.results.base import runs_of, study_of
from forlion_jax.backend.settings import own_settings
from forlion_jax.models.responses.base import Truth
from forlion_jax.space.rows import tallied

SPACE = fl.Space({"x": fl.Continuous(-5, 5)})
LOGIT = fl.GLM.from_formula("x", SPACE)
QUADRATIC = fl.Linear.from_formula("x + I(x**2)", SPACE)


def exact(model, theta, points, counts, space=SPACE, **options):
    """An exact design with just these runs."""
    given = fl.evaluate(model, space, theta, points, counts, **options)
    shared = {field.name for field in dataclasses.fields(given)}
    own = {f.name: getattr(given, f.name) for f in dataclasses.fields(fl.ExactDesign) if f.name in shared}
    return fl.ExactDesign(**own, counts=np.array(counts), efficiency=1.0, grid={})


simulate = fl.ExactDesign.simulate


def check_share(found, expected, draws):
    expected = np.asarray(expected)
    assert (np.abs(found - expected) <= 4 * np.sqrt(expected * (1 - expected) / draws) + 1 / draws).all()


def check_closed_forms(design, draws, **options):
    found, size = simulate(design, draws, **options), len(design.information)
    assert found.failed == 0
    check_share(found.power, [design.power(target=j, **options) for j in range(size)], draws)
    for term, power in found.term_power.items():
        check_share(power, design.power(target=term, **options), draws)
    errors = design.standard_errors(**options)
    np.testing.assert_allclose(found.standard_errors, errors, rtol=4 / np.sqrt(2 * draws))
    return found


def separated(rows, successes, trials):
    """By Stiemke's lemma, an estimate exists just if weights above 0 balance the signed rows."""
    signed = np.vstack([rows[successes > 0], -rows[successes < trials]])
    balance = {"A_eq": signed.T, "b_eq": np.zeros(rows.shape[1]), "bounds": (1, None)}
    return not optimize.linprog(np.zeros(len(signed)), **balance).success


def test_a_one_way_layout():
    space = fl.Space({"g": fl.Discrete([1, 2, 3, 4])})
    design = exact(
        fl.Linear.from_formula("C(g)", space), None, [1, 3, 4], [1, 3, 3], space, existing=([1, 2], [2, 3])
    )
    found = check_closed_forms(design, 100_000, theta=[0, 1, -1, 0], sigma=1)
    check_share(np.array([found.term_power["C(g)"], found.power[1]]), [0.339058, 0.191148], 100_000)
    assert found.to_frame().loc["C(g)[T.2]"].tolist() == [found.power[1], found.standard_errors[1]]
    assert "Every sheet could be fitted" in repr(found)


def test_draws_and_a_prior_give_each_sheet_a_theta():
    design = exact(QUADRATIC, None, [-5, -1, 0, 2, 5], [1, 2, 1, 1, 3])
    for theta in (
        fl.Draws([[0, 0, 0], [9, 1, 0.1]], [3, 1]),
        fl.Prior([0, stats.norm(0, 1), stats.uniform()]),
    ):
        check_closed_forms(design, 20_000, theta=theta, sigma=2)
    first, again, other = (simulate(design, theta={"x": 1}, sigma=2, seed=seed) for seed in (1, 1, 2))
    assert repr(first) == repr(again) != repr(other)


def test_a_tiny_binary_design_against_every_outcome():
    x, trials, theta = np.array([-2.0, 0, 3]), np.array([3, 4, 2]), [0.3, 0.4]
    rows, chances, estimates, z = sm.add_constant(x), [], [], []
    for successes in map(np.array, itertools.product(*map(range, trials + 1))):
        if not separated(rows, successes, trials):
            fit = sm.GLM(np.column_stack([successes, trials - successes]), rows, sm.families.Binomial()).fit()
            chances.append(stats.binom.pmf(successes, trials, special.expit(rows @ theta)).prod())
            estimates.append(fit.params)
            z.append(fit.tvalues)
    found = simulate(exact(LOGIT, theta, x, trials), 20_000, alpha=0.3)
    check_share(found.failed, 1 - sum(chances), 20_000)
    check_share(found.power, chances @ (np.abs(z) > stats.norm.isf(0.15)), 20_000)
    spread = np.cov(np.transpose(estimates), aweights=chances, ddof=0).diagonal() ** 0.5
    np.testing.assert_allclose(found.standard_errors, spread, rtol=0.03)
    assert "separated" in repr(found)
    assert "count as not rejecting" in repr(found)


def test_many_runs_cost_no_more_than_few():
    check_closed_forms(exact(LOGIT, [2e-5, 1e-5], [-2, 0, 3], [10**10] * 3), 2000)
    check_closed_forms(exact(QUADRATIC, [2e-5, 1e-5, 0], [-2, 0, 3], [10**10] * 3), 2000, sigma=1)


def test_a_nonlinear_fit_that_has_no_estimate():
    design = exact(fl.Nonlinear.from_formula("exp(-k * x)", SPACE), [2], [1], [4])
    found, rng = simulate(design, 2000, sigma=0.3), np.random.default_rng(0)
    check_share(found.failed, stats.norm.cdf(-np.exp(-2) / 0.15), 2000)
    responses = rng.normal(np.exp(-2), 0.3, (200_000, 4))
    mean, error = responses.mean(axis=1).clip(1e-300), responses.std(axis=1, ddof=1) / 2
    check_share(found.power, (np.abs(np.log(mean)) * mean / error > stats.t.isf(0.025, 3)).mean(), 2000)


@pytest.mark.parametrize(
    ("counts", "cause"), [([1, 1, 1], "Give at least 4"), ([5, 0, 5], "cannot estimate Intercept")]
)
def test_a_design_that_can_never_be_fitted(counts, cause):
    found = simulate(exact(QUADRATIC, [1, 1, 1], [-5, 0, 5], counts), sigma=1)
    assert (found.failed, found.power.max(), found.standard_errors.min()) == (1, 0, np.inf)
    assert cause in repr(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"theta": None}, "`theta=`"),
        ({"sigma": None}, "`sigma=`"),
        ({"draws": 0}, "`draws`"),
        ({"draws": 10**9}, "past the limit"),
        ({"alpha": 1e-200}, "too small"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"theta": [1, 2]}, "has 2 parameters"),
    ],
)
def test_bad_questions(options, message):
    with pytest.raises(fl.DesignError, match=message):
        simulate(exact(QUADRATIC, None, [-5, 0, 5], [2, 2, 2]), **({"theta": {"x": 1}, "sigma": 1} | options))


@pytest.mark.slow
def test_models_that_give_no_responses():
    with pytest.raises(fl.DesignError, match="no likelihood"):
        simulate(exact(fl.Custom(lambda x, theta: x[0] ** 2), [1], [1], [5]))
    ordinal = exact(fl.MLM.from_formula(["1", "1"], SPACE, "cumulative", "x"), [-1, 1, 1], [-1, 1], [5, 5])
    with pytest.raises(fl.DesignError, match=r"cross.*for draw 1"):
        simulate(ordinal, theta=fl.Draws([[-1, 1, 1], [1, -1, 1]]))
    with pytest.raises(fl.DesignError, match="too many to simulate"):
        simulate(exact(fl.GLM.from_formula("x", SPACE, "log"), [50, 0], [-1, 1], [5, 5]))
    with pytest.raises(fl.DesignError, match="mean is not finite"):
        simulate(exact(fl.Nonlinear.from_formula("log(k) * x", SPACE), [2], [1], [4]), theta=[-1], sigma=1)


def sheets(design, count, sigma=1.0):
    """Simulated responses, and the fits to them."""
    fitter = experiment_for(study_of(design), runs_of(design), sigma)._fitter
    truth = Truth(design.theta[None], np.zeros(count, int), sigma)
    responses = fitter.sample(truth, np.random.default_rng(0))
    return responses, fitter.fit(truth, responses)


@pytest.mark.slow
def test_24_binary_runs_for_12_parameters():
    space = fl.Space({f"x{j}": fl.Discrete([-1, 1]) for j in range(11)})
    model = fl.GLM.from_formula(" + ".join(space.names), space)
    design = fl.exact_design(fl.optimal_design(model, space, np.linspace(-0.3, 0.3, 12)), 24)
    points, trials = tallied(design.points, design.counts)
    with own_settings():
        responses, fits = sheets(design, 1000)
    expected = np.array([separated(sm.add_constant(points), own[0], trials) for own in responses])
    np.testing.assert_array_equal(fits.fitted, np.flatnonzero(~expected))
    check_share(simulate(design, seed=1).failed, expected.mean(), 500)
    assert expected.mean() > 0.5


CASES = {
    **{
        link: (fl.GLM.from_formula("x", SPACE, link), [0.2, 0.5]) for link in ("probit", "cloglog", "cauchit")
    },
    "no intercept": (fl.GLM.from_formula("0 + x", SPACE), [0.1]),
    "log": (fl.GLM.from_formula("x", SPACE, "log"), [-1.5, 0.4]),
    **{
        link: (fl.MLM.from_formula(["x", "x"], SPACE, link), [-0.7, 0.2, 0.7, 0.1])
        for link in ("baseline", "adjacent", "continuation", "cumulative")
    },
    "emax": (fl.Nonlinear.from_formula("V * (x + 3) / (K + x + 3)", SPACE), [3, 4]),
    "power": (fl.Nonlinear.from_formula("a * abs(x + 3)**b", SPACE), [2, 0.5]),
    "quasi": (fl.Nonlinear.from_formula("exp(a + b * x)", SPACE, "mean", quasi=True), [2, 0.2]),
    "variance": (fl.Nonlinear.from_formula("a + b * x", SPACE, "exp(c * x)"), [1, 0.2, 0.3]),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_each_sheet_is_judged_as_fit_judges_it(case):
    (model, theta), x = CASES[case], np.array([-3.0, -1, 1, 3])
    with own_settings():
        responses, fits = sheets(exact(model, theta, x, [2] * 4), 100)
    measured = isinstance(model, fl.Nonlinear)
    theirs = {}
    for i, own in enumerate(responses):
        if measured or case == "log":
            y = own[:, 0] if measured else np.column_stack([own[0], 0 * x]).ravel()
            table = {"x": np.repeat(x, 2), "y": y}
        else:
            table = {"x": x} | dict(zip("abc", own, strict=False))
        try:
            with warnings.catch_warnings(action="ignore"):
                theirs[i] = fl.fit(model, SPACE, table, list(table)[1:], start=theta if measured else None)
        except fl.DesignError:
            continue
    assert fits.fitted.tolist() == list(theirs)
    for estimate, root, fit in zip(fits.estimates, fits.roots, theirs.values(), strict=True):
        np.testing.assert_allclose((estimate - fit.theta) / fit.standard_errors, 0, atol=1e-3)
        np.testing.assert_allclose(np.linalg.norm(root, axis=1), fit.standard_errors, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("case", [case for case in CASES if case != "power"])
def test_large_samples_agree_with_the_theory(case):
    model, theta = CASES[case]
    design = exact(model, theta, [-3, -1, 1, 3], [1, 3000, 4000, 5000])
    check_closed_forms(design, 2000, **({"sigma": 1} if case in ("emax", "quasi") else {}))


@pytest.mark.slow
@pytest.mark.parametrize("counts", [[1, 2], [2, 6]])
def test_correlated_responses_have_the_exact_t_test(counts):
    model = fl.Nonlinear(lambda x, theta: theta * x[0], jnp.array([[1, 0.8], [0.8, 4]]), quasi=True)
    found = simulate(exact(model, [0.5, 1], [1, 2], counts), 10_000, sigma=1.5)
    freedom, errors = 2 * sum(counts) - 2, 1.5 * np.sqrt(np.array([1, 4]) / np.dot(counts, [1, 4]))
    power = stats.ncf.sf(stats.f.isf(0.05, 1, freedom), 1, freedom, np.square([0.5, 1] / errors))
    np.testing.assert_allclose(found.power, power, atol=4 * np.sqrt(power.max() / 10_000))
    np.testing.assert_allclose(found.standard_errors, errors, rtol=0.03)


@pytest.mark.slow
def test_an_ode_gives_the_same_sheets_as_its_solution():
    import diffrax

    def solved(x, theta):
        term = diffrax.ODETerm(lambda t, y, args: -theta[1] * x[0] * y)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, 0.05, theta[0]).ys[0]

    means = solved, lambda x, theta: theta[0] * jnp.exp(-theta[1] * x[0])
    ode, closed = (
        simulate(exact(fl.Nonlinear(mean), [2, 0.3], [0, 3], [3, 3]), 40, sigma=0.3) for mean in means
    )
    np.testing.assert_allclose(ode.to_frame(), closed.to_frame(), rtol=1e-5)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "loglog", "cauchit"])
@pytest.mark.parametrize("runs", [6, 50, 5000])
def test_every_link_fails_just_where_a_setting_has_one_outcome(link, runs):
    shares = np.array([1.5 / runs, 1 - 1 / runs])
    etas = {
        "logit": special.logit,
        "probit": special.ndtri,
        "cloglog": lambda mean: np.log(-np.log1p(-mean)),
        "loglog": lambda mean: -np.log(-np.log(mean)),
        "cauchit": stats.cauchy.ppf,
    }[link](shares)
    model = fl.GLM.from_formula("x", SPACE, link)
    expected = 1 - np.prod(1 - shares**runs - (1 - shares) ** runs)
    found = simulate(exact(model, [etas[0], etas[1] - etas[0]], [0, 1], [runs, runs]), 2000)
    check_share(found.failed, expected, 2000)
    assert "converge" not in repr(found)


@pytest.mark.parametrize(("link", "successes"), [("cloglog", [10, 29]), ("loglog", [1, 20])])
def test_a_bootstrap_leaves_out_the_separated_resamples_of_a_steep_link(link, successes):
    data = {"x": [0, 4], "y": successes, "n": [30, 30]}
    fit = fl.fit(fl.GLM.from_formula("x", SPACE, link), SPACE, data, "y", trials="n")
    with pytest.warns(RuntimeWarning, match="separated"):
        draws = fit.bootstrap(2000)
    check_share(draws.separated / 2000, (29 / 30) ** 30, 2000)
