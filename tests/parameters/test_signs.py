"""Priors that give only the signs of many parameters."""

import numpy as np
import oracle
import pytest
from scipy import stats
from scipy.special import expit

import forlion_jax as fl
from forlion_jax.parameters.tilting import tilted

SPACE = fl.Space({name: fl.Discrete([-1, 1]) for name in "abcde"})
ROWS = np.insert(oracle.lattice(*[[-1.0, 1.0]] * 5), 0, 1, axis=1)


def rows_of(design):
    return np.insert(design.points, 0, 1, axis=1)


@pytest.mark.slow
def test_the_mean_information_under_six_half_normals_is_the_closed_form():
    def rates(rows, scale=0.5):
        return (2 * np.exp((scale * rows) ** 2 / 2) * stats.norm.cdf(scale * rows)).prod(axis=1)

    model = fl.GLM.from_formula(".", SPACE, link="log")
    design = fl.optimal_design(model, SPACE, fl.Prior([stats.halfnorm(0, 0.5)] * 6))
    matrix = rows_of(design).T * (design.weights * rates(rows_of(design))) @ rows_of(design)
    assert design.converged
    np.testing.assert_allclose(design.information, matrix, rtol=1e-4, atol=1e-4)
    assert (rates(ROWS) * np.einsum("np,pq,nq->n", ROWS, np.linalg.inv(matrix), ROWS)).max() < 6.001


@pytest.mark.slow
def test_the_bayes_design_under_six_half_normals_is_optimal_under_many_sobol_draws():
    prior = fl.Prior([stats.halfnorm()] * 6)
    design = fl.optimal_design(fl.GLM.from_formula(".", SPACE), SPACE, prior, robust="bayes")
    draws = stats.halfnorm.ppf(stats.qmc.Sobol(6, rng=1).random(2**16))

    def variances(rows):
        return expit(draws @ rows.T) * expit(-draws @ rows.T)

    rows = rows_of(design)
    matrices = np.einsum("dn,np,nq->dpq", design.weights * variances(rows), rows, rows)
    sensitivity = variances(ROWS) * np.einsum("np,dpq,nq->dn", ROWS, np.linalg.inv(matrices), ROWS)
    assert design.converged
    assert design.value == pytest.approx(np.linalg.slogdet(matrices)[1].mean(), abs=2e-3)
    assert sensitivity.mean(axis=0).max() < 6.02


def test_tilting_a_normal_to_another_mean_gives_the_ratio_of_the_densities():
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    factors = tilted(weights / weights.sum(), nodes[:, None], np.array([0.3]))
    np.testing.assert_allclose(factors, stats.norm.pdf(nodes, 0.3) / stats.norm.pdf(nodes), rtol=1e-5)
