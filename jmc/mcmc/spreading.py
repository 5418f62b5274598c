"""Spreading chains that share a start, so that a second mode can show as a disagreement between them.

The target's units are not yet known. So rays go out in opposite pairs, in steps that double, until the
density says that they are far enough. The first chain stays. The others start at the ends of the pairs along
which the density falls most slowly, since that is how it falls towards another mode.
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
# A few chains choose among so many pairs of rays.
MIN_PAIRS = 32


class _Ray(NamedTuple):
    """How far a ray has gone, the log-density there and the highest on its way, and the doublings left."""

    distance: Array
    height: Array
    peak: Array
    doublings: Array


def spread(key: Array, kernel: Kernel, position: PyTree, num_chains: int) -> PyTree:
    """A position for each chain, along a first axis."""
    position = kernel.start(position).position  # with the kernel's own types
    coordinates = Coordinates.of(kernel.support, position)
    origin = coordinates.free(position)
    directions = normal(key, (max(num_chains // 2, MIN_PAIRS), origin.size), origin.dtype)
    directions /= np.sqrt(origin.size).item()
    directions = jnp.stack([directions, -directions], 1).reshape(-1, origin.size)

    def height(x: Array) -> Array:
        return coordinates.logdensity(lambda natural: kernel.start(natural).logdensity, x)

    def advance(distance: Array, ray: _Ray, direction: Array) -> _Ray:
        # A ray that has ended looks no further, since far out a model may overflow or take very long.
        distance = jnp.where(ray.doublings > 0, distance, ray.distance)
        here = height(origin + distance * direction).astype(ray.peak.dtype)
        is_allowed = jnp.isfinite(here) & (here > ray.peak - MAX_DROP)
        doublings = jnp.where(is_allowed, ray.doublings - (here < ray.peak - SMALL_DROP), 0)
        reached = select(is_allowed, (distance, here), (ray.distance, ray.height))
        return _Ray(*reached, jnp.fmax(ray.peak, here), doublings)

    zeros = jnp.zeros(len(directions), origin.dtype)
    rays, _ = loops.scan(
        lambda rays, distance: (
            vmap_in_batches(functools.partial(advance, distance))(rays, directions),
            None,
        ),
        _Ray(zeros, zeros - jnp.inf, zeros - jnp.inf, jnp.full(zeros.shape, MAX_DOUBLINGS, jnp.int32)),
        jnp.asarray([0, *2.0 ** np.arange(-OCTAVES, OCTAVES)], origin.dtype),
    )
    steps = rays.distance[:, None] * directions
    steps = jnp.pad(steps[_widest_first(steps, rays)[: num_chains - 1]], ((1, 0), (0, 0)))

    def moved(step: Array) -> PyTree:
        return select(jnp.any(step != 0), coordinates.natural(origin + step), position)

    return jax.vmap(moved)(steps)


def _widest_first(steps: Array, rays: _Ray) -> Array:
    """The rays in pairs, by the variance of the normal whose density would fall as theirs has."""
    variances = jnp.sum(steps**2, axis=1) / (rays.peak - rays.height + SMALL_DROP)
    variances = jnp.nan_to_num(variances).reshape(-1, 2)
    pairs = jnp.argsort(-jnp.max(variances, axis=1))
    wider = 2 * pairs + (variances[pairs, 1] > variances[pairs, 0])
    return jnp.stack([wider, wider ^ 1], axis=1).ravel()
