"""What must not matter to a design. Every change here is data, so the examples share their compiled code."""

import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import forlion_jax as fl

few = settings(max_examples=settings().max_examples // 10)

LEVELS = (-1.0, 0.5, 2.0)
FACTORS = {"u": fl.Continuous(0, 1), "v": fl.Continuous(0, 1), "g": fl.Discrete(LEVELS)}
SPACE = fl.Space(FACTORS)
FORMULA = "u + v + u:v + g"
MODEL = fl.GLM.from_formula(FORMULA, SPACE)
CORNERS = oracle.lattice([0.1, 0.8], [0, 1], LEVELS)
EVEN = np.full(len(CORNERS), 1 / len(CORNERS))

thetas = arrays(float, 5, elements=st.floats(-4, 4, allow_subnormal=False))
powers_of_ten = st.floats(-8, 8).map(lambda power: 10**power)


def log_det(theta, points, weights):
    def h(u, v, g):
        return 1, u, v, u * v, g

    return oracle.log_det(oracle.glm_information(h, "logit", theta, points, weights))


def check_same(theta, other, there, back):
    """`other` solves the same problem in other terms. `there` and `back` translate points."""
    plain = fl.optimal_design(MODEL, SPACE, theta)
    best = log_det(theta, plain.points, plain.weights)
    assert other.converged
    assert log_det(theta, back(other.points), other.weights) == pytest.approx(best, abs=5e-6)
    corners = fl.evaluate(other.model, other.space, other.theta, there(CORNERS), EVEN)
    expected = np.exp((log_det(theta, CORNERS, EVEN) - best) / 5)
    assert fl.efficiency(corners, other) == pytest.approx(expected, rel=2e-6)
    assert corners.efficiency_bound <= expected * (1 + 1e-9)


@few
@given(thetas, arrays(float, 3, elements=powers_of_ten), arrays(float, 3, elements=st.floats(-100, 100)))
def test_units(theta, scales, origins):
    def there(points):
        return (points + origins) * scales

    (u0, v0, _), (u1, v1, _) = there(np.array([[0, 0, 0], [1, 1, 1]]))
    levels = there(np.outer(LEVELS, np.ones(3)))[:, 2]
    space = fl.Space({"u": fl.Continuous(u0, u1), "v": fl.Continuous(v0, v1), "g": fl.Discrete(levels)})
    (one, a, b, ab, c), (p, q, r) = theta, origins
    moved = np.array([one - a * p - b * q + ab * p * q - c * r, a - ab * q, b - ab * p, ab, c])
    moved /= [1, scales[0], scales[1], scales[0] * scales[1], scales[2]]
    other = fl.optimal_design(fl.GLM.from_formula(FORMULA, space), space, moved)
    check_same(theta, other, there, lambda points: points / scales - origins)


@few
@given(thetas, st.sampled_from([(2, 1, 0), (1, 2, 0)]), st.permutations(LEVELS), st.integers(0, 2**32))
@pytest.mark.slow
def test_the_order_of_factors_and_levels_and_the_seed(theta, order, levels, seed):
    factors = list((FACTORS | {"g": fl.Discrete(levels)}).items())
    space = fl.Space(dict(factors[j] for j in order))
    other = fl.optimal_design(fl.GLM.from_formula(FORMULA, space), space, theta, seed=seed)
    check_same(theta, other, lambda points: points[:, order], lambda points: points[:, np.argsort(order)])


@few
@given(arrays(float, 4, elements=st.floats(-4, 4)), st.permutations("abc"))
def test_the_reference_level(values, order):
    def solved(levels):
        space = fl.Space({"u": fl.Continuous(0, 1), "lot": fl.Discrete(levels)})
        first, *rest = (values["abc".index(level)] for level in levels)
        theta = [first, *(np.array(rest) - first), values[3]]
        return fl.optimal_design(fl.GLM.from_formula("lot + u", space), space, theta)

    assert fl.efficiency(solved(order), solved(list("abc"))) == pytest.approx(1, abs=1e-6)


# The change of basis comes in as factors with one level each.
ROTATED = fl.GLM(lambda x: x[3:].reshape(5, 5) @ jnp.array([1, x[0], x[1], x[0] * x[1], x[2]]))


@few
@given(thetas, st.integers(0, 2**32), arrays(float, 5, elements=powers_of_ten), st.floats(0, 5))
def test_the_basis_of_the_parameters(theta, seed, scales, digits_lost):
    left, _, right = np.linalg.svd(np.random.default_rng(seed).normal(size=(5, 5)))
    mixing = left * np.logspace(0, -digits_lost, 5) @ right
    basis = (scales[:, None] * mixing).ravel()
    space = fl.Space(FACTORS | {f"t{j}": fl.Discrete([value]) for j, value in enumerate(basis)})
    other = fl.optimal_design(ROTATED, space, np.linalg.solve(mixing.T, theta) / scales)
    there = np.hstack([CORNERS, np.tile(basis, (len(CORNERS), 1))])
    check_same(theta, other, lambda _: there, lambda points: points[:, :3])


@pytest.mark.slow
@few
@given(thetas, arrays(float, st.integers(7, 8), elements=st.floats(0.01, 100)), st.booleans())
def test_more_draws_of_one_value(theta, weights, bayes):
    draws = fl.Draws(np.tile(theta, (len(weights), 1)), weights)
    other = fl.optimal_design(MODEL, SPACE, draws, robust="bayes" if bayes else "expected")
    assert other.log_det == pytest.approx(log_det(theta, other.points, other.weights), abs=1e-9)
    assert other.value == pytest.approx(other.log_det, abs=1e-9)
    check_same(theta, other, np.asarray, np.asarray)


@few
@given(arrays(float, (4, 5), elements=st.floats(-3, 3)), st.permutations(range(8)))
def test_each_draw_twice(matrix, order):
    twice = fl.Draws(np.vstack([matrix, matrix])[order])
    once, again = (fl.optimal_design(MODEL, SPACE, draws) for draws in (fl.Draws(matrix), twice))
    assert log_det(matrix, again.points, again.weights) == pytest.approx(once.log_det, abs=5e-6)


names = st.text(min_size=1, max_size=8).filter(str.strip)


@few
@given(
    st.lists(names.filter(lambda name: name not in ("weight", "count")), min_size=2, max_size=2, unique=True),
    st.lists(names, min_size=2, max_size=2, unique=True) | st.permutations([0, 1]),
    powers_of_ten,
    arrays(float, 3, elements=st.floats(-3, 3)),
    st.integers(3, 10**9),
)
def test_a_saved_design_comes_back_bit_for_bit(tmp_path_factory, factors, levels, unit, theta, n):
    space = fl.Space(dict(zip(factors, [fl.Continuous(-unit, unit), fl.Discrete(levels)], strict=True)))
    model, path = fl.GLM(lambda x: jnp.append(x, 1.0)), tmp_path_factory.getbasetemp() / "design.json"
    design = fl.optimal_design(model, space, theta / [unit, 1, 1])
    for result in (design, fl.exact_design(design, n, method="forlion")):
        result.save(path)
        text, loaded = path.read_bytes(), fl.load(path, model=model)
        assert (type(loaded), str(loaded), repr(loaded.space)) == (type(result), str(result), repr(space))
        assert loaded.to_frame().equals(result.to_frame())
        for name in ("points", "information", "theta", "value"):
            np.testing.assert_array_equal(getattr(loaded, name), getattr(result, name))
        loaded.save(path)
        assert path.read_bytes() == text
