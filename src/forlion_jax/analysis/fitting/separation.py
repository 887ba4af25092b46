"""Whether counts are separated, so that the likelihood rises for ever along some direction."""

import numpy as np

from .likelihoods import Counts

_TOGETHER = 2**14  # coefficients in one linear program, which costs more to set up than a small one to solve


def escapes(likelihood: Counts, seen: np.ndarray) -> np.ndarray:
    """Such a direction for each set of counts, or else zeros.

    Only which counts are above 0 matters: `seen`, of shape (B, J, m).
    """
    rows, link = np.asarray(likelihood.rows), likelihood.link
    if not len(seen):
        return np.zeros((0, rows.shape[2]))
    keys = np.packbits(seen.reshape(len(seen), -1), axis=1)
    _, distinct, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)

    favours = [link.favours(j, rows.shape[1]) for j in range(seen.shape[1])]

    def signs(own: np.ndarray) -> np.ndarray:
        if link.summed:
            return np.vstack([-rows[:, 0], rows[own[0], 0]])
        blocks = (matrix @ rows[at] for matrix, at in zip(favours, own, strict=True))
        return np.vstack([block.reshape(-1, rows.shape[2]) for block in blocks])

    step = max(_TOGETHER // rows.size, 1)
    groups = (seen[distinct[first : first + step]] for first in range(0, len(distinct), step))
    return np.concatenate([_directions([signs(own) for own in group]) for group in groups])[which.ravel()]


def _directions(signs: list[np.ndarray]) -> np.ndarray:
    """For each matrix A, a d with A d >= 0 and not all 0, by a linear program with a block for each."""
    from scipy.optimize import linprog
    from scipy.sparse import block_diag, coo_array

    signs = [own / (np.linalg.norm(own, axis=1, keepdims=True) + 1e-300) for own in signs]
    matrix = block_diag(list(map(coo_array, signs)), "csc")
    matrix.eliminate_zeros()
    gains = np.concatenate([own.sum(axis=0) for own in signs])
    found = linprog(-gains, A_ub=-matrix, b_ub=np.zeros(matrix.shape[0]), bounds=(-1, 1))
    if not found.success:
        alone = len(signs) == 1
        return np.zeros((1, len(gains))) if alone else np.concatenate([_directions([own]) for own in signs])
    ways = found.x.reshape(len(signs), -1)
    return np.array([way * ((own @ way).max() > 1e-5) for own, way in zip(signs, ways, strict=True)])
