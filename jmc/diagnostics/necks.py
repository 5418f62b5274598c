"""Whether a sampler stops at the mouth of a neck: a region that narrows without end as the density rises.

A funnel has a neck, and so has a pole. Steps that suit the rest of the target are rejected there, so the
draws go only a little way in, and they all agree on a target that lacks the rest. Two signs give that away
together. The highest draws seldom move, and their log-densities are still spread out. At a mere sharp peak
the highest draws stick too, but they crowd just under its top.

The constants were chosen on centred hierarchies of 2 to 7 groups, against normal, Laplace, Student t,
exponential and bent targets, mixtures and the non-centred eight schools.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jmc import backend
from jmc.core.status import Status, flag

# This share of the draws counts as the highest.
TOP_SHARE = 0.06
# This share counts as the very highest, at the tip of a neck or the top of a peak.
TIP_SHARE = 0.01
# The highest draws are spread out if their mean log-density is this far above the lowest of them.
MIN_EXCESS = 0.2
# The highest draws are credited with so many extra moves, so that a small sample raises no alarm by chance.
SPARE_MOVES = 2
# When nearly all draws move, their rate cannot be measured, and is taken to be at most this.
MAX_RATE = 4.0
# The check reads at most about so many draws, and ranks fewer still.
MAX_DRAWS, MAX_RANKED = 65_536, 2048


def neck_flag(heights: Array, has_moved: Array, min_mobility: float, enough_moves: float = math.inf) -> Array:
    """`STUCK` if the highest draws are spread out, and move at under `min_mobility` times the usual rate.

    Args:
        heights: Each draw's log-density, or log-likelihood. A draw for which it is not finite is left out.
        has_moved: Whether the steps that followed each draw changed it.
        min_mobility: Between 0 and 1. It depends on how much a kernel varies its steps.
        enough_moves: So many moves from the very highest draws show that the peak has been explored.
    """
    heights = _thinned(jax.lax.stop_gradient(heights), MAX_DRAWS)
    is_real = jnp.isfinite(heights)
    has_moved = is_real & _thinned(has_moved, MAX_DRAWS)

    ranked = _thinned(jnp.where(is_real, heights, -jnp.inf), MAX_RANKED)
    top = backend.largest(ranked, math.ceil(TOP_SHARE * len(ranked)))
    is_high = is_real & (heights >= top[-1])
    is_at_tip = heights >= top[int(TIP_SHARE * len(ranked))]
    num_real, num_moved, num_high, num_high_moved, num_tip_moved = backend.sums(
        is_real, has_moved, is_high, is_high & has_moved, is_at_tip & has_moved
    )
    excess = jnp.mean(heights - top[-1], where=is_high)

    high_rate = _rate(jnp.minimum(num_high_moved + SPARE_MOVES, num_high), num_high)
    is_sticky = high_rate < min_mobility * jnp.minimum(_rate(num_moved, num_real), MAX_RATE)
    return flag(is_sticky & (excess > MIN_EXCESS) & (num_tip_moved < enough_moves), Status.STUCK)


def _thinned(values: Array, count: int) -> Array:
    return values[:: -(-len(values) // count)]


def _rate(num_moved: Array, num_draws: Array) -> Array:
    """The mean number of moves of a draw, if that number is Poisson and so many made at least one."""
    return -jnp.log1p(-num_moved / (num_draws + 1))
