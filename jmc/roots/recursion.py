"""The recursion of Robbins and Monro, and a scale-free search that brings it within reach of the root."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jmc.backend import key_at, loops, map_in_batches, repeat
from jmc.execution.batching import fitting_batch_size
from jmc.streaming.sums import CompensatedSum

Observe = Callable[[Array, Array], Array]  # a key and a flat position give a flat observation
Box = tuple[Array, Array]

_SEARCH_ROUNDS = 96


class Path(NamedTuple):
    """The state of the recursion.

    Attributes:
        position: The iterate, in twice the precision, since late steps can be smaller than its rounding.
        records: None, or the iterate after every `trace_every` steps.
    """

    position: CompensatedSum
    records: Array | None = None


def key_group(key: Array, index: ArrayLike, size: int) -> Array:
    """The `index`th group of `size` keys. This compiles to one hash, where folding and splitting take two."""
    numbers = jnp.asarray(index, jnp.uint32) * size + jnp.arange(size, dtype=jnp.uint32)
    return jax.vmap(lambda number: key_at(key, number))(numbers)


def iterate(
    key: Array,
    observe: Observe,
    gain: Callable[[Array, Array], Array],
    path: Path,
    box: Box,
    steps: tuple[ArrayLike, ArrayLike, ArrayLike],
    max_steps: int,
    trace_every: int | None = None,
) -> tuple[Path, Array, Array]:
    """Repeat x <- x + gain(t, Y), kept within `box`, where Y = observe(key, x).

    `steps` gives the first t, the first t that counts towards the averages, and the end, which is at most
    `max_steps` after the first.

    Returns:
        The path, and the averages of x and Y; or the iterate and 0, if no step counts.
    """
    first, settled, end = steps

    def step(t: Array, carry: tuple[Path, CompensatedSum]) -> tuple[Path, CompensatedSum]:
        (position, records), sums = carry
        y = observe(key_at(key, t), position.high)
        sums = sums.add(jnp.where(t >= settled, jnp.stack([position.high, y]), 0))
        moved = position.add(gain(t, y).astype(y.dtype))
        x = jnp.clip(moved.high, *box)
        if records is not None and trace_every is not None:  # the last write to a slot is the one kept
            records = records.at[t // trace_every].set(x, mode="drop")
        return Path(CompensatedSum(x, jnp.where(x == moved.high, moved.low, 0)), records), sums

    zeros = jnp.zeros_like(path.position.high)
    path, sums = repeat(first, end, step, (path, CompensatedSum.of(jnp.stack([zeros, zeros]))), max_steps)
    count = jnp.subtract(end, settled).astype(zeros.dtype)
    means = jnp.where(count > 0, sums.value / jnp.maximum(count, 1), jnp.stack([path.position.high, zeros]))
    return path, jnp.clip(means[0], *box), means[1]


def approach(key: Array, observe: Observe, start: Array, box: Box, num_draws: int) -> Array:
    """Move each coordinate by the sign of a mean of `num_draws` observations, which should fall through 0.

    A stride halves when the sign turns and doubles when it has held twice. As in a bisection, no scale
    matters: 2^40 strides away or 2^-20, the root is reached in time. A move to where observations are not
    finite is taken back.
    """
    batch_size = fitting_batch_size(observe, key, start)

    def stride_once(carry: tuple[Array, ...], index: Array) -> tuple[tuple[Array, ...], None]:
        x, safe, stride, streak = carry  # a streak counts the signs in a row, and has their sign
        keys = key_group(key, index, num_draws)
        mean = jnp.mean(map_in_batches(lambda own: observe(own, x), keys, batch_size), axis=0)
        is_finite = jnp.all(jnp.isfinite(mean))
        direction = jnp.where(is_finite, jnp.sign(mean), jnp.sign(streak))
        has_held = is_finite & (direction * streak > 0)
        stride *= jnp.where(has_held, jnp.where(abs(streak) > 1, 2, 1), 0.5).astype(x.dtype)
        safe = jnp.where(is_finite, x, safe)
        moved = jnp.clip(safe + direction * stride, *box)
        stride = jnp.where(moved == safe + direction * stride, stride, stride / 2)  # no growth at a bound
        return (moved, safe, stride, jnp.where(has_held, streak, 0) + direction), None

    stride = jnp.minimum(jnp.maximum(abs(start) / 2, 1), (box[1] - box[0]) / 2)
    carry: tuple[Array, ...] = (start, start, stride, jnp.zeros_like(start))
    carry, _ = loops.scan(stride_once, carry, jnp.arange(_SEARCH_ROUNDS))
    return carry[1]
