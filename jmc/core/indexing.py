"""Look-ups and running counts, in the forms that compile to fast code."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.core import backend

# Indexing options that spare a check of every index.
IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def look_up(table: Array, index: Array) -> Array:
    """`table[index]` for indices that are known to be in range."""
    return table.at[index].get(**IN_RANGE)


def last_where(holds: Array) -> Array:
    """The last index along the first axis at which `holds`, or 0. A CPU is far slower at `argmax`."""
    index = jax.lax.broadcasted_iota(jnp.int32, holds.shape, 0)
    return jnp.max(jnp.where(holds, index, 0), axis=0)


def running_count(counts: Array) -> Array:
    """The cumulative sum of booleans or whole numbers, whose total is below 2^24.

    On a CPU a product with a triangular matrix is several times faster than `cumsum`, and as exact.
    """
    if not backend.on_cpu():
        return jnp.cumsum(counts, dtype=jnp.int32)
    width = min(len(counts), 32)
    rows = jnp.pad(counts, (0, -len(counts) % width)).reshape(-1, width).astype(jnp.float32)
    if len(rows) > 1:
        totals = jnp.sum(rows, axis=1)
        rows += jnp.where(np.arange(width)[None] == 0, (running_count(totals) - totals)[:, None], 0)
    sums = jnp.matmul(rows, np.tri(width, dtype=np.float32).T, precision="highest")
    return sums.ravel()[: len(counts)].astype(jnp.int32)
