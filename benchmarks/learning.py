"""Designs for information gain beside the published ones and acebayes, and adaptive studies of two sources.

Every design is scored by NumPy code that shares nothing with the searches.
"""

import argparse
import shutil
import subprocess

import learning_problems as problems
import numpy as np
from harness import HERE, figure, header, in_new_process, row, run, timed

import forlion_jax as fl

# The number of runs, the published gain, and the scorer.
FIXED = {
    "oral_dose": (10, 4.053, problems.oral_dose_gain),
    "enzyme": (20, 5.978, problems.enzyme_gain),
    "two_sources": (30, 8.87, problems.two_sources_gain),
}


def search(name):
    """The runs of the first call, and the seconds of a second one."""
    problem, n = getattr(problems, name)(), FIXED[name][0]
    design = fl.gain_design(*problem, n)
    print(flush=True)
    return design.points.repeat(design.counts, axis=0).tolist(), timed(fl.gain_design, *problem, n, seed=1)[0]


def scored(name, points):
    return "{:.3f} ± {:.3f}".format(*FIXED[name][2](np.array(points)))


def has_acebayes():
    command = ["Rscript", "-e", "library(acebayes)"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=200, help="of two sources")
    options = parser.parse_args()
    header("Problem", "Tool", "Cold, s", "Warm, s", "Gain, nats", "Published")
    for name, (_, published, _) in FIXED.items():
        (points, warm), done = in_new_process("learning", "search", name)
        row(
            name,
            "forlion-jax",
            figure(done.first_line_seconds),
            figure(warm),
            scored(name, points),
            published,
        )
        if name == "oral_dose" and has_acebayes():
            done = run("Rscript", HERE / "learning_peer.R")
            seconds, *times = map(float, done.lines[0].split())
            row(
                name,
                "acebayes",
                figure(done.first_line_seconds),
                figure(seconds),
                scored(name, times),
                published,
            )
    gains, seconds = problems.adaptive_gains(fl.Adaptive(*problems.two_sources()), options.studies)
    header("Studies", "Gain, nats", "First step, s", "Later steps, mean ms", "99th percentile, ms")
    later, gain = 1000 * seconds[1:], f"{gains.mean():.2f} ± {gains.std() / np.sqrt(len(gains)):.2f}"
    row(options.studies, gain, *map(figure, [seconds[0], later.mean(), np.quantile(later, 0.99)]))


if __name__ == "__main__":
    main()
