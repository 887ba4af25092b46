"""The flies problem as a `Likelihood`, beside the built-in model."""

import statistics

import jax
import jax.numpy as jnp
import problems
from harness import figure, header, row, timed

import forlion_jax as fl


def main():
    flies = problems.flies()

    def log_density(y, x, theta):
        logits = flies.model.hfunc(x) @ theta
        stops, passes = jax.nn.log_sigmoid(logits), jax.nn.log_sigmoid(-logits)
        return jnp.array([stops[0], passes[0] + stops[1], passes.sum()])[y.astype(int)]

    header("Model", "Warm, s", "Log det")
    medians = []
    for model in flies.model, fl.Likelihood(log_density, [0, 1, 2]):
        runs = [timed(fl.optimal_design, model, flies.space, flies.theta, seed=seed) for seed in range(12)]
        medians.append(statistics.median(seconds for seconds, _ in runs[1:]))
        row(type(model).__name__, figure(medians[-1]), f"{min(design.log_det for _, design in runs):.6f}")
    print(f"\nThe Likelihood takes {medians[1] / medians[0]:.2f} times as long.")


if __name__ == "__main__":
    main()
