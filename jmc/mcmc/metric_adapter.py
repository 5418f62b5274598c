"""Adapting the metric of Markov chains: first each coordinate's scale, and then the shape."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmc import backend
from jmc.backend import loops
from jmc.core.trees import PyTree
from jmc.mcmc.low_rank import LowRank, LowRankAdapter
from jmc.mcmc.metric import Metric, sums_of_squares, times

# The share of its memory that the fit of the scales retains from one step to the next.
SCALE_RETENTION = 0.6
# On a slope without curvature a fit could widen the metric without end. So during the descent, and between
# walls, it grows no wider than this many times the spread of the positions.
MAX_WIDTH_IN_DESCENT, MAX_WIDTH_BETWEEN_WALLS = 3.0, 2.0


class MetricAdapter(NamedTuple):
    """The metric is the product of `scales`, which is diagonal, `shape`, and any `low_rank` part.

    Attributes:
        sums: The `sums_of_squares` of this device's secants since the shape was last fitted.
    """

    scales: Metric
    shape: Metric
    sums: Array
    low_rank: LowRankAdapter | None = None

    @staticmethod
    def start(factor: Array, is_dense: bool) -> "MetricAdapter":
        """The adapter whose metric has this factor, a matrix or a diagonal."""
        ones = jnp.ones(len(factor), factor.dtype)
        if factor.ndim == 1:
            scales, shape = Metric.of(factor, False), Metric.of(ones, is_dense)
        else:
            scales = Metric.of(ones, False)
            shape = Metric(factor, backend.inverse(factor)[0], jnp.zeros_like(factor))
        return MetricAdapter(scales, shape, jnp.zeros((2, *shape.factor.shape), factor.dtype))

    def with_low_rank(self, stretch: LowRank, num_chains: int) -> "MetricAdapter":
        """The adapter of a diagonal metric, now with a low-rank part that begins as `stretch`."""
        return self._replace(low_rank=LowRankAdapter.start(stretch, num_chains))

    @property
    def stretch(self) -> LowRank | None:
        """The low-rank part, S."""
        return None if self.low_rank is None else self.low_rank.stretch

    @property
    def factor(self) -> Array:
        """L, for which x = L S y whitens the target."""
        return self.shape.scaled(self.scales.factor).factor

    def whitened(self, columns: Array) -> Array:
        """y for each column x."""
        columns = times(self.shape.inverse, times(self.scales.inverse, columns))
        return columns if self.stretch is None else self.stretch.inverse.times(columns)

    def update(
        self, secants: Array, spread: Array, is_descending: Array, pooled: Callable[[PyTree], PyTree]
    ) -> "MetricAdapter":
        """Take in one step's `weighted_secants`. During the descent they refit the scales at once."""
        fitted = self.scales.fitted(pooled(sums_of_squares(secants, False)), SCALE_RETENTION)
        widths = jnp.minimum(fitted.factor, jnp.maximum(self.scales.factor, MAX_WIDTH_IN_DESCENT * spread))
        widths = jnp.where(is_descending, widths, self.scales.factor)
        sums = jnp.where(is_descending, 0, self.sums + sums_of_squares(secants, self.shape.is_dense))
        return self._replace(scales=Metric(widths, 1 / widths, fitted.memory), sums=sums)

    def remember(
        self, secants: Array, is_descending: Array, gather: Callable[[Array, int], Array]
    ) -> "MetricAdapter":
        """Keep some of the same secants for the low-rank part, once the descent is over."""
        if self.low_rank is None:
            return self
        secants = jnp.where(is_descending, 0, gather(secants, self.low_rank.secants.shape[-1]))
        return self._replace(low_rank=self.low_rank.record(secants, self.factor))

    def fit_shape(
        self, retention: Array, spread: Array, is_due: Array, pooled: Callable[[PyTree], PyTree]
    ) -> "MetricAdapter":
        """End a window of steps. `spread` is that of the positions between walls, and else infinite."""
        fitted = self.shape.fitted(pooled(self.sums), retention)
        widest = jnp.maximum(MAX_WIDTH_BETWEEN_WALLS * spread * self.scales.inverse, self.shape.widths / 2)
        fitted = fitted.scaled(jnp.minimum(widest / fitted.widths, 1))
        shape = Metric(*(jnp.where(is_due, new, old) for new, old in zip(fitted, self.shape, strict=True)))
        adapter, low_rank = self._replace(shape=shape, sums=jnp.zeros_like(self.sums)), self.low_rank
        if low_rank is None:
            return adapter
        widths, widest = adapter.factor, MAX_WIDTH_BETWEEN_WALLS * spread
        stretch = loops.cond(is_due, lambda: low_rank.fitted(widths, widest), lambda: low_rank.stretch)
        return adapter._replace(low_rank=low_rank._replace(stretch=stretch))
