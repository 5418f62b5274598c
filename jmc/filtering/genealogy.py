"""What the particles' ancestry says of a filter's error.

Systematic resampling keeps the particles in order. So a family, which is a batch of neighbours at an earlier
time with all its descendants, stays a batch of neighbours. A family grows when its particles are lucky, so
the chance H that two particles are of different families falls. Then -log(H / H_0) estimates the variance
that the log-likelihood has gained, which is about one over the effective number of ancestors.

In a long series one family would take over. So the series is cut into blocks, each with new families, and the
blocks' variances are added. Two further sets of families overlap each other and are renewed often. They show
how many recent ancestors the particles have.

Chan and Lai (2013); Lee and Whiteley (2018), Variance estimation in the particle filter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc import backend
from jmc.filtering.errors import num_batches

# A block ends when it has this variance. With 32 families, about 12 then still count.
BLOCK_VARIANCE = 0.05
# No families are renewed before so many resamplings. Luck that persists had shown by then in linear models.
LIFETIME = 8


class Genealogy(NamedTuple):
    """The state of three sets of families: that of the block, and the two recent ones.

    Attributes:
        variances: Each set's variance so far.
        ages: How many resamplings each has been through.
        of_past_blocks: The sum of the variances of the blocks that have ended.
        of_recent_times: The larger variance of the two recent sets, before any renewal.
    """

    variances: Array
    ages: Array
    of_past_blocks: Array
    of_recent_times: Array

    @staticmethod
    def start() -> "Genealogy":
        """Before any resampling."""
        return Genealogy(
            jnp.zeros(3), jnp.array([0, 0, LIFETIME // 2], jnp.int32), jnp.zeros(()), jnp.zeros(())
        )

    def total_variance(self, families: Array, weights: Array) -> Array:
        """That of the log-likelihood, given the last particles' families, and weights that sum to 1."""
        labels, count = families[0].astype(jnp.int32), num_batches(len(weights))
        shares = jax.ops.segment_sum(weights, labels, count, indices_are_sorted=True)
        return self.of_past_blocks + _variance(shares, len(weights))


def new_families(num_particles: int) -> Array:
    """Each particle's family, in each of the three sets."""
    return jnp.broadcast_to(_labels(num_particles), (3, num_particles))


def updated(families: Array, genealogy: Genealogy, log_weights: Array) -> tuple[Array, Genealogy]:
    """Both, after any resampling. That alone changes the families' sizes, and it leaves the weights equal."""
    count = families.shape[1]

    def variance_of(labels: Array) -> Array:
        bounds = np.arange(num_batches(count) + 1, dtype=labels.dtype)
        ends = jnp.searchsorted(labels, bounds, method=backend.on_cpu_else("scan", "compare_all"))
        return _variance(jnp.diff(ends).astype(float) / count, count)

    def update(both: tuple[Array, Genealogy]) -> tuple[Array, Genealogy]:
        families, old = both
        variances = jax.vmap(variance_of)(families)
        has_changed = jnp.any(abs(variances - old.variances) > 1 / count**2)
        ages = old.ages + has_changed
        is_due = (ages >= LIFETIME) & ((np.arange(3) > 0) | (variances > BLOCK_VARIANCE))
        new = Genealogy(
            jnp.where(is_due, 0, variances),
            jnp.where(is_due, 0, ages),
            old.of_past_blocks + jnp.where(is_due[0], variances[0], 0),
            jnp.where(has_changed, jnp.max(variances[1:]), old.of_recent_times),
        )
        return jnp.where(is_due[:, None], new_families(count), families), new

    return backend.where_due(log_weights[0] == log_weights[-1], update, (families, genealogy))


def _labels(count: int) -> np.ndarray:
    return (np.arange(count) * num_batches(count) // count).astype(np.int8)


def _variance(shares: Array, count: int) -> Array:
    first = (np.bincount(_labels(count)) / count).astype(shares.dtype)
    fall = jnp.sum((shares - first) ** 2) / float(1 - np.sum(first**2))
    return -jnp.log1p(-jnp.minimum(fall, 1 - 1 / count))
