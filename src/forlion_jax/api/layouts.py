"""The search in a layout, judged by the criterion itself, and why it failed if it did."""

import numpy as np

from ..base.errors import DesignError, listing
from ..exact.blocks import Blocks
from ..exact.layouts.layout import Layout
from ..exact.layouts.scoring import Arrangement
from ..exact.layouts.search import best_arrangements
from ..exact.rules import Rules
from ..solver.problem import Problem
from ..solver.rank import criterion_value
from ..solver.support import Support, in_order
from .blocking import Blocking, beside_existing
from .results import lacking
from .study import Study

# A worst case is approached by ever sharper surrogates. For G, each adds the worst places so far.
_PENALTIES = 1e3, 1e4, 1e4, 1e5, 1e5, 1e6, 1e7, 1e7


def in_layout(
    study: Study,
    aimed: Study,
    design: Support,
    rules: Rules,
    layout: Layout,
    blocks: Blocks | None,
    absorbed: np.ndarray,
    effort: float,
    seed: int,
) -> tuple[Support, np.ndarray]:
    """The runs, with their counts as weights, and the block of each row.

    Args:
        aimed: the study, with its criterion on what fixed blocks leave.
    """
    n, least = layout.n, -(-(study.size - absorbed.shape[1]) // study.rank)
    if layout.most < least and study.budget.existing is None and study.criterion.name in ("D", "A"):
        raise DesignError(
            f"Too few settings: {layout.most} cannot estimate {study.size} parameters. Raise `max_settings` "
            f"to {least} or more."
        )
    problem, design, _ = aimed.at(*design[:2])
    # The search fills in what is absorbed. So the whole determinant serves, and is followed exactly.
    whole = aimed is not study and study.criterion.name == "D" and study.robust != "maximin"
    searched = study.for_exchanges(study.at(*design[:2])[0]) if whole else aimed.for_exchanges(problem)
    start = searched.support(*design[:2])
    searched = beside_existing(study, searched, blocks.ratio) if blocks else searched

    def judged(found: Arrangement) -> tuple[Problem, Support]:
        if blocks is None:
            return problem.tightened(own := problem.support(found.points, found.counts / n)), own
        return Blocking(blocks, layout.blocks[found.strata], found.counts).under(study, problem, found.points)

    kept = _kept(study, rules, layout, blocks)
    finalists, stages = list[tuple[float, Arrangement]](), [(0.0, effort)]
    if (function := searched.objective.terms.function) is not None and not function.smooth:
        stages = [(30.0, effort), (1e3, effort / 2), *((penalty, 0.0) for penalty in _PENALTIES)]
    for penalty, own_effort in stages:
        earlier = finalists[0][1] if finalists else None
        if penalty:
            searched = searched.replace(objective=searched.objective.sharpened(penalty))
        for found in best_arrangements(searched, start, rules, layout, absorbed, own_effort, seed, earlier):
            finalists.insert(0, (criterion_value(*(own := judged(found))), found))
            if penalty and found is not earlier and searched.groups == own[0].groups:
                searched = searched.tightened(own[1])
        finalists.sort(key=lambda pair: -pair[0])
    if not finalists:
        raise DesignError(f"No design of {n} runs was found that keeps {kept}. Loosen one of those.")
    value, best = finalists[0]
    if value == -np.inf:
        raise DesignError(
            f"No design of {n} runs was found that keeps {kept} and estimates {lacking(*judged(best))} "
            "Loosen one of those, or use more runs."
        )
    if layout.kept_by(ordered := rules.grid.standard(best.points), best.strata):
        best = best._replace(points=ordered).pooled()
    best = best.take(in_order(Support(best.points, best.counts, best.roots))[1])
    best = best.take(np.argsort(layout.blocks[best.strata], stable=True))
    return problem.support(best.points, best.counts), layout.blocks[best.strata]


def _kept(study: Study, rules: Rules, layout: Layout, blocks: Blocks | None) -> str:
    names = np.array(study.space.names, object)
    named = {
        "the blocks": blocks is not None,
        f"the given {listing(names[layout.given])}": layout.given.any(),
        f"one value of {listing(names[layout.shared])}": layout.shared.any(),
        f"max_settings={layout.most}": layout.capped,
        str(rules): bool(str(rules)),
    }
    return " and ".join(name for name, given in named.items() if given)
