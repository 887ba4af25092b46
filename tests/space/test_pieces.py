"""Regions that logic, counts and creases divide into pieces."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest

import forlion_jax as fl
from forlion_jax.backend.versions import enable_x64
from forlion_jax.space.region import Region

C = fl.Continuous
SQUARE = {"a": C(0, 1), "b": C(0, 1), "lot": fl.Discrete(["u", "v", "w"]), "z": fl.Discrete([0, 0.1, 0.2])}


def linear(formula, space, **options):
    model = fl.GLM.from_formula(formula, space, "identity")
    return fl.optimal_design(model, space, np.zeros(len(model.parameters)), **options)


def bound_on(design, h, candidates):
    return oracle.glm_bound(h, "identity", np.zeros(len(design.information)), design, candidates)


@pytest.mark.parametrize(
    ("text", "rule"),
    [
        ("a < 0.5 and lot != 'v' or not b <= 0.25", lambda a, b, lot, z: (a < 0.5) & (lot != 1) | (b > 0.25)),
        (
            "not (0.2 < a < 0.7 or lot in ['u', 'w'])",
            lambda a, b, lot, z: ((a <= 0.2) | (a >= 0.7)) & (lot == 1),
        ),
        ("z not in (0, 0.2) or 'u' == lot", lambda a, b, lot, z: (z == 0.1) | (lot == 0)),
        ("z + 0.1 > 0.3 or z + 0.2 == 0.3", lambda a, b, lot, z: z == 0.1),
        ("lot == 'w'", lambda a, b, lot, z: lot == 2),
        ("(a > b) + 2 * (a > 0.5 and z > 0) <= 1", lambda a, b, lot, z: (a <= 0.5) | (z == 0)),
        (
            "max(a, b, 0.3) - min(a, z) <= 0.4",
            lambda a, b, lot, z: np.maximum(np.maximum(a, b), 0.3) - np.minimum(a, z) <= 0.4,
        ),
    ],
)
def test_text_means_what_it_says(text, rule):
    points = oracle.lattice([0.07, 0.33, 0.56, 0.91], [0.11, 0.44, 0.83], [0, 1, 2], [0, 0.1, 0.2])
    values = Region(fl.Space(SQUARE, constraints=text)).constraint_values(points)
    np.testing.assert_array_equal((values <= 0).all(axis=1), rule(*points.T))


def test_a_factor_may_still_be_named_in():
    space = fl.Space({"in": fl.Discrete([1, 2, 3])}, constraints=["in in [1, 3]", "in + 1 <= 9"])
    assert Region(space).constraint_values(np.array([[1.0], [2], [3]]))[:, 0].tolist() == [0, 1, 0]


@pytest.mark.slow
def test_a_strict_comparison_means_its_closure_unless_it_is_empty():
    space = fl.Space(SQUARE, constraints=["a < 0 or a * z > 0.1 or (a > 0.9 and b > 0.5)", "b != 0.5"])
    points = np.array(
        [[0, 0.5, 0, 0], [0.5, 0.5, 0, 0.2], [0.4, 0.5, 0, 0.2], [0.9, 0.5, 0, 0], [0.9, 0.4, 0, 0]]
    )
    assert Region(space).feasible(points).tolist() == [False, True, False, True, False]


@pytest.mark.slow
def test_a_piece_that_another_constraint_empties_has_no_closure():
    space = fl.Space({"a": C(0, 5), "b": C(0, 2)}, constraints=["a > 3 or b > 1", "a <= 3"])
    assert Region(space).feasible(np.array([[3, 0.5], [3, 1]])).tolist() == [False, True]


@pytest.mark.parametrize(("k", "most"), [(6, 2), (16, 1)])
def test_pieces_are_listed_without_trying_every_pattern(k, most):
    space = fl.Space({f"x{j}": C(0, 1) for j in range(k)}, constraints=lambda x: (x > 0).sum() - most)
    pieces = Region(space).pieces
    assert (len(pieces), pieces.complete) == (sum(math.comb(k, m) for m in range(most + 1)), True)


@pytest.mark.parametrize(
    ("text", "point"),
    [
        ("x < 0 or max(log(x), y) <= 0.5", [-1, -0.5]),
        ("x == 0 or abs((y + 1) / x - 1) <= 0.2", [0, -1]),
        ("not (y < sqrt(1 - x**2))", [2, -0.5]),
    ],
)
def test_a_part_of_a_rule_may_be_nan_where_it_does_not_apply(text, point):
    region = Region(fl.Space({"x": C(-2, 2), "y": C(-1, -0.2)}, constraints=text))
    boxes, constraints = region.pieces.boxes, region.box.constraints
    around = region.pieces.points[((boxes.low <= point) & (point <= boxes.high)).all(axis=1)]
    with enable_x64(True):
        assert any(
            (constraints.in_piece(jnp.array(point, float), jnp.array(row[2:])) <= 0).all() for row in around
        )


def test_levels_that_meet_a_limit_to_rounding_error_keep_their_pieces():
    factors = {"a": fl.Discrete([0, 0.1]), "b": fl.Discrete([0, 0.2]), "x": C(0, 1)}
    for limit, count in (("a + b <= 0.3", 4), ("a + b == 0.3", 1)):
        pieces = Region(fl.Space(factors, constraints=[limit, "x == 0 or x >= 0.5"])).pieces
        assert len(np.unique(pieces.points[:, :2], axis=0)) == count


def test_a_jump_that_is_no_comparison_is_known_to_hide_pieces():
    assert not Region(fl.Space(SQUARE, constraints=lambda x: jnp.floor(4 * x[0]) % 2 - 0.5)).every_piece
    assert (
        Region(fl.Space(SQUARE, constraints=lambda x: x[0] - jnp.floor(9 * x[3]) - (x[2] > 1))).pieces is None
    )


@pytest.fixture(scope="module")
def formulation():
    ranges = {"a": C(0, 55), "b": C(0, 55), "c": C(15, 55), "d": C(5, 40), "e": C(0, 5), "f": C(0, 5)}
    rules = ["a + b + c + d + e + f == 100", "a + b >= 15", "e + f >= 2"]
    rules += ["(a > 0) + (b > 0) <= 1", "(e > 0) + (f > 0) <= 1"]
    return linear("0 + a + b + c + d + e + f", fl.Space(ranges, constraints=rules), prove=True)


def keeps_the_formulations_rules(points):
    a, b, _, _, e, f = points.T
    return (
        np.isclose(points.sum(axis=1), 100)
        & (a * b == 0)
        & (e * f == 0)
        & (a + b >= 15 - 1e-9)
        & (e + f >= 2 - 1e-9)
    )


def test_one_of_two_ingredients(formulation):
    assert formulation.log_det == pytest.approx(28.239119, abs=2e-6)
    assert (formulation.converged, formulation.exhaustive, formulation.proved) == (True, True, True)
    assert keeps_the_formulations_rules(formulation.points).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exchange", "forlion"])
@pytest.mark.parametrize("grid", [None, dict.fromkeys("abcdef", 0.5)])
def test_exact_designs_keep_the_rules(formulation, grid, method):
    exact = fl.exact_design(formulation, 14, grid=grid, method=method)
    assert keeps_the_formulations_rules(exact.points).all()
    assert exact.efficiency > (0.95 if method == "exchange" else 0.5)


@pytest.mark.slow
def test_a_piece_that_is_one_point_is_found():
    design = linear("x + I(x**2)", fl.Space({"x": C(-1, 1)}, constraints="abs(x) > 0.3 or x == 0.1"))
    assert design.points.ravel().tolist() == [-1, 0.1, 1]


@pytest.mark.slow
def test_creases_stall_nothing():
    space = fl.Space({"a": C(-1, 1), "b": C(-1, 1)}, constraints=["abs(a) + abs(b) <= 1", "max(a, b) <= 0.6"])
    design, grid = linear("a * b + I(a**2) + I(b**2)", space), oracle.lattice(*[np.linspace(-1, 1, 401)] * 2)
    grid = grid[(np.abs(grid).sum(axis=1) <= 1 + 1e-12) & (grid.max(axis=1) <= 0.6 + 1e-12)]
    assert design.converged
    assert bound_on(design, lambda a, b: (1, a, b, a * b, a**2, b**2), grid) > 1 - 1e-6


@pytest.mark.slow
def test_a_fixed_charge_in_code():
    def cost(x):
        return jnp.where(x > 0, 3 + x, 0.0).sum() - 10

    design = linear("a + b + c", fl.Space(dict.fromkeys("abc", C(0, 8)), constraints=cost), prove=True)
    corners = [
        np.array(p) * (10 - 3 * sum(on)) for on in itertools.product([0, 1], repeat=3) for p in np.diag(on)
    ]
    assert (design.proved, design.converged) == (True, True)
    assert max(map(cost, design.points)) < 1e-5
    assert bound_on(design, lambda a, b, c: (1, a, b, c), corners) > 1 - 1e-6


@pytest.mark.slow
def test_none_or_some_of_at_most_three_in_a_mixture():
    names = list("abcdef")
    rules = [f"{n} == 0 or {n} >= 0.05" for n in names] + [" + ".join(f"({n} > 0)" for n in names) + " <= 3"]
    design = linear(
        "0 + (a + b + c + d + e + f)**2",
        fl.Space(dict.fromkeys(names, C(0, 0.7)), mixture=names, constraints=rules),
    )
    shares = oracle.lattice(*[np.arange(71) / 100] * 2)
    shares = np.column_stack([shares, np.round(1 - shares.sum(axis=1), 9)])
    shares = shares[((shares == 0) | ((shares >= 0.05) & (shares <= 0.7))).all(axis=1)]
    candidates = np.vstack([shares @ np.eye(6)[list(three)] for three in itertools.combinations(range(6), 3)])
    assert (design.converged, design.exhaustive) == (True, True)
    assert ((design.points > 0).sum(axis=1) <= 3).all()
    assert ((design.points == 0) | (design.points >= 0.05)).all()
    assert (
        bound_on(design, lambda *x: (*x, *(a * b for a, b in itertools.combinations(x, 2))), candidates)
        > 1 - 1e-6
    )


@pytest.mark.slow
def test_too_many_pieces_are_searched_and_said_to_be():
    """Weighing 20 objects, at most 5 at once. The optimum has every set of 5 equally often."""
    names = [f"x{j}" for j in range(20)]
    space = fl.Space(dict.fromkeys(names, C(0, 1)), constraints=lambda x: (x > 0).sum() - 5)
    design, together = linear("0 + " + " + ".join(names), space, tol=1e-3, prove=True), 5 * 4 / (20 * 19)
    best = oracle.log_det(together + (5 / 20 - together) * np.eye(20))
    assert (design.exhaustive, design.proved) == (False, False)
    assert "not all of them" in str(design)
    assert ((design.points > 0).sum(axis=1) <= 5).all()
    assert 0.999 <= design.efficiency_bound <= np.exp((design.log_det - best) / 20) + 1e-9


@pytest.mark.slow
def test_solve_takes_pieces_and_has_derivatives_on_them(x64, line):
    """With one point held at 1.2 by the gap, the other still follows theta."""
    space = fl.Space({"x": C(-5, 5)}, constraints="x < 1.2 or x > 4.5")
    points = jax.jit(lambda theta: fl.solve(line, space, theta).points[:2, 0])
    theta, expected = jnp.array([0.0, 1.0]), fl.optimal_design(line, space, [0, 1])
    np.testing.assert_allclose(points(theta), expected.points[:, 0], atol=1e-5)
    slopes = (points(theta + jnp.array([1e-3, 0])) - points(theta - jnp.array([1e-3, 0]))) / 2e-3
    assert points(theta)[1] == 1.2
    np.testing.assert_allclose(expected.derivatives().points[:, 0, 0], slopes, atol=1e-4)


def test_solve_refuses_a_comparison_on_a_traced_range(line):
    with pytest.raises(fl.DesignError, match=r"comparison.*optimal_design"):
        jax.jit(lambda top: fl.solve(line, fl.Space({"x": C(0, top)}, constraints="x < 1 or x > 2"), [0, 1]))(
            5.0
        )
