"""Where the time goes, and how far the sensitivity is from a plain matrix product."""

import collections
import statistics
import threading
import time

from harness import figure, header, in_new_process, row, timed

NAMES = ["esd", "logit7", "quadratic5", "mixed16", "pairs10"]


def clock(owner, name, totals, label):
    """Adds each call's time to `totals[label]`, unless it is inside another clocked call."""
    function = getattr(owner, name)

    def clocked(*arguments, **options):
        if threading.current_thread() is not threading.main_thread():
            return function(*arguments, **options)
        totals["depth"] += 1
        seconds, result = timed(function, *arguments, **options)
        totals["depth"] -= 1
        totals[label] += 0 if totals["depth"] else seconds
        return result

    setattr(owner, name, clocked)


def split(name):
    began = time.perf_counter()
    import jax
    import optax  # noqa: F401
    import problems

    from forlion_jax.backend import kernels
    from forlion_jax.criteria.determinant import Determinant
    from forlion_jax.criteria.objective import Objective
    from forlion_jax.solver.search import lbfgsb
    from forlion_jax.solver.weights import newton

    lbfgsb.load_jaxopt()
    imports, totals = time.perf_counter() - began, collections.Counter()
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: totals.update({event.rsplit("/")[-1]: seconds})
    )
    clock(kernels.Kernel, "prepare", totals, "tracing")
    problem = (problems.PAPER | problems.LARGE)[name]()
    first, _ = timed(problem.solve)
    cold = [imports, totals["tracing"], totals["backend_compile_duration"], imports + first]

    clock(kernels.Batching, "call", totals, "kernels")
    clock(kernels.Kernel, "__call__", totals, "kernels")
    for owner, names in [
        (Determinant, ["whiten", "sensitivity", "reweighted", "curvature"]),
        (Objective, ["evaluate"]),
        (newton, ["_newton_step"]),
    ]:
        for function in names:
            clock(owner, function, totals, "algebra")
    warm = sum(timed(problem.solve, seed=seed)[0] for seed in range(1, 6))
    shares = [totals["kernels"] / warm, totals["algebra"] / warm]
    return cold, [*shares, 1 - sum(shares)]


def sensitivity(name, count=2**14):
    """Nanoseconds a point: a product with the metric, a screen, a screen from nothing, and with slopes."""
    import numpy as np
    import problems

    from forlion_jax.backend.settings import entry_point
    from forlion_jax.solver.search.ascent import FULL, ascend
    from forlion_jax.solver.search.screen import Screen
    from forlion_jax.space.pool import make_pool
    from forlion_jax.study.runs import Runs
    from forlion_jax.study.study import Study

    @entry_point
    def measure(given):
        design, study = given.solve(), Study.of(*given[:3])
        problem, support, _ = study.at(Runs.of(design.points, design.weights))
        evaluation, pool = (
            problem.evaluate(support),
            make_pool(problem.region, count, np.random.default_rng(0)),
        )
        screen, points = Screen(pool), pool.points()
        rows = problem.roots(points)[:, 0].copy()
        units = np.ones((pool.size, len(problem.region.continuous)))
        ways = [
            lambda: rows @ evaluation.metric[0],
            lambda: screen.ratios(problem, evaluation),
            lambda: evaluation.sensitivity(problem.roots(points)),
            lambda: ascend(problem, evaluation, points, units, FULL._replace(steps=1)),
        ]
        times = [[timed(way)[0] for way in ways] for _ in range(21)]
        return [1e9 * statistics.median(column) / pool.size for column in zip(*times, strict=True)]

    return measure((problems.PAPER | problems.LARGE)[name]())


def main():
    cold_names = ["Imports, s", "Tracing, s", "Compiling, s", "Cold, s"]
    header("Problem", *cold_names, "Warm: kernels", "Warm: host algebra", "Warm: Python")
    for name in NAMES:
        (cold, shares), _ = in_new_process("breakdown", "split", name)
        row(name, *(f"{seconds:.1f}" for seconds in cold), *(f"{share:.0%}" for share in shares))
    header("Problem", "Matrix product, ns a point", "Screen", "From `hfunc`", "With its gradient")
    for name in NAMES:
        (product, *others), _ = in_new_process("breakdown", "sensitivity", name)
        row(name, figure(product), *(f"{other / product:.1f} times" for other in others))


if __name__ == "__main__":
    main()
