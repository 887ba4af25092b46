"""Seeded random problems for the other likelihoods and criteria, judged by cutting planes."""

import jax.numpy as jnp
import numpy as np
from brute_force import climbed
from jax.scipy import stats as density
from scipy import optimize
from soak_cases import VALUES, Case

import forlion_jax as fl

FAMILIES = ["gamma", "negative_binomial", "censored", "cauchy", "counts"]


class Families(Case):
    """The judge has each one's information in closed form."""

    regions = ("box", "ball", "cuts", "capacities", "box", "mixture")

    def __init__(self, seed, solver=None):
        self.dispersion, self.scale = 10 ** np.random.default_rng([seed, 3]).uniform([-1, -3], [0.5, 3])
        super().__init__(seed, solver)
        self.kind, self.aim = FAMILIES[seed % 5], "D" if self.aim == "I" else self.aim
        if self.kind in FAMILIES[2:] and self.theta == "prior":  # a quadrature in a quadrature takes minutes
            self.theta = self.robust = "bayes"
        self.p = len(self.terms(np.zeros(self.k + 1)))
        self.units = self.units[: self.p]

    def model(self):
        if self.kind in FAMILIES[:2]:
            return fl.GLM(
                lambda x: jnp.array(self.terms(x)) * self.units, family=self.kind, dispersion=self.dispersion
            )

        def log_density(y, x, theta):
            eta = self.linear(x, theta)
            if self.kind == "censored":
                return eta - jnp.log(self.scale) - y / self.scale * jnp.exp(eta)
            if self.kind == "cauchy":
                return density.cauchy.logpdf(y, self.scale * (1000 + eta), self.scale)
            return density.poisson.logpmf(y, 1 + jnp.logaddexp(0, eta))

        outcomes = {"censored": "positive", "cauchy": "real"}.get(self.kind, "counts")
        return fl.Likelihood(log_density, outcomes, censored=self.scale if outcomes == "positive" else None)

    def gradients(self, points, theta):
        mean = np.exp(self.linear(points.T, theta))
        weights = {
            "gamma": 0 * mean + 1 / self.dispersion,
            "negative_binomial": mean / (1 + self.dispersion * mean),
            "censored": -np.expm1(-mean),
            "cauchy": 0 * mean + 0.5,
            "counts": (mean / (1 + mean)) ** 2 / (1 + np.log1p(mean)),
        }
        return (np.column_stack(self.terms(points.T)) * self.units)[:, None], weights[self.kind][:, None]


class Aims(Case):
    """Each criterion is concave and in proportion to the information, so its tangent planes lie above it."""

    regions = ("box", "ball", "cuts", "box", "mixture", "hole", "box")

    def __init__(self, seed, solver=None):
        super().__init__(seed, solver)
        self.aim, self.robust = ["E", "G", "function", "compromise"][seed % 4], "expected"
        self.theta = "local" if self.theta == "local" or self.aim == "compromise" else "expected"
        self.units = 10 ** self.rng.uniform(-1, 1, self.p)

    def results(self):
        model, (space, sample, _) = self.model(), self.space()
        for _ in range(VALUES):
            posed = [self.parameters() for _ in range(3 if self.aim == "compromise" else 1)]
            options = {"seed": int(self.rng.integers(100)), "n": None, "existing": None}

            def roots(points, posed=posed):
                return np.concatenate(
                    [self.roots(draws, shares, points) for _, draws, shares in posed], axis=1
                )

            if self.aim == "compromise":
                shares = self.rng.dirichlet(np.ones(3))
                pair = fl.Draws(np.vstack([posed[0][1], posed[1][1]]), shares[:2])
                each = [
                    self.solve(model, space, pair, robust="bayes", **options),
                    self.solve(model, space, posed[2][0], criterion="A", **options),
                ]
                design, tangent = (
                    fl.compromise(each, [shares[:2].sum(), shares[2]]),
                    means([0, 0, -1], shares),
                )
            else:
                criterion, tangent = {
                    "E": ("E", least_eigenvalue),
                    "G": ("G", self.greatest_variance(*posed[0][1:], sample)),
                    "function": (fl.Criterion.from_information(inverse_norm), means([-2], [1])),
                }[self.aim]
                design = self.solve(model, space, posed[0][0], criterion=criterion, **options)
            assert self.inside(design.points).all()
            yield design, efficiency(roots, tangent, design, sample, self.nudge), None

    def greatest_variance(self, draws, shares, sample):
        """Over the places that are known. With points to start `near`, it first adds the peaks."""

        def predictions(points):
            rows = np.stack(
                [self.predictions(points, theta).reshape(len(points), -1, self.p) for theta in draws], 1
            )
            return (rows * np.sqrt(shares)[:, None, None]).reshape(len(points), -1, self.p)

        places = [predictions(sample[:200])]

        def tangent(matrices, near=None):
            inverse = np.linalg.inv(matrices[0])

            def variances(rows):
                return (rows @ inverse * rows).sum(axis=(1, 2))

            if near is not None:
                places.append(
                    predictions(climbed(lambda at: variances(predictions(at)), near, sample, self.nudge))
                )
            found = variances(rows := np.concatenate(places))
            worst = rows[found.argmax()] @ inverse
            return (worst.T @ worst)[None] / found.max() ** 2

        return tangent


