"""The best values nearby, for the continuous factors that have no grid, by L-BFGS-B or SLSQP."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ...space.rows import row_keys
from .scoring import Arrangement, Scoring

# The step of a finite difference, in step scales. It is longer for an ODE, whose solution is noisy.
_STEP, _STEP_IF_COSTLY = 1e-5, 1e-2
_MOST_UNDER_A_BUDGET = 400  # unknowns, since the time of SLSQP grows with their cube
_MARGIN = 1e-9  # the share of a budget that is left for the solver's error


def polished(scoring: Scoring, design: Arrangement) -> Arrangement:
    """Return the design with its continuous factors that have no grid moved to a local optimum.

    Rows that share a value move together. The design comes back unchanged under constraints, gaps between
    settings or limits on runs, and if the result breaks a rule or is no better.
    """
    from scipy.optimize import minimize

    layout, rules, region = scoring.layout, scoring.rules, scoring.rules.region
    free = np.flatnonzero((rules.grid.steps == 0) & ~layout.given[region.continuous])
    columns = np.array(region.continuous, int)[free]
    if not len(free) or region.constrained or rules.gaps.any() or rules.limited:
        return design
    unknowns = _unknowns(scoring, design, columns)
    _, first = np.unique(unknowns, return_index=True)
    low, high, scales = (
        np.tile(by_factor[free], len(unknowns))[first]
        for by_factor in (region.low, region.high, scoring.scales)
    )
    shares = np.bincount(unknowns.ravel(), design.counts.repeat(len(free))) / layout.n
    units, start = scales / np.sqrt(shares * scoring.size), design.points[:, columns].ravel()[first]
    clusters = scoring.clusters.labels[design.strata]
    p = scoring.size
    costly = scoring.problem.simulator is not None
    step = _STEP_IF_COSTLY if costly else _STEP

    def placed(changes: np.ndarray) -> np.ndarray:
        """Return the design's points after these scaled changes, with values close to a bound set to it."""
        points, values = design.points.copy(), start + changes * units
        values = np.where(
            values < low + 1e-12 * scales, low, np.where(values > high - 1e-12 * scales, high, values)
        )
        points[:, columns] = values[unknowns]
        return points

    def shifted(points: np.ndarray) -> Float[np.ndarray, "points 2 columns factors"]:
        """Return each point a step up and a step down in each of the columns."""
        steps = np.eye(points.shape[1])[columns] * step * scoring.scales[free, None]
        beside = points[:, None, None] + np.multiply.outer([1, -1], steps)
        beside[..., columns] = beside[..., columns].clip(region.low[free], region.high[free])
        return beside

    def gradient(beside: np.ndarray, per_run: np.ndarray) -> np.ndarray:
        """Return the gradient of a sum over the runs, from what one run adds at each `shifted` point."""
        above, below = per_run.reshape(len(beside), 2, -1).swapaxes(0, 1)
        lengths = (beside[:, 0] - beside[:, 1])[:, np.arange(len(columns)), columns]
        derivatives = design.counts[:, None] * (above - below) / np.where(lengths == 0, np.inf, lengths)
        return units * np.bincount(unknowns.ravel(), derivatives.ravel())

    def log_spending(changes: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log of the share of the budget that is spent after these changes, and its gradient."""
        assert scoring.budget is not None
        beside = shifted(points := placed(changes))
        share = float(scoring.budget.share(points, design.counts))
        return np.log(share), gradient(beside, scoring.budget.share(beside[..., None, :], np.ones(1))) / share

    def loss(changes: np.ndarray) -> tuple[float, np.ndarray]:
        """Return minus the criterion's value after these changes, and the gradient of that.

        The gradient comes from central differences of each row's sensitivity, taken about its block's
        estimated effects.
        """
        beside = shifted(points := placed(changes))
        roots = scoring.roots(
            np.concatenate([points[:, None], beside.reshape(len(points), -1, points.shape[1])], axis=1)
        )
        totals = scoring.totals(design._replace(points=points, roots=roots[:, 0]))
        evaluation = scoring.comparison.basis.at(totals.information)
        if not np.isfinite(evaluation.value):
            return 1e9, np.zeros(len(changes))
        rows = scoring.with_effects(design._replace(roots=roots[:, 1:].swapaxes(0, 1)))
        rows = (rows[..., -p:] - rows[..., :-p] @ totals.effects[clusters]).swapaxes(0, 1)
        sensitivities = evaluation.sensitivity(
            rows.reshape(-1, rows[0, 0].size // scoring.size, scoring.size)
        )
        if scoring.budget is None or scoring.budget.is_limit:
            return -evaluation.value, -gradient(beside, sensitivities)
        spent, rise = log_spending(changes)
        return scoring.size * spent - evaluation.value, scoring.size * rise - gradient(beside, sensitivities)

    bounds = np.column_stack([(low - start) / units, (high - start) / units])
    options = {"maxfun": 150, "ftol": 1e-12, "gtol": 1e-6, "maxcor": 20}
    options |= {"maxfun": 25, "ftol": 1e-7} if costly else {}
    method: dict[str, Any] = {"method": "L-BFGS-B", "options": options}
    if scoring.budget is not None and scoring.budget.is_limit and log_spending(0 * start)[1].any():
        if len(start) > _MOST_UNDER_A_BUDGET:
            return design
        within = {
            "type": "ineq",
            "fun": lambda changes: -_MARGIN - log_spending(changes)[0],
            "jac": lambda changes: -log_spending(changes)[1],
        }
        options = {"maxiter": options["maxfun"], "ftol": _MARGIN / 10}
        method = {"method": "SLSQP", "constraints": within, "options": options}
    result = minimize(loss, np.zeros(len(start)), jac=True, bounds=bounds, **method)
    moved = scoring.arranged(placed(result.x), design.counts, design.strata)
    spaced = rules.admitted(moved.points, layout.easy)[1].all()
    return moved if spaced and scoring.preference(moved) > scoring.preference(design) else design


def _unknowns(
    scoring: Scoring, design: Arrangement, columns: np.ndarray
) -> Int[np.ndarray, "points columns"]:
    """Return the index of the unknown in each row and each of these columns. Tied values share an index."""
    layout, points = scoring.layout, design.points

    def alike(labels: np.ndarray, factors: Any) -> np.ndarray:
        """Return the rows' labels; or under a cap, a label for each distinct value of some factors."""
        return np.unique(row_keys(points[:, factors]), return_inverse=True)[1] if layout.capped else labels

    owners = alike(np.arange(len(points)), slice(None))[:, None] * ~layout.shared[columns]
    for hard, labels in layout.plots:
        owners[:, hard[columns]] = alike(labels[design.strata], hard)[:, None]
    return np.unique(owners * len(columns) + np.arange(len(columns)), return_inverse=True)[1].reshape(
        owners.shape
    )
