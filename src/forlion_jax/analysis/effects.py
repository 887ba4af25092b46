"""A formula's terms as centred effects, which mean the same in any units and with any reference level.

Each term is made orthogonal to the terms that it contains, over the factors' ranges and levels. That turns
`a:b` into the product of the centred factors, and `a` into the effect of a at the average b. The model's span
stays the same, so its fit and its predictions do too.
"""

import math
import re
from collections.abc import Callable, Collection
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float

from ..models.local.held import held_at_known
from ..models.local.linked import Linked
from ..parameters.names import shown_names
from ..space.factors import Continuous, Factor
from ..space.pool import sample_points
from ..space.region import Region, product
from ..space.space import constraints_of, set_size_of
from ..space.uniform import uniform
from ..study.setup import Setup

_MOST_NODES = 2**15
_NODES_ALONG = {1: 65, 2: 17, 3: 9, 4: 5}  # The key counts the factors. Odd numbers take in the centre.

Nodes = tuple[np.ndarray, np.ndarray]  # points and weights


class Effect(NamedTuple):
    """A centred term of the formula.

    Attributes:
        columns: the term's columns of the model matrix.
        factors: the indices of the factors that it depends on.
        values: its centred columns, at points all over the ranges of its `factors`, ends included.
    """

    name: str
    columns: list[int]
    factors: frozenset[int]
    values: Float[np.ndarray, "rows columns"]


class _Term(NamedTuple):
    """A term of the formula before it is centred. `degree` orders the terms in the same factors."""

    name: str
    columns: list[int]
    factors: frozenset[int]
    degree: tuple[float, int]


