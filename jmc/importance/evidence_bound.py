"""The importance-weighted lower bound on the log evidence, by which a proposal can be trained."""

import math
import types
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from jmc.autodiff.vouching import continuous
from jmc.core.arguments import check_size, scalar_valued
from jmc.core.results import Estimate
from jmc.core.trees import PyTree
from jmc.distributions import adapter
from jmc.distributions.adapter import DistributionLike
from jmc.execution.compilation import sampler
from jmc.integration.estimator import Estimator


@sampler
def evidence_bound(
    key: Array,
    logdensity_fn: Callable[[PyTree], Array],
    proposal: DistributionLike,
    *,
    num_samples: int,
    num_particles: int = 1,
) -> Estimate:
    """Estimate E[log (w_1 + ... + w_K) / K], for weights w = p / q at K draws of the proposal q.

    It lies below the log evidence, and rises to it with K. With K = 1 it is the ELBO. Unlike
    `WeightedSample.log_evidence`, it is differentiable in the proposal as well as the target: through the
    draws where they allow it, and otherwise by the score function.

    Args:
        key: A PRNG key.
        logdensity_fn: log p at one draw, such as a prior times a likelihood.
        proposal: q. If all K draws can fall where p is zero, the bound is -inf.
        num_samples: How many sets of K draws to average.
        num_particles: K.

    >>> import jax, jmc
    >>> target, proposal = jmc.distributions.Normal(1.0, 1.0), jmc.distributions.Normal(0.0, 1.0)
    >>> bound = jmc.evidence_bound(jax.random.key(0), target.log_prob, proposal, num_samples=20_000)
    >>> print(f"{bound.value:.1f}")  # minus the Kullback-Leibler divergence
    -0.5

    Reference: Burda, Grosse and Salakhutdinov (2016), Importance weighted autoencoders.
    """
    count = check_size("num_particles", num_particles)
    logdensity = scalar_valued("logdensity_fn", logdensity_fn)
    adapter.check_distribution("proposal", proposal, "log_prob")

    def log_proposal(particles: PyTree) -> Array:
        return jax.vmap(lambda x: adapter.log_density(proposal, x))(particles)

    def log_mean_weight(particles: PyTree) -> Array:
        # A draw moves with the proposal, and so never crosses an edge of its support.
        log_weights = jax.vmap(logdensity)(particles) - continuous(log_proposal)(particles)
        return log_weights[0] if count == 1 else jnp.asarray(logsumexp(log_weights) - math.log(count))

    def sample(key: Array, shape: tuple[int, ...]) -> PyTree:
        return adapter.draw(proposal, key, (*shape, count))

    sets = types.SimpleNamespace(
        sample=sample,
        log_prob=log_proposal,
        has_rsample=adapter.is_reparameterized(proposal),
        status=adapter.status_of(proposal),
        dist=proposal,  # whose support is that of each particle
    )
    gradient = "pathwise" if sets.has_rsample else "auto"
    return Estimator(key, log_mean_weight, sets, num_samples, gradient=gradient).run()
