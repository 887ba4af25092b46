"""Whether counts are separated, so that the likelihood rises for ever along some direction."""

import numpy as np

from .likelihoods import Counts


def escape(likelihood: Counts, seen: np.ndarray) -> np.ndarray | None:
    """Such a direction, by a linear program. Only which counts are above 0 matters: `seen`, (J, m)."""
    from scipy.optimize import linprog

    rows, link = np.asarray(likelihood.rows), likelihood.link
    if link.poisson:
        signs = np.vstack([-rows[:, 0], rows[seen[0], 0]])
    else:
        blocks = (link.favours(j, rows.shape[1]) @ rows[at] for j, at in enumerate(seen))
        signs = np.vstack([block.reshape(-1, rows.shape[2]) for block in blocks])
    signs /= np.linalg.norm(signs, axis=1, keepdims=True) + 1e-300
    found = linprog(-signs.sum(axis=0), A_ub=-signs, b_ub=np.zeros(len(signs)), bounds=(-1, 1))
    return found.x if found.success and (signs @ found.x).max() > 1e-5 else None
