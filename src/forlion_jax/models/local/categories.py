"""MLM links. Each gives the information about the J - 1 logits, in a form where nothing cancels."""

import copyreg
import itertools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid, log_softmax, sigmoid, softmax
from jaxtyping import Float

from . import links
from .links import Link, beats_the_rest, logit


def _eye(eta: jax.Array, offset: int = 0) -> np.ndarray:
    """Return a boolean mask of the diagonal at `offset`, in a matrix with a row for each logit."""
    return np.eye(len(eta), k=offset, dtype=bool)


def baseline(eta: Float[jax.Array, " logits"]) -> Float[jax.Array, "logits logits"]:
    """Return the information about the baseline-category logits, eta[j] = log(p[j] / p[J]).

    It is diag(p) - pp', the covariance of the indicators of the first J - 1 categories.
    """
    chances = _baseline_chances(eta)
    complements = jnp.where(np.eye(len(eta), len(chances), dtype=bool), 0.0, chances[None]).sum(axis=1)
    return chances[:-1, None] * jnp.where(_eye(eta), complements[:, None], -chances[None, :-1])


def adjacent(eta: Float[jax.Array, " logits"]) -> Float[jax.Array, "logits logits"]:
    """Return the information about the adjacent-category logits, eta[j] = log(p[j] / p[j + 1]).

    It is the covariance of the indicators of y <= j.
    """
    upto = np.tri(len(eta), len(eta) + 1, dtype=bool)
    chances = _adjacent_chances(eta)
    below = jnp.where(upto, chances[None], 0.0).sum(axis=1)
    above = jnp.where(upto, 0.0, chances[None]).sum(axis=1)
    return jnp.where(upto[:, :-1], jnp.outer(above, below), jnp.outer(below, above))


def continuation(eta: Float[jax.Array, " logits"]) -> Float[jax.Array, "logits logits"]:
    """Return the information about the continuation-ratio logits, eta[j] = log(P(y = j) / P(y > j)).

    It is diagonal: each stage is a logistic regression on the units that reach it.
    """
    odds = jnp.exp(jnp.where(eta > 0, -eta, eta))  # one exponential serves, and no logarithm, which is slow
    likelier = 1 / (1 + odds)
    passing = jnp.where(eta > 0, odds * likelier, likelier)
    reach = [*itertools.accumulate(jnp.unstack(passing)[:-1], operator.mul, initial=jnp.ones_like(eta[0]))]
    return jnp.where(_eye(eta), (jnp.stack(reach) * odds * likelier**2)[None], 0.0)


def cumulative(eta: Float[jax.Array, " logits"]) -> Float[jax.Array, "logits logits"]:
    """Return the information about the cumulative logits, eta[j] = log(P(y <= j) / P(y > j)).

    It is tridiagonal. It is NaN unless the logits rise, since a category would have no positive probability.
    """
    below, above = log_sigmoid(eta), log_sigmoid(-eta)
    gaps = jnp.diff(eta)
    # Category j + 1 has probability P(y <= j + 1) P(y > j) / closeness[j].
    closeness = jnp.where(gaps > 0, -1 / jnp.expm1(-gaps), jnp.nan)
    from_below = jnp.concatenate([jnp.exp(above[:1]), jnp.exp(jnp.diff(above)) * closeness])
    from_above = jnp.concatenate([jnp.exp(-jnp.diff(below)) * closeness, jnp.exp(below[-1:])])
    beside = jnp.append(-jnp.exp(below[:-1] + above[1:]) * closeness, 0.0)
    upper = jnp.where(_eye(eta, 1), beside[:, None], 0.0)
    return jnp.diag(logit(eta) * (from_below + from_above)) + upper + upper.T


def _baseline_terms(eta: jax.Array) -> jax.Array:
    """Return the log probability of each category, from baseline-category logits."""
    return log_softmax(jnp.append(eta, 0.0))


def _baseline_chances(eta: jax.Array) -> jax.Array:
    """Return the probability of each category, from baseline-category logits."""
    return softmax(jnp.append(eta, 0.0))


def _against_the_last(eta: jax.Array) -> jax.Array:
    """Convert adjacent-category logits to logits against the last category."""
    return jnp.where(np.tri(len(eta), k=-1, dtype=bool), 0.0, eta[None]).sum(axis=1)


def _adjacent_chances(eta: jax.Array) -> jax.Array:
    """Return the probability of each category, from adjacent-category logits."""
    return _baseline_chances(_against_the_last(eta))


def _continuation_terms(eta: jax.Array) -> jax.Array:
    """Return the log probability of each category, from continuation-ratio logits."""
    return jnp.append(log_sigmoid(eta), 0.0) + jnp.pad(jnp.cumsum(log_sigmoid(-eta)), (1, 0))


def _cumulative_chances(eta: jax.Array) -> jax.Array:
    """Return the probability of each category, from cumulative logits."""
    return jnp.diff(sigmoid(eta), prepend=0.0, append=1.0)


def _cumulative_terms(eta: jax.Array) -> jax.Array:
    """Return the log probability of each category, from cumulative logits."""
    ends = jnp.append(log_sigmoid(eta), 0.0) + jnp.pad(log_sigmoid(-eta), (1, 0))
    return ends + jnp.pad(jnp.log(-jnp.expm1(-jnp.diff(eta))), 1)


def _up_to(j: int, logits: int) -> np.ndarray:
    """Return the matrix A for which A d >= 0 says that logit j does not fall, and none before it rises."""
    return np.diag(np.where(np.arange(logits) == j, 1.0, -1.0))[: j + 1]


LINKS = {
    "baseline": Link(baseline, _baseline_chances, _baseline_terms),
    "cumulative": Link(
        cumulative, _cumulative_chances, _cumulative_terms, lambda j, r: _up_to(j, r)[max(j - 1, 0) :], True
    ),
    "adjacent": Link(
        adjacent,
        _adjacent_chances,
        lambda eta: _baseline_terms(_against_the_last(eta)),
        lambda j, r: beats_the_rest(j, r) @ np.tri(r).T,
    ),
    "continuation": Link(
        continuation, lambda eta: jnp.exp(_continuation_terms(eta)), _continuation_terms, _up_to
    ),
}

_EVERY_LINK = links.LINKS | LINKS


def _link(name: str) -> Link:
    """Return the GLM or MLM link with this name."""
    return _EVERY_LINK[name]


def _reduced(link: Link) -> tuple[Any, ...]:
    """Return how to pickle a link: by name or by family, since it is known by its functions' identity."""
    if link.family is not None:
        return link.family.link, ()
    return _link, (next(name for name, candidate in _EVERY_LINK.items() if candidate == link),)


copyreg.pickle(Link, _reduced)
