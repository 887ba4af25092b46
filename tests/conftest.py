import jax.numpy as jnp
import problems
import pytest

import forlion_jax as fl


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
