"""A search for the modes that tempering is blind to.

While it is hot, a narrow mode holds next to no mass, however much it has in the end. So no particle may be in
it when the way closes. But a draw that lands on its slope is unusually steep for its depth. Scouts climb from
such draws, and a normal is fitted to the peak that they reach.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.backend import key_at, last_where, loops, vmap_in_batches
from jmc.core.trees import matmul, select
from jmc.extend import normal, scaled
from jmc.mcmc.metric import Metric, sums_of_squares, times
from jmc.tempering.path import Particle, Path, tempered

# So many scouts start from the steepest draws, as many from the highest, and as many from the posterior.
TEAM = 24
# In one block of draws, each scout of a team chooses among so many.
BLOCK_ROWS = 48
CLIMBING_STEPS, FITTING_STEPS = 40, 4


class Scouts(NamedTuple):
    """Where scouts ended, the log-density there, and the inverse of its curvature in whitened coordinates."""

    position: Array
    height: Array
    variance: Array


class Peak(NamedTuple):
    """The normal N(centre, L L^T) for the metric L. Its region holds all but about 1e-4 of that normal."""

    centre: Array
    metric: Metric

    def holds(self, points: Array) -> Array:
        """Whether each column lies in its region."""
        return self._is_near(times(self.metric.inverse, points - self.centre[:, None]))

    def draws(self, key: Array, path: Path, count: int) -> tuple[Array, Array]:
        """Columns from this normal, and their importance weights for the posterior within its region."""
        d, factor = len(self.centre), self.metric.factor
        z = normal(key, (d, count), self.centre.dtype)
        points = self.centre[:, None] + times(factor, z)

        def height(x: Array) -> Array:
            return tempered(
                path.free_log_prior(x), path.loglikelihood(path.natural(x)), jnp.ones((), path.dtype)
            )

        heights = vmap_in_batches(height, -1)(points)
        log_volume = (
            jnp.linalg.slogdet(factor, method="qr")[1] if factor.ndim == 2 else jnp.sum(jnp.log(factor))
        )
        log_weights = heights + jnp.sum(z**2, axis=0) / 2 + log_volume + d / 2 * math.log(2 * math.pi)
        return points, jnp.where(self._is_near(z) & (heights < jnp.inf), log_weights, -jnp.inf)

    def _is_near(self, whitened: Array) -> Array:
        d = len(self.centre)
        return jnp.sum(whitened**2, axis=0) < d + 5.5 * math.sqrt(d) + 9


def num_blocks(num_draws: int) -> int:
    """In how many blocks so many draws are screened."""
    return -(-num_draws // (TEAM * BLOCK_ROWS))


def search(key: Array, path: Path, factor: Array, known: Particle, blocks: Array) -> tuple[Scouts, Array]:
    """Climb from the most telling of some blocks of draws from the prior. Also count the evaluations.

    Args:
        key: A PRNG key.
        path: One with gradients.
        factor: That of the metric which suits the known modes.
        known: Draws from those modes.
        blocks: How many blocks.
    """
    top, dimension = jnp.max(known.loglikelihood), len(known.position)
    starts = known.position[:, np.arange(TEAM) % len(known.loglikelihood)]

    def depth(loglikelihoods: Array) -> Array:
        return jnp.maximum(top - loglikelihoods, dimension)

    def screen(block: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        """Each scout keeps the draw with the highest mark so far: its steepness, or its log-likelihood."""
        draws, _ = path.draw(key_at(key, block), BLOCK_ROWS * TEAM)
        steepness = jnp.sum(times(factor.T, draws.gradient) ** 2, axis=0) / depth(draws.loglikelihood)
        marks = jnp.concatenate(
            [x.reshape(BLOCK_ROWS, TEAM) for x in (steepness, draws.loglikelihood)], axis=1
        )
        marks = jnp.where(jnp.isfinite(marks), marks, -jnp.inf)
        highest = jnp.max(marks, axis=0)
        chosen = last_where(marks == highest[None]) * TEAM + np.arange(2 * TEAM, dtype=np.int32) % TEAM
        positions = jnp.where((highest > best[1])[None], draws.position[:, chosen], best[0])
        return positions, jnp.maximum(highest, best[1])

    def climb(x: Array) -> Scouts:
        """Gradient ascent with the step of Barzilai and Borwein. The first step only evaluates the start."""

        def step(carry: tuple[Scouts, Array, Array], _: None) -> tuple[tuple[Scouts, Array, Array], None]:
            scout, slope, rate = carry
            particle = path.particle(scout.position + scaled(factor, rate * slope))
            height, gradient = path.tempered_at(particle, 1.0)
            new_slope, rise = scaled(factor.T, gradient), height - scout.height
            variance = rate * matmul(slope, slope) / matmul(slope, slope - new_slope)
            new_rate = jnp.where(variance > 0, jnp.minimum(variance, 100 * rate), 4 * rate)
            # A first long step might leave the slope, so it only aims to rise by the scout's depth.
            cautious = jnp.minimum(depth(particle.loglikelihood) / matmul(new_slope, new_slope), 1)
            new_rate = jnp.where(scout.height > -jnp.inf, new_rate, cautious.astype(x.dtype))
            variance = jnp.where((rise > 0.1) & (variance > 0), new_rate, scout.variance)
            higher = Scouts(particle.position, height, variance), new_slope, new_rate
            is_higher = (rise > 0) & jnp.isfinite(height + jnp.sum(new_slope))
            return select(is_higher, higher, (scout, slope, rate / 4)), None

        one = jnp.ones((), x.dtype)
        first = Scouts(x, jnp.full((), -jnp.inf, top.dtype), one), jnp.zeros_like(x), one
        return loops.scan(step, first, length=CLIMBING_STEPS)[0][0]

    unmarked = jnp.tile(starts, (1, 2)), jnp.full(2 * TEAM, -jnp.inf, top.dtype)
    with loops.usually(8):
        found, _ = loops.fori_loop(jnp.int32(0), blocks, screen, unmarked)
    scouts = vmap_in_batches(climb, -1, -1)(jnp.concatenate([found, starts], axis=1))
    return scouts, blocks.astype(float) * (BLOCK_ROWS * TEAM) + 3 * TEAM * CLIMBING_STEPS


def fitted_peak(key: Array, path: Path, metric: Metric, scouts: Scouts) -> tuple[Peak, int]:
    """A normal for the highest scout's peak, by matching gradients at its own draws. Also their number."""
    best = last_where(scouts.height == jnp.max(scouts.height))
    centre = scouts.position[:, best]
    dimension, num_pairs = len(centre), min(len(centre) + 16, 128)

    def improve(peak: Peak, t: Array) -> tuple[Peak, None]:
        z = normal(key_at(key, t), (dimension, num_pairs), centre.dtype)
        z, factor = jnp.concatenate([z, -z], axis=1), peak.metric.factor
        evaluate = vmap_in_batches(lambda x: path.tempered_at(path.particle(x), 1.0), -1, -1)
        heights, gradients = evaluate(peak.centre[:, None] + times(factor, z))
        is_sound = jnp.isfinite(heights + jnp.sum(gradients, axis=0))[None]
        slope = jnp.mean(gradients, axis=1, where=is_sound)
        secants = jnp.where(is_sound[None], jnp.stack([z, times(factor.T, gradients - slope[:, None])]), 0)
        fitted = peak.metric.fitted(sums_of_squares(secants, metric.is_dense), retention=0)

        # Newton's step, but no longer than a typical draw.
        step = jnp.nan_to_num(scaled(fitted.factor.T, slope))
        step /= jnp.maximum(jnp.linalg.norm(step) / math.sqrt(dimension + 4), 1)
        return Peak(peak.centre + scaled(fitted.factor, step), fitted), None

    first = Peak(centre, metric.scaled(jnp.full_like(centre, jnp.sqrt(scouts.variance[best]))))
    steps = jnp.arange(FITTING_STEPS, dtype=jnp.int32)
    return loops.scan(improve, first, steps)[0], 2 * FITTING_STEPS * num_pairs
