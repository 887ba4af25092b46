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
            return problem, problem.support(found.points, found.counts / n)
        return Blocking(blocks, layout.blocks[found.strata], found.counts).under(study, problem, found.points)

    kept = _kept(study, rules, layout, blocks)
    if not (finalists := best_arrangements(searched, start, rules, layout, absorbed, effort, seed)):
        raise DesignError(f"No design of {n} runs was found that keeps {kept}. Loosen one of those.")
    best = max(finalists, key=lambda found: criterion_value(*judged(found)))
    if criterion_value(*judged(best)) == -np.inf:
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
