"""Exact designs under a budget in money, beside OptimalDesign's od_RC, with the same time and points."""

import itertools
import tempfile
from pathlib import Path

import numpy as np
from exact import grid_rows, quadratic
from harness import figure, header, row, run, timed
from problems import esd

import forlion_jax as fl

PEER = """
options(rgl.useNULL = TRUE)
given <- commandArgs(trailingOnly = TRUE)
table <- as.matrix(read.csv(given[1], header = FALSE))
set.seed(482)
found <- suppressMessages(OptimalDesign::od_RC(
  table[, -1], as.numeric(given[2]), matrix(table[, 1], 1), bin = given[3] == "True", crit = given[4],
  t.max = as.numeric(given[5]), echo = FALSE, track = FALSE
))
cat(found$w.best)
"""


def cases():
    """Each with its grid, its cost, and some choices of a criterion, a budget and whether runs may repeat."""
    square = fl.Space(dict.fromkeys("ab", fl.Discrete(range(11))))
    surface = fl.Linear.from_formula("quad(.)", square), square, np.zeros(6)
    choices = [("D", 150, True), ("D", 1000, True), ("D", 1000, False), ("A", 300, True)]
    yield "quadratic2", surface, {}, lambda x: 5 + x[0] + 2 * x[1], choices
    choices = [("D", 47, True), ("D", 130, True), ("D", 130, False), ("A", 80, True)]
    cube = dict.fromkeys("abc", 0.25)
    yield "quadratic3", quadratic(3), cube, lambda x: 3.7 + 1.3 * x[0] + 0.9 * x[1] + x[2] ** 2, choices
    cube, choices = dict.fromkeys("abcde", 1), [("D", 200, True), ("D", 450, True)]
    yield "quadratic5", quadratic(5), cube, lambda x: 8 + 2.1 * x[0] + 1.7 * x[1] + x[2] - x[3] / 2, choices
    choices = [("D", 100, True), ("D", 400, True)]
    yield "esd", esd()[:3], {"voltage": 0.5}, lambda x: 2 + x[0] / 5 + x[1] + x[3] / 2, choices


def grid_costs(space, grid, cost):
    axes = [
        np.arange(f.low, f.high + 1e-9, grid[name]) if name in grid else f.codes
        for name, f in space.factors.items()
    ]
    return np.array([cost(point) for point in itertools.product(*axes)])


def efficiency(rows, counts, budget, optimum):
    """The information for the whole budget, against the best approximate design's."""
    spectrum = np.linalg.eigvalsh(rows.T * counts / budget @ rows)
    if optimum.criterion.name == "D":
        return 100 * np.exp(np.log(spectrum).mean() - optimum.log_det / len(spectrum))
    return 100 * optimum.value / (1 / spectrum).sum()


def main():
    header("Problem", "Criterion", "Budget", "Replicates", "Runs", "Time, s", "forlion-jax, %", "od_RC, %")
    for name, problem, grid, cost, choices in cases():
        rows, costs = grid_rows(*problem, grid), grid_costs(problem[1], grid, cost)
        for criterion, budget, repeats in choices:
            options = {"budget": budget, "grid": grid, "max_replicates": None if repeats else 1}

            def solve(problem=problem, cost=cost, criterion=criterion, options=options):
                optimum = fl.optimal_design(*problem, criterion=criterion, cost=cost)
                return optimum, fl.exact_design(optimum, **options)

            solve()
            seconds, (optimum, ours) = timed(solve)
            with tempfile.TemporaryDirectory() as folder:
                np.savetxt(path := Path(folder) / "rows.csv", np.column_stack([costs, rows]), delimiter=",")
                line = run("Rscript", "-e", PEER, path, budget, not repeats, criterion, seconds).lines[-1]
            theirs = efficiency(rows, np.array(line.split(), float), budget, optimum)
            shares = (f"{share:.3f}" for share in (100 * ours.efficiency * ours.cost / budget, theirs))
            row(
                name,
                criterion,
                budget,
                "yes" if repeats else "no",
                ours.counts.sum(),
                figure(seconds),
                *shares,
            )


if __name__ == "__main__":
    main()
