"""Warm-up for kernels that have gradients, from all chains at once.

Three adapters learn the step size, the length and the metric. `warmup_schedule` says when, and how fast.
"""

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
from jmc.mcmc.adaptation import MAX_DENSE
from jmc.mcmc.batch import ChainBatch, Counts
from jmc.mcmc.leapfrog import FIRST_LENGTH, Trajectory, Tuning, transition, value_and_gradient
from jmc.mcmc.metric import weighted_secants
from jmc.mcmc.metric_adapter import MetricAdapter
from jmc.mcmc.step_size import StepSizeAdapter
from jmc.mcmc.stragglers import rescued
from jmc.mcmc.trajectory_length import LengthAdapter
from jmc.mcmc.warmup_schedule import ENERGY_ERROR, HALF, Phase, WarmupSchedule

# A trajectory whose energy rises by more than this has failed.
FAILED_ENERGY_ERROR = 4.0
# The target has walls if this share of the trajectories ends outside its support.
WALLED_SHARE = 0.02
# The standard deviation of a normal over its mean absolute deviation.
DEVIATION_RATIO = 1.25


class Recent(NamedTuple):
    """Running estimates: the positions' mean and spread, and the share of trajectories that end outside."""

    mean: Array
    spread: Array
    outside: Array


class Warmup(NamedTuple):
    """What passes from step to step. The chains' positions are flat vectors."""

    chains: State
    counts: Counts
    tuning: Tuning  # only its counters
    recent: Recent
    step_size: StepSizeAdapter
    length: LengthAdapter | None
    metric: MetricAdapter | None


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
) -> tuple[State, Counts]:
    """Take `num_steps` steps while tuning `states.scale`, a `Tuning`.

    A `step_size` or `num_leapfrogs` that is given is kept; with the first, the metric stays the identity. The
    step size aims at the acceptance rate `goal`, or without one at `ENERGY_ERROR`.
    """
    vector, unravel = ravel(batch.template.position)
    schedule = WarmupSchedule.of(num_steps, batch.num_chains, vector.size, is_fresh)
    evaluate = functools.partial(value_and_gradient, lambda x: logdensity(unravel(x)))

    def step(warmup: Warmup, inputs: tuple[Array, PyTree]) -> Warmup:
        phase, (momenta, thresholds, *jitters) = Phase(*inputs[0]), inputs[1]
        factor = jnp.ones((), vector.dtype) if warmup.metric is None else warmup.metric.factor
        sizes = warmup.step_size.step_size * warmup.step_size.factors * (jitters[0] if jitters else 1)
        count = num_leapfrogs or _tuning(warmup).num_leapfrogs(warmup.step_size.step_size)

        def move(state: State, momentum: Array, threshold: Array, size: Array) -> Any:
            return transition(evaluate, state, momentum, threshold, factor, size, count)

        chains, info, paths = backend.vmap_in_batches(move, -1, -1)(warmup.chains, momenta, thresholds, sizes)
        is_alive = batch.is_real & jnp.isfinite(chains.logdensity)
        acceptance = jnp.where(is_alive, info.acceptance_rate, 0).astype(vector.dtype)
        adapted = _adapted(warmup, phase, paths, acceptance, goal, batch, is_alive)
        return adapted._replace(
            chains=chains, counts=warmup.counts.add(info), tuning=warmup.tuning.after(count)
        )

    def end_window(warmup: Warmup, t: Array) -> tuple[Warmup, None]:
        metric = warmup.metric
        if metric is not None:
            spread = jnp.where(warmup.recent.outside > WALLED_SHARE, warmup.recent.spread, jnp.inf)
            retention = schedule.retention(t, vector.dtype)
            metric = metric.fit_shape(retention, spread, schedule.fits_shape(t), batch.pooled)
        return warmup._replace(chains=rescued(batch, warmup.chains, t / num_steps)[0], metric=metric), None

    last, _ = drive(
        step,
        _start(batch, states, step_size, is_fresh),
        lambda t: (schedule.row(t, vector.dtype), batch.noise(t)),
        num_steps,
        stage_steps=schedule.window,
        end_stage=end_window,
        end_block=report,
    )
    positions = jax.vmap(unravel, -1, -1)(last.chains.position)
    cache = last.chains.cache[0], states.cache[1]
    return State(positions, last.chains.logdensity, cache, _tuning(last)), last.counts


