"""Metropolis chains at a falling temperature, each of which remembers the best state that it has seen."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.annealing.results import AnnealingTrace, Optimum
from jmc.core.status import Status, flag
from jmc.core.trees import PyTree
from jmc.execution.driver import drive
from jmc.extend.kernel import Info, State
from jmc.mcmc.batch import ChainBatch, Counts
from jmc.schedules import Schedule

# How far steps narrow at a temperature of 0.
GREEDY_SCALE = 1e-4
# Sums of rises are replaced by true energies at least every so many steps.
CHECK_EVERY = 256


class Search(NamedTuple):
    """The state of a batch of runs. A log-density is minus an energy.

    Attributes:
        checked: If a move reports its rises, the current and best states when energies were last computed.
    """

    current: State
    best: State
    counts: Counts
    checked: tuple[State, State] | None


def cool(
    runs: ChainBatch,
    schedule: Schedule,
    num_steps: int,
    trace_every: int | None,
    evaluate: Callable[[PyTree], State] | None,
) -> Optimum:
    """Anneal a batch of runs. Given `evaluate`, sums of rises are checked against it between blocks."""
    dtype = runs.template.logdensity.dtype

    def temperature_at(t: Array) -> Array:
        return jnp.asarray(schedule(t.astype(int)), dtype)

    def noise(t: Array) -> tuple[PyTree, Array]:
        """A move is accepted if rise <= T threshold, which has the probability min(1, exp(-rise / T))."""
        (own, threshold), temperature = runs.noise(t), temperature_at(t)
        cooled = jnp.where(temperature == hottest, jnp.sign(hottest), temperature / hottest)
        scale = jnp.where(cooled > 0, jnp.clip(cooled, np.finfo(dtype).eps, 1), GREEDY_SCALE)
        return (own, threshold * temperature), jnp.where(temperature >= 0, scale, jnp.nan)

    def step(search: Search, inputs: tuple[PyTree, Array]) -> Search:
        noise, scale = inputs
        current, info = runs.step(noise, search.current._replace(scale=scale))
        current = current._replace(scale=None)
        best = runs.where(current.logdensity > search.best.logdensity, current, search.best)
        status = jnp.where(jnp.isnan(scale), int(Status.INVALID_PARAMETER), info.status)
        return Search(current, best, search.counts.add(info._replace(status=status)), search.checked)

    def record(search: Search, t: Array) -> tuple[Search, AnnealingTrace | None]:
        if trace_every is None:
            return search, None
        step, temperature = jnp.full(runs.size, t, int), jnp.full(runs.size, temperature_at(t - 1))
        energy, lowest = _energy(search.current), _energy(search.best)
        return search, AnnealingTrace(step, temperature, energy, lowest, runs.unpack(search.current).position)

    hottest, start = temperature_at(jnp.zeros((), int)), runs.copies()._replace(scale=None)
    search, trace = drive(
        step,
        Search(start, start, Counts.zeros(runs.size), None if evaluate is None else (start, start)),
        noise,
        num_steps,
        stage_steps=trace_every,
        end_stage=record,
        end_block=lambda search, t: search if evaluate is None else _resynchronize(runs, evaluate, search),
        min_block_steps=8 if evaluate is None else CHECK_EVERY,
    )
    if trace_every is not None:
        trace = jax.tree.map(lambda leaf: leaf[:, : num_steps // trace_every], trace)
    rate = search.counts.accepted.astype(dtype) / num_steps
    status = search.counts.status | flag(_never_moved(runs, search, num_steps), Status.NOT_CONVERGED)
    return Optimum(runs.unpack(search.best).position, _energy(search.best), rate, status, trace)


def _never_moved(runs: ChainBatch, search: Search, num_steps: int) -> Array:
    """Which runs are still at the start, as every move was refused, or every move led back to it.

    A move that changes nothing is always accepted, so the counts tell this at no cost to a step.
    """

    def is_at_start(states: State) -> Array:
        pairs = zip(
            *map(jax.tree.leaves, (runs.unpack(states).position, runs.template.position)), strict=True
        )
        return jnp.stack([(x == start[None]).reshape(runs.size, -1).all(axis=1) for x, start in pairs]).all(0)

    accepted = search.counts.accepted
    is_all_or_none = (accepted == 0) | (accepted == num_steps)
    return is_all_or_none & is_at_start(search.current) & is_at_start(search.best)


def _energy(states: State) -> Array:
    return jnp.where(states.logdensity == np.finfo(states.logdensity.dtype).max, -jnp.inf, -states.logdensity)


def _resynchronize(runs: ChainBatch, evaluate: Callable[[PyTree], State], search: Search) -> Search:
    """Replace sums of rises by true energies, so that rounding cannot build up and a wrong rise is seen."""
    assert search.checked is not None
    current, best = (runs.each(lambda state: evaluate(state.position), states) for states in search[:2])
    earlier, earlier_best = search.checked
    magnitude = abs(runs.template.logdensity) + abs(earlier.logdensity) + abs(current.logdensity)
    drift = abs(current.logdensity - search.current.logdensity)
    agrees = drift <= np.finfo(drift.dtype).eps ** 0.5 * magnitude
    for rival in (current, earlier_best):
        best = runs.where(rival.logdensity > best.logdensity, rival, best)
    counts = search.counts.add(Info(None, jnp.zeros_like(agrees), flag(~agrees, Status.INACCURATE)))
    return Search(current, best, counts, (current, best))
