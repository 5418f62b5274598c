"""How noisy the estimates of a pseudo-marginal chain are."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jmc.backend import key_at, loops, vmap_in_batches
from jmc.extend import State, normal, scaled
from jmc.extend.coordinates import Coordinates
from jmc.mcmc.batch import ChainBatch

# Beyond this variance of the log-estimate, even a chain that proposes to stay put accepts under a sixth of
# its moves. The most efficient variance is from 1 to 3.3 (Doucet et al., 2015; Sherlock et al., 2015).
MAX_VARIANCE = 4.0
# The chains probe about so many points between them, each with so many estimates. One point in four is a
# chain's own position, and the others are proposals from there.
NUM_POINTS, NUM_ESTIMATES, OWN_EVERY = 64, 16, 4
# Chains hardly enter a region where the variance is above this, and so cannot tell of it. It counts if chains
# with the exact density would make this share of their moves into it.
BARRED_VARIANCE, MAX_BARRED_SHARE = 12.0, 0.02


def noise_variance(batch: ChainBatch, states: State) -> Array:
    """For each chain, one variance of the log-estimate for all chains. `states` have their chain axis first.

    It is the mean variance at their positions; or that of a neighbouring region, if its noise bars them from
    it.
    """
    log_estimate = batch.kernel.log_estimate
    coordinates = Coordinates.of(batch.kernel.support, batch.template.position)
    assert log_estimate is not None
    num_points = OWN_EVERY * max(NUM_POINTS // OWN_EVERY // batch.num_chains, 1)

    def estimate(index: Array, key: Array, state: State) -> Array:
        point, step_key, estimate_key = index // NUM_ESTIMATES, key_at(key, 0), key_at(key, 1)
        x = coordinates.free(state.position)
        step = scaled(state.scale, normal(key_at(step_key, point), x.shape, x.dtype))
        x += jnp.where(point % OWN_EVERY == 0, 0, step)
        return coordinates.logdensity(lambda position: log_estimate(key_at(estimate_key, index), position), x)

    def of_all_chains(_: None, index: Array) -> tuple[None, Array]:
        return None, vmap_in_batches(lambda key, state: estimate(index, key, state))(keys, states)

    keys = jax.vmap(jax.random.fold_in, (None, 0))(
        jax.random.fold_in(batch.key, jnp.uint32(2**31)), batch.numbers
    )
    estimates = loops.scan(of_all_chains, None, jnp.arange(num_points * NUM_ESTIMATES, dtype=jnp.uint32))[1]
    estimates = estimates.reshape(-1, OWN_EVERY, NUM_ESTIMATES, batch.size)
    own_height, own_variance = _height_and_variance(estimates[:, 0].reshape(-1, batch.size))
    heights, variances = _height_and_variance(
        jnp.moveaxis(estimates[:, 1:], 2, 0).reshape(NUM_ESTIMATES, -1, batch.size)
    )

    moves = jnp.nan_to_num(jnp.exp(jnp.minimum(heights - own_height[None], 0)))
    barred = jnp.where(variances > BARRED_VARIANCE, moves, 0)
    sums = jnp.stack([own_variance, *jnp.sum(jnp.stack([moves, barred, barred * variances]), axis=1)])
    typical, all_moves, barred_moves, barred_variance = batch.mean(sums, batch.is_real)
    # Where all is noisy, some points pass for barred by chance, and their variance would overstate the noise.
    is_barred = (barred_moves > MAX_BARRED_SHARE * all_moves) & (typical <= MAX_VARIANCE)
    return jnp.full(batch.size, jnp.where(is_barred, barred_variance / barred_moves, typical))


def _height_and_variance(estimates: Array) -> tuple[Array, Array]:
    """The log-density that log-estimates along the first axis point to, and their variance.

    Only estimates that are too high make a chain stick. So the variance is twice the mean square of the rises
    above the median, plus -log of the share of estimates that are not 0. For a log-normal it is the usual
    one, and the log-density lies half of it above the median. That rise is held to three standard deviations,
    beyond which a few estimates say nothing.
    """
    is_finite = jnp.isfinite(estimates)
    estimates = jnp.where(is_finite, estimates, jnp.nan)
    median = jnp.nanmedian(estimates, axis=0)
    spread = 2 * jnp.nan_to_num(jnp.nanmean(jnp.maximum(estimates - median[None], 0) ** 2, axis=0))
    log_share = jnp.log(
        jnp.maximum(jnp.mean(is_finite, axis=0, dtype=estimates.dtype), 1 / len(estimates) ** 2)
    )
    return median + log_share + jnp.minimum(spread / 2, 3 * jnp.sqrt(spread)), spread - log_share


def message(variance: float) -> tuple[str, str]:
    """The cause and the remedy of `TOO_NOISY`. A log-estimate's variance falls as one over its particles."""
    factor = math.ceil(variance) if math.isfinite(variance) else "many"
    return (
        f"The log of the density's estimate has a variance of {variance:.3g} in a region that matters, "
        "so the chains stick there or stay out of it.",
        f"Use about {factor} times as many particles, or draws, in each estimate.",
    )
