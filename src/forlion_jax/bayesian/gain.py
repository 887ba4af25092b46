"""The expected information gain of some runs, by nested Monte Carlo.

The gain is the mean, over simulated studies, of log p(y | theta) - log p(y). Each study's evidence p(y) is
found by importance sampling, from the prior and from Laplace approximations at the posterior's modes. With
the true theta among the draws, that gives a lower bound on the gain (Foster and others, 2020), which has no
ceiling as long as the modes are found. One more approximation, about the true theta, shows whether they were.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.special import logsumexp
from jaxtyping import Float

from ..backend.kernels import Kernel
from ..models.response_model import ResponseModel
from ..models.responses.base import Observed
from ..models.responses.distributions import Distribution
from .laplace import Proposal, laplace, standard_t
from .priors import FEW_DRAWS, Atoms, SmoothPrior

IMPOSSIBLE = -1e30  # This stands for a log-likelihood of minus infinity, whose differences would be NaN.
CEILING = 0.05  # An estimate whose `doubt` exceeds this many nats is at its ceiling.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sizes:
    """The sizes of the samples behind an estimate.

    Attributes:
        batches, studies: there are so many independent batches, each of so many simulated studies.
        contrasts: the draws from the prior that a batch shares. As many again serve to find the modes.
        modes, steps: the number of climbs to a mode, and the most steps in each.
        draws: the draws from each Laplace approximation.
        atoms: the most that are used of a prior's own draws.
    """

    batches: int
    studies: int = 64
    contrasts: int = 1024
    modes: int = 8
    steps: int = 16
    draws: int = 16
    atoms: int = 2**14


class Gains(NamedTuple):
    """Estimates of the gain, and how far each may be from it because the evidence is not exact."""

    value: jax.Array
    doubt: jax.Array


@Kernel
def gain_kernel(
    model: ResponseModel, prior: Atoms | SmoothPrior, points: jax.Array, key: jax.Array, sizes: Sizes
) -> tuple[jax.Array, jax.Array]:
    """Return each batch's estimate of the gain, and its doubt."""

    @jax.checkpoint
    def of_batch(key: jax.Array) -> Gains:
        return batch_gain(model, prior, points, key, sizes)

    return tuple(jax.lax.map(of_batch, jax.random.split(key, sizes.batches)))


