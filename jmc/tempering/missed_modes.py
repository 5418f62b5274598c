"""Judge whether a sample has missed a mode that scouts can find, and fill in one that islands have missed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmc import backend
from jmc.backend import key_at, loops
from jmc.core.status import Status, flag
from jmc.extend import exponential
from jmc.particles.islands import Islands
from jmc.streaming.moments import largest
from jmc.tempering.path import Path
from jmc.tempering.pilot import Pilot, log_variance
from jmc.tempering.scouts import Peak, fitted_peak, num_blocks, search

# A mode matters if it has this share of the mass.
MIN_SHARE = 0.01
# It is missed if it takes so many particles to tell as much of it as one independent draw would.
MAX_HANDICAP = 50
# One missed mode suggests rarer ones. The search is then so many times wider, and looks at so many peaks.
WIDER, MAX_PEAKS = 128, 8
# The variance of the log-weights of a normal's draws, below which it fits a mode well, and above which badly.
GOOD_FIT, BAD_FIT = 0.3, 1.0
# A chain's draws are correlated, so it counts as at most this many particles.
CHAIN_PARTICLES = 32
# So many draws weigh a peak that is only to be compared with chains.
PEAK_DRAWS = 512


def is_missed(mass: Array, inside: Array, outside: Array, group_size: int) -> Array:
    """Whether groups of draws fail a region of this `mass`, given the mass that each finds `inside` it.

    `outside` is what they find elsewhere, on average.
    """
    share = mass / (mass + outside)
    # The relative variance of a lognormal with this mean and median. To go by the groups' own variance would
    # single out lucky runs.
    median = jnp.sort(inside)[len(inside) // 2]
    variance = jnp.minimum((mass / median) ** 2 - 1, len(inside))
    return (share > MIN_SHARE) & (variance * share * group_size > MAX_HANDICAP)


def misses_a_mode(
    key: Array, path: Path, pilot: Pilot, draws: Array, log_evidence: Array, num_scouts: int
) -> tuple[Array, Array]:
    """Whether `draws`, with axes (coordinate, draw, chain), miss the highest peak; and the cost to tell."""
    search_key, fit_key, draw_key = jax.random.split(key, 3)
    blocks = jnp.int32(num_blocks(num_scouts))
    scouts, searching = search(search_key, path, pilot.metric.factor, pilot.particles, blocks)
    peak, fitting = fitted_peak(fit_key, path, pilot.metric, scouts)
    log_weights = peak.draws(draw_key, path, PEAK_DRAWS)[1] - log_evidence
    shift = jnp.maximum(largest(log_weights), 0)
    mass, unit = jnp.mean(jnp.exp(log_weights - shift)), jnp.exp(-shift)
    is_inside = peak.holds(draws.reshape(len(draws), -1)).reshape(draws.shape[1:])
    shares = jnp.mean(is_inside, axis=0, dtype=mass.dtype)
    group_size = min(draws.shape[1], CHAIN_PARTICLES)
    has_missed = is_missed(mass, unit * shares, unit * (1 - jnp.mean(shares)), group_size)
    return has_missed, searching + fitting + PEAK_DRAWS


class Filled(NamedTuple):
    """Weighted columns, in which importance sampling has replaced the particles of `num_modes` modes."""

    positions: Array
    log_weights: Array
    num_modes: Array
    status: Array
    evaluations: Array


class _Search(NamedTuple):
    filled: Filled
    scouts: Any
    num_peaks: Array  # how many have been looked at


def with_missed_modes(
    key: Array,
    path: Path,
    pilot: Pilot,
    islands: Islands,
    positions: Array,
    log_weights: Array,
    num_scouts: int,
) -> Filled:
    """The islands' particles, with importance sampling in their place wherever they missed a mode.

    The first search looks only at the highest peak, since a mode that is hard to find is narrow, and so high.
    """
    search_key, fit_key, fill_key = jax.random.split(key, 3)

    def look_at_highest(state: _Search) -> _Search:
        old, scouts, number = state
        peak, cost = fitted_peak(key_at(fit_key, number), path, pilot.metric, scouts)
        is_highest = scouts.height == jnp.max(scouts.height)
        is_here = is_highest | (peak.holds(scouts.position) & (scouts.height > -jnp.inf))
        # A peak that a lone scout found may have a twin that none did.
        is_lucky = ((number > 0) & (jnp.sum(is_here) < 2)) | (number >= MAX_PEAKS)
        new = _filled_in(key_at(fill_key, number), path, islands, old, peak, number > 0, is_lucky)
        scouts = scouts._replace(height=jnp.where(is_here, -jnp.inf, scouts.height))
        return _Search(new._replace(evaluations=new.evaluations + cost), scouts, number + 1)

    def one_search(state: _Search) -> _Search:
        is_first = state.num_peaks == 0
        blocks = jnp.where(is_first, 1, WIDER).astype(jnp.int32) * num_blocks(num_scouts)
        own_key = key_at(search_key, state.num_peaks)
        scouts, cost = search(own_key, path, pilot.metric.factor, pilot.particles, blocks)

        def has_peaks_left(state: _Search) -> Array:
            is_any_left = jnp.any(state.scouts.height > -jnp.inf) & (state.num_peaks <= MAX_PEAKS)
            is_unseen = state.num_peaks == jnp.where(is_first, 0, 1)  # each search looks at least once
            return is_unseen | (~is_first & is_any_left)

        filled = state.filled._replace(evaluations=state.filled.evaluations + cost)
        state = loops.while_loop(has_peaks_left, look_at_highest, _Search(filled, scouts, state[2]), turns=1)
        return state._replace(scouts=None)

    def needs_a_search(state: _Search) -> Array:
        return (state.num_peaks == 0) | ((state.num_peaks == 1) & (state.filled.num_modes > 0))

    none = jnp.int32(0)
    first = _Search(Filled(positions, log_weights, none, none, jnp.zeros((), float)), None, none)
    return loops.while_loop(needs_a_search, one_search, first, turns=1).filled


def _filled_in(
    key: Array, path: Path, islands: Islands, old: Filled, peak: Peak, is_wide: Array, is_lucky: Array
) -> Filled:
    """Replace the particles at a peak if they have missed it; or after a wide search, if its normal fits."""
    draw_key, choice_key = key_at(key, 0), key_at(key, 1)
    count = len(old.log_weights)
    points, log_weights = peak.draws(draw_key, path, count)
    is_inside = peak.holds(old.positions)
    shift = largest(jnp.maximum(log_weights, old.log_weights))
    fresh, weights = jnp.exp(log_weights - shift), jnp.exp(old.log_weights - shift)
    masses, inside, outside = backend.sums(
        *map(islands.split, (fresh, weights * is_inside, weights * ~is_inside)), axis=0
    )
    was_missed = is_missed(jnp.mean(masses), inside, jnp.mean(outside), islands.size)
    misfit = log_variance(log_weights - largest(log_weights))
    is_replaced = was_missed | (is_wide & (misfit < GOOD_FIT))

    # Each place takes the sum of both weights, and one of both positions in proportion to them.
    log_totals = jnp.logaddexp(jnp.where(is_inside, -jnp.inf, old.log_weights), log_weights)
    takes_fresh = log_weights - log_totals > -exponential(choice_key, (count,), log_totals.dtype)
    return Filled(
        jnp.where((is_replaced & takes_fresh)[None], points, old.positions),
        jnp.where(is_replaced, log_totals, old.log_weights),
        old.num_modes + is_replaced,
        old.status | flag(was_missed & ((misfit > BAD_FIT) | is_lucky), Status.NOT_MIXED),
        old.evaluations + count,
    )
