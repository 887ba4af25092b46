"""Kernels that a later process need not trace."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import forlion_jax as fl
from forlion_jax.backend import stored
from forlion_jax.backend.kernels import Kernel
from forlion_jax.backend.traces.tracing import Function
from forlion_jax.models.local.dispersed import Dispersed

pytestmark = pytest.mark.usefixtures("own_flags")
TRACED = []


def applied(function, vector):
    TRACED.append(function)
    return function(vector), vector.sum()


def in_a_new_process(function, vector=(1.0, 2.0)):
    """A new kernel has nothing in memory. It gives the result, and whether it had to trace."""
    TRACED.clear()
    traced = Function("hfunc", function, "x").traced(len(vector), dtype=np.float32)
    return Kernel(applied)(traced, np.float32(vector))[0].tolist(), bool(TRACED)


def test_a_kernel_is_traced_once_and_never_serves_another_model(tmp_path):
    fl.enable_compilation_cache(tmp_path)
    assert in_a_new_process(lambda x: x * np.array([3, 4])) == ([3, 8], True)
    assert in_a_new_process(lambda x: x * np.array([3, 4]), (2, 2)) == ([6, 8], False)
    assert in_a_new_process(lambda x: x * np.array([3, 5])) == ([3, 10], True)
    assert in_a_new_process(lambda x: x + np.array([3, 4])) == ([4, 6], True)


def test_a_damaged_file_is_written_again(tmp_path):
    fl.enable_compilation_cache(tmp_path)
    in_a_new_process(jnp.square)
    [path] = (tmp_path / "traced").iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    assert in_a_new_process(jnp.square) == ([1, 4], True)
    assert in_a_new_process(jnp.square) == ([1, 4], False)


def test_nothing_is_kept_unless_it_was_asked_for():
    assert [in_a_new_process(jnp.negative) for _ in range(2)] == [([-1, -2], True)] * 2


def test_a_name_tells_settings_apart_and_never_stands_for_the_users_code():
    names = [stored._name(Dispersed("gamma", 0, dispersion).link()) for dispersion in (1.0, 1.0, 2.0)]
    assert None not in names
    assert names[0] == names[1] != names[2]
    assert stored._name(applied) is None
    assert stored._name(lambda x: x) is None


def test_kernels_that_differ_only_in_what_they_close_over(tmp_path):
    def times(factor):
        return Kernel(lambda vector: factor * vector)

    fl.enable_compilation_cache(tmp_path)
    assert [times(factor)(np.ones(1, np.float32))[0] for factor in (2, 3, 2)] == [2, 3, 2]
    assert len(list((tmp_path / "traced").iterdir())) == 2


def test_a_truncated_entry_is_replaced(tmp_path, own_flags):
    def double(x):
        return 2 * x + 1

    fl.enable_compilation_cache(tmp_path)
    jax.jit(lambda x: double(x))(np.ones(3))
    [entry] = tmp_path.glob("*-cache")
    entry.write_bytes((whole := entry.read_bytes())[: len(whole) // 2])
    fl.enable_compilation_cache(tmp_path)
    with warnings.catch_warnings(action="error"):
        jax.jit(lambda x: double(x))(np.ones(3))
    assert len(entry.read_bytes()) > 0.9 * len(whole)


def test_a_url_is_left_to_jax(tmp_path, monkeypatch, own_flags):
    monkeypatch.chdir(tmp_path)
    fl.enable_compilation_cache("gs://bucket/cache")
    assert jax.config.values["jax_compilation_cache_dir"] == "gs://bucket/cache"
    assert not list(tmp_path.iterdir())
