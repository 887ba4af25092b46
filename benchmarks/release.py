"""This tree beside an earlier commit: where users wait, every problem, and `vmap(solve)` against a loop."""

import argparse
import compileall
import contextlib
import itertools
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from compare import EVERY
from harness import HERE, figure, header, in_new_process, row, timed

RELEASE = "27bf6c8"
SWEEP = 512
WARM_SECONDS = 5


def values_of_theta(name):
    import problems

    rng = np.random.default_rng(0)
    if name == "esd":
        return rng.uniform(problems.ESD_LOWER, problems.ESD_UPPER, (SWEEP, 7))
    return problems.EVERY[name]().theta * rng.lognormal(0, 0.3, (SWEEP, 3))


def loop(name):
    import problems

    problem = problems.EVERY[name]()
    problem.solve()
    seconds, designs = timed(lambda: [problem._replace(theta=t).solve() for t in values_of_theta(name)])
    return seconds, [design.log_det for design in designs]


def batch(name, search):
    import jax
    import problems

    import forlion_jax as fl

    jax.config.update("jax_enable_x64", True)
    (model, space), thetas, solver = problems.EVERY[name]()[:2], values_of_theta(name), fl.ForLion(search)
    solve = jax.jit(jax.vmap(lambda theta: fl.solve(model, space, theta, solver=solver)))
    runs = [timed(lambda: jax.block_until_ready(solve(thetas))) for _ in range(4)]
    found, warm = runs[0][1], statistics.median(seconds for seconds, _ in runs[1:])
    return runs[0][0], warm, float(found.converged.mean()), found.log_det.tolist()


def on(source, module, function, *arguments):
    with mock.patch.dict(os.environ, PYTHONPATH=str(source)):
        return in_new_process(module, function, *arguments)


def serve(name):
    """In a new process: a first solve, and then one for each seed that arrives. Each prints its time."""
    import problems

    problem = getattr(problems, name)()
    for seed in itertools.chain([0], sys.stdin):
        seconds, design = timed(problem.solve, seed=int(seed))
        assert design.converged
        assert problem.efficiency(design.value) > 1 - 1e-4
        print(seconds, flush=True)


