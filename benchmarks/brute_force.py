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
        roots: from points to the roots of their information, of shape (points, groups, rows, p).
        targets: for each group, the gradients of the quantities whose determinant or trace counts.
        made: the roots of runs already made, for each new run.
        sample: points that cover the region.
    """

    def __init__(self, roots, targets, determinant, made, sample):
        self.sample, self.determinant = sample, determinant
        basis = np.linalg.inv(np.linalg.qr(stacked(roots(sample[:500]), 1 / len(sample[:500])), mode="r"))
        self.roots, self.targets = lambda points: roots(points) @ basis, targets @ basis
        # Every design gets a trace of the sample, so that a singular one has a score too.
        self.added = np.concatenate(
            [stacked(made @ basis, 1), 1e-4 * np.eye(len(basis[0])) + 0 * basis], axis=1
        )

    def score_and_metric(self, roots, weights, trace=True):
        """The score's slope in a point's weight is |root @ metric|^2."""
        inverse = np.linalg.inv(
            np.linalg.qr(
                np.concatenate(
                    [stacked(roots, weights), self.added[:, : None if trace else -roots.shape[-1]]], axis=1
                ),
                mode="r",
            )
        )
        aimed, self.singular = self.targets @ inverse, np.abs(inverse).max() > 100
        if self.determinant:
            axes, factor = np.linalg.qr(aimed.mT)
            diagonals = np.abs(factor.diagonal(0, 1, 2))
            return -2 * np.log(diagonals).mean(), inverse @ axes / np.sqrt(diagonals.size)
        total = np.square(aimed).sum()
        return -np.log(total), inverse @ aimed.mT / np.sqrt(total)

    def check(self, points, weights, nudge, caps=None):
        """Its efficiency against the best rival found; and the equivalence theorem's bound, unless singular.

        `nudge(points, distance)` gives feasible points near those.
        """
        score, metric = self.score_and_metric(self.roots(points), weights)
        singular, sample = self.singular, self.sample
        if not singular:
            metric = self.score_and_metric(self.roots(points), weights, trace=False)[1]

        def heights(at):
            return np.square(self.roots(at) @ metric).sum(axis=(1, 2, 3))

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
        rival = self._best_score(self.roots(rivals), 0.98 * start + 0.02 * limits / limits.sum(), limits)
        return min(np.exp(score - rival), 1.0), None if singular else 1 / (
            1 + top - weights @ heights(points)
        )

    def _best_score(self, roots, start, limits):
        def loss(weights):
            score, metric = self.score_and_metric(roots, weights.clip(0))
            return -score, -np.square(roots @ metric).sum(axis=(1, 2, 3))

        total = {"type": "eq", "fun": lambda weights: weights.sum() - 1, "jac": np.ones_like}
        options = {
            "bounds": np.column_stack([0 * limits, limits]),
            "constraints": total,
            "options": {"maxiter": 150},
        }
        found = optimize.minimize(loss, start, jac=True, tol=1e-13, **options).x.clip(0)
        return -loss(found / max(found.sum(), 1))[0]


def stacked(roots, weights):
    """One root for each group."""
    return np.concatenate(roots * np.sqrt(np.reshape(weights, (-1, 1, 1, 1))), axis=1)
