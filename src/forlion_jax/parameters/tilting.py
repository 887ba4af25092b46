"""The least change to the weights of some draws, in relative entropy, that gives them other means."""

import numpy as np
from jaxtyping import Float

# A mean may be missed by this times its multiplier, so that one that is out of reach does no harm.
_SLACK = 1e-7


def tilted(
    weights: Float[np.ndarray, " draws"], values: Float[np.ndarray, "draws means"], wanted: np.ndarray
) -> Float[np.ndarray, " draws"]:
    """Return the weights' factors, exp(values @ multipliers), that give `values` the `wanted` means.

    The multipliers minimise a convex function, whose gradient is what the means miss. Newton's method finds
    them.
    """
    from scipy.special import logsumexp, softmax

    logs, values = np.log(weights + 1e-300), values - wanted

    def dual(multipliers: np.ndarray) -> float:
        """Return the function that the multipliers minimise."""
        return float(logsumexp(logs + values @ multipliers) + _SLACK * multipliers @ multipliers / 2)

    multipliers = np.zeros(len(wanted))
    for _ in range(30):
        shares = softmax(logs + values @ multipliers)
        centred, gradient = values - shares @ values, shares @ values + _SLACK * multipliers
        step = np.linalg.solve(centred.T * shares @ centred + _SLACK * np.eye(len(wanted)), gradient)
        if gradient @ step < 1e-15:
            break
        multipliers = min((multipliers - step / 4**k for k in range(6)), key=dual)
    return np.asarray(np.exp(np.maximum(values @ multipliers - dual(multipliers), -30)))
