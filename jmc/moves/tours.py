"""The move of a tour."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmc import backend
from jmc.backend import entries, look_up, reversed_between
from jmc.caching.forms import builder
from jmc.core.arguments import check_size
from jmc.core.known import at_once, is_known, surely
from jmc.core.trees import PyTree
from jmc.distributions import noise
from jmc.extend.kernel import State, thresholds
from jmc.extend.proposals import Move
from jmc.moves.checks import admit_permutation, check_square, two_places, uniform_index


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
        check_square("distances", distances)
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
        city, rank = uniform_index(words[0], n), uniform_index(words[1] >> 5, count)
        other = jnp.where(
            words[1] & 15 == 0, uniform_index(words[1] >> 5, n), look_up(nearest.ravel(), city * count + rank)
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
        return two_places(key, n, num_chains)

    def propose(ends: tuple[Array, Array], state: State) -> tuple[Array, Array | None]:
        tour = state.position
        rise = None if distances is None else _change_in_length(jnp.asarray(distances, float), tour, *ends)
        return reversed_between(tour, *ends), rise

    def admits(tour: Array) -> Any:
        return admit_permutation(tour, "two_opt", "cities", distances)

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
