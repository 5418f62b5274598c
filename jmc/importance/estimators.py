"""The plain and the self-normalised importance estimators, as summaries that merge block by block."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jmc.core.averages import Average, rounding
from jmc.core.status import Status, flag, union
from jmc.core.tails import Extremes
from jmc.core.tally import Tally, largest, nonzero
from jmc.core.trees import pytree, replace

# Below this effective sample size the delta method's interval covers too seldom.
MIN_ESS = 30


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
        squares: That of each block's sum of w h^2, which gives the variance of h under the target.
        support: That of whether a block has any weight.
    """

    terms: Average
    squares: Tally
    support: Tally

    @staticmethod
    def of(
        values: Array, log_weights: Array, is_real: Array | None, total: int, check_tails: bool
    ) -> "Plain":
        """Summarise one block of `total` draws. Draws that are not real must have zero weight."""
        terms = jnp.exp(log_weights)[None] * values
        is_covered = (jnp.max(log_weights) > -jnp.inf).astype(terms.dtype)
        return Plain(
            Average.of(terms, total, is_real=is_real, check_tails=check_tails),
            Tally.of(stop_gradient(jnp.sum(terms * values, axis=1, keepdims=True))),
            Tally.of(is_covered.reshape(1, 1)),
        )

    def outcome(self, total: int, max_shape: float) -> Outcome:
        """The estimate. Large weights where h is zero do no harm, so only the tails of w h are judged."""
        tally, status = self.terms.tally, self.terms.flags(max_shape)
        is_missed = (self.support.mean[0] == 0) & jnp.all(tally.mean == 0)
        mean_square = self.squares.mean * (self.squares.weight / float(total))
        deviation = jnp.sqrt(jnp.maximum(mean_square - stop_gradient(tally.mean) ** 2, 0.0))
        return Outcome(
            tally.mean, tally.stderr, deviation, jnp.where(is_missed, int(Status.ZERO_WEIGHTS), status)
        )


@pytree
class Weights:
    """What is kept of the weights themselves.

    Attributes:
        first: A tally under the weights w.
        second: A tally under w^2.
        extremes: The largest weights.
    """

    first: Tally
    second: Tally
    extremes: Extremes | None

    @staticmethod
    def of(values: Array, log_weights: Array, total: int, check_tails: bool) -> "Weights":
        """Summarise one block of `total` draws."""
        shift = largest(log_weights)
        weights = jnp.exp(log_weights - shift)[None]
        return Weights(
            Tally.of(values, log_weights),
            Tally.of(stop_gradient(values), 2 * stop_gradient(log_weights)),
            Extremes.of(weights, total, shift) if check_tails else None,
        )

    @property
    def ess(self) -> Array:
        """Kish's effective sample size, (sum w)^2 / sum w^2."""
        return stop_gradient(self.first.weight) ** 2 / self.second.weight

    def flags(self, total: int, max_shape: float) -> Array:
        """The flags that the weights earn, whatever the function."""
        weight = stop_gradient(self.first.weight)
        flags = flag(self.ess < min(MIN_ESS, (total + 1) / 2), Status.LOW_ESS)
        if self.extremes is not None:
            mean = weight / float(total)
            norm = jnp.sqrt(jnp.maximum(self.second.weight - weight * mean, 0.0))
            # The shape does not depend on location, but the share of the variance in the tail does.
            above_mean = replace(self.extremes, sizes=jnp.maximum(self.extremes.sizes - mean, 0.0))
            # While no weight is twice the mean, the shape of their tail is of no consequence.
            tails = above_mean.flags(total, norm[None], mean[None] < 0.5, max_shape)
            flags |= tails[0] & int(Status.HEAVY_TAILS)
        is_finite = jnp.isfinite(weight)
        return jnp.select(
            [~is_finite, weight == 0], [int(Status.NOT_FINITE), int(Status.ZERO_WEIGHTS)], flags
        )


@pytree
class Ratio:
    """The self-normalised estimator m = sum(w h) / sum(w).

    Attributes:
        weights: The tallies of h under w and w^2.
        extremes: The largest of the delta method's terms, w (h - m).
    """

    weights: Weights
    extremes: Extremes | None

    @staticmethod
    def of(values: Array, log_weights: Array, total: int, check_tails: bool) -> "Ratio":
        """Summarise one block of `total` draws."""
        weights = Weights.of(values, log_weights, total, check_tails)
        shift = weights.first.log_scale
        terms = jnp.exp(log_weights - shift)[None] * (values - weights.first.mean[:, None])
        return Ratio(weights, Extremes.of(terms, total, shift) if check_tails else None)

    def outcome(self, total: int, max_shape: float) -> Outcome:
        """The estimate, whose variance by the delta method is sum(w^2 (h - m)^2) / (sum w)^2."""
        first, second = stop_gradient((self.weights.first, self.weights.second))
        gap = (second.means.high - first.means.high) + (second.means.low - first.means.low)
        norm = jnp.hypot(second.norm, jnp.sqrt(second.weight) * gap)
        deviation = first.norm / jnp.sqrt(nonzero(first.weight))
        is_constant = ~(deviation > rounding(first.mean) / 100)
        flags = flag(is_constant, Status.NO_VARIATION)
        if self.extremes is not None:
            flags |= self.extremes.flags(total, norm, ~is_constant, max_shape)
        flags = union(jnp.where(jnp.isfinite(first.mean), flags, int(Status.NOT_FINITE)))
        status = jnp.where(first.weight == 0, 0, flags) | self.weights.flags(total, max_shape)
        return Outcome(self.weights.first.mean, norm / first.weight, deviation, status)


def weight_faults(log_weights: Array) -> Array:
    """The flag of weights that stand for no distribution at all."""
    top = jnp.max(log_weights)
    return flag(top == -jnp.inf, Status.ZERO_WEIGHTS) | flag(~(top < jnp.inf), Status.NOT_FINITE)


def summarise(
    values: Array,
    log_weights: Array,
    *,
    total: int,
    self_normalize: bool,
    check_tails: bool = True,
    is_real: Array | None = None,
) -> Plain | Ratio:
    """Summarise one block of `total` draws for the chosen estimator. `is_real` is false for padding."""
    dtype = jnp.result_type(values, log_weights)
    values, log_weights = values.astype(dtype), log_weights.astype(dtype)
    if self_normalize:
        return Ratio.of(values, log_weights, total, check_tails)
    return Plain.of(values, log_weights, is_real, total, check_tails)
