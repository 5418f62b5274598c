"""The built-in moves."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmc.annealing.move import Move
from jmc.core.arguments import concrete, require
from jmc.core.bounds import flat_bounds, flat_like
from jmc.core.tracing import no_gradient
from jmc.core.trees import PyTree, ravel
from jmc.distributions.noise import normal_from, uniform_from

_GREEDY_COOLING = 1e-4  # how far a Gaussian step narrows at a temperature of 0


def _index(word: Array, count: int) -> Array:
    return (word % count).astype(jnp.int32)


def _look_up(table: Array, *index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _check_array(position: PyTree, move: str) -> None:
    if not isinstance(position, Array):
        raise TypeError(f"initial_position must be one array for {move}; got {type(position).__name__}")
    if not position.size:
        raise ValueError(f"initial_position must not be empty for {move}")


def flip_bit() -> Move:
    """Add or delete one index of a subset: flip one entry, chosen uniformly, of an array of 0s and 1s.

    The array may have any shape, and hold booleans or numbers.

    >>> import jax, jax.numpy as jnp, jmc
    >>> int(jmc.moves.flip_bit()(jax.random.key(0), jnp.zeros(8, bool)).sum())
    1
    """

    def admits(bits: Array) -> Array:
        _check_array(bits, "flip_bit")
        return jnp.all((bits == 0) | (bits == 1))

    def apply(index: Array, bits: Array, cooling: Array) -> tuple[Array, None]:
        is_flipped = jnp.arange(bits.size).reshape(bits.shape) == index
        return (bits.astype(bool) ^ is_flipped).astype(bits.dtype), None

    return Move(
        lambda bits: 1, lambda words, bits: _index(words[0], bits.size), apply, admits, "hold only 0s and 1s"
    )


def two_opt(distances: ArrayLike | None = None) -> Move:
    """Reverse a stretch of a tour, chosen uniformly. A tour is a permutation of 0, ..., n - 1.

    Args:
        distances: A symmetric n by n matrix. Give it if the energy is the length of the closed tour: a step
            then looks up four edges and does not call `energy_fn`.

    >>> import jax, jax.numpy as jnp, jmc
    >>> jmc.moves.two_opt()(jax.random.key(0), jnp.arange(2))
    Array([1, 0], dtype=int32)

    References:
        Croes (1958), A method for solving traveling-salesman problems, Operations Research 6.
    """
    if distances is not None:
        shape = np.shape(distances)
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"distances must be a square matrix; got shape {shape}")
        if (matrix := concrete(distances)) is not None and not np.allclose(matrix, matrix.T):
            raise ValueError("distances must be symmetric and not NaN; for one-way costs use two_opt()")

    def admits(tour: Array) -> Array:
        _check_array(tour, "two_opt")
        if tour.ndim != 1 or tour.size < 2 or not jnp.issubdtype(tour.dtype, jnp.integer):
            raise ValueError(
                f"initial_position must be a vector of two or more integers; got {tour.dtype}{list(tour.shape)}"
            )
        if distances is not None and tour.size != shape[0]:
            raise ValueError(f"initial_position has {tour.size} cities, but distances has {shape[0]}")
        return jnp.all(jnp.sort(tour) == jnp.arange(tour.size))

    def decode(words: Array, tour: Array) -> tuple[Array, Array]:
        one, other = _index(words[0], tour.size), _index(words[1], tour.size - 1)
        other += other >= one
        return jnp.minimum(one, other), jnp.maximum(one, other)

    def apply(ends: tuple[Array, Array], tour: Array, cooling: Array) -> tuple[Array, Array | None]:
        (i, j), n, k = ends, tour.size, jnp.arange(tour.size, dtype=tour.dtype)
        # Place k takes the city at i + j - k: one contiguous slice, far cheaper than n look-ups.
        mirrored = jax.lax.dynamic_slice(jnp.tile(tour[::-1], 2), [(-1 - i - j) % n], [n])
        proposal = jnp.where((i.astype(k.dtype) <= k) & (k <= j.astype(k.dtype)), mirrored, tour)
        if distances is None:
            return proposal, None
        places = (jnp.where(i > 0, i - 1, n - 1), i, j, jnp.where(j < n - 1, j + 1, 0))
        before, first, last, after = (_look_up(tour, place).astype(jnp.int32) for place in places)

        def edge(a: Array, b: Array) -> Array:
            return _look_up(jnp.asarray(distances, float), a, b)

        rise = (edge(before, last) - edge(before, first)) + (edge(first, after) - edge(last, after))
        return proposal, jnp.where(j - i == n - 1, 0, rise)

    def compact(tour: Array) -> Array:
        return tour.astype(np.min_scalar_type(tour.size))

    requirement = "be a permutation of 0, ..., n - 1"
    return Move(lambda tour: 2, decode, apply, admits, requirement, compact, run_axis=0)


def gaussian(scale: PyTree = None, low: PyTree = -math.inf, high: PyTree = math.inf) -> Move:
    """Take a Gaussian step that narrows as the temperature falls, reflected at the bounds.

    The standard deviation is `scale` (T / T(0))^U, with U uniform on (0, 1) at each step, so a cold run both
    polishes its minimum and still tries long jumps. Half of the steps move one coordinate, chosen uniformly;
    the others move all d of them, each 1 / sqrt(d) as far.

    Args:
        scale: The longest standard deviation. By default a quarter of `high - low`, or 1 if that is infinite.
        low: The lower bounds.
        high: The upper bounds. Each argument is one number, or a pytree like the position.

    >>> import jax, jmc
    >>> bool(0 <= jmc.moves.gaussian(100.0, low=0.0, high=1.0)(jax.random.key(0), 0.5) <= 1)
    True
    """
    for leaf in jax.tree.leaves(scale):
        require(lambda s: (s > 0) & np.isfinite(s), "scale must be positive and finite", scale=leaf)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((low, high))):
        message = "a minimum has no derivative in the bounds of its move; rescale the position in energy_fn"
        low, high = no_gradient((low, high), (low, high), message)

    def admits(position: PyTree) -> Array:
        if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(position)):
            raise TypeError("initial_position must hold floats for gaussian; write 1.0, not 1")
        x, (a, b) = ravel(position)[0], flat_bounds(low, high, position)
        is_valid = jnp.all((a <= x) & (x <= b) & (a < b))
        return is_valid if scale is None else is_valid & jnp.all(flat_like("scale", scale, position) > 0)

    def decode(words: Array, position: PyTree) -> tuple[Array, Array]:
        d, dtype = len(words) - 2, ravel(position)[0].dtype
        index = _index(words[0], 2 * d)
        weight = jnp.where(index < d, index == jnp.arange(d), d**-0.5)
        return (weight * normal_from(words[2:])).astype(dtype), uniform_from(words[1]).astype(dtype)

    def apply(noise: tuple[Array, Array], position: PyTree, cooling: Array) -> tuple[PyTree, None]:
        (direction, power), (x, unravel), (a, b) = noise, ravel(position), flat_bounds(low, high, position)
        widest = jnp.where(jnp.isfinite(b - a), (b - a) / 4, 1)
        if scale is not None:
            widest = flat_like("scale", scale, position)
        cooling = jnp.where(cooling > 0, jnp.clip(cooling, jnp.finfo(x.dtype).eps, 1), _GREEDY_COOLING)
        moved = _reflect(x + widest * jnp.exp(power * jnp.log(cooling)).astype(x.dtype) * direction, a, b)
        return jax.tree.map(lambda new, old: new.astype(old.dtype), unravel(moved), position), None

    return Move(
        lambda position: 2 + ravel(position)[0].size, decode, apply, admits, "lie between low and high"
    )


def _reflect(x: Array, low: Array, high: Array) -> Array:
    """Fold `x` into its bounds, as often as it takes. Unlike clipping, this keeps a step symmetric."""
    width, excess = high - low, jnp.maximum(low - x, x - high)
    excess = jnp.where(jnp.isfinite(width), abs(excess - 2 * width * jnp.round(excess / (2 * width))), excess)
    return jnp.clip(jnp.where(x < low, low + excess, jnp.where(x > high, high - excess, x)), low, high)
