"""The jackknife: an error bar from how much an estimate moves when each independent group is left out."""

import math

import jax.numpy as jnp
from jax import Array

from jmc.streaming.moments import nonzero


def leave_one_out(sums: Array, sizes: Array) -> Array:
    """By how much sum(`sums`) / sum(`sizes`) changes without each group. Groups lie along the last axis."""
    sizes = jnp.expand_dims(sizes.astype(sums.dtype), range(sums.ndim - 1))
    total = jnp.sum(sizes)
    ratio = jnp.sum(sums, axis=-1, keepdims=True) / total
    return (sizes * ratio - sums) / nonzero(total - sizes)


def leave_one_out_of_log(sums: Array, sizes: Array) -> Array:
    """The same for the logarithm of that ratio. It stays finite where one group has all of the sum."""
    shares = sums / jnp.sum(sums, axis=-1, keepdims=True)
    return jnp.log1p(jnp.maximum(leave_one_out(shares, sizes / jnp.sum(sizes)), 1e-3 - 1))


def standard_error(changes: Array) -> Array:
    """The standard error of an estimate that changes so without each group; NaN if there is only one."""
    count = changes.shape[-1]
    return jnp.sqrt(jnp.sum(changes**2, axis=-1)) * (math.sqrt(1 - 1 / count) if count > 1 else math.nan)
