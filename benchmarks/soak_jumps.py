"""Seeded random problems with doses, lags and patches, and with parameters of very different sizes."""

import jax
import jax.numpy as jnp
import numpy as np
from soak_cases import MODELS, Case

import forlion_jax as fl

FEATURES = ["dose", "oral dose", "box", "ball", "strip", "cycle", "nested"]
FORMS = ["direct", "scan", "while"]
COUNT = 3  # of the features in one model


class Jumps(Case):
    """One term has three features that a pool would miss. The brute force is told where they are.

    A nonlinear mean has a lag too, which depends on theta.
    """

    regions = ("box", "box", "ball", "box", "cuts")

    def __init__(self, seed, solver=None):
        rng = np.random.default_rng([seed, 3])
        self.feature, self.form = FEATURES[seed // 2 % 7], FORMS[seed % 3]
        self.centres, self.heights = rng.uniform(0.1, 0.9, (COUNT, 3)), rng.uniform(1, 3, COUNT)
        self.size, self.direction = 10 ** rng.uniform(-5, -2), rng.normal(size=3)
        super().__init__(seed, solver)
        # A lag that moves with theta makes a prior's integrand jump, which no rule integrates closely.
        self.theta = "expected" if self.theta == "prior" and self.kind in MODELS[11:] else self.theta
        if self.theta == "maximin" and self.k > 1:  # each of its many solves would take a minute
            self.theta = self.robust = "bayes"

    def __str__(self):
        return f"{self.feature}, {self.form}, k = {self.k}, {super().__str__()}"

    def bump(self, u, centre, xp):
        offsets = [value - centre[j] for j, value in enumerate(u)]
        after = xp.maximum(offsets[0], 0) / self.size
        inside = [abs(offset) < self.size for offset in offsets]
        match self.feature:
            case "dose":
                return (u[0] >= centre[0]) * xp.exp(-after)
            case "oral dose":
                return after * xp.exp(1 - after)
            case "box":
                return 1.0 * xp.stack(inside).all(axis=0)
            case "ball":
                return xp.where(sum(offset**2 for offset in offsets) < self.size**2, 1.0, 0.0)
            case "strip":
                across = sum(a * offset for a, offset in zip(self.direction, offsets, strict=False))
                return (abs(across) < self.size) * xp.exp(-4 * sum(offset**2 for offset in offsets))
            case "cycle":
                return xp.exp(-(offsets[0] % 0.25) / self.size - 4 * offsets[0] ** 2)
        return xp.where(inside[0], xp.where(inside[-1], 1.0, 0.0), 0.0)

    def bumps(self, u):
        xp = jnp if isinstance(u[0], jax.Array) else np
        centres, heights = xp.asarray(self.centres), xp.asarray(self.heights)

        def add(i, total):
            return total + heights[i] * self.bump(u, centres[i], xp)

        if xp is np or self.form == "direct":
            return sum(add(i, 0.0) for i in range(COUNT))
        if self.form == "scan":
            return jax.lax.fori_loop(0, COUNT, add, 0 * u[0])
        return jax.lax.while_loop(lambda s: s[0] < COUNT, lambda s: (s[0] + 1, add(*s)), (0, 0 * u[0]))[1]

    def terms(self, x):
        first, second, *rest = super().terms(x)
        return [first, second + self.bumps(self.unit_cube(x)), *rest]

    def mean(self, x, theta, xp):
        gain, rate = (theta * self.units)[-2:]
        since = self.unit_cube(x)[0] - rate / 2
        pulse = xp.where(since.real > 0, xp.exp(-xp.where(since.real > 0, since, 0) / 2e-3), 0.0)
        return super().mean(x, theta, xp) + 4e-3 * gain * pulse

    def sample(self, count):
        points = super().sample(count)
        rows = len(points[12::2])
        near = self.centres[self.rng.integers(COUNT, size=rows), : self.k]
        near = near + self.size * self.rng.uniform(-1.5, 1.5, near.shape)
        if self.feature in ("dose", "oral dose", "cycle", "nested"):  # these run along the other factors
            free = slice(1, -1 if self.feature == "nested" else None)
            near[:, free] = self.rng.uniform(-0.15, 1.15, near[:, free].shape)
        if self.feature == "cycle":
            near[:, 0] += 0.25 * self.rng.integers(-3, 4, rows)
        if self.feature == "strip":
            moves, normal = self.rng.normal(0, 0.2, near.shape), self.direction[: self.k]
            near += moves - np.outer(moves @ normal, normal) / (normal @ normal)
        placed = self.placed(near, points[12::2, -1])
        points[12::2] = np.where(self.inside(placed)[:, None], placed, points[12::2])
        return points


@jax.custom_jvp
def opaque(value):
    """Autodiff gives NaN through this, so the gradient must come from differences."""
    return value


opaque.defjvp(lambda values, tangents: (values[0], jnp.nan * tangents[0]))


class Sizes(Case):
    """Nonlinear means with a root of 0, and guesses that are 0 or far smaller than their scale."""

    regions = ("box", "box", "cuts")

    def __init__(self, seed, solver=None):
        super().__init__(len(MODELS) * (seed // 2) + 11 + seed % 2, solver)
        self.differenced = seed % 4 > 1 and not solver
        self.theta, self.robust = "local", "expected"

    def mean(self, x, theta, xp):
        late = xp.maximum(self.unit_cube(x)[0] - 0.5, 0)
        return super().mean(x, theta, xp) + xp.sqrt((theta * self.units)[-2] * late)

    def model(self):
        wrap = opaque if self.differenced else jnp.asarray
        return fl.Nonlinear(lambda x, theta: wrap(self.mean(x, theta, jnp)))

    def parameters(self):
        _, draws, shares = super().parameters()
        draws[:, :-2] *= self.rng.choice([0, 1e-20, 1e-12, 1e-6, 1], self.p - 2)
        return fl.Draws(draws), draws, shares

    def gradients(self, points, theta):
        steps = np.diag(1e-30 / self.units)
        rows = [self.mean(points.T, theta + 1j * step, np).imag / step.sum() for step in steps]
        return np.stack(rows, axis=-1)[:, None], np.ones((len(points), 1))