def tune_mala(
    logdensity: Callable[[PyTree], Array], goal: float, batch: ChainBatch, states: State, *args: Any
) -> tuple[State, Counts]:
    """The same for MALA, which is one leapfrog step. Its scale is the metric times the step size."""
    vector = ravel(batch.template.position)[0]
    tuning = Tuning.untuned(vector, None, 1)
    scale = states.scale if states.scale.ndim else states.scale + jnp.zeros_like(vector)
    tuning = tuning._replace(metric=scale / tuning.step_size)
    states = states._replace(cache=(states.cache, None), scale=tuning)
    states, counts = functools.partial(tune_hmc, goal=goal)(logdensity, None, 1, batch, states, *args)
    return states._replace(cache=states.cache[0], scale=states.scale.step_size * states.scale.metric), counts


def _start(batch: ChainBatch, states: State, fixed_step_size: Any, is_fresh: bool) -> Warmup:
    given, gradients = states.scale, states.cache[0]
    positions = jax.vmap(lambda position: ravel(position)[0], -1, -1)(states.position)
    dimension, dtype = len(positions), positions.dtype
    is_alive = batch.is_real & jnp.isfinite(states.logdensity + jnp.sum(gradients, axis=0))
    centre, steepness = batch.mean(jnp.stack([positions, abs(gradients)]), is_alive)

    step_size, metric, spread = given.step_size, None, jnp.ones_like(centre)
    if fixed_step_size is not None:
        step_size = jnp.asarray(fixed_step_size, dtype)
    else:
        factor = jax.lax.rsqrt(1 + steepness) if is_fresh else given.metric
        metric = MetricAdapter.start(factor, is_dense=1 < dimension <= MAX_DENSE)
        spread = factor if factor.ndim == 1 else metric.shape.widths
    return Warmup(
        State(positions, states.logdensity, (gradients, None)),
        Counts.zeros(batch.size),
        given._replace(metric=None, step_size=None, length=None),
        Recent(centre, spread, jnp.zeros((), dtype)),
        StepSizeAdapter.start(step_size, batch.size),
        None if given.length is None else LengthAdapter.start(given.length, dimension),
        metric,
    )


def _adapted(
    warmup: Warmup,
    phase: Phase,
    paths: Trajectory,
    acceptance: Array,
    goal: float | None,
    batch: ChainBatch,
    is_alive: Array,
) -> Warmup:
    """The adapters after the trajectories that started from `warmup.chains`."""
    recent, step_size, length, metric = warmup[3:]
    mean, is_descending = functools.partial(batch.mean, where=is_alive), phase.is_descending > 0

    # After the descent, a trajectory that ends outside the support has met a wall, and its step is not to
    # blame.
    errors = jnp.where(is_descending & paths.is_outside, jnp.inf, paths.energy_error)
    if goal is None:
        excess, power = jnp.minimum(errors**2 / ENERGY_ERROR, phase.max_excess), 4
    else:
        excess, power = (1 - acceptance) / (1 - goal), 2
    excess, outside = mean(jnp.stack([excess, paths.is_outside]))

    centred = warmup.chains.position - recent.mean[:, None]
    shift, deviation = mean(jnp.stack([centred, abs(centred)]))
    seen = Recent(recent.mean + shift, DEVIATION_RATIO * deviation, outside)
    recent = jax.tree.map(lambda old, new: old + phase.memory_rate * (new - old), recent, seen)

    step_size = step_size.back_off(errors > FAILED_ENERGY_ERROR, is_allowed=phase.progress < HALF)
    if metric is not None:
        step_size = step_size.update(excess, power, phase.step_size_rate, phase.min_step)

    if length is not None:
        size, whitened = step_size.step_size, centred if metric is None else metric.whitened(centred)
        length, slope = length.observe(whitened, paths, acceptance, size, mean, phase.memory_rate / 2)
        length = length._replace(length=jnp.where(is_descending, FIRST_LENGTH, length.length))
        rate = jnp.where(is_descending, 0, phase.length_rate)
        length = length.climb(slope, rate, longest=phase.max_leapfrogs * size)
        if metric is None:
            length = length._replace(length=jnp.maximum(length.length, size))
        else:
            step_size = step_size._replace(step_size=jnp.minimum(size, length.length))

    if metric is not None:
        secants = weighted_secants(paths.displacement, paths.gradient_change, acceptance)
        metric = metric.update(secants, recent.spread, is_descending, batch.pooled)
    return warmup._replace(recent=recent, step_size=step_size, length=length, metric=metric)


def _tuning(warmup: Warmup) -> Tuning:
    """What has been learned so far, as a kernel's `scale`."""
    tuning = warmup.tuning
    if warmup.metric is not None:
        tuning = tuning._replace(metric=warmup.metric.factor, step_size=warmup.step_size.step_size)
    return tuning if warmup.length is None else tuning._replace(length=warmup.length.length)
