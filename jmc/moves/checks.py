"""What the moves share: checks of a start, and random places."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.core.known import is_known, surely
from jmc.core.trees import PyTree
from jmc.distributions import noise
from jmc.extend.kernel import thresholds


def uniform_index(word: Array, count: int) -> Array:
    """An index below `count`, from a random word."""
    return (word % count).astype(jnp.int32)


def check_array(position: PyTree, move: str) -> None:
    """Require the position to be one array."""
    if not isinstance(position, Array):
        raise TypeError(f"initial_position must be one array for {move}; got {type(position).__name__}")


def admit(holds: Callable[..., Any], requirement: str, *arrays: Array) -> Any:
    """Whether a start is valid. `holds` takes NumPy or JAX arrays; a concrete failure raises."""
    if not is_known(arrays):
        return holds(*arrays).all()
    if not surely(holds, *arrays):
        raise ValueError(f"initial_position must {requirement}")
    return True


def admit_permutation(order: Array, move: str, items: str, distances: Any) -> Any:
    """Whether a start is a permutation, of the size of `distances` if that is not None."""
    check_array(order, move)
    n, got = order.size, f"{order.dtype}{list(order.shape)}"
    if order.ndim != 1 or n < 2 or not jnp.issubdtype(order.dtype, jnp.integer):
        raise ValueError(f"initial_position must be a vector of two or more integers; got {got}")
    if distances is not None and np.shape(distances)[0] != n:
        raise ValueError(f"initial_position has {n} {items}, but distances has {np.shape(distances)[0]}")
    return admit(lambda t: t[t.argsort()] == np.arange(n), f"be a permutation of 0, ..., {n - 1}", order)


def check_square(name: str, matrix: Any) -> None:
    """Require a square matrix."""
    if hasattr(matrix, "todense"):
        raise TypeError(f"{name} must be a dense matrix; call its todense() first")
    shape = np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"{name} must be a square matrix; got shape {shape}")


def two_places(key: Array, count: int, num_chains: int) -> tuple[tuple[Array, Array], Array]:
    """A move's noise: two different places below `count`, the lower first; and a threshold."""
    words = noise.rows(key, 3, num_chains)
    one, other = uniform_index(words[0], count), uniform_index(words[1], count - 1)
    other += other >= one
    return (jnp.minimum(one, other), jnp.maximum(one, other)), thresholds(words[2])
