"""A search around a known mode of a density for other modes. It takes no gradients and no random numbers.

Distances are in the known mode's standard deviations. Rays go out to several shells, and a climber starts
from the best point on each shell. It climbs along one coordinate at a time. It has found another mode if a
valley parts it from the known one, and Laplace's approximation then gives that mode's mass.

The search can miss a mode that is narrow or far away, and does so more often in many dimensions. Its
constants were tried on mixtures of two normals in 1 to 20 dimensions.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.backend import loops, vmap_in_batches
from jmc.core.trees import matmul

# In more dimensions the climb takes long, and a ray seldom points near enough to a mode.
MAX_DIMENSION = 32
# A mode with this share of the mass, so many deviations away, shifts a mean by the error of 1,000 draws. One
# that is further away does so with less mass.
MIN_MASS, NEAR = 0.003, 10.0
# A mode is missed if its mass is so many times its share of the draws.
SHORTFALL = 30

# The first shell is the peak itself, from which no climber starts.
SHELLS = np.array([0, *4 * 1.7 ** np.arange(9)])
# Rays go both ways along each coordinate, and along so many random directions.
NUM_DIRECTIONS = 32
# A ray stops once the log-density has fallen by this much, since far out a model may overflow or take long.
MAX_DROP = 100.0
# The moves that a climber tries along a coordinate. The first pair also measures the curvature.
MOVES = np.array([0.125, -0.125, 0.5, -0.5, 2.0, -2.0])
# A climber also tries moves of these shares of its distance from the known mode, which matter far out.
STRIDES = np.array([0.1, -0.1])
# A climber moves along each coordinate so many times, and makes at least so many moves in all.
NUM_SWEEPS, MIN_ROUNDS = 3, 8
# A valley is looked for at these shares of the way to a climber, and must lie this far below both ends.
WAYPOINTS, MIN_DEPTH = np.array([1 / 3, 2 / 3]), 1.0
# Where the density is flat or convex, a mode is taken to be so many times as wide as the known one.
MAX_WIDTH = 3.0

# Gives the log-density at standardised points with axes (..., coordinate), or NaN where it is invalid.
Heights = Callable[[Array], Array]


class Modes(NamedTuple):
    """Where each climber ended.

    Attributes:
        positions: One in each row.
        points: The same in standardised coordinates: z for the position `peak + factor @ z`.
        log_volumes: The log of the mass there over the density at the top.
        masses: The mass there over that of the known mode, or 0 if the climber found no other mode.
    """

    positions: Array
    points: Array
    log_volumes: Array
    masses: Array

    @property
    def matter(self) -> Array:
        """Which modes have enough mass to shift a mean."""
        return self.masses * jnp.maximum(jnp.linalg.norm(self.points, axis=1) / NEAR, 1) > MIN_MASS

    def are_missed(self, shares: Array | float) -> Array:
        """Which modes matter, and are given far too small `shares` of a sample's draws."""
        return self.matter & (jnp.minimum(self.masses, 1) > SHORTFALL * shares)


class _Rays(NamedTuple):
    """For each ray: the height at its end, the greatest height on its way, and whether it goes on."""

    heights: Array
    highest: Array
    is_going: Array


class _Climbers(NamedTuple):
    """For each climber: its place and height, the curvatures there, and the depth of any valley behind it."""

    points: Array
    heights: Array
    curvatures: Array
    depths: Array


def search(logdensity: Callable[[Array], Array], peak: Array, factor: Array) -> Modes:
    """Search around a `peak`, near which the density is like a normal with this Cholesky `factor`."""
    dimension = len(peak)
    # Draws that never moved give no factor. The search then stays at the peak, and hands the density no NaN.
    factor = jnp.where(jnp.all(jnp.isfinite(factor)), factor, 0)

    def positions_of(points: Array) -> Array:
        return peak[None] + matmul(points.reshape(-1, dimension), factor.T)

    def heights_at(points: Array) -> Array:
        heights = vmap_in_batches(logdensity)(positions_of(points)).astype(peak.dtype)
        return jnp.where(heights < jnp.inf, heights, jnp.nan).reshape(points.shape[:-1])

    points, heights = _best_on_each_shell(heights_at, dimension, peak.dtype)
    first = _Climbers(points[1:], heights[1:], jnp.ones_like(points[1:]), jnp.zeros_like(heights[1:]))
    axes = np.eye(dimension, dtype=peak.dtype)
    rounds = np.resize(axes, (max(NUM_SWEEPS * dimension, MIN_ROUNDS), dimension))
    climb = lambda climbers, axis: (_climbed(heights_at, heights[0], climbers, axis), None)  # noqa: E731
    last, _ = loops.scan(climb, first, rounds)

    log_widths = -jnp.sum(jnp.log(last.curvatures), axis=1) / 2
    known_log_volume = jnp.sum(jnp.log(jnp.diagonal(factor))) + dimension / 2 * math.log(2 * math.pi)
    is_separate = last.depths > MIN_DEPTH
    masses = jnp.where(is_separate, jnp.exp(last.heights - heights[0] + log_widths), 0)
    return Modes(positions_of(last.points), last.points, known_log_volume + log_widths, masses)


