"""Draws sensitivity.png, for the README's first example: `python docs/images/sensitivity.py`."""

from pathlib import Path

import jax.numpy as jnp

import forlion_jax as fl

space = fl.Space({"dose": fl.Continuous(0, 200), "lot": fl.Discrete([-1, 1])})
model = fl.GLM(lambda x: jnp.array([1.0, x[0], x[1], x[0] * x[1]]), link="logit")
design = fl.optimal_design(model, space, theta=[-3, 0.04, 0.5, 0.01])

figure = design.plot_sensitivity()
figure.set_size_inches(8, 2.8)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
