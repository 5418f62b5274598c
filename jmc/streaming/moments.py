"""Weighted means and spreads that merge block by block, at any scale that a float can hold."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jmc.autodiff.rules import straight_through
from jmc.core.trees import pytree, replace, select, static
from jmc.execution.compilation import fused
from jmc.streaming.sums import CompensatedSum


@pytree
class RunningMoments:
    """The total weight, mean and sum of squared deviations of a stream of weighted vectors.

    Weights are held relative to the largest and deviations in units of the largest, so a probability of
    1e-30 keeps its standard error in float32, where its square would be zero. Only the weight and the mean
    carry derivatives.

    Attributes:
        log_scale: The weights w here are the true ones divided by exp(log_scale).
        weights: The sum of w.
        means: The sum of w x over the sum of w, for each output x.
        squares: The sum of w ((x - mean) / unit)^2.
        unit: The size of the largest term of that sum, roughly; 0 if there is none.
        is_weighted: False if every draw counts once, so that `log_scale` is 0 and merging need not rescale.
    """

    log_scale: Array
    weights: CompensatedSum
    means: CompensatedSum
    squares: CompensatedSum
    unit: Array
    is_weighted: bool = static(default=True)

    @staticmethod
    @fused
    def of(
        values: Array,
        log_weights: Array | None = None,
        is_real: Array | None = None,
        near: Array | None = None,
    ) -> "RunningMoments":
        """Summarise one block.

        Args:
            values: Of shape (outputs, draws). Draws come last, where sums over them vectorise.
            log_weights: One for each draw; by default 0. The values at zero weight must be finite.
            is_real: False for draws that only pad the block.
            near: A first estimate of the means, if the caller has one.
        """
        log_scale, roots = jnp.zeros((), values.dtype), jnp.ones((1, values.shape[1]), values.dtype)
        if log_weights is not None:
            log_scale = largest(log_weights)
            roots = jnp.exp(0.5 * (log_weights - log_scale))[None]
        if is_real is not None:
            roots, values = jnp.where(is_real[None], roots, 0.0), jnp.where(is_real[None], values, 0.0)
        is_plain = log_weights is None and is_real is None
        total = jnp.asarray(values.shape[1], values.dtype) if is_plain else jnp.sum(roots * roots)
        # The second pass, over differences, restores the digits that a large offset takes from the first.
        rough = stop_gradient(weighted_sum(roots * roots, values) / nonzero(total) if near is None else near)
        terms = roots * (values - rough[:, None])
        offset = weighted_sum(roots, terms) / nonzero(total)
        unit = jnp.max(jnp.abs(stop_gradient(terms)), axis=1)
        deviations = stop_gradient(terms - roots * offset[:, None]) / nonzero(unit)[:, None]
        squares = jnp.sum(jnp.square(deviations), axis=1)
        return RunningMoments(
            log_scale,
            CompensatedSum.of(total),
            CompensatedSum.of(rough).add(offset),
            CompensatedSum.of(squares),
            unit,
            is_weighted=log_weights is not None,
        )

    def emptied(self) -> "RunningMoments":
        """The moments of no draws, with the shapes of these."""
        zeros: RunningMoments = jax.tree.map(jnp.zeros_like, self)
        lowest = np.finfo(zeros.log_scale.dtype).min
        return replace(zeros, log_scale=zeros.log_scale + lowest) if self.is_weighted else zeros

    @fused
    def merge(self, other: "RunningMoments") -> "RunningMoments":
        """Both streams together, by the pairwise update of Chan, Golub and LeVeque (1983)."""
        a, b = self, other
        if self.is_weighted or other.is_weighted:
            log_scale = jnp.maximum(self.log_scale, other.log_scale)
            a, b = self._relative_to(log_scale), other._relative_to(log_scale)
        # Moving the heavier mean a little is accurate; moving the lighter one a long way is not.
        heavy, light = select(a.weight >= b.weight, (a, b), (b, a))
        weights = heavy.weights.add(light.weight)
        share = light.weight / nonzero(weights.value)
        shift = light.means.minus(heavy.means)
        between = stop_gradient(jnp.abs(shift) * jnp.sqrt(stop_gradient(heavy.weight * share)))
        unit = jnp.maximum(jnp.maximum(a.unit, b.unit), between)
        heavy_part, light_part, rest = (
            jnp.square(x / nonzero(unit)) for x in (heavy.unit, light.unit, between)
        )
        squares = _times(heavy.squares, heavy_part).add(light.squares.value * light_part + rest)
        return replace(a, weights=weights, means=heavy.means.add(shift * share), squares=squares, unit=unit)

    def share_in(self, whole: "RunningMoments") -> Array:
        """This block's share s of the weight of `whole`, then s (mean - whole mean) for each output."""
        share = self._relative_to(whole.log_scale).weight / nonzero(whole.weight)
        return share * jnp.append(1, self.means.minus(whole.means))

    def moving_with(self, shares: Array) -> "RunningMoments":
        """These moments, with the derivatives of the sum of its blocks' shares, which is (1, 0, 0, ...)."""
        shares = straight_through(jnp.zeros_like(shares).at[0].set(1), shares)
        weights = CompensatedSum(
            straight_through(self.weights.high, self.weight * shares[0]), self.weights.low
        )
        means = CompensatedSum(straight_through(self.means.high, shares[1:] / shares[0]), self.means.low)
        return replace(self, weights=weights, means=means)

    def _relative_to(self, log_scale: Array) -> "RunningMoments":
        root = jnp.exp(0.5 * (self.log_scale - log_scale))
        return RunningMoments(
            log_scale, _times(self.weights, root * root), self.means, self.squares, self.unit * root
        )

    @property
    def weight(self) -> Array:
        """The sum of the relative weights: the count, if the draws are unweighted."""
        return self.weights.value

    @property
    def mean(self) -> Array:
        """The weighted mean of each output."""
        return self.means.value

    @property
    def norm(self) -> Array:
        """The square root of the sum of w (x - mean)^2."""
        return self.unit * jnp.sqrt(self.squares.value)

    @property
    def deviation(self) -> Array:
        """The sample standard deviation of unweighted draws; NaN for a single one."""
        return self.norm / jnp.sqrt(stop_gradient(self.weight) - 1)

    @property
    def stderr(self) -> Array:
        """The standard error of the mean of independent, unweighted draws."""
        return self.deviation / jnp.sqrt(stop_gradient(self.weight))


def weighted_sum(weights: Array, values: Array) -> Array:
    """The sum of products along the last axis. A CPU is several times slower without the `where`."""
    return jnp.sum(jnp.where(weights == 0, 0.0, weights * values), axis=-1)


def largest(log_weights: Array) -> Array:
    """The shift that keeps `exp` in range: the largest log-weight, but finite if all weights are zero."""
    return jnp.maximum(jnp.max(stop_gradient(log_weights)), np.finfo(log_weights.dtype).min)


def nonzero(x: Array) -> Array:
    """`x` as a divisor: 1 where it is 0."""
    return jnp.where(x == 0, 1.0, x)


def _times(total: CompensatedSum, factor: Array) -> CompensatedSum:
    return CompensatedSum(total.high * factor, total.low * factor)
