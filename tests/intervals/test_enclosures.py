"""Every interval operation encloses its function, as mpmath computes it to 60 digits."""

import operator
from fractions import Fraction

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from forlion_jax.backend.versions import enable_x64
from forlion_jax.intervals import functions, rules
from forlion_jax.intervals.contraction import contracted
from forlion_jax.intervals.enclosure import Enclosure
from forlion_jax.intervals.interval import Interval

pytestmark = pytest.mark.usefixtures("sixty_digits")

MODERATE = st.floats(-30, 30) | st.sampled_from([0.0, 1.0, -1.0, np.pi, np.pi / 2])
ANY = st.floats(allow_nan=False, allow_infinity=False) | MODERATE


@pytest.fixture(scope="module")
def sixty_digits():
    with mp.workdps(60), np.errstate(all="ignore"):
        yield


@st.composite
def around(draw, numbers):
    """An interval, and a number in it."""
    low, value, high = sorted(draw(st.lists(numbers, min_size=3, max_size=3)))
    width = draw(st.sampled_from([np.inf, 1e-3, 1e-9, 0.0]))
    return Interval(np.array([max(low, value - width)]), np.array([min(high, value + width)])), value


def holds(interval, exact):
    return float(interval.low.item()) <= exact <= float(interval.high.item())


@given(around(ANY), around(ANY))
def test_arithmetic(one, other):
    (a, x), (b, y) = one, other
    x, y = Fraction(x), Fraction(y)
    for function in (operator.add, operator.sub, operator.mul):
        assert holds(function(a, b), function(x, y))
    assert holds(a.square(), x * x)
    assert holds(abs(a), abs(x))
    assert not x or holds(a.reciprocal(), 1 / x)


@given(
    st.lists(st.tuples(around(st.floats(-1e100, 1e100)), st.floats(-1e100, 1e100)), min_size=1, max_size=8)
)
def test_sums_and_products_with_a_matrix(terms):
    ends = Interval(*(np.array([getattr(own, end) for (own, _), _ in terms]) for end in ("low", "high")))
    assert holds(ends.sum(0), sum(Fraction(x) for (_, x), _ in terms))
    row = np.array([[factor for _, factor in terms]])
    assert holds(ends.premultiplied(row), sum(Fraction(x) * Fraction(factor) for (_, x), factor in terms))


EXACT = {name: getattr(mp, name, None) for name in functions.BY_NAME}
EXACT |= {"logistic": lambda x: 1 / (1 + mp.exp(-x)), "rsqrt": lambda x: 1 / mp.sqrt(x)}
POWERS = {
    f"power {n}": (functions.power(n), lambda x, n=n: x ** mp.mpf(n)) for n in (-3, -1, 3, 4, 0.3, -1.7)
}
OF_ONE = {name: (functions.BY_NAME[name], exact) for name, exact in EXACT.items()} | POWERS


@pytest.mark.parametrize("name", OF_ONE)
@settings(max_examples=60)
@given(around(MODERATE | st.floats(-1, 1) | st.floats(-800, 800)))
def test_functions_and_their_derivatives(name, drawn):
    (derivatives, exact), (interval, x) = OF_ONE[name], drawn
    found = derivatives(interval)
    if x == 0 and (name in POWERS or name in ("log", "rsqrt")):
        return
    if isinstance(value := exact(mp.mpf(x)), mp.mpf):
        assert holds(found[0], value) or not mp.isfinite(value)
    if isinstance(value, mp.mpf) and 1e-3 < abs(x) < 20 and abs(abs(x) - 1) > 1e-3:
        for order in (1, 2, 3):  # to within what numerical differentiation leaves
            slope = mp.diff(exact, mp.mpf(x), order)
            assert found[order].low.item() - 1e-40 <= slope <= found[order].high.item() + 1e-40


def truth(function):
    return lambda a, b: 1.0 * function(a, b), lambda a, b: float(function(a, b))


def pair(function):
    return function, function


