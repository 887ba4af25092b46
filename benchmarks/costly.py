"""Costly models, beside what the model itself costs, and beside PopED with deSolve if those are installed.

C is the time of a new process that compiles and calls `jit(vmap(jacfwd(mean)))` on 128 points, and c is that
function's warm time for one point.
"""

import argparse
import subprocess

from correlated import POPED, is_installed, log_det
from harness import figure, header, in_new_process, on, row, sources_with, timed

NAMES = ["robertson", "robertson_times", "fed_batch"]
POINTS = 128
INTEGRATED = """
typical <- function(model_switch, xt, parameters, poped.db) {
  p <- as.list(parameters)
  rates <- function(t, y, p) list(c(-p$KA * y[1], p$KA * y[1] - p$CL / p$V * y[2]))
  times <- sort(unique(c(0, xt, 120)))
  amounts <- deSolve::ode(c(p$dose, 0), times, rates, p, rtol = 1e-8, atol = 1e-10)
  list(y = cbind(amounts[match(xt, times), 3] / p$V), poped.db = poped.db)
}
"""


def gradients(name):
    """In a new process. The first line of output marks the first call's end."""
    import jax
    import numpy as np
    import simulators

    jax.config.update("jax_enable_x64", True)
    model, space, theta = getattr(simulators, name)()[:3]
    low, high = np.transpose([(factor.low, factor.high) for factor in space.factors.values()])
    points = np.random.default_rng(0).uniform(low, high, (POINTS, len(low)))
    points[:, 2:] = np.sort(points[:, 2:]) if name == "robertson_times" else points[:, 2:]
    function = jax.jit(jax.vmap(jax.jacfwd(model.mean, 1), (0, None)))
    function(points, np.array(theta)).block_until_ready()
    print(flush=True)
    return (
        min(timed(lambda: function(points, np.array(theta)).block_until_ready())[0] for _ in range(3))
        / POINTS
    )


def solve(name, tol):
    import simulators

    design = getattr(simulators, name)().solve(tol=tol)
    assert design.converged
    return design.log_det, design.efficiency_bound


def protocol():
    import simulators

    import forlion_jax as fl

    return (
        fl.exact_design(fl.optimal_design(*simulators.warfarin_ode()), 32, max_settings=1).points[0].tolist()
    )


def beside_the_model(names):
    header("Problem", "C, s", "c, ms", "2C + 3,000c, s", "`tol`", "Cold, s", "Log det", "Bound, %")
    for name in names:
        each, done = in_new_process("costly", "gradients", name)
        cells = (
            name,
            figure(first := done.first_line_seconds),
            figure(1e3 * each),
            figure(2 * first + 3000 * each),
        )
        for tol in (1e-4, 1e-2):
            (value, bound), done = in_new_process("costly", "solve", name, tol)
            row(*cells, f"{tol:g}", figure(done.first_line_seconds), f"{value:.5f}", f"{100 * bound:.4f}")
            cells = [""] * 4


def beside_poped(limit):
    header("Warfarin as an ODE", "Cold, s", "Log det", "Ratio")
    found, done = in_new_process("costly", "protocol")
    row("forlion-jax", figure(ours := done.first_line_seconds), f"{log_det(found):.6f}", "")
    if not (is_installed("PopED") and is_installed("deSolve")):
        return row("PopED with deSolve", "not installed", "", "")
    command = ["Rscript", "-e", POPED.replace("own <- function", INTEGRATED + "own <- function"), "0"]
    try:
        seconds, done = timed(
            subprocess.run, command, capture_output=True, text=True, check=True, timeout=limit
        )
    except subprocess.TimeoutExpired:
        return row("PopED with deSolve", f">{limit}", "no design", f">{figure(limit / ours)}")
    found = [float(value) for value in done.stdout.split()[1:]]
    return row("PopED with deSolve", figure(seconds), f"{log_det(found):.6f}", figure(seconds / ours))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=[*NAMES, "warfarin"])
    parser.add_argument("--limit", type=int, default=240, help="the seconds after which PopED is stopped")
    parser.add_argument("--commit", help="also time this commit on the fed batch")
    options = parser.parse_args()
    beside_the_model([name for name in options.problems if name in NAMES])
    if options.commit:
        with sources_with(options.commit) as (_, source):
            seconds = on(source, "costly", "solve", "fed_batch", 1e-4)[1].first_line_seconds
        print(f"\nOn {options.commit}, the fed batch takes {figure(seconds)} s at tol=1e-4.")
    if "warfarin" in options.problems:
        beside_poped(options.limit)


if __name__ == "__main__":
    main()
