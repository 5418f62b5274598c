"""What a pilot run has found at each of its inverse temperatures, and the settings that it gives between."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jmc.core.trees import pytree, replace, static
from jmc.streaming.moments import nonzero
from jmc.tempering.moves import Settings

MAX_KNOTS = 400


class Knot(NamedTuple):
    """What the pilot found at one inverse temperature; or at all, along a last axis.

    Attributes:
        barrier: The sum, over the knots so far, of the standard deviations of the log-weights.
        turns: How many turns of moves a stage needs.
        time: The autocorrelation time of the weights, in stages.
    """

    settings: Settings
    barrier: Array
    turns: Array
    time: Array


@pytree
class Schedule:
    """The knots up to the index `end`. Each is one flat row of `table`, so that it is read in one look-up."""

    table: Array
    end: Array
    unravel: Callable[[Array], Knot] = static()

    @staticmethod
    def of(first: Knot) -> "Schedule":
        """The schedule that has only this knot."""
        row, unravel = ravel_pytree(first)
        return Schedule(jnp.broadcast_to(row, (MAX_KNOTS, len(row))), jnp.int32(0), unravel)

    def ending_with(self, index: Array, knot: Knot) -> "Schedule":
        """The schedule whose last knot is this one, at this index."""
        row = ravel_pytree(knot)[0][None]
        table = jax.lax.dynamic_update_slice_in_dim(self.table, row, index, 0, allow_negative_indices=False)
        return replace(self, table=table, end=index)

    def knot(self, index: Array) -> Knot:
        """The knot with this index."""
        return self.unravel(
            jax.lax.dynamic_index_in_dim(self.table, index, 0, False, allow_negative_indices=False)
        )

    @property
    def barrier(self) -> Array:
        """The barrier of the whole path."""
        return self.knot(self.end).barrier

    def mean(self, read: Callable[[Knot], Array]) -> Array:
        """The mean of some number of each knot."""
        values = jax.vmap(lambda row: read(self.unravel(row)))(self.table).astype(self.table.dtype)
        total: Array = jnp.sum(values, where=jnp.arange(MAX_KNOTS) <= self.end)
        return total / (self.end + 1).astype(total.dtype)

    def at(self, share: Array) -> Knot:
        """The beta at this share of the barrier, with the settings of the next knot, which are the safer."""
        barriers, place = jax.vmap(self.unravel)(self.table).barrier, share * self.barrier
        index = jnp.sum((barriers < place) & (jnp.arange(MAX_KNOTS) < self.end), dtype=jnp.int32)
        low, high = self.knot(jnp.maximum(index - 1, 0)), self.knot(index)
        fraction = ((place - low.barrier) / nonzero(high.barrier - low.barrier)).astype(high.barrier.dtype)
        beta = low.settings.beta + fraction * (high.settings.beta - low.settings.beta)
        return high._replace(settings=high.settings._replace(beta=jnp.where(share < 1, beta, 1)))
