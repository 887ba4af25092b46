"""Nonlinear and custom models, as people write them."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import problems
import pytest
from problems import interval
from scipy import integrate, optimize, stats

import forlion_jax as fl
from forlion_jax.backend.versions import enable_x64


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name == "chain"))
        for name in problems.NONLINEAR
        if name != "logit_maximin"
    ],
)
def test_reference_designs(name):
    study = problems.NONLINEAR[name]()
    for seed in range(1 if name == "chain" else 3):
        design = study.solve(seed=seed)
        assert design.converged
        digits = {"compartment_area": 3e-6, "compartment_peak": 2e-5}.get(name, 2e-7)  # those that are given
        assert study.efficiency(design.value) == pytest.approx(1, abs=digits)
        np.testing.assert_allclose(design.points.ravel(), study.points, rtol=3e-4, atol=1e-4)
        np.testing.assert_allclose(design.weights, study.weights, atol=3e-4)
    if name == "chain":
        check_the_rest_of_an_ode(study, design)


def check_the_rest_of_an_ode(study, design):
    def closed(x, k, xp=jnp):
        return k[0] / (k[0] - k[1]) * (xp.exp(-k[1] * x[0]) - xp.exp(-k[0] * x[0]))

    # Multiplying both rates by c divides the times by c.
    np.testing.assert_allclose(design.derivatives().points @ design.theta, -design.points, rtol=1e-4)
    runs = fl.exact_design(design, 5, grid={"x": 0.25})
    rows = oracle.gradients(lambda x, k: closed(x, k, np), study.theta, runs.points)
    assert runs.log_det == pytest.approx(oracle.log_det(oracle.information(rows, runs.counts / 5)), abs=1e-6)
    with enable_x64(True):

        def log_det(theta, model):
            return jnp.linalg.slogdet(fl.information(model, theta, runs.points, runs.counts))[1]

        slopes = [jax.grad(log_det)(design.theta, model) for model in (study.model, fl.Nonlinear(closed))]
        np.testing.assert_allclose(*slopes, rtol=1e-4)


EMAX = {
    "ratio": lambda x, t: t[0] + t[1] * x[0] ** t[3] / (t[2] ** t[3] + x[0] ** t[3]),
    "reciprocal": lambda x, t: t[0] + t[1] / (1 + (t[2] / x[0]) ** t[3]),
}


@pytest.mark.parametrize("form", ["ratio", pytest.param("reciprocal", marks=pytest.mark.slow)])
def test_placebo_stays_in_a_sigmoid_emax_design(form):
    model = fl.Nonlinear(EMAX[form])

    def rows(theta, doses):
        return oracle.gradients(EMAX["ratio"], theta, np.maximum(doses, 1e-200))

    for theta in ([1, 5, 20, 0.5], [0, 5, 20, 1], [1, 5, 20, 3]):
        design = fl.optimal_design(model, interval(0, 100), theta)
        assert (design.converged, design.points[0, 0], len(design.points)) == (True, 0, 4)
        matrix = oracle.information(rows(theta, design.points), design.weights)
        np.testing.assert_allclose(design.information, matrix, rtol=1e-8)
        every = rows(theta, np.geomspace(1e-9, 100, 20000))
        assert np.sum(every * np.linalg.solve(matrix, every.T).T, axis=1).max() < 4 * (1 + 1e-6)
    with enable_x64(True):

        def log_det(theta):
            return jnp.linalg.slogdet(fl.information(model, theta, design.points, design.weights))[1]

        def expected(theta):
            return oracle.log_det(oracle.information(rows(theta, design.points), design.weights))

        at = np.array([1, 5, 20, 1.5])
        np.testing.assert_allclose(
            jax.jit(jax.grad(log_det))(at), optimize.approx_fprime(at, expected, 1e-6), atol=1e-4
        )


def test_placebo_in_a_table_of_doses():
    doses = fl.Space.from_table({"dose": [0, 5, 10, 25, 50, 100]})
    design = fl.optimal_design(fl.Nonlinear(EMAX["reciprocal"]), doses, [1, 5, 20, 2])
    assert (design.converged, design.points[0, 0]) == (True, 0)
    assert design.information[0, 0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("space", "message"),
    [
        (interval(1.7, 9), "mean is not finite at x = 1.7"),
        (interval(0, 9.1), "near x = 1.7: the model has a pole|not finite at x = 1.7"),
    ],
)
def test_a_pole_is_named(space, message):
    with pytest.raises(fl.DesignError, match=message):
        fl.optimal_design(problems.michaelis().model, space, [2, -1.7])


def test_an_infinite_gradient_is_named():
    model = fl.Nonlinear(lambda x, t: t[0] * jnp.sqrt(t[1] - x[0]))
    with pytest.raises(fl.DesignError, match="gradient in theta is not finite at x = 2"):
        fl.optimal_design(model, fl.Space({"x": fl.Discrete([0, 1, 2])}), [1, 2])


@pytest.mark.parametrize(("hours", "amount"), [(1, 1), (1e-6, 1e8), (3600, 1e-9)])
def test_scales_far_apart(hours, amount):
    theta = np.array([50 / hours, 0.05 / hours, amount])
    design = fl.optimal_design(problems.compartment().model, interval(0, 100 * hours), theta)

    def loss(logs):
        rows = oracle.gradients(oracle.compartment, [50, 0.05, 1], np.exp(logs))
        return -np.linalg.slogdet(rows)[1]

    best = optimize.minimize(
        loss, np.log([0.02, 0.2, 20]), method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-13}
    )
    assert design.converged
    np.testing.assert_allclose(design.points.ravel() / hours, np.exp(best.x), rtol=1e-4)


def two_means(x, t):
    return jnp.array([t[0] * jnp.exp(-t[1] * x[0]), t[0] * x[0] / (t[2] + x[0])])


VARIANCES = {
    "number": 0.3,
    "matrix": [[1, 0.4], [0.4, 2]],
    "of x": lambda x, t: 1 + x[0],
    "of theta": lambda x, t: 0.1 + t[2] * x[0],
    "of the mean": lambda x, t: 0.1 + two_means(x, t) ** 2,
    "covariance": lambda x, t: jnp.diag(1 + two_means(x, t) ** 2) + t[1] * x[0],
}


@pytest.mark.long
@pytest.mark.parametrize("name", VARIANCES)
def test_information_is_the_expected_hessian_of_the_normal_likelihood(name):
    given, theta, points = VARIANCES[name], np.array([2, 0.3, 1.5]), np.array([[0.5], [3.0]])

    def covariance(x, t):
        variance = jnp.asarray(given(x, t) if callable(given) else given)
        return variance if variance.ndim == 2 else jnp.eye(2) * variance

    def divergence(t, x):
        """Minus the expected log-likelihood of t, when theta is true."""
        error = two_means(x, theta) - two_means(x, t)
        spread = covariance(x, theta) + jnp.outer(error, error)
        return (
            jnp.linalg.slogdet(covariance(x, t))[1] + jnp.trace(jnp.linalg.solve(covariance(x, t), spread))
        ) / 2

    with enable_x64(True):
        expected = jax.jit(lambda: sum(jax.hessian(divergence)(theta, x) for x in points))()
        found = jax.jit(lambda t: fl.information(fl.Nonlinear(two_means, given), t, points, [1, 1]))(theta)
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-13)
    if name == "covariance":
        mine = fl.evaluate(
            fl.Nonlinear(two_means, given), fl.Space({"x": fl.Discrete([0.5, 3])}), theta, points, [1, 1]
        )
        np.testing.assert_allclose(2 * mine.information, expected, rtol=1e-9)


@pytest.mark.slow
def test_quasi_likelihood_gives_the_glm(line):
    def mean(x, t):
        return jax.nn.sigmoid(t[0] + t[1] * x[0])

    model = fl.Nonlinear(mean, lambda x, t: mean(x, t) * (1 - mean(x, t)), quasi=True)
    found, expected = (fl.information(m, [0.5, 2], [-1.0, 0.3], [1, 2]) for m in (model, line))
    assert found.dtype == "float32"
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_information_under_vmap_and_grad_in_the_points():
    study, thetas = problems.michaelis(), np.array([[2, 1.5], [1, 4.0]])
    with enable_x64(True):

        def log_det(points, theta):
            return jnp.linalg.slogdet(fl.information(study.model, theta, points, study.weights))[1]

        slopes = np.asarray(
            jax.jit(jax.vmap(jax.grad(log_det), (None, 0)))(np.array([[15 / 13], [10]]), thetas)
        )
    low, k = 15 / 13, thetas[:, 1]
    np.testing.assert_allclose(slopes[:, 0, 0], 2 / low - 2 / (10 - low) - 4 / (k + low), atol=1e-10)


@pytest.mark.slow
def test_expected_information_under_draws_and_a_prior():
    def mean(x, t):
        return t[0] * x[0] / (t[1] + x[0])

    model, grid = problems.michaelis().model, np.linspace(0, 10, 4001)
    nodes, shares = np.polynomial.legendre.leggauss(30)
    thetas = np.column_stack([np.full(30, 2.0), 2.25 + 1.75 * nodes])
    for theta in (fl.Draws(thetas, shares), fl.Prior([2, stats.uniform(0.5, 3.5)])):
        design = fl.optimal_design(model, interval(0, 10), theta)
        each = np.array([oracle.gradients(mean, t, np.append(design.points, grid)) for t in thetas])
        matrices, m = np.einsum("g,gnp,gnq->npq", shares / 2, each, each), len(design.points)
        matrix = np.tensordot(design.weights, matrices[:m], 1)
        assert design.converged
        assert design.log_det == pytest.approx(oracle.log_det(matrix), abs=1e-6)
        assert np.tensordot(matrices, np.linalg.inv(matrix), 2).max() < 2 * (1 + 1e-6)
    assert fl.evaluate(model, interval(0, 10), fl.Draws([[2, 1], [3, 1]]), [4.0], [1]).log_det > -np.inf
    assert fl.evaluate(model, interval(0, 10), fl.Draws([[2, 1], [2, 1]]), [4.0], [1]).log_det == -np.inf


def test_an_expected_design_with_too_few_settings_for_a_fit_says_so():
    model = fl.Nonlinear(lambda x, t: jnp.cos(t[0] + x[0]) + jnp.sin(t[1] + x[0]))
    angles = np.arange(4) * np.pi / 2
    with pytest.warns(RuntimeWarning, match="too few settings"):
        design = fl.optimal_design(
            model, fl.Space({"x": fl.Discrete([0])}), fl.Draws(oracle.lattice(angles, angles))
        )
    assert "CAUTION" in str(design)


def test_censored_survival_times():
    """Konstantinou, Biedermann and Kimber (2014): equal weights on the end of highest hazard and one more."""

    def information(x, theta):
        h = jnp.array([1, x[0]])
        return -jnp.expm1(-0.3 * jnp.exp(h @ theta)) * jnp.outer(h, h)

    def events(x):
        return integrate.quad(stats.expon(scale=np.exp(4 * x)).pdf, 0, 0.3)[0]

    design = fl.optimal_design(fl.Custom(information), interval(0, 1), [0, -4])
    best = optimize.minimize_scalar(lambda x: -events(x) * x**2, bounds=(0, 1), options={"xatol": 1e-9})
    np.testing.assert_allclose(design.points.ravel(), [0, best.x], atol=1e-5)
    assert design.det == pytest.approx(events(0) * -best.fun / 4)
    assert fl.exact_design(design, 30, grid={"x": 0.1}).counts.tolist() == [15, 15]


@pytest.mark.long
def test_a_formula_is_the_same_model():
    space = fl.Space({"log dose": fl.Continuous(0, 3), "lot": fl.Discrete(["old", "new"])})
    text = "(top + d * (lot == 'new')) * exp(-lambda * `log dose`^2)"
    model = fl.Nonlinear.from_formula(text, space, "s^2 * (1 + mean)")
    assert model.parameters == ("top", "d", "lambda", "s")

    def mean(x, t):
        return (t[0] + t[1] * x[1]) * jnp.exp(-t[2] * x[0] ** 2)

    plain = fl.Nonlinear(mean, lambda x, t: t[3] ** 2 * (1 + mean(x, t)))
    found = fl.information(
        model, {"s": 0.5, "top": 2, "lambda": 0.3, "d": 1}, [(1, "old"), (2, "new")], [1, 2]
    )
    np.testing.assert_allclose(
        found, fl.information(plain, [2, 1, 0.3, 0.5], [(1, 0), (2, 1)], [1, 2]), rtol=1e-5
    )


LOTS = fl.Space({"x": fl.Discrete([0, 1, 2]), "lot": fl.Discrete(["a", "b"])})


def decay(x, t):
    return t[0] * jnp.exp(-t[1] * x[0])


def solve(model, theta=(1, 2)):
    return fl.optimal_design(model, LOTS, theta)


BAD = [
    ("from_formula", lambda: fl.Nonlinear("a * x")),
    ("must be positive", lambda: fl.Nonlinear(decay, -1)),
    ("positive definite", lambda: fl.Nonlinear(decay, [[1, 2], [2, 1]])),
    (r"variance has shape \(3,\)", lambda: solve(fl.Nonlinear(decay, [1, 2, 3]))),
    ("variance is not positive at x = 0", lambda: solve(fl.Nonlinear(decay, lambda x, t: x[0]))),
    ("past the end of theta", lambda: solve(fl.Nonlinear(decay), [1])),
    ("past the end of x", lambda: solve(fl.Nonlinear(lambda x, t: t[0] * x[2] + t[1]))),
    (r"called as mean\(x, theta\)", lambda: solve(fl.Nonlinear(lambda x, t: t["a"] * x[0]))),
    (
        "3 parameters, and the model has 2",
        lambda: solve(fl.Nonlinear(decay, parameters=["a", "b"]), [1, 2, 3]),
    ),
    ("Draws", lambda: solve(fl.Nonlinear(decay), np.ones((5, 2)))),
    ("cannot be told apart", lambda: solve(fl.Nonlinear(lambda x, t: t[0] * t[1] * x[0]))),
    (r"returns shape \(2,\)", lambda: solve(fl.Custom(lambda x, t: t))),
    ("positive semidefinite", lambda: solve(fl.Custom(lambda x, t: -jnp.eye(2)))),
    ("not symmetric", lambda: solve(fl.Custom(lambda x, t: jnp.array([[1, 0.5], [0, 1]])))),
    ("cannot be part of a formula", lambda: fl.Nonlinear.from_formula("a * x.__class__", LOTS)),
    ("Unknown function '__import__'", lambda: fl.Nonlinear.from_formula("__import__('os')", LOTS)),
    ("Compare it with a level", lambda: fl.Nonlinear.from_formula("a * lot", LOTS)),
    ("Unknown level 'c'", lambda: fl.Nonlinear.from_formula("k * (lot == 'c')", LOTS)),
    ("Did you mean 'rate'", lambda: fl.Nonlinear.from_formula("rat * x", LOTS, parameters=["rate"])),
    (
        "does not use the parameter 'b'",
        lambda: fl.Nonlinear.from_formula("a * x", LOTS, parameters=["a", "b"]),
    ),
    (
        "both a factor and a parameter",
        lambda: fl.Nonlinear.from_formula("a * x", LOTS, parameters=["a", "x"]),
    ),
    ("has no parameters", lambda: fl.Nonlinear.from_formula("x", LOTS)),
]


@pytest.mark.parametrize(("message", "call"), BAD, ids=[message for message, _ in BAD])
def test_bad_models(message, call):
    with pytest.raises(fl.DesignError, match=message):
        call()


def test_a_published_design_for_the_minimum_effective_dose():
    """Dette, Bretz, Pepelyshev and Pinheiro (2008), table 2, as R's DoseFinding quotes it."""
    model = fl.Nonlinear(lambda x, t: t[0] + t[1] * x[0] / (t[2] + x[0]))
    problem = model, interval(0, 150), [0, 2 / 3, 25]
    dose = fl.COptimality(lambda t: t[2] * 0.2 / (t[1] - 0.2))
    design = fl.optimal_design(*problem, criterion=dose)
    np.testing.assert_allclose(design.points.ravel(), [0, 18.75, 150], atol=5e-3)
    np.testing.assert_allclose(design.weights, [0.442, 0.5, 0.058], atol=5e-4)
    usual = fl.evaluate(*problem, [0, 10, 25, 50, 100, 150], np.ones(6), criterion=dose)
    assert fl.efficiency(usual, design) == pytest.approx(0.5099, abs=1e-4)


