"""The plain and the self-normalised importance estimators, as summaries that merge block by block."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jmc.core.status import Status, flag, union
from jmc.core.trees import invalidate, pytree, replace
from jmc.streaming.means import RunningMean, rounding
from jmc.streaming.moments import RunningMoments, largest, nonzero, weighted_sum
from jmc.streaming.pareto_tail import Extremes

# Below this effective sample size the delta method's interval covers too seldom.
MIN_ESS = 30
# Weights count as equal if their mean is within this share of the largest.
EQUAL_WEIGHTS = 1e-4


class Outcome(NamedTuple):
    """An estimate as flat arrays, with the function's standard deviation under the target."""

    value: Array
    stderr: Array
    deviation: Array
    status: Array


@pytree
class Plain:
    """The estimator mean(w h), for a normalised target.

    Attributes:
        terms: The summary of w h.
        sums: That of each block's sums of w h^2, for the variance of h under the target, and last of
            whether the block has any weight.
    """

    terms: RunningMean
    sums: RunningMoments

    @staticmethod
    def of(
        values: Array, log_weights: Array, is_real: Array | None, total: int, check_tails: bool
    ) -> "Plain":
        """Summarise one block of `total` draws. Draws that are not real must have zero weight."""
        # The choice changes nothing, but keeps a CPU from taking the exponentials again for each sum.
        terms = jnp.where(log_weights[None] == -jnp.inf, 0.0, jnp.exp(log_weights)[None] * values)
        sums = jnp.append(weighted_sum(terms, values), jnp.max(log_weights) > -jnp.inf)
        average = RunningMean.of(terms, total, is_real=is_real, check_tails=check_tails)
        return Plain(average, RunningMoments.of(stop_gradient(sums)[:, None]))

    def outcome(self, total: int, max_shape: float) -> Outcome:
        """The estimate. Large weights where h is zero do no harm, so only the tails of w h are judged."""
        moments, is_missed = self.terms.moments, self.sums.mean[-1] == 0
        is_missed &= jnp.all(moments.mean == 0)
        mean_square = self.sums.mean[:-1] * (self.sums.weight / float(total))
        deviation = jnp.sqrt(jnp.maximum(mean_square - stop_gradient(moments.mean) ** 2, 0.0))
        status = jnp.where(is_missed, int(Status.ZERO_WEIGHTS), self.terms.flags(max_shape))
        return Outcome(invalidate(is_missed, moments.mean), moments.stderr, deviation, status)


@pytree
class SelfNormalized:
    """The self-normalised estimator m = sum(w h) / sum(w).

    Attributes:
        first: The moments of h under the weights w.
        second: That under w^2.
        extremes: The largest weights, and then the largest of the delta method's terms w (h - m).
    """

    first: RunningMoments
    second: RunningMoments
    extremes: Extremes | None

    @staticmethod
    def of(values: Array, log_weights: Array, total: int, check_tails: bool) -> "SelfNormalized":
        """Summarise one block of `total` draws. With no outputs, only the weights are judged."""
        w, h = jnp.exp(log_weights - largest(log_weights))[None], values
        m = weighted_sum(w, h) / nonzero(jnp.sum(w))  # sum(w h) / sum(w)
        first = RunningMoments.of(h, log_weights, near=m)  # m again, with the digits that an offset took
        second = RunningMoments.of(stop_gradient(h), 2 * stop_gradient(log_weights), near=m)
        terms = jnp.concatenate([w, w * (h - first.mean[:, None])])
        return SelfNormalized(
            first, second, Extremes.of(terms, total, first.log_scale) if check_tails else None
        )

    def outcome(self, total: int, max_shape: float) -> Outcome:
        """The estimate, whose variance by the delta method is sum(w^2 (h - m)^2) / (sum w)^2."""
        first, second = stop_gradient((self.first, self.second))
        norm = jnp.hypot(second.norm, jnp.sqrt(second.weight) * second.means.minus(first.means))
        deviation = first.norm / jnp.sqrt(first.weight)
        varies = deviation > rounding(first.mean) / 100

        # Equal weights make a plain mean, which needs no least ESS. The largest weight is scaled to 1.
        are_unequal = first.weight < total * (1 - EQUAL_WEIGHTS)
        is_sparse = (first.weight**2 / second.weight < MIN_ESS) & are_unequal
        status = flag(is_sparse, Status.LOW_ESS) | flag(~jnp.all(varies), Status.NO_VARIATION)
        if self.extremes is not None:
            status |= self._tail_flags(self.extremes, total, norm, varies, max_shape)
        is_finite = jnp.isfinite(first.weight) & jnp.all(jnp.isfinite(first.mean))
        status = jnp.where(is_finite, status, int(Status.NOT_FINITE))
        status = jnp.where(first.weight == 0, int(Status.ZERO_WEIGHTS), status)
        return Outcome(invalidate(first.weight == 0, self.first.mean), norm / first.weight, deviation, status)

    def _tail_flags(
        self, extremes: Extremes, total: int, norm: Array, varies: Array, max_shape: float
    ) -> Array:
        weight = stop_gradient(self.first.weight)
        mean = weight / float(total)
        above_mean = replace(
            extremes, sizes=extremes.sizes.at[0].set(jnp.maximum(extremes.sizes[0] - mean, 0.0))
        )
        norms = jnp.append(jnp.sqrt(jnp.maximum(self.second.weight - weight * mean, 0.0)), norm)
        # While no weight is twice the mean, the shape of their tail is of no consequence.
        flags = above_mean.flags(total, norms, jnp.append(mean < 0.5, varies), max_shape)
        return union(flags.at[0].set(flags[0] & int(Status.HEAVY_TAILS)))


def summarise(
    values: Array,
    log_weights: Array,
    *,
    total: int,
    self_normalize: bool,
    check_tails: bool = True,
    is_real: Array | None = None,
) -> Plain | SelfNormalized:
    """Summarise one block of `total` draws for the chosen estimator. `is_real` is false for padding."""
    dtype = jnp.result_type(values, log_weights)
    values, log_weights = values.astype(dtype), log_weights.astype(dtype)
    if self_normalize:
        return SelfNormalized.of(values, log_weights, total, check_tails)
    return Plain.of(values, log_weights, is_real, total, check_tails)


def weight_faults(log_weights: Array) -> Array:
    """The flag of weights that stand for no distribution at all."""
    is_zero, is_finite = jnp.all(log_weights == -jnp.inf), jnp.all(log_weights < jnp.inf)
    return flag(is_zero, Status.ZERO_WEIGHTS) | flag(~is_finite, Status.NOT_FINITE)
