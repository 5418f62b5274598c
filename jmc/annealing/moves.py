"""The built-in moves."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmc.annealing.move import BoundMove, Move
from jmc.core.arguments import concrete, require
from jmc.core.bounds import flat_bounds, flat_like
from jmc.core.indexing import look_up
from jmc.core.positions import continuous
from jmc.core.tracing import no_gradient
from jmc.core.trees import PyTree, ravel
from jmc.distributions.noise import normal_from, uniform_from

_GREEDY_COOLING = 1e-4  # how far a Gaussian step narrows at a temperature of 0


def _index(word: Array, count: int) -> Array:
    return (word % count).astype(jnp.int32)


def _check_array(position: PyTree, move: str) -> None:
    if not isinstance(position, Array):
        raise TypeError(f"initial_position must be one array for {move}; got {type(position).__name__}")


def _admit(holds: Callable[..., Any], requirement: str, *arrays: Array) -> Any:
    """Whether a start is valid. `holds` takes NumPy or JAX arrays; a concrete failure raises."""
    values = [concrete(array) for array in arrays]
    if any(value is None for value in values):
        return holds(*arrays).all()
    if not holds(*values).all():
        raise ValueError(f"initial_position must {requirement}")
    return True


def flip_bit() -> Move:
    """Add or delete one index of a subset: flip one entry, chosen uniformly, of an array of 0s and 1s.

    The array may have any shape, and hold booleans or numbers.

    >>> import jax, jax.numpy as jnp, jmc
    >>> int(jmc.moves.flip_bit()(jax.random.key(0), jnp.zeros(8, bool)).sum())
    1
    """

    def bind(start: Array) -> BoundMove:
        _check_array(start, "flip_bit")

        def apply(index: Array, bits: Array, cooling: Array) -> tuple[Array, None]:
            is_flipped = jnp.arange(bits.size).reshape(bits.shape) == index
            return (bits.astype(bool) ^ is_flipped).astype(bits.dtype), None

        is_binary = _admit(lambda bits: (bits == 0) | (bits == 1), "hold only 0s and 1s", start)
        return BoundMove(apply, lambda words: _index(words[0], start.size), 1, is_binary)

    return Move(bind)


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

    return Move(lambda start: _bind_two_opt(distances, start))


def _bind_two_opt(distances: ArrayLike | None, start: Array) -> BoundMove:
    _check_array(start, "two_opt")
    n = start.size
    if start.ndim != 1 or n < 2 or not jnp.issubdtype(start.dtype, jnp.integer):
        got = f"{start.dtype}{list(start.shape)}"
        raise ValueError(f"initial_position must be a vector of two or more integers; got {got}")
    if distances is not None and np.shape(distances)[0] != n:
        raise ValueError(f"initial_position has {n} cities, but distances has {np.shape(distances)[0]}")
    # Tours are kept in the narrowest integers, and padded to a whole number of vector registers.
    width = 32 * -(-n // 32)
    narrow = np.min_scalar_type(width - 1)
    edges = None if distances is None else jnp.asarray(distances, float).ravel()

    def decode(words: Array) -> tuple[Array, Array]:
        one, other = _index(words[0], n), _index(words[1], n - 1)
        other += other >= one
        return jnp.minimum(one, other), jnp.maximum(one, other)

    def apply(ends: tuple[Array, Array], tour: Array, cooling: Array) -> tuple[Array, Array | None]:
        (i, j), k = ends, jnp.arange(width, dtype=narrow)
        # Place k takes the city at i + j - k: one contiguous slice, far cheaper than n look-ups.
        twice, offset = jnp.concatenate([tour, tour]), (1 + i + j) % width
        mirrored = jax.lax.dynamic_slice(twice, [offset], [width], allow_negative_indices=False)[::-1]
        proposal = jnp.where((i.astype(narrow) <= k) & (k <= j.astype(narrow)), mirrored, tour)
        if edges is None:
            return proposal, None
        places = (jnp.where(i > 0, i - 1, n - 1), i, j, jnp.where(j < n - 1, j + 1, 0))
        before, first, last, after = (look_up(tour, place).astype(jnp.int32) for place in places)
        entering = look_up(edges, before * n + last) - look_up(edges, before * n + first)
        leaving = look_up(edges, after * n + first) - look_up(edges, after * n + last)
        return proposal, jnp.where(j - i == n - 1, 0, entering + leaving)

    requirement = f"be a permutation of 0, ..., {n - 1}"
    return BoundMove(
        apply,
        decode,
        num_words=2,
        is_admitted=_admit(lambda tour: tour[tour.argsort()] == np.arange(n), requirement, start),
        store=lambda tour: jnp.pad(jnp.clip(tour, 0, n - 1).astype(narrow), (0, width - n)),
        restore=lambda tour: tour[:n].astype(start.dtype),
        run_axis=0,
    )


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

    return Move(lambda start: _bind_gaussian(scale, low, high, start))


def _bind_gaussian(scale: PyTree, low: PyTree, high: PyTree, start: PyTree) -> BoundMove:
    with jax.ensure_compile_time_eval():
        origin, unravel = ravel(continuous(start, "gaussian", "a move of your own"))
    d, dtype, (lower, upper) = origin.size, origin.dtype, flat_bounds(low, high, start)
    widest = jnp.where(jnp.isfinite(upper - lower), (upper - lower) / 4, 1)
    if scale is not None:
        widest = flat_like("scale", scale, start)

    def decode(words: Array) -> tuple[Array, Array]:
        index = _index(words[0], 2 * d)
        weight = jnp.where(index < d, index == jnp.arange(d), d**-0.5)
        return widest * (weight * normal_from(words[2:])).astype(dtype), uniform_from(words[1]).astype(dtype)

    def apply(noise: tuple[Array, Array], x: Array, cooling: Array) -> tuple[Array, None]:
        direction, power = noise
        cooling = jnp.where(cooling > 0, jnp.clip(cooling, np.finfo(dtype).eps, 1), _GREEDY_COOLING)
        return _reflect(x + jnp.exp(power * jnp.log(cooling)).astype(dtype) * direction, lower, upper), None

    def restore(x: Array) -> PyTree:
        return jax.tree.map(lambda new, old: new.astype(old.dtype), unravel(x), start)

    is_inside = _admit(lambda x, a, b: (a <= x) & (x <= b), "lie between low and high", origin, lower, upper)
    is_admitted = is_inside & jnp.all((lower < upper) & (widest > 0) & jnp.isfinite(widest))
    return BoundMove(apply, decode, 2 + d, is_admitted, lambda position: ravel(position)[0], restore)


def _reflect(x: Array, low: Array, high: Array) -> Array:
    """Fold `x` into its bounds, as often as it takes. Unlike clipping, this keeps a step symmetric."""
    width, excess = high - low, jnp.maximum(low - x, x - high)
    excess = jnp.where(jnp.isfinite(width), abs(excess - 2 * width * jnp.round(excess / (2 * width))), excess)
    return jnp.clip(jnp.where(x < low, low + excess, jnp.where(x > high, high - excess, x)), low, high)
