"""Moves for `anneal`, `samc` and `mcmc.metropolis`. Each can be called as `move(key, x)`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmc import backend
from jmc.autodiff.rules import no_gradient
from jmc.backend import entries, look_up, reversed_between
from jmc.caching.forms import builder
from jmc.core.arguments import check_size, require
from jmc.core.known import at_once, is_known, surely
from jmc.core.positions import continuous, flat_bounds, flat_like
from jmc.core.trees import PyTree, ravel
from jmc.distributions import noise
from jmc.extend.kernel import State, thresholds
from jmc.extend.proposals import Move

__all__ = ["flip_bit", "gaussian", "two_opt"]


def _index(word: Array, count: int) -> Array:
    return (word % count).astype(jnp.int32)


def _check_array(position: PyTree, move: str) -> None:
    if not isinstance(position, Array):
        raise TypeError(f"initial_position must be one array for {move}; got {type(position).__name__}")


def _admit(holds: Callable[..., Any], requirement: str, *arrays: Array) -> Any:
    """Whether a start is valid. `holds` takes NumPy or JAX arrays; a concrete failure raises."""
    if not is_known(arrays):
        return holds(*arrays).all()
    if not surely(holds, *arrays):
        raise ValueError(f"initial_position must {requirement}")
    return True


@builder
def flip_bit() -> Move:
    """Add or delete one index of a subset: flip one entry, chosen uniformly, of an array of 0s and 1s.

    The array may have any shape, and hold booleans or numbers.

    >>> import jax, jax.numpy as jnp, jmc
    >>> int(jmc.moves.flip_bit()(jax.random.key(0), jnp.zeros(8, bool)).sum())
    1
    """

    def draw_noise(key: Array, state: State, num_chains: int) -> tuple[Array, Array]:
        words = noise.rows(key, 2, num_chains)
        return _index(words[0], state.position.size), thresholds(words[1])

    def propose(index: Array, state: State) -> tuple[Array, None]:
        is_flipped = jnp.arange(state.position.size).reshape(state.position.shape) == index
        return (state.position.astype(bool) ^ is_flipped).astype(state.position.dtype), None

    def admits(bits: Array) -> Any:
        _check_array(bits, "flip_bit")
        return _admit(lambda bits: (bits == 0) | (bits == 1), "hold only 0s and 1s", bits)

    return Move(draw_noise, propose, admits)


@builder
def two_opt(distances: ArrayLike | None = None, *, num_neighbors: int | None = None) -> Move:
    """Reverse a stretch of a tour, chosen uniformly. A tour is a permutation of 0, ..., n - 1.

    Args:
        distances: A symmetric n by n matrix. Give it if the energy is the length of the closed tour: a step
            then looks up four edges and does not call `energy_fn`.
        num_neighbors: Choose instead a stretch that joins a city to one of so many nearest, or now and then
            to any. Beyond about 100 cities far more moves then pass. It needs `distances`; and as it is not
            symmetric, it serves only `anneal`.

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
        if is_known(distances) and not surely(lambda matrix: np.isclose(matrix, matrix.T), distances):
            raise ValueError("distances must be symmetric and not NaN; for one-way costs use two_opt()")
    if num_neighbors is not None and (check_size("num_neighbors", num_neighbors) and distances is None):
        raise ValueError("num_neighbors needs distances")

    def draw_neighbors(key: Array, state: State, num_chains: int) -> tuple[PyTree, Array]:
        nearest, words = (
            at_once(functools.partial(_nearest, num_neighbors), distances),
            noise.rows(key, 3, num_chains),
        )
        n, count = nearest.shape
        city, rank = _index(words[0], n), _index(words[1] >> 5, count)
        other = jnp.where(
            words[1] & 15 == 0, _index(words[1] >> 5, n), look_up(nearest.ravel(), city * count + rank)
        )
        return (city, other, (words[1] >> 4 & 1).astype(jnp.int32)), thresholds(words[2])

    def join(noise: tuple[Array, Array, Array], state: State) -> tuple[Array, Array | None]:
        """Bring two cities together, by reversing all that lies between them and one of the two."""
        tour, n = state.position, np.shape(distances)[0]  # type: ignore[arg-type]
        places = jnp.arange(len(tour), dtype=backend.narrowest_index(len(tour)))
        is_real = np.arange(len(tour)) < n  # not `places < n`, since n may be beyond the type of `places`
        one, other = (
            jnp.max(jnp.where((tour == city.astype(tour.dtype)) & is_real, places, 0)).astype(jnp.int32)
            for city in noise[:2]
        )
        last = jnp.maximum(jnp.maximum(one, other) - noise[2], 0)
        return propose((jnp.minimum(jnp.minimum(one, other) + 1 - noise[2], last), last), state)

    def draw_noise(key: Array, state: State, num_chains: int) -> tuple[PyTree, Array]:
        n = len(state.position) if distances is None else np.shape(distances)[0]
        words = noise.rows(key, 3, num_chains)
        one, other = _index(words[0], n), _index(words[1], n - 1)
        other += other >= one
        return (jnp.minimum(one, other), jnp.maximum(one, other)), thresholds(words[2])

    def propose(ends: tuple[Array, Array], state: State) -> tuple[Array, Array | None]:
        tour = state.position
        rise = None if distances is None else _change_in_length(jnp.asarray(distances, float), tour, *ends)
        return reversed_between(tour, *ends), rise

    def admits(tour: Array) -> Any:
        _check_array(tour, "two_opt")
        n, got = tour.size, f"{tour.dtype}{list(tour.shape)}"
        if tour.ndim != 1 or n < 2 or not jnp.issubdtype(tour.dtype, jnp.integer):
            raise ValueError(f"initial_position must be a vector of two or more integers; got {got}")
        if distances is not None and np.shape(distances)[0] != n:
            raise ValueError(f"initial_position has {n} cities, but distances has {np.shape(distances)[0]}")
        return _admit(lambda t: t[t.argsort()] == np.arange(n), f"be a permutation of 0, ..., {n - 1}", tour)

    def compact(tour: Array) -> Array:
        """Where reversing is most of a step's work, a CPU has it padded to whole vector registers."""
        n, spare = len(tour), 0 if distances is None else -len(tour) % backend.on_cpu_else(32, 1)
        return jnp.pad(jnp.clip(tour, 0, n - 1), (0, spare)).astype(backend.narrowest_index(n + spare))

    if num_neighbors is not None:
        return Move(draw_neighbors, join, admits, compact, backend.on_cpu_else(0, -1), is_symmetric=False)
    return Move(draw_noise, propose, admits, compact, backend.on_cpu_else(0, -1))


