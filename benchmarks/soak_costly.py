"""Seeded random problems whose models are costly. The brute force has each in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
from soak_cases import MODELS, Case

import forlion_jax as fl


class Slow(Case):
    """The nonlinear means, inside a loop as long as an ODE solver's."""

    def __init__(self, seed, solver=None):
        super().__init__(len(MODELS) * (seed // 2) + 11 + seed % 2, solver)

    def model(self):
        def mean(x, theta):
            each = self.mean(x, theta, jnp) / 4096
            return jax.lax.scan(lambda total, _: (total + each, None), 0 * each, length=4096)[0]

        return fl.Nonlinear(mean)


class BlackBox(Slow):
    """The same means in NumPy, with gradients from differences, and the thinnest search."""

    tol = 1e-4

    def __init__(self, seed, solver=None):
        super().__init__(seed, solver)
        self.theta, self.robust = "local", "expected"

    def model(self):
        return fl.Nonlinear(lambda x, theta: self.mean(x, theta, np), black_box=True)


class Stiff(BlackBox):
    """A turns into B some hundreds of times as fast as B decays. The first factor is the time."""

    regions = ("box", "cuts", "ball")

    def terms(self, x):
        return [1 + 0 * x[0]]

    def rates(self, x, theta):
        time, *others = self.unit_cube(x)
        rate = (theta * self.units)[-1]
        return 3000 * time * (1 + sum(others)), 30 * time * rate**2 / (1 + sum(others[:1]))

    def response(self, x, theta, product):
        return self.linear(x, theta) + (theta * self.units)[-2] * (2 + x[-1]) * product

    def mean(self, x, theta, xp):
        fast, slow = self.rates(x, theta)
        return self.response(x, theta, fast / (fast - slow + 1e-300) * (xp.exp(-slow) - xp.exp(-fast)))

    def model(self):
        import diffrax

        def mean(x, theta):
            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(lambda t, y, k: jnp.array([-k[0] * y[0], k[0] * y[0] - k[1] * y[1]])),
                diffrax.Kvaerno5(),
                0.0,
                1.0,
                None,
                jnp.array([1.0, 0.0]),
                self.rates(x, theta),
                stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-11),
                adjoint=diffrax.ForwardMode(),
            )
            return self.response(x, theta, solution.ys[0, 1])

        return fl.Nonlinear(mean)
