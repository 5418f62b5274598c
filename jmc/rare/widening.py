"""A second, rough way to a rare event's probability, which the score cannot lead astray.

The score may rise along a branch of the event that hardly matters. But under a normal distribution that is
several times too wide, every branch is common. Scouts start there, and stay inside the event while the
distribution narrows. Each island's estimate is unbiased, so that few can be far above the truth.

Compare Cheng, Papaioannou, Lu, Zhang and Wang (2023), Rare event estimation with sequential directional
importance sampling.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.backend import key_at
from jmc.core.trees import PyTree
from jmc.execution.driver import drive
from jmc.extend import exponential, normal
from jmc.mcmc.step_size import factor_for_acceptance
from jmc.particles.feynman_kac import FeynmanKac, Population, run
from jmc.particles.islands import Islands, take
from jmc.rare.subset_simulation import GOAL, Particles, Problem
from jmc.streaming.moments import nonzero

FIRST_SPREAD, NUM_ISLANDS, STAGE_STEPS = 3.5, 8, 2
# The scouts are chosen from this many times as many draws.
OVERSAMPLING = 8
# The standard deviation of a stage's log-weights.
STAGE_SPREAD = 0.5
# Scouts are compared with about so many particles, at this share of their distance from the origin.
MAX_COMPARED, DRAWN_BACK = 1024, 0.7
# The most by which the two may differ, in standard errors of independent draws. Scouts are not independent,
# so this was tuned: it flags under 1% of the generated problems that have one branch.
MAX_GAP = 7.0


class _Stage(NamedTuple):
    """The spread of the normal coordinates at which the scouts have just moved, and their step size."""

    spread: Array
    step_size: Array


def widened(key: Array, problem: Problem, num_scouts: int) -> tuple[Population, int]:
    """The scouts, once the distribution has narrowed to the true one; and how many evaluations they took."""
    space, islands = problem.space, Islands(num_scouts - num_scouts % -NUM_ISLANDS, NUM_ISLANDS)
    count, dimension, dtype = islands.num_particles, int(space.is_normal.sum()), space.dtype
    num_stages = math.ceil(math.log(FIRST_SPREAD) * math.sqrt(2 * dimension + 16) / STAGE_SPREAD)
    shrinking = FIRST_SPREAD ** (-1 / num_stages)

    def energies(points: Array, spread: Array) -> Array:
        return jnp.sum(jnp.where(space.is_normal, points / spread, 0) ** 2, axis=0) / 2

    def start(key: Array, count: int) -> tuple[Particles, Array, _Stage]:
        draw_key, choice_key = jax.random.split(key)
        points = space.draw(draw_key, OVERSAMPLING * count)
        particles, _ = problem.particles(points * np.where(space.is_normal, FIRST_SPREAD, 1).astype(dtype))
        log_weights = problem.event.log_weights(particles.scores).astype(dtype) - math.log(OVERSAMPLING)
        ancestors, log_weights = islands.resample(choice_key, log_weights)
        return (
            take(particles, ancestors),
            log_weights,
            _Stage(*jnp.array([FIRST_SPREAD / shrinking, 0.7], dtype)),
        )

    def propagate(key: Array, population: Population) -> tuple[Particles, _Stage]:
        spread = population.shared.spread * shrinking

        def noise(t: Array) -> PyTree:
            jump_key, threshold_key = jax.random.split(key_at(key, t))
            jumps = normal(jump_key, (space.is_normal.size + 1, count), dtype)
            return jumps, exponential(threshold_key, (2, count), dtype)

        def step(carry: tuple[Particles, Array], noise: PyTree) -> tuple[Particles, Array]:
            (particles, step_size), (z, thresholds) = carry, noise
            steps = step_size * jnp.where(space.is_normal, 1, space.widths(particles.points))
            points = space.proposal(particles.points, z[1:], steps, spread)
            particles, is_accepted, _ = problem.metropolis(particles, points, problem.event, thresholds[0])
            rate = jnp.mean(is_accepted, where=population.is_alive, dtype=dtype)
            step_size *= jnp.nan_to_num(factor_for_acceptance(rate, GOAL), nan=1) ** 0.5

            # The weights depend on the radius alone, which those steps are slow to change.
            growth = z[0] * min(1.2 / math.sqrt(dimension), 0.15)
            points = particles.points * jnp.where(space.is_normal, jnp.exp(growth)[None], 1)
            cost = jnp.expm1(2 * growth) * energies(particles.points, spread) - dimension * growth
            particles, _, _ = problem.metropolis(particles, points, problem.event, thresholds[1] - cost)
            return particles, jnp.minimum(step_size, 1)

        first = population.particles, population.shared.step_size
        (particles, step_size), _ = drive(step, first, noise, STAGE_STEPS)
        return particles, _Stage(spread, step_size)

    def weigh(population: Population) -> Array:
        energy = energies(population.particles.points, population.shared.spread)
        return energy * (1 - 1 / math.pow(shrinking, 2)) - dimension * math.log(shrinking)

    last, _ = run(key, FeynmanKac(start, propagate, weigh), islands, num_stages)
    return last, count * (OVERSAMPLING + 2 * STAGE_STEPS * num_stages)


def finds_another_branch(problem: Problem, scouts: Population, sample: Population) -> tuple[Array, int]:
    """Whether many scouts lie where the `sample` from the levels does not. Also return what that cost.

    On the way from the origin to a branch that the levels have lost, the score is lower than on the way to
    one that they have kept. So both kinds of particle are drawn back, and their scores there are compared.
    """
    count = scouts.log_weights.size
    stride = (sample.log_weights.size // MAX_COMPARED) | 1  # odd, so that every island has its turn
    points = jnp.concatenate([scouts.particles.points, sample.particles.points[:, ::stride]], axis=1)
    factors = np.where(problem.space.is_normal, DRAWN_BACK, 1).astype(points.dtype)
    margins = jnp.max(problem.particles(factors * points)[0].scores - problem.threshold[:, None], axis=0)

    # An island that is far lighter than the median one has settled on a branch that hardly matters.
    islands, weights = scouts._islands, jnp.exp(scouts.log_weights)
    totals = islands.sums(weights)
    capped = islands.split(weights) * jnp.minimum(jnp.median(totals) / nonzero(totals), 1)[None]

    def angles(values: Array, weights: Array) -> Array:
        """The share at or below each scout's margin, on the scale that gives every share the same error."""
        below = jnp.sum(jnp.where(values[None] <= margins[:count, None], weights[None], 0), axis=1)
        return 2 * jnp.arcsin(jnp.sqrt(jnp.minimum(below / jnp.sum(weights), 1)))

    gaps = angles(margins[:count], capped.ravel()) - angles(margins[count:], sample.weights[::stride])
    return jnp.max(gaps) > MAX_GAP * math.sqrt(1 / count + 1 / (len(margins) - count)), len(margins)


def log_probability(scouts: Population) -> Array:
    """The log of the median of the islands' estimates."""
    islands = scouts._islands
    median = jnp.sort(islands.sums(jnp.exp(scouts.log_weights)))[islands.count // 2]
    return scouts.log_offset + jnp.log(median / islands.size)
