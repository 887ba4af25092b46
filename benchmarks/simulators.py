"""Problems whose models are costly to evaluate, with their optimal log determinants.

The optima come from a separate computation, not from this package.
"""

import jax
import jax.numpy as jnp
import numpy as np
from problems import WARFARIN, Study

import forlion_jax as fl

KINETICS = {"k": 0.04, "k2": 3e7, "k3": 1e4, "E": 5e4}


def robertson_rates(y, temperature, theta, xp=jnp):
    (a, b, c), (k, k2, k3, energy) = y, theta
    k1 = k * xp.exp(-energy / 8.314 * (1 / temperature - 1 / 300))
    return xp.array([-k1 * a + k3 * b * c, k1 * a - k2 * b**2 - k3 * b * c, k2 * b**2])


def robertson_responses(temperature, amount, times, theta):
    """Return A, 10,000 B and C at each of some rising times."""
    import diffrax

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, theta: robertson_rates(y, temperature, theta)),
        diffrax.Kvaerno5(),
        0.0,
        times[-1],
        None,
        jnp.array([amount, 0.0, 0.0]),
        theta,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-12),
        adjoint=diffrax.ForwardMode(),
    )
    return solution.ys * jnp.array([1, 1e4, 1])


def robertson():
    """Robertson's stiff kinetics, at a temperature and one time."""

    def mean(x, theta):
        return robertson_responses(x[0], 1.0, x[1:], theta)[0]

    space = fl.Space({"T": fl.Continuous(290, 330), "t": fl.Continuous(0.001, 100)})
    return Study(fl.Nonlinear(mean, parameters=list(KINETICS)), space, list(KINETICS.values()), -80.83392)


def robertson_times():
    """The same kinetics, with the first amount as a factor and three samples from each run."""

    def mean(x, theta):
        return robertson_responses(x[0], x[1], x[2:], theta)

    factors = {"T": fl.Continuous(290, 330), "A0": fl.Continuous(0.1, 1), "t": fl.Times([(0.001, 100)] * 3)}
    model = fl.Nonlinear(mean, parameters=list(KINETICS))
    return Study(model, fl.Space(factors), list(KINETICS.values()), -76.43947)


def fed_batch():
    """A culture that is fed at eight rates in turn, by Runge-Kutta steps in a `scan`."""

    def mean(feeds, theta):
        mu, saturation, gain, decay, inhibition = jnp.exp(theta)

        def rates(y, feed):
            cells, substrate, volume = y
            growth = mu * substrate / (saturation + substrate + substrate**2 / inhibition)
            dilution = feed / volume
            return jnp.array(
                [
                    (growth - decay - dilution) * cells,
                    -growth * cells / gain + dilution * (30 - substrate),
                    feed,
                ]
            )

        def step(y, feed):
            first = rates(y, feed)
            second = rates(y + 0.05 * first, feed)
            third = rates(y + 0.05 * second, feed)
            y = y + 0.1 / 6 * (first + 2 * second + 2 * third + rates(y + 0.1 * third, feed))
            return y, y

        return jax.lax.scan(step, jnp.array([1.0, 5.0, 1.0]), jnp.repeat(feeds, 20))[1][9::10, :2].T.ravel()

    lags = np.abs(np.arange(16)[:, None] - np.arange(16))
    model = fl.Nonlinear(
        mean, np.kron(np.diag([0.04, 0.01]), 0.7**lags), parameters=["mu", "Ks", "Y", "kd", "Ki"]
    )
    feeds = {f"F{j + 1}": fl.Continuous(0, 0.2) for j in range(8)}
    space = fl.Space(feeds, constraints=[" + ".join(feeds) + " <= 0.75"])
    return Study(model, space, np.log([0.3, 2, 0.5, 0.03, 40]), 31.48804)


def absorbed(x, phi):
    """Return warfarin's concentrations, from the ODE of one compartment after a dose by mouth."""
    import diffrax

    def rates(t, y, phi):
        return jnp.array([-phi["KA"] * y[0], phi["KA"] * y[0] - phi["CL"] / phi["V"] * y[1]])

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        diffrax.Tsit5(),
        0.0,
        120.0,
        None,
        jnp.array([x["dose"], 0.0]),
        phi,
        saveat=diffrax.SaveAt(ts=x["t"]),
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-10),
        adjoint=diffrax.ForwardMode(),
    )
    return solution.ys[:, 1] / phi["V"]


def warfarin_ode():
    model = fl.Population(absorbed, ["CL", "V", "KA"], random=["CL", "V", "KA"])
    space = fl.Space({"dose": fl.Continuous(0, 100), "t": fl.Times([(0, 120)] * 8)})
    return model, space, WARFARIN | {"var(proportional)": 0.01, "var(additive)": 0.25}
