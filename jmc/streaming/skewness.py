"""A wider error bar for the mean of a few independent parts that are skewed.

A run that has seen too little of a long tail has both a low mean and a small spread. Student's interval from
16 exponential parts therefore covers only 91% of the time, and with this widening 95%.
"""

import jax.numpy as jnp
from jax import Array

from jmc.streaming.moments import nonzero

# The standard error grows by this many times the squared skewness of the mean.
WIDENING = 6.0


def widening(parts: Array) -> Array:
    """The factor for the standard error of a mean along the last axis."""
    count = parts.shape[-1]
    centred = parts - jnp.mean(parts, axis=-1, keepdims=True)
    centred /= nonzero(jnp.max(abs(centred), axis=-1, keepdims=True))
    squared_skewness = jnp.mean(centred**3, axis=-1) ** 2 / nonzero(jnp.mean(centred**2, axis=-1) ** 3)
    # By chance alone, a normal sample has a squared skewness of about 6 / count.
    return 1 + WIDENING * jnp.maximum(squared_skewness - 6 / count, 0) / count
