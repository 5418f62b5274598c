"""Tempered sequential Monte Carlo."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmc.autodiff.rules import detached, may_be_differentiated, straight_through
from jmc.backend import vmap_in_batches
from jmc.core.arguments import check_size
from jmc.core.status import Status, flag, is_fatal, union
from jmc.core.trees import PyTree, invalidate, is_float, replace
from jmc.diagnostics.necks import neck_flag
from jmc.diagnostics.rounding_noise import NUM_EVALUATIONS
from jmc.distributions import adapter
from jmc.distributions.adapter import DistributionLike
from jmc.execution.compilation import sampler
from jmc.importance.evaluation import kept_log_densities, refuse_moving_support
from jmc.importance.island_sample import IslandSample
from jmc.importance.weighted_sample import WeightedSample
from jmc.particles.feynman_kac import MIN_EFFICIENCY, FeynmanKac, Population, run
from jmc.particles.islands import Islands
from jmc.tempering.missed_modes import Filled, with_missed_modes
from jmc.tempering.moves import Mover
from jmc.tempering.overcooling import misses_a_phase
from jmc.tempering.path import Particle, Path, log_increments
from jmc.tempering.pilot import alive_first, pilot, pilot_size
from jmc.tempering.schedule import Schedule
from jmc.tempering.tempered_kernel import Given, mover_for, tempered_kernel

MIN_STAGES = 4
# A stage's log-weights have at most this standard deviation, and an island's log Z about this variance.
MAX_SPREAD, ISLAND_VARIANCE = 0.3, 0.2
# After the last resampling come so many stages of moves, so that the copies that it made move apart.
LAST_MOVES = 2
# Islands that vary this many times more than their weights explain have met a bottleneck.
MAX_EXCESS = 20
# More than this share of the weight on the last floats before a bound would bias an estimate.
MAX_SATURATED = 1e-3
# The likeliest particles stick if they move at less than this share of the rate of all particles. The default
# moves vary their steps, which keeps them going at a sharp peak, so more is asked of them than of a user's.
MIN_MOBILITY, MIN_USERS_MOBILITY = 0.4, 0.25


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
    the kernels and how many steps to take, which are then fixed. Errors come from up to 32 independent
    islands.

    The evidence is unbiased, unless the search for missed modes has replaced some particles by importance
    sampling. Whether it does depends on the particles. The result's `num_filled_modes` is then above 0.

    The result is a `WeightedSample` that also has `num_evaluations`, `num_stages`, `num_islands` and
    `num_filled_modes`. Its estimates can be differentiated in the prior's parameters and in what the
    likelihood closes over.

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
            times as many are searched. With a `kernel_fn`, a few scouts look for a missed phase instead.
            0 turns either search off.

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
    given = tempered_kernel(kernel_fn, loglikelihood_fn, prior)
    return _smc(key, loglikelihood_fn, prior, given, num_particles, num_moves, max_stages, num_scouts)


@sampler
def _smc(
    key: Array,
    loglikelihood_fn: Callable[[PyTree], Any],
    prior: DistributionLike,
    given: Given | None,
    num_particles: int,
    num_moves: int | None,
    max_stages: int,
    num_scouts: int,
) -> IslandSample:
    islands = Islands.of(check_size("num_particles", num_particles, minimum=8), min_size=16)
    max_stages = check_size("max_stages", max_stages, minimum=MIN_STAGES)
    num_scouts = check_size("num_scouts", num_scouts, minimum=0)
    mover = mover_for(Path.of(loglikelihood_fn, prior), given)
    turns = None if num_moves is None else mover.turns_for(check_size("num_moves", num_moves))
    path, size = mover.path, pilot_size(islands.num_particles)
    draw_key, pilot_key, run_key, scout_key = jax.random.split(key, 4)

    def run_all() -> IslandSample:
        num_spare = max(islands.num_particles, size)  # for the pilot to choose from
        draws, status = path.draw(draw_key, islands.num_places + num_spare)
        first = jax.tree.map(lambda leaf: leaf[..., num_spare:], draws)
        chosen, num_alive = alive_first(jax.tree.map(lambda leaf: leaf[..., :num_spare], draws), size)
        found = pilot(pilot_key, mover, chosen)

        wanted = _stages_needed(found.schedule, islands.size, is_default=given is None)
        num_stages = jnp.clip(jnp.ceil(jnp.nan_to_num(wanted)), MIN_STAGES, max_stages).astype(jnp.int32)
        model = _tempering(mover, first, found.schedule, num_stages, turns)
        last, _ = run(run_key, model, islands, max_stages + LAST_MOVES)

        log_weights, none = last.log_offset + last.log_weights, jnp.int32(0)
        filled = Filled(last.particles.position, log_weights, none, none, jnp.zeros((), float))
        if given is None and num_scouts:
            filled = with_missed_modes(scout_key, path, found, islands, *filled[:2], num_scouts)
        elif num_scouts:
            is_missed, cost = misses_a_phase(scout_key, mover, found, jnp.max(last.particles.loglikelihood))
            filled = filled._replace(status=flag(is_missed, Status.MISSED_MODE), evaluations=cost)

        # With perfect moves, one particle's log Z would have this variance.
        variance = found.schedule.barrier**2 / num_stages + num_spare / num_alive - 1
        status |= found.status | last.shared.status | filled.status | adapter.status_of(prior)
        status |= _verdict(path, islands, filled, variance) | flag(
            wanted > 2 * max_stages, Status.BUDGET_EXHAUSTED
        )
        status |= _neck_flag(last, filled, is_default=given is None)
        positions = invalidate(is_fatal(status), jax.vmap(path.natural, -1)(filled.positions))
        status |= _rounding_flag(path, positions, filled.log_weights, last.log_evidence.stderr)
        moving = found.evaluations + last.shared.evaluations * islands.num_places
        evaluations = moving + filled.evaluations + len(draws.loglikelihood) + NUM_EVALUATIONS
        sample = WeightedSample(positions, filled.log_weights, status=status)
        return IslandSample.of(
            sample,
            islands,
            num_evaluations=evaluations,
            num_stages=num_stages,
            num_filled_modes=filled.num_modes,
        )

    return _differentiable(detached(run_all)[0], path)


class _Stage(NamedTuple):
    """What passes from stage to stage.

    Attributes:
        gap: The next rise in beta.
        evaluations: How many one particle has taken.
        before: The log-likelihoods before this stage's moves.
    """

    gap: Array
    status: Array
    evaluations: Array
    before: Array


def _tempering(
    mover: Mover, first: Particle, schedule: Schedule, num_stages: Array, turns: int | None
) -> FeynmanKac:
    """Step t moves at the t-th beta, and weighs for the next. The draws from the prior need no move."""

    def start(key: Array, count: int) -> tuple[Particle, Array, _Stage]:
        zero = jnp.zeros((), mover.path.dtype)
        return (
            first,
            log_increments(first.loglikelihood, zero),
            _Stage(zero, jnp.int32(0), jnp.zeros((), float), first.loglikelihood),
        )

    def propagate(key: Array, population: Population) -> tuple[Particle, _Stage]:
        t, stage = population.step, population.shared
        both = jax.vmap(schedule.at)((t + jnp.arange(2)) / num_stages)
        knot = jax.tree.map(lambda leaf: leaf[0], both)
        moved, report = mover.move(
            key, population.particles, knot.settings, jnp.where(t > 0, turns or knot.turns, 0)
        )
        status = stage.status | union(jnp.where(population.is_alive, report.status, 0))
        return moved, _Stage(
            gap=both.settings.beta[1] - knot.settings.beta,
            status=status,
            evaluations=stage.evaluations + report.evaluations,
            before=population.particles.loglikelihood,
        )

    return FeynmanKac(
        start,
        propagate,
        weigh=lambda now: log_increments(now.particles.loglikelihood, now.shared.gap),
        resamples=lambda now: (now.efficiency < MIN_EFFICIENCY) | (now.step == num_stages),
        goes_on=lambda now: now.step < num_stages + LAST_MOVES,
    )


def _stages_needed(schedule: Schedule, island_size: int, is_default: bool) -> Array:
    """T stages over a barrier L give an island of M particles the variance L^2 tau / (T M) in log Z.

    A user's moves may be local, as flips or a random walk's are, and so relax at many rates. The pilot's two
    lags miss the slow ones, so its tau is doubled for all but the default moves.
    """
    time = schedule.mean(lambda knot: knot.time) * (1 if is_default else 2)
    variance = schedule.barrier**2 * time / island_size
    return jnp.maximum(schedule.barrier / MAX_SPREAD, variance / ISLAND_VARIANCE)


def _verdict(path: Path, islands: Islands, filled: Filled, variance: Array) -> Array:
    """A mode that few particles reach, and that then gains weight, makes islands differ at any size."""
    weights = jax.nn.softmax(filled.log_weights)
    excess = jnp.var(islands.sums(weights) * islands.count, ddof=1) * islands.size / (variance + 1)
    saturated = jnp.sum(weights, where=jax.vmap(path.is_saturated, -1)(filled.positions))
    return flag(excess > MAX_EXCESS, Status.NOT_MIXED) | flag(saturated > MAX_SATURATED, Status.INACCURATE)


def _neck_flag(last: Population, filled: Filled, is_default: bool) -> Array:
    """`STUCK`, from the last stage's moves. Particles may rightly dwell on a discrete state."""
    if not any(map(is_float, jax.tree.leaves(last.particles.position))):
        return jnp.zeros((), jnp.int32)
    after = last.particles.loglikelihood
    before = last.shared.before[: len(after)]  # the rest only pad the islands
    if not is_default:
        return neck_flag(before, after != before, MIN_USERS_MOBILITY)
    # It does not matter how those particles moved that importance sampling has since replaced.
    is_kept = jnp.all(filled.positions == last.particles.position, axis=0)
    return neck_flag(jnp.where(is_kept, before, -jnp.inf), after != before, MIN_MOBILITY)


