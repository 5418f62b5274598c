"""The density from which VEGAS+ draws.

A map stretches each axis, so that equal cells of y become narrow cells of u where the integrand is large. It
cannot tell which peaks of different axes belong together. So y's cube is also cut into strata, and those with
more mass get more points. One further coordinate picks the stratum, which lets the points be Sobol's.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jmc.backend import look_up
from jmc.core.bisection import bisect
from jmc.core.trees import pytree, static
from jmc.distributions import noise
from jmc.distributions.base import Distribution, SampleShape, check_shape

MAX_CELLS, MAX_STRATA = 128, 2048


class Points(NamedTuple):
    """Points in a grid, along the last axis.

    Attributes:
        u: Their coordinates in the unit cube.
        cells: Their cell along each axis.
        strata: Their stratum.
        jacobians: du / dy.
        weights: 1 / density: the Jacobian, over the stratum's share relative to an even share.
    """

    u: Array
    cells: Array
    strata: Array
    jacobians: Array
    weights: Array


@pytree
class Grid(Distribution):
    """A density on the unit cube. A draw is a pair: the reciprocal of the density, and the point.

    Attributes:
        edges: For each axis, the places in u of equally spaced places in y.
        share_edges: Rising from 0 to 1, with each stratum's share of the points between two of them.
        is_stratified: If false, the strata and their shares are ignored.
        cuts: How many strata each axis has.
        shape: The shape of a point.
    """

    edges: Array
    share_edges: Array
    is_stratified: Array
    cuts: tuple[int, ...] = static()
    shape: tuple[int, ...] = static()

    @staticmethod
    def even(like: Array, num_points: int) -> "Grid":
        """The uniform grid, with as many cells and strata as rounds of `num_points` points can adapt."""
        num_cells = min(max(num_points // (4 * min(like.size, 6)), 8), MAX_CELLS)
        most = min(num_points // 3, MAX_STRATA)
        each = min(int(most ** (1 / like.size)), 16 if like.size < 3 else 4)  # Sobol points do the finer work
        cuts = [max(each, 1 + (2 ** min(axis + 1, 30) <= most)) for axis in range(like.size)]
        edges = np.tile(np.linspace(0, 1, num_cells + 1, dtype=like.dtype), (like.size, 1))
        share_edges = np.linspace(0, 1, math.prod(cuts) + 1, dtype=like.dtype)
        return Grid(jnp.asarray(edges), jnp.asarray(share_edges), jnp.array(True), tuple(cuts), like.shape)

    @property
    def num_cells(self) -> int:
        """How many cells each axis has."""
        return self.edges.shape[1] - 1

    @property
    def num_strata(self) -> int:
        """How many strata the cube has."""
        return math.prod(self.cuts)

    @property
    def is_pinched(self) -> Array:
        """Whether a cell has shrunk into the corner that points may not enter, so that mass is lost there."""
        return jnp.any(self.edges[:, 1] < 100 * _least(self.edges))

    def sample(self, key: Array, sample_shape: SampleShape = ()) -> tuple[Array, Array]:
        """Independent draws, each a weight and a point."""
        shape = check_shape(sample_shape)
        points = self.place(noise.uniform(key, (len(self.cuts) + 1, math.prod(shape)), self.edges.dtype))
        return points.weights.reshape(shape), points.u.T.reshape(shape + self.shape)

    def place(self, uniforms: Array) -> Points:
        """The points for columns of d + 1 uniforms."""
        cuts, strides = self._layout()
        dtype = self.edges.dtype
        strata = self._strata(uniforms[0])
        corners = lax.rem(lax.div(strata[None], strides), cuts)  # `//` and `%` would also test for signs
        y = jnp.where(self.is_stratified, (corners + uniforms[1:]) / cuts.astype(dtype), uniforms[:-1])
        cells = jnp.minimum((y * self.num_cells).astype(jnp.int32), self.num_cells - 1)
        (low, high), info = self._ends(cells), np.finfo(dtype)
        u = jnp.clip(low + (high - low) * (y * self.num_cells - cells), _least(self.edges), 1 - info.epsneg)
        return self._points(u, cells, strata)

    def locate(self, u: Array) -> Points:
        """The cells, strata and weights of a few given points."""
        cells = jnp.sum(u[:, None] >= self.edges[:, 1:-1, None], axis=1, dtype=jnp.int32)
        (low, high), (cuts, strides) = self._ends(cells), self._layout()
        y = (cells + jnp.nan_to_num((u - low) / (high - low))) / self.num_cells
        corners = jnp.minimum((y * cuts).astype(jnp.int32), cuts - 1)
        return self._points(u, cells, jnp.sum(corners * strides, axis=0, dtype=jnp.int32))

    def _strata(self, uniforms: Array) -> Array:
        """The stratum in whose share each uniform falls."""
        last = self.num_strata - 1

        def is_reached(stratum: Array) -> Array:
            return (stratum <= last) & (look_up(self.share_edges, jnp.minimum(stratum, last)) <= uniforms)

        steps = last.bit_length()
        return bisect(is_reached, jnp.zeros(len(uniforms), jnp.int32), 2 ** (steps - 1), steps)

    def _points(self, u: Array, cells: Array, strata: Array) -> Points:
        low, high = self._ends(cells)
        jacobians = jnp.prod(self.num_cells * (high - low), axis=0)
        shares = look_up(self.share_edges, strata + 1) - look_up(self.share_edges, strata)
        crowding = jnp.where(self.is_stratified, self.num_strata * shares, 1)
        return Points(u, cells, strata, jacobians, jacobians / crowding)

    def _ends(self, cells: Array) -> tuple[Array, Array]:
        places = cells + (self.num_cells + 1) * np.arange(len(cells), dtype=np.int32)[:, None]
        return look_up(self.edges.ravel(), places), look_up(self.edges.ravel(), places + 1)

    def _layout(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        cuts = np.array(self.cuts, np.int32)[:, None]
        return cuts, np.cumprod(cuts, axis=0, dtype=np.int32) // cuts

    def _from_uniforms(self, uniforms: tuple[Array, Array]) -> tuple[Array, Array]:
        points = self.place(jnp.concatenate([uniforms[0][None], uniforms[1].ravel()])[:, None])
        return points.weights[0], points.u.reshape(self.shape)


def _least(like: Array) -> float:
    """The least u. An infinite side has the Jacobian 1 / u^2, which must not overflow."""
    return math.pow(np.finfo(like.dtype).tiny, 0.4)