class Effects:
    """The centred effects of a study's formula.

    Attributes:
        basis: the matrix that turns the model's rows into the centred ones, as `rows @ basis`.
        constant: the columns of the intercept.
        each: the other terms, the simplest first.
        tied: the factors that cannot vary alone, as a mixture's parts cannot.
    """

    def __init__(self, study: Setup) -> None:
        self._local = cast(Linked, held_at_known(study.local, study.mean_theta()[study.size :]))
        self._region = study.region
        self._sample = sample_points(study.region, 256 + 2 * study.size)
        self.basis, self.tied = (
            np.eye(study.size),
            frozenset(map(study.space.names.index, study.space.mixture)),
        )
        reads = self._reads()
        terms = [
            _Term(
                name,
                list(columns),
                frozenset(np.flatnonzero(reads[:, columns].any(axis=1)).tolist()),
                _degree(name),
            )
            for name, columns in study.bound.terms.items()
        ]
        if all(term.factors for term in terms) and study.rank == 1:
            terms = self._with_intercept(terms)
        self.constant = [j for term in terms if not term.factors for j in term.columns]
        terms.sort(
            key=lambda term: (term.degree[0] >= 0, len(term.factors), term.degree, sorted(term.factors))
        )
        self.each = [self._centred(term, terms) for term in terms if term.factors]

    @property
    def are_plain(self) -> bool:
        """Whether no two terms share a factor, so that centring changes no test."""
        factors = [j for effect in self.each for j in effect.factors]
        return len(factors) == len(set(factors))

    def contrasts(self) -> dict[str, np.ndarray]:
        """Return, by each effect's name, the matrix that gives its coefficients from theta."""
        inverse = np.linalg.inv(self.basis)
        return {effect.name: inverse[effect.columns] for effect in self.each}

    def rows(
        self, points: Float[np.ndarray, "points factors"]
    ) -> Float[np.ndarray, "points rows parameters"]:
        """Return the model's rows at these points, with no centring."""
        return self._local.rows_at(points)

    def _reads(self) -> Bool[np.ndarray, "factors parameters"]:
        """Return whether each column changes when each factor is redrawn, over a sample of points."""
        points, rng = self._sample, np.random.default_rng(1)  # Seed 0 would redraw the sample's levels.
        before, changed = self.rows(points), []
        for j, factor in enumerate(self._region.space.factors.values()):
            moved = points.copy()
            moved[:, j] = rng.choice(_along(factor, 17)[0], len(points))
            after = self.rows(moved)
            changed.append((np.abs(after - before) > 1e-13 * np.abs(before)).any(axis=(0, 1)))
        return np.array(changed)

    def _with_intercept(self, terms: list[_Term]) -> list[_Term]:
        """Replace terms that sum to a constant, as a mixture's do, by an intercept and their differences.

        This changes `basis`, and `tied` too if the region has an equality constraint.
        """
        rows = self.rows(self._sample)[:, 0]
        scales = _scales(rows)
        shares = np.linalg.lstsq(rows / scales, np.ones(len(rows)))[0]
        if np.abs(rows / scales @ shares - 1).max() > 1e-7:
            return terms
        needed = np.abs(shares) > 1e-6 * np.abs(shares).max()
        parts = [term for term in terms if needed[term.columns].any()]
        first = int(np.abs(shares).argmax())
        self.basis[:, first] = needed * shares / scales
        factors = frozenset().union(*(term.factors for term in parts))
        if any(constraint.equal for constraint in constraints_of(self._region.space)):
            self.tied |= factors
        other_columns = [j for term in parts for j in term.columns if j != first]
        joined = [_Term(" + ".join(term.name for term in parts), other_columns, factors, (-1, 0))] * bool(
            other_columns
        )
        rest = [term for term in terms if term not in parts]
        return [_Term("Intercept", [first], frozenset(), (-1, 0)), *joined, *rest]

    def _centred(self, term: _Term, terms: list[_Term]) -> Effect:
        """Make a term orthogonal to those that it contains, in `basis`, and return it as an `Effect`.

        The terms that it contains must be centred already. Each column is scaled to a greatest size of 1.
        """
        varied = term.factors | self.tied if term.factors & self.tied else term.factors

        def is_within(candidate: _Term) -> bool:
            """Return whether the term being centred contains this one."""
            # The terms that make up the intercept come first.
            if candidate.degree[0] < 0 or term.degree[0] < 0:
                return not candidate.factors or (
                    candidate.factors <= varied and candidate.degree < term.degree
                )
            return candidate.factors < term.factors or (
                candidate.factors == term.factors and candidate.degree < term.degree
            )

        lower = [j for candidate in terms if is_within(candidate) for j in candidate.columns]
        points, weights = self._nodes(varied)
        used = np.flatnonzero(self.basis[:, [*lower, *term.columns]].any(axis=1))
        rows = np.concatenate(
            [self.rows(points[i : i + 2048])[..., used] for i in range(0, len(points), 2048)]
        )
        # The model need not be finite at nodes that the constraints keep out of the region.
        finite = np.isfinite(rows).all(axis=(1, 2))
        roots = np.sqrt(weights[finite] / weights[finite].sum()).repeat(rows.shape[1])[:, None]
        rows = rows[finite].reshape(-1, len(used))
        lower_values, term_values = (
            rows @ self.basis[used][:, lower],
            rows @ self.basis[used][:, term.columns],
        )
        explained = np.linalg.lstsq(roots * lower_values, roots * term_values, rcond=1e-10)[0]
        scales = _scales(values := term_values - lower_values @ explained)
        self.basis[:, term.columns] = (
            self.basis[:, term.columns] - self.basis[:, lower] @ explained
        ) / scales
        return Effect(shown_term(term.name), term.columns, term.factors, values / scales)

    def _nodes(self, varied: Collection[int]) -> Nodes:
        """Return a quadrature rule for the average over these factors, with the others held still."""
        factors, alone = list(self._region.space.factors.values()), sorted(set(varied) - self.tied)
        count = _NODES_ALONG.get(len(varied), 3)
        rules = [([j], *_along(factors[j], count)) for j in alone]
        if tied := sorted(self.tied & set(varied)):
            points, weights = spread_over(self._region, 1024 if alone else 8192, _sobol)
            rules.append((tied, points[:, tied], weights))
        sizes = [len(weights) for *_, weights in rules]
        if math.prod(sizes) <= _MOST_NODES:
            picks = product([np.arange(size) for size in sizes]).astype(int)
        else:
            picks = np.random.default_rng(0).integers(sizes, size=(_MOST_NODES, len(sizes)))
        points, shares = np.tile(self._sample[0], (len(picks), 1)), np.ones(len(picks))
        for (columns, nodes, weights), pick in zip(rules, picks.T, strict=True):
            points[:, columns], shares = nodes[pick].reshape(len(pick), -1), shares * weights[pick]
        return points, shares


