"""A quick search for informative choice sets among a table's products, under the conditional logit.

A set's sensitivity is the variance of its alternatives' whitened predictors under the choice probabilities.
So with the other alternatives summed up, one matrix product gives it for every product in the remaining
place.
"""

import numpy as np
from jaxtyping import Float, Int

_MOST_SWEEPS = 8
_AT_ONCE = 2**17  # pairs of a set and a product, which then stay in the processor's cache


def best_products(
    rows: Float[np.ndarray, "products parameters"],
    thetas: Float[np.ndarray, "draws parameters"],
    metrics: Float[np.ndarray, "draws parameters parameters"],
    sets: Int[np.ndarray, "sets alternatives"],
    opt_out: bool,
) -> Int[np.ndarray, "sets alternatives"]:
    """Return the sets after one product at a time has given way to the best, until none does.

    Args:
        rows: each product's predictors, less those of any opt-out.
        metrics: the matrix that whitens them under each draw. The sensitivities are summed over the draws.
    """
    utilities = thetas @ rows.T
    top = np.maximum(utilities.max(axis=1, keepdims=True), 0.0)
    odds, none = np.exp(np.maximum(utilities - top, -150)), opt_out * np.exp(np.maximum(-top, -150))
    whitened = (rows - (not opt_out) * rows.mean(axis=0)) @ metrics
    weighted, squares = odds[..., None] * whitened, odds * np.square(whitened).sum(axis=2)

    def best_beside(others: np.ndarray) -> np.ndarray:
        """Return the best product to offer beside each row of these."""
        sensitivities = np.zeros((len(others), len(rows)))
        for draw_odds, first, second, outside in zip(odds, weighted, squares, none, strict=True):
            totals = draw_odds[others].sum(axis=1, keepdims=True) + outside + draw_odds
            sums = first[others].sum(axis=1)
            means = np.square(sums).sum(axis=1, keepdims=True) + 2 * sums @ first.T + draw_odds * second
            sensitivities += (second[others].sum(axis=1, keepdims=True) + second - means / totals) / totals
        return np.asarray(sensitivities.argmax(axis=1))

    sets, moving = sets.copy(), np.arange(len(sets))
    for _ in range(_MOST_SWEEPS):
        before = sets[moving]
        for part in np.array_split(moving, len(moving) * len(rows) // _AT_ONCE + 1):
            for j in range(sets.shape[1]):
                sets[part, j] = best_beside(np.delete(sets[part], j, axis=1))
        moving = moving[(sets[moving] != before).any(axis=1)]
    return sets
