"""A cooling schedule from a pilot run."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.annealing.move import BoundMove
from jmc.annealing.walk import EnergyFn, Point, Walk, begin, draw_noise, step
from jmc.core.trees import PyTree
from jmc.schedules import Schedule, geometric


def calibrate(key: Array, energy_fn: EnergyFn, move: BoundMove, start: Point, num_steps: int) -> Schedule:
    """Cool geometrically across the sizes of the changes in energy that one greedy descent meets.

    The first temperature is their 90th percentile, at which most moves pass. At the last, a rise as small
    as their 2nd percentile would be accepted once in `num_steps` tries.
    """
    dtype = start.energy.dtype
    zero = jnp.zeros((), dtype)

    def descend(walk: Walk, noise: PyTree) -> tuple[Walk, PyTree]:
        moved, rise = step(energy_fn, move, walk, noise, zero, zero)
        is_rounding = abs(rise) <= 4 * np.finfo(dtype).eps * abs(walk.current.energy)
        return moved, jnp.where(is_rounding | jnp.isinf(rise), jnp.nan, abs(rise))

    length = min(max(num_steps // 10, 32), 1024)
    _, changes = jax.lax.scan(descend, begin(move, start, 1), draw_noise(key, move, length, 1, dtype))
    small, large = jnp.nan_to_num(jnp.nanquantile(changes, jnp.array([0.02, 0.9], dtype)), nan=1.0)
    return geometric(large, small / math.log(num_steps + 2), num_steps)
