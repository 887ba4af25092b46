"""Doses, lags and patches that a model spells out are found, without a proof and with one."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from scipy import optimize

import forlion_jax as fl
from forlion_jax.backend.settings import own_settings
from forlion_jax.backend.versions import enable_x64
from forlion_jax.models.binding import bind
from forlion_jax.models.switches import gap_count

MONTH = fl.Space({"t": fl.Continuous(0, 672)})
SQUARE = fl.Space({"x": fl.Continuous(0, 1), "y": fl.Continuous(0, 1)})


def second_dose(x, theta, xp=jnp):
    later = (x[0] >= 333) * xp.exp(-2 * xp.maximum(x[0] - 333, 0))
    return theta[0] * (xp.exp(-theta[1] * x[0]) + later)


def bound_on(points, mean, theta, design):
    """The equivalence theorem's bound, from a list of points."""
    rows, every = (oracle.gradients(mean, np.array(theta, float), at) for at in (design.points, points))
    inverse = np.linalg.inv(oracle.information(rows, design.weights))
    return len(theta) / np.einsum("ni,ij,nj->n", every, inverse, every).max()


def with_patch(inside):
    return lambda x, theta: theta[0] + theta[1] * x[0] + theta[2] * x[1] * (1 + 6 * inside(x[0], x[1]))


def box(x, y, half=1 / 80):
    return (abs(x - 0.37) < half) & (abs(y - 0.61) < half)


def in_a_loop(mean):
    return lambda x, theta: jax.lax.fori_loop(0, 40, lambda _, total: total + mean(x, theta) / 40, 0.0)


def test_a_second_dose_is_found_on_every_seed():
    model = fl.Nonlinear(second_dose)
    for seed in range(10):
        design = fl.optimal_design(model, MONTH, [1, 0.005], seed=seed)
        assert design.points.ravel() == pytest.approx([0, 223.7, 333], abs=0.2)
        assert design.converged
    times = np.append(np.linspace(0, 672, 20001), 333)[:, None]
    assert bound_on(times, lambda x, t: second_dose(x, t, np), [1, 0.005], design) > 1 - 1.1e-6
    assert fl.optimal_design(model, MONTH, [1, 0.005], prove=True).proved
    # The best design without the dose is 0.938 efficient.
    assert fl.evaluate(model, MONTH, [1, 0.005], [[0], [200]], [1, 1]).efficiency_bound < 0.938


@pytest.mark.long
@pytest.mark.parametrize("written", [lambda mean: mean, in_a_loop], ids=["directly", "in a loop"])
def test_a_patch(written):
    """A third of the runs go to each of (0, 0) and (1, 0), and the rest to the patch's upper corners."""
    design = fl.optimal_design(fl.Nonlinear(written(with_patch(box))), SQUARE, [1, 1, 1], prove=True)
    rows = np.array([[1, 0, 0], [1, 1, 0], [1, 0.3575, 7 * 0.6225], [1, 0.3825, 7 * 0.6225]])
    best = oracle.log_det(oracle.information(rows, np.array([2, 2, 1, 1]) / 6))
    assert design.log_det == pytest.approx(best, abs=1e-5)
    assert design.log_det == pytest.approx(-0.3517, abs=1e-4)
    assert design.proved


