"""The part of a mean that lies in outcomes whose chances are known, and too small for the draws to meet.

A rare category, or a rare component of a mixture, need not lie in a tail. So a few spare draws come from the
distribution with those chances raised, and are weighted back.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jmc.backend import vmap_in_batches
from jmc.core.trees import PyTree
from jmc.distributions import adapter
from jmc.distributions.adapter import DistributionLike
from jmc.distributions.chances import chances_of, with_chances
from jmc.streaming.means import as_table

NUM_SPARE = 256
# Outcomes that can expect fewer draws than this are missed by over 5% of runs.
FEW_DRAWS = 3.0
# A spare draw with a weight below this is there because a chance was raised.
MAX_WEIGHT = 0.1


def can_raise_chances(dist: DistributionLike, num_draws: int) -> bool:
    """Whether `mass_in_rare_outcomes` takes `dist`, and costs little beside so many draws."""
    has_chances = bool(jax.eval_shape(lambda: chances_of(dist)))
    return num_draws >= 2 * NUM_SPARE and has_chances and adapter.has_density(dist)


def mass_in_rare_outcomes(
    fn: Callable[[PyTree], PyTree], dist: DistributionLike, mean: Array, count: Array
) -> Array:
    """For each output, by how much the outcomes that `count` draws may all miss would move their `mean`."""

    def is_rare(chances: Array) -> Array:
        return (chances > 0) & (chances < (FEW_DRAWS / count).astype(chances.dtype))

    num_rare = sum(jnp.sum(is_rare(chances)) for chances in chances_of(dist))
    share = 0.5 / jnp.maximum(num_rare, 1).astype(float)
    raised = with_chances(dist, lambda x: jnp.where(is_rare(x), jnp.maximum(x, share.astype(x.dtype)), x))

    # With a fixed key, all runs under a `vmap` over keys share the spare draws.
    draws = adapter.draw(raised, jax.random.key(0), (NUM_SPARE,))
    weights = jnp.exp(
        jax.vmap(lambda x: adapter.log_density(dist, x) - adapter.log_density(raised, x))(draws)
    )
    weights = jnp.where(weights < MAX_WEIGHT, weights, 0).astype(mean.dtype)
    terms = weights[None] * (as_table(vmap_in_batches(fn)(draws)).astype(mean.dtype) - mean[:, None])
    mass = abs(jnp.mean(jnp.where(jnp.isfinite(terms), terms, 0), axis=1))
    # Many rare outcomes together may be common enough to be seen.
    return jnp.where(jnp.mean(weights) * count < 2 * FEW_DRAWS, mass, 0)
