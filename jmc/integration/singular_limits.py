"""The error that replicates cannot show: the mass beside a singular limit, which their points seldom reach.

Nearly every run falls short by about that mass, and a rare one overshoots by far. The replicates of a usual
run therefore agree better than they should. Near such a limit the integrand is about c + a t^-p, where t is
the distance. Its values at three distances give a and p, and so the mass beyond the reach of the points.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.backend import vmap_in_batches
from jmc.core.trees import PyTree
from jmc.streaming.means import as_table

# The points are taken to reach as near to a limit as leaves this many of them beyond, on average. It was
# chosen for 18 replicates of t^-p, whose intervals then cover at 95% at p = 0.1, and more often as p grows.
POINTS_BEYOND = 2
# They reach no nearer than this many floats, below which rounding would distort the three distances.
FLOATS_BEYOND = 4
# Each distance is this many times the one before.
RATIO = 4.0
# The mass is infinite at p = 1. A power above this one is not told from that.
MAX_POWER = 0.95
# The faces of the box are probed along at most so many lines each, and fewer if there are many faces.
MAX_LINES, LINES_IN_ALL = 8, 128
# Probing takes memory as the square of the dimension, so it stops here.
MAX_DIMENSION = 1024


class UnseenMass(NamedTuple):
    """For each output, the mass beyond the reach of the points, and the part of it that may be infinite."""

    total: Array
    diverging: Array


def unseen_mass(
    integrand: Callable[[Array], PyTree],
    point_shape: tuple[int, ...],
    edges: Array,
    num_points: int,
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
    distances = jnp.minimum(reach[None] * (RATIO ** np.arange(3)).astype(dtype)[:, None, None], 0.5)
    levels = jnp.stack([distances[:, 0], 1 - distances[:, 1]], axis=1)

    # Each line runs along one axis, through a random place in a cell. The cells are spread as the points are.
    num_lines = 1 if dimension == 1 else min(max(LINES_IN_ALL // (2 * dimension), 1), MAX_LINES)
    random = np.random.default_rng(0)
    cells = random.integers(num_cells, size=(num_lines, dimension))
    within = random.uniform(0.25, 0.75, cells.shape).astype(dtype)
    axes = np.arange(dimension, dtype=np.int32)[None]
    centres = (1 - within) * edges[axes, cells] + within * edges[axes, cells + 1]
    is_across = ~np.eye(dimension, dtype=bool)
    areas = jnp.prod(jnp.where(is_across[None], stretches[axes, cells][:, None], 1), axis=2)

    def on_line(level: Array, line: Array, axis: Array) -> PyTree:
        return integrand(jnp.where(axes[0] == axis, level, centres[line]).reshape(point_shape))

    shape = 3, 2, num_lines, dimension
    _, _, line, axis = np.indices(shape, np.int32).reshape(4, -1)
    values = as_table(
        vmap_in_batches(on_line)(jnp.broadcast_to(levels[:, :, None], shape).ravel(), line, axis)
    )
    near, middle, far = jnp.unstack(values.reshape(-1, *shape).astype(dtype), axis=1)

    # Differences remove c, and their ratio is RATIO^p.
    rise, rise_before = near - middle, middle - far
    ratio = rise / rise_before
    power = jnp.where(jnp.isfinite(ratio) & (ratio > 1), jnp.log(ratio) / float(np.log(RATIO)), 0)
    masses = (reach[:, None] * areas[None])[None] * abs(rise) / (1 - jnp.minimum(power, MAX_POWER))
    masses = jnp.where(jnp.isfinite(masses), masses, 0) / num_lines
    both = jnp.stack([masses, jnp.where(power > MAX_POWER, masses, 0)])
    return UnseenMass(*jnp.sum(both, axis=(2, 3, 4)))
