"""What the smoother returns: paths whose error bars allow for the particles that they share."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jmc.core.status import Status, flag, is_fatal
from jmc.core.trees import PyTree, invalidate, matmul, pytree
from jmc.filtering import errors
from jmc.filtering.forward_pass import particle_table
from jmc.filtering.results import MESSAGES, Filtered, FilterSample
from jmc.importance.weighted_sample import WeightedSample
from jmc.streaming.moments import nonzero

# At every time the paths must be drawn from this effective number of particles.
MIN_SOURCES = 15.0
# A function of a path is compared with the states at so many times, where the paths share most.
NUM_WORST_TIMES = 64


@pytree
class Paths(FilterSample):
    """The `WeightedSample` that `particle_smoother` returns.

    Attributes:
        num_distinct: At each time, the effective number of particles through which the paths pass.
    """

    num_distinct: Array
    # At each time, the variance of the error that all paths have in common, over that of independent paths.
    _common_error: Array

    _messages: ClassVar = MESSAGES | {
        Status.LOW_ESS: (
            "The filter collapsed, or at some time the paths pass through few particles; see num_distinct.",
            "Raise num_particles. For sharp observations give a proposal_fn.",
        )
    }

    def _correlated_stderr(self, terms: Array, independent: Array) -> Array:
        """A function has the common error of a usual time, or more if it is correlated with a bad time."""
        worst, times = jax.lax.top_k(self._common_error, min(NUM_WORST_TIMES, len(self._common_error)))
        states = jax.vmap(particle_table)(
            jax.tree.map(lambda leaf: jnp.moveaxis(leaf[:, times], 0, -1), self.samples)
        )
        correlations = matmul(_unit_rows(states), _unit_rows(stop_gradient(terms)).T.astype(states.dtype))
        of_bad_times = jnp.max(worst[:, None, None] * correlations**2, axis=(0, 1))
        return independent * jnp.sqrt(1 + jnp.maximum(jnp.mean(self._common_error), of_bad_times))


def paths_of(states: PyTree, places: Array, filtered: Filtered, num_particles: int) -> Paths:
    """From the paths' states and their particles' places, with time first and the axis of paths last."""
    num_paths, sharing = places.shape[1], jax.vmap(_sharing_in)(places)
    # The chance that two paths share a particle is one over the effective number of those that count. Few
    # paths may share one by luck, so one pair is not counted.
    chance = jnp.maximum(sharing - 2 / num_paths, 0) / max(num_paths - 1, 1)
    status = filtered.status | flag(jnp.max(chance) * MIN_SOURCES > 1, Status.LOW_ESS)
    bias = num_paths * (errors.BIAS * chance) ** 2
    paths = invalidate(is_fatal(status), jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), states))
    return Paths.of(
        WeightedSample(paths, jnp.zeros(num_paths), status=status),
        filtered.log_likelihood,
        num_distinct=num_paths / (1 + sharing),
        _common_error=_inflation(states, places, sharing, num_particles) * sharing + bias,
    )


def _sharing_in(places: Array) -> Array:
    """With how many of the other paths a path shares its particle, on average."""
    ordered, index = jnp.sort(places), jnp.arange(len(places))
    first_of_tie = jax.lax.cummax(jnp.where(ordered != jnp.roll(ordered, 1), index, 0))
    return 2 * jnp.mean((index - first_of_tie).astype(float))


def _inflation(states: PyTree, places: Array, sharing: Array, num_particles: int) -> Array:
    """By what factor the particles' common error exceeds that of independent ones, as relatives are alike.

    The differences between batches of particles show the error that comes from earlier times. As much again
    is taken to come from later ones.
    """
    count = errors.num_batches(num_particles)

    def excess_variance(states: PyTree, places: Array) -> Array:
        rows = _unit_rows(particle_table(states))
        sums = jax.ops.segment_sum(rows.T, places // -(-num_particles // count), count)
        return jnp.sum(sums**2, axis=0) * count / (count - 1) - jnp.sum(rows**2, axis=1)

    excess = jnp.max(jnp.mean(jax.vmap(excess_variance)(states, places), axis=0))
    return jnp.maximum(2 * excess / nonzero(jnp.mean(sharing)), 1)


def _unit_rows(table: Array) -> Array:
    """The rows less their means, scaled to length 1. A constant row becomes 0."""
    table -= table[..., :1]
    table /= nonzero(jnp.max(abs(table), axis=-1, keepdims=True))
    table -= jnp.mean(table, axis=-1, keepdims=True)
    return table / nonzero(jnp.linalg.norm(table, axis=-1, keepdims=True))
