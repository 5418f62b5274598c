"""The error that points cannot show: the mass beside a face of the unit cube, which they seldom reach.

Nearly every run falls short by about that mass, and a rare one overshoots by far. The replicates of a usual
run therefore agree better than they should. Near such a limit the integrand is about c + a t^-p, where t is
the distance. Its values at three distances give a and p, and so the mass beyond the reach of the points.
A spike or a step in there follows no such law, so the integrand is also evaluated ever nearer to the face.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.backend import vmap_in_batches
from jmc.core.trees import PyTree, as_float, ravel
from jmc.distributions import adapter
from jmc.distributions.adapter import DistributionLike
from jmc.streaming.blocks import zeros_of
from jmc.streaming.means import as_table, shaped_like

# The points are taken to reach as near to a limit as leaves this many of them beyond, on average. It was
# chosen for 18 replicates of t^-p, whose intervals then cover at 95% at p = 0.1, and more often as p grows.
POINTS_BEYOND = 2
# They reach no nearer than this many floats, below which rounding would distort the three distances.
FLOATS_BEYOND = 4
# Each distance is this many times the one before.
RATIO = 4.0
# So many distances lie beyond the reach of the points.
NUM_INNER = 6
# The mass is infinite at p = 1. A power above this one is not told from that.
MAX_POWER = 0.95
# The faces of the box are probed along at most so many lines each, and fewer if there are many faces.
MAX_LINES, LINES_IN_ALL = 8, 128
# Probing takes memory as the square of the dimension, so it stops here.
MAX_DIMENSION = 1024


class UnseenMass(NamedTuple):
    """For each output, the mass beyond the reach of the points.

    Attributes:
        total: All of it.
        diverging: The part that may be infinite.
        measured: The part that values beyond that reach have shown, with no extrapolation.
    """

    total: Array
    diverging: Array
    measured: Array


def can_probe_tails(dist: DistributionLike, num_draws: int) -> bool:
    """Whether `mass_in_tails` takes `dist`, and costs little beside so many draws."""
    dimension = sum(leaf.size for leaf in jax.tree.leaves(adapter.draw_type(dist)))
    if not 0 < dimension <= MAX_DIMENSION:
        return False
    num_probes = 2 * (NUM_INNER + 3) * dimension * _num_lines(dimension)
    return num_probes <= num_draws / 2 and adapter.has_own_inverse(dist)


def mass_in_tails(fn: Callable[[PyTree], PyTree], dist: DistributionLike, count: Array) -> Array:
    """For each output, the part of the mean of `fn` that lies further out than `count` draws reach."""
    example = zeros_of(adapter.draw_type(dist))
    flat = ravel(as_float(example))[0]

    def on_cube(u: Array) -> PyTree:
        return fn(adapter.from_uniforms(dist, shaped_like(example)(u)))

    one_cell = jnp.tile(jnp.arange(2, dtype=flat.dtype), (flat.size, 1))
    spacings = jnp.full((2, flat.size), np.finfo(flat.dtype).epsneg / FLOATS_BEYOND, flat.dtype)
    return unseen_mass(on_cube, flat.shape, one_cell, count.astype(flat.dtype), spacings).measured


def unseen_mass(
    integrand: Callable[[Array], PyTree],
    point_shape: tuple[int, ...],
    edges: Array,
    num_points: Array | int,
    spacings: Array,
) -> UnseenMass:
    """The mass beside the faces of the unit cube, beyond what a flat integrand would have there.

    It is negligible, of the order 1 / num_points^2, for an integrand that is smooth up to the faces.

    Args:
        integrand: A function on the unit cube.
        point_shape: The shape of its argument.
        edges: For each coordinate, the edges of cells that hold equal shares of the points.
        num_points: How many points the estimate has.
        spacings: The least step that changes the integrand's argument, with axes (side, coordinate).
    """
    dimension, num_cells, dtype = len(edges), edges.shape[1] - 1, edges.dtype
    stretches = num_cells * jnp.diff(edges)
    at_faces = jnp.where(np.array([[True], [False]]), stretches[None, :, 0], stretches[None, :, -1])
    reach = jnp.maximum(at_faces * (POINTS_BEYOND / num_points), FLOATS_BEYOND * spacings)
    ladder = (RATIO ** np.arange(-NUM_INNER, 3)).astype(dtype)[:, None, None]
    distances = jnp.minimum(jnp.maximum(reach[None] * ladder, FLOATS_BEYOND * spacings[None]), 0.5)
    levels = jnp.stack([distances[:, 0], 1 - distances[:, 1]], axis=1)

    # Each line runs along one axis, through a cell. The cells are spread as the points are, and the places
    # within them form a Latin hypercube.
    num_lines = _num_lines(dimension)
    random = np.random.default_rng(0)
    cells = random.integers(num_cells, size=(num_lines, dimension))
    within = random.permuted(np.indices(cells.shape)[0], axis=0) + random.uniform(0.25, 0.75, cells.shape)
    within = (within / num_lines).astype(dtype)
    axes = np.arange(dimension, dtype=np.int32)[None]
    centres = (1 - within) * edges[axes, cells] + within * edges[axes, cells + 1]
    is_across = ~np.eye(dimension, dtype=bool)
    areas = jnp.prod(jnp.where(is_across[None], stretches[axes, cells][:, None], 1), axis=2)

    def on_line(level: Array, line: Array, axis: Array) -> PyTree:
        return integrand(jnp.where(axes[0] == axis, level, centres[line]).reshape(point_shape))

    shape = len(ladder), 2, num_lines, dimension
    _, _, line, axis = np.indices(shape, np.int32).reshape(4, -1)
    values = as_table(
        vmap_in_batches(on_line)(jnp.broadcast_to(levels[:, :, None], shape).ravel(), line, axis)
    )
    values = values.reshape(-1, *shape).astype(dtype)
    near, middle, far = jnp.unstack(values[:, NUM_INNER:], axis=1)

    # The integral of the excess over `near`, by the rectangle rule in the logarithm of the distance.
    widths = distances[:NUM_INNER] * jnp.log(distances[1 : NUM_INNER + 1] / distances[:NUM_INNER])
    excess = widths[None, :, :, None] * abs(values[:, :NUM_INNER] - near[:, None])
    measured = areas[None, None] * jnp.sum(jnp.where(jnp.isfinite(excess), excess, 0), axis=1) / num_lines

    # Differences remove c, and their ratio is RATIO^p.
    rise, rise_before = near - middle, middle - far
    ratio = rise / rise_before
    power = jnp.where(jnp.isfinite(ratio) & (ratio > 1), jnp.log(ratio) / float(np.log(RATIO)), 0)
    masses = (reach[:, None] * areas[None])[None] * abs(rise) / (1 - jnp.minimum(power, MAX_POWER))
    masses = jnp.where(jnp.isfinite(masses), masses, 0) / num_lines
    # A steep but bounded rise looks like a pole from afar. Nearer, it levels off.
    shells = distances[None, :NUM_INNER, :, None] * abs(values[:, :NUM_INNER] - near[:, None])
    masses = jnp.where((power > MAX_POWER) & (shells[:, 0] < jnp.max(shells, axis=1) / 10), 0, masses)
    parts = [jnp.maximum(masses, measured), jnp.where(power > MAX_POWER, masses, 0), measured]
    return UnseenMass(*jnp.sum(jnp.stack(parts), axis=(2, 3, 4)))


def _num_lines(dimension: int) -> int:
    return 1 if dimension == 1 else min(max(LINES_IN_ALL // (2 * dimension), 1), MAX_LINES)
