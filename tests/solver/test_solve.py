"""`solve` under `jit` and `vmap`, against known optima."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import problems
import pytest

import forlion_jax as fl
from forlion_jax.backend.traces.jaxprs import equations
from forlion_jax.backend.versions import enable_x64
from forlion_jax.models.information import PointInformation

ASCENT = fl.ForLion(search="ascent")
LOGIT = 1.5434046
slow = functools.partial(pytest.param, marks=pytest.mark.slow)
SMOOTH = sorted(
    {*problems.PAPER, *problems.NONLINEAR}
    - {"compartment_area", "compartment_peak", "logit_maximin", "esd_prior", "surface_draws"}
)


def jitted(problem, **options):
    options |= {name: getattr(problem, name) for name in ("criterion", "robust") if hasattr(problem, name)}
    if isinstance(problem.theta, fl.Prior):
        return jax.jit(lambda: fl.solve(*problem[:3], **options))()
    return jax.jit(functools.partial(fl.solve, **options))(*problem[:3])


def used(solution):
    weights = np.asarray(solution.weights)
    return np.asarray(solution.points)[weights > 0], weights[weights > 0]


@pytest.mark.usefixtures("x64")
@pytest.mark.timeout(900)
@pytest.mark.parametrize("name", [name if name == "esd" else slow(name) for name in SMOOTH])
def test_reference_optima(name):
    problem = problems.EVERY[name]()
    solution = jitted(problem)
    assert solution.converged
    assert solution.efficiency_bound >= 0.999999
    assert problem.efficiency(float(solution.value)) == pytest.approx(1, abs=1e-6)
    points, weights = used(solution)
    assert len(points) <= (getattr(problem, "most_points", None) or 21)
    assert (solution.weights[: len(points)] > 0).all()
    assert np.round(points, 5).tolist() == sorted(np.round(points, 5).tolist())
    assert fl.evaluate(*problem[:3], np.asarray(solution.points), np.asarray(solution.weights)).log_det == (
        pytest.approx(float(solution.log_det), abs=1e-4 if isinstance(problem.theta, fl.Prior) else 1e-6)
    )
    if getattr(problem, "points", None):
        np.testing.assert_allclose(points.ravel(), problem.points, atol=2e-3)
        np.testing.assert_allclose(weights, problem.weights, atol=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_error_of_a_priors_rule_comes_off_the_bound():
    problem = problems.esd_prior()
    solution = jitted(problem, solver=ASCENT)
    true = problem.efficiency(fl.evaluate(*problem[:3], *used(solution)).log_det)
    assert 0.999 < solution.efficiency_bound <= true


@pytest.mark.parametrize("name", [*map(slow, ["flies_draws", "esd", "compartment_a"])])
def test_float32(name):
    problem = problems.EVERY[name]()
    solution = jitted(problem)
    assert solution.points.dtype == solution.value.dtype == np.float32
    assert solution.converged
    assert int(jax.jit(lambda n: solution.round(n))(10**8 + 1)[1].sum()) == 10**8 + 1
    true = fl.evaluate(*problem[:3], *used(solution), criterion=getattr(problem, "criterion", "D"))
    assert 0.999 <= solution.efficiency_bound <= problem.efficiency(true.value) + 1e-5


@pytest.mark.long
@pytest.mark.usefixtures("x64")
def test_a_batch_with_bad_rows_and_its_rounding(line):
    lines = np.random.default_rng(0).uniform([-1, 0.5], [1, 3], (37, 2))
    lines[[3, 20, 21]] = [np.nan, 1], [np.inf, 1], [1e5, 0]
    tops, good = np.linspace(6, 9000, 37), np.isin(np.arange(37), [3, 20, 21], invert=True)

    def best(theta, top, key):
        return fl.solve(line, fl.Space({"x": fl.Continuous(-6, top)}), theta, solver=ASCENT, seed=key)

    found = jax.jit(jax.vmap(best))(lines, tops, jax.random.split(jax.random.key(0), 37))
    np.testing.assert_array_equal(found.converged, good)
    np.testing.assert_array_equal(found.efficiency_bound[~good], 0)
    expected = (np.array([-LOGIT, LOGIT]) - lines[good, :1]) / lines[good, 1:]
    np.testing.assert_allclose(found.points[good, :2, 0], expected, atol=1e-6)
    np.testing.assert_allclose(found.weights[good], np.tile([0.5, 0.5, 0, 0], (34, 1)), atol=1e-9)
    assert ((found.points[..., 0] >= -6) & (found.points[..., 0] <= tops[:, None])).all()

    points, counts = jax.jit(jax.vmap(lambda one, n: one.round(n, {"x": 0.25})))(found, 10 + np.arange(37))
    np.testing.assert_array_equal(points[good, :2, 0], np.round(4 * expected) / 4)
    np.testing.assert_array_equal(counts[good].sum(axis=1), 10 + np.flatnonzero(good))
    assert (abs(counts[good, 0] - counts[good, 1]) <= 1).all()


def decay(x, theta):
    """The amount that is left. At a rate of 1e9, the explicit solver runs out of steps."""
    import diffrax

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, rate: -rate * y),
        diffrax.Tsit5(),
        0,
        x[0],
        None,
        theta[0],
        theta[1],
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-10),
        max_steps=128,
        throw=False,
    )
    return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys[0], jnp.nan)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_an_ode_that_fails_spoils_only_its_row():
    def best(rate):
        return fl.solve(fl.Nonlinear(decay), problems.interval(0, 10), jnp.array([2, rate]), solver=ASCENT)

    found = jax.jit(jax.vmap(best))(jnp.array([0.5, 1e9, 0.25]))
    assert found.converged.tolist() == [True, False, True]
    assert found.efficiency_bound[1] == 0
    np.testing.assert_allclose(found.points[::2, :2, 0], [[0, 2], [0, 4]], atol=1e-2)


def by_steps(x, theta, dose=1.0):
    """A costly form of dose * a * exp(-k t). Its `cbrt` marks each copy of it in a program."""
    rate = jnp.cbrt(theta[1] ** 3)
    return jax.lax.scan(lambda y, _: (y * jnp.exp(-rate * x[0] / 2000), None), dose * theta[0], length=2000)[
        0
    ]


@pytest.mark.usefixtures("x64")
def test_the_rounds_of_a_sweep_hold_a_costly_model_once(monkeypatch):
    # The last Newton steps differentiate the model again, and so have copies of their own.
    monkeypatch.setattr(PointInformation, "nests", False)
    model, thetas = fl.Nonlinear(by_steps), jnp.array([[2, 0.5], [1, 0.25]])
    traced = jax.make_jaxpr(jax.vmap(lambda theta: fl.solve(model, problems.interval(0, 9), theta).value))
    assert sum(one.primitive.name == "cbrt" for one in equations(traced(thetas).jaxpr)) == 1


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_sweep_over_what_a_costly_model_closes_over():
    def best(dose):
        model = fl.Nonlinear(lambda x, theta: by_steps(x, theta, dose))
        return fl.solve(model, problems.interval(0, 9), [1, 0.5], solver=ASCENT).log_det

    doses = np.array([1.0, 3.0])
    np.testing.assert_allclose(jax.jit(jax.vmap(best))(doses), 4 * np.log(doses) - 2, atol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_papers_rounding():
    solution = jitted(problems.flies(), solver=ASCENT)
    points, counts = solution.round(3500, {"dose": 5})
    assert (points[:3, 0].tolist(), counts[:4].tolist()) == ([0, 105, 150], [710, 1393, 1397, 0])
    with pytest.raises(fl.DesignError, match="Unknown factor"):
        solution.round(10, {"Dose": 1})


def quadratic(x):
    return jnp.array([1, x[0], x[1], x[0] * x[1], x[0] ** 2, x[1] ** 2])


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("precise", [True, False])
def test_the_disc(precise):
    space = fl.Space(dict.fromkeys("ab", fl.Continuous(-1, 1)), constraints="a^2 + b^2 <= 1")
    with enable_x64(precise):
        solution = jax.jit(lambda: fl.solve(fl.GLM(quadratic, "identity"), space, np.zeros(6)))()
        points, counts = solution.round(60, {"a": 0.1, "b": 0.1})
    assert solution.converged
    assert float(solution.log_det) == pytest.approx(-8.248545, abs=6e-6 if precise else 6e-3)
    for rows in (solution.points, points):
        assert np.square(np.asarray(rows, float)).sum(axis=1).max() <= 1 + (1e-12 if precise else 1e-5)
    assert counts.sum() == 60


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_mixture():
    space = fl.Space(dict.fromkeys("abc", fl.Continuous(0, 1)), mixture=[*"abc"])
    model = fl.GLM.from_formula("0 + (a + b + c)**2", space, "identity")
    solution = jax.jit(lambda: fl.solve(model, space, np.zeros(6), solver=ASCENT))()
    assert solution.converged
    assert solution.log_det == pytest.approx(-19.068323, abs=1e-6)
    np.testing.assert_allclose(used(solution)[1], np.full(6, 1 / 6), atol=1e-7)
    np.testing.assert_allclose(solution.points.sum(axis=1), 1, atol=1e-12)


@pytest.mark.usefixtures("x64")
def test_a_table_and_a_target_that_is_not_singular():
    space = fl.Space.from_table({"x": np.linspace(-1, 1, 21)})
    model = fl.GLM(lambda x: x[0] ** jnp.arange(3), "identity")
    solution = jax.jit(lambda: fl.solve(model, space, np.zeros(3), criterion=fl.DsOptimality([2])))()
    assert solution.converged
    np.testing.assert_allclose(np.column_stack(used(solution)), [[-1, 0.25], [0, 0.5], [1, 0.25]], atol=1e-8)
    assert solution.value == pytest.approx(np.log(1 / 4))
    assert solution.log_det == pytest.approx(np.log(1 / 8))


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_singular_optimum_gets_no_false_bound():
    problem = problems.compartment_area()
    solution = jitted(problem, solver=ASCENT)
    assert solution.efficiency_bound <= problem.efficiency(float(solution.value)) + 3e-6
    assert solution.converged == (solution.efficiency_bound >= 1 / (1 + 1e-6))


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_model_that_cannot_be_estimated_does_not_converge(interval):
    model = fl.GLM(lambda x: jnp.array([1, x[0], 3 * x[0] + 1]))
    solution = jax.jit(lambda: fl.solve(model, interval, [0, 1, 0], solver=ASCENT))()
    assert not solution.converged
    assert solution.efficiency_bound == 0


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_bound_holds_where_hfunc_jumps_and_has_no_slope():
    def h(a, b, xp=np):
        return 1.0, a, b, xp.sqrt(a * b), 1.0 * (a > 1.37)

    model, space = fl.GLM(lambda x: jnp.array(h(*x, jnp))), fl.Space(dict.fromkeys("ab", fl.Continuous(0, 4)))
    dense = oracle.lattice([*np.linspace(0, 4, 401), 1.37, np.nextafter(1.37, 2)], np.linspace(0, 4, 801))
    best = jax.jit(lambda theta: fl.solve(model, space, theta, tol=1e-5))
    for theta in np.random.default_rng(0).normal(size=(4, 5)):
        solution = best(theta)
        design = fl.evaluate(model, space, theta, *used(solution))
        assert 0.999 < solution.efficiency_bound <= oracle.glm_bound(h, "logit", theta, design, dense) + 1e-8


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_slots_start_and_max_rounds():
    problem = problems.esd()
    best = jax.jit(
        lambda start, rounds: fl.solve(*problem[:3], slots=16, start=start, max_rounds=rounds, solver=ASCENT)
    )
    useless = np.tile([25.0, 1, 1, 1, 1], (16, 1)), np.ones(16)
    early = best(useless, 1)
    assert (early.points.shape, early.rounds, early.converged) == ((16, 5), 1, False)
    assert 0 < early.efficiency_bound <= problem.efficiency(early.log_det)
    final = best((early.points, early.weights), 50)
    assert final.converged
    assert best((final.points, final.weights), 0).converged
    assert problem.solve(start=final).iterations == 0


@pytest.mark.long
def test_it_exports_for_cuda_with_no_callback():
    model, space, theta = problems.esd()[:3]
    both = jax.value_and_grad(lambda theta: fl.solve(model, space, theta).points[0, 0])
    text = jax.export.export(jax.jit(both), platforms=["cuda"])(jnp.array(theta)).mlir_module()
    calls = " ".join(re.findall(r"custom_call @(\S+)", text))
    assert "stablehlo.while" in text
    assert "callback" not in calls
    assert "lapack" not in calls


@pytest.mark.parametrize(
    ("space", "options"),
    [
        (None, {"robust": "maximin"}),
        (fl.Space.from_table({"x": [0, 1, 2], "n": [1, 2, 3]}, "n"), {}),
        (fl.Space({f"x{j}": problems.SIGNS for j in range(30)}), {}),
    ],
    ids=["maximin", "capacities", "too many combinations"],
)
def test_what_it_cannot_do_names_optimal_design(line, interval, space, options):
    with pytest.raises(fl.DesignError, match="optimal_design"):
        jax.jit(lambda theta: fl.solve(line, space or interval, theta, **options))(jnp.array([0.0, 1]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slots": 1}, "Give 2 or more"),
        ({"tol": 0}, "`tol`"),
        ({"max_rounds": -1}, "`max_rounds`"),
        ({"solver": "ascent"}, "ForLion"),
        ({"start": [1, 2, 3]}, "`start`"),
        ({"seed": 0.5}, "`seed`"),
    ],
)
def test_bad_arguments(line, interval, options, message):
    with pytest.raises(fl.DesignError, match=message):
        fl.solve(line, interval, [0, 1], **options)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, lambda f: lambda a: jax.vmap(f)(a[None])])
def test_optimal_design_under_a_trace_names_solve(line, interval, transform):
    for function in (
        lambda a: fl.optimal_design(line, interval, {"a": a, "b": 1}).log_det,
        lambda a: fl.optimal_design(line, fl.Space({"x": fl.Continuous(0, a)}), [0, 1]).log_det,
        lambda a: fl.evaluate(line, fl.Space({"x": fl.Continuous(0, a)}), [0, 1], [0, 1], [1, 1]).log_det,
    ):
        with pytest.raises(fl.DesignError, match=r"fl\.solve"):
            transform(function)(jnp.array(2.0))
