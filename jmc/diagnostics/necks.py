"""Whether a sampler stops at the mouth of a neck: a region that narrows without end as the density rises.

A funnel has a neck, and so has a pole. Steps that suit the rest of the target are rejected there, so the
draws go only a little way in, and they all agree on a target that lacks the rest. Two signs give that away
together. The highest draws seldom move, and their log-densities are still spread out. At a mere sharp peak
the highest draws stick too, but they crowd just under its top.

The constants were chosen on centred hierarchies of 2 to 7 groups, against normal, Laplace, Student t,
exponential and bent targets, mixtures and the non-centred eight schools.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jmc import backend
from jmc.core.status import Status, flag

# This share of the draws counts as the highest.
TOP_SHARE = 0.06
# They are spread out if their mean log-density is this far above the lowest of them.
MIN_EXCESS = 0.2
# They are credited with so many more moves than they made, so that a small sample raises no alarm by chance.
SPARE_MOVES = 2
# When nearly all draws move, their rate cannot be measured, and is taken to be at most this.
MAX_RATE = 4.0
# The check reads at most about so many draws, and ranks fewer still.
MAX_DRAWS, MAX_RANKED = 65_536, 2048


def neck_flag(before: Array, after: Array, min_mobility: float) -> Array:
    """`STUCK` if the highest draws are spread out, and move at under `min_mobility` times the usual rate.

    Args:
        before: Each draw's log-density, or log-likelihood. A draw for which it is not finite is left out.
        after: The same after further moves. A draw for which it has not changed has not moved.
        min_mobility: Between 0 and 1. It depends on how much a kernel varies its steps.
    """
    before, after = (_thinned(jax.lax.stop_gradient(x), MAX_DRAWS) for x in (before, after))
    is_real = jnp.isfinite(before)
    has_moved = is_real & (after != before)

    ranked = _thinned(jnp.where(is_real, before, -jnp.inf), MAX_RANKED)
    level = backend.largest(ranked, max(round(TOP_SHARE * len(ranked)), 1))[-1]
    is_high = is_real & (before >= level)
    terms = is_real, has_moved, is_high, is_high & has_moved, jnp.where(is_high, before - level, 0)
    num_real, num_moved, num_high, num_high_moved, excess = backend.sums(*(x.astype(float) for x in terms))

    high_rate = _rate(jnp.minimum(num_high_moved + SPARE_MOVES, num_high), num_high)
    is_sticky = high_rate < min_mobility * jnp.minimum(_rate(num_moved, num_real), MAX_RATE)
    return flag(is_sticky & (excess > MIN_EXCESS * num_high), Status.STUCK)


def _thinned(values: Array, count: int) -> Array:
    return values[:: -(-len(values) // count)]


def _rate(num_moved: Array, num_draws: Array) -> Array:
    """The mean number of moves of a draw, if that number is Poisson and so many made at least one."""
    return -jnp.log1p(-num_moved / (num_draws + 1))
