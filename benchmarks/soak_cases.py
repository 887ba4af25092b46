"""Seeded random problems, each with a brute-force search that shares no code with the solver."""

import dataclasses
import functools
import itertools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from brute_force import BINARY, Judge, chances, glm_weight, jacobian, maximin_efficiency
from scipy import stats

import forlion_jax as fl
from forlion_jax.backend.versions import enable_x64

MODELS = [*BINARY, "log", "identity", "baseline", "cumulative", "adjacent", "continuation", "emax", "decay"]
REGIONS = ["box", "ball", "hole", "cuts", "band", "mixture", "capacities", "box"]
AIMS = ["D", "A", "D", "I", "c", "D", "Ds"]
THETAS = {"local": 1, "expected": 8, "bayes": 4, "prior": None, "maximin": 3}  # with their draws
VALUES = 5  # of theta, for each model


class Case:
    """The model sees each continuous factor on [0, 1], and the solver sees it in arbitrary units."""

    regions, prove, tol = REGIONS, False, 1e-6
    misprint = 0.0  # the efficiency between the latest design and its printed table

    def __init__(self, seed, solver=None):
        """With a `solver`, the problem goes to `solve`, less what that cannot take."""
        self.rng = rng = np.random.default_rng(seed)
        self.jitter = np.random.default_rng([seed, 1])  # apart, so that a search alters no later problem
        self.kind, self.shape, self.aim = (
            MODELS[seed % 13],
            self.regions[seed % len(self.regions)],
            AIMS[seed % 7],
        )
        self.k = (
            3
            if self.shape in ("mixture", "count")
            else int(rng.integers(1 if self.shape in ("box", "line") else 2, 4))
        )
        self.levels = np.arange(rng.integers(1, 4)) - 1.0
        self.width = np.ones(3) if self.shape == "mixture" else 10 ** rng.uniform(-6, 6, self.k)
        self.low = self.width * rng.choice([0, -0.3, 100], self.k) * (self.shape != "mixture")
        self.cuts, self.square = rng.normal(size=(3, self.k)), rng.random() < 0.6
        self.theta = ["local", *THETAS][rng.integers(6)]
        # The brute force for maximin needs each draw's optimum to be regular, with no limit on the weights.
        if self.theta == "maximin" and (self.aim in ("c", "Ds") or self.shape == "capacities"):
            self.theta = "bayes"
        self.solver = solver
        self.theta = "bayes" if solver and self.theta == "maximin" else self.theta
        self.robust = self.theta if self.theta in ("bayes", "maximin") else "expected"
        self.second_stage = rng.random() < 0.25 and self.theta != "maximin" and not solver
        self.p = (
            len(self.terms(np.zeros(self.k + 1))) + (self.kind in MODELS[7:]) + (self.kind in MODELS[11:])
        )
        self.units = 10 ** rng.uniform(*([-1, 1] if self.aim == "A" else [-5, 5]), self.p)

    def __str__(self):
        return f"{self.kind}, {self.shape}, {self.aim}, {self.theta}, p = {self.p}"

    def unit_cube(self, x):
        return [(x[j] - self.low[j]) / self.width[j] for j in range(self.k)]

    def terms(self, x):
        u, mixed = self.unit_cube(x), self.shape == "mixture"
        pairs = [a * b for a, b in itertools.combinations_with_replacement(u[mixed:], 2)]
        levels = [x[-1], x[-1] * u[0]] * (len(self.levels) > 1)
        return [1 + 0 * u[0], *u[mixed:], *pairs[: 6 if self.square else 1], *levels]

    def walls(self, x):
        u = [value - 0.5 for value in self.unit_cube(x)]
        radius = sum(value**2 for value in u)
        cuts = [sum(a * value for a, value in zip(row, u, strict=True)) for row in self.cuts]
        return {
            "ball": [radius - 0.3 + 0.05 * x[-1]],
            "hole": [0.1 - radius + 0.1 * u[0], cuts[0] - 0.3],
            "cuts": [cut - 0.15 - 0.05 * x[-1] for cut in cuts],
            "band": [cuts[0] + 0.3 * u[0] ** 2 - 0.01, -cuts[0] - 0.3 * u[0] ** 2 - 0.01],
            "mixture": [u[0] - 0.2, u[0] + 0.5 * u[len(u) // 2] - 0.05],
        }.get(self.shape, [])

    def linear(self, x, theta):
        return sum(term * value for term, value in zip(self.terms(x), theta * self.units, strict=False))

    def logits(self, x, theta):
        eta = self.linear(x, theta)
        return eta, eta + theta[-1] * self.units[-1]

    def mean(self, x, theta, xp):
        u, (gain, rate) = self.unit_cube(x)[0], (theta * self.units)[-2:]
        return self.linear(x, theta) + gain * (
            u / (rate**2 + u) if self.kind == "emax" else xp.exp(-(rate**2) * 30 * u)
        )

    def model(self):
        if self.kind in MODELS[11:]:
            return fl.Nonlinear(lambda x, theta: self.mean(x, theta, jnp))
        if self.kind in MODELS[7:]:
            return fl.MLM(
                lambda x: jnp.array([[*self.terms(x), 0], [*self.terms(x), 1]]) * self.units, self.kind
            )
        return fl.GLM(lambda x: jnp.array(self.terms(x)) * self.units, self.kind)

    def gradients(self, points, theta):
        """Those of the mean responses, (m, r, p), and each one's weight in the information."""
        x = points.T
        if self.kind in MODELS[11:]:
            return jacobian(lambda t: self.mean(x, t, np), theta)[:, None], np.ones((len(points), 1))
        if self.kind in MODELS[7:]:
            rows = jacobian(lambda t: chances(self.kind, *self.logits(x, t)).T, theta)
            return rows, 1 / chances(self.kind, *self.logits(x, theta)).T
        rows = (np.column_stack(self.terms(x)) * self.units)[:, None]
        return rows, glm_weight(self.kind, self.linear(x, theta))[:, None]

    def predictions(self, points, theta):
        rows = self.gradients(points, theta)[0]
        if self.kind in MODELS[:6]:
            slope = BINARY[self.kind].pdf if self.kind in BINARY else np.exp
            rows = rows * slope(self.linear(points.T, theta))[:, None, None]
        return rows.reshape(-1, self.p)

    def inside(self, points):
        u = np.array(self.unit_cube(points.T))
        return ((u >= 0) & (u <= 1 + 1e-12)).all(axis=0) & (
            np.max([*self.walls(points.T), 0 * u[0]], axis=0) <= 1e-11
        )

    def placed(self, u, levels):
        u = u.clip(0, 1)
        u = (
            u / (u.sum(axis=1, keepdims=True) + 1e-300) + (u.sum(axis=1, keepdims=True) == 0) / 3
            if self.shape == "mixture"
            else u
        )
        return np.column_stack([self.low + self.width * u, levels])

    def sample(self, count):
        points = self.placed(
            self.rng.uniform(-0.15, 1.15, (40 * count, self.k)), self.rng.choice(self.levels, 40 * count)
        )
        return self.rng.permutation(np.unique(points[self.inside(points)], axis=0))[:count]

    def nudge(self, points, distance):
        shape = len(points), self.k
        moves = distance * self.jitter.normal(size=shape) * (self.jitter.random(shape) < 0.7)
        moved = self.placed(np.column_stack(self.unit_cube(points.T)) + moves, points[:, -1])
        return np.where(self.inside(moved)[:, None], moved, points)

    def constraints(self):
        return [lambda x: jnp.array(self.walls(x))] * (self.shape != "box")

    def space(self):
        """With the rows and their capacities, for a table."""
        names = [f"x{j}" for j in range(self.k)]
        if self.shape == "capacities":
            rows, most = self.sample(90), self.rng.integers(1, 5, 90)
            table = dict(zip([*names, "z"], rows.T, strict=True))
            if self.solver:
                return fl.Space.from_table(table), rows, np.full(90, 10**6)
            return fl.Space.from_table(table | {"n": most}, "n"), rows, most
        factors = {
            name: fl.Continuous(low, low + width)
            for name, low, width in zip(names, self.low, self.width, strict=True)
        }
        mixture = names if self.shape == "mixture" else None
        return (
            fl.Space(
                factors | {"z": fl.Discrete(self.levels)}, constraints=self.constraints(), mixture=mixture
            ),
            self.sample(20000),
            None,
        )

    def parameters(self):
        """theta as the solver gets it, and as draws with weights."""
        rng, count = self.rng, THETAS[self.theta]
        centre = rng.normal(0, rng.choice([0.5, 1.5, 3]), self.p)
        centre[-2:] = rng.uniform(0.3, 1, 2)
        if self.theta != "prior":
            draws = centre * rng.lognormal(0, 0.15, (count, self.p)) / self.units
            return fl.Draws(draws), draws, np.full(count, 1 / count)
        centre, widths = centre / self.units, np.array([0.5, 0.2]) / self.units[[0, -1]]
        marginals = [stats.uniform(centre[0], widths[0]), *centre[1:-1], stats.uniform(centre[-1], widths[1])]
        # In a cloglog tail, the information falls by e^40 across the intercept's range.
        orders = (16, 8) if self.kind in ("cloglog", "loglog", "probit") else (5, 5)
        nodes, shares = zip(*map(np.polynomial.legendre.leggauss, orders), strict=True)
        draws = np.tile(centre, (np.prod(orders), 1))
        draws[:, [0, -1]] += widths * (np.array(list(itertools.product(*nodes))) + 1) / 2
        return fl.Prior(marginals), draws, np.outer(*shares).ravel() / 4

    def roots(self, draws, shares, points):
        """Of shape (points, groups, rows, p)."""
        pairs = (self.gradients(points, theta) for theta in draws)
        each = np.stack([rows * np.sqrt(weights)[..., None] for rows, weights in pairs], axis=1)
        if self.robust != "expected":
            return each
        return (each * np.sqrt(shares)[:, None, None]).reshape(len(each), 1, -1, self.p)

    def results(self):
        """For each value of theta: the design, its efficiency by brute force, and that search's own bound."""
        rng, model, (space, sample, most) = self.rng, self.model(), self.space()
        for _ in range(VALUES):
            theta, draws, shares = self.parameters()
            n, old = int(rng.integers(self.p, 60)), (sample[:3], rng.integers(1, 20, 3))
            criterion, targets = self.criterion(space, sample[:12], draws, shares)
            options = {"criterion": criterion, "n": n, "existing": old if self.second_stage else None}
            design = self.solve(
                model, space, theta, robust=self.robust, seed=int(rng.integers(100)), **options
            )
            assert self.inside(design.points).all()
            made = old[0], old[1] / n * self.second_stage
            if self.robust != "maximin":
                judge = self.judge(draws, shares, targets, made, sample)
                self.misprint = self.misprint_of(design, [judge], [0.0])
                caps = None if most is None else np.minimum(most / n, 1)
                yield design, *judge.check(design.points, design.weights, self.nudge, caps)
                continue
            judges, optima = [], []
            for draw, own in zip(draws, targets, strict=True):
                # The solver proposes each draw's optimum, and the brute force must fail to better it.
                local = fl.optimal_design(model, space, draw, tol=1e-8, **options)
                judges.append(judge := self.judge([draw], None, own[None], made, sample))
                assert judge.check(local.points, local.weights, self.nudge)[0] > 1 - 1e-7
                optima.append(judge.score_and_metric(judge.roots(local.points), local.weights)[0])
            self.misprint = self.misprint_of(design, judges, optima)
            yield design, maximin_efficiency(judges, optima, design.points, design.weights, self.nudge), None

    def misprint_of(self, design, judges, optima):
        if self.solver:
            return 0.0
        table = np.array([line.split() for line in str(design).splitlines()[2:][: len(design.points)]], float)
        typed, solved = (
            min(
                judge.score_and_metric(judge.roots(points), weights / weights.sum())[0] - best
                for judge, best in zip(judges, optima, strict=True)
            )
            for points, weights in [(table[:, :-1], table[:, -1]), (design.points, design.weights)]
        )
        return abs(np.expm1(typed - solved))

    def solve(self, *problem, n, existing, **options):
        if not self.solver:
            return fl.optimal_design(
                *problem, n=n, existing=existing, prove=self.prove, tol=self.tol, **options
            )
        # This takes the traced driver's path. A `jit` here would compile again for each theta.
        with enable_x64(True), mock.patch("forlion_jax.api.solve.is_staged", return_value=True):
            found = jax.device_get(fl.solve(*problem, solver=self.solver, **options))
        used = found.weights > 0
        return dataclasses.replace(found, points=found.points[used], weights=found.weights[used])

    def judge(self, draws, shares, targets, made, sample):
        roots = functools.partial(self.roots, draws, shares)
        old = roots(made[0]) * np.sqrt(made[1])[:, None, None, None]
        return Judge(roots, targets, self.aim in ("D", "Ds"), old, sample)

    def criterion(self, space, places, draws, shares):
        groups = 1 if self.robust == "expected" else len(draws)
        vector = self.rng.normal(size=self.p) * self.units
        if self.aim == "I":
            table = fl.Space.from_table(dict(zip(space.names, places.T, strict=True)))
            rows = np.array([self.predictions(places, theta) for theta in draws])
            return fl.IOptimality(table), (np.sqrt(shares)[:, None, None] * rows).reshape(groups, -1, self.p)
        criterion, rows = {
            "c": (fl.COptimality(vector), vector[None]),
            "Ds": (fl.DsOptimality([1, 2]), np.eye(self.p)[1:3]),
        }.get(self.aim, (self.aim, np.eye(self.p)))
        return criterion, np.tile(rows, (groups, 1, 1))


class Divided(Case):
    """Regions of several pieces, some of lower dimension. A strict comparison is judged by its closure."""

    regions = ("count", "none or some", "either", "creases", "listed")

    def at(self, j, share):
        return repr(float(self.low[j] + self.width[j] * share))

    def constraints(self):
        def either(x):
            one, other, _ = self.cuts[:, :2] @ (jnp.array(self.unit_cube(x)[:2]) - 0.5)
            return jnp.where((one < -0.1) | (x[-1] > 0), -1.0, 0.1 - other)

        def creases(x):
            u = jnp.array(self.unit_cube(x))
            return jnp.array([abs(u - 0.5).sum() - 0.7, 0.45 - u.max()])

        at, each = self.at, range(self.k)
        return {
            "count": [" + ".join(f"(x{j} > {at(j, 0)})" for j in each) + " <= 2"],
            "none or some": [
                *(f"x{j} == {at(j, 0)} or x{j} >= {at(j, 0.3)}" for j in each),
                f"not (x0 > {at(0, 0.7)} and x1 > {at(1, 0.6)})",
            ],
            "either": [either],
            "creases": [creases],
            "listed": [f"x0 in [{at(0, 0)}, {at(0, 1)}] or (x1 < {at(1, 0.4)} and z != 1)"],
        }[self.shape]

    def inside(self, points):
        u, z, slack = np.array(self.unit_cube(points.T)), points[:, -1], 1e-11
        one, other, _ = self.cuts[:, :2] @ (u[:2] - 0.5)
        keeps = {
            "count": (u > 0).sum(axis=0) <= 2,
            "none or some": ((u == 0) | (u >= 0.3 - slack)).all(axis=0)
            & ((u[0] <= 0.7 + slack) | (u[1] <= 0.6 + slack)),
            "either": (one <= -0.1 + slack) | (z > 0) | (other >= 0.1 - slack),
            "creases": (abs(u - 0.5).sum(axis=0) <= 0.7 + slack) & (u.max(axis=0) >= 0.45 - slack),
            "listed": (u[0] == 0) | (u[0] >= 1 - slack) | ((u[1] <= 0.4 + slack) & (z != 1)),
        }
        return ((u >= 0) & (u <= 1 + 1e-12)).all(axis=0) & keeps[self.shape]


class Narrow(Case):
    """One term has a spike that a search would miss. The brute force is told where it is."""

    regions, prove = ("line",), True

    def __init__(self, seed, solver=None):
        own = np.random.default_rng([seed, 2])
        self.centre, self.spread, self.height = (
            own.uniform(0.05, 0.95),
            10 ** own.uniform(-7, -4),
            own.uniform(1, 3),
        )
        super().__init__(seed, solver)
        # The bound of a prior or of maximin cannot be proved, so no proof would look for the spike.
        self.theta = {"prior": "expected", "maximin": "bayes"}.get(self.theta, self.theta)
        self.robust = "bayes" if self.theta == "bayes" else "expected"

    def terms(self, x):
        first, second, *rest = super().terms(x)
        exp = jnp.exp if isinstance(second, jax.Array) else np.exp
        return [first, second + self.height * exp(-(((second - self.centre) / self.spread) ** 2) / 2), *rest]

    def constraints(self):
        return []

    def sample(self, count):
        points = super().sample(count)
        near = self.centre + self.spread * self.rng.uniform(-3, 3, len(points[12::4]))
        points[12::4, 0] = self.low[0] + self.width[0] * near
        return points
