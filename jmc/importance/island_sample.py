"""Weighted particles whose errors come from the differences between independent islands."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jmc.core.results import Estimate
from jmc.core.status import Status, flag, union
from jmc.core.trees import PyTree, pytree, replace, static
from jmc.importance.evaluation import values_on_support
from jmc.importance.weighted_sample import MAX_OFFSET, WeightedSample
from jmc.particles import jackknife
from jmc.particles.islands import Islands
from jmc.streaming.means import rounding
from jmc.streaming.moments import nonzero

# The effective number of islands from which an error must come.
MIN_SOURCES = 1.5


@pytree
class SampleOnIslands(WeightedSample):
    """What a particle method returns. Particle i is in the independent group i % `num_islands`."""

    num_islands: int = static()

    @classmethod
    def of(cls, sample: WeightedSample, islands: Islands, **fields: Any) -> Self:
        """`sample`, whose draws are laid out as `islands` has them, with a subclass's further `fields`."""
        return replace(object.__new__(cls), **vars(sample), num_islands=islands.count, **fields)

    def times_exp(self, offset: Array) -> Self:
        """The sample with `offset` added to its log-weights; or kept apart, if it would take their digits."""
        apart = jnp.where(abs(offset) > MAX_OFFSET, offset, 0)
        return replace(self, log_weights=self.log_weights + (offset - apart), _offset=apart)

    @property
    def _islands(self) -> Islands:
        return Islands(self.log_weights.shape[-1], self.num_islands)

    @property
    def _degrees_of_freedom(self) -> float:
        return self.num_islands - 1.0

    def _status(self) -> Array:
        return super()._status() | flag(
            self._islands.rests_on_few(stop_gradient(self.weights)), Status.LOW_ESS
        )

    def _changes(self, terms: Array) -> Array:
        """By how much the mean of each row of `terms` would move without each island and its weight."""
        centred = stop_gradient(terms - jnp.mean(terms, axis=1, keepdims=True)) / terms.shape[1]
        return jackknife.leave_one_out(
            self._islands.sums(centred), self._islands.sums(stop_gradient(self.weights))
        )

    def _correlated_stderr(self, terms: Array, independent: Array) -> Array:
        unit = nonzero(stop_gradient(independent))
        error = unit * jackknife.standard_error(self._changes(terms / unit[:, None]))
        return jnp.where(independent == 0, 0.0, error)

    def _expectation(self, fn: Callable[[PyTree], PyTree], self_normalize: bool) -> Estimate:
        estimate = super()._expectation(fn, self_normalize)
        values, weights = stop_gradient((values_on_support(fn, self.samples, self.log_weights), self.weights))
        values -= jnp.sum(weights[None] * values, axis=1, keepdims=True)
        changes = self._changes(weights[None] * values)
        squares = (changes / nonzero(jnp.max(abs(changes), axis=1, keepdims=True))) ** 2
        is_few = squares.sum(axis=1) ** 2 < MIN_SOURCES * jnp.sum(squares**2, axis=1)
        status = estimate.status | union(flag(is_few, Status.LOW_ESS)) | self._status() & int(Status.LOW_ESS)
        stderr = jax.tree.map(lambda x, error: jnp.hypot(error, rounding(x)), estimate.value, estimate.stderr)
        return replace(estimate, stderr=stderr, status=status)


@pytree
class IslandSample(SampleOnIslands):
    """The `WeightedSample` that `smc` returns.

    Attributes:
        num_evaluations: How many times the likelihood was computed, the pilot included.
        num_stages: How many temperatures there were after the prior.
        num_islands: How many independent groups the particles form. Particle i is in group i % `num_islands`.
        num_filled_modes: In how many modes the particles were replaced by importance sampling, after a search
            found that they had missed one. If this is above 0, the evidence is not exactly unbiased.
    """

    num_evaluations: Array
    num_stages: Array
    num_filled_modes: Array

    _messages: ClassVar = {
        Status.BUDGET_EXHAUSTED: (
            "There were too few stages for the distance from the prior to the posterior.",
            "Narrow the prior. If num_stages equals max_stages, raising that or num_particles may be enough.",
        ),
        Status.NOT_MIXED: (
            "The moves did not mix, or the islands disagree about a mode, so that others may be missed.",
            "Raise num_particles or num_moves, give a better kernel_fn, or reparameterise.",
        ),
        Status.LOW_ESS: ("A few islands carry the weight.", "Raise num_particles."),
        Status.ZERO_WEIGHTS: (
            "The likelihood is zero or NaN at every draw from the prior.",
            "Check both, narrow the prior, or raise num_particles.",
        ),
    }
