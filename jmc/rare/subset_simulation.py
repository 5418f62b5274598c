"""Subset simulation, or adaptive multilevel splitting, as a Feynman-Kac model.

Each level keeps the particles whose score is above a cut, copies them, and moves them within what was kept.
The event's probability is the product of the shares that were kept. All islands have the same cuts.

A score may have several entries, of which any can make the event. Each entry then has its own cut, which
keeps the same share of its own particles. So all branches stay equally likely until they reach the threshold,
and their units do not matter.

Au and Beck (2001), Estimation of small failure probabilities in high dimensions by subset simulation.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmc.backend import key_at, vmap_in_batches
from jmc.core.status import Status, flag
from jmc.core.trees import PyTree
from jmc.execution.driver import drive_in_turns
from jmc.extend import State, accept, exponential, normal
from jmc.mcmc.step_size import MAX_STEP, factor_for_acceptance
from jmc.particles.feynman_kac import FeynmanKac, Population, always
from jmc.rare.normal_space import NormalSpace
from jmc.streaming.moments import nonzero

# The share of its particles that a level keeps.
KEPT = 0.4
# The acceptance rate to aim at, and the correlation that a level's moves may leave.
GOAL, MEMORY = 0.35, 0.4
TURN_STEPS, MAX_TURNS = 2, 24
# A plateau is given up when its weight has been cut by this much, in logs, and no particle has left it.
MAX_PENALTY = 12
# A branch goes straight to the threshold once it has under this share of the particles that are in the event.
MIN_BRANCH = 0.02
# So many particles are enough to measure an acceptance rate.
MIN_CLIMBING = 16
# A random walk that leaves more correlation than this, at the most turns, does not mix.
STUCK_LAG = 0.9
# Each level is rarer than the last by a fixed factor, so `min_probability` ends a run long before this.
MAX_LEVELS = 10_000


class Particles(NamedTuple):
    """Points of a `NormalSpace`, their scores and their `space.log_density`, each along a last axis."""

    points: Array
    scores: Array
    heights: Array


class Level(NamedTuple):
    """Scores above the `cut` have the weight 1, those below 0, and those that tie exp(-`penalty`).

    So a plateau is thinned by degrees, while the moves look for a way up from it. Both fields have a number
    for each entry of the score.
    """

    cut: Array
    penalty: Array

    def log_weights(self, scores: Array) -> Array:
        """The log of each particle's weight, which is the largest that any of its entries earns."""
        cut, penalty = self.cut[:, None], self.penalty[:, None]
        return jnp.max(jnp.where(scores > cut, 0, jnp.where(scores == cut, -penalty, -jnp.inf)), axis=0)

    def following(self, scores: Array, is_alive: Array) -> tuple["Level", Array]:
        """The level that keeps the share `KEPT` of each entry's particles; and how many each has now."""
        is_member = is_alive[None] & (scores >= self.cut[:, None])
        counts = jnp.sum(is_member, axis=1, dtype=scores.dtype)
        ordered = jax.lax.sort(jnp.where(is_member, scores, jnp.inf), is_stable=False)
        ranks = jnp.maximum(jnp.ceil((1 - KEPT) * counts).astype(jnp.int32) - 1, 0)
        cut = jnp.take_along_axis(ordered, ranks[:, None], axis=1)
        above, tied = (
            jnp.sum(is_member & x, axis=1, dtype=scores.dtype) for x in (scores > cut, scores == cut)
        )
        penalty = -jnp.log(jnp.clip((KEPT * counts - above) / nonzero(tied), 0.1, 1))
        return Level(cut[:, 0], penalty + jnp.where(cut[:, 0] == self.cut, self.penalty, 0)), counts