def inverse_norm(matrix):
    return jnp.sum(jnp.linalg.inv(matrix) ** 2) ** -0.5


def least_eigenvalue(matrices, near=None):
    direction = np.linalg.eigh(matrices[0])[1][:, 0]
    return np.outer(direction, direction)[None]


def means(powers, shares):
    """The weighted geometric mean, over the groups, of a power mean of each one's eigenvalues."""

    def tangent(matrices, near=None):
        (values, axes), q = np.linalg.eigh(matrices), np.array(powers)[:, None]
        each = [
            np.log(v).mean() if not own else np.log((v**own).sum()) / own
            for v, own in zip(values, powers, strict=True)
        ]
        slopes = values ** (q - 1) / (values**q).sum(axis=1, keepdims=True) * np.array(shares)[:, None]
        return np.exp(np.dot(shares, each)) * axes * slopes[:, None] @ axes.mT

    return tangent


def efficiency(roots, tangent, design, sample, nudge):
    """Against the best rival that Kelley's method finds, with a line search towards each of its proposals.

    `tangent(matrices)` is a supergradient, whose inner product with those matrices is the criterion's value.
    """

    def matrices(points):
        return (own := roots(points)).mT @ own

    def scored(matrix, near=None):
        planes.append(plane := tangent(matrix, near))
        return (plane * matrix).sum()

    planes, points = [], np.vstack([design.points, sample[:60], nudge(np.tile(design.points, (3, 1)), 1e-3)])
    each = matrices(points)
    best = np.tensordot(design.weights, each[: len(design.points)], 1)
    own = value = scored(best, design.points)
    for turn in range(60):
        heights = np.tensordot(np.array(planes), each, ([1, 2, 3], [1, 2, 3])) / own
        found = optimize.linprog(
            np.append(np.zeros(len(each)), -1),
            np.column_stack([-heights.clip(None, 1e6), np.ones(len(planes))]),
            np.zeros(len(planes)),
            [[1] * len(each) + [0]],
            [1],
        )
        if found.status:
            break
        if turn % 20 == 10:
            metric = np.tensordot(-found.ineqlin.marginals, np.array(planes), 1)
            peaks = climbed(
                lambda at, m=metric: np.tensordot(matrices(at), m, 3), design.points, sample, nudge
            )
            each = np.concatenate([each, matrices(peaks)])
        proposal = np.tensordot(
            found.x[:-1].clip(0) / found.x[:-1].clip(0).sum(), each[: len(found.x) - 1], 1
        )
        tried = [best + step * (proposal - best) for step in 0.5 ** np.arange(1, 20, 3)]
        if max(values := list(map(scored, tried))) > value:
            best, value = tried[np.argmax(values)], max(values)
    return min(own / scored(best, design.points), 1.0)
