"""Error bars from one run of a particle filter.

Systematic resampling keeps the particles in order, so relatives lie side by side, and two long stretches of
particles are nearly independent. A mean's error comes from the differences between such batches.

The likelihood's error comes from families: the batches of an earlier time, with their descendants. A family
grows when its particles are lucky, so the chance H that two particles are of different families falls, and
-log(H / H_0) estimates the variance of the log-likelihood. In a long series one family would take over. So
the series is cut into blocks, each with new families, and the blocks' variances are added.

Chan and Lai (2013); Lee and Whiteley (2018), Variance estimation in the particle filter.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc import backend
from jmc.core.trees import select
from jmc.streaming.means import rounding
from jmc.streaming.moments import nonzero

MIN_BATCHES, MAX_BATCHES, MIN_BATCH_SIZE = 8, 32, 32
# A block ends when it has this variance. With 32 families, about 12 then still count.
BLOCK_VARIANCE = 0.05
# A mean may be biased by so many standard deviations over the effective sample size, and this share of an
# error may last to the next time. Both were set on linear models, by the coverage at their worst times.
BIAS, PERSISTENCE = 5.0, 0.7
# A whole number that no particle has may still have a chance of about this over the effective sample size.
UNSEEN_CHANCE = 1.5


def num_batches(num_particles: int) -> int:
    """How many batches, and how many families, so many particles form."""
    return min(max(num_particles // MIN_BATCH_SIZE, MIN_BATCHES), MAX_BATCHES)


def new_families(num_particles: int) -> Array:
    """The family of each particle at the start of a block."""
    return jnp.asarray(_labels(num_particles))


def _labels(num_particles: int) -> np.ndarray:
    return (np.arange(num_particles) * num_batches(num_particles) // num_particles).astype(np.int8)


def renewed_if_due(families: Array, variance: Array, log_weights: Array) -> tuple[Array, Array]:
    """The families with which to go on, and `variance` plus that of the block that this ends, if it ends one.

    Only a resampling changes the sizes of the families, so a block can end only when the weights are equal.
    """
    count = len(families)
    labels = np.arange(num_batches(count) + 1, dtype=np.int8)

    def renew(old: tuple[Array, Array]) -> tuple[Array, Array]:
        ends = jnp.searchsorted(old[0], labels, method=backend.on_cpu_else("scan", "compare_all"))
        of_block = _variance(jnp.diff(ends).astype(float) / count, count)
        return select(of_block > BLOCK_VARIANCE, (new_families(count), old[1] + of_block), old)

    return backend.rarely(log_weights[0] == log_weights[-1], renew, (families, variance))


def last_block_variance(families: Array, weights: Array) -> Array:
    """The variance of the block that is still open, for weights that sum to 1."""
    shares = jax.ops.segment_sum(
        weights, families.astype(jnp.int32), num_batches(len(weights)), indices_are_sorted=True
    )
    return _variance(shares, len(weights))


def _variance(shares: Array, count: int) -> Array:
    first = (np.bincount(_labels(count)) / count).astype(shares.dtype)
    fall = jnp.sum((shares - first) ** 2) / float(1 - np.sum(first**2))
    return -jnp.log1p(-jnp.minimum(fall, 1 - 1 / count))


class Means(NamedTuple):
    """Weighted means of some outputs.

    Attributes:
        value: The means.
        stderr: Their standard errors.
        deviation: The outputs' standard deviations.
        kinship: The largest share of an output's variance that lies between the batches. Near 1, relatives
            are alike and fill whole batches, so that the errors are too small.
    """

    value: Array
    stderr: Array
    deviation: Array
    kinship: Array


def batch_means(table: Array, weights: Array) -> Means:
    """The means of the rows of `table`, under weights that sum to 1."""
    count = num_batches(len(weights))

    def in_batches(x: Array) -> Array:
        return jnp.pad(x, [(0, 0), (0, -x.shape[1] % count)]).reshape(len(x), count, -1)

    weights = weights[None].astype(table.dtype)
    table = jnp.where(weights > 0, table, 0)
    rough = jnp.sum(weights * table, axis=1, keepdims=True)
    excess = table - jax.lax.stop_gradient(rough)
    shares = jnp.sum(in_batches(weights), axis=2)
    sums = jnp.sum(in_batches(weights * excess), axis=2)
    squares = jnp.sum(weights * excess**2, axis=1)

    correction = jnp.sum(sums, axis=1)
    value = jax.lax.stop_gradient(rough[:, 0]) + correction
    sums, correction, squares = jax.lax.stop_gradient((sums, correction, squares))
    sums -= shares * correction[:, None]
    variance = jnp.maximum(squares - correction**2, 0)
    # The jackknife: by so much the mean would move without each batch.
    changes = sums / jnp.maximum(1 - shares, 1 / weights.size)
    stderr = jnp.sqrt(jnp.sum(changes**2, axis=1) * (1 - 1 / count))
    between = jnp.sum(sums**2 / nonzero(shares), axis=1)
    kinship = jnp.max(jnp.where(variance > rounding(value) ** 2, between / variance, 0))
    return Means(value, stderr, jnp.sqrt(variance), kinship)


def widened(means: Means, ess: Array, is_whole: Array) -> Array:
    """The errors of a series of means, with the axes (time, output), allowing for what batches cannot show.

    After a surprising observation the particles lack a tail that mattered. They all lack it, so they agree.
    """
    relative = jnp.hypot(means.stderr / nonzero(means.deviation), BIAS / ess[:, None])
    earlier = [PERSISTENCE**lag * x for lag, x in enumerate(lagged(jnp.minimum(relative, 1), 8))]
    stderr = means.deviation * functools.reduce(jnp.maximum, earlier, relative)
    unseen = jnp.where(is_whole[None], UNSEEN_CHANCE / ess[:, None], 0)
    return jnp.hypot(stderr, jnp.hypot(unseen, rounding(means.value)))


def lagged(series: Array, count: int) -> list[Array]:
    """A series delayed by 0, 1, ... steps, with zeros before its start."""
    padded = jnp.concatenate([jnp.zeros((count, *series.shape[1:]), series.dtype), series])
    return [padded[count - lag : count - lag + len(series)] for lag in range(count)]
