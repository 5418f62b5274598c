"""A ladder of temperatures as one Markov kernel.

Rung 0 is the prior, and the last is the posterior. A step of the ladder is called a scan.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmc.core.status import union
from jmc.extend import Info, Kernel, State, exponential
from jmc.streaming.sums import CompensatedSum
from jmc.tempering.moves import Mover, Settings
from jmc.tempering.path import Particle, Path, log_increments
from jmc.tempering.schedule import Schedule


class Rungs(NamedTuple):
    """What all ladders share, as their `scale`.

    Attributes:
        places: Each rung's share of the pilot's barrier.
        betas: Each rung's inverse temperature.
        settings: The kernel's settings, for every rung but the prior's.
        typical: For each pair of rungs, a log-likelihood near which its stepping stone is of order 1.
    """

    places: Array
    betas: Array
    settings: Settings
    typical: Array

    @staticmethod
    def at(schedule: Schedule, places: Array, typical: Array) -> "Rungs":
        """The rungs at these places. They move together, so all take the most substeps that any needs."""
        settings = jax.vmap(schedule.at, 0, -1)(places).settings
        upper = jax.tree.map(lambda leaf: leaf[..., 1:], settings)
        return Rungs(places, settings.beta, upper._replace(substeps=jnp.max(upper.substeps)), typical)


class Ladder(NamedTuple):
    """One ladder, as its state's `cache`.

    Attributes:
        is_fresh: Whether each particle has been at the prior since it was last at the posterior.
        scans: How many scans it has taken.
        round_trips: How many fresh particles have reached the posterior.
        sums: For each pair of rungs, the sums of its importance weights, of the chances that a swap is
            rejected, and of the swaps that were possible.
        evaluations: How many times the likelihood has been computed.
    """

    particles: Particle
    is_fresh: Array
    scans: Array
    round_trips: Array
    sums: CompensatedSum
    evaluations: CompensatedSum


def ladder_state(path: Path, ladder: Ladder, rungs: Rungs | None) -> State:
    """The state whose position is that of the ladder's coldest particle."""
    coldest = jax.tree.map(lambda leaf: leaf[..., -1], ladder.particles)
    position = path.natural(coldest.position)
    return State(position, path.log_prior(position) + coldest.loglikelihood, ladder, rungs)


def ladder_kernel(mover: Mover, turns: Array) -> Kernel:
    """The kernel that takes one scan. Its `start` takes a pair: a particle for each rung, and the `Rungs`."""
    path = mover.path

    def start(both: tuple[Particle, Rungs]) -> State:
        particles, rungs = both
        size, none = len(rungs.betas), jnp.int32(0)
        sums, evaluations = (
            CompensatedSum.of(x) for x in (jnp.zeros((3, size - 1), path.dtype), jnp.zeros(()))
        )
        return ladder_state(
            path, Ladder(particles, jnp.zeros(size, bool), none, none, sums, evaluations), rungs
        )

    def scan(key: Array, state: State) -> tuple[State, Info]:
        ladder, rungs = state.cache, state.scale
        draw_key, move_key, swap_key = jax.random.split(key, 3)
        fresh, faults = path.draw(draw_key, 1)
        upper = jax.tree.map(lambda leaf: leaf[..., 1:], ladder.particles)
        upper, report = mover.move(move_key, upper, rungs.settings, turns)
        particles = jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=-1), fresh, upper)

        hotter, colder = particles.loglikelihood[:-1], particles.loglikelihood[1:]
        gaps = jnp.diff(rungs.betas)
        log_ratios = jnp.where(hotter > -jnp.inf, gaps * (hotter - colder), -jnp.inf)
        # Even and odd pairs take turns, so that a particle keeps its direction until a swap fails.
        is_due = jnp.arange(len(gaps)) % 2 == ladder.scans % 2
        swaps = is_due & (log_ratios >= -exponential(swap_key, gaps.shape))
        is_fresh = ladder.is_fresh | (jnp.arange(len(gaps) + 1) == 0)
        particles, is_fresh = jax.tree.map(functools.partial(_swapped, swaps), (particles, is_fresh))

        weights = jnp.exp(log_increments(hotter - rungs.typical, gaps))
        is_possible = jnp.isfinite(log_ratios)
        rejections = jnp.where(is_possible, -jnp.expm1(jnp.minimum(log_ratios, 0)), 0)
        ladder = Ladder(
            particles,
            is_fresh & (jnp.arange(len(gaps) + 1) < len(gaps)),
            ladder.scans + 1,
            ladder.round_trips + is_fresh[-1],
            ladder.sums.add(jnp.stack([weights, rejections, is_possible])),
            ladder.evaluations.add(1 + report.evaluations * len(gaps)),
        )
        status = faults | union(report.status)
        return ladder_state(path, ladder, rungs), Info(None, report.is_accepted[-1], status)

    return Kernel(start, lambda key, state, count: jax.random.split(key, count), scan)


def _swapped(swaps: Array, values: Array) -> Array:
    """`values`, with places i and i + 1 of the last axis exchanged where `swaps[i]`."""
    rises, falls = (jnp.pad(swaps, ends)[(None,) * (values.ndim - 1)] for ends in ((0, 1), (1, 0)))
    return jnp.where(rises, jnp.roll(values, -1, -1), jnp.where(falls, jnp.roll(values, 1, -1), values))
