"""Several devices and processes, and what can be checked of a GPU without one."""

import json
import os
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
from forlion_jax.api.problem import Problem
from forlion_jax.backend import kernels, tracing
from forlion_jax.exact.rounding import apportion_kernel
from forlion_jax.inference import scoring
from forlion_jax.solver import lockstep, loop
from forlion_jax.solver.kernels import kernel_calls
from forlion_jax.space import boundary
from forlion_jax.space.region import Region

DRAWS = np.random.default_rng(0).uniform(problems.ESD_LOWER, problems.ESD_UPPER, (4500, 7))
WORKER = """
import json, sys, warnings, jax
if len(sys.argv) > 1:
    address, rank = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
import numpy as np, problems, forlion_jax as fl
from forlion_jax.api import problem as api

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


@pytest.mark.parametrize("name", ["esd", "quadratic5"])
@pytest.mark.slow
def test_a_round_makes_few_transfers_whatever_its_size(monkeypatch, name):
    """Each call of a kernel brings back one array, and nothing else leaves the device."""
    problem, counts = (problems.PAPER | problems.LARGE)[name](), [0]
    call, begin = kernels.Kernel.__call__, loop._round

    def counted(kernel, *arguments):
        counts[-1] += 1
        return call(kernel, *arguments)

    monkeypatch.setattr(kernels.Kernel, "__call__", counted)
    monkeypatch.setattr("forlion_jax.solver.task.cores", lambda: 1)  # only a CPU's calls are split by core
    monkeypatch.setattr(loop, "_round", lambda *given: counts.append(0) or begin(*given))
    # Pools are filled once in a solve, and the wide search is no round's.
    for owner, function in [(loop.Search, "widen_watch"), (loop, "tidy")]:
        original = getattr(owner, function)
        monkeypatch.setattr(owner, function, lambda *given, f=original: counts.append(-np.inf) or f(*given))
    assert problem.solve(search="device").converged
    rounds = [count for count in counts[1:] if count >= 0]
    assert len(rounds) >= 2
    assert 0 < min(rounds) <= max(rounds) <= 12


BATCHED = {lockstep.own_roots_kernel, lockstep.own_climb_kernel, lockstep.own_refine_kernel}
OTHERS = {scoring.fit_kernel, boundary.retract_kernel}


def check_lowers(kernel, arguments):
    exported = jax.export.export(jax.jit(kernel.function), platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()
    assert "lapack" not in exported.mlir_module()


@pytest.mark.parametrize("name", ["esd", "flies_draws"])
def test_every_kernel_lowers_for_cuda(name):
    with jax.enable_x64(True):
        problem = Problem(*problems.PAPER[name]()[:3])
        sample = problem.sample()
        task = problem.determinants(problem.local, sample.matrix, sample.weights, block=256)
        points = np.zeros((256, len(problem.space.names)))
        calls = dict(kernel_calls(task, "device"))
        calls[apportion_kernel] = (np.zeros(64), 10)
        calls[tracing.values_kernel] = (tracing._Static(problem.local.hfunc), points)
        for kernel, arguments in calls.items():
            check_lowers(kernel, arguments)
    modules = [module for key, module in sys.modules.items() if key.startswith("forlion_jax")]
    every = {v for m in modules for v in vars(m).values() if isinstance(v, kernels.Kernel)}
    assert every - set(calls) == BATCHED | OTHERS


@pytest.mark.slow
def test_batched_kernels_and_other_criteria_lower_for_cuda(monkeypatch):
    calls, call = {}, kernels.Kernel.__call__
    monkeypatch.setattr(
        kernels.Kernel,
        "__call__",
        lambda kernel, *given: call(kernel, *calls.setdefault((kernel, object()), given)),
    )
    draws = np.random.default_rng(0).uniform(1, 2, (32, 2))
    problems.michaelis()._replace(theta=fl.Draws(draws), criterion="A", robust="maximin").solve(tol=1e-2)
    fl.fit(
        *problems.flies()[:2], {"dose": [0, 1, 2], "a": [3, 4, 6], "b": [2, 2, 1], "c": [1, 2, 2]}, [*"abc"]
    )
    model, _, theta = problems.michaelis()[:3]
    space = fl.Space({"x": fl.Continuous(0, 10)}, constraints="x^2 <= 50")
    fl.optimal_design(model, space, theta, tol=1e-2)
    Region(space).wall_values(np.ones((1, 1)))
    last = {kernel: arguments for (kernel, _), arguments in calls.items()}
    assert set(last) > BATCHED | OTHERS
    with jax.enable_x64(True):
        for kernel, arguments in last.items():
            check_lowers(kernel, arguments)