def _rounding_flag(path: Path, positions: PyTree, log_weights: Array, evidence_error: Array) -> Array:
    """The likelihood's noise is measured between the heaviest particles of two halves of the sample."""
    half = len(log_weights) // 2
    heaviest = jnp.argmax(log_weights[: 2 * half].reshape(2, half), axis=1) + jnp.array([0, half])
    ends = jax.tree.map(lambda leaf: leaf[heaviest], positions)
    return path.rounding_flag(ends, len(log_weights), evidence_error)


def _differentiable(sample: IslandSample, path: Path) -> IslandSample:
    """Give each log-weight the derivative of the log-density at its particle, as in importance sampling."""
    if not may_be_differentiated():
        return sample
    # The weights already hold the density, so it is taken out before it is added again.
    others = sample.log_weights - jax.lax.stop_gradient(vmap_in_batches(path.logdensity)(sample.samples))
    counts = sample.log_weights > -jnp.inf
    heights = kept_log_densities(
        "loglikelihood_fn", path.logdensity, sample.samples, jnp.where(counts, others, -jnp.inf), counts
    )
    log_weights = straight_through(sample.log_weights, refuse_moving_support(heights.values, path.prior))
    return replace(sample, log_weights=log_weights, _jump_movers=heights.jump_movers)
