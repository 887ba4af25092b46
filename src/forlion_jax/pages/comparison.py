"""The sections of a report that say what a design cannot detect, and set the user's own beside the best."""

import numpy as np

from ..api.results import wording
from ..api.results.exact import ExactDesign
from ..base.errors import listing
from ..report.tables import Summary
from ..space.factors import Continuous
from ..space.rows import tallied
from .findings import Findings, outlooks_of
from .outlook import Outlook
from .page import Page


def blind_spots(page: Page, outlook: Outlook) -> None:
    """Add what the runs could not show if the model were wrong, if there is any such thing."""
    runs, space = outlook.assessment.runs, outlook.exact.space
    points, counts = tallied(runs.points, runs.counts)
    ranged = [j for j, factor in enumerate(space.factors.values()) if isinstance(factor, Continuous)]
    notes, is_linear = [], outlook.assessment.is_linear
    if flat := [space.names[j] for j in ranged if len(np.unique(points[:, j])) == 2]:
        notes.append(
            f"The runs have only two values of {listing(flat)}, so they cannot detect "
            f"{'curvature' if is_linear else 'a curve of another shape'} between those. To check for that, "
            "add `center_points` to [design]."
        )
    if len(points) * outlook.assessment.rank <= len(outlook.exact.information):
        notes.append("The model has a parameter for each setting, so it will fit whether it is right or not.")
    elif is_linear and counts.max() == 1:
        notes.append("No run is repeated, so a lack of fit cannot be told from the errors.")
    if notes:
        page.heading("What it cannot detect")
        page.paragraph(" ".join(notes))


def beside_the_best(page: Page, result: Findings, rival: ExactDesign) -> None:
    """Add the power of the user's own design beside that of the best one like it, and that one's runs."""
    page.heading("Beside the best design")
    for name, best in outlooks_of(result.plan, rival).items():
        given, optimal = (dict(outlook.power.columns) for outlook in (result.outlooks[name], best))
        if "power" in given and "power" in optimal:
            columns = [
                best.power.columns[0],
                ("this design", given["power"]),
                ("the best design", optimal["power"]),
            ]
            page.table(Summary(result.plan.of_aim(name, "The power for each effect."), columns))
    page.table(
        Summary(f"The best design found has {wording.extent(rival)}.", wording.counts_table(rival, "runs"))
    )