def effects_of(study: Setup) -> Effects | None:
    """Return a study's centred effects, or None unless its model is a Wilkinson formula for single runs."""
    has_effects = study.bound.terms and study.traits.link and set_size_of(study.space) == 1
    return Effects(study) if has_effects else None


def term_tests(study: Setup, effects: Effects | None) -> dict[str, np.ndarray]:
    """Return by name the matrix L of the test L @ theta == 0 for each term, or else for each parameter."""
    if effects is not None:
        return effects.contrasts()
    terms = study.bound.terms or {name: (j,) for j, name in enumerate(shown_names(study.names, study.size))}
    return {
        shown_term(name): np.eye(study.size)[list(columns)]
        for name, columns in terms.items()
        if name != "Intercept"
    }


def _sobol(size: int, count: int) -> np.ndarray:
    """Return `size` scrambled Sobol points in the unit cube of `count` dimensions."""
    from scipy.stats import qmc

    return qmc.Sobol(count, rng=0).random(size)


def _latin_hypercube(size: int, count: int) -> np.ndarray:
    """Return a Latin hypercube sample of `size` points in the unit cube of `count` dimensions.

    It is even enough for a plot, and it spares the command the loading of scipy.stats.
    """
    return np.random.default_rng(1).permuted(np.tile((np.arange(size) + 0.5) / size, (count, 1)), axis=1).T


def spread_over(
    region: Region, size: int, sample: Callable[[int, int], np.ndarray] = _latin_hypercube
) -> Nodes:
    """Return an even, weighted sample of the region, and then points on its edges and corners of weight 0.

    A region with no volume has only the latter, with equal weights.
    """
    rng = np.random.default_rng(0)
    combinations = region.combinations(size, rng)
    if region.continuous:
        cube = sample(size, len(region.continuous))
        points, weights = uniform(region, cube, combinations[rng.permutation(size) % len(combinations)])
    else:
        points, weights = combinations, 1.0 * region.feasible(combinations)
    edges = sample_points(region, size // 2)
    if not weights.any():
        return edges, np.full(len(edges), 1 / len(edges))
    points, weights = points[weights > 0], weights[weights > 0]
    return np.vstack([points, edges]), np.append(weights / weights.sum(), np.zeros(len(edges)))


def shown_term(name: str) -> str:
    """Return a term's name as it is printed, with a^2 for I(a ** 2), and no backticks."""
    return re.sub(r"(?<![^:])I\((\w+|`[^`]*`) ?\*\* ?(\d+)\)", r"\1^\2", name).replace("`", "")


def _along(factor: Factor, count: int) -> Nodes:
    """Return nodes and weights for the average over one factor.

    A discrete factor has its levels. A continuous one has the Gauss-Lobatto rule, which includes the ends.
    """
    if not isinstance(factor, Continuous):
        codes = factor.codes
        return codes, np.full(len(codes), 1 / len(codes))
    from scipy.special import eval_legendre, roots_jacobi

    nodes = np.concatenate([[-1], roots_jacobi(count - 2, 1, 1)[0], [1]])
    weights = 1 / (count * (count - 1) * eval_legendre(count - 1, nodes) ** 2)
    return ((1 - nodes) * factor.low + (1 + nodes) * factor.high) / 2, weights


def _degree(name: str) -> tuple[float, int]:
    """Return a key that orders the terms in the same factors by how they are written.

    For example, it gives the order a, log(a), I(a**2), I(a**3).
    """
    name = re.sub(r"`[^`]*`", "x", name)
    powers = re.findall(r"\*\*\s*(\d+\.?\d*)|power\([^()]*,\s*(\d+\.?\d*)", name)
    raised = sum(max(float(after_stars or in_call) - 1, 0) for after_stars, in_call in powers)
    return raised + len(re.findall(r"[a-zA-Z_)]\s*\*(?!\*)|square\(", name)), name.count("(")


def _scales(rows: np.ndarray) -> np.ndarray:
    """Return the greatest absolute value in each column, or 1 for a column of zeros."""
    scales = np.abs(rows).max(axis=0)
    return np.where(scales > 0, scales, 1.0)
