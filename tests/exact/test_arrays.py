"""Orthogonal arrays, against their definition and against the sizes in the textbooks."""

import collections
import itertools

import numpy as np
import pytest

import forlion_jax as fl
from forlion_jax.exact.arrays import fields
from forlion_jax.exact.arrays.orthogonal import orthogonal_array

# The runs, and how many factors have so many levels.
KNOWN = [
    *((runs, {2: runs - 1}) for runs in range(4, 89, 4)),
    *((s * s, {s: s + 1}) for s in (3, 4, 5, 7, 8, 9, 11)),
    (12, {2: 4, 3: 1}),
    (12, {2: 2, 6: 1}),
    (16, {2: 8, 8: 1}),
    (16, {2: 6, 4: 3}),
    (18, {2: 1, 3: 7}),
    (18, {3: 6, 6: 1}),
    (20, {2: 8, 5: 1}),
    (24, {2: 20, 4: 1}),
    (24, {2: 16, 3: 1}),
    (24, {2: 13, 3: 1, 4: 1}),
    (24, {2: 14, 6: 1}),
    (24, {2: 11, 4: 1, 6: 1}),
    (24, {2: 12, 12: 1}),
    (27, {3: 13}),
    (27, {3: 9, 9: 1}),
    (28, {2: 12, 7: 1}),
    (32, {2: 4, 4: 9}),
    (32, {4: 8, 8: 1}),
    (36, {2: 11, 3: 12}),
    (36, {2: 4, 3: 13}),
    (36, {2: 2, 3: 12, 6: 1}),
    (36, {6: 3}),
    (40, {2: 36, 4: 1}),
    (40, {2: 25, 4: 1, 5: 1}),
    (45, {3: 9, 15: 1}),
    (48, {4: 12, 12: 1}),
    (48, {2: 11, 4: 12}),
    (48, {2: 40, 3: 1}),
    (50, {2: 1, 5: 11}),
    (54, {2: 1, 3: 25}),
    (56, {2: 52, 4: 1}),
    (64, {4: 21}),
    (64, {4: 16, 16: 1}),
    (64, {2: 21, 8: 6}),
    (81, {3: 40}),
    (98, {2: 1, 7: 15}),
]


def each_factor(counts):
    return [s for s, count in counts.items() for _ in range(count)]


def check_strength_two(columns):
    for first, second in itertools.combinations(columns, 2):
        table = np.zeros((first.max() + 1, second.max() + 1))
        np.add.at(table, (first, second), 1)
        assert np.ptp(table) == 0


@pytest.mark.parametrize("order", [2, 4, 8, 9, 25, 27])
def test_the_tables_are_those_of_a_field(order):
    add, times = fields.addition(order), fields.multiplication(order)
    a, b, c = np.indices([order] * 3)
    assert (times[a, add[b, c]] == add[times[a, b], times[a, c]]).all()
    assert (times[a, times[b, c]] == times[times[a, b], c]).all()
    assert (np.sort(times[1:]) == np.arange(order)).all()


@pytest.mark.parametrize(("runs", "counts"), KNOWN, ids=str)
def test_the_known_arrays_are_built(runs, counts):
    columns = orthogonal_array(runs, each_factor(counts))
    assert collections.Counter(counts) <= collections.Counter(int(own.max()) + 1 for own in columns)
    assert {len(own) for own in columns} == {runs}
    check_strength_two(columns)


@pytest.mark.slow
@pytest.mark.parametrize("runs", range(4, 101))
def test_whatever_is_asked_for_the_array_is_orthogonal(runs):
    rng, divisors = np.random.default_rng(runs), [s for s in range(2, 13) if runs % s == 0] or [2]
    for _ in range(3):
        check_strength_two(orthogonal_array(runs, rng.choice(divisors, rng.integers(3, 20)).tolist()))


def main_effects(counts):
    space = fl.Space({f"x{j}": fl.Discrete(list("abcdefgh"[:s])) for j, s in enumerate(each_factor(counts))})
    return fl.optimal_design(fl.Linear.from_formula(".", space), space)


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("runs", "counts"),
    [(18, {2: 1, 3: 7}), slow(25, {5: 6}), slow(27, {3: 13}), slow(20, {2: 19}), slow(36, {2: 5, 3: 8})],
    ids=str,
)
def test_an_exact_design_is_an_array_where_there_is_one(runs, counts):
    design = main_effects(counts)
    for seed in range(2):
        found = fl.exact_design(design, runs, seed=seed)
        check_strength_two(found.points.repeat(found.counts, axis=0).astype(int).T)


@pytest.mark.slow
@pytest.mark.parametrize(("factors", "runs"), [(5, 16), (6, 32), (8, 64)])
def test_interactions_get_a_fraction_of_resolution_five(factors, runs):
    space = fl.Space({f"x{j}": fl.Continuous(-1, 1) for j in range(factors)})
    found = fl.exact_design(fl.optimal_design(fl.Linear.from_formula(".^2", space), space), runs)
    np.testing.assert_allclose(found.information, np.eye(len(found.information)), atol=1e-9)


@pytest.mark.slow
def test_a_large_model_of_main_effects_starts_from_an_array():
    design = main_effects({8: 5})
    assert (len(design.points), design.converged, design.proved) == (64, True, True)
    check_strength_two(design.points.astype(int).T)
