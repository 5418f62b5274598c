"""Spreading chains that share a start, so that a second mode can show as a disagreement between them.

The target's units are not yet known. So each chain goes out along a ray of its own, in steps that double,
until the density says that it is far enough. The first chain stays, and the others go in opposite pairs.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.backend import loops, vmap_in_batches
from jmc.core.trees import PyTree, select
from jmc.extend import Kernel, normal
from jmc.extend.coordinates import Coordinates

# A shorter warm-up might not bring the chains back.
MIN_WARMUP = 200
# The distances that are tried run from 2^-OCTAVES to 2^OCTAVES.
OCTAVES = 24
# A ray ends where the log-density is this far below its peak, which for a normal is 14 standard deviations.
MAX_DROP = 100.0
# A heavy tail is slow to fall so far. So a ray also ends a few doublings after it has fallen by a little.
SMALL_DROP, MAX_DOUBLINGS = 2.0, 3


class _Ray(NamedTuple):
    """How far one chain has gone, the highest log-density on its way, and the doublings that are left."""

    distance: Array
    peak: Array
    doublings: Array


def spread(key: Array, kernel: Kernel, position: PyTree, num_chains: int) -> PyTree:
    """A position for each chain, along a first axis."""
    position = kernel.start(position).position  # with the kernel's own types
    coordinates = Coordinates.of(kernel.support, position)
    origin = coordinates.free(position)
    directions = normal(key, (num_chains // 2, origin.size), origin.dtype) / np.sqrt(origin.size).item()
    directions = jnp.stack([directions, -directions], 1).reshape(-1, origin.size)[: num_chains - 1]

    def height(x: Array) -> Array:
        return coordinates.logdensity(lambda natural: kernel.start(natural).logdensity, x)

    def advance(distance: Array, ray: _Ray, direction: Array) -> _Ray:
        # A ray that has ended looks no further, since far out a model may overflow or take very long.
        distance = jnp.where(ray.doublings > 0, distance, ray.distance)
        here = height(origin + distance * direction).astype(ray.peak.dtype)
        is_allowed = jnp.isfinite(here) & (here > ray.peak - MAX_DROP)
        doublings = jnp.where(is_allowed, ray.doublings - (here < ray.peak - SMALL_DROP), 0)
        return _Ray(jnp.where(is_allowed, distance, ray.distance), jnp.fmax(ray.peak, here), doublings)

    zeros = jnp.zeros(num_chains - 1, origin.dtype)
    rays, _ = loops.scan(
        lambda rays, distance: (
            vmap_in_batches(functools.partial(advance, distance))(rays, directions),
            None,
        ),
        _Ray(zeros, zeros - jnp.inf, jnp.full(zeros.shape, MAX_DOUBLINGS, jnp.int32)),
        jnp.asarray([0, *2.0 ** np.arange(-OCTAVES, OCTAVES)], origin.dtype),
    )
    steps = jnp.pad(rays.distance[:, None] * directions, ((1, 0), (0, 0)))
    return jax.vmap(lambda step: select(jnp.any(step != 0), coordinates.natural(origin + step), position))(
        steps
    )
