"""The move of a subset."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jmc.caching.forms import builder
from jmc.distributions import noise
from jmc.extend.kernel import State, thresholds
from jmc.extend.proposals import Move
from jmc.moves.checks import admit, check_array, uniform_index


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
        return uniform_index(words[0], state.position.size), thresholds(words[1])

    def propose(index: Array, state: State) -> tuple[Array, None]:
        is_flipped = jnp.arange(state.position.size).reshape(state.position.shape) == index
        return (state.position.astype(bool) ^ is_flipped).astype(state.position.dtype), None

    def admits(bits: Array) -> Any:
        check_array(bits, "flip_bit")
        return admit(lambda bits: (bits == 0) | (bits == 1), "hold only 0s and 1s", bits)

    return Move(draw_noise, propose, admits)
