"""The derivatives of a particle filter.

By Fisher's identity, the gradient of the log-likelihood is the mean, given all observations, of the gradient
of the joint log-density of states and observations. So each particle sums that gradient along its path. The
sum is carried as the derivative of a zero, its `score`, which lets reverse mode serve any number of
parameters.

Resampling leaves few distinct early paths, so the plain sum has a variance that grows as the square of the
length. There are two remedies.

- If the transition has a density, each particle takes the mean of the scores of its parent and of one other
  possible parent, weighted by how likely each is (Olsson and Westerborn, 2017; Dau and Chopin, 2023).
- Otherwise, once the states have forgotten an earlier time, the scores up to that time are replaced by their
  mean (Olsson, Cappé, Douc and Moulines, 2008). Parts with no density are differentiated along the path.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jmc.autodiff.continuity import sources_of
from jmc.autodiff.facts import Kind
from jmc.autodiff.jumps import Jumps, describe
from jmc.autodiff.rules import no_gradient
from jmc.backend import last_where
from jmc.core.trees import PyTree
from jmc.filtering.dynamics import Dynamics
from jmc.filtering.forward_pass import Particles, Shared, outputs_of, particle_table
from jmc.particles.feynman_kac import FeynmanKac, Population
from jmc.streaming.moments import nonzero

# A time is forgotten when the states' correlation with it is below so many of that correlation's errors.
FORGOTTEN = 4.0
# A correlation that passes through 0, as a cycle's does, is remembered with this decay at each step.
MEMORY_DECAY = 0.9

_JUMP = (
    "the filter has no consistent derivative in a value that moves a jump of the model or of keep, which "
    "{cause} may make. A discrete draw inside a simulator is such a jump: give that part of the state as a "
    "distribution with a density instead. Or use jmc.derivative; or, if there is no jump, "
    "jmc.extend.continuous"
)


class _Lagged(NamedTuple):
    """A particle's state when the scores were last averaged, and its score until then."""

    states: Array
    scores: Array


def with_scores(plain: FeynmanKac, dynamics: Dynamics, keep: Callable[[PyTree], PyTree] | None) -> FeynmanKac:
    """`plain`, from `filter_model`, with scores that give its results their derivatives."""

    def start(key: Array, count: int) -> tuple[Particles, Array, Shared]:
        particles, increments, shared = plain.start(key, count)
        states = _with_stand_ins(jnp.isfinite(increments), particles.states)
        scores = _zeros_with_slope(
            dynamics.log_initial(states) + dynamics.log_observation(states, jnp.int32(0))
        )
        scores = _refusing_jumps(scores, dynamics, keep, states, is_first=True)
        particles = particles._replace(states=states, scores=scores)
        if dynamics.has_density:
            return particles, increments, shared
        lagged = _Lagged(stop_gradient(particle_table(states)), jnp.zeros(count))
        return particles._replace(extra=lagged), increments, shared._replace(extra=jnp.ones(()))

    def propagate(key: Array, population: Population) -> tuple[Particles, Shared]:
        particles, shared = plain.propagate(key, population)
        t, is_alive = population.step + 1, population.is_alive & jnp.isfinite(shared.increments)
        previous, states = _with_stand_ins(is_alive, (population.particles.states, particles.states))
        log_transition = dynamics.log_transition(previous, states, t)
        if dynamics.has_density:
            scores = _from_two_parents(key, dynamics, population, previous, states, log_transition)
        else:
            scores, lagged, memory = _averaged_if_forgotten(population)
            scores += _zeros_with_slope(log_transition)
            particles, shared = particles._replace(extra=lagged), shared._replace(extra=memory)
        scores += _zeros_with_slope(dynamics.log_observation(states, t))
        scores = _refusing_jumps(scores, dynamics, keep, previous, is_first=False)
        return particles._replace(states=states, scores=scores), shared

    return plain._replace(start=start, propagate=propagate)


