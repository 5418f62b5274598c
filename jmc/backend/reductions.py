"""Sums, in the forms that compile to few and fast kernels."""

import functools
import operator
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.backend import loops
from jmc.backend.fusion import materialize
from jmc.backend.hardware import on_cpu

# From this many floats on, XLA's CPU backend hands a sum to a library, as of JAX 0.12.1.
LIBRARY_SUM = 4096
# `sum_over_rows` writes out so many terms in a turn of its loop.
CHUNK = 8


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


def sum_over_rows(term: Callable[..., Array], *tables: Array) -> Array:
    """The sum of `term(*row)` over the rows of some tables, whose number `whole_chunks` has rounded.

    A CPU does not vectorise a reduction of terms that look something up, but it does a sum written out.
    """
    if not on_cpu():
        terms = jax.vmap(term)(*tables)
        return jnp.sum(terms, axis=0, dtype=terms.dtype)

    def chunk_sum(*chunk: Array) -> Array:
        return functools.reduce(operator.add, map(term, *chunk))

    if len(tables[0]) <= CHUNK:
        return materialize(lambda: chunk_sum(*tables))
    chunks = [table.reshape(-1, CHUNK, *table.shape[1:]) for table in tables]
    one = jax.eval_shape(term, *(table[0] for table in tables))
    zeros = jnp.zeros(one.shape, one.dtype)
    return loops.scan(lambda total, chunk: (total + chunk_sum(*chunk), None), zeros, chunks)[0]


def whole_chunks(num_rows: Any) -> Any:
    """Numbers of rows, rounded up to those that `sum_over_rows` takes."""
    return np.where(num_rows <= CHUNK, num_rows, num_rows + -num_rows % CHUNK)


def short_sum(terms: Array) -> Array:
    """The sum of some tens of floats. Under `vmap`, a CPU is several times quicker at a product with ones."""
    return jnp.matmul(terms, jnp.ones_like(terms), precision="highest") if on_cpu() else jnp.sum(terms)
