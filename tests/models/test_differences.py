"""Gradients in theta where autodiff gives NaN: the true derivative first, and then checked differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from soak_jumps import opaque

import forlion_jax as fl
from forlion_jax.backend.versions import enable_x64
from forlion_jax.models.gradients.differences import Fallback
from forlion_jax.models.gradients.slopes import with_slopes

TIMES = fl.Space({"t": fl.Continuous(0, 10)})
SAID = "Some gradients in theta come from differences."


def late_root(x, theta):
    return theta[0] + theta[1] * x[0] + jnp.sqrt(theta[2] * jnp.maximum(x[0] - 5, 0))


def in_a_long_loop(mean):
    return lambda x, theta: jax.lax.fori_loop(0, 1024, lambda _, total: total + mean(x, theta) / 1024, 0.0)


def slope(function, at, fallback):
    with enable_x64(True):
        found = with_slopes(
            lambda t: function(t[0])[None], jnp.array([at], float), reverse=False, fallback=fallback
        )
        return float(found[1][0, 0])


@pytest.mark.parametrize(
    ("differenced", "costly"),
    [
        (False, False),
        (True, False),
        pytest.param(False, True, marks=pytest.mark.long),
        pytest.param(True, True, marks=pytest.mark.long),
    ],
)
def test_a_root_of_zero_beside_a_tiny_guess(differenced, costly, tmp_path):
    """At 0, 5 and 10, the gradients' determinant is 5 * 5 / (2 sqrt(1.5))."""
    mean = (lambda x, theta: opaque(late_root(x, theta))) if differenced else late_root
    model, rows = (
        fl.Nonlinear(in_a_long_loop(mean) if costly else mean),
        np.array([[1, 0, 0], [1, 5, 0], [1, 10, 2.5 / 1.5**0.5]]),
    )
    for guess in (1e-12, 0):
        design = fl.optimal_design(model, TIMES, [10, guess, 0.3], tol=1e-5)
        assert design.converged
        assert design.points.ravel() == pytest.approx([0, 5, 10], abs=1e-4)
        assert design.log_det == pytest.approx(np.log(np.linalg.det(rows) ** 2 / 27), abs=1e-4)
        assert design.standard_errors(3, sigma=1) == pytest.approx(
            np.linalg.inv(rows.T @ rows).diagonal() ** 0.5, 1e-4
        )
        assert (SAID in str(design)) == differenced
    design.save(tmp_path / "design.json")
    assert str(fl.load(tmp_path / "design.json")) == str(design)


@pytest.mark.parametrize(
    "function",
    [
        lambda t: t + jnp.sqrt(t * 0.0),
        lambda t: t + (0.0 / t) ** 0.5,
        lambda t: t + 1 / (1 + (t / 0.0) ** t),
        lambda t: t + jnp.exp(t * (jnp.log(0.0 * t) - jnp.log(t))),
        lambda t: t + 1 / (1 + jnp.exp(1000 * t)),
        lambda t: t + jnp.linalg.norm(t * jnp.zeros(2)),
        lambda t: jax.lax.while_loop(
            lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + jnp.cbrt(0 * t)), (0, t)
        )[1],
    ],
)
def test_a_zero_tangent_needs_no_differences(function):
    assert np.isnan(slope(function, 2.0, None))
    assert slope(function, 2.0, Fallback(differences=False)) == 1


@pytest.mark.parametrize(
    ("function", "at", "expected"),
    [
        (lambda t: 1 / (1 + 4 / t), 0, 0.25),  # this infinity does depend on theta
        (lambda t: jnp.sqrt(t) ** 2, 0, 1),
        (lambda t: opaque(10 + 3 * t), 1e-200, 3),
        (lambda t: opaque(jnp.exp(-1e12 * t)), 0, -1e12),
        (lambda t: opaque(5 + jnp.tanh(t / 1e6)), 0, 1e-6),
        (lambda t: opaque(jnp.sin(t - 1e6)), 1e6, 1),
        (lambda t: opaque(jnp.log(-t)), -1e-30, -1e30),
        (lambda t: opaque(1 - jnp.exp(-1e-9 * t)), 1e3, 1e-9 * np.exp(-1e-6)),
        (lambda t: opaque(1 + jnp.maximum(t - 2, 0)), 1, 0),
    ],
)
def test_a_step_is_found_for_a_parameter_of_any_size(function, at, expected):
    found, doubted = (slope(function, at, Fallback(doubt=doubt)) for doubt in (0.0, 1.0))
    assert found == pytest.approx(expected, rel=1e-6, abs=0)
    assert abs(found - expected) <= 3 * (doubted - found) + 1e-15 * abs(expected)


@pytest.mark.parametrize(
    "function", [jnp.sqrt, lambda t: 1 + t**0.7 + 5 * t, lambda t: jnp.cbrt(t) + jnp.sin(t)]
)
def test_an_infinite_slope_is_not_made_finite(function):
    assert np.isnan(slope(function, 0, Fallback()))


def test_the_error_of_differences_counts_against_the_bound():
    """Beside 1e12, rounding hides all but a few digits of the decay's effect."""
    model = fl.Nonlinear(lambda x, theta: opaque(1e12 + jnp.exp(-theta[0] * x[0])))
    with pytest.warns(RuntimeWarning, match="did not converge"):
        design = fl.optimal_design(model, TIMES, [1.0])
    gradients = design.points[:, 0] * np.exp(-design.points[:, 0])
    assert design.efficiency_bound < min(design.weights @ gradients**2 * np.e**2, 0.999)


def test_a_likelihood_of_a_continuous_outcome():
    """With unit normal errors, it has the information of the regression."""
    model = fl.Likelihood(
        lambda y, x, theta: jax.scipy.stats.norm.logpdf(y, late_root(x, theta)), (-np.inf, np.inf)
    )
    design = fl.evaluate(model, TIMES, [10, 1e-12, 0.3], [[0], [5], [10]], [1, 1, 1])
    assert design.log_det == pytest.approx(np.log(25**2 / 6 / 27), abs=1e-6)