def _from_two_parents(
    key: Array,
    dynamics: Dynamics,
    population: Population,
    previous: PyTree,
    states: PyTree,
    log_transition: Array,
) -> Array:
    """The scores up to the new `states`: the mean after one step of Barker's rule among their parents."""
    t, count = population.step + 1, len(log_transition)
    shift = jax.random.randint(jax.random.fold_in(key, 2**31), (), 1, count, jnp.int32)
    own = population.particles.states, population.particles.scores, population.log_weights
    others, other_scores, other_log_weights = jax.tree.map(lambda leaf: jnp.roll(leaf, shift, axis=-1), own)

    log_odds = other_log_weights + dynamics.log_transition(others, states, t)
    log_odds = stop_gradient(log_odds - (population.log_weights + log_transition))
    is_possible = jnp.isfinite(log_odds)
    chance = jnp.where(is_possible, jax.nn.sigmoid(log_odds), 0).astype(other_scores.dtype)
    others = _where(is_possible, others, previous)
    through_parent = population.particles.scores + _zeros_with_slope(log_transition)
    through_other = other_scores + _zeros_with_slope(dynamics.log_transition(others, states, t))
    return jnp.asarray((1 - chance) * through_parent + chance * through_other)


def _averaged_if_forgotten(population: Population) -> tuple[Array, _Lagged, Array]:
    """The scores; what the particles remember; and the correlation of their states with that."""
    scores, lagged, weights = population.particles.scores, population.particles.extra, population.weights
    states = stop_gradient(particle_table(population.particles.states))
    memory = jnp.maximum(_correlation(lagged.states, states, weights), MEMORY_DECAY * population.shared.extra)
    is_forgotten = memory < jnp.minimum(FORGOTTEN * jnp.linalg.norm(weights), 0.25)
    averaged = scores - lagged.scores + jnp.sum(weights * lagged.scores)
    lagged = jax.tree.map(
        lambda new, old: jnp.where(is_forgotten, new, old), _Lagged(states, averaged), lagged
    )
    return jnp.where(is_forgotten, averaged, scores), lagged, jnp.where(is_forgotten, 1, memory)


def _correlation(before: Array, now: Array, weights: Array) -> Array:
    """The largest size of the correlation of a row with the same row of the other table."""

    def standardized(table: Array) -> Array:
        table = jnp.where(weights[None] > 0, table, 0)
        table -= table[:, last_where(weights > 0), None]  # so that a constant is exactly 0
        table -= jnp.sum(weights[None] * table, axis=1, keepdims=True)
        return table / nonzero(jnp.sqrt(jnp.sum(weights[None] * table**2, axis=1, keepdims=True)))

    return jnp.max(abs(jnp.sum(weights[None] * standardized(before) * standardized(now), axis=1)))


def _refusing_jumps(
    scores: Array, dynamics: Dynamics, keep: Callable[[PyTree], PyTree] | None, states: PyTree, is_first: bool
) -> Array:
    """`scores`, but raise on a derivative in anything that moves a jump of the first or a later step."""

    def one_step(draw: tuple[PyTree, Array, Array]) -> PyTree:
        previous, t, key = draw[0], draw[1], jax.random.wrap_key_data(draw[2], impl="threefry2x32")
        new, _ = dynamics.start(key, jnp.zeros(1, bool)) if is_first else dynamics.propose(key, previous, t)
        log_prior = dynamics.log_initial(new) if is_first else dynamics.log_transition(previous, new, t)
        return particle_table(new), outputs_of(keep, new), log_prior, dynamics.log_observation(new, t)

    one_state = jax.tree.map(lambda leaf: leaf[..., :1], states)
    jumps = Jumps.of(one_step, (one_state, jnp.int32(0), jnp.zeros(2, jnp.uint32)))
    for found in jumps.reading.breaks:
        if movers := [jumps.inputs[i] for i in sources_of(frozenset({found}), Kind.JUMP, Kind.EDGE)]:
            scores = no_gradient(scores, movers, _JUMP.format(cause=describe([found])))
    return scores


def _zeros_with_slope(log_density: Array) -> Array:
    finite = jnp.where(jnp.isfinite(log_density), log_density, 0).astype(float)
    return finite - stop_gradient(finite)


def _with_stand_ins(is_alive: Array, tree: PyTree) -> PyTree:
    """A live particle in the place of each that has no weight, where a derivative might be NaN."""
    index = last_where(is_alive)
    return _where(is_alive, tree, jax.tree.map(lambda leaf: stop_gradient(leaf)[..., index, None], tree))


def _where(condition: Array, on_true: PyTree, on_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(condition, a.shape), a, b), on_true, on_false)
