"""The largest input that is taken. Past these, time or memory would run out with no message."""

from typing import NamedTuple

from .errors import DesignError


class Limit(NamedTuple):
    """The largest count of something that is accepted, with the unit and the remedy for its message."""

    most: int
    unit: str
    remedy: str

    def check(self, what: str, count: float) -> None:
        """Raise if `count` is past the limit. `what` names the input in the message."""
        if count > self.most:
            raise DesignError(f"{what} is past the limit of {self.most:,} {self.unit}. {self.remedy}")


_SMALLER_MODEL = "Drop terms, or join levels."

FACTORS = Limit(100, "factors", "Hold some fixed, and leave them out.")
CONSTRAINTS = Limit(200, "constraints", "Drop those that others imply, or list the settings in a table.")
PARAMETERS = Limit(256, "parameters", _SMALLER_MODEL)
CATEGORIES = Limit(64, "categories", "Join some of them.")
ROWS = Limit(2_000, "rows of information at a point", "Use fewer responses, or `quasi=True`.")
SAMPLES = Limit(200, "responses from a subject", "Take fewer samples.")
ROOT = Limit(10_000, "numbers of information at a point", _SMALLER_MODEL)

ITEMS = Limit(10_000_000, "items in a list", "Give a sample of them, or a `Continuous` in place of levels.")
NUMBERS = Limit(50_000_000, "numbers in an array", "Give fewer rows; a sample of draws serves as well.")
DRAWS_APART = Limit(50_000, "draws kept apart", "Give a sample of them, or use robust='expected'.")
SETTINGS = Limit(5_000, "settings to reweigh", "Keep those with most weight, or use optimal_design's.")
GROUPED_RUNS = Limit(5_000, "runs with blocks or given values", "Design a smaller plan, and repeat it.")
GROUPINGS = Limit(4, "groupings of the runs", "Leave out those with the least variance.")
SIMULATED_RUNS = Limit(1_000, "runs for information gain", "So many suit robust='bayes' in optimal_design.")
RUNS = Limit(10**12, "runs", "Use the approximate design's weights.")
SHEET = Limit(1_000_000, "rows in a run sheet", "Use the counts or the weights.")

TEXT = Limit(20_000, "characters in a formula", "Write it as `jnp` code.")
DEPTH = Limit(100, "levels of nesting", "Write it more simply.")
PRODUCTS = Limit(100_000, "products of terms", "Write (a + b + c)**2 for the pairs, in place of a * b * c.")

CONFIG_BYTES = Limit(5_000_000, "bytes in a config", "Move long lists to a table.")
FILE_BYTES = Limit(1_000_000_000, "bytes in a file", "Use fewer rows or draws.")
CELLS = Limit(25_000_000, "cells in a table", "Use fewer rows, and delete any stray cell far from the rest.")
