"""Where users wait: a cold and a warm solve, an edited model, and the command."""

import argparse
import contextlib
import itertools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import HERE, on, sources_with, timed, times_header, times_row

WARM_SECONDS = 5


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
        children, cold, warm = [], [], [[] for _ in sources]
        for source in sources:
            environment = os.environ | {"PYTHONPATH": str(source), "JAX_ENABLE_COMPILATION_CACHE": "false"}
            command = [sys.executable, "-c", f"import waits; waits.serve({name!r})"]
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["saturable", "edits", "command"], help="or any problem")
    parser.add_argument("--commit", help="also time this commit, in turns with this tree")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    repeats = options.repeats
    with sources_with(options.commit) as sources, tempfile.TemporaryDirectory() as folder:
        times_header("Case", sources)
        for case in options.cases:
            if case == "edits":
                runs = [[on(source, "waits", "edits")[0] for source in sources] for _ in range(repeats)]
                times_row("the first solve of an edited model", np.median(runs, axis=(0, 2)))
            elif case == "command":
                pairs = [(source, Path(folder, str(i))) for i, source in enumerate(sources)]
                runs = [[command(*pair) for pair in pairs] for _ in range(1 + repeats)]
                times_row("`forlion run configs/esd.toml --out`, again", np.median(runs[1:], axis=0))
            else:
                cold, warm = solve_times(sources, case, repeats)
                times_row(f"{case}, cold", cold)
                times_row(f"{case}, warm", warm)


if __name__ == "__main__":
    main()
