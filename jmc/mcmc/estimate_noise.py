"""How noisy the estimates of a pseudo-marginal chain are."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jmc.backend import key_at, loops, vmap_in_batches
from jmc.core.trees import PyTree
from jmc.mcmc.batch import ChainBatch

# Beyond this variance of the log-estimate, even a chain that proposes to stay put accepts under a sixth of
# its moves. The most efficient variance is from 1 to 3.3 (Doucet et al., 2015; Sherlock et al., 2015).
MAX_VARIANCE = 4.0
# The chains make about so many estimates between them, and each makes at least `MIN_ESTIMATES`.
NUM_ESTIMATES, MIN_ESTIMATES = 256, 16


def noise_variance(
    log_estimate: Callable[[Array, PyTree], Array], batch: ChainBatch, positions: PyTree
) -> Array:
    """For each chain, the mean over all chains of the log-estimate's variance at their positions.

    Only estimates that are too high make a chain stick. So this is twice the mean square of the rises above
    the median, plus -log of the share of estimates that are not 0. For a log-normal it is the usual variance.
    """
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(batch.key, 2**31), batch.numbers)

    def estimate(_: None, index: Array) -> tuple[None, Array]:
        return None, vmap_in_batches(lambda key, x: log_estimate(key_at(key, index), x))(keys, positions)

    count = max(NUM_ESTIMATES // batch.num_chains, MIN_ESTIMATES)
    estimates = loops.scan(estimate, None, jnp.arange(count, dtype=jnp.uint32))[1]
    is_finite = jnp.isfinite(estimates)
    estimates = jnp.where(is_finite, estimates, jnp.nan)
    rises = jnp.maximum(estimates - jnp.nanmedian(estimates, axis=0, keepdims=True), 0)
    share = jnp.maximum(jnp.mean(is_finite, axis=0, dtype=estimates.dtype), 1 / count**2)
    variances = 2 * jnp.nan_to_num(jnp.nanmean(rises**2, axis=0)) - jnp.log(share)
    return jnp.full(batch.size, batch.mean(variances, batch.is_real))


def message(variance: float) -> tuple[str, str]:
    """The cause and the remedy of `TOO_NOISY`. A log-estimate's variance falls as one over its particles."""
    factor = math.ceil(variance) if math.isfinite(variance) else "many"
    return (
        f"The log of the density's estimate has a variance of {variance:.3g}, so the chains stick.",
        f"Use about {factor} times as many particles, or draws, in each estimate.",
    )
