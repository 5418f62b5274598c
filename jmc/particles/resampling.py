"""Four ways to turn weighted draws into unweighted ones, each in linear memory.

Draw i should be chosen m w_i times on average. Laid end to end, these expected counts cover [0, m), and each
method picks m points there. A float32 running sum of millions of weights would lose the small ones and round
zero weights up, so positions are exact fixed-point numbers: a whole part, and a fraction of 2^32.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jmc.backend import accumulate, fixed_point_sums, last_where
from jmc.core.bisection import bisect


class Positions(NamedTuple):
    """Points on the line, as whole + fraction / 2^32."""

    whole: Array
    fraction: Array


def systematic(key: Array, expected: Array, size: int) -> Array:
    """A point at each whole number, after the counts are all shifted by one random fraction."""
    return _repeat(_running_sum(expected, start=jax.random.bits(key, (), jnp.uint32)).whole, size)


def systematic_in_columns(offsets: Array, expected: Array, size: int) -> Array:
    """`systematic` for each column of `expected`, with the random word in `offsets` as its fraction.

    Each index marks the place at which its copies start, and fills all places up to the next mark. So a place
    that rounding leaves over goes to an index that has been chosen already.
    """
    length, count = expected.shape
    ends = jax.vmap(lambda column, offset: _running_sum(column, offset).whole, (1, 0), 1)(expected, offsets)
    starts = jnp.pad(ends[:-1], ((1, 0), (0, 0)))
    places = jnp.where(ends > starts, starts, size) * count + jnp.arange(count, dtype=jnp.int32)[None]
    indices = jax.lax.broadcasted_iota(jnp.int32, (length, count), 0)
    marks = jnp.zeros(size * count, jnp.int32).at[places.ravel()].max(indices.ravel(), mode="drop")
    return jax.vmap(lambda column: accumulate(jnp.maximum, column), 1, 1)(marks.reshape(size, count))


def stratified(key: Array, expected: Array, size: int) -> Array:
    """One point in each unit interval, at independent offsets."""
    ends = _running_sum(expected)
    offsets = jax.random.bits(key, (size,), jnp.uint32).at[ends.whole].get(mode="clip")
    return _repeat(ends.whole + (offsets < ends.fraction), size)


def multinomial(key: Array, expected: Array, size: int) -> Array:
    """Independent points."""
    return _search(_running_sum(expected), _uniform_points(key, size, size))


def residual(key: Array, expected: Array, size: int) -> Array:
    """The whole part of each expected count for certain, and independent points for what is left."""
    certain = jnp.floor(expected)
    ends = accumulate(jnp.add, certain.astype(jnp.int32))
    rest = _search(_running_sum(expected - certain), _uniform_points(key, size, size - ends[-1]))
    return jnp.where(jnp.arange(size) < ends[-1], _repeat(ends, size), rest)


METHODS: dict[str, Callable[[Array, Array, int], Array]] = {
    method.__name__: method for method in (systematic, stratified, multinomial, residual)
}


def resample_indices(key: Array, log_weights: Array, size: int, method: str) -> Array:
    """`size` indices chosen in proportion to the weights; all -1 if those are not valid."""
    weights = jnp.exp(log_weights - jnp.max(log_weights))
    total = jnp.sum(weights)
    indices = METHODS[method](key, weights * (size / total), size)
    # Rounding can leave the expected counts a hair short of `size`. A point in that gap goes to the heaviest.
    heaviest = last_where(weights == 1)
    indices = jnp.where(indices < weights.size, indices, heaviest)
    return jnp.where(jnp.isfinite(total), indices, -1)


def _running_sum(lengths: Array, start: ArrayLike = 0) -> Positions:
    """Where the lengths end, laid one after another from the fraction `start`."""
    return Positions(*fixed_point_sums(lengths, jnp.asarray(start, jnp.uint32)))


def _repeat(ends: Array, size: int) -> Array:
    """Index i in the places from ends[i - 1] up to ends[i]: each place counts the ends at or before it."""
    marks = jnp.zeros(size, jnp.int32).at[ends].add(1, mode="drop", indices_are_sorted=True)
    return accumulate(jnp.add, marks)


def _uniform_points(key: Array, size: int, length: Array | int) -> Positions:
    whole_key, fraction_key = jax.random.split(key)
    whole = jax.random.randint(whole_key, (size,), 0, length, jnp.int32)
    return Positions(whole, jax.random.bits(fraction_key, (size,), jnp.uint32))


def _search(ends: Positions, points: Positions) -> Array:
    """How many of the ends lie at or before each point, by bisection."""
    count = ends.whole.size

    def is_passed(trial: Array) -> Array:
        whole, fraction = (part.at[trial - 1].get(mode="clip") for part in ends)
        return (trial <= count) & (
            (whole < points.whole) | (whole == points.whole) & (fraction <= points.fraction)
        )

    return bisect(is_passed, jnp.zeros_like(points.whole), 1 << (count.bit_length() - 1), count.bit_length())
