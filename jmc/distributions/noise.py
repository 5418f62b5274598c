"""Standard noise from random bits, on which every sampler rests: never 0, 1 or infinite.

`jax.random` keeps 23 of a word's 32 bits, so its float32 uniforms can be 0 and its normals stop at 5.4.
These keep all 32 (53 or more in float64), so tails reach a probability of 2^-33.

Each function takes a key, a shape and a dtype, by default the precision in force.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jmc.backend import as_rows, materialize, materialize_pair

Shape = tuple[int, ...]

# Arrays of these sizes take two words from each block of the cipher. For fewer the saving is not worth
# another kernel, and more would leave the cache between the two.
_PAIRED_SIZES = range(2**12, 2**19 + 1)

# A minimax fit of sqrt(2) erfinv(x) / x as a ratio of polynomials in w = -log(1 - x^2), for w in [0, 22].
# Its relative error is 1.3e-7.
_NUMERATOR = (2.89528717e-05, 0.00101393555, 0.0120022015, 0.0905624281, 0.454719768, 1.2533143)
_DENOMINATOR = (9.87938696e-07, 0.000169699426, 0.00233362399, 0.0327677655, 0.101017649, 1.0)


def uniform(key: Array, shape: Shape = (), dtype: DTypeLike = float) -> Array:
    """Uniform on the open interval (0, 1), finer towards 0."""
    return uniform_from(bits(key, shape, dtype))


def exponential(key: Array, shape: Shape = (), dtype: DTypeLike = float) -> Array:
    """Standard exponential, strictly positive."""
    return -jnp.log(uniform(key, shape, dtype))


def normal(key: Array, shape: Shape = (), dtype: DTypeLike = float) -> Array:
    """Standard normal, exactly symmetric."""
    return normal_from(bits(key, shape, dtype))


def signed_uniform(key: Array, shape: Shape = (), dtype: DTypeLike = float) -> Array:
    """Uniform on (-1, 1), never 0 and finer towards it: a fair sign, and a tail probability to invert."""
    return signed_uniform_from(bits(key, shape, dtype))


def bits(key: Array, shape: Shape = (), dtype: DTypeLike = float) -> Array:
    """Random words as wide as the floats that will be made from them."""
    size = math.prod(shape)
    if not (_has_pairs(key, dtype) and size in _PAIRED_SIZES):
        is_double = jax.dtypes.canonicalize_dtype(dtype) == jnp.float64
        return jax.random.bits(key, shape, jnp.uint64 if is_double else jnp.uint32)
    return jnp.concatenate(materialized_pairs(key, 4 * -(-size // 8), dtype))[:size].reshape(shape)


def bit_pairs(key: Array, shape: Shape = (), dtype: DTypeLike = float) -> tuple[Array, Array]:
    """Two independent arrays of random words.

    JAX's generators are block ciphers. `bits` folds each block into one word, while `split` hands over two or
    more, so reading keys as data halves both the work and the time to compile it.
    """
    if _has_pairs(key, dtype):
        words = jax.random.key_data(jax.random.split(key, math.prod(shape)))
        return words[:, 0].reshape(shape), words[:, 1].reshape(shape)
    words = bits(key, (2, *shape), dtype)
    return words[0], words[1]


def materialized_pairs(key: Array, size: int, dtype: DTypeLike = float) -> tuple[Array, Array]:
    """`bit_pairs`, for words that are read apart: a CPU would run the cipher again for each reader."""
    store = materialize_pair if _has_pairs(key, dtype) else materialize
    return store(lambda: bit_pairs(key, (size,), dtype))


def rows(key: Array, count: int, width: int, dtype: DTypeLike = float) -> Array:
    """A step's words, of shape (count, width). They are paired at any size, as a block has many steps."""
    if not _has_pairs(key, dtype):
        return bits(key, (count, width), dtype)
    return as_rows(*materialized_pairs(key, count * -(-width // 2), dtype), count)[:, :width]


def from_short_uniforms(
    fn: Callable[[Array], Array], keys: Array, count: int, dtype: DTypeLike = float
) -> Array:
    """An elementwise `fn` of uniforms on (0, 1) that take only 16 bits each, with the axes (`count`, key).

    Those of one key share their finer bits. So each is exactly uniform, however far into a tail, and the
    chance of an event of two differs from that of independent ones by at most 2^-34.
    """
    num_blocks = -(-count // 4)

    def block(index: Array) -> tuple[Array, Array]:
        keys_at = jax.vmap(jax.random.fold_in, (0, None))(keys, index)
        if not _has_pairs(keys[0], jnp.float32):
            return jax.vmap(lambda key: bit_pairs(key, (), jnp.float32))(keys_at)
        words = jax.random.key_data(keys_at)
        return words[:, 0], words[:, 1]

    first, second = materialize_pair(lambda: jax.vmap(block)(jnp.arange(num_blocks + 1, dtype=jnp.uint32)))
    quarter = np.arange(4, dtype=np.uint32)[:, None, None]

    def in_quarters() -> Array:
        cells = jnp.where(quarter < 2, first[None, :-1], second[None, :-1]) >> 16 * (quarter % 2) & 0xFFFF
        fractions = uniform_from(first[None, -1:]).astype(dtype)
        return fn((cells.astype(jnp.int32).astype(dtype) + fractions) * 2.0**-16)

    # A CPU would not vectorise `fn` in a loop that also rearranges the quarters.
    return jax.lax.collapse(materialize(in_quarters), 0, 2)[:count]


def _has_pairs(key: Array, dtype: DTypeLike) -> bool:
    return bool(jax.dtypes.canonicalize_dtype(dtype) == jnp.float32 and jax.random.key_data(key).size == 2)


def fine_uniform(key: Array, shape: Shape = (), dtype: DTypeLike = float) -> Array:
    """Uniform on (0, 1) from two words, so that even P(U < 1e-15) is right in float32."""
    first, second = bit_pairs(key, shape, dtype)
    fraction = uniform_from(second)
    info = np.finfo(fraction.dtype)
    return jnp.minimum((first.astype(info.dtype) + fraction) * 2.0**-info.bits, 1 - info.epsneg)


def tail_pair(key: Array, shape: Shape = (), dtype: DTypeLike = float) -> tuple[Array, Array]:
    """A uniform U and 1 - U, of which the smaller keeps all its digits, for inverting both tails."""
    u = signed_uniform(key, shape, dtype)
    tail = 0.5 * jnp.abs(u)
    return jnp.where(u > 0, tail, 1 - tail), jnp.where(u > 0, 1 - tail, tail)


def uniform_from(words: Array) -> Array:
    """The midpoint of the cell of (0, 1) that each word numbers."""
    info = np.finfo(f"float{8 * words.dtype.itemsize}")
    return jnp.minimum((words.astype(info.dtype) + 0.5) * 2.0**-info.bits, 1 - info.epsneg)


def signed_uniform_from(words: Array) -> Array:
    """The midpoint of the cell of (-1, 1) that each word numbers, read as a signed integer."""
    info = np.finfo(f"float{8 * words.dtype.itemsize}")
    cells = jax.lax.bitcast_convert_type(words, f"int{info.bits}").astype(info.dtype)
    return jnp.clip((cells + 0.5) * 2.0 ** (1 - info.bits), info.epsneg - 1, 1 - info.epsneg)


def normal_from(words: Array) -> Array:
    """The normal quantile at the midpoint of the cell that each word numbers."""
    if words.dtype == jnp.uint64:
        cells = jax.lax.bitcast_convert_type(words, jnp.int64) >> 11
        return math.sqrt(2) * jax.lax.erf_inv((cells.astype(jnp.float64) + 0.5) * 2.0**-52)
    cells = jax.lax.bitcast_convert_type(words, jnp.int32)
    x = (cells.astype(jnp.float32) + 0.5) * 2.0**-31
    # 1 - |x| is counted in integers, because rounding x has merged the outermost cells.
    tail = ((cells ^ (cells >> 31) ^ 0x7FFFFFFF).astype(jnp.float32) + 0.5) * 2.0**-31
    w = -jnp.log(tail * (2 - tail))
    return x * horner(_NUMERATOR, w) / horner(_DENOMINATOR, w)


def horner(coefficients: Sequence[float | Array], x: Array) -> Array:
    """The polynomial with these coefficients, highest power first, unrolled so that it fuses."""
    first, second, *rest = coefficients
    return functools.reduce(lambda total, c: total * x + c, rest, first * x + second)
