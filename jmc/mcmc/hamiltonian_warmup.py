"""The warm-up of `hmc` and `mala`: steps of all chains, from which a `HamiltonianTuner` learns."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmc import backend
from jmc.core.trees import PyTree, ravel
from jmc.execution.driver import drive
from jmc.extend import State
from jmc.mcmc.batch import ChainBatch, Counts
from jmc.mcmc.hamiltonian_tuner import HamiltonianTuner
from jmc.mcmc.leapfrog import Tuning, transition, value_and_gradient, with_room_to_stretch
from jmc.mcmc.stragglers import rescued
from jmc.mcmc.warmup_schedule import Phase, WarmupSchedule


class Warmup(NamedTuple):
    """What passes from step to step. The chains' positions are flat vectors."""

    chains: State
    counts: Counts
    tuner: HamiltonianTuner


def tune_hmc(
    logdensity: Callable[[PyTree], Array],
    step_size: Any,
    num_leapfrogs: int | None,
    batch: ChainBatch,
    states: State,
    num_steps: int,
    is_fresh: bool,
    report: Callable[[Any, Array], Any],
    goal: float | None = None,
    periods: Array | None = None,
) -> tuple[State, Counts]:
    """Take `num_steps` steps while tuning `states.scale`, a `Tuning`.

    A `step_size` or `num_leapfrogs` that is given is kept; with the first, the metric stays the identity.
    `goal` and `periods` are as for the tuner.
    """
    vector, unravel = ravel(batch.template.position)
    schedule = WarmupSchedule.of(num_steps, batch.num_chains, vector.size, is_fresh)
    evaluate = functools.partial(value_and_gradient, lambda x: logdensity(unravel(x)))

    def step(warmup: Warmup, inputs: tuple[Array, PyTree]) -> Warmup:
        phase, (momenta, thresholds, *jitters) = Phase(*inputs[0]), inputs[1]
        tuner, tuning = warmup.tuner, warmup.tuner.tuning
        factor = jnp.ones((), vector.dtype) if tuning.metric is None else tuning.metric
        sizes = tuner.step_size.step_size * tuner.step_size.factors * (jitters[0] if jitters else 1)
        count = num_leapfrogs or tuning.num_leapfrogs(tuner.step_size.step_size)

        def move(state: State, momentum: Array, threshold: Array, size: Array) -> Any:
            return transition(evaluate, state, momentum, threshold, factor, size, count, tuning.stretch)

        chains, info, paths = backend.vmap_in_batches(move, -1, -1)(warmup.chains, momenta, thresholds, sizes)
        is_alive = batch.is_real & jnp.isfinite(chains.logdensity)
        tuner = tuner.observe(
            batch, phase, warmup.chains.position, paths, info.acceptance_rate, is_alive, goal
        )
        return Warmup(chains, warmup.counts.add(info), tuner._replace(counters=tuner.counters.after(count)))

    def end_window(warmup: Warmup, t: Array) -> tuple[Warmup, None]:
        chains = rescued(batch, warmup.chains, t / num_steps)[0]
        return Warmup(chains, warmup.counts, warmup.tuner.end_window(batch, schedule, t)), None

    if goal is None:
        states = states._replace(scale=with_room_to_stretch(states.scale))
    last, _ = drive(
        step,
        _start(batch, states, step_size, is_fresh, periods),
        lambda t: (schedule.row(t, vector.dtype), batch.noise(t)),
        num_steps,
        stage_steps=schedule.window,
        end_stage=end_window,
        end_block=report,
    )
    positions = jax.vmap(unravel, -1, -1)(last.chains.position)
    cache = last.chains.cache[0], states.cache[1]
    return State(positions, last.chains.logdensity, cache, last.tuner.tuning), last.counts


def tune_mala(
    logdensity: Callable[[PyTree], Array],
    goal: float,
    batch: ChainBatch,
    states: State,
    *args: Any,
    periods: Array | None = None,
) -> tuple[State, Counts]:
    """The same for MALA, which is one leapfrog step. Its scale is the metric times the step size."""
    vector = ravel(batch.template.position)[0]
    tuning = Tuning.untuned(vector, None, 1)
    scale = states.scale if states.scale.ndim else states.scale + jnp.zeros_like(vector)
    tuning = tuning._replace(metric=scale / tuning.step_size)
    states = states._replace(cache=(states.cache, None), scale=tuning)
    tune = functools.partial(tune_hmc, goal=goal, periods=periods)
    states, counts = tune(logdensity, None, 1, batch, states, *args)
    return states._replace(cache=states.cache[0], scale=states.scale.step_size * states.scale.metric), counts


def _start(batch: ChainBatch, states: State, step_size: Any, is_fresh: bool, periods: Array | None) -> Warmup:
    given, gradients = states.scale, states.cache[0]
    positions = jax.vmap(lambda position: ravel(position)[0], -1, -1)(states.position)
    is_alive = batch.is_real & jnp.isfinite(states.logdensity + jnp.sum(gradients, axis=0))
    centre, steepness = batch.mean(jnp.stack([positions, abs(gradients)]), is_alive)
    if is_fresh and step_size is None:
        given = given._replace(metric=jax.lax.rsqrt(1 + steepness))
    tuner = HamiltonianTuner.start(batch, given, step_size, centre, periods)
    return Warmup(State(positions, states.logdensity, (gradients, None)), Counts.zeros(batch.size), tuner)
