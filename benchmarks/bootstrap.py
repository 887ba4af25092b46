"""1,000 bootstrap fits of a logit model, beside a loop over statsmodels."""

import statistics

import jax.numpy as jnp
import numpy as np
import problems
import statsmodels.api as sm
from harness import figure, header, row, timed
from scipy.special import expit

import forlion_jax as fl

DRAWS = 1000


def pilots():
    """Each with its model, space, settings and trials."""
    rng, esd = np.random.default_rng(0), problems.esd()
    doses = fl.Space({"dose": fl.Continuous(0, 200)})
    line = fl.GLM.from_formula("dose", doses), doses, [-3, 0.04]
    yield "7 doses of 50 units, p = 2", *line, np.linspace(20, 140, 7)[:, None], 50
    yield "200 single units, p = 2", *line, rng.uniform(0, 200, (200, 1)), 1
    settings = np.column_stack([rng.uniform(25, 30, 500), rng.choice([-1.0, 1.0], (500, 4))])
    yield "esd, 32 settings of 40 units, p = 7", *esd[:3], settings[:32], 40
    yield "esd, 500 single units, p = 7", *esd[:3], settings, 1


def loop(exog, chances, trials, start):
    """The faster of statsmodels' models for these data, started at the estimate, as ours is."""
    rng, estimates = np.random.default_rng(0), []
    for successes in rng.binomial(trials, chances, (DRAWS, len(exog))):
        if trials == 1:
            model = sm.Logit(successes, exog, check_rank=False)
        else:
            model = sm.GLM(np.column_stack([successes, trials - successes]), exog, sm.families.Binomial())
        result = model.fit(start_params=start, disp=0, warn_convergence=False)
        estimates += [result.params] if result.converged else []
    return np.array(estimates)


def main():
    header("Pilot", "forlion-jax, s", "statsmodels, s", "Ratio", "Spread, ours over theirs")
    for name, model, space, theta, settings, trials in pilots():
        exog = np.array([model.hfunc(jnp.asarray(point)) for point in settings], float)
        successes = np.random.default_rng(1).binomial(trials, expit(exog @ theta))
        data = dict(zip(space.names, settings.T, strict=True)) | {"y": successes}
        fit = fl.fit(model, space, data, "y", trials=trials)
        spread = fit.bootstrap(DRAWS).matrix.std(axis=0)
        chances = expit(exog @ fit.theta) if trials == 1 else successes / trials
        ours, theirs = [], []
        for _ in range(3):
            ours += [timed(fit.bootstrap, DRAWS, seed)[0] for seed in range(5)]
            seconds, estimates = timed(loop, exog, chances, trials, fit.theta)
            theirs.append(seconds)
        a, b = statistics.median(ours), statistics.median(theirs)
        row(name, figure(a), figure(b), figure(b / a), f"{np.mean(spread / estimates.std(axis=0)):.2f}")


if __name__ == "__main__":
    main()
