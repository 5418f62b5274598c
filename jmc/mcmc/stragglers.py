"""A proposal that all chains share can strand one that is still far out when the rest have arrived."""

import jax.numpy as jnp
from jax import Array

from jmc.core.trees import ravel
from jmc.extend.kernel import State
from jmc.mcmc.batch import ChainBatch
from jmc.mcmc.constrained import free_state

# Stragglers are moved between these shares of the warm-up. Before, each has time to find its own mode.
FIRST_RESCUE, LAST_RESCUE = 0.25, 0.7
# The median log-density is taken from at most this many chains.
MAX_RANKED = 64


def rescued(batch: ChainBatch, chains: State, progress: Array) -> tuple[State, Array]:
    """Move to the median chain those that lie far below it. Also return which did, or were nowhere.

    Far is 20 + 3 d in the log-density, for d coordinates; a normal's varies by about sqrt(d / 2).
    """
    heights = batch.each(lambda state: free_state(batch.kernel.support, state).logdensity, chains)
    numbers = jnp.arange(min(batch.num_chains, MAX_RANKED))
    ranked = batch.gather(heights, len(numbers))
    ranked = jnp.where(jnp.isfinite(ranked), ranked, -jnp.inf)
    is_tied_ahead = (ranked[None] == ranked[:, None]) & (numbers[None] < numbers[:, None])
    ranks = jnp.sum((ranked[None] > ranked[:, None]) | is_tied_ahead, axis=1)
    is_median = ranks == jnp.maximum(jnp.sum(ranked > -jnp.inf) - 1, 0) // 2
    median = jnp.max(jnp.where(is_median, numbers, 0))

    dimension = ravel(batch.template.position)[0].size
    is_behind = ~(heights > ranked[median] - (20 + 3 * dimension))
    is_due = (progress > FIRST_RESCUE) & (progress < LAST_RESCUE)
    is_moved = is_due & is_behind & jnp.isfinite(chains.logdensity)
    return batch.where(is_moved, batch.broadcast(chains, median), chains), is_behind
