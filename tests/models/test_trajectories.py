"""Times reach a mean in rising order, and a costly mean gives all of them from one integration."""

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
import simulators

import forlion_jax as fl
from forlion_jax.models.costly import gradients

THETA = [2.0, 0.5]


def slowly(value):
    return jax.lax.scan(lambda total, _: (total + 1 / 4096, None), 0 * value, length=4096)[0] * value


def decay(times, theta):
    """Return NaN unless the times rise, where diffrax would refuse them."""
    return jnp.where((jnp.diff(times) >= 0).all(), slowly(theta[0]) * jnp.exp(-theta[1] * times), jnp.nan)


def log_det(times):
    rows = np.exp(-0.5 * times) * np.array([np.ones_like(times), -2 * times])
    return np.linalg.slogdet(rows @ rows.T)[1]


@pytest.fixture
def integrations(monkeypatch):
    counts, jets = [], gradients.Compiled.jets
    monkeypatch.setattr(
        gradients.Compiled, "jets", lambda self, rows: counts.append(len(rows)) or jets(self, rows)
    )
    return counts


@pytest.mark.parametrize("named", [False, True])
def test_times_share_integrations(named, integrations):
    model = fl.Nonlinear(lambda x, theta: decay(x["t"] if named else x, theta), named=named)
    design = fl.optimal_design(model, fl.Space({"t": fl.Times([(0, 20)] * 4)}), THETA)
    assert design.converged
    assert design.log_det == pytest.approx(log_det(np.array([0.0, 0, 2, 2])), abs=2e-6)
    # The search tries thousands of protocols, many of them beside the mean's comparisons.
    assert 0 < sum(integrations) < 700


def test_a_cheap_mean_gets_a_flat_x_in_rising_order():
    def mean(x, theta):
        return jnp.where(x[1] <= x[2], x[0] * theta[0] * jnp.exp(-theta[1] * x[1:]), jnp.nan)

    space = fl.Space({"dose": fl.Continuous(0, 1), "t": fl.Times([(0, 20)] * 2)})
    design = fl.optimal_design(fl.Nonlinear(mean), space, THETA)
    np.testing.assert_allclose(design.points, [[1, 0, 2]], atol=1e-3)


def test_a_response_that_depends_on_the_earlier_samples_is_not_shared():
    """Each sample takes a tenth of what is left."""
    model = fl.Nonlinear(lambda x, theta: decay(x, theta) * 0.9 ** jnp.arange(len(x)))
    times = np.array([0.5, 1, 3, 4])
    design = fl.evaluate(model, fl.Space({"t": fl.Times([(0, 20)] * 4)}), THETA, [times], [1])
    rows = 0.9 ** np.arange(4) * np.exp(-0.5 * times) * np.array([np.ones(4), -2 * times])
    np.testing.assert_allclose(design.information, rows @ rows.T)


def test_responses_may_come_one_kind_after_another(integrations):
    model = fl.Nonlinear(lambda x, theta: jnp.concatenate([decay(x, theta), theta[1] * x]))
    times = np.array([0.5, 1, 3, 4])
    design = fl.evaluate(model, fl.Space({"t": fl.Times([(0, 20)] * 4)}), THETA, [times], [1])
    rows = np.hstack([np.exp(-0.5 * times) * np.array([np.ones(4), -2 * times]), [0 * times, times]])
    np.testing.assert_allclose(design.information, rows @ rows.T)
    assert sum(integrations) < 400


def test_a_fit_warns_if_sorting_the_times_would_part_them_from_their_responses():
    model = fl.Nonlinear(lambda x, theta: theta[0] * jnp.exp(-theta[1] * x["t"]), named=True)
    pilot = {"t1": [3, 0, 1], "t2": [1, 2, 6], "first": [0.45, 2, 1.2], "second": [1.2, 0.74, 0.1]}
    with pytest.warns(UserWarning, match="not in rising order"):
        fl.fit(model, fl.Space({"t": fl.Times([(0, 10)] * 2)}), pilot, ["first", "second"], start=THETA)


@pytest.mark.slow
def test_warfarin_as_an_ode_has_the_closed_forms_best_protocol():
    exact = fl.exact_design(fl.optimal_design(*simulators.warfarin_ode()), 32, max_settings=1)
    in_closed_form = fl.evaluate(*problems.warfarin(), exact.points, [1])
    assert in_closed_form.log_det + 8 * np.log(32) == pytest.approx(57.354909, abs=1e-4)
    assert exact.log_det == pytest.approx(in_closed_form.log_det, abs=1e-5)
