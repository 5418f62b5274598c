"""The error bars of a particle filter's means, from one run.

Systematic resampling keeps the particles in order, so relatives lie side by side, and two long stretches of
particles are nearly independent. A mean's error comes from the differences between such batches.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmc.particles import jackknife
from jmc.streaming.means import rounding
from jmc.streaming.moments import nonzero

MIN_BATCHES, MAX_BATCHES, MIN_BATCH_SIZE = 8, 32, 32
# A mean may be biased by so many standard deviations over the effective sample size, and this share of an
# error may last to the next time. Both were set on linear models, by the coverage at their worst times.
BIAS, PERSISTENCE = 5.0, 0.7
# A mean's error is at least so many standard deviations over the root of the number of recent ancestors. That
# is about half the usual error, and was set in the same way.
ANCESTRAL_ERROR = 0.15
# A whole number that no particle has may still have a chance of about this over the effective sample size.
UNSEEN_CHANCE = 1.5


def num_batches(num_particles: int) -> int:
    """How many batches, and how many families, so many particles form."""
    return min(max(num_particles // MIN_BATCH_SIZE, MIN_BATCHES), MAX_BATCHES)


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
    unit = nonzero(
        jax.lax.stop_gradient(jnp.sum(weights * abs(excess), axis=1))
    )  # so that no square overflows
    excess *= 1 / unit[:, None]
    shares = jnp.sum(in_batches(weights), axis=2)
    sums = jnp.sum(in_batches(weights * excess), axis=2)
    squares = jnp.sum(weights * excess**2, axis=1)

    correction = jnp.sum(sums, axis=1)
    value = jax.lax.stop_gradient(rough[:, 0]) + unit * correction
    sums, correction, squares = jax.lax.stop_gradient((sums, correction, squares))
    sums -= shares * correction[:, None]
    variance = jnp.maximum(squares - correction**2, 0)
    # The jackknife: by so much the mean would move without each batch.
    changes = sums / jnp.maximum(1 - shares, 1 / weights.size)
    stderr = jackknife.standard_error(changes)
    between = jnp.sum(sums**2 / nonzero(shares), axis=1)
    kinship = jnp.max(jnp.where(variance > (rounding(value) / unit) ** 2, between / variance, 0))
    return Means(value, unit * stderr, unit * jnp.sqrt(variance), kinship)


def widened(means: Means, ess: Array, ancestors: Array, is_whole: Array) -> Array:
    """The errors of a series of means, with the axes (time, output), allowing for what batches cannot show.

    After surprising observations the particles lack a tail that mattered. They all lack it, so they agree.
    The signs are a small effective sample size, or a small effective number of recent `ancestors`.
    """
    relative = jnp.hypot(means.stderr / nonzero(means.deviation), BIAS / ess[:, None])
    relative = jnp.maximum(relative, (ANCESTRAL_ERROR / jnp.sqrt(ancestors) + 1 / ancestors)[:, None])
    earlier = [PERSISTENCE**lag * x for lag, x in enumerate(lagged(jnp.minimum(relative, 1), 8))]
    stderr = means.deviation * functools.reduce(jnp.maximum, earlier, relative)
    unseen = jnp.where(is_whole[None], UNSEEN_CHANCE / ess[:, None], 0)
    return jnp.hypot(stderr, jnp.hypot(unseen, rounding(means.value)))


def lagged(series: Array, count: int) -> list[Array]:
    """A series delayed by 0, 1, ... steps, with zeros before its start."""
    padded = jnp.concatenate([jnp.zeros((count, *series.shape[1:]), series.dtype), series])
    return [padded[count - lag : count - lag + len(series)] for lag in range(count)]
