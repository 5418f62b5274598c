"""Look-ups, running sums and selections, in the forms that compile to fast code."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.backend import loops
from jmc.backend.hardware import narrowest_index, on_cpu, on_tpu

# Indexing options that spare a check of every index.
IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
# A row of so many numbers fills the vector registers of a TPU twice.
LONG_ROW = 256


def look_up(table: Array, index: Array) -> Array:
    """`table[index]` for indices that are known to be in range."""
    return table.at[index].get(**IN_RANGE)


def row_at(tree: Any, index: Array | int) -> Any:
    """The same row of every leaf."""
    return jax.tree.map(lambda leaf: jax.lax.dynamic_index_in_dim(leaf, index, keepdims=False), tree)


def entries(vector: Array, places: Sequence[Array]) -> list[Array]:
    """A short vector's entries at some places. A TPU compares with every place instead of looking up."""
    if not on_tpu():
        return [look_up(vector, place) for place in places]
    index = jnp.arange(len(vector), dtype=jnp.int32)
    return [jnp.sum(jnp.where(index == place, vector, 0), dtype=vector.dtype) for place in places]


def reversed_between(vector: Array, i: Array, j: Array) -> Array:
    """`vector` with its places i to j reversed, so that place k takes the entry at i + j - k."""
    n = len(vector)
    k = jnp.arange(n, dtype=narrowest_index(n))
    if on_cpu():  # one contiguous slice is far cheaper than n look-ups
        twice, offset = jnp.concatenate([vector, vector]), (1 + i + j) % n
        mirrored = jax.lax.dynamic_slice(twice, [offset], [n], allow_negative_indices=False)[::-1]
    elif on_tpu():  # under vmap that slice would loop over the runs, so shift by each bit of the offset
        mirrored, offset = jnp.concatenate([vector, vector])[::-1], n - 1 - (i + j) % n
        for bit in reversed(range((n - 1).bit_length())):
            shift, length = 1 << bit, n + (1 << bit) - 1
            mirrored = jnp.pad(mirrored, (0, max(shift + length - len(mirrored), 0)))
            mirrored = jnp.where(offset & shift, mirrored[shift : shift + length], mirrored[:length])
    else:
        mirrored = look_up(vector, jnp.clip(i + j - k.astype(i.dtype), 0, n - 1))
    return jnp.where((i.astype(k.dtype) <= k) & (k <= j.astype(k.dtype)), mirrored, vector)


@jax.custom_batching.custom_vmap
def written_at(buffer: Array, block: Array, start: Array) -> Array:
    """A vector with `block` written into it from `start` on."""
    return jax.lax.dynamic_update_slice(buffer, block, [start], allow_negative_indices=False)


@written_at.def_vmap
def _written_in_each_run(num_runs: int, is_batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
    """A TPU would loop over runs whose starts differ, so there each place looks up its entry."""

    def by_place(buffer: Array, block: Array, start: Array) -> Array:
        place = jnp.arange(len(buffer), dtype=start.dtype) - start
        return jnp.where((place >= 0) & (place < len(block)), block.at[place].get(mode="clip"), buffer)

    write = by_place if on_tpu() else written_at.fun
    return jax.vmap(write, [0 if batched else None for batched in is_batched])(*arrays), True


def last_where(holds: Array) -> Array:
    """The last index along the first axis at which `holds`, or 0. A CPU is far slower at `argmax`."""
    index = jax.lax.broadcasted_iota(jnp.int32, holds.shape, 0)
    return jnp.max(jnp.where(holds, index, 0), axis=0)


def accumulate(operation: Callable[[Array, Array], Array], terms: Array) -> Array:
    """Running sums (`jnp.add`) or maxima (`jnp.maximum`) of a vector that is nowhere negative.

    A CPU runs the plain loop at several times the speed of `cumsum`, and over integers it is as exact. The
    TPU's compiler takes 40 s over `cumsum` of a million terms, and 2 s over shifts by powers of two.
    """
    if on_cpu() and jnp.issubdtype(terms.dtype, jnp.integer):
        sums: Array = loops.scan(lambda a, b: (operation(a, b),) * 2, jnp.zeros((), terms.dtype), terms)[1]
        return sums
    if not on_tpu() or len(terms) <= 128:
        return jnp.cumsum(terms, dtype=terms.dtype) if operation is jnp.add else jax.lax.cummax(terms)
    rows = jnp.pad(terms, (0, -len(terms) % 128)).reshape(-1, 128)
    for bit in range(7):
        rows = operation(rows, jnp.pad(rows, ((0, 0), (1 << bit, 0)))[:, :128])
    before = jnp.pad(accumulate(operation, rows[:, -1])[:-1], (1, 0))
    return operation(rows, before[:, None]).ravel()[: len(terms)]


def fixed_point_sums(terms: Array, start: Array) -> tuple[Array, Array]:
    """Running sums as whole parts and fractions in units of 2^-32, from the fraction `start`."""

    def parts(term: Array) -> tuple[Array, Array]:
        whole = jnp.floor(term)
        return whole.astype(jnp.int32), ((term - whole) * 2.0**32).astype(jnp.uint32)

    # An unsigned sum wraps round exactly when it carries, and is then below what was just added.
    def add(total: tuple[Array, Array], term: Array) -> Any:
        whole, fraction = parts(term)
        return ((total[0] + whole + (total[1] + fraction < fraction), total[1] + fraction),) * 2

    if on_cpu():  # in one pass
        return cast(tuple[Array, Array], loops.scan(add, (jnp.int32(0), start), terms)[1])
    wholes, fractions = parts(terms)
    sums = start + accumulate(jnp.add, fractions)
    return accumulate(jnp.add, wholes + (sums < fractions)), sums


def running_count(counts: Array) -> Array:
    """The cumulative sum of booleans or whole numbers, whose total is below 2^24.

    On a CPU a product with a triangular matrix is several times faster than `cumsum`, and as exact.
    """
    if not on_cpu():
        return accumulate(jnp.add, counts.astype(jnp.int32))
    width = min(len(counts), 32)
    rows = jnp.pad(counts, (0, -len(counts) % width)).reshape(-1, width).astype(jnp.float32)
    if len(rows) > 1:
        totals = jnp.sum(rows, axis=1)
        rows += jnp.where(np.arange(width)[None] == 0, (running_count(totals) - totals)[:, None], 0)
    sums = jnp.matmul(rows, np.tri(width, dtype=np.float32).T, precision="highest")
    return sums.ravel()[: len(counts)].astype(jnp.int32)


def largest(sizes: Array, count: int) -> Array:
    """The `count` largest of a vector in no order, falling. An accelerator may miss one in sixteen."""
    if on_cpu():
        return jax.lax.top_k(sizes, count)[0]
    # It must sort, so it first keeps the larger of each pair, while there are eight for each that is wanted.
    while sizes.size % 2 == 0 and sizes.size >= 16 * count:
        sizes = jnp.maximum(*jnp.split(sizes, 2))
    return -jax.lax.sort(-sizes, is_stable=False)[:count]


def as_rows(first: Array, second: Array, count: int) -> Array:
    """Two equal vectors of random words as `count` rows, in the order that the hardware moves least.

    A CPU would copy them twice more to join them end to end, and a TPU is slow to split long rows.
    """
    if on_cpu() or 2 * len(first) // count < LONG_ROW:
        return jnp.stack([first.reshape(count, -1), second.reshape(count, -1)], axis=1).reshape(count, -1)
    return jnp.concatenate([first, second]).reshape(count, -1)
