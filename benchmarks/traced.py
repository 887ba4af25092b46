"""The first call of `solve` under `jit`, `vmap` and `grad`, and warm sweeps beside a loop.

Every measurement has a new process with no compilation cache.
"""

import argparse

import numpy as np
from harness import figure, header, on, row, sources_with, timed, times_header, times_row

SWEEP = 512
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


def values_of_theta(name):
    import problems

    rng = np.random.default_rng(0)
    if name == "esd":
        return rng.uniform(problems.ESD_LOWER, problems.ESD_UPPER, (SWEEP, 7))
    return problems.EVERY[name]().theta * rng.lognormal(0, 0.3, (SWEEP, 3))


def loop(name):
    """Return the seconds of a warm loop over `optimal_design`, and its log determinants."""
    import problems

    problem = problems.EVERY[name]()
    problem.solve()
    seconds, designs = timed(lambda: [problem._replace(theta=t).solve() for t in values_of_theta(name)])
    return seconds, [design.log_det for design in designs]


def calls(name, form, search):
    """Return the seconds of the first call, the least of any later ones, and the log determinants."""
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
    return runs[0][0], min((seconds for seconds, _ in runs[1:]), default=0), runs[0][1].log_det.tolist()


def users_gradient(name):
    """Compile and call the user's own gradient on 128 points. diffrax's default adjoint needs `jacrev`."""
    import jax

    model, space, theta = problem_named(name)
    [factor] = space.factors.values()
    points = np.linspace(factor.low, factor.high, 128)[:, None]
    jax.block_until_ready(jax.jit(jax.vmap(jax.jacrev(model.mean, 1), (0, None)))(points, theta))


def medians(sources, repeats, *arguments):
    """Return each source's seconds for a first and a warm call, and this tree's log determinants."""
    runs = [[on(source, "traced", "calls", *arguments)[0] for source in sources] for _ in range(repeats)]
    return *np.median([[found[:2] for found in run] for run in runs], axis=0).T, runs[0][0][2]


def first_calls(sources, repeats, search):
    times_header("First call", sources)
    for form in ("jit", "grad"):
        times_row(f"compartment, `{form}(solve)`", medians(sources, repeats, "compartment", form, search)[0])


def regions(sources, repeats, search):
    times_header("First `jit(solve)` of a logit on a", sources)
    for name in REGIONS:
        times_row(name, medians(sources, repeats, name, "jit", search)[0])


def sweeps(sources, repeats, search):
    columns = "First call, s", "Warm, ms a design", "Times as fast as the loop", "Worst log det"
    header("Problem", "Solver", *columns)
    for name in ("compartment", "esd"):
        looped, expected = on(sources[0], "traced", "loop", name)[0]
        row(name, "`optimal_design` in a loop", "", figure(1e3 * looped / SWEEP), "", "")
        firsts, warms, found = medians(sources, repeats, name, "vmap", search)
        rows = ("`jit(vmap(solve))`", f"{np.subtract(found, expected).min():.0e}"), ("that commit's", "")
        for first, warm, (solver, worst) in zip(firsts, warms, rows, strict=False):
            row("", solver, figure(first), figure(1e3 * warm / SWEEP), figure(looped / warm), worst)


def ode(sources, repeats, search):
    """Both times are those of a whole process, up to its answer."""
    header("Problem", "C, the user's own gradient, s", "First `jit(solve)`, s", "In units of C")
    jobs = ("users_gradient", "chain"), ("calls", "chain", "jit", search)
    runs = [[on(sources[0], "traced", *job)[1].first_line_seconds for job in jobs] for _ in range(repeats)]
    gradient, solve = np.median(runs, axis=0)
    row("chain", figure(gradient), figure(solve), figure(solve / gradient))


def main():
    tables = {table.__name__: table for table in (first_calls, regions, ode, sweeps)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=tables, help=f"any of {', '.join(tables)}")
    parser.add_argument("--commit", help="also time this commit, in turns with this tree")
    parser.add_argument("--search", default="lbfgsb", choices=["lbfgsb", "ascent"])
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with sources_with(options.commit) as sources:
        for name in options.tables:
            tables[name](sources, options.repeats, options.search)


if __name__ == "__main__":
    main()