def _nearest(count: Any, distances: Any) -> Array:
    """Row i holds the cities nearest to city i."""
    others = jnp.fill_diagonal(jnp.asarray(distances, float), jnp.inf, inplace=False)
    return jax.lax.top_k(-jax.lax.stop_gradient(others), min(count, len(others) - 1))[1]


def _change_in_length(distances: Array, tour: Array, i: Array, j: Array) -> Array:
    """Reversing the places i to j replaces the two edges at the ends of that stretch."""
    n, edges = len(distances), distances.ravel()
    places = (jnp.where(i > 0, i - 1, n - 1), i, j, jnp.where(j < n - 1, j + 1, 0))
    before, first, last, after = (city.astype(jnp.int32) for city in entries(tour, places))
    entering = look_up(edges, before * n + last) - look_up(edges, before * n + first)
    leaving = look_up(edges, after * n + first) - look_up(edges, after * n + last)
    return jnp.where(j - i == n - 1, 0, entering + leaving)


@builder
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
    if not is_known((low, high)):
        message = "a minimum has no derivative in the bounds of its move; rescale the position in energy_fn"
        low, high = no_gradient((low, high), (low, high), message)

    def limits(position: PyTree) -> tuple[Array, Array, Array]:
        """The bounds and the longest standard deviation of each coordinate."""
        lower, upper = flat_bounds(low, high, position)
        if scale is not None:
            return lower, upper, flat_like("scale", scale, position)
        return lower, upper, jnp.where(jnp.isfinite(upper - lower), (upper - lower) / 4, 1)

    def draw_noise(key: Array, state: State, num_chains: int) -> tuple[PyTree, Array]:
        widest = limits(state.position)[2]
        d, words = widest.size, noise.rows(key, widest.size + 3, num_chains)
        index = _index(words[0], 2 * d)[None]
        weight = jnp.where(index < d, index == jnp.arange(d)[:, None], d**-0.5)
        direction = widest[:, None] * (weight * noise.normal_from(words[3:])).astype(widest.dtype)
        return (direction, noise.uniform_from(words[1]).astype(widest.dtype)), thresholds(words[2])

    def propose(noise: tuple[Array, Array], state: State) -> tuple[PyTree, None]:
        (step, power), (x, unravel) = noise, ravel(state.position)
        if state.scale is not None:
            step *= jnp.exp(power * jnp.log(state.scale)).astype(x.dtype)
        moved = unravel(_reflect(x + step, *limits(state.position)[:2]))
        return jax.tree.map(lambda new, old: new.astype(old.dtype), moved, state.position), None

    def admits(position: PyTree) -> Any:
        x = at_once(lambda start: ravel(continuous(start, "gaussian", "a move of your own"))[0], position)
        lower, upper, widest = limits(position)
        is_inside = _admit(lambda x, a, b: (a <= x) & (x <= b), "lie between low and high", x, lower, upper)
        return is_inside & jnp.all((lower < upper) & (widest > 0) & jnp.isfinite(widest))

    return Move(draw_noise, propose, admits)


def _reflect(x: Array, low: Array, high: Array) -> Array:
    """Fold `x` into its bounds, as often as it takes. Unlike clipping, this keeps a step symmetric."""
    width, excess = high - low, jnp.maximum(low - x, x - high)
    excess = jnp.where(jnp.isfinite(width), abs(excess - 2 * width * jnp.round(excess / (2 * width))), excess)
    return jnp.clip(jnp.where(x < low, low + excess, jnp.where(x > high, high - excess, x)), low, high)
