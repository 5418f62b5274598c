"""Metropolis steps on an energy, for a batch of runs."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jmc.annealing.move import BoundMove
from jmc.core.metropolis import accepts
from jmc.core.status import Status, flag
from jmc.core.trees import PyTree, select
from jmc.distributions.noise import bits, exponential, uniform_from

EnergyFn = Callable[[PyTree], Array]


class Point(NamedTuple):
    """A position with its energy."""

    position: PyTree
    energy: Array


class Walk(NamedTuple):
    """The state of a batch of runs."""

    current: Point
    best: Point
    num_accepted: Array
    status: Array


def begin(move: BoundMove, start: Point, runs: int) -> Walk:
    """Put `runs` runs at one point."""
    point = jax.vmap(lambda: start, axis_size=runs, out_axes=move.run_axis)()
    return Walk(point, point, jnp.zeros(runs, jnp.int32), jnp.zeros(runs, jnp.int32))


def draw_noise(key: Array, move: BoundMove, steps: int, runs: int, dtype: DTypeLike) -> tuple[PyTree, Array]:
    """The move's noise and the acceptance rule's exponential thresholds, with axes (steps, ..., runs)."""
    if move.decode is None:
        keys = jax.random.split(key, 1 + steps * runs)
        return keys[1:].reshape(steps, runs), exponential(keys[0], (steps, runs), dtype)
    words = bits(key, (steps, 1 + move.num_words, runs))
    noise = jax.vmap(jax.vmap(move.decode, in_axes=-1, out_axes=-1))(words[:, 1:])
    return noise, -jnp.log(uniform_from(words[:, 0])).astype(dtype)


def step(
    energy_fn: EnergyFn,
    move: BoundMove,
    walk: Walk,
    noise: tuple[PyTree, Array],
    temperature: Array,
    cooling: Array,
) -> tuple[Walk, Array]:
    """Propose, accept with probability min(1, exp(-rise / temperature)), and also return the rise."""

    def propose(noise: PyTree, current: Point) -> tuple[Point, Array]:
        position, rise = move.apply(noise, current.position, cooling)
        if rise is None:
            energy = energy_fn(position)
            return Point(position, energy), jnp.where(energy == current.energy, 0, energy - current.energy)
        rise = jnp.asarray(rise, current.energy.dtype)
        return Point(position, current.energy + rise), rise

    move_noise, threshold = noise
    proposal, rise = jax.vmap(propose, in_axes=(-1, move.run_axis), out_axes=move.run_axis)(
        move_noise, walk.current
    )
    is_accepted = accepts(-rise, threshold, temperature)
    current = _choose(move, is_accepted, proposal, walk.current)
    best = _choose(move, current.energy < walk.best.energy, current, walk.best)
    status = walk.status | flag(jnp.isnan(rise), Status.NAN_DENSITY)
    return Walk(current, best, walk.num_accepted + is_accepted, status), rise


def resynchronize(energy_fn: EnergyFn, move: BoundMove, walk: Walk, earlier: Walk, typical: Array) -> Walk:
    """Replace sums of rises by true energies, so that rounding cannot build up and a wrong rise is seen.

    `earlier` is the last state with true energies. `typical` is an energy that the sums may have passed.
    """
    current, best = (
        Point(point.position, jax.vmap(energy_fn, in_axes=move.run_axis)(point.position))
        for point in (walk.current, walk.best)
    )
    magnitude = abs(typical) + abs(earlier.current.energy) + abs(current.energy)
    drift = abs(current.energy - walk.current.energy)
    agrees = drift <= jnp.sqrt(np.finfo(drift.dtype).eps) * magnitude
    for rival in (current, earlier.best):
        best = _choose(move, rival.energy < best.energy, rival, best)
    return Walk(current, best, walk.num_accepted, walk.status | flag(~agrees, Status.INACCURATE))


def _choose(move: BoundMove, condition: Array, on_true: Point, on_false: Point) -> Point:
    def choose(a: Array, b: Array) -> Array:
        return jnp.where(jnp.broadcast_to(condition, a.shape), a, b)

    if move.run_axis == 0:
        return select(condition, on_true, on_false)
    chosen: Point = jax.tree.map(choose, on_true, on_false)
    return chosen
