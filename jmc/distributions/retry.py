"""Rejection for a whole array of draws, each with its own parameters, in few passes."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jmc.distributions.base import aligned
from jmc.distributions.noise import Shape

# Proposals are accepted with probability above 1/2, so the chance of using up the rounds is below 1e-90.
_MAX_ROUNDS = 512


def first_accepted(key: Array, propose: Callable[..., Array], shape: Shape, *parameters: Array) -> Array:
    """An array of accepted proposals.

    Every slot gets one proposal. Slots are then grouped by 32, with one word of bits to say which are still
    empty, and in each round a group retries its first empty slot. So the rounds, which go on until the
    unluckiest slot is filled, each cost a thirty-second of the first pass, with no sort or cumulative sum.

    Args:
        key: A PRNG key.
        propose: `propose(key, shape, *parameters)` gives floats, NaN where a proposal is rejected.
        shape: The shape of the result.
        parameters: Valid parameters, all of one shape, which is the end of `shape`.
    """
    size = math.prod(shape)
    if size <= 1:
        return _retry_all(key, propose, shape, parameters)
    rows = min(32, size)
    columns = -(-size // rows)
    first_key, retry_key = jax.random.split(key)
    draws = propose(first_key, shape, *aligned(jnp.zeros(shape, parameters[0].dtype), *parameters)[1:])
    draws = jnp.pad(draws.ravel(), (0, rows * columns - size))
    row_bits = jnp.uint32(1) << jnp.arange(rows, dtype=jnp.uint32)[:, None]
    empty = jnp.sum(jnp.where(jnp.isnan(draws).reshape(rows, columns), row_bits, 0), 0, jnp.uint32)

    def retry(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        draws, empty, count = state
        lowest = empty & -empty
        # A full group counts 32 bits here, which puts its slot out of range, so its proposal is dropped.
        slots = jax.lax.population_count(lowest - 1).astype(int) * columns + jnp.arange(columns)
        own = [p.reshape(1) if p.size == 1 else p.ravel()[slots % p.size] for p in parameters]
        proposals = propose(jax.random.fold_in(retry_key, count), (columns,), *own)
        draws = draws.at[slots].set(proposals, mode="drop", unique_indices=True)
        return draws, jnp.where(jnp.isnan(proposals), empty, empty ^ lowest), count + 1

    state = (draws, empty, jnp.int32(0))
    draws, _, _ = jax.lax.while_loop(lambda state: jnp.any(state[1]) & (state[2] < _MAX_ROUNDS), retry, state)
    return draws[:size].reshape(shape)


def _retry_all(
    key: Array, propose: Callable[..., Array], shape: Shape, parameters: tuple[Array, ...]
) -> Array:
    """The plain loop, for a single draw: it compiles `propose` only once."""
    draws, *own = aligned(jnp.full(shape, jnp.nan, parameters[0].dtype), *parameters)

    def retry(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return propose(jax.random.fold_in(key, state[1]), shape, *own), state[1] + 1

    def is_empty(state: tuple[Array, Array]) -> Array:
        return jnp.any(jnp.isnan(state[0])) & (state[1] < _MAX_ROUNDS)

    return jax.lax.while_loop(is_empty, retry, (draws, jnp.int32(0)))[0]
