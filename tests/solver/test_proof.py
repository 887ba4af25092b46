"""Bounds that are proved, and the peaks that a proof finds."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import problems
import pytest
from scipy import optimize, stats

import forlion_jax as fl
from forlion_jax.intervals.enclosure import Enclosure
from forlion_jax.intervals.interval import Interval
from forlion_jax.solver.proof.relaxation import _dual_simplex, constrained_bounds

RANGE = fl.Space({"x": fl.Continuous(400, 4000)})


def bell(x, centre, width):
    return jnp.exp(-(((x - centre) / width) ** 2) / 2)


SPECTRUM = fl.Nonlinear(lambda x, t: t[0] + t[1] * (bell(x[0], 1200, 30) + 3 * bell(x[0], 2931.7, 0.02)))


def test_a_sharp_line_is_found_and_the_bound_proved(tmp_path):
    """The best design has the line's 3 and the baseline's 0, so det M is 9 / 4."""
    design = fl.optimal_design(SPECTRUM, RANGE, [1, 5], prove=True)
    assert (design.proved, design.converged, design.efficiency_bound >= 0.999999) == (True, True, True)
    assert np.abs(design.points - 2931.7).min() < 1e-4
    assert design.log_det == pytest.approx(np.log(9 / 4), abs=1e-6)
    assert str(design).endswith("%, proved\n")
    design.save(tmp_path / "design.json")
    assert fl.load(tmp_path / "design.json").proved


def test_the_proved_bound_of_a_given_design_counts_the_line():
    """At the line, the sensitivity is 1 + (3 - 1/2)^2 / (1/4), against a limit of 2."""
    design = fl.evaluate(SPECTRUM, RANGE, [1, 5], [[400], [1200]], [0.5, 0.5], prove=True)
    assert design.proved
    assert 1 - 2e-6 < design.efficiency_bound / (2 / 26) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["D", "A"])
def test_a_model_that_only_a_narrow_line_informs(criterion):
    model = fl.Nonlinear(lambda x, t: t[0] + t[1] * bell(x[0], t[2], 0.002))
    design = fl.optimal_design(model, RANGE, [1, 5, 2931.7], criterion=criterion, prove=True)
    assert design.proved
    assert (np.abs(design.points - 2931.7) < 0.004).sum() >= 2


@pytest.mark.parametrize(
    "name",
    ["flies", "esd"]
    + [
        pytest.param(name, marks=pytest.mark.slow)
        for name in (
            "esd_three_level",
            "michaelis",
            "compartment",
            "compartment_a",
            "compartment_area",
            "esd_draws",
        )
    ],
)
def test_the_reference_problems_are_proved(name):
    problem = problems.EVERY[name]()
    design = problem.solve(prove=True)
    assert design.proved
    assert 0.999999 <= design.efficiency_bound <= problem.efficiency(design.value) + 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("link", [*oracle.DISTRIBUTIONS, "log"])
def test_a_proved_bound_is_the_equivalence_theorems(link):
    """For a poor design on a disc, against the sensitivity on a fine polar grid."""

    def h(a, b):
        return 1 + 0 * a, a, b, a * b

    space = fl.Space({"a": fl.Continuous(-1, 1), "b": fl.Continuous(-1, 1)}, constraints="a**2 + b**2 <= 1")
    theta, points = [0.3, 1.5, -2, 0.5], np.random.default_rng(0).uniform(-0.7, 0.7, (6, 2))
    design = fl.evaluate(
        fl.GLM(lambda x: jnp.array(h(*x)), link), space, theta, points, np.ones(6), prove=True
    )
    radii, angles = oracle.lattice(np.linspace(0, 1, 60), np.linspace(0, 2 * np.pi, 20_000)).T
    expected = oracle.glm_bound(
        h, link, theta, design, np.column_stack([np.cos(angles), np.sin(angles)]) * radii[:, None]
    )
    assert design.proved
    assert 1 - 1e-5 < design.efficiency_bound / expected <= 1


@pytest.mark.slow
def test_a_power_of_a_dose_of_zero():
    space = fl.Space({"x": fl.Continuous(0, 500)})
    model = fl.Nonlinear.from_formula("e0 + emax * x**h / (ed50**h + x**h)", space)
    assert fl.optimal_design(model, space, {"e0": 60, "emax": 290, "h": 0.7, "ed50": 107}, prove=True).proved


def test_without_a_proof_the_design_says_why(line, interval):
    searched = fl.optimal_design(line, interval, [0, 1])
    assert (searched.proved, str(searched).endswith("%, by search\n")) == (False, True)
    hurried = fl.optimal_design(line, interval, [0, 1], prove=1e-9)
    assert (hurried.proved, hurried.converged, hurried.efficiency_bound) == (
        False,
        True,
        searched.efficiency_bound,
    )
    assert "Not proved: its time ran out." in str(hurried)
    with pytest.raises(fl.DesignError, match="`prove`"):
        fl.optimal_design(line, interval, [0, 1], prove="yes")


def looped(x, theta):
    return theta[0] * jax.lax.while_loop(lambda v: v < 6, lambda v: v + 10, x[0]) + theta[1] * x[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "theta", "robust", "why"),
    [
        (fl.Nonlinear(looped), [1, 1], "expected", "a loop of unknown length"),
        (fl.GLM(lambda x: jnp.array([1, jax.lax.lgamma(x[0])])), [0, 1], "expected", "`lgamma`"),
        (fl.GLM(lambda x: jnp.array([1, x[0]])), fl.Prior([0, stats.uniform(1, 1)]), "expected", "a prior"),
        (fl.GLM(lambda x: jnp.array([1, x[0]])), fl.Draws([[0, 1], [1, 2]]), "maximin", "maximin"),
    ],
)
def test_what_cannot_be_proved(model, theta, robust, why):
    design = fl.optimal_design(model, fl.Space({"x": fl.Continuous(3, 5)}), theta, robust=robust, prove=True)
    assert (design.proved, design.converged) == (False, True)
    assert why in str(design).splitlines()[-1]


def test_a_listed_region_is_always_proved(line):
    assert fl.optimal_design(line, fl.Space({"x": fl.Discrete([-2, -1, 0, 1, 2])}), [0, 1]).proved


def test_the_multipliers_solve_the_linear_program():
    rng, solved = np.random.default_rng(0), []
    slopes, normals, room = rng.normal(size=(60, 3)), rng.normal(size=(60, 4, 3)), rng.normal(size=(60, 4))
    with np.errstate(all="ignore"):
        found = _dual_simplex(slopes, normals, room)
    for c, a, b, multipliers, unbounded in zip(slopes, normals, room, *found, strict=True):
        best = optimize.linprog(-c, a, b, bounds=(-1, 1))
        dual = multipliers @ b + np.abs((not unbounded) * c - multipliers @ a).sum()
        assert unbounded != best.success
        assert dual < 0 if unbounded else dual == pytest.approx(-best.fun)
        solved.append(best.success)
    assert 10 < sum(solved) < 55


def test_a_bound_under_constraints_holds_on_each_box():
    def function(x, xp):
        return 1 + 40 * (x[0] + x[1] - x[2] ** 2) ** 2 + xp.sin(x[0] * x[2])

    def band(x, xp):
        return xp.stack([x[0] + x[1] - x[2] ** 2 - 0.05, x[2] ** 2 - x[0] - x[1] - 0.05, x[0] - x[2]])

    rng = np.random.default_rng(0)
    low = rng.uniform(-0.5, 0.5, (400, 3))
    boxes = Interval(low, low + rng.uniform(0, 0.4, (400, 3)))
    models = [Enclosure(lambda x, f=f: f(x, jnp), 3, [0, 1, 2], 2)(boxes, low)[0] for f in (function, band)]
    with np.errstate(all="ignore"):
        plain, bounds = (constrained_bounds(*models, enough)[0] for enough in (np.inf, 0))
    places = (low + rng.uniform(-0.2, 1.2, (3000, 400, 3)).clip(0, 1) * (boxes.high - low)).transpose(2, 0, 1)
    found = np.where((band(places, np) <= 0).all(axis=0), function(places, np), 0).max(axis=0)
    assert (found <= bounds).all()
    assert np.median((bounds - found)[found > 0]) < np.median((plain - found)[found > 0]) / 2


@pytest.mark.slow
def test_levels_that_meet_a_limit_to_rounding_error_are_in_the_proof():
    factors = {"a": fl.Discrete([0, 0.1]), "b": fl.Discrete([0, 0.2]), "x": fl.Continuous(0, 1)}
    model = fl.GLM(lambda x: jnp.array([1, x[2] + 500 * x[0] * x[1] * bell(x[2], 0.61373, 2e-6)]), "identity")
    design = fl.optimal_design(model, fl.Space(factors, constraints="a + b <= 0.3"), [0, 0], prove=True)
    assert design.proved
    assert design.log_det == pytest.approx(2 * np.log(10.61373 / 2), abs=1e-6)
