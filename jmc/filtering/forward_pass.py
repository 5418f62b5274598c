"""The particle filter as a model of the Feynman-Kac loop, and what it records at each time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmc import backend
from jmc.autodiff.rules import detached
from jmc.core.trees import PyTree, as_float, invalidate
from jmc.filtering import errors, genealogy
from jmc.filtering.dynamics import Dynamics
from jmc.filtering.genealogy import Genealogy
from jmc.filtering.reach import Cloud
from jmc.particles import feynman_kac
from jmc.particles.feynman_kac import FeynmanKac, Population
from jmc.particles.islands import Islands

# The particles are resampled once their effective sample size is below this share of them.
MIN_EFFICIENCY = 0.5


class Particles(NamedTuple):
    """Arrays whose last axis is that of the particles.

    Attributes:
        states: The model's states.
        families: The labels from which the likelihood has its error bar.
        scores: While a derivative is taken, zeros whose derivatives are those of the log-weights.
        extra: What the gradient or the smoother needs besides.
    """

    states: PyTree
    families: Array
    scores: Array | None = None
    extra: PyTree = None


class Shared(NamedTuple):
    """What `propagate` hands on.

    Attributes:
        increments: What each particle is about to add to its log-weight.
        genealogy: What the families have shown so far.
        cloud: Where the particles are, and where they came from.
        lacks_an_outcome: Whether at any time so far, no particle drew a discrete outcome that was possible.
        extra: As for `Particles`.
    """

    increments: Array
    genealogy: Genealogy
    cloud: Cloud
    lacks_an_outcome: Array
    extra: PyTree = None


class Record(NamedTuple):
    """What is kept of one time.

    Attributes:
        means: Those of `keep`.
        ess: The effective sample size of the weights.
        log_increment: What was taken out of all log-weights.
        num_ancestors: The effective number of the particles' ancestors, a few resamplings ago.
        cloud: As for `Shared`.
        extra: What the smoother needs besides.
    """

    means: errors.Means
    ess: Array
    log_increment: Array
    num_ancestors: Array
    cloud: Cloud
    extra: PyTree = None


class Pass(NamedTuple):
    """A whole run: the records with time first, the last particles, and the log-likelihood's variance.

    `lacks_an_outcome` is as for `Shared`.
    """

    records: Record
    states: PyTree
    log_weights: Array
    variance: Array
    lacks_an_outcome: Array


def filter_model(dynamics: Dynamics, keep: Callable[[PyTree], PyTree] | None) -> FeynmanKac:
    """Step t of the loop takes the particles from time t to time t + 1."""

    def start(key: Array, count: int) -> tuple[Particles, Array, Shared]:
        states, is_invalid = dynamics.start(key, jnp.zeros(count, bool))
        increments = invalidate(
            is_invalid, detached(lambda: dynamics.log_observation(states, jnp.int32(0)))[0]
        )
        increments = increments.astype(float)
        is_lacking, _ = detached(lambda: dynamics.lacks_an_outcome(None, states, jnp.int32(0)))
        shared = Shared(increments, Genealogy.start(), _cloud(states, states, jnp.zeros(count)), is_lacking)
        return Particles(states, genealogy.new_families(count)), increments, shared

    def propagate(key: Array, population: Population) -> tuple[Particles, Shared]:
        previous, shared, t = population.particles, population.shared, population.step + 1
        states, is_invalid = dynamics.propose(key, previous.states, t)

        def log_weights() -> Array:
            log_weights = dynamics.log_observation(states, t)
            if dynamics.log_correction is None:
                return log_weights
            # Where the transition cannot go, the observation's law need not be valid.
            correction = dynamics.log_correction(previous.states, states, t)
            return jnp.where(correction == -jnp.inf, correction, log_weights + correction)

        increments = invalidate(is_invalid, detached(log_weights)[0]).astype(float)
        families, ancestry = genealogy.updated(previous.families, shared.genealogy, population.log_weights)
        particles = previous._replace(states=states, families=families)
        # A guided move is no draw from the transition until it has been weighed.
        is_guided = dynamics.log_correction is not None
        cloud_weights = population.log_weights + increments if is_guided else population.log_weights
        cloud = _cloud(previous.states, states, cloud_weights)
        is_lacking = shared.lacks_an_outcome
        if not is_guided:  # a guide may know the only outcome that fits
            is_lacking |= detached(lambda: dynamics.lacks_an_outcome(previous.states, states, t))[0]
        return particles, Shared(increments, ancestry, cloud, is_lacking, shared.extra)

    def record(population: Population) -> Record:
        particles, weights = population.particles, weights_of(population)
        means = errors.batch_means(outputs_of(keep, particles.states), weights)
        if keep is not None:  # whether the errors hold depends on the whole state
            means = means._replace(
                kinship=errors.batch_means(particle_table(particles.states), weights).kinship
            )
        num_ancestors = 1 / (population.shared.genealogy.of_recent_times + 1 / len(weights))
        return Record(
            means, _ess(population), population.log_increment, num_ancestors, population.shared.cloud
        )

    return FeynmanKac(
        start,
        propagate,
        weigh=lambda population: population.shared.increments,
        record=record,
        resamples=lambda population: _ess(population) < MIN_EFFICIENCY * len(population.log_weights),
    )


def forward_pass(key: Array, model: FeynmanKac, num_particles: int, length: int) -> Pass:
    """Filter a series of this length with `filter_model`, or with a model that adds to it."""
    assert model.record is not None
    last = feynman_kac.begin(key, model, Islands(num_particles, 1))
    records = jax.tree.map(lambda leaf: leaf[None], model.record(last))
    if length > 1:
        is_differentiated = last.particles.scores is not None
        last, later = feynman_kac.run_from(key, model, last, length - 1, is_differentiated=is_differentiated)
        records = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), records, later)
    variance = last.shared.genealogy.total_variance(last.particles.families, last.weights)
    return Pass(records, last.particles.states, _log_weights_of(last), variance, last.shared.lacks_an_outcome)


def weights_of(population: Population) -> Array:
    """The weights, which sum to 1, with their derivatives. The largest log-weight is already near 0."""
    weights = jnp.exp(_log_weights_of(population))
    return weights / jnp.sum(weights)


def _cloud(parents: PyTree, states: PyTree, log_weights: Array) -> Cloud:
    parents, states, log_weights = jax.lax.stop_gradient((parents, states, log_weights))
    weights = jax.nn.softmax(jnp.fmax(log_weights, -jnp.inf))  # a dead particle's may be NaN
    return Cloud.of(particle_table(parents), particle_table(states), weights)


def _ess(population: Population) -> Array:
    weights = jnp.exp(population.log_weights)
    return jnp.sum(weights) ** 2 / jnp.sum(weights**2)


def _log_weights_of(population: Population) -> Array:
    scores = population.particles.scores
    return population.log_weights if scores is None else population.log_weights + scores


def outputs_of(keep: Callable[[PyTree], PyTree] | None, states: PyTree) -> Array:
    """`keep` of each state, as a table with the axes (output, particle)."""
    return particle_table(
        states if keep is None else jax.vmap(backend.avoid_small_matmul_bug(keep), -1, -1)(states)
    )


def particle_table(tree: PyTree) -> Array:
    """Leaves whose last axis is that of the particles, as one table of floats."""
    return jnp.concatenate(
        [leaf.reshape(-1, leaf.shape[-1]).astype(float) for leaf in jax.tree.leaves(as_float(tree))]
    )