TINY = 1e-5
SPELLINGS = {
    "all": lambda x, y: jnp.all(abs(jnp.array([x - 0.37, y - 0.61])) < TINY),
    "ends": lambda x, y: 1.0 * (x > 0.37 - TINY) * (x < 0.37 + TINY) * (y > 0.61 - TINY) * (y < 0.61 + TINY),
    "ball": lambda x, y: jnp.hypot(x - 0.37, y - 0.61) < TINY,
    "nested": lambda x, y: jnp.where(abs(x - 0.37) > TINY, 0, jnp.where(abs(y - 0.61) > TINY, 0, 1)),
    "cond": lambda x, y: jax.lax.cond(box(x, y, TINY), lambda: 1.0, lambda: 0.0),
    "sign": lambda x, y: (1 + jnp.sign(TINY - jnp.maximum(abs(x - 0.37), abs(y - 0.61)))) / 2,
    "while": lambda x, y: jax.lax.while_loop(
        lambda s: s[0] < 20, lambda s: (s[0] + 1, s[1] + box(x, y + 17 - s[0], TINY)), (0, 0.0)
    )[1],
    "interp": lambda x, y: (
        jnp.interp(x, 0.37 + TINY * jnp.array([-1, 0, 1]), jnp.array([0, 1, 0])) * (abs(y - 0.61) < TINY)
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_tiny_patch_however_it_is_spelt(spelling):
    """With a run at the patch, the determinant is (7 y)^2 / 27."""
    design = fl.optimal_design(fl.Nonlinear(with_patch(SPELLINGS[spelling])), SQUARE, [1, 1, 1])
    assert design.converged
    assert design.log_det == pytest.approx(np.log((7 * (0.61 + TINY)) ** 2 / 27), abs=5e-6)


@pytest.mark.long
def test_a_peak_on_a_diagonal_jump_is_reached_and_proved():
    def strip(x, y):
        return (abs(x + y - 0.9) < 1e-4) * jnp.exp(-20 * (x - 0.3) ** 2)

    design = fl.optimal_design(fl.Nonlinear(with_patch(strip)), SQUARE, [1, 1, 1], prove=True)
    highest = optimize.minimize_scalar(
        lambda x: -(0.9001 - x) * (1 + 6 * np.exp(-20 * (x - 0.3) ** 2)), bounds=(0, 0.9), method="bounded"
    )
    assert design.log_det == pytest.approx(np.log(highest.fun**2 / 27), abs=3e-6)
    assert design.proved


def test_a_proof_knows_two_spellings_of_one_jump():
    """Where both comparisons were taken to hold, the term would be twice as high as it ever is."""

    def mean(x, theta):
        return theta[0] * ((x[0] < 333) * x[0] / 333 + (2 * x[0] - 666 >= 0) * 0.9 * jnp.exp(333 - x[0]))

    design = fl.optimal_design(fl.Nonlinear(mean), MONTH, [1], prove=True)
    assert design.proved
    assert design.log_det == pytest.approx(0, abs=1e-6)


def test_doses_that_repeat_and_a_lag_in_theta():
    """The term is greatest just after the 17th dose, which comes at 17 * 24 + lag."""

    def mean(x, theta):
        since = (x[0] - jax.lax.stop_gradient(theta[1])) % 24
        return theta[0] * (0.5 + jnp.exp(-since * 1e3 - ((x[0] - 410) / 100) ** 2)) + theta[1] * (x[0] < 1)

    design = fl.optimal_design(fl.Nonlinear(mean), MONTH, [1, 2.0])
    assert design.points.max() == pytest.approx(410, abs=1e-6)
    assert design.log_det == pytest.approx(np.log(1.5**2 / 4), abs=2e-6)


@pytest.mark.slow
def test_a_dose_inside_an_ode():
    """An infusion of a hundredth of an hour raises the level to 2 (1 - 1 / e), and it is soon gone."""
    diffrax = pytest.importorskip("diffrax")

    def mean(x, theta):
        field = diffrax.ODETerm(lambda t, y, _: 100 * (2.0 * ((t > 333) & (t < 333.01)) - y))
        controller = diffrax.PIDController(1e-9, 1e-9, jump_ts=jnp.array([333, 333.01]))
        options = {"stepsize_controller": controller, "adjoint": diffrax.ForwardMode()}
        level = diffrax.diffeqsolve(field, diffrax.Kvaerno3(), 0, x[0], None, 0.0, max_steps=10**5, **options)
        return theta[0] * (1 + level.ys[0])

    design = fl.optimal_design(fl.Nonlinear(mean), MONTH, [1.0], tol=1e-4)
    assert design.log_det == pytest.approx(2 * np.log(3 - 2 / np.e), abs=2e-4)


@pytest.mark.slow
def test_a_traced_solve_finds_a_dose_and_a_patch():
    with enable_x64(True):
        dosed = jax.jit(lambda theta: fl.solve(fl.Nonlinear(second_dose), MONTH, theta))(
            jnp.array([1, 0.005])
        )
        model = fl.Nonlinear(with_patch(SPELLINGS["ball"]))
        patched = jax.jit(lambda theta: fl.solve(model, SQUARE, theta))(jnp.ones(3))
    used = np.asarray(dosed.points)[np.asarray(dosed.weights) > 0].ravel()
    assert np.sort(used) == pytest.approx([0, 223.7, 333], abs=0.2)
    assert used.max() >= 333
    assert float(patched.log_det) == pytest.approx(np.log((7 * (0.61 + TINY)) ** 2 / 27), abs=5e-6)
    assert (bool(dosed.converged), bool(patched.converged)) == (True, True)


@pytest.mark.long
@pytest.mark.parametrize(("factors", "share"), [(1, 1 / 1000), (2, 1 / 50), (3, 1 / 12)])
def test_the_narrowest_smooth_peak_that_the_method_page_promises(factors, share):
    """A bell has no switch, and no slope from afar. Its width at half height is this share of the range."""
    space = fl.Space({name: fl.Continuous(0, 1) for name in "xyz"[:factors]})

    def information(x, centre):
        bell = 2 ** -(4 * jnp.sum((x - centre) ** 2) / share**2)
        return (1 + 8 * bell + x[0] * (1 - bell)) * jnp.eye(factors)

    model = fl.Custom(information)
    for seed, centre in enumerate(np.random.default_rng(0).uniform(0.05, 0.95, (25, factors))):
        design = fl.optimal_design(model, space, centre, seed=seed)
        assert design.log_det == pytest.approx(factors * np.log(9), abs=1e-3)


def test_a_smooth_model_has_no_switch_to_search():
    """Neither the sorting of times, nor a test on a level, nor a stiff solver's own comparisons count."""
    diffrax = pytest.importorskip("diffrax")

    def stiff(x, theta):
        field, controller = diffrax.ODETerm(lambda t, y, _: -theta[0] * y), diffrax.PIDController(1e-6, 1e-6)
        return diffrax.diffeqsolve(
            field, diffrax.Kvaerno3(), 0, x[0], None, 1.0, stepsize_controller=controller
        ).ys[0]

    def count(mean, space, theta):
        with own_settings():
            return gap_count(bind(fl.Nonlinear(mean), space, theta).local.mean, (0,))

    lots = fl.Space({"t": fl.Continuous(0, 9), "lot": fl.Discrete([0, 1])})
    assert count(lambda x, t: jnp.exp(-t[0] * x), fl.Space({"t": fl.Times([(0, 9)] * 3)}), [1]) == 0
    assert count(lambda x, t: t[0] * x[0] * (x[1] > 0), lots, [1]) == 0
    assert count(stiff, lots, [1]) == 0
    assert count(lambda x, t: t[0] * x[1] * (x[0] > 4), lots, [1]) == 1


@pytest.mark.long
def test_a_patch_in_five_factors():
    space = fl.Space({f"x{j}": fl.Continuous(0, 1) for j in range(5)})
    model = fl.Linear(lambda x: jnp.array([1, x[0], x[1] * (1 + 6 * jnp.all(abs(x - 0.4) < 1e-3))]))
    assert fl.optimal_design(model, space).log_det == pytest.approx(np.log((7 * 0.401) ** 2 / 27), abs=5e-6)


@pytest.mark.long
def test_each_draws_lag_gets_a_time_that_is_clear_of_it():
    """Just after a lag, the gradient in that lag is greatest. Before it, it is 0."""

    def mean(x, theta):
        since = jnp.maximum(x[0] - 101 - theta[0], 0)
        return since * jnp.exp(-400 * since)

    lags = np.linspace(0.2, 0.4, 3)
    space = fl.Space({"t": fl.Continuous(0, 1e4)})
    design = fl.optimal_design(fl.Nonlinear(mean), space, fl.Draws(lags[:, None]), robust="bayes")
    assert design.points.ravel() == pytest.approx(101 + lags, abs=1e-8)
    assert (design.points.ravel() - 101 - lags > 1e-13).all()
    assert design.value == pytest.approx(np.log(1 / 3), abs=2e-6)


@pytest.mark.slow
def test_a_population_study_with_repeated_doses():
    def level(x, subject):
        since = x["t"][:, None] - jnp.array([0, 24, 48.0])
        decay = jnp.exp(-subject["CL"] / subject["V"] * jnp.maximum(since, 0))
        return 100 / subject["V"] * ((since > 0) * decay).sum(axis=1)

    model, space = (
        fl.Population(level, ["CL", "V"], random=["CL", "V"]),
        fl.Space({"t": fl.Times([(0, 72)] * 3)}),
    )
    theta = {"CL": 1, "V": 8, "var(CL)": 0.1, "var(V)": 0.1, "var(proportional)": 0.01, "var(additive)": 0.25}
    design = fl.optimal_design(model, space, theta)
    assert design.converged
    assert fl.exact_design(design, 10).efficiency > 0.99


@pytest.mark.slow
def test_a_traced_solve_climbs_beside_every_dose():
    """The first dose is the highest where it begins. The second has the highest peak, of 1.02."""

    def mean(x, theta):
        since = jnp.maximum(x[0] - 400, 0) / (672 * 3.0**-10.5)
        return theta[0] * ((x[0] >= 100) * jnp.exp(-abs(x[0] - 100)) + 1.02 * since * jnp.exp(1 - since))

    with enable_x64(True):
        found = jax.jit(lambda theta: fl.solve(fl.Nonlinear(mean), MONTH, theta))(jnp.ones(1))
    assert float(found.log_det) == pytest.approx(2 * np.log(1.02), abs=2e-6)
