"""Large batches of LAPACK calls, which older jaxlibs deadlock on. A failure here may be a time-out."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from problems import interval

import forlion_jax as fl
from forlion_jax.backend.kernels import Kernel
from forlion_jax.backend.settings import entry_point


@pytest.mark.parametrize("shape", [(3, 7, 40), (3001, 2)])
def test_each_routine_gives_what_numpy_gives_from_two_threads(shape):
    def routines(xp, a):
        parts = [
            xp.linalg.solve(a, a[..., :1] ** 2)[..., 0],
            xp.linalg.cholesky(a)[..., -1, :],
            abs(xp.linalg.qr(a[..., :-1], mode="complete")[0][..., -1]),
            xp.linalg.eigvalsh(a),
            xp.linalg.svd(a, compute_uv=False),
        ]
        return xp.stack(parts)

    @Kernel
    def in_a_branch(a):
        return jax.lax.cond(a.sum() > 0, lambda: routines(jnp, a), lambda: jnp.zeros((5, *shape)))

    roots = np.random.default_rng(0).normal(size=(*shape, 2 * shape[-1] + 3))
    matrices = roots @ roots.mT
    with ThreadPoolExecutor(2) as threads:
        for found in threads.map(entry_point(in_a_branch), [matrices] * 8):
            np.testing.assert_allclose(found, routines(np, matrices), rtol=1e-8, atol=1e-10)


@pytest.mark.slow
def test_a_model_that_solves_several_large_systems():
    """Each response is the mean solution of a system, in which the diagonal is all that counts."""
    rates = np.linspace(1, 2, 60)

    def mean(x, theta):
        return [jnp.linalg.solve(jnp.diag(rates * (k + x[0])), rates).mean() * x[0] for k in theta]

    design = fl.optimal_design(fl.Nonlinear(mean), interval(0, 10), [2, 2, 2])
    np.testing.assert_allclose(design.points, [[2]], rtol=1e-4)  # x / (k + x)**2 peaks at k, at 1 / 4k
    assert design.log_det == pytest.approx(oracle.log_det(np.eye(3) / 64))
