"""A small run that chooses the inverse temperatures, the kernel's settings, and how many moves each needs.

Its particles are thrown away. All that depends on them is then fixed, so that the main run is unbiased.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmc import backend
from jmc.backend import key_at, loops
from jmc.core.bisection import bisect
from jmc.core.status import Status, flag
from jmc.particles.feynman_kac import FeynmanKac, Population, always, run
from jmc.particles.islands import Islands, take
from jmc.streaming.moments import largest
from jmc.tempering.moves import Mover, Settings
from jmc.tempering.path import Particle, log_increments
from jmc.tempering.schedule import MAX_KNOTS, Knot, Schedule
from jmc.tempering.tuning import Tuner

# The pilot has an eighth of the draws that it is given, but between these numbers.
MIN_PARTICLES, MAX_PARTICLES = 128, 1024
# Its steps in beta give the log-weights this variance, which leaves an ESS of 70%.
STEP_VARIANCE = 0.35
# A stage's moves should leave this much correlation in the weights. More would waste stages, and less, moves.
MEMORY = 0.55
# A beta is held, for at most so many rounds, while its moves are ill tuned or leave more than `MAX_MEMORY`.
MAX_MEMORY, MAX_ROUNDS = 0.85, 10
# Moves that leave more than this, at the most turns, do not mix.
STUCK_MEMORY = 0.95


class Pilot(NamedTuple):
    """What a pilot run found.

    Attributes:
        evaluations: How many times its moves computed the likelihood.
        metric: The last `Metric`, if the kernel has one.
        particles: Its last particles, which are from the posterior.
    """

    schedule: Schedule
    status: Array
    evaluations: Array
    metric: Any
    particles: Particle


class _Round(NamedTuple):
    """What passes from round to round.

    Attributes:
        tuner: Its settings hold the beta of the next round.
        knot: The index of that beta's knot.
        barrier: The barrier up to it.
        gap: By how much it is above the last round's beta.
        held: For how many rounds it has been held.
    """

    schedule: Schedule
    tuner: Tuner
    log_turns: Array
    knot: Array
    barrier: Array
    gap: Array
    held: Array
    status: Array
    evaluations: Array


def alive_first(draws: Particle, count: int) -> tuple[Particle, Array]:
    """`count` of the draws whose likelihood is not 0, in turn and again if they are few; and their number."""
    is_dead = draws.loglikelihood == -jnp.inf
    num_alive, _ = backend.sums(~is_dead, is_dead)
    order = jnp.argsort(is_dead, stable=True)
    return take(draws, order[jnp.arange(count, dtype=jnp.int32) % jnp.maximum(num_alive, 1)]), num_alive


def pilot_size(num_draws: int) -> int:
    """How many particles the pilot of a run with so many should have."""
    return min(max(num_draws // 8, MIN_PARTICLES), MAX_PARTICLES)


def pilot(key: Array, mover: Mover, particles: Particle) -> Pilot:
    """Follow the path with these draws from the prior, none of whose likelihoods is 0 unless all are."""
    size, dtype = len(particles.loglikelihood), mover.path.dtype

    def start(key: Array, count: int) -> tuple[Particle, Array, _Round]:
        tuner, zero, none = Tuner.start(mover, particles), jnp.zeros((), dtype), jnp.int32(0)
        schedule = Schedule.of(Knot(tuner.settings, zero, none, zero))
        status = flag(particles.loglikelihood[0] == -jnp.inf, Status.ZERO_WEIGHTS)
        first = _Round(schedule, tuner, zero, none, zero, zero, none, status, jnp.zeros((), float))
        return particles, jnp.zeros(size, dtype), first

    def propagate(key: Array, population: Population) -> tuple[Particle, _Round]:
        now: _Round = population.shared
        settings, turns = now.tuner.settings, _whole(now.log_turns)
        moved, loglikelihoods, acceptance, evaluations = _two_stages(
            key, mover, population.particles, settings, turns
        )
        tuner, is_tuned = now.tuner.update(mover, population.particles, moved, acceptance)
        centred = loglikelihoods - largest(moved.loglikelihood)
        gap = _gentle_gap(centred[-1])
        memory, time = _memory(log_increments(centred, gap))

        log_turns = jnp.where(is_tuned, _log_turns_for(memory, now.log_turns, mover.max_turns), now.log_turns)
        schedule = now.schedule.ending_with(
            now.knot, Knot(tuner.settings, now.barrier, _whole(log_turns), time)
        )
        is_at_limit = turns >= mover.max_turns
        is_settled = (is_tuned & ((memory <= MAX_MEMORY) | is_at_limit)) | (now.held >= MAX_ROUNDS)
        is_stuck = is_settled & is_at_limit & (memory > STUCK_MEMORY)

        # The last knot that there is room for must be at 1, and so must one that rounding leaves no higher.
        beta, ahead = settings.beta, settings.beta + gap
        is_full = now.knot + 2 >= MAX_KNOTS
        is_cut_short = is_settled & is_full & (ahead < 1)
        ahead = jnp.where(is_full | ~(ahead > beta), 1, jnp.minimum(ahead, 1))
        ahead = jnp.where(is_settled, ahead, beta)
        variance = log_variance(log_increments(centred[-1], ahead - beta))
        return moved, _Round(
            schedule,
            tuner._replace(settings=tuner.settings._replace(beta=ahead)),
            log_turns,
            knot=now.knot + is_settled,
            barrier=now.barrier + jnp.where(is_settled, jnp.sqrt(jnp.maximum(variance, 1e-6)), 0),
            gap=ahead - beta,
            held=jnp.where(is_settled, 0, now.held + 1),
            status=now.status
            | flag(is_stuck, Status.NOT_MIXED)
            | flag(is_cut_short, Status.BUDGET_EXHAUSTED),
            evaluations=now.evaluations + evaluations * size,
        )

    def weigh(population: Population) -> Array:
        return log_increments(population.particles.loglikelihood, population.shared.gap)

    def goes_on(population: Population) -> Array:
        now: _Round = population.shared
        has_ended = (population.step > 0) & (now.held == 0) & (now.gap == 0)
        return ~has_ended & (now.status & int(Status.ZERO_WEIGHTS) == 0)

    model = FeynmanKac(start, propagate, weigh, resamples=always, goes_on=goes_on)
    last, _ = run(key, model, Islands(size, 1), MAX_KNOTS * (MAX_ROUNDS + 1))
    found: _Round = last.shared
    return Pilot(found.schedule, found.status, found.evaluations, found.tuner.metric, last.particles)


def log_variance(log_weights: Array) -> Array:
    """log(mean(w^2) / mean(w)^2), which for normal log-weights is their variance. None may be far above 0."""
    weights = jnp.exp(log_weights)
    total, squares = backend.sums(weights, weights**2)
    return jnp.log(len(weights) * squares / total**2)


def _whole(log_turns: Array) -> Array:
    return jnp.round(jnp.exp(log_turns)).astype(jnp.int32)


def _two_stages(
    key: Array, mover: Mover, particles: Particle, settings: Settings, turns: Array
) -> tuple[Particle, Array, dict[str, Array], Array]:
    """Move twice. Also return the three rows of log-likelihoods, the mean acceptance rates, and the cost."""

    def stage(particles: Particle, t: Array) -> tuple[Particle, Any]:
        moved, report = mover.move(key_at(key, t), particles, settings, turns)
        return moved, (particles.loglikelihood, report.acceptance, report.evaluations)

    moved, (earlier, acceptance, evaluations) = loops.scan(stage, particles, jnp.arange(2, dtype=jnp.int32))
    loglikelihoods = jnp.concatenate([earlier, moved.loglikelihood[None]])
    return moved, loglikelihoods, jax.tree.map(jnp.mean, acceptance), jnp.sum(evaluations)


def _gentle_gap(centred: Array) -> Array:
    """The rise in beta, from 2^-120 to 2^8, that gives the log-weights the variance `STEP_VARIANCE`."""

    def is_gentle(exponent: Array) -> Array:
        return log_variance(jnp.exp2(exponent) * centred) < STEP_VARIANCE

    return jnp.exp2(bisect(is_gentle, jnp.asarray(-120, centred.dtype), 64, 12))


def _log_turns_for(memory: Array, log_turns: Array, max_turns: int) -> Array:
    """Part of the way to the turns that would leave `MEMORY`, if the correlation fell geometrically."""
    change = jnp.log(math.log(MEMORY) / jnp.log(jnp.clip(memory, 0.1, STUCK_MEMORY)))
    rate = jnp.where(memory > MAX_MEMORY, 0.6, 0.4)
    return jnp.clip(log_turns + (rate * change).astype(log_turns.dtype), 0, math.log(max_turns))


def _memory(log_weights: Array) -> tuple[Array, Array]:
    """From three successive rows: the correlation that more moves could end, and the autocorrelation time.

    Modes of different heights leave a correlation that no number of moves would end. Without such a part, a
    correlation r makes two stages change a value 1 + r times as much as one does, in mean square.
    """
    first, second, third = jnp.exp(log_weights / 2)
    # Each is a sum over the particles. The values lie near 1, which keeps the variance's digits.
    early, late, two_stages, total, squares = backend.sums(
        (second - first) ** 2, (third - second) ** 2, (third - first) ** 2, second - 1, (second - 1) ** 2
    )
    one_stage, variance = (early + late) / 2, squares - total**2 / len(second)
    lag_1, lag_2 = (jnp.clip(jnp.nan_to_num(1 - x / (2 * variance)), 0, 1) for x in (one_stage, two_stages))
    # The 0.8, in place of 1, and the 0.02 allow for the noise of a few hundred particles.
    removable = jnp.where(one_stage > 0, jnp.maximum(two_stages / one_stage - 0.8, 0), 1)
    decay = jnp.minimum(lag_2 / (lag_1 + 0.02), 0.92)
    return jnp.minimum(lag_1, removable), 1 + 2 * lag_1 / (1 - decay)
