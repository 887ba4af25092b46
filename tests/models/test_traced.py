"""Models, spaces and theta under jit, grad and vmap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import forlion_jax as fl
from forlion_jax.backend.traces.tracing import Function, Traced
from forlion_jax.backend.versions import enable_x64
from forlion_jax.base.checks import read_seed
from forlion_jax.models.binding import bind
from forlion_jax.models.local import categories, links

UNIT = fl.Space({"x": fl.Continuous(0, 1)})
LINE = fl.GLM(lambda x: jnp.array([1, x[0]]), parameters=["b", "a"])
KINDS = {
    "glm": lambda s: fl.GLM(lambda x: s * x, "identity"),
    "mlm": lambda s: fl.MLM(lambda x: 2 * s * x[None], "baseline"),
    "mean": lambda s: fl.Nonlinear(lambda x, t: s * t[0] * x[0]),
    "variance": lambda s: fl.Nonlinear(lambda x, t: t[0] * x[0], 1 / s**2),
    "custom": lambda s: fl.Custom(lambda x, t: (s * x[0]) ** 2),
}


@pytest.mark.long
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", KINDS)
def test_derivatives_flow_through_what_a_model_closes_over(kind, dtype):
    traces = []

    @jax.jit
    def information(local):
        traces.append(jax.tree.leaves(local, is_leaf=lambda value: isinstance(value, Traced)))
        rows, middle = local.parts(jnp.array([0.5]), jnp.zeros(1))
        return (rows**2 * (1 if middle is None else middle)).sum()

    def of_scale(scale):
        return information(bind(KINDS[kind](scale), UNIT, [0.0], dtype=dtype).local)

    with enable_x64(dtype == np.float64):
        slopes = [jax.grad(of_scale)(scale) for scale in (2.0, 3.0)]
        np.testing.assert_allclose(jax.jit(jax.vmap(of_scale))(jnp.array([2.0, 4.0])), [1, 4], rtol=1e-6)
    np.testing.assert_allclose(slopes, [1, 1.5], rtol=1e-6)
    assert slopes[0].dtype == dtype
    assert len(traces) <= 2
    assert all(isinstance(function, Traced) for function in traces[0])


def test_a_traced_function_holds_no_tracer_but_its_leaves():
    structures = []

    def of_scale(scale):
        traced = Function("g", lambda x: jax.lax.fori_loop(0, 2, lambda _, y: scale * y, x), "x").traced(1)
        structures.append(jax.tree.structure(traced))
        assert {"scan", "mul"} <= traced.primitives
        return scale

    with jax.checking_leaks():
        jax.jit(of_scale)(jnp.float32(2))
        jax.grad(of_scale)(jnp.float32(3))
    assert structures[0] == structures[1]


@pytest.mark.parametrize("form", [lambda v: v, lambda v: [v[0], 2], lambda v: {"a": v[1], "b": v[0]}])
def test_a_traced_point_value_comes_back_in_the_models_order(form):
    theta = jax.jit(lambda v: bind(LINE, UNIT, form(v), dtype=np.float32).theta)(jnp.array([1.0, 2.0]))
    np.testing.assert_array_equal(theta, [1, 2])


def test_a_traced_dict_needs_names_to_go_by():
    with pytest.raises(fl.DesignError, match="`parameters=`, or `named=True`"):
        jax.jit(lambda t: bind(fl.GLM(LINE.hfunc), UNIT, t, dtype=np.float32).theta)({"b": 1.0, "a": 2.0})


def test_traced_draws():
    def mean(draws):
        bound = bind(LINE, UNIT, draws, dtype=np.float32)
        return bound.theta.weights @ bound.theta.matrix[:, bound.order[0]]

    columns, weights = {"a": np.zeros(2), "b": np.array([1.0, 5.0])}, jnp.array([1.0, 3.0])
    assert jax.jit(mean)(fl.Draws(columns, weights)) == 4
    assert jax.jit(lambda c: mean(fl.Draws(c)))(columns) == 3
    np.testing.assert_allclose(jax.grad(lambda w: mean(fl.Draws(columns, w)))(weights), [-0.75, 0.25])
    np.testing.assert_allclose(jax.grad(mean)(fl.Draws(columns, weights)).weights, [-3, 1])
    np.testing.assert_allclose(jax.grad(lambda m: mean(fl.Draws(m)))(jnp.ones((2, 2))), [[0.5, 0]] * 2)
    assert np.isnan(jax.jit(lambda w: mean(fl.Draws(columns, w)))(jnp.array([-1.0, 3.0])))


def test_values_are_checked_under_jit_where_they_are_known():
    levels = fl.Space({"g": fl.Discrete([0, 1, 2]), "x": fl.Continuous(0, 1)}, constraints="x + g <= 2.5")
    for model, message in [
        (fl.MLM(lambda x: jnp.array([[1, x[1]], [0, 0]]), "baseline"), "last row"),
        (fl.GLM(lambda x: jnp.eye(2)[x[0].astype(int)]), "outside its table"),
    ]:

        def bound(theta, space=levels, model=model):
            return bind(model, space, theta, dtype=np.float32).theta

        with pytest.raises(fl.DesignError, match=message):
            jax.jit(bound)(jnp.ones(2))
        jax.jit(bound)(jnp.ones(2), levels)


def test_a_space_is_built_under_a_trace():
    def room(high):
        factors = {"a": fl.Continuous(0, high), "b": fl.Continuous(0, 1), "g": fl.Discrete(["u", "v"])}
        space = fl.Space(factors, mixture=["a", "b"], constraints=["a <= b", lambda x: x[0] - high**2])
        bind(fl.MLM.from_formula(["a + g"], space, "baseline"), space, np.zeros(3), dtype=np.float32)
        limit = space._constraints[1].function.traced(3, dtype=np.float32)
        return space.factors["a"].high - limit(jnp.zeros(3))[0]

    assert jax.grad(room)(3.0) == jax.jit(jax.grad(room))(3.0) == 7


def test_a_space_is_an_argument_whose_leaves_are_its_ends():
    def space(high, allowed=(1, 2), constraint="x <= g"):
        factors = {"x": fl.Continuous(0, high), "g": fl.Discrete([1, 2, 3])}
        return fl.Space(factors, allowed=list(allowed), constraints=constraint)

    assert jax.tree.leaves(space(2)) == [0, 2]
    others = [space(5), space(2, (1, 3)), space(2, constraint="x == g"), space(2, constraint="x <= 2 * g")]
    assert [jax.tree.structure(s) == jax.tree.structure(space(2)) for s in others] == [True] + [False] * 3
    stacked = jax.tree.map(lambda *ends: jnp.array(ends), space(2), space(5))
    np.testing.assert_array_equal(jax.vmap(lambda s: s.factors["x"].high * s.allowed.sum())(stacked), [6, 15])
    table = fl.Space.from_table({"x": [1, 2], "most": [3, 4]}, "most")
    assert jax.jit(lambda s: s.capacity @ s.factors["x"].codes)(table) == 11


@pytest.mark.parametrize("transform", [jax.grad, jax.jit])
@pytest.mark.parametrize(
    "use",
    [
        lambda v: fl.optimal_design(LINE, UNIT, [1, 1], tol=v),
        lambda v: fl.Discrete([0, v]),
        lambda v: fl.Discrete(v * jnp.arange(2)),
        lambda v: fl.COptimality({"a": v}),
        lambda v: fl.Prior([v, 1]),
        lambda v: fl.Draws.from_normal([0], [[1]], seed=v),
    ],
)
def test_a_tracers_value_is_never_taken(transform, use):
    with pytest.raises(fl.DesignError, match=r"fl\.solve"):
        transform(use)(0.5)


def test_a_key_is_a_seed():
    keys = [jax.random.key(7), jax.random.PRNGKey(7), jax.random.key(7, impl="rbg")]
    assert list(map(read_seed, keys)) == [7, 7, 7]
    assert jax.jit(lambda: read_seed(keys[0]))() == 7
    assert len(set(map(read_seed, jax.random.split(keys[0], 3)))) == 3
    with pytest.raises(fl.DesignError, match="3 keys"):
        read_seed(jax.random.split(keys[0], 3))


@pytest.mark.parametrize("name", [*links.LINKS, *categories.LINKS])
def test_links_in_single_precision(name):
    link = (links.LINKS | categories.LINKS)[name]
    far = 80 if name == "log" else 1e4
    etas = np.array([-far, -80, -20, -5, 0, 1, 5, 20, 79, far], np.float32)[:, None]
    etas = etas if name in links.LINKS else np.hstack([etas, etas + 1])
    every = jax.jit(
        jax.vmap(lambda e: (link.weight(e), link.mean(e), link.log_terms(e), jax.jacrev(link.weight)(e)))
    )
    with enable_x64(True):
        singles, doubles = every(etas), every(etas.astype(float))
    assert all(single.dtype == np.float32 and np.isfinite(single).all() for single in singles)
    np.testing.assert_allclose(singles[0], doubles[0], rtol=1e-4, atol=1e-30)


@pytest.mark.parametrize("variance", [lambda x, t: t[0] ** 2, lambda x, t: t[0] ** 2 * np.eye(2)])
def test_normal_responses_in_single_precision(variance):
    local = bind(fl.Nonlinear(lambda x, t: t[0] * jnp.ones(2), variance), UNIT, [2], dtype=np.float32).local
    rows = local.with_fallback().parts(jnp.ones(1), jnp.array([2.0]))[0]
    assert rows.dtype == np.float32
    assert (rows**2).sum() == pytest.approx(2 * (1 / 4 + 2 / 4))