@dataclasses.dataclass(frozen=True)
class Problem:
    """A user's score, as a vector, with the coordinates of its distribution and each entry's threshold."""

    space: NormalSpace
    score: Callable[[PyTree], Array]
    threshold: Array

    @property
    def event(self) -> Level:
        """The last level."""
        return Level(self.threshold, jnp.zeros_like(self.threshold))

    def particles(self, points: Array) -> tuple[Particles, Array]:
        """The particles at these points, with -inf for a score that is NaN. Also return which had one."""
        heights = self.space.log_density(points)
        scores = vmap_in_batches(lambda x: self.score(self.space.position(x)), 1, 1)(points)
        is_nan = jnp.isnan(scores)
        particles = Particles(points, jnp.where(is_nan, -jnp.inf, scores), heights)
        return particles, jnp.any(is_nan, axis=0) & (heights > -jnp.inf)

    def metropolis(
        self, old: Particles, points: Array, level: Level, thresholds: Array
    ) -> tuple[Particles, Array, Array]:
        """Propose `points` in a level. Also return which particles moved, and which proposals were NaN."""
        new, is_nan = self.particles(points)
        before, after = (State(x, level.log_weights(x.scores) + x.heights) for x in (old, new))
        moved, info = jax.vmap(accept, -1, -1)(
            before, after, after.logdensity - before.logdensity, thresholds
        )
        return moved.position, info.is_accepted, is_nan


class Climb(NamedTuple):
    """What passes from level to level.

    Attributes:
        level: The level at which the particles move next.
        previous: The level at which they have just moved.
        log_reached: The log of the probability of reaching the last cut before the threshold.
        is_done: Whether they have moved at the threshold.
    """

    level: Level
    previous: Level
    log_reached: Array
    step_size: Array
    log_turns: Array
    evaluations: Array
    status: Array
    is_done: Array


def subset_simulation(problem: Problem, num_particles: int, min_probability: Array) -> FeynmanKac:
    """Go from level to level, and last to the threshold, however few particles are above it."""
    space, threshold = problem.space, problem.threshold
    max_turns = max(MAX_TURNS, 8 * space.num_walking)

    def start(key: Array, count: int) -> tuple[Particles, Array, Climb]:
        particles, is_nan = problem.particles(space.draw(key, count))
        lowest = Level(jnp.full_like(threshold, -jnp.inf), jnp.zeros_like(threshold))
        status = flag(jnp.any(is_nan), Status.NAN_DENSITY) | flag(jnp.all(is_nan), Status.NOT_FINITE)
        status |= flag(jnp.any(jnp.isnan(threshold)) | ~(min_probability > 0), Status.INVALID_PARAMETER)
        step_size = jnp.asarray(min(2 / math.sqrt(space.num_walking or 1), 1), space.dtype)
        zero, evaluations = jnp.zeros((), threshold.dtype), jnp.asarray(count, float)
        climb = Climb(lowest, lowest, zero, step_size, 0 * step_size, evaluations, status, jnp.array(False))
        return particles, jnp.zeros(count, threshold.dtype), climb

    def propagate(key: Array, population: Population) -> tuple[Particles, Climb]:
        now: Climb = population.shared
        before, is_alive, has_moves = population.particles, population.is_alive, population.step > 0
        turns = jnp.where(has_moves, jnp.round(jnp.exp(now.log_turns)).astype(jnp.int32), 0)
        moved, accepted, is_nan = _moved(key, problem, before, now, turns)
        following, counts = now.level.following(moved.scores, is_alive)

        rate = jnp.mean(accepted, where=_sets_the_step(now.level, before, is_alive), dtype=space.dtype) / (
            turns * TURN_STEPS
        )
        step_size = now.step_size * jnp.nan_to_num(factor_for_acceptance(rate, GOAL), nan=1)
        passes = [jnp.any(x.scores > following.cut[:, None], axis=0) for x in (before, moved)]
        # A random walk can lag in ways that the score does not show, so more is asked of it.
        lag = _lag(space, before, moved)
        memory = jnp.maximum(_correlation(passes[0], passes[1], is_alive), jnp.maximum(lag, 0) ** 0.5)
        change = 0.5 * jnp.log(math.log(MEMORY) / jnp.log(jnp.clip(memory, 0.05, STUCK_LAG)))
        log_turns = now.log_turns + jnp.where(has_moves, change, 0).astype(space.dtype)

        log_mass = population.log_offset + jax.nn.logsumexp(population.log_weights) - math.log(num_particles)
        is_too_rare = ~(log_mass > jnp.log(min_probability))
        is_above = is_alive[None] & (moved.scores > now.level.cut[:, None])
        is_stalled = (now.level.penalty > MAX_PENALTY) & ~jnp.any(is_above, axis=1)
        num_in_event = jnp.sum(is_alive & (problem.event.log_weights(moved.scores) == 0))
        is_short = following.cut < threshold
        goes_on = (
            is_short & ~is_stalled & ~is_too_rare & (counts >= MIN_BRANCH * num_in_event.astype(counts.dtype))
        )
        level = jax.tree.map(lambda own, last: jnp.where(goes_on, own, last), following, problem.event)

        is_done = has_moves & ~jnp.any(now.level.cut < threshold)
        is_tied = jnp.any(moved.scores == now.level.cut[:, None], axis=1)
        log_reached = log_mass + jnp.max(jnp.where(is_tied, now.level.penalty, 0))
        is_stuck = (lag > STUCK_LAG) & (turns >= max_turns) & jnp.any(is_alive)
        status = flag(is_stuck, Status.NOT_MIXED) | flag(jnp.any(is_nan & is_alive), Status.NAN_DENSITY)
        status |= flag(is_too_rare & jnp.any(is_short), Status.BUDGET_EXHAUSTED)
        return moved, Climb(
            level,
            previous=now.level,
            log_reached=jnp.where(is_done, now.log_reached, log_reached),
            step_size=jnp.minimum(step_size, MAX_STEP),
            log_turns=jnp.clip(log_turns, 0, math.log(max_turns)),
            evaluations=now.evaluations + turns.astype(float) * (TURN_STEPS * len(accepted)),
            status=now.status | status,
            is_done=is_done,
        )

    def weigh(population: Population) -> Array:
        now, scores = population.shared, population.particles.scores
        return jnp.asarray(now.level.log_weights(scores) - now.previous.log_weights(scores))

    return FeynmanKac(start, propagate, weigh, resamples=always, goes_on=lambda now: ~now.shared.is_done)


