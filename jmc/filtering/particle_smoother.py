"""Whole paths of a state-space model, by backward simulation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmc.autodiff.rules import detached, no_gradient
from jmc.backend import key_at, look_up, loops
from jmc.core.arguments import check_size
from jmc.core.trees import PyTree
from jmc.distributions import noise
from jmc.execution.compilation import sampler
from jmc.filtering import errors
from jmc.filtering.dynamics import Dynamics, dynamics_of
from jmc.filtering.forward_pass import Particles, Record, Shared, filter_model, forward_pass
from jmc.filtering.model import Model
from jmc.filtering.paths import paths_of
from jmc.filtering.results import filtered_of
from jmc.importance.weighted_sample import WeightedSample
from jmc.particles.feynman_kac import FeynmanKac, Population
from jmc.particles.islands import take
from jmc.particles.resampling import resample_indices

# A path chooses its earlier state among its own parent and so many others.
NUM_CANDIDATES = 15

_NO_GRADIENT = (
    "the smoother's paths are discrete choices among particles, and have no derivative. Differentiate the "
    "log-likelihood of particle_filter, or apply jax.lax.stop_gradient to the model's parameters"
)


def particle_smoother(
    key: Array,
    model: Model,
    observations: PyTree,
    *,
    num_particles: int,
    num_paths: int,
    proposal_fn: Callable[[PyTree, PyTree, Array], PyTree] | None = None,
) -> WeightedSample:
    """Draw whole paths x_0, ..., x_(T-1) of a state-space model, given all its observations.

    A filter runs forwards and keeps every particle. Each path then starts from one of the last, and goes
    backwards. At each time it chooses among its particle's parent and 15 other particles, in proportion to
    their weights times the transition's density. So the cost is linear in the particles and in the paths.

    Args:
        key: A PRNG key.
        model: A `Model`, whose transition has no simulator.
        observations: As for `particle_filter`.
        num_particles: How many particles the filter has. Memory grows as this times the length.
        num_paths: How many paths to draw.
        proposal_fn: As for `particle_filter`.

    Returns:
        Paths of equal weight, whose leaves have the axes (path, time, ...). Their `log_evidence` is the
        log-likelihood, and `num_distinct` is the effective number of particles that they use at each time.

    >>> import jax, jmc
    >>> from jmc.distributions import Normal
    >>> level = jmc.filtering.Model(Normal(), lambda x, t: Normal(x, 1.0), lambda x, t: Normal(x, 1.0))
    >>> paths = jmc.filtering.particle_smoother(
    ...     jax.random.key(0), level, [0.0, 5.0], num_particles=100_000, num_paths=10_000
    ... )
    >>> print(paths.expectation(lambda path: path).value.round())
    [1. 3.]

    References:
        Godsill, Doucet and West (2004), Monte Carlo smoothing for nonlinear time series. Dau and Chopin
        (2023), On backward smoothing algorithms.
    """
    num_particles = check_size("num_particles", num_particles, minimum=errors.MIN_BATCHES)
    dynamics = dynamics_of(model, observations, proposal_fn)
    if dynamics.has_simulator:
        raise TypeError("particle_smoother needs the density of the transition, and a simulator has none")
    return _particle_smoother(
        key, dynamics, num_particles=num_particles, num_paths=check_size("num_paths", num_paths)
    )


class _Generation(NamedTuple):
    """The particles of one time, each with its parent's place and with its log-weight before the move."""

    states: PyTree
    parents: Array
    log_weights: Array


@sampler
def _particle_smoother(
    key: Array, dynamics: Dynamics, *, num_particles: int, num_paths: int
) -> WeightedSample:
    def smooth() -> WeightedSample:
        forward_key, last_key, backward_key = jax.random.split(key, 3)
        model = _with_history(filter_model(dynamics, None))
        run = forward_pass(forward_key, model, num_particles, dynamics.length)
        last = jnp.maximum(resample_indices(last_key, run.log_weights, num_paths, "multinomial"), 0)
        places = _backward_pass(backward_key, dynamics, run.records.extra, last)
        states = jax.vmap(take)(run.records.extra.states, places)
        return paths_of(states, places, filtered_of(run, dynamics, None), num_particles)

    paths, inputs = detached(smooth)
    return no_gradient(paths, inputs, _NO_GRADIENT)


def _with_history(plain: FeynmanKac) -> FeynmanKac:
    """The filter, which also records each `_Generation`. A particle carries its place through resampling."""

    def start(key: Array, count: int) -> tuple[Particles, Array, Shared]:
        particles, increments, shared = plain.start(key, count)
        places = jnp.arange(count, dtype=jnp.int32)
        return particles._replace(extra=places), increments, shared._replace(extra=(places, increments))

    def propagate(key: Array, population: Population) -> tuple[Particles, Shared]:
        particles, shared = plain.propagate(key, population)
        parents, places = particles.extra, jnp.arange(len(particles.extra), dtype=jnp.int32)
        return particles._replace(extra=places), shared._replace(extra=(parents, population.log_weights))

    def record(population: Population) -> Record:
        assert plain.record is not None
        filtered: Record = plain.record(population)
        return filtered._replace(extra=_Generation(population.particles.states, *population.shared.extra))

    return plain._replace(start=start, propagate=propagate, record=record)


def _backward_pass(key: Array, dynamics: Dynamics, history: _Generation, last: Array) -> Array:
    """The place of each path's particle at each time, with the axes (time, path)."""
    num_particles, shape = history.parents.shape[1], (NUM_CANDIDATES + 1, len(last))

    def step_back(places: Array, t: Array) -> tuple[Array, Array]:
        now: _Generation = jax.tree.map(lambda leaf: leaf[t], history)
        choice_key, gumbel_key = jax.random.split(key_at(key, t))
        candidates = (
            jax.random.randint(choice_key, shape, 0, num_particles, jnp.int32).at[0].set(places).ravel()
        )
        parents = look_up(now.parents, candidates)
        previous = take(jax.tree.map(lambda leaf: leaf[t - 1], history.states), parents)
        states = take(now.states, jnp.tile(places, shape[0]))

        log_weights = look_up(now.log_weights, candidates) + dynamics.log_transition(previous, states, t)
        is_possible = (dynamics.can_lead_to(previous, states, t) & (log_weights > -jnp.inf)).reshape(shape)
        log_weights = log_weights.reshape(shape) - jnp.log(
            noise.exponential(gumbel_key, shape, log_weights.dtype)
        )
        chosen = jnp.argmax(jnp.where(is_possible.at[0].set(True), log_weights, -jnp.inf), axis=0)
        return (jnp.take_along_axis(parents.reshape(shape), chosen[None], axis=0)[0],) * 2

    _, earlier = loops.scan(step_back, last, jnp.arange(1, dynamics.length, dtype=jnp.int32), reverse=True)
    return jnp.concatenate([earlier, last[None]])
