"""The facts that a criterion declares, so that no other code has to ask for its name or its class."""

from typing import NamedTuple


class CriterionTraits(NamedTuple):
    """The facts about a criterion that hold for any model. The defaults suit a user's own quantities.

    Attributes:
        value_name: what a printed design calls the criterion's value.
        purpose: what a design is then efficient for, as the end of a sentence.
        covers_model: whether it is about the whole model, and not about some chosen quantities.
        needs_full_rank: whether no design has a value unless it estimates every parameter.
        is_determinant: whether it is the determinant of the whole information.
        is_one_quantity: whether it is the variance of one quantity.
        smooth: whether it has no corners at designs that estimate everything.
        traceable: whether `solve` can optimise it.
        is_simulated: whether its value comes from simulated studies, and not from the information. A design
            for it then has a standard error, and no efficiency.
        obstacle: why its bound cannot be proved, if it cannot.
    """

    value_name: str = "value"
    purpose: str = "the criterion"
    covers_model: bool = False
    needs_full_rank: bool = False
    is_determinant: bool = False
    is_one_quantity: bool = False
    smooth: bool = True
    traceable: bool = True
    obstacle: str = ""
    is_simulated: bool = False
