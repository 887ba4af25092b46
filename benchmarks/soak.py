"""The soak: seeded random problems, with each bound held against a brute-force search."""

import argparse
import time
import warnings
from typing import NamedTuple

import numpy as np
from soak_aims import Aims, Families
from soak_cases import VALUES, Case, Divided, Narrow
from soak_costly import BlackBox, Slow, Stiff
from soak_jumps import Jumps, Sizes

import forlion_jax as fl

KINDS = {
    "smooth": Case,
    "pieces": Divided,
    "narrow": Narrow,
    "jumps": Jumps,
    "sizes": Sizes,
    "slow": Slow,
    "black_box": BlackBox,
    "stiff": Stiff,
    "families": Families,
    "aims": Aims,
}


class Row(NamedTuple):
    converged: bool = False
    over_efficiency: float = -1
    over_bound: float = -1
    proved: bool = False
    local: bool = False
    seconds: float = 0
    misprint: float = 0


def rows_of(case, name):
    """One for each value of theta. Anything odd is printed."""
    solve, seconds = case.solve, []

    def timed(*problem, **options):
        began, design = time.perf_counter(), solve(*problem, **options)
        seconds.append(time.perf_counter() - began)
        return design

    case.solve = timed
    try:
        for design, efficiency, bound in case.results():
            # Near a singular optimum, the textbook's bound is looser than ours.
            bound, own = None if case.aim in ("c", "Ds") else bound, design.efficiency_bound
            proved, local = getattr(design, "proved", False), case.theta == "local"
            excesses = own - efficiency, own - (bound or 1)
            yield (row := Row(design.converged, *excesses, proved, local, seconds[-1], case.misprint))
            if row.misprint > 1e-3:
                print(f"{name}: as printed, it is {row.misprint:.2%} from the design", flush=True)
            if not design.converged or max(row.over_efficiency, row.over_bound) > 1e-7:
                print(f"{name}: bound {own}, efficiency {efficiency}, theirs {bound}", flush=True)
            elif case.prove and local and not proved:
                print(f"{name}: {str(design).splitlines()[-1]}", flush=True)
    except fl.DesignError as error:
        print(f"{name}: refused: {error}", flush=True)
        yield from [Row(local=case.theta == "local")] * (VALUES - len(seconds))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--models", type=int, default=128, help=f"each has {VALUES} values of theta")
    parser.add_argument("--kind", choices=KINDS, default="smooth")
    parser.add_argument("--solve", choices=["lbfgsb", "ascent"], help="check `solve`, with this search")
    parser.add_argument("--prove", action="store_true", help="prove the bounds, on the local problems alone")
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for seed in range(options.first, options.first + options.models):
        case = KINDS[options.kind](seed, options.solve and fl.ForLion(options.solve))
        case.prove |= options.prove
        if case.theta == "local" or not options.prove:
            rows += rows_of(case, f"seed {seed} ({case})")
    found = Row(*map(np.array, zip(*rows, strict=True)))
    print(f"{len(rows)} problems, of which {found.converged.sum()} converged.")
    for what, excess in [
        ("the efficiency", found.over_efficiency),
        ("the brute force's own", found.over_bound),
    ]:
        print(f"Bounds over 1e-7 above {what}: {(excess > 1e-7).sum()}. The most: {excess.max():.1e}.")
    if found.misprint.any():
        print(f"Typed back in as printed, the designs differ by {found.misprint.max():.3%} at most.")
    if case.prove and (proved := found.proved & found.local).any():
        seconds = found.seconds[proved]
        print(
            f"Proved: {found.proved.sum()}, and {proved.sum()} of the {found.local.sum()} local ones. With "
            f"their solves, those took a median of {np.median(seconds):.1f} s, and at most "
            f"{seconds.max():.1f} s."
        )


if __name__ == "__main__":
    main()
