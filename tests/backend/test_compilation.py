"""What is traced and compiled, and when."""

import contextlib
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest

import forlion_jax as fl

RECORDS = []


@jax.monitoring.register_event_duration_secs_listener
def listener(event, seconds, **details):
    if RECORDS and event.endswith(("jaxpr_trace_duration", "backend_compile_duration")):
        RECORDS[-1].append((event.rsplit("/", 1)[1], details.get("fun_name")))


@contextlib.contextmanager
def counting():
    """JAX's own record of each trace and compilation."""
    RECORDS.append(events := [])
    try:
        yield events
    finally:
        RECORDS.pop()


def compiled(events):
    return [name for event, name in events if event == "backend_compile_duration"]


def test_new_values_ranges_and_seeds_trace_nothing():
    problem, rng = problems.esd(), np.random.default_rng(0)
    model = fl.GLM(lambda x: 1.25 * problem.model.hfunc(x), "logit")
    with counting() as events:
        fl.optimal_design(model, problem.space, problem.theta)
    kernels = [name for name in compiled(events) if "_kernel" in name]
    assert len(kernels) == len(set(kernels)) >= 3
    with counting() as events:
        for seed in range(12):
            space = fl.Space(problem.space.factors | {"voltage": fl.Continuous(25 - seed, 45)})
            fl.optimal_design(model, space, rng.uniform(problems.ESD_LOWER, problems.ESD_UPPER), seed=seed)
    assert events == []


def test_new_draws_trace_nothing(line, interval):
    rng = np.random.default_rng(0)
    fl.optimal_design(line, interval, fl.Draws(rng.normal([0, 1], 0.3, (100, 2))))
    with counting() as events:
        fl.optimal_design(line, interval, fl.Draws(rng.normal([1, 2], 0.5, (90, 2))))
    assert events == []


def test_defining_the_same_model_again_compiles_nothing():
    problems.esd().solve()
    with counting() as events:
        problems.esd().solve()
    assert compiled(events) == []


@pytest.mark.parametrize(
    "wrap", [lambda f: f, lambda f: lambda x: jax.jit(lambda y: f(y))(x)], ids=["plain", "jitted"]
)
def test_a_new_model_sees_a_changed_constant(interval, wrap):
    shift = np.zeros(40)

    def hfunc(x):
        return jnp.array([1, (x[0] - shift)[20]])

    for centre in (0.0, 2.0):
        shift = np.where(np.arange(40) == 20, centre, 0.0)
        design = fl.optimal_design(fl.GLM(wrap(hfunc), "logit"), interval, [0, 1])
        assert design.points.mean() == pytest.approx(centre, abs=1e-5)


@pytest.mark.parametrize("used_first", [False, True])
@pytest.mark.parametrize("jitted", [False, True])
@pytest.mark.parametrize("indexed", [False, True])
def test_numpy_constants_serve_the_solver_and_the_users_float32_code(used_first, jitted, indexed):
    order, scales = np.array([1, 0]), np.array([0.1, 0.3])

    def hfunc(x):
        return jnp.append((x[order] if indexed else x) * scales, 1)

    single = jax.jit(hfunc)
    if used_first:
        single(jnp.ones(2))
    model = fl.GLM(single if jitted else hfunc, "identity")
    design = fl.optimal_design(model, fl.Space(dict.fromkeys("ab", problems.SIGNS)), np.zeros(3))
    assert design.det == pytest.approx(0.01 * 0.09, rel=1e-11)
    for function in (hfunc, single):
        np.testing.assert_array_equal(function(jnp.ones(2)), np.float32([0.1, 0.3, 1]))


@pytest.mark.slow
def test_the_command_keeps_compiled_code_for_the_next_process(tmp_path, tmp_path_factory):
    script = """
import sys, jax
from forlion_jax.cli.main import main
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rsplit("/")[-1]))
assert main(["run", *sys.argv[1:]]) == 0
print(events.count("cache_hits"), events.count("cache_misses"))
"""

    config = tmp_path_factory.mktemp("config") / "config.toml"
    config.write_text(
        "factors.x.levels = [0, 1]\nparameters.values = [0, 1]\n"
        "model = { family = 'glm', link = 'logit', formula = 'x' }"
    )

    def run(*options, home=tmp_path):
        command = [sys.executable, "-c", script, config, *options]
        environment = os.environ | {"HOME": str(home), "XDG_CACHE_HOME": str(home)}
        done = subprocess.run(command, capture_output=True, text=True, env=environment)
        assert (done.returncode, done.stderr) == (0, "")
        return [int(count) for count in done.stdout.split()[-2:]]

    assert run("--no-cache") == [0, 0]
    assert not list(tmp_path.iterdir())
    hits, misses = run()
    assert hits == 0
    assert misses >= 2
    assert run() == [misses, 0]
    (tmp_path / "file").touch()
    assert run(home=tmp_path / "file") == [0, 0]


def test_a_cache_folder_that_cannot_be_made(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(fl.DesignError, match="Cannot keep a cache"):
        fl.enable_compilation_cache(tmp_path / "file" / "cache")
