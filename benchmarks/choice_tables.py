"""Choice sets from a long table of products, beside swapping one product at a time from random starts."""

import numpy as np
from harness import figure, header, row, timed
from problems import products
from scipy.special import softmax

import forlion_jax as fl

SETS, SIZE, STARTS = 50, 4, 5


def roots(rows, theta):
    chances = softmax(rows @ theta, axis=-1)[..., None]
    return np.sqrt(chances) * (rows - (chances * rows).sum(axis=-2, keepdims=True))


def information(rows, theta):
    stacked = roots(rows, theta).reshape(-1, len(theta))
    return stacked.T @ stacked


def d_error(rows, theta):
    return np.exp(-np.linalg.slogdet(information(rows, theta))[1] / len(theta))


def swapped(rows, theta, seed):
    """The modified Fedorov exchange, until no swap gains."""
    chosen, before = np.random.default_rng(seed).integers(len(rows), size=(SETS, SIZE)), None
    while not np.array_equal(chosen, before):
        before = chosen.copy()
        for i, j in np.ndindex(SETS, SIZE):
            inverse = np.linalg.inv(information(rows[np.delete(chosen, i, axis=0)], theta))
            (trials := np.tile(rows[chosen[i]], (len(rows), 1, 1)))[:, j] = rows
            added = roots(trials, theta)
            chosen[i, j] = np.linalg.det(np.eye(SIZE) + added @ inverse @ added.mT).argmax()
    return d_error(rows[chosen], theta)


def main():
    table, rows, theta = products(1932, 12)
    sets = fl.Space.from_table(table).sets(SIZE)
    header("Method", "Time, s", "D-error")
    solving, design = timed(fl.optimal_design, fl.Choice.from_formula(".", sets), sets, theta)
    found = [timed(lambda seed=seed: fl.exact_design(design, SETS, seed=seed)) for seed in range(STARTS)]
    sheets = [exact.run_sheet().merge(table.reset_index(), how="left")["index"] for _, exact in found]
    ours = [d_error(rows[sheet].reshape(SETS, SIZE, -1), theta) for sheet in sheets]
    seconds = np.median([seconds for seconds, _ in found])
    row("forlion-jax", f"{figure(solving)} + {figure(seconds)}", f"{min(ours):.5f} to {max(ours):.5f}")
    times, theirs = zip(*(timed(swapped, rows, theta, seed) for seed in range(STARTS)), strict=True)
    row("swaps from one random start", figure(np.median(times)), f"{min(theirs):.5f} to {max(theirs):.5f}")


if __name__ == "__main__":
    main()
