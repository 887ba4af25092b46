"""Several devices and processes, and what can be checked of a GPU without one."""

import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import oracle
import problems
import pytest

import forlion_jax as fl
from forlion_jax.backend import kernels
from forlion_jax.backend.arrays import is_traced
from forlion_jax.backend.versions import enable_x64
from forlion_jax.solver import optima
from forlion_jax.solver.drivers import accelerator

DRAWS = np.random.default_rng(0).uniform(problems.ESD_LOWER, problems.ESD_UPPER, (4500, 7))
WORKER = """
import json, sys, warnings, jax
if len(sys.argv) > 1:
    address, rank = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
import numpy as np, problems, forlion_jax as fl
from forlion_jax.study import setup as api

placed, place = [], api.on_devices
api.on_devices = lambda *given: placed.append(place(*given)) or placed[-1]
draws = np.random.default_rng(0).uniform(problems.ESD_LOWER, problems.ESD_UPPER, (4500, 7))
problem = problems.esd()._replace(theta=fl.Draws(draws))
design = problem.solve(devices=jax.devices())
result = {"points": design.points.tolist(), "weights": design.weights.tolist(), "log_det": design.log_det}
result["share"] = placed[-1][0].addressable_shards[0].data.size / placed[-1][0].size
if len(sys.argv) == 1:
    study = problems.michaelis()._replace(theta=fl.Draws(draws[:50, :2]), criterion="A")
    result["nonlinear"] = study.solve(devices=jax.devices()).value
else:
    with warnings.catch_warnings(action="ignore"):
        result["timed_out"] = not problem.solve(devices=jax.devices(), time_limit=1e-3).converged
    try:
        problem._replace(theta=fl.Draws(draws[rank::2])).solve(devices=jax.devices())
    except fl.DesignError as error:
        result["refusal"] = str(error)
print(json.dumps(result))
"""


def in_processes(devices, *arguments):
    environment = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    options = {"env": environment, "cwd": Path(problems.__file__).parent, "stdout": subprocess.PIPE}
    children = [subprocess.Popen([sys.executable, "-c", WORKER, *own], **options) for own in arguments]
    try:
        outputs = [child.communicate(timeout=300)[0] for child in children]
    finally:
        for child in children:
            child.kill()
    assert [child.returncode for child in children] == [0] * len(children)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


@pytest.fixture(scope="module")
def alone():
    return problems.esd()._replace(theta=fl.Draws(DRAWS)).solve()


def check_same(result, alone, devices):
    assert result["share"] == 1 / devices
    np.testing.assert_allclose(result["points"], alone.points, atol=1e-3)
    np.testing.assert_allclose(result["weights"], alone.weights, atol=1e-5)
    matrix = oracle.glm_information(oracle.esd_h, "logit", DRAWS, result["points"], result["weights"])
    assert result["log_det"] == pytest.approx(oracle.log_det(matrix), abs=1e-10)


@pytest.mark.slow
def test_four_devices_give_the_same_design(alone):
    check_same(result := in_processes(4, [])[0], alone, 4)
    study = problems.michaelis()._replace(theta=fl.Draws(DRAWS[:50, :2]), criterion="A")
    assert result["nonlinear"] == pytest.approx(study.solve().value, rel=1e-6)


@pytest.mark.slow
def test_two_processes_give_the_same_design(alone):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    first, second = in_processes(1, [address, "0"], [address, "1"])
    assert first == second
    check_same(first, alone, 2)
    assert first["timed_out"]
    assert "given different problems" in first["refusal"]


@pytest.mark.parametrize("devices", [[], 2, ["cpu"], "twice"])
def test_bad_devices(devices):
    with pytest.raises(fl.DesignError, match="`devices`"):
        problems.esd().solve(devices=jax.devices() * 2 if devices == "twice" else devices)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["esd", "compartment_a"])
def test_on_a_device_a_round_is_one_call(monkeypatch, name):
    """Nothing leaves the device but a kernel's result."""
    problem, calls, rounds = problems.EVERY[name](), [], []
    call, step = kernels.Kernel.__call__, accelerator.step

    def counted_call(kernel, *arguments):
        calls.extend([kernel] * (not is_traced(arguments)))
        return call(kernel, *arguments)

    def counted_step(*arguments):
        calls.clear()
        state = step(*arguments)
        rounds.append(calls.copy())
        return state

    monkeypatch.setattr(kernels.Kernel, "__call__", counted_call)
    monkeypatch.setattr(accelerator, "step", counted_step)
    design = problem.solve(search="device")
    assert problem.efficiency(design.value) == pytest.approx(1, abs=1e-6)
    assert rounds == [[accelerator.round_kernel]] * design.iterations


@pytest.mark.slow
def test_the_kernels_lower_for_cuda(monkeypatch):
    calls, call = {}, kernels.Kernel.__call__

    def recorded(kernel, *arguments):
        if not is_traced(arguments):
            calls[kernel] = arguments
        return call(kernel, *arguments)

    monkeypatch.setattr(kernels.Kernel, "__call__", recorded)
    monkeypatch.setattr(optima, "FEWEST_BATCHED", 32)
    draws = np.random.default_rng(0).uniform(1, 2, (32, 2))
    problems.michaelis()._replace(theta=fl.Draws(draws), criterion="A", robust="maximin").solve(tol=1e-2)
    pilot = {"dose": [0, 1, 2], "a": [3, 4, 6], "b": [2, 2, 1], "c": [1, 2, 2]}
    fl.fit(*problems.flies()[:2], pilot, [*"abc"])
    space = fl.Space({"x": fl.Continuous(0, 10)}, constraints="x^2 <= 50")
    for search in ("host", "device"):
        design = problems.michaelis()._replace(space=space).solve(search=search)
    fl.exact_design(design, 5)
    names = {kernel.function.__name__.removesuffix("_kernel") for kernel in calls}
    assert names >= {
        "ascent",
        "lagrangian",
        "device",
        "refine",
        "lift",
        "roots",
        "round",
        "optima",
        "fit",
        "retract",
    }
    with enable_x64(True):
        for kernel, arguments in calls.items():
            leaves, structure = jax.tree.flatten(arguments)
            function = jax.jit(lambda *own, f=kernel.function, s=structure: f(*s.unflatten(own)))
            text = jax.export.export(function, platforms=["cuda"])(*leaves).mlir_module()
            assert not re.search(r"custom_call @\S*(callback|lapack)", text)
