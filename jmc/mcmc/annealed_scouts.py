"""A search for missed modes that needs only the kernel's own moves, as for spins, labels or permutations.

Scouts start from a draw at a temperature so high that they accept any valid move, and forget where they
were. They are cooled to the target, and then watched. One that stays away from all draws, about as high as
the chains, has found another mode. A Gibbs block that draws for itself cannot be heated, so the entries of
its arrays are shuffled instead.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmc.core.trees import PyTree, first_of, matmul
from jmc.diagnostics.other_modes import MIN_MASS
from jmc.execution.driver import drive
from jmc.extend.kernel import Kernel, State
from jmc.mcmc import starts
from jmc.mcmc.batch import ChainBatch
from jmc.mcmc.chains import Chains
from jmc.streaming.means import as_table

# So many scouts all miss the second of two equal modes once in 256 times.
NUM_SCOUTS = 8
# The scouts take this share of the chains' steps, so that they relax about as well, and at least so many.
STEP_SHARE, MIN_STEPS = 1 / 3, 400
# The temperature falls geometrically from this to 1, during the first half of the scouts' steps.
FIRST_TEMPERATURE = 1000.0
# A scout's position is noted so many times in each quarter of its steps.
NUM_LOOKS = 8
THIRD_QUARTER = slice(2 * NUM_LOOKS, 3 * NUM_LOOKS)
LAST_QUARTER = slice(3 * NUM_LOOKS, None)
# A scout is away if it stays this many of the draws' deviations beyond all of them.
MIN_GAP = 1.0
# The scouts are compared with at most about so many draws.
MAX_DRAWS = 8192


def can_search(kernel: Kernel, chains: Chains) -> bool:
    """Whether the kernel can be heated, or has arrays to shuffle. Spread chains have their own search."""
    if kernel.spreads_starts or not (kernel.heated or kernel.shuffled):
        return False
    has_arrays = any(leaf.ndim > 1 and leaf.shape[1] > 1 for leaf in jax.tree.leaves(chains.state.position))
    return kernel.heated is not None or has_arrays


def is_mode_missed(
    key: Array, chains: Chains, kernel: Kernel, num_steps: int, keep: Callable[[PyTree], PyTree] | None
) -> Array:
    """Whether a scout settles where no draw is, at a density that matters.

    The chains took `num_steps` steps. If they stored what `keep` gives, so do the scouts.
    """
    num_scout_steps = max(STEP_SHARE * num_steps, MIN_STEPS)
    paths, heights = _anneal(key, kernel, first_of(chains.state), num_scout_steps, keep or (lambda x: x))
    thin = -(-chains._logdensity.size // MAX_DRAWS)
    draws = as_table(jax.tree.map(lambda leaf: leaf[::thin], chains._pooled()))
    centre, deviations = jnp.mean(draws, axis=1), jnp.std(draws, axis=1)
    # An entry that never changed in the draws, such as a frozen spin, is measured in the unit 1.
    units = jnp.where(deviations > 0, deviations, 1)
    draws = (draws - centre[:, None]) / units[:, None]
    paths = (paths - centre[None, None]) / units[None, None]

    # In many dimensions any point lies beyond all draws in its own direction. So a scout's direction is taken
    # from the third quarter of its steps, and it must still be out there throughout the fourth.
    directions = jnp.mean(paths[:, THIRD_QUARTER], axis=1)
    nearest = jnp.min(jnp.sum(paths[:, LAST_QUARTER] * directions[:, None], axis=2), axis=1)
    furthest_draws = jnp.max(matmul(directions, draws), axis=1)
    is_elsewhere = nearest > furthest_draws + MIN_GAP * jnp.linalg.norm(directions, axis=1)
    least_height = jnp.mean(chains._logdensity) + math.log(MIN_MASS)
    is_high = jnp.mean(heights[:, LAST_QUARTER], axis=1) > least_height
    return jnp.any(is_elsewhere & is_high)


def _anneal(
    key: Array, kernel: Kernel, home: State, num_steps: float, keep: Callable[[PyTree], PyTree]
) -> tuple[Array, Array]:
    """The scouts' positions, with axes (scout, look, entry), and their log-densities."""
    start_key, key = jax.random.split(key)
    batch = ChainBatch(kernel, key, home, NUM_SCOUTS)
    heated = kernel.heated or (lambda noise, temperature: noise)
    steps_between_looks = math.ceil(num_steps / (4 * NUM_LOOKS))
    num_cooling = 2 * NUM_LOOKS * steps_between_looks

    def noise(t: Array) -> PyTree:
        return heated(batch.noise(t), FIRST_TEMPERATURE ** jnp.maximum(1 - t / num_cooling, 0))

    def look(states: Any, _: Array) -> tuple[Any, tuple[Array, Array]]:
        scouts: State = batch.unpack(states)
        return states, (as_table(jax.vmap(keep)(scouts.position)).T, scouts.logdensity)

    def start(key: Array) -> State:
        if kernel.shuffled is None:
            return home
        return starts.scout_at(kernel, kernel.shuffled(key, home.position), home)

    first = batch.pack(jax.vmap(start)(jax.random.split(start_key, NUM_SCOUTS)))
    step = lambda states, noise: batch.step(noise, states)[0]  # noqa: E731
    looks: tuple[Array, Array] = drive(
        step, first, noise, 2 * num_cooling, stage_steps=steps_between_looks, end_stage=look
    )[1]
    return looks
