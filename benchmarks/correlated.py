"""A population study beside R's PopED, and a choice experiment beside R's idefix, if they are installed."""

import itertools
import shutil
import statistics
import subprocess

import numpy as np
import problems
from harness import figure, header, in_new_process, row, run, timed

import forlion_jax as fl

SEEDS = range(5)
# Each script prints a line for each seed: its seconds, and then its design.
POPED = """
suppressMessages(library(PopED))
typical <- function(model_switch, xt, parameters, poped.db) {
  p <- as.list(parameters)
  rate <- p$CL / p$V
  list(y = p$dose / p$V * p$KA / (p$KA - rate) * (exp(-rate * xt) - exp(-p$KA * xt)), poped.db = poped.db)
}
own <- function(x, a, bpop, b, bocc) {
  c(CL = bpop[1] * exp(b[1]), V = bpop[2] * exp(b[2]), KA = bpop[3] * exp(b[3]), dose = a[1])
}
study <- create.poped.database(
  ff_fun = typical, fg_fun = own, fError_fun = feps.add.prop, bpop = c(0.15, 8, 1), d = c(0.07, 0.02, 0.6),
  sigma = c(0.01, 0.25), groupsize = 32, xt = c(0.5, 1, 2, 6, 24, 36, 72, 120), minxt = 0, maxxt = 120,
  a = 70, mina = 0, maxa = 100
)
for (seed in as.integer(commandArgs(trailingOnly = TRUE))) {
  set.seed(seed)
  time <- system.time(capture.output(found <- poped_optim(study, opt_xt = TRUE, opt_a = TRUE)))
  cat(time[["elapsed"]], format(c(found$poped.db$design$a, found$poped.db$design$xt), digits = 15), "\\n")
}
"""
# The same study under proportional errors: with covariances, and then in two arms of four and two samples.
POPED_FIGURES = (
    POPED[: POPED.index("study <-")]
    + """
given <- list(
  ff_fun = typical, fg_fun = own, fError_fun = feps.prop, bpop = c(0.15, 8, 1), d = c(0.07, 0.02, 0.6),
  covd = c(0.03, 0.1, 0.09), notfixed_covd = c(1, 1, 1), sigma = 0.01
)
one <- list(groupsize = 32, xt = c(0.5, 1, 2, 6, 24, 36, 72, 120), a = 70)
two <- list(m = 2, groupsize = c(20, 80), xt = list(c(1, 6, 24, 96), c(2, 48)), a = list(70, 70))
for (arms in list(one, two)) {
  found <- evaluate_design(do.call(create.poped.database, c(given, arms)))
  cat(format(c(found$ofv, found$rse), digits = 12), "\\n")
}
"""
)
IDEFIX = """
suppressMessages(library(idefix))
profiles <- Profiles(lvls = c(3, 3, 3), coding = c("D", "D", "D"))
beta <- matrix(c(-1, -1.5, -1, -1.5, 0.5, 1), nrow = 1)
for (seed in as.integer(commandArgs(trailingOnly = TRUE))) {
  set.seed(seed)
  seconds <- system.time(found <- Modfed(profiles, 8, 2, beta, parallel = FALSE))[["elapsed"]]
  best <- if (is.null(found$BestDesign)) found else found$BestDesign
  cat(seconds, t(best$design), "\\n")
}
"""


def warfarin(seed):
    """The best single protocol, by way of the best mix of protocols and its bound."""
    exact = fl.exact_design(fl.optimal_design(*problems.warfarin(), seed=seed), 32, max_settings=1, seed=seed)
    return exact.points[0].tolist()


def pairs(seed):
    exact = fl.exact_design(fl.optimal_design(*problems.pairs(), seed=seed), 8, seed=seed)
    return np.eye(3)[exact.points.repeat(exact.counts, axis=0).astype(int)][..., 1:].ravel().tolist()


def log_det(protocol):
    return fl.evaluate(*problems.warfarin(), [protocol], [1]).log_det + 8 * np.log(32)


def d_error(dummies):
    differences = np.diff(np.reshape(dummies, (8, 2, 6)), axis=1)[:, 0]
    weights = 1 / (2 + 2 * np.cosh(differences @ problems.pairs()[2]))
    return np.linalg.det(differences.T * weights @ differences) ** (-1 / 6)


def is_installed(package):
    command = ["Rscript", "-e", f"library({package})"]
    return bool(shutil.which("Rscript")) and not subprocess.run(command, capture_output=True).returncode


def report(name, tool, cold, warm, designs, score):
    values = sorted(map(score, designs))
    row(name, tool, figure(cold), figure(statistics.median(warm)), f"{values[0]:.6f} to {values[-1]:.6f}")
    return np.array([cold, statistics.median(warm)])


def beside_popeds_figures():
    names, space = ["CL", "V", "KA"], problems.warfarin()[1]
    model = fl.Population(problems.concentration, names, random=names, error="proportional", correlated=names)
    theta = [0.15, 8, 1, 0.07, 0.02, 0.6, 0.03, 0.1, 0.09, 0.01]
    arms = {
        "32 subjects with eight samples": ([[0.5, 1, 2, 6, 24, 36, 72, 120]], [32]),
        "20 with four and 80 with two": ([[1, 6, 24, 96], [2, 48]], [20, 80]),
    }
    header("Warfarin with covariances", "Log det", "PopED's", "Greatest difference in an RSE, points")
    for (name, (times, counts)), line in zip(
        arms.items(), run("Rscript", "-e", POPED_FIGURES).lines, strict=True
    ):
        design = fl.evaluate(model, space, theta, {"dose": [70] * len(times), "t": times}, counts)
        theirs, errors = np.array(line.split(), float), design.relative_standard_errors(sum(counts))
        ours = design.log_det + len(theta) * np.log(sum(counts))
        row(name, f"{ours:.6f}", f"{theirs[0]:.6f}", f"{np.abs(errors - theirs[1:]).max():.0e}")


def main():
    header("Problem", "Tool", "Cold, s", "Warm, s", "Log det or D-error, over five seeds")
    ratios = []
    for solve, score, peer, script in [
        (warfarin, log_det, "PopED", POPED),
        (pairs, d_error, "idefix", IDEFIX),
    ]:
        cold = in_new_process("correlated", solve.__name__, 0)[1].first_line_seconds
        solve(0)
        ours = report(
            solve.__name__, "forlion-jax", cold, *zip(*(timed(solve, s) for s in SEEDS), strict=True), score
        )
        if not is_installed(peer):
            row(solve.__name__, peer, *itertools.repeat("not installed", 3))
            continue
        done = run("Rscript", "-e", script, *SEEDS)
        lines = np.array([line.split() for line in done.lines], float)
        theirs = report(solve.__name__, peer, done.first_line_seconds, lines[:, 0], lines[:, 1:], score)
        ratios.append("{}: {:.3g} times our time cold, and {:.3g} warm.".format(peer, *theirs / ours))
    print("", *ratios, sep="\n")
    if is_installed("PopED"):
        beside_popeds_figures()


if __name__ == "__main__":
    main()
