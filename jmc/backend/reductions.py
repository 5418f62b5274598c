"""Several sums in one pass, so that they compile to one kernel."""

import operator
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.backend import loops
from jmc.backend.hardware import on_cpu

# From this many floats on, XLA's CPU backend hands a sum to a library, as of JAX 0.12.1.
LIBRARY_SUM = 4096


def sums(*terms: Array, axis: int = -1) -> tuple[Array, ...]:
    """The sum of each array along `axis`. They have one shape, and booleans are counted.

    XLA's CPU compiler makes up to four kernels of a sum by itself, but only one of several taken together.
    That kernel may add in order, so long sums of floats stay apart, where they keep more digits.
    """
    terms = tuple(x.astype(jnp.int32) if x.dtype == bool else x for x in terms)
    has_floats = any(jnp.issubdtype(x.dtype, jnp.floating) for x in terms)
    if not on_cpu() or loops.tracks_variation() or (has_floats and terms[0].shape[axis] >= LIBRARY_SUM):
        return tuple(jnp.sum(x, axis=axis, dtype=x.dtype) for x in terms)
    zeros = tuple(np.zeros((), x.dtype) for x in terms)
    return cast(tuple[Array, ...], jax.lax.reduce(terms, zeros, _add_each, [axis % terms[0].ndim]))


def _add_each(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(map(operator.add, left, right))
