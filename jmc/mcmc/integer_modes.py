"""A search for modes at other values of a whole number, such as a change point, that no chain has reached.

Only the kernel knows which whole numbers are valid, and how the other parts of a position follow them. So
scouts start at many distances from a draw, and then move by the kernel itself. Most come back or stay far
below the chains. One that settles elsewhere, about as high as the chains, has found another mode.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.backend import vmap_in_batches
from jmc.core.trees import PyTree, first_of
from jmc.diagnostics.other_modes import MIN_MASS
from jmc.execution.driver import drive
from jmc.extend.kernel import Kernel, State
from jmc.mcmc import starts
from jmc.mcmc.batch import ChainBatch
from jmc.mcmc.chains import Chains

# Each whole number has a scout at each of these distances, both ways.
DISTANCES = np.array([4, 8, 16, 24, 32, 48, 64, 128, 256, 1024])
# A position with more whole numbers is not searched.
MAX_NUMBERS = 4
# A scout takes so many steps to settle, and as many again to be judged.
NUM_STEPS = 100
# It has settled elsewhere if it stays this many of the draws' deviations beyond all draws.
MIN_GAP = 2.0


def can_search(chains: Chains) -> bool:
    """Whether a position has a few whole numbers. Those in arrays may be labels or a tour, and are left."""
    if not isinstance(chains.state, State):
        return False
    return 0 < len(_numbers(first_of(chains.state.position))) <= MAX_NUMBERS


def is_mode_missed(key: Array, chains: Chains, kernel: Kernel) -> Array:
    """Whether a scout settles where no draw is, at a density that matters."""
    home: State = first_of(chains.state)
    scouts = _displaced(kernel, home)
    batch = ChainBatch(kernel, key, home, len(scouts.logdensity))

    def record(states: Any, _: Array) -> tuple[Any, tuple[Array, Array]]:
        return states, batch.each(lambda state: (_as_row(state.position), state.logdensity), states, 0)

    step = lambda states, noise: batch.step(noise, states)[0]  # noqa: E731
    _, (paths, heights) = drive(
        step, batch.pack(scouts), batch.noise, 2 * NUM_STEPS, stage_steps=1, end_stage=record
    )

    draws = jax.vmap(_as_row)(chains._pooled())
    low, high = jnp.min(draws, axis=0), jnp.max(draws, axis=0)
    gaps = jnp.min(jnp.maximum(low[None, None] - paths, paths - high[None, None])[:, NUM_STEPS:], axis=1)
    # A switch or a spin has no other valid values, and a number that never moves may be out of its range.
    is_switch = (low >= -1) & (high <= 1)
    has_moved = jnp.any(paths != paths[:, :1], axis=1)
    is_elsewhere = (gaps > MIN_GAP * jnp.std(draws, axis=0)[None]) & has_moved & ~is_switch[None]
    is_high = jnp.mean(heights[:, NUM_STEPS:], axis=1) > jnp.mean(chains._logdensity) + math.log(MIN_MASS)
    return jnp.any(jnp.any(is_elsewhere, axis=1) & is_high)


def _numbers(position: PyTree) -> list[int]:
    """Which leaves are single whole numbers."""
    leaves = jax.tree.leaves(position)
    return [i for i, leaf in enumerate(leaves) if not leaf.shape and jnp.issubdtype(leaf.dtype, jnp.integer)]


def _as_row(position: PyTree) -> Array:
    leaves = jax.tree.leaves(position)
    return jnp.stack([leaves[i].astype(float) for i in _numbers(position)])


def _displaced(kernel: Kernel, home: State) -> State:
    """The scouts' first states, with the chains' tuning. One that would be outside the support stays home."""
    leaves, structure = jax.tree.flatten(home.position)
    places = _numbers(home.position)

    def displaced(shifts: Array) -> State:
        moved = list(leaves)
        for place, shift in zip(places, shifts, strict=True):
            moved[place] += shift.astype(moved[place].dtype)
        return starts.scout_at(kernel, jax.tree.unflatten(structure, moved), home)

    shifts = np.kron(np.eye(len(places), dtype=np.int32), np.concatenate([DISTANCES, -DISTANCES])[:, None])
    scouts: State = vmap_in_batches(displaced)(jnp.asarray(shifts, jnp.int32))
    return scouts
