"""Running ladders: windows of warm-up that space the rungs, and a last window whose draws are kept.

One loop takes all the windows, so that a scan is compiled once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmc.backend import loops
from jmc.core.trees import PyTree
from jmc.execution.driver import drive_in_turns
from jmc.extend import State
from jmc.mcmc.assembly import Kept, chains_of
from jmc.mcmc.batch import ChainBatch, Counts
from jmc.mcmc.chains import Chains
from jmc.tempering.ladder import Ladder, Rungs
from jmc.tempering.schedule import Schedule

# Warm-up has so many windows. In the first few the ladder cools from the prior, and in the rest it is spaced.
NUM_WINDOWS, COOLING_WINDOWS = 40, 8


class _Run(NamedTuple):
    """What passes from window to window.

    Attributes:
        early_trips: The warm-up's round trips since it cooled.
        halfway: For each pair of rungs, the sum of its importance weights over the first half of a window.
    """

    states: State
    counts: Counts
    kept: Kept
    early_trips: Array
    halfway: Array


def first_places(size: int, num_warmup: int, dtype: jnp.dtype) -> Array:
    """Where the rungs start: near the prior, unless there is no warm-up in which to cool."""
    return jnp.linspace(0, 1 / (2 * COOLING_WINDOWS) if num_warmup else 1, size, dtype=dtype)


def run_ladders(
    batch: ChainBatch, states: State, schedule: Schedule, num_warmup: int, num_samples: int, thin: int
) -> tuple[Chains, Array, Array]:
    """The chains at the posterior; each ladder's round trips during warm-up; and the drift of its log Z."""
    window = max(-(-num_warmup // NUM_WINDOWS), 1)
    num_windows = -(-num_warmup // window)

    def one_window(number: Array, run: _Run) -> _Run:
        is_kept, first = number == num_windows, jnp.minimum(number * window, num_warmup)
        length = jnp.where(is_kept, num_samples * thin, jnp.minimum(window, num_warmup - first))

        def scan(run: _Run, inputs: tuple[Array, Array]) -> _Run:
            t, keys = inputs
            states, info = batch.step(keys, run.states)

            def write(rows: Array, row: Array) -> Any:
                """A draw's place is written at each of its scans, and in warm-up. The last one stays."""
                return jax.lax.dynamic_update_index_in_dim(
                    rows, row, t // thin, 0, allow_negative_indices=False
                )

            kept = jax.tree.map(write, run.kept, Kept(states.position, states.logdensity))
            halfway = jnp.where(t < length // 2, states.cache.sums.value[0], run.halfway)
            return _Run(states, run.counts.add(info), kept, run.early_trips, halfway)

        run = _restarted(run, has_cooled=number > COOLING_WINDOWS)
        run = drive_in_turns(scan, run, lambda t: (t, batch.noise(first + t)), length, 1)
        rungs = _spaced(batch, run.states, schedule, number + 1, is_last=number + 1 == num_windows)
        rungs = jax.tree.map(lambda old, new: jnp.where(is_kept, old, new), run.states.scale, rungs)
        return run._replace(states=run.states._replace(scale=rungs))

    states = batch.pack(states)
    draw = Kept(states.position, states.logdensity)
    blank = jax.tree.map(lambda leaf: jnp.zeros((num_samples, *leaf.shape), leaf.dtype), draw)
    none = Counts.zeros(batch.size)
    first = _Run(states, none, blank, jnp.zeros(batch.size, jnp.int32), states.cache.sums.value[0])
    last = loops.fori_loop(jnp.int32(0), jnp.int32(num_windows + 1), one_window, first)
    kept: PyTree = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), last.kept)
    is_invalid = jnp.zeros(batch.size, bool)
    chains = chains_of(batch, last.states, kept, none, last.counts, num_samples * thin, is_invalid)
    return chains, last.early_trips, _drifts(last, num_samples * thin)


def _drifts(run: _Run, num_scans: int) -> Array:
    """Each ladder's log Z from the second half of its scans, less that from the first."""
    num_early = num_scans // 2
    late = run.states.cache.sums.value[0] - run.halfway
    rises = jnp.log(late * num_early / (run.halfway * (num_scans - num_early)))
    return jnp.sum(rises, axis=0, where=jnp.isfinite(rises))


def _restarted(run: _Run, has_cooled: Array) -> _Run:
    """The run with its sums and counts at 0, for a new window."""
    ladder: Ladder = run.states.cache
    early_trips = run.early_trips + jnp.where(has_cooled, ladder.round_trips, 0)
    trips, sums, counts = jax.tree.map(jnp.zeros_like, (ladder.round_trips, ladder.sums, run.counts))
    states = run.states._replace(cache=ladder._replace(round_trips=trips, sums=sums))
    return _Run(states, counts, run.kept, early_trips, run.halfway)


def _spaced(batch: ChainBatch, states: State, schedule: Schedule, num_done: Array, is_last: Array) -> Rungs:
    """The rungs after so many windows."""
    ladder, places = states.cache, states.scale.places
    loglikelihoods = ladder.particles.loglikelihood[1:]
    is_alive = loglikelihoods > -jnp.inf
    rows = jnp.concatenate(
        [ladder.sums.value[1:], jnp.stack([jnp.where(is_alive, loglikelihoods, 0), is_alive])]
    )
    rejections, tries, total, alive = batch.mean(rows, where=batch.is_real)

    done = num_done.astype(places.dtype)
    cooled = jnp.linspace(0, 1, len(places), dtype=places.dtype) * jnp.where(
        is_last, 1, done / COOLING_WINDOWS
    )
    rate = jnp.minimum(3 / jnp.maximum(done - COOLING_WINDOWS, 1), 0.7)
    spaced = places + rate * (equally_rejected(places, jnp.nan_to_num(rejections / tries)) - places)
    return Rungs.at(
        schedule, jnp.where(done > COOLING_WINDOWS, spaced, cooled), jnp.nan_to_num(total / alive)
    )


def equally_rejected(places: Array, rejections: Array) -> Array:
    """Places at which all pairs would reject as often, since rejection rates add up along a fine ladder."""
    rises = rejections + 1e-3
    starts = jnp.cumsum(rises) - rises
    wanted = jnp.linspace(0, 1, len(places), dtype=places.dtype) * jnp.sum(rises)
    passed = jnp.clip((wanted[:, None] - starts[None]) / rises[None], 0, 1)  # of each pair's gap
    spaced = jnp.sum(passed * jnp.diff(places)[None], axis=1)
    return jnp.where(jnp.arange(len(places)) < len(rises), spaced, 1)
