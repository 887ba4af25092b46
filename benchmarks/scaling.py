"""Many draws, a long table, a huge region, and a sweep. Each runs in a process of its own."""

import numpy as np
from harness import figure, header, in_new_process, row, timed

SWEEP = 200


def twice(problem, **options):
    (first, _), (later, design) = (timed(problem.solve, seed=seed, **options) for seed in range(2))
    assert design.converged
    return first, later, design.efficiency_bound, design.exhaustive


def draws(count):
    import problems

    import forlion_jax as fl

    matrix = np.random.default_rng(0).uniform(problems.ESD_LOWER, problems.ESD_UPPER, (count, 7))
    return twice(problems.esd()._replace(theta=fl.Draws(matrix)))


def table(count):
    import problems

    import forlion_jax as fl

    problem = problems.logit(5, 0, pairs=True)
    columns = np.random.default_rng(0).uniform(-1, 1, (5, count))
    return twice(problem._replace(space=fl.Space.from_table(dict(zip("abcde", columns, strict=True)))))


def two_level(count):
    import problems

    return twice(problems.logit(3, count), tol=1e-4)


def sweep():
    """esd, with theta moving from one corner of its prior to the other. The two ways take turns."""
    import jax
    import problems

    problem, compiled, totals = problems.esd(), [], np.zeros(2)
    previous = problem._replace(theta=problems.ESD_LOWER).solve()
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
    for theta in np.linspace(problems.ESD_LOWER, problems.ESD_UPPER, SWEEP + 1)[1:]:
        afresh, design = timed(problem._replace(theta=theta).solve)
        continued, previous = timed(problem._replace(theta=theta).solve, start=previous)
        assert abs(design.log_det - previous.log_det) < 7e-6
        totals += afresh, continued
    return *totals, sum(event.endswith("backend_compile_duration") for event in compiled)


def main():
    header("Problem", "First solve, s", "Second, s", "Bound, %", "Every combination", "Peak, MB")
    for label, function, size in [
        ("esd, 10,000 draws", "draws", 10**4),
        ("esd, 100,000 draws", "draws", 10**5),
        ("a table of 1,000,000 rows, 16 parameters", "table", 10**6),
        ("3 continuous and 24 two-level factors, `tol=1e-4`", "two_level", 24),
    ]:
        (first, later, bound, exhaustive), done = in_new_process("scaling", function, size)
        every = "yes" if exhaustive else "no"
        row(label, figure(first), figure(later), f"{100 * bound:.5f}", every, figure(done.megabytes))
    (afresh, continued, compiled), _ = in_new_process("scaling", "sweep")
    print(
        f"\n{SWEEP} solves of esd take {figure(afresh)} s, and {figure(continued)} s with `start=` "
        f"({afresh / continued:.2f} times as fast). They compile {compiled} times."
    )


if __name__ == "__main__":
    main()
