"""Adaptive studies, against dense grids, closed forms and the coverage of their intervals."""

import pickle

import jax
import jax.numpy as jnp
import learning_problems as problems
import numpy as np
import pytest
from scipy import special, stats

import forlion_jax as fl

DOSES = fl.Space({"dose": fl.Continuous(-4, 4)})
LOGIT = fl.GLM.from_formula("dose", DOSES)
MARGINALS = [stats.norm(0, 1.5), stats.uniform(0.5, 2.5)]
SLOPE = fl.Linear(lambda x: x)


def distance(state, column, grid, masses):
    """The greatest difference between the particles' distribution function and one on a grid."""
    ours = np.asarray(state.weights) @ (np.asarray(state.draws)[:, column, None] <= grid)
    return np.abs(ours - (np.cumsum(masses) - masses / 2) / masses.sum()).max()


@pytest.fixture(scope="module")
def study():
    return fl.Adaptive(LOGIT, DOSES, fl.Prior(MARGINALS), room=8)


def test_a_loop_agrees_with_a_grid_in_two_parameters_and_survives_a_pickle(study):
    a, b = np.linspace(-7, 7, 561), np.linspace(0.505, 2.995, 250)
    masses, state, rng = np.outer(MARGINALS[0].pdf(a), np.ones(250)), study.init(0), np.random.default_rng(0)

    def gain(dose):
        chances, shares = special.expit(a[:, None] + b * dose), masses / masses.sum()
        return (
            stats.bernoulli.entropy((shares * chances).sum())
            - (shares * (special.entr(chances) + special.entr(1 - chances))).sum()
        )

    for run in range(40):  # That is more than the room, which grows.
        (dose,) = point = np.asarray(study.propose(state))
        if run in (0, 7):
            assert gain(dose) > 0.97 * max(map(gain, np.linspace(-4, 4, 41)))
        response = rng.random() < special.expit(1 + 2 * dose)
        state = pickle.loads(pickle.dumps(study.update(state, point, response)))
        masses *= special.expit((2 * response - 1) * (a[:, None] + b * dose))
    assert distance(state, 0, a, masses.sum(axis=1)) < 0.05
    assert distance(state, 1, b, masses.sum(axis=0)) < 0.05
    assert state.runs == 40


def test_an_impossible_response_raises_and_a_full_state_says_so(study):
    with pytest.raises(fl.DesignError, match="impossible under every draw"):
        study.update(study.init(0), {"dose": 1}, 2)
    full = study.init(0)._replace(runs=jnp.array(8, np.int32))
    with pytest.raises(fl.DesignError, match="more `room`"):
        study.propose(jax.jit(study.update)(full, jnp.ones(1), 1.0))
    with pytest.raises(fl.DesignError, match="Give that of one run"):
        study.update(study.init(0), [1, 2], 1)


@pytest.mark.parametrize("as_draws", [False, True])
def test_a_likelihood_a_million_times_sharper_than_the_prior_keeps_both_modes(as_draws, x64):
    model = fl.Nonlinear(lambda x, theta: x[0] * jnp.abs(theta[0]), 1e-12)
    prior = (
        fl.Draws(stats.norm(0.5).ppf(np.arange(0.5, 2000)[:, None] / 2000))
        if as_draws
        else fl.Prior([stats.norm(0.5)])
    )
    study = fl.Adaptive(model, DOSES, prior)
    state = study.update(study.init(0), [1], 0.7)
    draws, weights = np.asarray(state.draws[:, 0]), np.asarray(state.weights)
    assert weights @ (draws > 0) == pytest.approx(special.expit(0.7), abs=0.1)
    scores = (np.abs(draws) - 0.7) / 1e-6
    assert (weights @ scores, weights @ scores**2) == pytest.approx((0, 1), abs=0.12)
    assert len(np.unique(draws)) > 2000


def test_a_few_draws_are_the_only_values_and_a_sharp_response_still_goes_to_the_end():
    study = fl.Adaptive(SLOPE, fl.Space({"x": fl.Discrete([0, 1, 2])}), fl.Draws([[0], [1]], [1, 3]))
    np.testing.assert_allclose(
        study.update(study.init(), [2], 0.5).weights[1], special.expit(np.log(3) - 1), 1e-5
    )
    sharp = fl.Adaptive(SLOPE, fl.Space({"x": fl.Continuous(0, 1e5)}), fl.Prior([stats.norm()]))
    assert sharp.propose(sharp.init())[0] > 0.98e5


@pytest.mark.long
def test_intervals_cover_the_truth_over_studies_under_scan_and_vmap():
    study = fl.Adaptive(LOGIT, DOSES, fl.Prior(MARGINALS), particles=256, room=12)

    def ranks(theta, key):
        def one_run(state, key):
            point = study.propose(state)
            return study.update(state, point, fl.sample(LOGIT, theta, point[None], key)[0]), None

        keys = jax.random.split(key, 13)
        state, _ = jax.lax.scan(one_run, study.init(keys[0]), keys[1:])
        return state.weights @ (state.draws < theta)

    thetas = np.column_stack([marginal.rvs(300, random_state=j) for j, marginal in enumerate(MARGINALS)])
    shares = jax.jit(jax.vmap(ranks))(thetas, jax.random.split(jax.random.key(0), 300))
    assert (np.abs(shares - 0.5) < 0.45).mean(axis=0) == pytest.approx(0.9, abs=0.05)


@pytest.mark.slow
def test_two_sources_are_found():
    model, space, prior = problems.two_sources()
    gains = problems.adaptive_gains(fl.Adaptive(model, space, prior), studies=8)[0]
    assert (
        np.mean(gains) > 19
    )  # The best published policy has 18.56. The benchmark runs enough studies for 22.
