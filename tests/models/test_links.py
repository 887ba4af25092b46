"""Each link's information against the expected Hessian of its own log-likelihood."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.nn import sigmoid, softmax

import forlion_jax as fl
from forlion_jax.backend.versions import enable_x64

MEANS = {
    "logit": sigmoid,
    "probit": jax.scipy.stats.norm.cdf,
    "cloglog": lambda eta: 1 - jnp.exp(-jnp.exp(eta)),
    "loglog": lambda eta: jnp.exp(-jnp.exp(-eta)),
    "cauchit": lambda eta: 0.5 + jnp.arctan(eta) / jnp.pi,
    "log": jnp.exp,
    "identity": lambda eta: eta,
}
CHANCES = {
    "baseline": lambda eta: softmax(jnp.append(eta, 0)),
    "cumulative": lambda eta: jnp.diff(sigmoid(eta), prepend=0.0, append=1.0),
    "adjacent": lambda eta: softmax(jnp.append(jnp.cumsum(eta[::-1])[::-1], 0)),
    "continuation": lambda eta: jnp.append(sigmoid(eta), 1) * jnp.append(1, jnp.cumprod(sigmoid(-eta))),
}


@pytest.fixture(autouse=True)
def _double_precision():
    with enable_x64(True):
        yield


def at_point(model):
    return jax.jit(lambda theta, x: fl.information(model, theta, x[None], jnp.ones(1)))


@pytest.mark.parametrize("link", MEANS)
def test_glm(link):
    def hfunc(x):
        return jnp.array([1, x[0], x[0] * x[1]])

    def log_likelihood(theta, x, y):
        mean = MEANS[link](hfunc(x) @ theta)
        if link == "log":
            return y * jnp.log(mean) - mean
        return (
            -((y - mean) ** 2) / 2 if link == "identity" else y * jnp.log(mean) + (1 - y) * jnp.log1p(-mean)
        )

    # Each log-likelihood's Hessian is linear in y, so its expectation is its value at the mean.
    expected = jax.jit(lambda theta, x: -jax.hessian(log_likelihood)(theta, x, MEANS[link](hfunc(x) @ theta)))
    found, theta = at_point(fl.GLM(hfunc, link)), np.array([0.0, 0.9, -0.4])
    for x in np.array([[0, 1], [0.7, -1], [-2, 0.5], [1.5, 2]]):
        np.testing.assert_allclose(found(theta, x), expected(theta, x), rtol=1e-10)


@pytest.mark.parametrize("categories", [2, 3, 6])
@pytest.mark.parametrize("link", CHANCES)
def test_mlm(link, categories):
    r = categories - 1

    def hfunc(x):
        return jnp.hstack([jnp.eye(r), x[0] * jnp.eye(r), jnp.full((r, 1), x[1])])

    def expected(theta, x):
        hessians = jax.hessian(lambda t: jnp.log(CHANCES[link](hfunc(x) @ t)))(theta)
        return -jnp.tensordot(CHANCES[link](hfunc(x) @ theta), hessians, 1)

    theta = np.concatenate([np.linspace(-1.5, 2, r), np.linspace(0.3, 0.5, r), [-0.7]])
    found, expected = at_point(fl.MLM(hfunc, link)), jax.jit(expected)
    for x in np.array([[0, 0], [1.3, -1], [-2, 2.0]]):
        np.testing.assert_allclose(found(theta, x), expected(theta, x), rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("link", [*MEANS, *CHANCES])
def test_information_and_its_slope_stay_finite_in_the_tails(link):
    if link in MEANS:
        model, theta = fl.GLM(lambda x: x, link), np.ones(1)
    else:
        model = fl.MLM(lambda x: jnp.column_stack([jnp.eye(3), x[0] * jnp.ones(3)]), link)
        theta = np.r_[-1, 0, 2, 1.0]
    far = np.array([10, 38, 50, 700, 750, 1e4, 1e8])
    points = np.concatenate([-far, far[:3] if link == "log" else far])[:, None]
    information = at_point(model)
    matrices = jax.vmap(information, (None, 0))(theta, points)
    assert np.isfinite(matrices).all()
    # The entry for an MLM's common term is x^2 times a sum that cancels, and so has its rounding error.
    rounding = np.hstack([np.zeros((len(points), 3)), 1e-16 * points**2]) if link not in MEANS else 0
    assert (np.einsum("nii->ni", matrices) >= -rounding).all()
    assert np.isfinite(jax.jit(jax.vmap(jax.jacrev(information, 1), (None, 0)))(theta, points)).all()


@pytest.mark.parametrize(
    ("link", "mean", "etas"),
    [
        ("logit", lambda e: 1 / (1 + mpmath.exp(-e)), [-300, -40, 40, 300]),
        ("probit", mpmath.ncdf, [-30, -9, 9, 21, 30]),
        ("cloglog", lambda e: -mpmath.expm1(-mpmath.exp(e)), [-300, -37, -20, 4, 6]),
        ("cauchit", lambda e: 0.5 + mpmath.atan(e) / mpmath.pi, [-1e12, 1e6, 1e12]),
    ],
)
def test_tail_weights_keep_their_digits(link, mean, etas):
    information = at_point(fl.GLM(lambda x: jnp.ones(1), link))
    with mpmath.workdps(400):
        for eta in map(mpmath.mpf, etas):
            expected = float(mpmath.diff(mean, eta) ** 2 / (mean(eta) * (1 - mean(eta))))
            assert information(np.array([float(eta)]), np.zeros(1)).item() == pytest.approx(
                expected, rel=1e-9, abs=0
            )
