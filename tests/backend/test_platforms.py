"""Where work runs on a machine with an accelerator. The platform is simulated: all code runs on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest

import forlion_jax as fl
from forlion_jax.backend import kernels, settings, transforms
from forlion_jax.solver.drivers import accelerator

PILOT = {"x": [-2, -1, 0, 1, 2], "y": [1, 3, 5, 8, 9]}


@pytest.fixture
def platforms(monkeypatch):
    """A set that gains the platform of each kernel call, from any thread."""
    seen, call = set(), kernels.Kernel.__call__

    def recorded(kernel, *arguments):
        if kernel.function.__name__ != "values_kernel":  # a check of the user's functions
            seen.add(settings.platform())
        return call(kernel, *arguments)

    monkeypatch.setattr(kernels.Kernel, "__call__", recorded)
    return seen


@pytest.fixture
def many_draws(monkeypatch):
    monkeypatch.setattr(settings, "ACCELERATOR_FROM", 200)
    return fl.Draws(np.random.default_rng(0).normal([0, 1], 0.2, (100, 2)))


@pytest.mark.parametrize("name", ["gpu", "tpu", "METAL"])
def test_small_work_stays_on_the_cpu(name, line, interval, pretend_platform, platforms, monkeypatch):
    expected = fl.optimal_design(line, interval, [0, 1])
    pretend_platform(name)
    monkeypatch.setattr(accelerator, "step", None)  # a round as one call takes far longer to compile
    design = fl.optimal_design(line, interval, [0, 1])
    fl.evaluate(line, interval, [0, 1], [[-1], [1]], [0.5, 0.5])
    fl.exact_design(design, 30).simulate(20)
    fl.fit(line, interval, PILOT, "y", trials=10).bootstrap(20)
    assert platforms == {"cpu"}
    np.testing.assert_array_equal(design.points, expected.points)
    assert settings.platform() == name.lower()


@pytest.mark.long
def test_many_draws_go_to_a_gpu(line, interval, many_draws, pretend_platform, platforms):
    expected = fl.optimal_design(line, interval, many_draws)
    fit = fl.fit(line, interval, PILOT, "y", trials=10)
    pretend_platform("gpu")
    for call in (
        lambda: fl.evaluate(line, interval, many_draws, [[-1], [1]], [0.5, 0.5]),
        lambda: fl.exact_design(expected, 10),
        lambda: fl.compromise([expected, expected]),
        lambda: fit.bootstrap(100),
        lambda: fl.optimal_design(line, interval, theta=many_draws),
    ):
        platforms.clear()
        result = call()
        assert platforms == {"gpu"}
    assert result.log_det == pytest.approx(expected.log_det, abs=1e-6)


@pytest.mark.parametrize(("name", "search"), [("tpu", "auto"), ("gpu", "host")])
def test_many_draws_may_stay_on_the_cpu(
    name, search, line, interval, many_draws, pretend_platform, platforms
):
    pretend_platform(name)
    assert fl.optimal_design(line, interval, many_draws, search=search).converged
    assert platforms == {"cpu"}


def test_a_costly_model_is_evaluated_on_the_cpu(many_draws, pretend_platform, monkeypatch):
    def decay(x, theta):
        steps = jax.lax.fori_loop(0, 4096, lambda _, y: y * jnp.exp(-theta[1] * x[0] / 4096), 1.0)
        return jnp.exp(theta[0]) * steps

    def recorded(kernel, *arguments):
        places.setdefault(kernel.function.__name__, set()).add(settings.platform())
        return call(kernel, *arguments)

    places, call = {}, kernels.Kernel.__call__
    monkeypatch.setattr(kernels.Kernel, "__call__", recorded)
    pretend_platform("gpu")
    draws = fl.Draws(np.tile([0.0, 2.0], (100, 1)) + 1e-6 * many_draws.matrix)
    space = fl.Space({"t": fl.Discrete([0, 0.25, 0.5, 1])})
    design = fl.optimal_design(fl.Nonlinear(decay), space, draws)
    np.testing.assert_array_equal(design.points.ravel(), [0, 0.5])  # 0 and one over the rate
    assert places["jets_kernel"] == {"cpu"}
    assert places["lift_kernel"] == {"gpu"}


def test_a_default_device_is_respected_at_any_size(many_draws, pretend_platform):
    where = settings.entry_point(lambda theta: settings.platform())
    pretend_platform("gpu")
    assert (where([0, 1]), where(many_draws)) == ("cpu", "gpu")
    for name, expected in [("gpu", "gpu"), ("cpu", "cpu"), ("tpu", "cpu")]:
        with jax.default_device(name):
            assert where([0, 1]) == where(many_draws) == expected


def test_a_call_inside_another_chooses_for_itself(many_draws, pretend_platform):
    inner = settings.entry_point(lambda theta: settings.platform())
    outer = settings.entry_point(lambda theta: (inner([0, 1]), inner(many_draws), settings.platform()))
    pretend_platform("gpu")
    assert outer([0, 1]) == ("cpu", "gpu", "cpu")
    assert outer(many_draws) == ("cpu", "gpu", "gpu")


def test_search_on_the_device_is_respected(line, interval, pretend_platform, monkeypatch):
    def stop(problem, search, *_):
        raise LookupError(settings.platform(), search.steps.lbfgsb)

    monkeypatch.setattr("forlion_jax.study.solving.drive", stop)
    pretend_platform("gpu")
    with pytest.raises(LookupError, match="'gpu', 'device'"):
        fl.optimal_design(line, interval, [0, 1], search="device")
    pretend_platform("tpu")
    with pytest.raises(fl.DesignError, match="float64, which a TPU device does not have"):
        fl.optimal_design(line, interval, [0, 1], search="device")


def test_jax_without_a_cpu(pretend_platform, monkeypatch):
    def unknown(backend):
        raise RuntimeError(f"Unknown backend {backend}")

    where = settings.entry_point(settings.platform)
    monkeypatch.setattr(jax, "local_devices", unknown)
    pretend_platform("gpu")
    assert where() == "gpu"
    pretend_platform("tpu")
    with pytest.raises(fl.DesignError, match="JAX_PLATFORMS=tpu,cpu"):
        where()


def test_a_kernel_has_a_variant_for_each_platform(pretend_platform):
    kernel = kernels.Kernel(lambda vector: vector + (settings.platform() == "gpu"))
    for name in ("cpu", "gpu", "cpu"):
        pretend_platform(name)
        assert kernel(np.zeros(1, np.float32))[0] == (name == "gpu")


def test_kernels_on_the_cpu_are_stored_beside_a_gpu(own_flags, pretend_platform, tmp_path):
    fl.enable_compilation_cache(tmp_path)
    pretend_platform("gpu")
    assert settings.entry_point(kernels.Kernel(lambda vector: 3 * vector))(np.ones(1))[0] == 3
    assert len(list((tmp_path / "traced").iterdir())) == 1


def working_bytes(function, *arguments):
    return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes


@pytest.mark.parametrize("name", ["cpu", "gpu"])
@pytest.mark.parametrize("shape", [(600,), (3, 200), (200, 3)])
def test_chunks_fit_their_memory_whatever_work_was_declared(name, shape, pretend_platform, monkeypatch):
    def median_of_many(scale):
        return jax.lax.fori_loop(0, 2, lambda _, x: jnp.sort(jnp.sin(x * jnp.arange(20_000)))[10_000], scale)

    def batched(function):
        for _ in shape:
            function = jax.vmap(function)
        return function

    pretend_platform(name)
    monkeypatch.setattr(transforms, "CHUNK_BYTES", 2**21)
    scales = np.linspace(1, 2, 600, dtype=np.float32).reshape(shape)
    chunked = batched(transforms.in_chunks(median_of_many, 1))
    assert working_bytes(chunked, scales) <= 2**21 < working_bytes(batched(median_of_many), scales) / 10


@pytest.mark.slow
def test_a_sweep_on_a_gpu_fits_the_stated_memory(pretend_platform, x64):
    pretend_platform("gpu")
    model, space, theta = problems.esd()[:3]
    sweep = jax.vmap(lambda theta: fl.solve(model, space, theta).value)
    needed = working_bytes(sweep, np.tile(theta, (10_000, 1)))
    assert transforms.CHUNK_BYTES / 16 < needed <= transforms.CHUNK_BYTES