def in_turns(sources, name):
    """For each source, the cold time and the warm ones. They take turns, since a machine's speed drifts."""
    with contextlib.ExitStack() as stack:
        children, cold, warm = [], [], [[], []]
        for source in sources:
            environment = os.environ | {"PYTHONPATH": str(source), "JAX_ENABLE_COMPILATION_CACHE": "false"}
            command = [sys.executable, "-c", f"import release; release.serve({name!r})"]
            options = {"cwd": HERE, "env": environment, "stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            children.append(stack.enter_context(subprocess.Popen(command, text=True, **options)))
            cold.append(timed(children[-1].stdout.readline)[0])
        while len(warm[0]) < 3 or (sum(warm[0]) < WARM_SECONDS and len(warm[0]) < 100):
            for child, times in zip(children, warm, strict=True):
                print(len(times) + 1, file=child.stdin, flush=True)
                times.append(float(child.stdout.readline()))
    return cold, warm


def solve_times(sources, name, repeats):
    colds, warms = zip(*(in_turns(sources, name) for _ in range(repeats)), strict=True)
    return np.median(colds, axis=0), np.median(np.hstack(warms), axis=1)


def compare_solves(sources, names, repeats):
    header("Problem", "Cold, s", "Warm, s", "Cold, over the release's", "Warm, over the release's")
    for name in names:
        cold, warm = solve_times(sources, name, repeats)
        row(name, figure(cold[1]), figure(warm[1]), f"{cold[1] / cold[0]:.2f}", f"{warm[1] / warm[0]:.2f}")


def edits():
    """The seconds for the first solve of each edited model, in a process that has solved another."""
    import jax.numpy as jnp
    import problems

    import forlion_jax as fl

    esd, compartment = problems.esd(), problems.compartment()
    esd.solve()

    def with_terms(*pairs):
        model = fl.GLM(lambda x: jnp.append(esd.model.hfunc(x), jnp.array([x[i] * x[j] for i, j in pairs])))
        return model, esd.space, [*esd.theta, *[0.1] * len(pairs)]

    def with_a_baseline(x, theta):
        return compartment.model.mean(x, theta[:3]) + theta[3]

    edited = [with_terms((1, 2)), with_terms((1, 3)), with_terms((1, 2), (1, 3))]
    edited.append((fl.Nonlinear(with_a_baseline), compartment.space, [*compartment.theta, 1]))
    return [timed(fl.optimal_design, *problem)[0] for problem in edited]


def command(source, folder):
    """The seconds for `forlion run`, with a cache and an output folder of this source's own."""
    script = "import sys; from forlion_jax.cli.main import main; sys.exit(main())"
    given = [
        sys.executable,
        "-c",
        script,
        "run",
        HERE.parent / "configs" / "esd.toml",
        "--out",
        folder / "out",
    ]
    environment = os.environ | {"PYTHONPATH": str(source), "XDG_CACHE_HOME": str(folder)}
    return timed(subprocess.run, given, env=environment, check=True, capture_output=True)[0]


def compare_waits(sources, repeats):
    def show(case, times):
        row(case, *map(figure, times), figure(times[0] / times[1]))

    header("Case", "The release, s", "Today, s", "Times as fast")
    for name in ("chain", "saturable", "flies_draws", "logit7"):
        cold, warm = solve_times(sources, name, repeats)
        show(f"{name}, warm", warm)
        if name == "chain":
            show("chain, cold", cold)
    runs = [[on(source, "release", "edits")[0] for source in sources] for _ in range(repeats)]
    show("the first solve of an edited model", np.median(runs, axis=(0, 2)))
    with tempfile.TemporaryDirectory() as folder:
        pairs = [(source, Path(folder, str(i))) for i, source in enumerate(sources)]
        runs = [[command(*pair) for pair in pairs] for _ in range(1 + repeats)]
    show("`forlion run configs/esd.toml --out`, again", np.median(runs[1:], axis=0))


def compare_sweeps(sources):
    columns = "First call, s", "Warm, ms a design", "Times as fast", "Converged, %", "Worst log det"
    header("Problem", "Solver", *columns)
    for name in ("compartment", "esd"):
        (looped, expected), _ = on(sources[0], "release", "loop", name)
        row(name, "the release, in a loop", "", figure(1e3 * looped / SWEEP), "", "", "")
        for search in ("ascent", "lbfgsb"):
            (first, warm, converged, found), _ = on(sources[1], "release", "batch", name, search)
            times = figure(first), figure(1e3 * warm / SWEEP), figure(looped / warm)
            worst = np.min(np.subtract(found, expected))
            row("", f'`search="{search}"`', *times, f"{100 * converged:.1f}", f"{worst:.0e}")


@contextlib.contextmanager
def source_of(commit):
    """Unpack a commit's source for the length of the block, and compile it as an installation does."""
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "source.tar")
        subprocess.run(["git", "archive", "-o", archive, commit, "src"], check=True, cwd=HERE.parent)
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        for source in Path(folder, "src"), HERE.parent / "src":
            compileall.compile_dir(source, quiet=1)
        yield Path(folder, "src")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help='by default, all of them, "waits" and "sweeps"')
    parser.add_argument("--commit", default=RELEASE)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    names = options.problems or ["waits", *EVERY, "sweeps"]
    with source_of(options.commit) as earlier:
        sources = earlier, HERE.parent / "src"
        if "waits" in names:
            compare_waits(sources, options.repeats)
        if solves := [name for name in names if name not in ("waits", "sweeps")]:
            compare_solves(sources, solves, options.repeats)
        if "sweeps" in names:
            compare_sweeps(sources)


if __name__ == "__main__":
    main()
