"""Means and variances that stay right in float32 over billions of draws."""

import jax
import jax.numpy as jnp
from jax import Array

from jmc.core.trees import pytree


@pytree
class Total:
    """A running sum that keeps what rounding drops (Knuth's two-sum), for twice the precision."""

    high: Array
    low: Array

    @staticmethod
    def of(x: Array) -> "Total":
        """A sum that starts at `x`."""
        return Total(x, jnp.zeros_like(x))

    def add(self, x: Array) -> "Total":
        """The sum with `x` added."""
        x = x + self.low
        high = self.high + x
        absorbed = high - self.high
        lost = (self.high - (high - absorbed)) + (x - absorbed)
        return Total(high, jax.lax.stop_gradient(jnp.where(jnp.isfinite(high), lost, 0.0)))

    @property
    def value(self) -> Array:
        """The sum, rounded once."""
        return self.high + self.low


@pytree
class Moments:
    """The count, mean and sum of squared deviations of a stream of equally shaped arrays.

    Blocks are merged by the pairwise update of Chan, Golub and LeVeque (1983). The count is a float, so it
    cannot wrap.
    """

    counts: Total
    means: Total
    squares: Total

    @staticmethod
    def of(values: Array) -> "Moments":
        """The moments of one block of floats, along its first axis."""
        # Summing differences from one of the values keeps the digits that a large offset would swamp.
        pivot = jax.lax.stop_gradient(jnp.where(jnp.isfinite(values[0]), values[0], 0.0))
        shifted = values - pivot[None]
        offset = jnp.mean(shifted, axis=0)
        squares = jnp.sum(jnp.square(shifted - offset[None]), axis=0)
        count = jnp.asarray(values.shape[0], values.dtype)
        return Moments(Total.of(count), Total.of(pivot).add(offset), Total.of(squares))

    def merge(self, other: "Moments") -> "Moments":
        """The moments of both streams together. `self` may be all zeros, an empty stream."""
        counts = self.counts.add(other.count)
        share = other.count / counts.value
        shift = (other.means.high - self.means.high) + (other.means.low - self.means.low)
        between = (shift * (self.count * share)) * shift
        return Moments(counts, self.means.add(shift * share), self.squares.add(other.squares.value + between))

    @property
    def count(self) -> Array:
        """How many values were seen."""
        return self.counts.value

    @property
    def mean(self) -> Array:
        """Their mean."""
        return self.means.value

    @property
    def variance(self) -> Array:
        """Their unbiased variance; NaN for a single value."""
        return self.squares.value / (self.count - 1)
