"""Adapting the metric of Markov chains: first each coordinate's scale, and then the shape."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmc import backend
from jmc.core.trees import PyTree
from jmc.mcmc.metric import Metric, sums_of_squares, times

# The share of its memory that the fit of the scales retains from one step to the next.
SCALE_RETENTION = 0.6
# On a slope without curvature a fit could widen the metric without end. So during the descent, and between
# walls, it grows no wider than this many times the spread of the positions.
MAX_WIDTH_IN_DESCENT, MAX_WIDTH_BETWEEN_WALLS = 3.0, 2.0


class MetricAdapter(NamedTuple):
    """The metric is the product of `scales`, which is diagonal, and `shape`.

    Attributes:
        sums: The `sums_of_squares` of this device's secants since the shape was last fitted.
    """

    scales: Metric
    shape: Metric
    sums: Array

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

    @property
    def factor(self) -> Array:
        """L, for which x = L y whitens the target."""
        return self.shape.scaled(self.scales.factor).factor

    def whitened(self, columns: Array) -> Array:
        """y for each column x."""
        return times(self.shape.inverse, times(self.scales.inverse, columns))

    def update(
        self, secants: Array, spread: Array, is_descending: Array, pooled: Callable[[PyTree], PyTree]
    ) -> "MetricAdapter":
        """Take in one step's `weighted_secants`. During the descent they refit the scales at once."""
        fitted = self.scales.fitted(pooled(sums_of_squares(secants, False)), SCALE_RETENTION)
        widths = jnp.minimum(fitted.factor, jnp.maximum(self.scales.factor, MAX_WIDTH_IN_DESCENT * spread))
        widths = jnp.where(is_descending, widths, self.scales.factor)
        sums = jnp.where(is_descending, 0, self.sums + sums_of_squares(secants, self.shape.is_dense))
        return MetricAdapter(Metric(widths, 1 / widths, fitted.memory), self.shape, sums)

    def fit_shape(
        self, retention: Array, spread: Array, is_due: Array, pooled: Callable[[PyTree], PyTree]
    ) -> "MetricAdapter":
        """End a window of steps. `spread` is that of the positions between walls, and else infinite."""
        fitted = self.shape.fitted(pooled(self.sums), retention)
        widest = jnp.maximum(MAX_WIDTH_BETWEEN_WALLS * spread * self.scales.inverse, self.shape.widths / 2)
        fitted = fitted.scaled(jnp.minimum(widest / fitted.widths, 1))
        shape = Metric(*(jnp.where(is_due, new, old) for new, old in zip(fitted, self.shape, strict=True)))
        return MetricAdapter(self.scales, shape, jnp.zeros_like(self.sums))