def summary(batches: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the gain, its standard error with the doubt included, and whether it is at its ceiling."""
    values, doubts = batches
    doubt = abs(doubts.mean())
    error = (values.var(ddof=1) / len(values) + doubt**2) ** 0.5
    return values.mean(), error, doubt > CEILING


def batch_gain(
    model: ResponseModel, prior: Atoms | SmoothPrior, points: jax.Array, key: jax.Array, sizes: Sizes
) -> Gains:
    """Return the mean gain over one batch of simulated studies. It is differentiable in `points`."""
    studies = _under_atoms if isinstance(prior, Atoms) else _under_a_smooth_prior
    (values, doubts), log_weights = studies(model, prior, points, key, sizes)  # type: ignore[arg-type]
    # The weights are 1. Their derivatives are scores, which multiply each value less the others' mean.
    surprises = stop_gradient(values - values.mean()) * len(values) / (len(values) - 1)
    return Gains((values + surprises * log_weights).mean(), stop_gradient(doubts.mean()))


def distributions(model: ResponseModel, points: jax.Array, thetas: jax.Array) -> Distribution:
    """Return the distribution of each run under each theta, with those as the two leading axes."""
    return jax.vmap(jax.vmap(model.distribution, (None, 0)), (0, None))(points, thetas)


def log_likelihoods(each: Distribution, responses: jax.Array) -> Float[jax.Array, " draws"]:
    """Return the log-likelihood of all the runs' responses under each theta of `distributions`."""
    of_run = jax.vmap(lambda distribution, response: distribution.log_likelihood(response), (0, None))
    return possible(jax.vmap(of_run)(each, responses).sum(axis=0))


def possible(logs: jax.Array) -> jax.Array:
    """Return log-likelihoods with `IMPOSSIBLE` in place of minus infinity and of NaN."""
    return jnp.where(logs > IMPOSSIBLE, logs, IMPOSSIBLE)


def divergence(logs: Float[jax.Array, " draws"], log_weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the Kullback-Leibler divergence of a posterior from its prior, and each draw's share of it.

    The draws have the log-likelihoods `logs`, and stand for the prior with these log weights. The divergence
    is the posterior mean of log p(y | theta) - log p(y), which varies less than its value at the true theta.
    """
    logs -= stop_gradient(logs.max())
    log_evidence = logsumexp(logs + log_weights)
    shares = jnp.exp(logs + log_weights - log_evidence)
    return shares @ jnp.where(shares > 0, logs - log_evidence, 0.0), shares


def _under_atoms(
    model: ResponseModel, prior: Atoms, points: jax.Array, key: jax.Array, sizes: Sizes
) -> tuple[Gains, jax.Array]:
    """Return each study's gain and log weight, under a prior on finitely many values.

    The evidence is then an exact sum. But many values are a sample from some wider prior, whose gain is
    higher if the posterior keeps to one of them. The doubt is therefore the true value's posterior share.
    """
    thinning_key, truth_key, response_key = jax.random.split(key, 3)
    thetas, log_weights = prior.thetas, jnp.log(jnp.where(prior.weights > 0, prior.weights, 1.0))
    log_weights = jnp.where(prior.weights > 0, log_weights, IMPOSSIBLE)
    if len(thetas) > sizes.atoms:
        kept = jax.random.choice(thinning_key, len(thetas), (sizes.atoms,), p=stop_gradient(prior.weights))
        thetas, log_weights = thetas[kept], jax.nn.log_softmax(_only_derivative(log_weights[kept]))
    each = distributions(model, points, thetas)

    def study(truth: jax.Array, key: jax.Array) -> tuple[Gains, jax.Array]:
        draw = model.draw(points, thetas[truth], key)
        value, shares = divergence(log_likelihoods(each, draw.response), log_weights)
        value = jnp.where(jnp.isfinite(draw.response).all(), value, jnp.nan)
        log_weight = draw.log_weight.sum() + _only_derivative(log_weights[truth])
        return Gains(value, shares[truth] * (len(thetas) > FEW_DRAWS)), log_weight

    truths = jax.random.choice(
        truth_key, len(thetas), (sizes.studies,), p=jnp.exp(stop_gradient(log_weights))
    )
    return jax.vmap(study)(truths, jax.random.split(response_key, sizes.studies))


def _only_derivative(array: jax.Array) -> jax.Array:
    """Return zeros that have the array's derivative."""
    return array - stop_gradient(array)


def _under_a_smooth_prior(
    model: ResponseModel, prior: SmoothPrior, points: jax.Array, key: jax.Array, sizes: Sizes
) -> tuple[Gains, jax.Array]:
    """Return each study's gain and log weight, with the evidence from importance sampling."""
    prior_key, proposal_key, response_key = jax.random.split(key, 3)
    thetas_at = jax.vmap(prior.theta)
    truths, shared = jnp.split(prior.sample(prior_key, sizes.studies + 2 * sizes.contrasts), [sizes.studies])
    contrasts, starts = jnp.split(shared, 2)
    under_contrasts = distributions(model, points, thetas_at(contrasts))
    under_starts = stop_gradient(distributions(model, points, thetas_at(starts)))
    standard = standard_t(proposal_key, (sizes.modes + 1, sizes.draws), truths.shape[1])
    fixed_model, fixed_points = stop_gradient((model, points))

    def proposals_for(responses: jax.Array, truth: jax.Array) -> Proposal:
        """Climb from the likeliest of each group of starts, and last from the truth."""
        groups = starts.reshape(sizes.modes, -1, len(truth))
        likeliest = log_likelihoods(under_starts, responses).reshape(sizes.modes, -1).argmax(axis=1)
        observed = Observed(fixed_points, responses, jnp.ones(len(points)))
        from_start = jax.vmap(lambda start: laplace(fixed_model, prior, observed, start, sizes.steps))
        return from_start(jnp.vstack([groups[np.arange(sizes.modes), likeliest], truth]))

    def study(truth: jax.Array, key: jax.Array) -> tuple[Gains, jax.Array]:
        draw = model.draw(points, prior.theta(truth), key)
        proposals = proposals_for(stop_gradient(draw.response), truth)
        near = jnp.vstack([*jax.vmap(Proposal.placed)(proposals, standard), truth])
        under_near = distributions(model, points, thetas_at(near))
        logs = jnp.concatenate(
            [log_likelihoods(each, draw.response) for each in (under_contrasts, under_near)]
        )
        value, doubt = _between_bounds(prior, proposals, jnp.vstack([contrasts, near]), logs, sizes)
        return Gains(
            jnp.where(jnp.isfinite(draw.response).all(), value, jnp.nan), doubt
        ), draw.log_weight.sum()

    return jax.vmap(study)(truths, jax.random.split(response_key, sizes.studies))


def _between_bounds(
    prior: SmoothPrior, proposals: Proposal, draws: jax.Array, logs: jax.Array, sizes: Sizes
) -> Gains:
    """Return the middle of a lower and an upper estimate of one study's gain, and half of their distance.

    The lower one takes the truth as a draw, and leaves out the proposal that began at the truth. The upper
    one does the opposite. Each weighs a draw by the prior over the mixture of its proposals.

    Args:
        draws: the contrasts, then the draws from each proposal, and last the truth.
        logs: the log-likelihood of each of those.
    """
    log_ratios = jax.vmap(Proposal.log_density, (0, None))(proposals, draws) - jax.vmap(prior.log_density)(
        draws
    )
    ratios = sizes.draws * jnp.exp(
        jnp.minimum(log_ratios - (top := jnp.maximum(log_ratios.max(0), 0.0)), 0.0)
    )
    blind = sizes.contrasts * jnp.exp(-top) + ratios[:-1].sum(axis=0)
    count, index = sizes.contrasts + sizes.modes * sizes.draws, np.arange(len(draws))
    blind_weights = -jnp.maximum(top + jnp.log(blind), np.log(sizes.contrasts)) - np.log1p(1 / count)
    lower_weights = jnp.where((index < count) | (index == index[-1]), blind_weights, IMPOSSIBLE)
    upper_weights = jnp.where(index < index[-1], -top - jnp.log(blind + ratios[-1]), IMPOSSIBLE)
    logs -= stop_gradient(logs.max())
    half_gap = (logsumexp(logs + lower_weights) - logsumexp(logs + upper_weights)) / 2
    return Gains(divergence(logs, lower_weights)[0] + half_gap, half_gap)
