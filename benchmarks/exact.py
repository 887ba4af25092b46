"""Exact designs for N = p, 2p and 5p, beside OptimalDesign's od_KL, which gets the same time and grid."""

import itertools
import tempfile
from pathlib import Path

import jax
import numpy as np
import problems
from harness import figure, header, row, run, timed
from scipy.special import expit

import forlion_jax as fl

KL = """
options(rgl.useNULL = TRUE)
given <- commandArgs(trailingOnly = TRUE)
rows <- as.matrix(read.csv(given[1], header = FALSE))
set.seed(482)
best <- suppressMessages(OptimalDesign::od_REX(rows, echo = FALSE, track = FALSE))$Phi.best
found <- suppressMessages(OptimalDesign::od_KL(
  rows, as.numeric(given[2]), Phi.app = best, t.max = as.numeric(given[3]), echo = FALSE, track = FALSE
))
cat(found$w.best)
"""


def cases():
    """Each with its grid."""
    cube = fl.Space(dict.fromkeys("abc", fl.Continuous(-1, 1)))
    quadratic = fl.GLM.from_formula("(a + b + c)**2 + I(a**2) + I(b**2) + I(c**2)", cube, "identity")
    yield "esd", problems.esd()[:3], {"voltage": 0.1}
    yield "quadratic3", (quadratic, cube, np.zeros(10)), dict.fromkeys("abc", 0.2)
    for name, step in [("logit7", 3), ("quadratic5", 0.5)]:
        problem = problems.LARGE[name]()
        yield name, problem[:3], dict.fromkeys(problem.space.names, step)


def grid_rows(model, space, theta, grid):
    axes = [
        np.arange(f.low, f.high + 1e-9, grid[name]) if name in grid else f.codes
        for name, f in space.factors.items()
    ]
    with jax.enable_x64(True):
        rows = np.asarray(jax.vmap(model.hfunc)(np.array(list(itertools.product(*axes)))))
    return (
        rows * np.sqrt(expit(rows @ theta) * expit(-rows @ theta))[:, None] if model.link == "logit" else rows
    )


def main():
    header("Problem", "Grid points", "N", "Time, s", "forlion-jax, %", "od_KL, %")
    for name, problem, grid in cases():

        def solve(n, problem=problem, grid=grid):
            return fl.exact_design(fl.optimal_design(*problem), n, grid=grid)

        rows, optimum = grid_rows(*problem, grid), fl.optimal_design(*problem).log_det
        p = rows.shape[1]
        solve(p)
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(path := Path(folder) / "rows.csv", rows, delimiter=",")
            for n in (p, 2 * p, 5 * p):
                seconds, ours = timed(solve, n)
                counts = np.array(run("Rscript", "-e", KL, path, n, seconds).lines[-1].split(), float)
                theirs = np.linalg.slogdet(rows.T * counts / n @ rows)[1]
                efficiencies = (
                    f"{100 * np.exp((value - optimum) / p):.3f}" for value in (ours.log_det, theirs)
                )
                row(name, f"{len(rows):,}", n, figure(seconds), *efficiencies)


if __name__ == "__main__":
    main()
