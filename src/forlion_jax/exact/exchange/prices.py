"""The price of money in the course of a round, which lets a batch of designs step over its budget and back.

Single moves cannot trade a saving in one run for a gain in another. So a round begins with a price on all
spending, and no limit. Savings then count for less and less, and overspending costs more and more, so that
the best of each are made first. The last sweep bars overspending.
"""

import numpy as np
from jaxtyping import Float

from .scoring import Scoring

_CHANGE = 0.15  # the spread of a log price from one round to the next
# The log prices of saving and of overspending lie this far from it: at first, and before the last sweep.
_NARROWEST, _WIDEST, _LAST_BAND = 0.02, 1.0, 3.0


class Prices:
    """The price of money for each design of a batch. A design keeps the one with which it last gained.

    Attributes:
        kept, tried: each design's log price, and the one that it has in this round.
    """

    def __init__(self, scoring: Scoring, designs: int, rng: np.random.Generator) -> None:
        self.scoring, self.rng = scoring, rng
        tightness = 1.0 if scoring.budget is None else max(scoring.budget.tightness, 0.05)
        self.kept = np.full(designs, np.log(scoring.size * tightness))
        self.tried = self.kept.copy()

    def tariffs(self, steps: int, sweep: int, length: int) -> Float[np.ndarray, "designs length 3"]:
        """Return the last arguments of `charge` for each step of a new round, whose sweeps are so long."""
        scoring, rng, designs = self.scoring, self.rng, len(self.kept)
        tariffs = np.tile(scoring.tariff, (designs, length, 1))
        if scoring.budget is None or not scoring.budget.is_limit:
            return tariffs
        self.tried = self.kept + _CHANGE * rng.normal(size=designs)
        first = rng.permutation(np.geomspace(_NARROWEST, _WIDEST, designs))
        widths = np.geomspace(first, _LAST_BAND, steps - sweep, axis=1)
        logs = self.tried[:, None, None] + widths[..., None] * [-1, 1, -np.inf]
        tariffs[:, : steps - sweep] = np.exp(logs)
        return tariffs
