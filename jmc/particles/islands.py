"""Independent groups of particles, called islands.

Resampled particles share ancestors, so their spread says too little of the error. Islands share nothing, and
each one's mean weight is unbiased. Of K islands, particle i lives on island i % K.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jmc.backend import IN_RANGE
from jmc.core.trees import PyTree
from jmc.particles.resampling import systematic_in_columns
from jmc.streaming.moments import nonzero

MIN_ISLANDS, MAX_ISLANDS = 8, 32
# The jackknife holds if the effective number of islands that carry the weight is at least this share of all.
MIN_EFFECTIVE_SHARE = 0.4


@dataclasses.dataclass(frozen=True)
class Islands:
    """`num_particles` on `count` islands. An island that is one short has a last place with no weight."""

    num_particles: int
    count: int

    @staticmethod
    def of(num_particles: int, min_size: int) -> "Islands":
        """From 8 to 32 islands, each of `min_size` if that can be."""
        return Islands(num_particles, min(max(num_particles // min_size, MIN_ISLANDS), MAX_ISLANDS))

    @property
    def size(self) -> int:
        """How many places each island has."""
        return -(-self.num_particles // self.count)

    @property
    def num_places(self) -> int:
        """How many places all have."""
        return self.size * self.count

    @property
    def is_real(self) -> NDArray[np.bool_]:
        """Which places hold a particle."""
        return np.asarray(np.arange(self.num_places) < self.num_particles)

    @property
    def populations(self) -> NDArray[np.int32]:
        """How many particles each island has."""
        return np.asarray(self.is_real.reshape(-1, self.count).sum(axis=0), np.int32)

    def split(self, values: Array) -> Array:
        """A last axis of particles as two, (place, island), with zeros in the spare places."""
        spare = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % self.count)]
        return jnp.pad(values, spare).reshape(*values.shape[:-1], -1, self.count)

    def sums(self, values: Array) -> Array:
        """The sum of a last axis of particles over each island."""
        return self.split(values).sum(axis=-2)

    def rests_on_few(self, weights: Array) -> Array:
        """Whether too few islands carry these weights for their spread to give an error bar."""
        totals = self.sums(weights)
        return jnp.sum(totals**2) * MIN_EFFECTIVE_SHARE * self.count > jnp.sum(totals) ** 2

    def resample(self, key: Array, log_weights: Array) -> tuple[Array, Array]:
        """The ancestor of each place, from its own island; and the log-weights, which are equal within each.

        An island's total weight stays. There may be more particles to choose from than places.
        """
        table = self.split(log_weights)
        peaks = jnp.max(table, axis=0)
        weights = jnp.where(table > -jnp.inf, jnp.exp(table - peaks[None]), 0)
        means = jnp.sum(weights, axis=0) / self.populations.astype(table.dtype)
        offsets = jax.random.bits(key, (self.count,), jnp.uint32)
        places = systematic_in_columns(offsets, weights / nonzero(means)[None], self.size)
        ancestors = places * self.count + np.arange(self.count, dtype=np.int32)[None]
        equal = jnp.broadcast_to((peaks + jnp.log(means))[None], places.shape)
        return ancestors.ravel(), jnp.where(self.is_real, equal.ravel(), -jnp.inf)


def take(particles: PyTree, indices: Array) -> PyTree:
    """The particles with these indices, which must be in range."""
    return jax.tree.map(lambda leaf: leaf.at[..., indices].get(**IN_RANGE), particles)
