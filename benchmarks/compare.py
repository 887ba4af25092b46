"""Time forlion-jax beside R's ForLion, OptimalDesign's REX and discopt-doe, where those are installed."""

import argparse
import importlib.metadata
import statistics
import subprocess
import sys

from harness import HERE, figure, header, in_new_process, row, run, timed

# This process stays free of JAX, so that it holds no GPU and adds nothing to its children's peak memory.
PAPER = "flies flies_draws esd esd_draws esd_prior esd_three_level surface surface_draws".split()  # noqa: SIM905
LARGE = ["logit7", "quadratic5", "mixed16", "pairs10"]
LOCAL = ["michaelis", "chain", "compartment", "compartment_a", "compartment_area", "compartment_peak"]
EVERY = [*PAPER, *LARGE, *LOCAL, "logit_bayes", "logit_maximin"]
PACKAGES = {"ForLion": "ForLion", "REX": "OptimalDesign", "discopt-doe": "discopt-doe"}
TAKES = {
    "ForLion": PAPER + LARGE,
    "REX": ["esd", "esd_draws", "esd_three_level", *LARGE, *LOCAL],  # one matrix, of rank 1 at a point
    "discopt-doe": ["michaelis", "compartment", "compartment_a"],  # a formula, under D or A
}
IMPORTS = "import jax, jaxopt, equinox, optax, scipy.stats; print(flush=True)"
REPEATS = 3
LONG = 20  # a peer that takes this many seconds runs once


def solve(name, seeds):
    """In a new process. The first line of output marks the first answer."""
    import jax
    import problems

    problem = problems.EVERY[name]()
    designs = [problem.solve()]
    print(flush=True)
    later = [timed(problem.solve, seed=seed) for seed in range(1, seeds + 1)]
    designs += [design for _, design in later]
    assert all(design.converged for design in designs)
    return {
        "warm": [seconds for seconds, _ in later],
        "efficiency": min(problem.efficiency(design.value) for design in designs),
        "machine": f"jax {jax.__version__} on {jax.devices()[0].device_kind}",
    }


def score(name, lines):
    """A peer's efficiency on the whole region."""
    import numpy as np
    import problems

    import forlion_jax as fl

    problem, table = problems.EVERY[name](), np.loadtxt(lines, delimiter=",", ndmin=2)
    criterion = getattr(problem, "criterion", "D")
    design = fl.evaluate(*problem[:3], table[:, :-1], table[:, -1], criterion=criterion)
    return problem.efficiency(design.value)


def installed(package):
    if package == "discopt-doe":
        return any(found.name == package for found in importlib.metadata.distributions())
    command = ["Rscript", "-e", f"quit(status = system.file(package = '{package}') == '')"]
    try:
        return subprocess.run(command, capture_output=True).returncode == 0
    except FileNotFoundError:
        return False


def run_peer(peer, name, cap):
    """Seconds, the design's lines, and megabytes; or None if the peer fails."""
    try:
        if peer == "discopt-doe":
            done = run(sys.executable, HERE / "discopt_peer.py", name)
        else:
            done = run("Rscript", HERE / "peers.R", peer, name, cap, HERE.parent / "configs" / "data")
    except subprocess.CalledProcessError:
        return None
    lines = done.lines[[line.startswith("seconds") for line in done.lines].index(True) :]
    return float(lines[0].split()[1]), lines[1:], done.megabytes


def peer_row(peer, name, runs, cap, cold, warm):
    if None in runs:
        return row("", peer, "", "failed", *[""] * 4)
    seconds, lines, megabytes = sorted(runs)[len(runs) // 2]
    more = ">" if seconds >= cap else ""
    efficiency = f"{100 * in_new_process('compare', 'score', name, lines)[0]:.5f}" if lines else "no design"
    ratios = [more + figure(seconds / ours) for ours in (cold, warm)]
    row("", peer, "", more + figure(seconds), *ratios, efficiency, figure(megabytes))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"by default, all of {', '.join(EVERY)}")
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--forlion-cap", type=float, default=30, metavar="SECONDS")
    parser.add_argument("--rex-cap", type=float, default=240, metavar="SECONDS")
    options = parser.parse_args()
    if unknown := set(options.problems) - set(EVERY):
        parser.error(f"unknown problems: {', '.join(unknown)}")
    caps = {"ForLion": options.forlion_cap, "REX": options.rex_cap, "discopt-doe": float("inf")}
    peers = [peer for peer, package in PACKAGES.items() if not options.no_peers and installed(package)]
    print(f"Peers: {', '.join(peers) or 'none'}")
    header("Problem", "Solver", "Cold, s", "Warm, s", "Cold ratio", "Warm ratio", "Efficiency, %", "Peak, MB")
    footnote = ""
    for name in options.problems or EVERY:
        runs, imports, theirs = [], [], {peer: [] for peer in peers if name in TAKES[peer]}
        for _ in range(REPEATS):  # the solvers take turns, since a machine's speed drifts
            runs.append(in_new_process("compare", "solve", name, 5))
            if name == "esd":
                imports.append(run(sys.executable, "-W", "ignore", "-c", IMPORTS).first_line_seconds)
            for peer, done in theirs.items():
                if not done or (done[0] and done[0][0] < LONG):
                    done.append(run_peer(peer, name, caps[peer]))
        cold = statistics.median(done.first_line_seconds for _, done in runs)
        warm = statistics.median(seconds for result, _ in runs for seconds in result["warm"])
        efficiency = f"{100 * min(result['efficiency'] for result, _ in runs):.5f}"
        megabytes = max(done.megabytes for _, done in runs)
        row(name, "forlion-jax", figure(cold), figure(warm), "", "", efficiency, figure(megabytes))
        for peer, done in theirs.items():
            peer_row(peer, name, done, caps[peer], cold, warm)
        if imports:
            alone = statistics.median(imports)
            footnote = f" Cold esd takes {cold / alone:.2f} times as long as the five imports, {alone:.2f} s."
    print(f"\n{runs[0][0]['machine']}.{footnote}")


if __name__ == "__main__":
    main()
