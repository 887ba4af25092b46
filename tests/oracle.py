"""Information and sensitivities in plain NumPy and SciPy, sharing no code with the package."""

import itertools

import numpy as np
from scipy import optimize, stats

DISTRIBUTIONS = {
    "logit": stats.logistic,
    "probit": stats.norm,
    "cloglog": stats.gumbel_l,
    "loglog": stats.gumbel_r,
    "cauchit": stats.cauchy,
}


def weight(link, eta):
    if link in ("log", "identity"):
        return np.exp(eta) if link == "log" else np.ones_like(eta)
    family = DISTRIBUTIONS[link]
    with np.errstate(all="ignore"):
        return np.nan_to_num(
            np.exp(2 * family.logpdf(eta) - family.logcdf(eta) - family.logsf(eta)), posinf=0
        )


def glm_rows(h, link, thetas, points, shares=None):
    """sqrt(mean weight) * h, a row for each point. `h` takes the coordinates as whole columns."""
    rows = np.column_stack(np.broadcast_arrays(*h(*np.asarray(points, float).T)))
    weights = np.average(weight(link, rows @ np.atleast_2d(thetas).T), axis=1, weights=shares)
    return rows * np.sqrt(weights)[:, None]


def glm_information(h, link, thetas, points, weights, shares=None):
    rows = glm_rows(h, link, thetas, points, shares)
    return rows.T @ (rows * np.asarray(weights)[:, None])


def glm_bound(h, link, thetas, design, candidates):
    """The equivalence theorem's bound, from the sensitivity at every candidate."""
    matrix = glm_information(h, link, thetas, design.points, design.weights)
    rows = glm_rows(h, link, thetas, candidates)
    return len(matrix) / np.sum(rows * np.linalg.solve(matrix, rows.T).T, axis=1).max()


def log_det(matrix):
    return np.linalg.slogdet(matrix)[1]


def lattice(*axes):
    return np.array(list(itertools.product(*axes)), dtype=float)


def two_point_optimum(link):
    """The linear predictors of the D-optimal design for a + bx on the whole line."""

    def loss(eta):
        return -np.log(weight(link, eta).prod() * (eta[0] - eta[1]) ** 2)

    options = {"xatol": 1e-10, "fatol": 1e-14}
    return np.sort(optimize.minimize(loss, [-1.0, 1.0], method="Nelder-Mead", options=options).x)


def esd_h(voltage, lot_a, lot_b, esd, pulse):
    return voltage, lot_a, lot_b, esd, pulse, esd * pulse, 1.0


def gradients(mean, theta, points):
    """By complex steps, a row for each point. `mean(x, theta)` takes the coordinates as whole columns."""
    theta, columns = np.asarray(theta, float), np.asarray(points, float).reshape(len(points), -1).T
    steps = np.diag(1e-30j * np.where(theta, theta, 1))
    return np.column_stack([np.imag(mean(columns, theta + h)) / h.sum().imag + 0 * columns[0] for h in steps])


def information(rows, weights):
    return rows.T @ (rows * np.asarray(weights)[:, None])


def least_variance(rows, target):
    """The best variance of target @ theta among designs on these rows, by Elfving's linear programme."""
    scales = np.abs(rows).max(axis=0)
    size = np.abs(target / scales).max()
    signed = np.vstack([rows, -rows]) / scales
    return (
        size * optimize.linprog(np.ones(len(signed)), A_eq=signed.T, b_eq=target / scales / size).fun
    ) ** 2


def variance(rows, weights, target, region=None):
    """That of target @ theta, for a design that may be singular; infinite if it is not estimable."""
    scales = np.abs(rows if region is None else region).max(axis=0)
    root = (rows * np.sqrt(np.asarray(weights) / np.sum(weights))[:, None] / scales).T
    solved = np.linalg.lstsq(root, target / scales, rcond=1e-12)[0]
    missed = np.abs(root @ solved - target / scales).max() > 1e-7 * np.abs(target / scales).max()
    return np.inf if missed else solved @ solved


def compartment(x, theta):
    return theta[2] * (np.exp(-theta[1] * x[0]) - np.exp(-theta[0] * x[0]))