def _moved(
    key: Array, problem: Problem, particles: Particles, climb: Climb, turns: Array
) -> tuple[Particles, Array, Array]:
    """Move within a level. Also return how many moves each particle accepted, and which met a NaN."""
    space, count = problem.space, len(particles.heights)
    steps = climb.step_size * space.widths(particles.points)

    def noise(t: Array) -> tuple[Array, Array]:
        jump_key, threshold_key = jax.random.split(key_at(key, t))
        return normal(jump_key, (len(steps), count), space.dtype), exponential(
            threshold_key, (count,), space.dtype
        )

    def move(carry: tuple[Particles, Array, Array], noise: PyTree) -> tuple[Particles, Array, Array]:
        particles, accepted, has_met_nan = carry
        points = space.proposal(particles.points, noise[0], steps)
        moved, is_accepted, is_nan = problem.metropolis(particles, points, climb.level, noise[1])
        return moved, accepted + is_accepted, has_met_nan | is_nan

    first = particles, jnp.zeros(count, jnp.int32), jnp.zeros(count, bool)
    return drive_in_turns(move, first, noise, turns, TURN_STEPS)


def _sets_the_step(level: Level, particles: Particles, is_alive: Array) -> Array:
    """The particles to which the step size is tuned.

    A flat entry keeps particles that accept any step. They must not lengthen those of the other entries.
    """
    if len(level.cut) == 1:
        return is_alive
    is_climbing = is_alive & jnp.any(particles.scores > level.cut[:, None], axis=0)
    return jnp.where(jnp.sum(is_climbing) >= MIN_CLIMBING, is_climbing, is_alive)


def _correlation(before: Array, after: Array, is_alive: Array) -> Array:
    """The correlation of two indicators; or `MEMORY`, which changes nothing, where too few hold to tell."""
    both, old, new = jnp.mean(jnp.stack([before & after, before, after]), 1, float, where=is_alive[None])
    return jnp.where(new > 0.02, (both - new * old) / nonzero(new * (1 - new)), MEMORY)


def _lag(space: NormalSpace, before: Particles, after: Particles) -> Array:
    """Roughly the correlation that is left in the coordinates that walk, or else in their density."""
    if not space.num_walking:
        return jnp.zeros((), space.dtype)
    old, new = (jnp.concatenate([x.points[~space.is_normal[:, 0]], x.heights[None]]) for x in (before, after))
    shifts, gaps = (jnp.nanmean(abs(new - other), axis=1) for other in (old, jnp.roll(new, 1, axis=1)))
    lags = jnp.where(gaps > 0, 1 - (shifts / gaps) ** 2, 0)
    return jnp.maximum(jnp.mean(lags[:-1]), lags[-1])
