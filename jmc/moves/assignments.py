"""The move of an assignment."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmc import backend
from jmc.backend import entries, look_up
from jmc.caching.forms import builder
from jmc.core.known import is_known, surely
from jmc.core.trees import PyTree
from jmc.extend.kernel import State
from jmc.extend.proposals import Move
from jmc.moves.checks import admit_permutation, check_square, two_places


@builder
def swap(flows: ArrayLike | None = None, distances: ArrayLike | None = None) -> Move:
    """Exchange two entries, chosen uniformly, of a permutation p of 0, ..., n - 1.

    Args:
        flows: An n by n matrix. Give it and `distances` if the energy is that of a quadratic assignment, the
            sum of flows[i, j] distances[p[i], p[j]]. A step then costs O(n), and does not call `energy_fn`.
        distances: Another such matrix. Neither needs to be symmetric, or to have a zero diagonal.

    >>> import jax, jax.numpy as jnp, jmc
    >>> jmc.moves.swap()(jax.random.key(0), jnp.arange(2))
    Array([1, 0], dtype=int32)

    References:
        Burkard and Rendl (1984), A thermodynamically motivated simulation procedure for combinatorial
        optimization problems.
    """
    if (flows is None) != (distances is None):
        raise ValueError("swap needs both flows and distances, or neither")
    if flows is not None and distances is not None:
        for name, matrix in (("flows", flows), ("distances", distances)):
            check_square(name, matrix)
            if is_known(matrix) and not surely(np.isfinite, matrix):
                raise ValueError(f"{name} must be finite")
        if (shapes := [np.shape(matrix) for matrix in (flows, distances)])[0] != shapes[1]:
            raise ValueError(f"flows and distances must have one shape; got {shapes[0]} and {shapes[1]}")

    def draw_noise(key: Array, state: State, num_chains: int) -> tuple[PyTree, Array]:
        return two_places(key, len(state.position), num_chains)

    def propose(places: tuple[Array, Array], state: State) -> tuple[Array, Array | None]:
        order, (i, j) = state.position, places
        at_i, at_j = backend.materialize(lambda: entries(order, places))
        index = jnp.arange(len(order), dtype=backend.narrowest_index(len(order)))
        swapped = jnp.where(
            index == i.astype(index.dtype), at_j, jnp.where(index == j.astype(index.dtype), at_i, order)
        )
        if flows is None:
            return swapped, None
        return swapped, _rise(flows, distances, order.astype(jnp.int32), places, (at_i, at_j))

    def admits(order: Array) -> Any:
        return admit_permutation(order, "swap", "entries", distances)

    def compact(order: Array) -> Array:
        return jnp.clip(order, 0, len(order) - 1).astype(backend.narrowest_index(len(order)))

    return Move(draw_noise, propose, admits, compact, backend.on_cpu_else(0, -1))


def _rise(
    flows: Any, distances: Any, order: Array, places: tuple[Array, Array], sites: tuple[Array, Array]
) -> Array:
    """The change in cost when the items at two `places` exchange their `sites`."""
    (i, j), (a, b), n = places, (site.astype(jnp.int32) for site in sites), len(order)
    A, B = jnp.asarray(flows, float), jnp.asarray(distances, float)

    def along_rows(A: Array, B: Array) -> Array:
        moves = look_up(B.ravel(), b * n + order) - look_up(B.ravel(), a * n + order)
        return jnp.multiply(look_up(A, i) - look_up(A, j), moves)

    # If either matrix is symmetric, one pass serves both the rows and the columns.
    if surely(_is_symmetric, flows):
        terms = along_rows(A, B + B.T)
    elif surely(_is_symmetric, distances):
        terms = along_rows(A + A.T, B)
    else:
        terms = along_rows(A, B) + along_rows(A.T, B.T)
    # Those terms move one end of each flow at a time, which miscounts the flows among the two items.
    among = look_up(_contrasts(A).ravel(), i * n + j) * look_up(_contrasts(B).ravel(), a * n + b)
    return jnp.add(backend.short_sum(terms), among)


def _is_symmetric(matrix: Any) -> Any:
    return matrix == matrix.T


def _contrasts(matrix: Array) -> Array:
    """Entry (i, j) is M[i, i] + M[j, j] - M[i, j] - M[j, i]."""
    excess = jnp.diagonal(matrix)[:, None] - matrix
    return jnp.add(excess, excess.T)