TABLE = np.array([[1.5, -2.0, 0.25], [1e-3, 7.0, -0.5]])
# Each in JAX and in mpmath, of two arguments that vary over the box.
OPERATIONS = {
    **{
        name: (lambda a, b, own=name: getattr(lax, own)(a), lambda a, b, f=f: f(a))
        for name, f in EXACT.items()
    },
    **{name: pair(getattr(operator, name)) for name in ("add", "sub", "mul", "truediv")},
    **{name: truth(getattr(operator, name)) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
    "constants": pair(lambda a, b: (0.1 - a) / 3 * 7.3 + 2 / b),
    "powers": pair(lambda a, b: a**2 - b**3 + a**-2 + (-a) ** 4),
    "pow": (jnp.power, mp.power),
    "fractions": pair(lambda a, b: a**0.7 + 1.3**b),
    "square": (lambda a, b: jnp.square(a), lambda a, b: a * a),
    "exp2": (lambda a, b: lax.exp2(a), lambda a, b: 2**a),
    "tan": (lambda a, b: jnp.tan(a), lambda a, b: mp.tan(a)),
    "atan2": (jnp.arctan2, mp.atan2),
    "abs": pair(lambda a, b: abs(a) - abs(a - b)),
    "max": (jnp.maximum, max),
    "min": (jnp.minimum, min),
    "clamp": (lambda a, b: lax.clamp(-0.5, a, 0.5), lambda a, b: min(max(a, -0.5), 0.5)),
    "sign": (lambda a, b: jnp.sign(a), lambda a, b: mp.sign(a)),
    "floor": (lambda a, b: jnp.floor(a) + jnp.ceil(b), lambda a, b: mp.floor(a) + mp.ceil(b)),
    "round": (lambda a, b: jnp.round(a), lambda a, b: mp.nint(a)),
    "integers": (lambda a, b: 1.0 * a.astype(int), lambda a, b: int(a)),
    "where": (lambda a, b: jnp.where(a > b, a * b, a + b), lambda a, b: a * b if a > b else a + b),
    "guard": (lambda a, b: jnp.where(a > 0, jnp.sqrt(a), b), lambda a, b: mp.sqrt(a) if a > 0 else b),
    "NaN caught": (lambda a, b: jnp.nan_to_num(jnp.sqrt(a), nan=9), lambda a, b: mp.sqrt(a) if a >= 0 else 9),
    "NaN compared": (lambda a, b: 1.0 * (jnp.log(a) < 50), lambda a, b: float(a >= 0)),
    "logic": (
        lambda a, b: 1.0 * ((a > 0) & ~(b > 0) | ((a > 1) ^ (b > -1))),
        lambda a, b: float((a > 0 and not b > 0) or (a > 1) != (b > -1)),
    ),
    "any": (
        lambda a, b: 1.0 * (jnp.array([a, b]) > 0).any() + (jnp.array([a, b]) > 0).all(),
        lambda a, b: (a > 0) + (b > 0),
    ),
    "reductions": (
        lambda a, b: (v := jnp.array([a, b, 0.3])).sum() + v.prod() + v.max() - 2 * v.min(),
        lambda a, b: a + b + 0.3 + a * b * 0.3 + max(a, b, 0.3) - 2 * min(a, b, 0.3),
    ),
    "cumsum": (lambda a, b: jnp.cumsum(jnp.array([a, b, a]))[1], operator.add),
    "matrices": (
        lambda a, b: (v := jnp.array([a, b])) @ TABLE @ (TABLE.T @ v),
        lambda a, b: sum((a * one + b * other) ** 2 for one, other in TABLE.T.tolist()),
    ),
    "indexing": (
        lambda a, b: jnp.pad(jnp.array([a, b]), 1).at[3].set(a * b)[::-1][np.array([0, 2])].sum(),
        lambda a, b: a * b + a,
    ),
    "cond": (
        lambda a, b: lax.cond(a > 0, jnp.sin, jnp.cos, b),
        lambda a, b: mp.sin(b) if a > 0 else mp.cos(b),
    ),
    "scan": (
        lambda a, b: lax.scan(lambda c, x: (c * b + x,) * 2, a, TABLE[0], reverse=True)[1][1],
        lambda a, b: (a * b + 0.25) * b - 2,
    ),
    "slope": (jax.grad(lambda a, b: jnp.maximum(a, b) ** 2), lambda a, b: 2 * a if a > b else 0),
}


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", OPERATIONS)
def test_taylor_models_of_each_primitive(name, order):
    """The range, the polynomial with its error, and the upper bound hold in boxes of any size."""
    function, exact = OPERATIONS[name]
    inner = (lambda u, v: u + u * v / 4), (lambda u, v: v - u * u / 8)
    enclosure = Enclosure(lambda x: function(*(own(x[0], x[1]) for own in inner)), 2, [0, 1], order)
    rng, count = np.random.default_rng(order), 120
    middles, radii = (
        rng.normal(size=(count, 2)),
        10 ** rng.uniform(-9, 0.5, (count, 1)) * rng.random((count, 2)),
    )
    radii[:40] = rng.random((40, 2))
    boxes = Interval(middles - radii, middles + radii)
    model, checked = enclosure(boxes, middles)[0], 0
    assert not enclosure.unknown
    (middles, radii), highest = boxes.middle_and_radius(), model.highest()
    for i, shares in enumerate(rng.uniform(-0.5, 1.5, (count, 2)).clip(0, 1)):
        place = (boxes.low[i] + shares * (boxes.high[i] - boxes.low[i])).clip(boxes.low[i], boxes.high[i])
        value = mp.mpmathify(exact(*(own(*map(mp.mpf, place)) for own in inner)))
        if isinstance(value, mp.mpc):
            continue
        s, t = ((mp.mpf(place[j]) - middles[i, j]) / radii[i, j] for j in (0, 1))
        polynomial = mp.fdot(model.terms[:, i].tolist(), [1, s, t, s * s, t * t, s * t])
        assert float(model.range.low[i]) <= value <= float(highest[i]) <= float(model.range.high[i])
        assert abs(value - polynomial) <= mp.fsum(model.errors[:, i].tolist())
        checked += bool(model.range.high[i] - model.range.low[i] < 1e-3)
    assert checked >= 10, "an enclosure of everything would pass too"


def test_every_rule_is_tried():
    with enable_x64(True):
        programs = [
            Enclosure(lambda x, f=f: f(x[0], x[1]), 2, [0, 1], 1)._program for f, _ in OPERATIONS.values()
        ]
    tried = {equation.name for program in programs for equation in program.equations}
    assert {*rules.ENTRYWISE, *rules.ALONG_AXES} - tried <= {"copy", "stop_gradient", "add_any", "is_finite"}


def test_the_error_shrinks_with_the_cube_of_the_width():
    enclosure = Enclosure(lambda x: jnp.exp(x[0]) / (1 + x[0] ** 2) - jnp.sin(x[0]), 1, [0], 2)
    radii = np.array([[1e-2], [1e-3]])
    wide, narrow = enclosure(Interval(0.5 - radii, 0.5 + radii), radii)[0].errors[0]
    assert 800 < wide / narrow < 1200


def test_levels_stay_exact_and_index_tables():
    enclosure = Enclosure(lambda x: (x[0] * jnp.asarray(TABLE[0]))[((x[1] + 1) / 2).astype(int)], 2, [0], 2)
    found = enclosure(Interval(np.ones((3, 1)), np.full((3, 1), 2.0)), np.array([[0, -1.0], [0, 1], [0, 3]]))[
        0
    ]
    np.testing.assert_allclose([found.range.low, found.range.high], [[1.5, -4, 0.25], [3, -2, 0.5]])


def test_a_primitive_without_a_rule_is_named_and_may_give_anything():
    enclosure = Enclosure(lambda x: lax.lgamma(x[0]), 1, [0], 2)
    found = enclosure(Interval(np.ones((1, 1)), np.full((1, 1), 2.0)), np.zeros((1, 1)))[0]
    assert (enclosure.unknown, found.range.low, found.range.high) == (["lgamma"], -np.inf, np.inf)


def test_contraction_keeps_every_feasible_point():
    def limits(x, xp):
        return xp.stack([x[0] + 2 * x[1] - 0.3, x[0] ** 2 + xp.sin(x[1]) - 0.5])

    rng = np.random.default_rng(0)
    low = rng.uniform(-1, 0.5, (300, 2))
    boxes = Interval(low, low + rng.random((300, 2)))
    smaller, possible = contracted(boxes, Enclosure(lambda x: limits(x, jnp), 2, [0, 1], 2)(boxes, low)[0])
    places = low + rng.random((200, 300, 2)) * (boxes.high - low)
    kept = possible & ((places >= smaller.low) & (places <= smaller.high)).all(axis=2)
    assert kept[(limits(places.transpose(2, 0, 1), np) <= 0).all(axis=0)].all()
    assert kept.mean() < 0.7


def test_an_infinite_error_is_laid_to_the_coordinate_that_caused_it():
    enclosure = Enclosure(lambda x: (2 + x[1]) * (jnp.exp(x[1]) / (x[0] + x[1] / 100)) ** 2, 2, [0, 1], 2)
    errors = enclosure(Interval(-np.ones((1, 2)), np.ones((1, 2))), np.zeros((1, 2)))[0].errors
    assert np.isinf(errors).ravel().tolist() == [True, False]
