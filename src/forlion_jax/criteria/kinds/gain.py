"""The aim of a design for information gain, which is no function of the Fisher information."""

from typing import NoReturn

from ...base.errors import DesignError
from ..base import Context, Criterion
from ..traits import CriterionTraits


class InformationGain(Criterion):
    """The expected information gain in nats, as the result of `gain_design` records it.

    Attributes:
        standard_error: the error of that design's estimated gain.
    """

    name = "Gain"
    _traits = CriterionTraits("expected information gain", "learning about theta", is_simulated=True)

    def __init__(self, standard_error: float) -> None:
        self.standard_error = standard_error

    def _gradients(self, context: Context) -> NoReturn:
        raise DesignError(
            "A design for information gain has no efficiency and no sensitivity. To compare it with other "
            "runs, give each to fl.information_gain with the same seed. To judge it by a criterion such as "
            "D, give its runs to fl.evaluate."
        )
