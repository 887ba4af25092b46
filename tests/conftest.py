import gc
import itertools
import os
import types

import jax
import jax.numpy as jnp
import problems
import pytest
from hypothesis import HealthCheck, settings
from jax.experimental.compilation_cache import compilation_cache

import forlion_jax as fl
from forlion_jax.backend import deadline
from forlion_jax.backend.versions import enable_x64
from forlion_jax.cli.main import main

# Seeded, unless pytest is given --hypothesis-profile=deep.
settings.register_profile(
    "quick", max_examples=150, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("deep", settings.get_profile("quick"), max_examples=5000, derandomize=False)
settings.load_profile("quick")

# A traced solve takes far longer to compile than to run. The Python driver's kernels have their own options.
QUICK = " --xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
QUICK += " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + QUICK * (jax.__version_info__ < (0, 13))
jax.config.update("jax_traceback_in_locations_limit", 0)  # pytest's stacks are deep

# Compiled code piles up over the run, and each full collection would walk through all of it.
gc.set_threshold(50_000, 20, 100)

_COMPILED = []


@jax.monitoring.register_event_duration_secs_listener
def note_compilation(event, seconds, **details):
    if _COMPILED and event.endswith("backend_compile_duration"):
        _COMPILED[-1].append(details.get("fun_name"))


@pytest.fixture(scope="session", autouse=True)
def cache_folder(tmp_path_factory):
    """Keeps the commands that the tests start out of the user's own cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def run_config(tmp_path):
    """Writes a config, runs it into the folder `out`, and gives the exit status."""

    def run(text):
        (path := tmp_path / "config.toml").write_text(text, encoding="utf-8")
        return main(["run", "--no-cache", "--no-report", str(path), "--out", str(tmp_path / "out")])

    return run


@pytest.fixture(scope="session")
def esd():
    return problems.esd().solve()


@pytest.fixture(scope="session")
def flies():
    return problems.flies().solve()


@pytest.fixture(scope="session")
def line():
    return fl.GLM(lambda x: jnp.array([1.0, x[0]]), "logit")


@pytest.fixture(scope="session")
def interval():
    return fl.Space({"x": fl.Continuous(-10, 10)})


@pytest.fixture
def x64():
    with enable_x64(True):
        yield


@pytest.fixture
def ticking(monkeypatch):
    """Makes a time limit's clock gain so many seconds each time that it is read, on any machine."""

    def set_to(seconds):
        readings = itertools.count(0, seconds)
        monkeypatch.setattr(deadline, "time", types.SimpleNamespace(monotonic=lambda: next(readings)))
        return readings

    return set_to


@pytest.fixture
def own_flags():
    """For a test that turns on the compilation cache or 64-bit mode."""
    before = {name: value for name, value in jax.config.values.items() if "cache" in name or "x64" in name}
    yield
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


@pytest.fixture
def compiled():
    """A list that gains the name of each function that XLA compiles during the test."""
    _COMPILED.append(names := [])
    yield names
    _COMPILED.pop()


@pytest.fixture
def pretend_platform(monkeypatch):
    """Makes JAX report another platform for its default device. The code still runs on the CPU."""
    return lambda name: monkeypatch.setattr(jax, "default_backend", lambda: name)
