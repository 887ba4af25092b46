"""Time and memory at the stated limits, and memory over a long session. Each row has a process."""

import resource
import warnings

import numpy as np
from harness import figure, header, in_new_process, row, timed

TIME_LIMIT = 10
MARKS = [1, 25, 50, 100, 200, 300]


def largest(name):
    """The model, the space and theta, with any options."""
    import jax.numpy as jnp

    import forlion_jax as fl

    rng = np.random.default_rng(0)

    def box(count):
        return {f"x{j}": fl.Continuous(-1, 1) for j in range(count)}

    def cosines(x, count):
        return jnp.cos(np.arange(count) * np.pi * (x[0] + 1) / 2)

    line, main_effects = fl.Space(box(1)), fl.GLM(lambda x: jnp.append(1.0, x))
    if name == "100 continuous factors":
        return main_effects, fl.Space(box(100)), rng.normal(0, 0.1, 101), {}
    if name == "100 two-level factors":
        space = fl.Space(dict.fromkeys(box(100), fl.Discrete([-1, 1])))
        return main_effects, space, rng.normal(0, 0.1, 101), {}
    if name == "200 constraints on 3 factors":
        normals = rng.normal(size=(200, 3))
        return main_effects, fl.Space(box(3), constraints=lambda x: normals @ x - 2), np.ones(4), {}
    if name == "256 parameters in 1 factor":
        return fl.GLM(lambda x: cosines(x, 256)), line, rng.normal(0, 0.1, 256), {}
    if name == "253 parameters in 21 factors":
        quadratic = fl.GLM(lambda x: jnp.outer(*[jnp.append(1.0, x)] * 2)[np.triu_indices(22)])
        return quadratic, fl.Space(box(21)), rng.normal(0, 0.1, 253), {}
    if name == "64 categories":
        model = fl.MLM.from_formula(["1"] * 63, line, "cumulative", common="x0")
        return model, line, [*np.linspace(-4, 4, 63), 3], {}
    if name == "2,000 responses":
        times = np.linspace(0, 5, 2000)
        return fl.Nonlinear(lambda x, t: t[0] * jnp.exp(-(t[1] + t[2] * x[0]) * times)), line, [1, 2, 1], {}
    if name == "`Custom`, 100 parameters":
        return fl.Custom(lambda x, t: jnp.outer(*[cosines(x, 100)] * 2)), line, np.ones(100), {}
    assert name == "50,000 draws, Bayes"
    return main_effects, line, fl.Draws(rng.normal([0, 3], 0.5, (50_000, 2))), {"robust": "bayes"}


def at_the_limit(name):
    import forlion_jax as fl

    warnings.simplefilter("ignore")
    *problem, options = largest(name)
    first = timed(fl.optimal_design, *problem, time_limit=TIME_LIMIT, **options)[0]
    seconds, design = timed(fl.optimal_design, *problem, time_limit=TIME_LIMIT, **options)
    ending = "converged" if design.converged else "unfinished" if "no time" in str(design) else "finished"
    return first, seconds, design.efficiency_bound, ending


def session(distinct):
    """The peak so far, in MB, after so many solves. Each defines its model again, and may change it."""
    import jax.numpy as jnp

    import forlion_jax as fl

    space, peaks = fl.Space({"dose": fl.Continuous(0, 200), "lot": fl.Discrete([-1, 1])}), []
    for count in range(1, MARKS[-1] + 1):
        shift = count * distinct / 10
        model = fl.GLM(lambda x, shift=shift: jnp.array([1.0, x[0] - shift, x[1]]))
        assert fl.optimal_design(model, space, [-3, 0.04 + count / 1e4, 0.5]).converged
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    return [peaks[mark - 1] for mark in MARKS]


def main():
    header("Problem", "First call, s", "Second, s", "Bound, %", "Search for the bound", "Peak, MB")
    for name in [
        "100 continuous factors",
        "100 two-level factors",
        "200 constraints on 3 factors",
        "256 parameters in 1 factor",
        "253 parameters in 21 factors",
        "64 categories",
        "2,000 responses",
        "`Custom`, 100 parameters",
        "50,000 draws, Bayes",
    ]:
        (first, seconds, bound, ending), done = in_new_process("memory", "at_the_limit", name)
        row(name, figure(first), figure(seconds), f"{100 * bound:.4f}", ending, figure(done.megabytes))
    header("Peak MB after so many solves", *map(str, MARKS))
    for label, distinct in [("the same model, defined again", False), ("a different model each time", True)]:
        row(label, *map(figure, in_new_process("memory", "session", distinct)[0]))


if __name__ == "__main__":
    main()
