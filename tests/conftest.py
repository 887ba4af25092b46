import os

import jax.numpy as jnp
import problems
import pytest

import forlion_jax as fl
from forlion_jax import runtime


def pytest_configure(config):
    """Two workers keep to their own cores. XLA is several times slower when it waits for a busy one."""
    if hasattr(config, "workerinput") and hasattr(os, "sched_setaffinity"):
        runtime.cores()  # it remembers them all, so that work is still shared among threads
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, cores[int(config.workerinput["workerid"][2:]) % len(cores) :: 2])


@pytest.fixture(scope="session", autouse=True)
def cache_folder(tmp_path_factory):
    """Keeps the commands that the tests start out of the user's own cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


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
