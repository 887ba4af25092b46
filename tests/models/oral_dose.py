"""One compartment after a dose by mouth, as an ODE."""

import diffrax
import jax.numpy as jnp


def solved(x, phi):
    term = diffrax.ODETerm(
        lambda t, y, _: jnp.array([-phi["KA"] * y[0], phi["KA"] * y[0] - phi["CL"] / phi["V"] * y[1]])
    )
    options = {
        "saveat": diffrax.SaveAt(ts=x["t"]),
        "stepsize_controller": diffrax.PIDController(1e-11, 1e-11),
    }
    found = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 120, 0.1, jnp.array([x["dose"], 0]), **options)
    return found.ys[:, 1] / phi["V"]
