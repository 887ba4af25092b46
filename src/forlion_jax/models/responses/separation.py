"""The test of whether counts are separated, so that the likelihood rises for ever along some direction."""

import numpy as np
from jaxtyping import Bool, Float

from ..local.links import Link

# One linear program takes this many coefficients, since a small one costs more to set up than to solve.
_TOGETHER = 2**14


def escapes(
    rows: Float[np.ndarray, "points rows parameters"],
    link: Link,
    seen: Bool[np.ndarray, "sets categories points"],
) -> Float[np.ndarray, "sets parameters"]:
    """Return a direction along which the likelihood rises for ever, or else zeros, for each set of counts.

    All that matters is which counts are above 0, and `seen` marks those.
    """
    if not len(seen):
        return np.zeros((0, rows.shape[2]))
    keys = np.packbits(seen.reshape(len(seen), -1), axis=1)
    _, distinct, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)

    favours = [link.favours(j, rows.shape[1]) for j in range(seen.shape[1])]

    def signs(pattern: np.ndarray) -> np.ndarray:
        """Return the matrix A for which A d >= 0 means that moving along d makes no count less likely."""
        if link.summed:
            return np.vstack([-rows[:, 0], rows[pattern[0], 0]])
        blocks = (matrix @ rows[at] for matrix, at in zip(favours, pattern, strict=True))
        return np.vstack([block.reshape(-1, rows.shape[2]) for block in blocks])

    step = max(_TOGETHER // rows.size, 1)
    groups = (seen[distinct[first : first + step]] for first in range(0, len(distinct), step))
    return np.concatenate([_directions([signs(pattern) for pattern in group]) for group in groups])[
        which.ravel()
    ]


def _directions(signs: list[np.ndarray]) -> np.ndarray:
    """Return for each matrix A a direction d with A d >= 0 and A d not all 0, or zeros if there is none.

    One linear program, with a block for each matrix, finds them all. If it fails, each is tried alone.
    """
    from scipy.optimize import linprog
    from scipy.sparse import block_diag, coo_array

    signs = [block / (np.linalg.norm(block, axis=1, keepdims=True) + 1e-300) for block in signs]
    matrix = block_diag(list(map(coo_array, signs)), "csc")
    matrix.eliminate_zeros()
    gains = np.concatenate([block.sum(axis=0) for block in signs])
    solution = linprog(-gains, A_ub=-matrix, b_ub=np.zeros(matrix.shape[0]), bounds=(-1, 1))
    if not solution.success:
        alone = len(signs) == 1
        return (
            np.zeros((1, len(gains))) if alone else np.concatenate([_directions([block]) for block in signs])
        )
    directions = solution.x.reshape(len(signs), -1)
    return np.array(
        [
            direction * ((block @ direction).max() > 1e-5)
            for block, direction in zip(signs, directions, strict=True)
        ]
    )
