"""Measuring how much rounding there is in a log-density.

Large terms that cancel leave a small value with few digits, so its size says little. But along a short line,
high differences remove all that is smooth, and what is left is noise. A line cannot see the steps that the
last sums make, which may be longer than it is, so those are read from the sizes of their terms.

Moré and Wild (2011), Estimating computational noise.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.autodiff.cancellation import with_rounding_error
from jmc.backend import vmap_in_batches
from jmc.core.trees import PyTree, is_float, matmul

NUM_LINES, NUM_POINTS, ORDER = 8, 8, 4
NUM_EVALUATIONS = NUM_LINES * NUM_POINTS
# Points on a line are this share of the distance between two draws apart.
SPACING = 2.0**-8
# Noise of this standard deviation, in one coordinate, can shift a variance by the error of 4,000 draws.
MAX_NOISE, AT_DRAWS = 0.2, 4000

# Each row takes one difference, and is scaled so that white noise keeps its size.
_DIFFERENCES = np.diff(np.eye(NUM_POINTS), ORDER, axis=0) / math.sqrt(math.comb(2 * ORDER, ORDER))


def noise_levels(logdensity: Callable[[PyTree], Array], starts: PyTree, ends: PyTree) -> Array:
    """The standard deviation of the noise on each of `NUM_LINES` short lines between pairs of draws.

    The pairs lie along the first axis. Whole numbers stay as they are in `starts`.
    """
    count = len(jax.tree.leaves(starts)[0])
    pairs = np.arange(NUM_LINES) % count
    shares = np.add.outer((np.arange(NUM_LINES) + 0.5) / NUM_LINES, SPACING * np.arange(NUM_POINTS))

    def points(start: Array, end: Array) -> Array:
        start, end = (jnp.repeat(x[pairs], NUM_POINTS, axis=0) for x in (start, end))
        along = shares.reshape(-1, *[1] * (start.ndim - 1))
        return start + along.astype(start.dtype) * (end - start) if is_float(start) else start

    evaluate = vmap_in_batches(lambda x: with_rounding_error(logdensity, x))
    values, errors = (x.reshape(NUM_LINES, NUM_POINTS) for x in evaluate(jax.tree.map(points, starts, ends)))
    differences = matmul(values - values[:, :1], _DIFFERENCES.T.astype(values.dtype))
    levels = jnp.maximum(jnp.sqrt(jnp.mean(differences**2, axis=1)), errors[:, 0])
    return jnp.where(jnp.isfinite(levels), levels, 0)


def evidence_rounding(logdensity: Callable[[PyTree], Array], draw: PyTree) -> Array:
    """By about how much rounding may shift the log evidence, judged at one typical draw.

    That includes terms that are the same at every draw, such as a binomial coefficient. They make no noise.
    """
    _, error = with_rounding_error(logdensity, draw, counts_constants=True)
    # A special function may be off by a few floats, and not by half of one.
    return jnp.where(jnp.isfinite(error), 2 * error, 0)


def exceed(levels: Array, limit: Array | float) -> Array:
    """Whether half of the lines have more noise than this. A corner or a jump spoils only a few."""
    return jnp.sum(levels > limit) >= NUM_LINES // 2


def tolerable_noise(num_draws: int, dimension: int) -> float:
    """The noise below which so many draws would not show its bias, which grows as its power 1.5."""
    return min(MAX_NOISE * math.sqrt(dimension) * (AT_DRAWS / num_draws) ** (1 / 3), 2.5 * MAX_NOISE)
