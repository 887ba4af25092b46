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
        self.roots, self.targets = (
            lambda points: roots(points) @ basis,
            np.linalg.qr(targets @ basis, mode="r"),
        )
        # Every design gets a trace of the sample, so that a singular one has a score too.
        self.added = np.concatenate(
            [stacked(made @ basis, 1), 1e-4 * np.eye(len(basis[0])) + 0 * basis], axis=1
        )

    def score_and_metric(self, roots, weights, trace=True):
        """The score's slope in a point's weight is |root @ metric|^2."""
        added = self.added if trace else self.added[:, : -roots.shape[-1]]
        inverse = np.linalg.inv(
            np.linalg.qr(np.concatenate([stacked(roots, weights), added], axis=1), mode="r")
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
            peaks = climbed(heights, points, sample, nudge)
            top, rivals = heights(peaks).max(), np.vstack([points, peaks])
            start, limits = np.pad(weights, (0, len(peaks))), np.ones(len(rivals))
        rival = self._best_score(self.roots(rivals), 0.98 * start + 0.02 * limits / limits.sum(), limits)
        bound = None if singular else 1 / (1 + top - weights @ heights(points))
        return min(np.exp(score - rival), 1.0), bound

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


def climbed(heights, points, sample, nudge):
    """Peaks of `heights`, by ever smaller random moves from the design's points and the sample's highest."""
    highest = np.argsort(-heights(sample))[: len(sample) // 8 + 1 : len(sample) // 400 + 1]
    peaks = np.vstack([points, sample[highest]])
    for distance in np.geomspace(0.1, 1e-7, 28):
        tried = np.concatenate(
            [peaks[None], nudge(np.tile(peaks, (24, 1)), distance).reshape(24, *peaks.shape)]
        )
        best = heights(tried.reshape(-1, peaks.shape[1])).reshape(25, -1).argmax(axis=0)
        peaks = tried[best, np.arange(len(peaks))]
    return peaks


def maximin_efficiency(judges, optima, points, weights, nudge):
    """Against the best rival found. Each draw has a judge, and `optima` has its own best score."""

    def measured(roots, shares):
        """For each draw: the log efficiency, and the metric."""
        pairs = [
            judge.score_and_metric(own, shares.clip(0)) for judge, own in zip(judges, roots, strict=True)
        ]
        return np.array([score for score, _ in pairs]) - optima, [metric for _, metric in pairs]

    def roots_at(at):
        return [judge.roots(at) for judge in judges]

    def slopes(roots, metrics):
        return np.array([np.square(r @ m).sum(axis=(1, 2, 3)) for r, m in zip(roots, metrics, strict=True)])

    (scores, metrics), rivals, count = measured(roots_at(points), weights), points, len(judges)
    for _ in range(3):
        # The least favourable weights on the draws make the highest point that is known lowest.
        known = slopes(roots_at(np.vstack([rivals, judges[0].sample[:500]])), metrics).T + scores
        least_favourable = optimize.linprog(
            np.eye(count + 1)[-1],
            np.column_stack([known, -np.ones(len(known))]),
            np.zeros(len(known)),
            [[1] * count + [0]],
            [1],
            [(0, None)] * count + [(None, None)],
        ).x[:-1]

        def heights(at, shares=least_favourable):
            return shares @ slopes(roots_at(at), metrics)

        peaks = climbed(heights, points, judges[0].sample, nudge)
        rivals = np.vstack([rivals, peaks[np.argsort(-heights(peaks))[:40]]])
    roots, last = roots_at(rivals), np.eye(len(rivals) + 1)[-1]
    above_the_floor = {
        "type": "ineq",
        "fun": lambda v: measured(roots, v[:-1])[0] - v[-1],
        "jac": lambda v: np.column_stack([slopes(roots, measured(roots, v[:-1])[1]), -np.ones(count)]),
    }
    found = (
        optimize.minimize(
            lambda v: (-v[-1], -last),
            np.append(
                0.98 * np.pad(weights, (0, len(rivals) - len(points))) + 0.02 / len(rivals),
                scores.min() - 0.1,
            ),
            jac=True,
            bounds=[(0, 1)] * len(rivals) + [(None, None)],
            constraints=[above_the_floor, optimize.LinearConstraint(1 - last, 1, 1)],
            tol=1e-13,
            options={"maxiter": 150},
        )
        .x[:-1]
        .clip(0)
    )
    return min(np.exp(scores.min() - measured(roots, found / found.sum())[0].min()), 1.0)


def stacked(roots, weights):
    """One root for each group."""
    return np.concatenate(roots * np.sqrt(np.reshape(weights, (-1, 1, 1, 1))), axis=1)
