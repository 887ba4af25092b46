"""How long a proof of the bound takes, and a solve on a region in pieces. Each row has a process."""

import sys

from harness import figure, header, in_new_process, row, timed

REFERENCES = [
    "flies",
    "esd",
    "esd_three_level",
    "michaelis",
    "compartment",
    "compartment_a",
    "esd_draws",
    "flies_draws",
    "surface",
]
OTHERS = ["a sharp line", "one of two ingredients", "at most 3 of 8"]


def problem_for(name):
    import jax.numpy as jnp
    import numpy as np
    import problems

    import forlion_jax as fl

    def bell(x, centre, width):
        return jnp.exp(-(((x - centre) / width) ** 2) / 2)

    if name in REFERENCES:
        return problems.EVERY[name]().solve
    if name == "a sharp line":
        model = fl.Nonlinear(lambda x, t: t[0] + t[1] * (bell(x[0], 1200, 30) + 3 * bell(x[0], 2931.7, 0.02)))
        return lambda **options: fl.optimal_design(
            model, fl.Space({"x": fl.Continuous(400, 4000)}), [1, 5], **options
        )
    if name == "one of two ingredients":
        ranges = dict(zip("abcdef", [(0, 55), (0, 55), (15, 55), (5, 40), (0, 5), (0, 5)], strict=True))
        rules = ["a + b + c + d + e + f == 100", "a + b >= 15", "e + f >= 2"]
        rules += ["(a > 0) + (b > 0) <= 1", "(e > 0) + (f > 0) <= 1"]
        formula = "0 + a + b + c + d + e + f"
    else:
        ranges, formula = dict.fromkeys("abcdefgh", (0, 0.7)), f"0 + ({' + '.join('abcdefgh')})**2"
        rules = [f"{n} == 0 or {n} >= 0.05" for n in ranges] + [" + ".join(ranges) + " == 1"]
        rules += [" + ".join(f"({n} > 0)" for n in ranges) + " <= 3"]
    space = fl.Space({n: fl.Continuous(*ends) for n, ends in ranges.items()}, constraints=rules)
    model = fl.GLM.from_formula(formula, space, "identity")
    return lambda **options: fl.optimal_design(model, space, np.zeros(len(model.parameters)), **options)


def times(name):
    solve = problem_for(name)
    (cold, _), (warm, _), (proving, design) = timed(solve), timed(solve), timed(solve, prove=True)
    return cold, warm, proving, design.proved


def main():
    header("Problem", "First solve, s", "Second, s", "With `prove=True`, s", "Proved")
    for name in sys.argv[1:] or REFERENCES + OTHERS:
        (*seconds, proved), _ = in_new_process("proofs", "times", name)
        row(name, *map(figure, seconds), "yes" if proved else "no")


if __name__ == "__main__":
    main()
