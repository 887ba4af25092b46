"""A GPU beside the CPU: one small problem, many draws, and a sweep. It needs no peer."""

import argparse
import os
import statistics
from unittest import mock

from harness import figure, header, in_new_process, row, timed

# This process stays free of JAX, so that it holds none of the GPU's memory.
REPEATS = 3


def default_device():
    import jax

    return jax.default_backend(), jax.devices()[0].device_kind


def values_of_theta(count):
    import numpy as np
    import problems

    return np.random.default_rng(0).uniform(problems.ESD_LOWER, problems.ESD_UPPER, (count, 7))


def first_and_warm(function):
    """The seconds of the first call, the median of later ones, and the result."""
    runs = [timed(function) for _ in range(1 + REPEATS)]
    return runs[0][0], statistics.median(seconds for seconds, _ in runs[1:]), runs[0][1]


def with_draws(count, forced):
    """The esd problem. If the device is `forced`, it serves whatever the size of the work."""
    import jax
    import problems

    import forlion_jax as fl

    problem = problems.esd()._replace(theta=fl.Draws(values_of_theta(count)))
    with jax.default_device(jax.devices()[0] if forced else None):
        first, warm, design = first_and_warm(problem.solve)
    return first, warm, design.log_det, float(design.converged)


def sweep(count, _):
    """`jit(vmap(solve))` of the esd problem, in float64. It always runs on JAX's default device."""
    import jax
    import problems

    import forlion_jax as fl

    jax.config.update("jax_enable_x64", True)
    (model, space), thetas = problems.esd()[:2], values_of_theta(count)
    solve = jax.jit(jax.vmap(lambda theta: fl.solve(model, space, theta)))
    first, warm, found = first_and_warm(lambda: jax.block_until_ready(solve(thetas)))
    return first, warm, float(found.log_det.mean()), float(found.converged.mean())


def measure(label, function, count, where):
    with mock.patch.dict(os.environ, {"JAX_PLATFORMS": "cpu"} if where == "CPU" else {}):
        first, warm, log_det, converged = in_new_process("gpu", function, count, where == "GPU")[0]
    row(label, where, figure(first), figure(warm), f"{log_det:.6f}", f"{100 * converged:.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, nargs="*", default=[1, 4096, 32_768, 262_144])
    parser.add_argument("--rows", type=int, nargs="*", default=[100, 10_000], help="the sizes of the sweeps")
    options = parser.parse_args()
    platform, kind = in_new_process("gpu", "default_device")[0]
    places = ["CPU", "GPU"] if platform == "gpu" else ["CPU"]
    if platform == "gpu":
        print(f'The GPU is {kind}. The rows marked "auto" leave the choice of device to the library.')
    else:
        print(f"JAX sees no GPU here: its platform is {platform}. Only the CPU is measured.")
    header("Work", "Device", "First call, s", "Warm, s", "Mean log det", "Converged, %")
    for count in options.draws:
        for where in places + ["auto"] * (platform == "gpu"):
            measure(f"`optimal_design`, draws: {count:,}", "with_draws", count, where)
    for count in options.rows:
        for where in places:
            measure(f"`jit(vmap(solve))`, rows: {count:,}", "sweep", count, where)


if __name__ == "__main__":
    main()
