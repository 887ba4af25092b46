"""Judging a design in plain NumPy and SciPy, with no code of the package's."""

import numpy as np
from scipy import optimize, stats

BINARY = {
    "logit": stats.logistic,
    "probit": stats.norm,
    "cloglog": stats.gumbel_l,
    "loglog": stats.gumbel_r,
    "cauchit": stats.cauchy,
}


def glm_weight(link, eta):
    if link not in BINARY:
        return np.exp(eta) if link == "log" else np.ones_like(eta)
    with np.errstate(all="ignore"):
        family = BINARY[link]
        return np.nan_to_num(
            np.exp(2 * family.logpdf(eta) - family.logcdf(eta) - family.logsf(eta)), posinf=0
        )


def chances(link, first, second):
    """Of three categories, from two logits."""
    if link in ("baseline", "adjacent"):
        odds = np.exp([first + second * (link == "adjacent"), second, 0 * first])
        return odds / odds.sum(axis=0)
    (a, not_a), (b, not_b) = ((1 / (1 + np.exp(-eta)), 1 / (1 + np.exp(eta))) for eta in (first, second))
    return np.array(
        [
            a,
            b * not_a - a * not_b if link == "cumulative" else not_a * b,
            not_b if link == "cumulative" else not_a * not_b,
        ]
    )


def jacobian(function, theta):
    """By complex steps, along a last axis."""
    steps = np.diag(1e-30 * np.abs(theta))
    return np.stack([function(theta + 1j * step).imag / step.sum() for step in steps], axis=-1)


class Judge:
    """Scores are logs of efficiencies, up to a constant.

    Args:
        information: from points to matrices, of shape (points, groups, p, p).
        targets: for each group, the gradients of the quantities whose determinant or trace counts.
        made: the information of runs already made, for each new run.
    """

    def __init__(self, information, targets, determinant, made):
        self.information, self.targets, self.determinant, self.made = information, targets, determinant, made

    def score_and_gradient(self, matrices):
        scales = np.sqrt(np.einsum("gii->gi", matrices := matrices + self.made))[:, None] + 1e-150
        balanced = matrices / scales / scales.mT
        self.conditioning = (1 / np.linalg.cond(balanced)).min()
        solved = (
            np.linalg.solve(balanced + 1e-14 * np.eye(len(balanced[0])), (self.targets / scales).mT)
            / scales.mT
        )
        covariances = self.targets @ solved
        if self.determinant:
            count = covariances.shape[1]
            gradient = solved @ np.linalg.solve(covariances, solved.mT) / count / len(matrices)
            return -np.linalg.slogdet(covariances)[1].mean() / count, gradient
        total = np.einsum("gii->", covariances)
        return -np.log(total), solved @ solved.mT / total

    def check(self, points, weights, sample, nudge, caps=None):
        """Its efficiency against the best rival found; and the equivalence theorem's bound, unless singular.

        `sample` covers the region, and `nudge(points, distance)` gives feasible points near those.
        """
        own = self.information(points)
        score, gradient = self.score_and_gradient(np.tensordot(weights, own, 1))
        sound, level = self.conditioning > 1e-8, np.einsum("m,mgij,gij->", weights, own, gradient)

        def heights(at):
            return np.einsum("mgij,gij->m", self.information(at), gradient)

        if caps is not None:
            order = np.argsort(-(found := heights(sample)))
            top = np.diff(np.minimum(np.cumsum(caps[order]), 1), prepend=0) @ found[order]
            rivals, limits = sample, caps
            start = np.array([weights[(points == row).all(axis=1)].sum() for row in sample])
        else:
            peaks = np.vstack(
                [
                    points,
                    sample[np.argsort(-heights(sample))[: len(sample) // 8 + 1 : len(sample) // 400 + 1]],
                ]
            )
            for distance in np.geomspace(0.1, 1e-7, 28):
                tried = np.concatenate(
                    [peaks[None], nudge(np.tile(peaks, (24, 1)), distance).reshape(24, *peaks.shape)]
                )
                best = heights(tried.reshape(-1, peaks.shape[1])).reshape(25, -1).argmax(axis=0)
                peaks = tried[best, np.arange(len(peaks))]
            top, rivals = heights(peaks).max(), np.vstack([points, peaks])
            start, limits = np.pad(weights, (0, len(peaks))), np.ones(len(rivals))
        rival = self._best_score(
            self.information(rivals), 0.98 * start + 0.02 * limits / limits.sum(), limits
        )
        return min(np.exp(score - rival), 1.0), 1 / (1 + top - level) if sound else None

    def _best_score(self, matrices, start, limits):
        def loss(weights):
            score, gradient = self.score_and_gradient(np.tensordot(weights, matrices, 1))
            return -score, -np.einsum("mgij,gij->m", matrices, gradient)

        total = {"type": "eq", "fun": lambda weights: weights.sum() - 1, "jac": np.ones_like}
        bounds = np.column_stack([np.full(len(limits), 1e-11), limits])
        found = optimize.minimize(
            loss, start, jac=True, bounds=bounds, constraints=total, tol=1e-13, options={"maxiter": 150}
        ).x
        return -loss(found / max(found.sum(), 1))[0]
