"""Non-reversible parallel tempering, with the evidence by stepping stones."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jmc.autodiff.rules import detached, straight_through
from jmc.core.arguments import check_size
from jmc.core.results import Estimate, count_array
from jmc.core.status import Status, flag, is_fatal
from jmc.core.trees import PyTree, first_of, invalidate, pytree, replace
from jmc.diagnostics.rounding_noise import NUM_EVALUATIONS
from jmc.distributions import adapter
from jmc.distributions.adapter import DistributionLike
from jmc.execution.compilation import sampler
from jmc.importance.evaluation import refuse_moving_support
from jmc.mcmc import assembly, mixing
from jmc.mcmc.batch import on_devices
from jmc.mcmc.chains import MESSAGES, Chains
from jmc.particles import jackknife
from jmc.streaming.means import make_estimate, rounding
from jmc.tempering.ladder import Ladder, Rungs, ladder_kernel
from jmc.tempering.ladder_run import first_places, run_ladders
from jmc.tempering.missed_modes import misses_a_mode
from jmc.tempering.overcooling import misses_a_phase
from jmc.tempering.path import Path
from jmc.tempering.pilot import alive_first, pilot, pilot_size
from jmc.tempering.tempered_kernel import Given, mover_for, tempered_kernel

# The pilot and the ladders start from those of so many draws of the prior whose likelihood is not 0.
FIRST_DRAWS = 2048
# About so many draws of each chain are compared with the peak that scouts find.
COMPARED_DRAWS = 128
# Ladders need so many round trips each on average, in warm-up and after it; and so many in all.
MIN_EARLY_TRIPS, MIN_TRIPS, MIN_TOTAL_TRIPS = 1, 2, 30


@pytree
class TemperedChains(Chains):
    """The `Chains` that `parallel_tempering` returns: one for each ladder, at the posterior.

    Attributes:
        log_evidence: The log of the integral of prior x likelihood, as an `Estimate`.
        round_trips: How often, after warm-up, each ladder carried a new draw from the prior to the posterior.
        inverse_temperatures: The ladder, from 0 to 1.
        swap_rejection_rates: Those of each pair of neighbours. A ladder does best with twice as many
            temperatures as their sum.
    """

    log_evidence: Estimate | None = None
    round_trips: Array | None = None
    inverse_temperatures: Array | None = None
    swap_rejection_rates: Array | None = None

    reported = (*Chains.reported, "log_evidence", "round_trips")
    _messages: ClassVar = {
        **MESSAGES,
        Status.NOT_MIXED: (
            "Too few draws went from prior to posterior, the moves did not mix, or a mode was missed.",
            "Raise num_warmup and num_samples; if swaps are mostly rejected, num_temperatures. Or use smc.",
        ),
    }


def parallel_tempering(
    key: Array,
    loglikelihood_fn: Callable[[PyTree], Any],
    prior: DistributionLike,
    *,
    num_samples: int,
    num_chains: int = 16,
    num_temperatures: int | None = None,
    num_warmup: int = 1000,
    thin: int = 1,
    kernel_fn: Callable[[Callable[[PyTree], Array]], Any] | None = None,
    mesh: Mesh | None = None,
    num_moves: int | None = None,
    num_scouts: int = 8000,
) -> TemperedChains:
    """Run ladders of chains for prior x likelihood^beta, whose swaps carry draws between modes.

    Each scan draws afresh at the prior, moves every other chain, and offers neighbours a swap, which is
    accepted with probability min(1, exp((beta' - beta) (l - l'))) for log-likelihoods l and l'. Warm-up
    spaces the betas to equal rejection rates. The evidence is the product, over neighbours, of the mean of
    exp((beta' - beta) l), and its error comes from the differences between ladders.

    The result is `Chains` that also has `log_evidence`, `round_trips`, `inverse_temperatures`,
    `swap_rejection_rates` and `num_evaluations`. Its estimates can be differentiated as those of `smc` can.

    Args:
        key: A PRNG key.
        loglikelihood_fn: The log-likelihood at one position. It may be -inf.
        prior: A distribution with `sample` and a normalised `log_prob`.
        num_samples: How many draws to keep from each ladder.
        num_chains: How many independent ladders.
        num_temperatures: How many rungs each has, the prior's included. By default 8 sqrt(d) for d
            coordinates, but from 16 to 48.
        num_warmup: How many scans to take and discard first.
        thin: How many scans to take for each draw that is kept.
        kernel_fn: As for `smc`.
        mesh: Devices to share the ladders among.
        num_moves: How many steps each chain takes in a scan. By default a pilot run chooses, as for `smc`.
        num_scouts: As for `smc`, but a mode that the chains have missed is only flagged.

    >>> import jax, jmc
    >>> def loglikelihood(x):  # x^2 was measured as 9, so x is near -3 or 3
    ...     return jax.scipy.stats.norm.logpdf(9.0, x**2, 0.5)
    >>> prior = jmc.distributions.Normal(0.0, 3.0)
    >>> chains = jmc.parallel_tempering(jax.random.key(0), loglikelihood, prior, num_samples=1000)
    >>> print(f"{chains.log_evidence.value:.1f} {chains.expectation(lambda x: x > 0).value:.1f}")
    -3.6 0.5

    Syed, Bouchard-Cote, Deligiannidis and Doucet (2022), Non-reversible parallel tempering; Xie, Lewis, Fan,
    Kuo and Chen (2011) for stepping stones.
    """
    given = tempered_kernel(kernel_fn, loglikelihood_fn, prior)
    return _parallel_tempering(
        key,
        loglikelihood_fn,
        prior,
        given,
        num_samples=check_size("num_samples", num_samples),
        num_chains=check_size("num_chains", num_chains),
        num_temperatures=num_temperatures,
        num_warmup=check_size("num_warmup", num_warmup, minimum=0),
        thin=check_size("thin", thin),
        mesh=mesh,
        num_moves=num_moves,
        num_scouts=check_size("num_scouts", num_scouts, minimum=0),
    )


@sampler
def _parallel_tempering(
    key: Array,
    loglikelihood_fn: Callable[[PyTree], Any],
    prior: DistributionLike,
    given: Given | None,
    *,
    num_samples: int,
    num_chains: int,
    num_temperatures: int | None,
    num_warmup: int,
    thin: int,
    mesh: Mesh | None,
    num_moves: int | None,
    num_scouts: int,
) -> TemperedChains:
    assembly.check_num_steps(num_warmup, num_samples, thin)
    mover = mover_for(Path.of(loglikelihood_fn, prior), given)
    path = mover.path
    if num_temperatures is None:
        num_temperatures = min(max(round(8 * math.sqrt(path.dimension)), 16), 48)
    size = check_size("num_temperatures", num_temperatures, minimum=2)
    given_turns = None if num_moves is None else mover.turns_for(check_size("num_moves", num_moves))
    draw_key, pilot_key, ladder_key, scout_key = jax.random.split(key, 4)

    def run() -> TemperedChains:
        draws, status = path.draw(draw_key, FIRST_DRAWS)
        num_piloted = pilot_size(FIRST_DRAWS)
        alive, _ = alive_first(draws, num_piloted + size * num_chains)
        found = pilot(pilot_key, mover, jax.tree.map(lambda leaf: leaf[..., :num_piloted], alive))
        schedule = found.schedule

        # A particle is moved at every rung that it passes, so half of a stage's moves are enough.
        turns = given_turns or jnp.ceil(schedule.mean(lambda knot: knot.turns) / 2)
        kernel = ladder_kernel(mover, jnp.asarray(turns, jnp.int32))
        starts = jax.tree.map(lambda x: x[..., num_piloted:].reshape(*x.shape[:-1], size, num_chains), alive)
        typical = jnp.full(size - 1, found.particles.loglikelihood[0])
        rungs = Rungs.at(schedule, first_places(size, num_warmup, path.dtype), typical)
        states = jax.vmap(lambda particles: kernel.start((particles, rungs)), -1)(starts)
        run_share = functools.partial(
            run_ladders, schedule=schedule, num_warmup=num_warmup, num_samples=num_samples, thin=thin
        )
        chains, early_trips, drifts = on_devices(run_share, kernel, ladder_key, states, mesh)

        ladders: Ladder = chains.state.cache
        coldest = jax.tree.map(lambda leaf: leaf[..., -1], ladders.particles.position)
        status |= (found.status & ~int(Status.BUDGET_EXHAUSTED)) | adapter.status_of(prior)
        status |= flag(jnp.any(jax.vmap(path.is_saturated)(coldest)), Status.INACCURATE)
        status |= flag(_has_few_trips(ladders.round_trips, early_trips), Status.NOT_MIXED)
        if num_chains > 1:  # a phase may still be spreading along the ladders, unseen at the posterior
            status |= flag(mixing.is_significant(drifts, mixing.DRIFT_ALARMS), Status.NOT_MIXED)
        evidence = _stepping_stones(chains, num_samples * thin)
        ends = jax.tree.map(lambda leaf: jnp.stack([leaf[0, 0], leaf[-1, -1]]), chains._samples)
        status |= path.rounding_flag(ends, num_samples * num_chains, evidence.stderr)
        cost = FIRST_DRAWS + NUM_EVALUATIONS + found.evaluations + jnp.sum(ladders.evaluations.value)
        some = jax.tree.map(lambda leaf: leaf[:, :: max(num_samples // COMPARED_DRAWS, 1)], chains._samples)
        if path.coordinates is not None and num_scouts:
            points = jax.vmap(jax.vmap(path.coordinates.free, 0, -1), 0, -1)(some)
            is_missed, searching = misses_a_mode(scout_key, path, found, points, evidence.value, num_scouts)
            status, cost = status | flag(is_missed, Status.NOT_MIXED), cost + searching
        elif num_scouts:
            heights = jax.vmap(jax.vmap(path.loglikelihood))(some)
            is_missed, searching = misses_a_phase(scout_key, mover, found, jnp.max(heights))
            status, cost = status | flag(is_missed, Status.MISSED_MODE), cost + searching + heights.size
        return _summarised(replace(chains, num_evaluations=cost), num_samples * thin, status)

    chains, inputs = detached(run)
    chains = assembly.differentiable(chains, path.logdensity, inputs)
    if not inputs:
        return chains
    # The log of a mean of likelihood ratios at fixed draws has every derivative of log Z.
    chains = replace(chains, _logdensity=refuse_moving_support(chains._logdensity, prior))
    evidence = cast(Estimate, chains.log_evidence)
    value = straight_through(evidence.value, jax.nn.logsumexp(chains._log_score_weights()))
    return replace(chains, log_evidence=replace(evidence, value=value))


def _has_few_trips(trips: Array, early_trips: Array) -> Any:
    total, early_total = jnp.sum(jnp.stack([trips, early_trips]), axis=1)
    return (total < max(MIN_TRIPS * len(trips), MIN_TOTAL_TRIPS)) | (
        early_total < MIN_EARLY_TRIPS * len(trips)
    )


def _summarised(chains: Chains, num_scans: int, status: Array) -> TemperedChains:
    """The chains with these flags, and with what their ladders have counted."""
    ladders: Ladder = chains.state.cache
    _, rejections, tries = ladders.sums.value.sum(axis=0)
    statuses = vars(chains)["status"] | status
    draws, heights = invalidate(is_fatal(statuses), (chains._samples, chains._logdensity))
    chains = replace(chains, status=statuses, _samples=draws, _logdensity=heights)
    return replace(
        object.__new__(TemperedChains),
        **vars(chains),
        log_evidence=_stepping_stones(chains, num_scans),
        round_trips=ladders.round_trips,
        inverse_temperatures=chains.state.scale.betas[0],
        swap_rejection_rates=rejections / tries,
    )


def _stepping_stones(chains: Chains, num_scans: int) -> Estimate:
    """log Z from each ladder's mean weight for each pair of rungs, with the jackknife's error."""
    rungs: Rungs = first_of(chains.state.scale)
    ratios = chains.state.cache.sums.value[:, 0] / num_scans
    status = chains.status | mixing.flags_of_any(chains._logdensity.reshape(-1, 1), len(ratios))
    count, pooled = len(ratios), ratios.mean(axis=0)
    terms = jnp.log(pooled) + jnp.diff(rungs.betas) * rungs.typical
    changes = jnp.sum(jackknife.leave_one_out_of_log(ratios.T, jnp.ones(count, ratios.dtype)), axis=0)
    stderr = jnp.hypot(jackknife.standard_error(changes), rounding(jnp.sum(abs(terms))))
    return make_estimate(
        jnp.sum(terms)[None],
        stderr[None],
        jnp.ones_like(stderr)[None],
        output=stderr,
        num_samples=count_array(count * num_scans),
        status=status | flag(~(stderr < 0.5), Status.LOW_ESS),
        df=max(count - 1.0, 1.0),
    )