def covariance_factor(columns: Array, shares: Array) -> Array:
    """A Cholesky factor of the covariance of weighted columns, even if that is singular within rounding."""
    shares = shares.astype(columns.dtype)[None]
    centred = jnp.sqrt(shares) * (columns - jnp.sum(shares * columns, axis=1, keepdims=True))
    units = jnp.max(abs(centred), axis=1, keepdims=True)
    covariance = matmul(centred / units, (centred / units).T)
    ridge = 100 * float(np.finfo(columns.dtype).eps) * jnp.diag(jnp.diagonal(covariance))
    return jnp.asarray(units * jnp.linalg.cholesky(covariance + ridge))


def _best_on_each_shell(heights_at: Heights, dimension: int, dtype: Any) -> tuple[Array, Array]:
    """On each shell, the highest end of a ray, and its height. Rays that have begun to rise come first."""
    directions = np.random.default_rng(0).normal(size=(NUM_DIRECTIONS * (dimension > 1), dimension))
    directions = np.vstack(
        [np.eye(dimension), directions / np.linalg.norm(directions, axis=1, keepdims=True)]
    )
    directions = np.concatenate([directions, -directions]).astype(dtype)

    def to_shell(rays: _Rays, radius: Array) -> tuple[_Rays, tuple[Array, Array]]:
        before, highest, is_going = rays
        points = jnp.where(is_going[:, None], radius * directions, 0)
        heights = jnp.where(is_going, heights_at(points), jnp.nan)
        # A ray goes on through a gap in the support, since more of the support may lie beyond.
        is_going = (heights > highest - MAX_DROP) | (heights == -jnp.inf)
        heights = jnp.fmax(heights, -jnp.inf)
        is_rising = heights > before
        best = jnp.argmax(jnp.where(is_rising | ~jnp.any(is_rising), heights, -jnp.inf))
        return _Rays(heights, jnp.maximum(highest, heights), is_going), (points[best], heights[best])

    unknown = jnp.full(len(directions), -jnp.inf, dtype)
    first = _Rays(unknown, unknown, jnp.ones(len(directions), bool))
    _, (points, heights) = loops.scan(to_shell, first, SHELLS.astype(dtype))
    return points, heights


def _climbed(heights_at: Heights, known_height: Array, climbers: _Climbers, axis: Array) -> _Climbers:
    """Each climber takes its best move along a unit vector, unless none leads higher."""
    points = climbers.points[:, None]
    strides = jnp.linalg.norm(points, axis=2) * STRIDES.astype(axis.dtype)[None]
    moves = jnp.concatenate([jnp.tile(MOVES.astype(axis.dtype), (len(points), 1)), strides], axis=1)
    neighbours = points + moves[..., None] * axis[None, None]
    waypoints = points * WAYPOINTS.astype(axis.dtype)[None, :, None]
    heights = jnp.fmax(heights_at(jnp.concatenate([neighbours, waypoints], axis=1)), -jnp.inf)
    beside, on_the_way = jnp.split(heights, [moves.shape[1]], axis=1)

    curvature = (2 * climbers.heights - beside[:, 0] - beside[:, 1]) / float(MOVES[0]) ** 2
    # Beside the edge of the support, the curvature is unknown and is taken to be the known mode's.
    curvature = jnp.where(jnp.isfinite(curvature), jnp.maximum(curvature, MAX_WIDTH**-2), 1)
    highest = jnp.max(beside, axis=1)
    best = jnp.take_along_axis(moves, jnp.argmax(beside, axis=1, keepdims=True), axis=1)[:, 0]
    move = jnp.where(highest > climbers.heights, best, 0)
    return _Climbers(
        climbers.points + move[:, None] * axis[None],
        jnp.maximum(highest, climbers.heights),
        jnp.where(axis[None] > 0, curvature[:, None], climbers.curvatures),
        jnp.minimum(climbers.heights, known_height) - jnp.min(on_the_way, axis=1),
    )
