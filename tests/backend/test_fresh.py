"""Compiled code is never stale, and never in the wrong precision."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import forlion_jax as fl
from forlion_jax.backend.traces import isolation
from forlion_jax.backend.traces.digest import users_rules
from forlion_jax.backend.traces.tracing import Function
from forlion_jax.backend.versions import enable_x64

INSIDE = {
    "plain": lambda f: f,
    "jit": jax.jit,
    "filter_jit": eqx.filter_jit,
    "checkpoint": jax.checkpoint,
    "piecewise": lambda f: lambda v: jnp.piecewise(v, [v > 0], [f, 0]),
    "fori_loop": lambda f: (lambda step: lambda v: jax.lax.fori_loop(0, 1, step, v))(lambda _, v: f(v)),
    "cond": lambda f: lambda v: jax.lax.cond(v.sum() > 0, f, f, v),
    "scan": lambda f: (lambda step: lambda v: jax.lax.scan(step, v, length=1)[0])(lambda v, _: (f(v), None)),
    "while": lambda f: (lambda step: lambda v: jax.lax.while_loop(lambda s: s[0], step, (True, v))[1])(
        lambda s: (False, f(s[1]))
    ),
}


def value(function, at=1.0):
    return Function("g", lambda x: function(x), "x").traced(1).at(np.array([[at]])).item()


@pytest.mark.parametrize("inside", INSIDE)
def test_a_new_function_sees_a_global_that_an_inner_one_reads(inside):
    scale = 1.0
    inner = INSIDE[inside](lambda v: scale * v)
    for precision in (False, True):
        with enable_x64(precision):
            inner(jnp.ones(1))
    for scale in (2.0, 3.0):
        assert value(inner) == scale


def test_constraints_and_criteria_see_it_too(line):
    scaled, spaces = jax.jit(lambda v: scale * v), []
    levels = {"x": fl.Discrete([-1, 1])}
    for scale in (2.0, 3.0):
        spaces.append(fl.Space(levels, constraints=lambda x: scaled(x[0])))
        criterion = fl.COptimality(lambda theta: scaled(theta[1]))
        design = fl.evaluate(line, fl.Space(levels), [0, 0], [[-1], [1]], [1, 1], criterion=criterion)
        assert design.value == pytest.approx(4 * scale**2)
    assert spaces[0] != spaces[1]


@pytest.mark.slow
def test_a_new_function_sees_a_global_in_a_differential_equation():
    import diffrax

    term, solver = diffrax.ODETerm(lambda t, y, _: -rate * y), diffrax.Tsit5()

    def left(x):
        return diffrax.diffeqsolve(term, solver, 0.0, x[0], 0.01, 1.0).ys[0]

    rate = 3.0
    left(jnp.ones(1))
    for rate in (1.0, 2.0):
        assert value(left) == pytest.approx(np.exp(-rate), rel=1e-11)
    assert not users_rules(jax.make_jaxpr(left)(jnp.ones(1)).jaxpr)


def with_jvp(slope):
    function = jax.custom_jvp(lambda v: v)
    function.defjvp(lambda primals, tangents: (function(*primals), slope * tangents[0]))
    return function


def with_vjp(slope):
    function = jax.custom_vjp(lambda v: v)
    function.defvjp(lambda v: (v, None), lambda _, change: (slope * change,))
    return function


def with_filtered_jvp(slope):
    function = eqx.filter_custom_jvp(lambda v: v)
    function.def_jvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    return function


@pytest.mark.parametrize("rule", [with_jvp, with_vjp, with_filtered_jvp])
def test_a_corrected_rule_is_used(rule):
    model, space = fl.Nonlinear(lambda x, theta: own(theta[0]) * x[0]), fl.Space({"x": fl.Discrete([1])})
    for slope in (3.0, 1.0):
        own = rule(slope)
        assert fl.evaluate(model, space, [1], [[1]], [1]).det == pytest.approx(slope**2)


def test_rules_tell_functions_apart_just_when_they_differ():
    def traced(slope):
        outer, inner = jax.custom_jvp(lambda v: v), with_jvp(slope)
        outer.defjvp(lambda primals, tangents: (primals[0], inner(primals[0]) * tangents[0]))
        return Function("g", lambda x: jax.nn.relu(outer(x)), "x").traced(1)

    assert traced(2.0) == traced(2.0) != traced(3.0)


@pytest.mark.parametrize("user_first", [True, False])
@pytest.mark.parametrize("inside", ["plain", "jit", "scan"])
@pytest.mark.parametrize("use", [jnp.multiply, jax.lax.mul])
@pytest.mark.parametrize("shape", [(1,), ()])
def test_a_numpy_constant_has_each_callers_precision(user_first, inside, use, shape):
    scales, traces = np.full(shape, 0.1), []
    inner = INSIDE[inside](lambda v: use(v, scales))
    users = jax.jit(lambda x: traces.append(x.dtype) or inner(x))
    if user_first:
        users(jnp.ones(1))
    held = Function("g", lambda x: inner(x), "x").traced(1)
    assert held.at(np.ones((1, 1))) == 0.1
    for result in (users(jnp.ones(1)), inner(jnp.ones(1)), jax.jit(lambda x: use(x, scales))(jnp.ones(1))):
        assert result.dtype == np.float32
        assert result == np.float32(0.1)
    assert len(traces) == 1


def test_a_single_precision_trace_after_the_users_double_one():
    scales = np.array([0.1])
    with enable_x64(True):
        held = jax.make_jaxpr(lambda x: x * scales)(np.ones(1))
    traced = Function("g", lambda x: jax.lax.mul(x, scales), "x").traced(1, dtype=np.float32)
    assert traced(jnp.ones(1)) == np.float32(0.1)
    assert held.consts[0] == 0.1


def test_a_single_precision_constant_costs_no_second_trace():
    def calls(scales):
        made = []
        Function("g", lambda theta: made.append(1) or theta * scales, "theta").traced(1)
        return len(made)

    assert calls(np.ones(1, np.float32)) == calls(np.ones(1)) == 1


def test_this_jax_is_one_that_the_cache_of_conversions_was_tested_on():
    """If it is not, add it to the set, and see that the other tests in this file pass."""
    assert jax.__version_info__[:2] in isolation.TESTED_VERSIONS


def test_another_jax_is_left_alone_and_a_warning_says_if_it_mixes_precisions(monkeypatch, recwarn):
    monkeypatch.setattr(isolation, "TESTED_VERSIONS", set())
    monkeypatch.setattr(isolation, "_forget", None)
    isolation._warn_if_conversions_are_shared.cache_clear()
    scales = np.array([0.1])
    users = jax.jit(lambda x: x * scales)
    users(jnp.ones(1))
    try:
        is_wrong = value(lambda x: x * scales) != 0.1
    except fl.DesignError:  # JAX noticed the two precisions itself
        is_wrong = True
    assert any("was not tested on JAX" in str(caught.message) for caught in recwarn) == is_wrong