def test_a_large_custom_matrix():
    """For a Fourier series on a whole period, the best information is diag(1, 1/2, ..., 1/2)."""

    def information(x, theta):
        angles = np.arange(1, 9) * x[0]
        return jnp.outer(*[jnp.hstack([1.0, jnp.sin(angles), jnp.cos(angles)])] * 2)

    design = fl.optimal_design(fl.Custom(information), interval(0, 2 * np.pi), np.ones(17))
    assert design.log_det == pytest.approx(-16 * np.log(2), abs=2e-5)


@pytest.mark.parametrize("method", [None, "sequential"])
def test_a_callback_in_a_mean_is_sent_to_black_box(method):
    def mean(x, theta):
        shape = jax.ShapeDtypeStruct((), theta.dtype)
        return jax.pure_callback(np.dot, shape, x, theta, vmap_method=method)

    with pytest.raises(fl.DesignError, match="black_box=True"):
        fl.optimal_design(fl.Nonlinear(mean), fl.Space({"x": fl.Continuous(0, 1)}), [1.0])


@pytest.mark.parametrize("name", ["ifelse", "where", "np.where"])
def test_a_formula_may_choose_between_two_values(name):
    space, points = fl.Space({"x": fl.Continuous(0, 10)}), np.array([[2.0], [7.0]])
    curve = fl.Nonlinear.from_formula(f"{name}(x > 5, a * x, b)", space)
    assert [curve.mean(x, np.array([3.0, 4.0])) for x in points] == [4, 21]
    line = fl.Linear.from_formula(f"x + {name}(x > 5, x - 5, 0)", space)
    assert [line.hfunc(x).tolist() for x in points] == [[1, 2, 0], [1, 7, 2]]
