"""Whether the target has a mode that the proposal hardly covers, and so no weight may show."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jmc.autodiff.rules import detached
from jmc.core.status import Status, flag
from jmc.core.trees import PyTree, first_of, ravel
from jmc.diagnostics import other_modes
from jmc.distributions import adapter
from jmc.distributions.adapter import DistributionLike
from jmc.importance.evaluation import propose
from jmc.streaming.means import as_table

# A pilot of so many draws finds the mode that is covered. Its few heaviest are left out, since they may be
# lucky hits in another.
PILOT_DRAWS, NUM_LEFT_OUT = 512, 8
# A mode that can expect so many draws will show in the weights.
ENOUGH_DRAWS = 10


def missed_mode(
    logdensity_fn: Callable[[PyTree], Array], proposal: DistributionLike, num_samples: int
) -> Array:
    """`MISSED_MODE` if a search finds a mode that so many draws may well miss, or else 0."""
    dimension = sum(leaf.size for leaf in jax.tree.leaves(adapter.draw_type(proposal)))
    if not (0 < dimension <= other_modes.MAX_DIMENSION and adapter.has_open_tails(proposal)):
        return jnp.zeros((), jnp.int32)
    is_missed = detached(lambda: _is_any_missed(logdensity_fn, proposal, num_samples))[0]
    return flag(is_missed, Status.MISSED_MODE)


def _is_any_missed(
    logdensity_fn: Callable[[PyTree], Array], proposal: DistributionLike, num_samples: int
) -> Array:
    # With a fixed key, all runs under a `vmap` over keys share one search.
    draws, log_weights = propose(jax.random.key(0), logdensity_fn, proposal, PILOT_DRAWS)
    cap = jax.lax.top_k(log_weights, NUM_LEFT_OUT + 1)[0][-1]
    log_weights = jnp.where(log_weights <= cap, log_weights, -jnp.inf)
    columns, unravel = as_table(draws), ravel(first_of(draws))[1]

    def log_proposal(x: Array) -> Array:
        return adapter.log_density(proposal, unravel(x))

    peak = columns[:, jnp.argmax(log_weights + jax.vmap(log_proposal, 1)(columns))]
    factor = other_modes.covariance_factor(columns - peak[:, None], jax.nn.softmax(log_weights))

    def log_target(x: Array) -> Array:
        """Beyond the proposal's support the target's function may mean nothing, so it is not called there."""
        is_inside = log_proposal(x) > -jnp.inf
        return jnp.where(is_inside, logdensity_fn(unravel(jnp.where(is_inside, x, peak))), -jnp.inf)

    found = other_modes.search(log_target, peak, factor)
    shares = jnp.exp(jax.vmap(log_proposal)(found.positions) + found.log_volumes)
    return jnp.any(found.are_missed(shares) & (shares < ENOUGH_DRAWS / num_samples))
