"""Whether the particles reach as far as the states that later observations turn out to favour.

When the data keep pulling a state one way, the likeliest paths were already far out in a tail before the pull
showed. If no particle was there, the likelihood is too low, and all particles agree on it. So each
coordinate's law given the whole series is approximated by a linear smoother, and compared with the outermost
particles of each time.

Rauch, Tung and Striebel (1965), Maximum likelihood estimates of linear dynamic systems.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmc.backend import loops
from jmc.streaming.means import rounding
from jmc.streaming.moments import nonzero

# The smoothed mean must lie this many smoothed deviations inside the outermost particle. For a normal law,
# 30% of the mass is then beyond it. This was set on linear models, with right and with wrong parameters.
MARGIN = 0.5
# A longer series has more times at which to come that near by chance. So beyond LENGTH times, the margin
# falls by MARGIN_DECAY for each factor of e in the length.
LENGTH, MARGIN_DECAY = 100, 0.12
# The outermost particle counts as in a tail only if it is this many deviations from the mean.
MIN_DISTANCE = 2.3
# With more than MAX_AT_EDGE particles within NEAR deviations of it, the outermost particle marks a bound of
# the state or one of its few values, and no mass lies beyond.
MAX_AT_EDGE, NEAR = 10, 0.02


class Cloud(NamedTuple):
    """The particles of one time, before its observation weighs them, coordinate by coordinate.

    Attributes:
        mean: Their mean.
        deviation: Their standard deviation.
        low: The lowest particle, or -inf where no mass lies beyond it.
        high: The highest, or +inf.
        parent_mean: The mean of their parents.
        parent_slope: The slope of the regression of parents on their children.
        parent_residual: The standard deviation about that regression.
    """

    mean: Array
    deviation: Array
    low: Array
    high: Array
    parent_mean: Array
    parent_slope: Array
    parent_residual: Array

    @staticmethod
    def of(parents: Array, states: Array, weights: Array) -> "Cloud":
        """From two tables with the axes (coordinate, particle), and weights that sum to 1."""

        def average(table: Array) -> Array:
            return jnp.sum(jnp.where(weights[None] > 0, weights[None] * table, 0), axis=1)

        low, high = jnp.min(states, axis=1), jnp.max(states, axis=1)
        mean, parent_mean = average(states), average(parents)
        unit = nonzero(high - low)  # so that no square overflows
        x, y = (states - mean[:, None]) / unit[:, None], (parents - parent_mean[:, None]) / unit[:, None]
        variance, covariance = average(x * x), average(x * y)
        slope = covariance / nonzero(variance)
        residual = unit * jnp.sqrt(jnp.maximum(average(y * y) - slope * covariance, 0))
        deviation = unit * jnp.sqrt(variance)

        def is_in_a_tail(edge: Array) -> Array:
            near = NEAR * deviation + 4 * rounding(edge)
            is_sparse = jnp.sum(abs(states - edge[:, None]) <= near[:, None], axis=1) <= MAX_AT_EDGE
            return is_sparse & (abs(edge - mean) > MIN_DISTANCE * deviation)

        low, high = jnp.where(is_in_a_tail(low), low, -jnp.inf), jnp.where(is_in_a_tail(high), high, jnp.inf)
        return Cloud(mean, deviation, low, high, parent_mean, slope, residual)


def falls_short(clouds: Cloud, last_mean: Array, last_deviation: Array) -> Array:
    """For each time, whether much of the smoothed law lies beyond the particles.

    The smoother starts from the mean and the deviation of the last state, given all observations.
    """
    margin = MARGIN - MARGIN_DECAY * math.log(max(len(clouds.mean) / LENGTH, 1))

    def step_back(smoothed: tuple[Array, Array], cloud: Cloud) -> tuple[tuple[Array, Array], Array]:
        mean, deviation = smoothed
        is_short = jnp.any(jnp.minimum(mean - cloud.low, cloud.high - mean) < margin * deviation)
        earlier_mean = cloud.parent_mean + cloud.parent_slope * (mean - cloud.mean)
        return (earlier_mean, jnp.hypot(cloud.parent_residual, cloud.parent_slope * deviation)), is_short

    _, is_short = loops.scan(step_back, (last_mean, last_deviation), clouds, reverse=True)
    return jnp.asarray(is_short)
