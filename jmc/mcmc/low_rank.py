"""The part of a large metric that a diagonal misses: a few directions that are much wider or narrower.

Under a perfect metric, a trajectory's change of gradient is minus its displacement. So their sum lies along
the directions that the diagonal gets wrong. Half of the recent trajectories find those directions, as the
principal components of the sums. The other half measure the widths along them, so that a direction which was
only noise comes out as round.

The wider the metric is along a direction, the more that direction stands out in the next trajectories. So
each fit finds it more exactly than the last.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.core.trees import matmul
from jmc.mcmc.metric import MAX_STRETCH, geometric_mean, sums_of_squares

# The fit looks at so many directions, and keeps the most unusual half of them.
NUM_CANDIDATES = 32
# It remembers so many secants, and takes those of at most so many chains at each step.
NUM_SECANTS, MAX_CHAINS = 256, 32
# Beyond this many coordinates those secants would take over 200 MB, and the metric stays diagonal.
MAX_LOW_RANK = 100_000
# A direction that is less than this many times as wide or as narrow as the rest is left alone.
MIN_STRETCH = 1.5


class LowRank(NamedTuple):
    """The symmetric matrix that multiplies each of some orthonormal `directions`, in rows, by its factor."""

    directions: Array
    factors: Array

    @staticmethod
    def identity(vector: Array) -> "LowRank":
        """The one that leaves vectors of this size as they are."""
        rank = NUM_CANDIDATES // 2
        return LowRank(jnp.zeros((rank, vector.size), vector.dtype), jnp.ones(rank, vector.dtype))

    @property
    def inverse(self) -> "LowRank":
        """The inverse matrix."""
        return self._replace(factors=1 / self.factors)

    def times(self, x: Array) -> Array:
        """The product with a vector, or with each column of a matrix."""
        changes = jnp.expand_dims(self.factors - 1, range(1, x.ndim)) * matmul(self.directions, x)
        return x + matmul(self.directions.T, changes)


class LowRankAdapter(NamedTuple):
    """The `stretch` that follows the diagonal in a metric, x = widths * stretch(y), and what it is fitted to.

    Attributes:
        secants: A ring of recent secants in the target's own coordinates, with the axes (step, part,
            coordinate, chain).
        num_steps: How many steps have been recorded.
    """

    stretch: LowRank
    secants: Array
    num_steps: Array

    @staticmethod
    def start(stretch: LowRank, num_chains: int) -> "LowRankAdapter":
        """The adapter that has seen no secants."""
        width, dimension = min(num_chains, MAX_CHAINS), stretch.directions.shape[1]
        secants = jnp.zeros((math.ceil(NUM_SECANTS / width), 2, dimension, width), stretch.factors.dtype)
        return LowRankAdapter(stretch, secants, jnp.zeros((), jnp.int32))

    def record(self, secants: Array, widths: Array) -> "LowRankAdapter":
        """Take in the whitened secants of one step of the first chains."""
        displacements = widths[:, None] * self.stretch.times(secants[0])
        gradient_changes = self.stretch.inverse.times(secants[1]) / widths[:, None]
        newest, place = jnp.stack([displacements, gradient_changes]), self.num_steps % len(self.secants)
        ring = jax.lax.dynamic_update_index_in_dim(self.secants, newest, place, 0)
        return LowRankAdapter(self.stretch, ring, self.num_steps + 1)

    def fitted(self, widths: Array, widest: Array) -> LowRank:
        """The stretch for these `widths`, which takes no coordinate beyond its `widest`."""
        secants = jnp.moveaxis(self.secants, 0, 2).reshape(2, len(widths), -1)
        secants *= jnp.stack([1 / widths, widths])[..., None]
        basis = jnp.linalg.svd(jnp.sum(secants[..., ::2], axis=0), full_matrices=False)[0][
            :, :NUM_CANDIDATES
        ].T

        sums = sums_of_squares(matmul(basis[None], secants[..., 1::2]), is_dense=True)
        # The ridges cover rounding, and a direction along which the gradient never changes.
        eps, variances = float(np.finfo(sums.dtype).eps), jnp.diagonal(sums, 0, 1, 2)
        ridges = jax.vmap(jnp.diag)(NUM_CANDIDATES * eps * (variances + eps**2 * jnp.flip(variances, 0)))
        axes, factors, _ = jnp.linalg.svd(geometric_mean(*(sums + ridges))[0])
        directions = matmul(axes.T, basis)

        room = jnp.min((widest / widths)[None] / abs(directions), axis=1)
        factors = jnp.minimum(factors, jnp.clip(room, 1, MAX_STRETCH * jnp.max(self.stretch.factors)))
        oddity, kept = jax.lax.top_k(abs(jnp.log(factors)), NUM_CANDIDATES // 2)
        is_used = (oddity > math.log(MIN_STRETCH)) & jnp.isfinite(jnp.sum(directions) + jnp.sum(oddity))
        return LowRank(jnp.where(is_used[:, None], directions[kept], 0), jnp.where(is_used, factors[kept], 1))
