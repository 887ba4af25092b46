"""Potential terms: those that may be in the model, and which a design should be able to reveal.

DuMouchel and Jones (1994) give each a normal prior about 0, under which it moves the response by about one
standard deviation of the errors over its range. A Bayesian D-optimal design then guards against them with as
few runs as the primary terms need.
"""

from collections.abc import Collection

import numpy as np
from jaxtyping import Float

from ..study.study import Study
from .effects import Effects


def potential_precision(study: Study, primary: Collection[str]) -> Float[np.ndarray, "parameters parameters"]:
    """Return the prior precision of a model's parameters, in which only the `primary` ones are free.

    Each potential term is taken as what it adds to the simpler ones, so units and origins do not matter.
    """
    effects, precision = Effects(study), np.zeros((study.size, study.size))
    contrasts, names = effects.contrasts(), study.names or ()
    for effect in effects.each:
        if not any(names[j] in primary for j in effect.columns):
            root = np.ptp(effect.values, axis=0)[:, None] * contrasts[effect.name]
            precision += root.T @ root
    return precision
