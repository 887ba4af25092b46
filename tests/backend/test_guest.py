"""A good guest in a notebook."""

import gc
import os
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import forlion_jax as fl
from forlion_jax.backend import kernels
from forlion_jax.backend.settings import own_settings
from forlion_jax.backend.traces import tracing

SCRIPT = """
import sys, warnings, jax, numpy as np
filters = list(warnings.filters)
import forlion_jax as fl, forlion_jax.cli.main
heavy = {"pandas", "formulaic", "jaxopt", "optax", "scipy.stats", "matplotlib", "openpyxl"} & set(sys.modules)
assert not heavy, heavy
assert not jax.live_arrays()
assert warnings.filters == filters
flags, state = dict(jax.config.values), np.random.get_state()[1].copy()
space = fl.Space({"x": fl.Continuous(-3, 3), "g": fl.Discrete(["a", "b"])})
design = fl.optimal_design(fl.GLM(lambda x: [1, x[0], x[1]], "logit"), space, [0, 1, 1], seed=3)
print(design.points.tobytes().hex(), fl.exact_design(design, 7, grid={"x": 0.5}).run_sheet().to_json())
assert all(jax.config.values[name] == value for name, value in flags.items())
assert jax.numpy.ones(1).dtype == "float32"
assert (np.random.get_state()[1] == state).all()
"""


@pytest.mark.long
def test_a_new_process_is_left_as_it_was_and_gives_the_same_bits():
    done = subprocess.run([sys.executable, "-W", "error", "-c", SCRIPT], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    space = fl.Space({"x": fl.Continuous(-3, 3), "g": fl.Discrete(["a", "b"])})
    design = fl.optimal_design(fl.GLM(lambda x: [1, x[0], x[1]], "logit"), space, [0, 1, 1], seed=3)
    sheet = fl.exact_design(design, 7, grid={"x": 0.5}).run_sheet()
    assert done.stdout.split() == [design.points.tobytes().hex(), sheet.to_json()]


@pytest.mark.long
def test_the_users_strict_settings_neither_stop_a_solve_nor_change():
    with (
        jax.debug_nans(True),
        jax.disable_jit(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        np.errstate(all="raise"),
    ):
        space = fl.Space({"x": fl.Continuous(-900, 900)}, constraints="x <= 800")
        model = fl.GLM.from_formula("x", space, "probit")
        design = fl.optimal_design(model, space, fl.Prior([0, stats.uniform(1, 1e-9)]))
        assert jax.config.jax_disable_jit
        assert np.geterr()["under"] == "raise"
    np.testing.assert_allclose(design.points.ravel(), oracle.two_point_optimum("probit"), atol=1e-3)


def test_a_kernel_lets_go_of_old_models_and_keeps_the_one_in_use():
    def traced(scale):
        return tracing.Function("hfunc", lambda x: scale * x, "x").traced(1)

    in_use, others = traced(0.125), []
    held = weakref.ref(in_use)
    with own_settings():
        for scale in range(1, 2 * kernels.KEPT_VARIANTS):
            others.append(weakref.ref(function := traced(scale + 0.125)))
            assert tracing.values_at(function, np.ones((1, 1))) == scale + 0.125
            assert tracing.values_at(in_use, np.ones((1, 1))) == 0.125
            in_use = traced(0.125)
    gc.collect()
    assert held() is not None
    assert sum(other() is not None for other in others) == kernels.KEPT_VARIANTS - 1


@pytest.mark.slow
def test_solving_a_redefined_model_again_and_again_keeps_nothing(interval):
    def objects_after(solves):
        for _ in range(solves):
            fl.optimal_design(fl.GLM(lambda x: jnp.array([1.0, x[0]])), interval, [0, 1])
        gc.collect()
        return len(gc.get_objects())

    before = objects_after(5)
    assert objects_after(100) - before < 1000


def test_solves_that_overlap_give_blas_its_threads_back(line, interval):
    first_is_in, second_is_in, first_is_out = (threading.Event() for _ in range(3))

    def solve(entered, awaited):
        fl.optimal_design(line, interval, [0, 1], callback=lambda _: entered.set() or awaited.wait(60))

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        first = pool.submit(solve, first_is_in, second_is_in)
        first_is_in.wait(60)
        second = pool.submit(solve, second_is_in, first_is_out)
        first.result()
        first_is_out.set()
        second.result()
        assert {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"} == {2}


def test_every_thread_keeps_to_the_default_device():
    script = """
import jax, numpy as np
from forlion_jax.backend import kernels
def place(batching, count, rows):
    return np.full(len(rows), jax.jit(abs)(rows).device.id)
with jax.default_device(jax.devices()[1]):
    print(*kernels.Batching(2, 1, 2).call(place, np.ones(4)))
"""
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=environment)
    assert done.stdout.split() == ["1"] * 4
