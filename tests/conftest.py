import gc

import jax.numpy as jnp
import problems
import pytest

import forlion_jax as fl

# Compiled code piles up over the run, and each full collection would walk through all of it.
gc.set_threshold(50_000, 20, 100)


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
