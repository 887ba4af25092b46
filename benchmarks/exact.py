"""Exact designs beside OptimalDesign's od_KL and AlgDesign's optFederov, which get the same time and grid."""

import itertools
import tempfile
from pathlib import Path

import jax
import numpy as np
import problems
from harness import figure, header, row, run, timed
from scipy.special import expit

import forlion_jax as fl
from forlion_jax.backend.versions import enable_x64

READ = """
options(rgl.useNULL = TRUE)
given <- commandArgs(trailingOnly = TRUE)
rows <- as.matrix(read.csv(given[1], header = FALSE))
n <- as.numeric(given[2])
seconds <- as.numeric(given[3])
criterion <- given[4]
set.seed(482)
"""
KL = """
best <- suppressMessages(OptimalDesign::od_REX(rows, crit = criterion, echo = FALSE, track = FALSE))$Phi.best
found <- suppressMessages(OptimalDesign::od_KL(
  rows, n, Phi.app = best, crit = criterion, t.max = seconds, echo = FALSE, track = FALSE
))
cat(found$w.best)
"""
# It takes each candidate at most once, so it gets a copy of the list for each replicate that may be needed.
FEDEROV = """
index <- rep(seq_len(nrow(rows)), ceiling(n / ncol(rows)))
listed <- as.data.frame(rows[index, ])
best <- -Inf
chosen <- integer(0)
until <- Sys.time() + seconds
while (Sys.time() < until) {
  found <- try(AlgDesign::optFederov(~ . - 1, listed, n, criterion = criterion, nRepeats = 1), silent = TRUE)
  if (inherits(found, "try-error")) next
  value <- if (criterion == "D") found$D else -found$A
  if (value > best) {
    best <- value
    chosen <- index[found$rows]
  }
}
cat(tabulate(chosen, nrow(rows)))
"""


def quadratic(factors):
    cube = fl.Space(dict.fromkeys("abcde"[:factors], fl.Continuous(-1, 1)))
    model = fl.Linear.from_formula("quad(.)", cube)
    return model, cube, np.zeros(len(model.parameters))


def cases():
    """Each with its grid, its criterion, and the multiples of p that are its budgets."""
    esd, cube = problems.esd()[:3], quadratic(3)
    yield "esd", esd, {"voltage": 0.1}, "D", (1, 2, 5)
    yield "quadratic3", cube, dict.fromkeys("abc", 0.2), "D", (1, 2, 5)
    for name, step in [("logit7", 3), ("quadratic5", 0.5)]:
        problem = problems.LARGE[name]()
        yield name, problem[:3], dict.fromkeys(problem.space.names, step), "D", (1, 2, 5)
    yield "esd", esd, {"voltage": 0.1}, "A", (1, 2)
    for criterion in "AI":
        yield "quadratic3", cube, dict.fromkeys("abc", 0.2), criterion, (1, 2)
        yield "quadratic4", quadratic(4), dict.fromkeys("abcd", 0.5), criterion, (1, 2)


def moments(model, space):
    """The mean of h h' over the cube. Three Gauss points a factor are exact for a quadratic."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    index = np.array(list(itertools.product(range(3), repeat=len(space.names))))
    with enable_x64(True):
        rows = np.asarray(jax.vmap(model.hfunc)(nodes[index]))
    return rows.T * (weights[index] / 2).prod(axis=1) @ rows


def efficiency(rows, counts, optimum):
    if not counts.any():
        return "no design"
    spectrum = np.linalg.eigvalsh(rows.T * counts / counts.sum() @ rows)
    if optimum.criterion.name == "D":
        return f"{100 * np.exp(np.log(spectrum).mean() - optimum.log_det / len(spectrum)):.3f}"
    return f"{100 * optimum.value / (1 / spectrum).sum():.3f}"


def grid_rows(model, space, theta, grid):
    axes = [
        np.arange(f.low, f.high + 1e-9, grid[name]) if name in grid else f.codes
        for name, f in space.factors.items()
    ]
    with enable_x64(True):
        rows = np.asarray(jax.vmap(model.hfunc)(np.array(list(itertools.product(*axes)))))
    return (
        rows * np.sqrt(expit(rows @ theta) * expit(-rows @ theta))[:, None] if model.link == "logit" else rows
    )


def main():
    header(
        "Problem", "Criterion", "Grid points", "N", "Time, s", "forlion-jax, %", "od_KL, %", "optFederov, %"
    )
    for name, problem, grid, criterion, multiples in cases():

        def solve(n, problem=problem, grid=grid, criterion=criterion):
            return fl.exact_design(fl.optimal_design(*problem, criterion=criterion), n, grid=grid)

        rows, optimum = grid_rows(*problem, grid), fl.optimal_design(*problem, criterion=criterion)
        if criterion == "I":  # in this basis it is A, so the peers average over the same region
            rows = rows @ np.linalg.inv(np.linalg.cholesky(moments(*problem[:2]))).T
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(path := Path(folder) / "rows.csv", rows, delimiter=",")
            for n in rows.shape[1] * np.array(multiples):
                solve(n)
                seconds, ours = timed(solve, n)
                theirs = [
                    run("Rscript", "-e", READ + peer, path, n, seconds, criterion.replace("I", "A")).lines[-1]
                    for peer in (KL, FEDEROV)
                ]
                theirs = [efficiency(rows, np.array(line.split(), float), optimum) for line in theirs]
                row(
                    name,
                    criterion,
                    f"{len(rows):,}",
                    n,
                    figure(seconds),
                    f"{100 * ours.efficiency:.3f}",
                    *theirs,
                )


if __name__ == "__main__":
    main()
