"""The first call of `solve` under `jit`, `vmap` and `grad`, and warm sweeps, beside an earlier commit.

Every measurement has a new process with no compilation cache, and the two sources take turns.
"""

import argparse
import compileall
import subprocess
import tarfile
import tempfile
from pathlib import Path

import numpy as np
from harness import HERE, figure, header, row, timed
from release import on, values_of_theta

RELEASE = "75dbdda"
WARM_CALLS = 7
REGIONS = {"square": (), "disc": "a^2 + b^2 <= 1", "disc or strip": "a^2 + b^2 <= 1 or a >= 0.8"}


def problem_named(name):
    """Return a model, a space and theta: one of `problems`, or a logit on one of the regions."""
    import jax
    import jax.numpy as jnp
    import problems

    import forlion_jax as fl

    jax.config.update("jax_enable_x64", True)
    if name not in REGIONS:
        model, space, theta = problems.EVERY[name]()[:3]
        return model, space, np.array(theta, float)
    space = fl.Space(dict.fromkeys("ab", fl.Continuous(-1, 1)), constraints=REGIONS[name])
    return fl.GLM(lambda x: jnp.array([1, x[0], x[1]]), "logit"), space, np.array([0.5, 1, 2])


def calls(name, form, search):
    """Return the seconds of the first call, and for a sweep, the least seconds of a later one."""
    import jax

    import forlion_jax as fl

    model, space, theta = problem_named(name)

    def solve(theta):
        return fl.solve(model, space, theta, solver=fl.ForLion(search))

    def with_log_det(theta):
        return (solution := solve(theta)).log_det, solution

    def gradient(theta):
        slopes, solution = jax.grad(with_log_det, has_aux=True)(theta)
        assert np.isfinite(slopes).all()
        return solution

    function = {"jit": jax.jit(solve), "vmap": jax.jit(jax.vmap(solve)), "grad": gradient}[form]
    given = values_of_theta(name) if form == "vmap" else theta
    count = 1 + WARM_CALLS * (form == "vmap")
    runs = [timed(lambda: jax.block_until_ready(function(given))) for _ in range(count)]
    assert np.all(runs[0][1].converged)
    return runs[0][0], min((seconds for seconds, _ in runs[1:]), default=None)


def users_gradient(name):
    """Compile and call the user's own gradient on 128 points. diffrax's default adjoint needs `jacrev`."""
    import jax

    model, space, theta = problem_named(name)
    [factor] = space.factors.values()
    points = np.linspace(factor.low, factor.high, 128)[:, None]
    jax.block_until_ready(jax.jit(jax.vmap(jax.jacrev(model.mean, 1), (0, None)))(points, theta))


def medians(sources, repeats, *arguments):
    """Return a row for each source: the first call's seconds, and a warm call's."""
    runs = [[on(source, "traced", "calls", *arguments)[0] for source in sources] for _ in range(repeats)]
    return np.median(np.array(runs, float), axis=0)


def compare_calls(sources, repeats, search):
    def show(case, times):
        row(case, *map(figure, times), figure(times[0] / times[1]))

    header("Case", "The release, s", "Today, s", "Times as fast")
    show("compartment, first `jit(solve)`", medians(sources, repeats, "compartment", "jit", search)[:, 0])
    show("compartment, first `grad(solve)`", medians(sources, repeats, "compartment", "grad", search)[:, 0])
    for name in ("compartment", "esd"):
        first, warm = medians(sources, repeats, name, "vmap", search).T
        show(f"{name}, first `jit(vmap(solve))`", first)
        show(f"{name}, a warm sweep", warm)


def compare_regions(sources, repeats, search):
    header("First `jit(solve)` on", "The release, s", "Over the square", "Today, s", "Over the square")
    times = {name: medians(sources, repeats, name, "jit", search)[:, 0] for name in REGIONS}
    for name, pair in times.items():
        row(name, *map(figure, np.column_stack([pair, pair / times["square"]]).ravel()))


def compare_with_the_model(source, repeats, search):
    """Both times are those of a whole process, up to its answer."""
    header("Problem", "C, the user's own gradient, s", "First `jit(solve)`, s", "In units of C")
    jobs = ("users_gradient", "chain"), ("calls", "chain", "jit", search)
    runs = [[on(source, "traced", *job)[1].first_line_seconds for job in jobs] for _ in range(repeats)]
    gradient, solve = np.median(runs, axis=0)
    row("chain", figure(gradient), figure(solve), figure(solve / gradient))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help='any of "calls", "regions" and "ode"; by default, all')
    parser.add_argument("--commit", default=RELEASE)
    parser.add_argument("--search", default="lbfgsb", choices=["lbfgsb", "ascent"])
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    tables, given = options.tables or ["calls", "regions", "ode"], (options.repeats, options.search)
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "source.tar")
        subprocess.run(["git", "archive", "-o", archive, options.commit, "src"], check=True, cwd=HERE.parent)
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        sources = Path(folder, "src"), HERE.parent / "src"
        for source in sources:  # as an installation does
            compileall.compile_dir(source, quiet=1)
        if "calls" in tables:
            compare_calls(sources, *given)
        if "regions" in tables:
            compare_regions(sources, *given)
        if "ode" in tables:
            compare_with_the_model(sources[1], *given)


if __name__ == "__main__":
    main()
