"""Tempered sequential Monte Carlo."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmc.autodiff.rules import detached, may_be_differentiated, straight_through
from jmc.core.arguments import check_size
from jmc.core.status import Status, flag, is_fatal
from jmc.core.trees import PyTree, invalidate, replace
from jmc.distributions import adapter
from jmc.distributions.adapter import DistributionLike
from jmc.execution.compilation import sampler
from jmc.importance.evaluation import kept_log_densities, refuse_moving_support
from jmc.importance.weighted_sample import WeightedSample
from jmc.tempering.hamiltonian_moves import HamiltonianMoves
from jmc.tempering.island_sample import IslandSample, island_sample
from jmc.tempering.islands import Islands, Population, run_islands
from jmc.tempering.missed_modes import mended
from jmc.tempering.moves import Moves
from jmc.tempering.path import Tempering, kernel_moves
from jmc.tempering.pilot import Knot, Schedule, pilot

ROUND_STAGES = 4
# A stage's log-weights have at most this standard deviation, and an island's log Z about this variance.
MAX_SPREAD, ISLAND_VARIANCE = 0.3, 0.2
# Islands that vary this many times more than their weights explain have met a bottleneck.
MAX_EXCESS = 20


def smc(
    key: Array,
    loglikelihood_fn: Callable[[PyTree], Any],
    prior: DistributionLike,
    *,
    num_particles: int,
    kernel_fn: Callable[[Callable[[PyTree], Array]], Any] | None = None,
    num_moves: int | None = None,
    max_stages: int = 4000,
    num_scouts: int = 8000,
) -> IslandSample:
    """Carry draws from the prior to the posterior through prior x likelihood^beta, and find the evidence.

    From one beta to the next, each particle's weight gains likelihood^(beta' - beta), and it then takes
    Markov steps. Particles are resampled when their weights have grown uneven. A pilot run chooses the betas,
    the kernels and how many steps to take, which are then fixed, so that the evidence is unbiased. Errors
    come from up to 32 independent islands.

    The result is a `WeightedSample` that also has `num_evaluations`, `num_stages` and `num_islands`. Its
    estimates can be differentiated in the prior's parameters and in what the likelihood closes over.

    Args:
        key: A PRNG key.
        loglikelihood_fn: The log-likelihood at one position. It may be -inf.
        prior: A distribution with `sample` and a normalised `log_prob`.
        num_particles: How many particles. Use several times as many as the modes are rare under the prior.
        kernel_fn: Given a log-density, it returns a kernel for it, such as `mcmc.random_walk` does. By
            default the moves are Hamiltonian, which needs floats and a gradient.
        num_moves: How many steps each stage takes, in place of the pilot's choice. Those of a cheap kernel
            are rounded up to a multiple of 8.
        max_stages: The most betas that there may be.
        num_scouts: With the default moves, how many further draws from the prior to search for a narrow mode
            that the particles have missed. If there is one, it is filled in by importance sampling, and 128
            times as many are searched. 0 turns that off.

    >>> import jax, jax.numpy as jnp, jmc
    >>> def loglikelihood(x):  # x^2 was measured as 9, so x is near -3 or 3
    ...     return jax.scipy.stats.norm.logpdf(9.0, x**2, 0.5)
    >>> prior = jmc.distributions.Normal(0.0, 3.0)
    >>> sample = jmc.smc(jax.random.key(0), loglikelihood, prior, num_particles=8192)
    >>> print(f"{sample.log_evidence.value:.1f} {sample.expectation(lambda x: x > 0).value:.1f}")
    -3.6 0.5

    Del Moral, Doucet and Jasra (2006); for the fixed schedule, Syed, Bouchard-Cote, Chern and Doucet (2024),
    Optimised annealed sequential Monte Carlo samplers.
    """
    moves = kernel_moves(kernel_fn, loglikelihood_fn, prior)
    return _smc(key, loglikelihood_fn, prior, moves, num_particles, num_moves, max_stages, num_scouts)


@sampler
def _smc(
    key: Array,
    loglikelihood_fn: Callable[[PyTree], Any],
    prior: DistributionLike,
    given: Moves | None,
    num_particles: int,
    num_moves: int | None,
    max_stages: int,
    num_scouts: int,
) -> IslandSample:
    islands = Islands.of(check_size("num_particles", num_particles, minimum=8), min_size=16)
    max_rounds = check_size("max_stages", max_stages, minimum=ROUND_STAGES) // ROUND_STAGES
    path = Tempering.of(loglikelihood_fn, prior)
    moves, (pilot_key, scout_key, key) = given or path.hamiltonian_moves(), jax.random.split(key, 3)
    num_scouts = check_size("num_scouts", num_scouts, minimum=0)
    turns = None if num_moves is None else -(-check_size("num_moves", num_moves) // moves.turn_steps)

    def run() -> tuple[PyTree, Array, Array, Array, Array]:
        schedule = pilot(pilot_key, path, moves, islands.num_particles)
        wanted = _stages_needed(schedule, islands.size, is_local=moves.turn_steps > 1) / ROUND_STAGES
        num_rounds = jnp.clip(jnp.ceil(jnp.nan_to_num(wanted)), 1, max_rounds).astype(jnp.int32)
        num_stages = num_rounds * ROUND_STAGES

        def stage_at(t: Array) -> Knot:
            """A further round at beta = 1 has two stages of moves, which part the last copies."""
            knot = schedule.at((t + 1) / num_stages)
            return knot._replace(turns=jnp.where(t < num_stages + 2, turns or knot.turns, 0))

        last = run_islands(key, path, moves, islands, stage_at, num_rounds + 1, ROUND_STAGES)
        if isinstance(moves, HamiltonianMoves) and num_scouts:
            last = mended(scout_key, moves, schedule.metric, islands, last, num_scouts)
        status = schedule.status | last.status | adapter.status_of(prior) | _verdict(last, islands)
        at_bounds = jnp.sum(jax.nn.softmax(last.log_weights), where=moves.is_saturated(last.particles))
        status |= flag(at_bounds > 1e-3, Status.INACCURATE)
        status |= flag(wanted > 2 * max_rounds, Status.BUDGET_EXHAUSTED)
        draws = invalidate(is_fatal(status), moves.positions(last.particles))
        kept = jax.tree.map(lambda leaf: leaf[:num_particles], (draws, last.offset + last.log_weights))
        return kept[0], kept[1], status, schedule.evaluations + last.evaluations, num_stages

    draws, log_weights, status, num_evaluations, num_stages = detached(run)[0]
    sample = WeightedSample(draws, log_weights, status=status)
    return island_sample(_differentiable(sample, path), islands, num_evaluations, num_stages)


def _stages_needed(schedule: Schedule, island_size: int, is_local: bool) -> Array:
    """T stages over a barrier L give an island of M particles the variance L^2 tau / (T M) in log Z.

    Local moves, such as flips or a random walk's, relax at many rates. The pilot's two lags miss the slow
    ones, so its tau is doubled for them.
    """
    time = schedule.mean(schedule.knots.time) * (2 if is_local else 1)
    variance = schedule.barrier**2 * time / island_size
    return jnp.maximum(schedule.barrier / MAX_SPREAD, variance / ISLAND_VARIANCE)


def _verdict(last: Population, islands: Islands) -> Array:
    """A mode that few particles reach, and that then gains weight, makes islands differ at any size."""
    shares = islands.split(jax.nn.softmax(last.log_weights)).sum(axis=0) * islands.count
    excess = jnp.var(shares, ddof=1) * islands.size / (last.variance + 1)
    return flag(excess > MAX_EXCESS, Status.NOT_MIXED)


def _differentiable(sample: WeightedSample, path: Tempering) -> WeightedSample:
    """Give each log-weight the derivative of the log-density at its particle, as in importance sampling."""
    if not may_be_differentiated():
        return sample
    # The weights already hold the density, so it is taken out before it is added again.
    others = sample.log_weights - jax.lax.stop_gradient(jax.vmap(path.logdensity)(sample.samples))
    counts = sample.log_weights > -jnp.inf
    heights = kept_log_densities(
        "loglikelihood_fn", path.logdensity, sample.samples, jnp.where(counts, others, -jnp.inf), counts
    )
    log_weights = straight_through(sample.log_weights, refuse_moving_support(heights.values, path.prior))
    return replace(sample, log_weights=log_weights, _jump_movers=heights.jump_movers)
