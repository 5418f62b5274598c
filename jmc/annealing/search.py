"""Simulated annealing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jmc.annealing.cooling import cool, count_blocks
from jmc.annealing.move import bind
from jmc.annealing.pilot import calibrate
from jmc.annealing.results import Optimum
from jmc.annealing.walk import Point
from jmc.core.arguments import check_size, scalar_valued
from jmc.core.batching import fitting_batch_size, map_in_batches
from jmc.core.positions import as_position
from jmc.core.schedule import as_schedule, check_steps
from jmc.core.status import Status, flag
from jmc.core.tracing import detached, sampler
from jmc.core.trees import PyTree, invalidate, replace
from jmc.schedules import Schedule


@sampler
def anneal(
    key: Array,
    energy_fn: Callable[[PyTree], ArrayLike],
    move: Callable[[Array, PyTree], Any],
    initial_position: PyTree,
    *,
    num_steps: int,
    num_runs: int | None = None,
    temperature: Schedule | ArrayLike | None = None,
    trace_every: int | None = None,
) -> Optimum:
    """Minimise an energy by simulated annealing, and keep the best state that each run sees.

    Step t proposes a move, and accepts it with probability min(1, exp(-rise in energy / T(t))). At a fixed
    temperature T the long-run law is proportional to exp(-energy / T), if the move is symmetric.

    The derivative of the result's `energy` is that of `energy_fn` at the fixed best position, which by the
    envelope theorem is the derivative of the minimum. The derivative of `position` is stopped.

    Args:
        key: A PRNG key.
        energy_fn: The energy of one position. +inf forbids a position; NaN does too, and sets a flag.
        move: One of `jmc.moves`, or a function `move(key, position)` that returns a new position, or a pair
            of it and the rise in energy. With a rise, `energy_fn` is called only between blocks of steps,
            which removes rounding drift; `INACCURATE` is set if the two disagree.
        initial_position: Where every run starts: any pytree of arrays, with a finite energy.
        num_steps: How many moves each run proposes.
        num_runs: How many independent runs. None is one run, with no axis of runs in the result.
        temperature: A schedule or a constant; 0 is greedy descent. By default it falls geometrically between
            two values that a short pilot run finds.
        trace_every: Keep the state after every so many steps, in the result's `trace`.

    >>> import jax, jax.numpy as jnp, jmc
    >>> weights = jnp.array([31.0, 17.0, 12.0, 9.0, 5.0])
    >>> def miss(chosen): return jnp.abs(jnp.sum(weights * chosen) - 45)
    >>> jmc.anneal(jax.random.key(0), miss, jmc.moves.flip_bit(), jnp.zeros(5, int), num_steps=500).position
    Array([1, 0, 0, 1, 1], dtype=int32)

    References:
        Kirkpatrick, Gelatt and Vecchi (1983), Optimization by simulated annealing, Science 220.
    """
    energy_of = scalar_valued("energy_fn", energy_fn)
    num_steps = check_steps(num_steps, trace_every)
    runs = 1 if num_runs is None else check_size("num_runs", num_runs)
    given = None if temperature is None else as_schedule("temperature", temperature)
    position = as_position(initial_position)
    mover = bind(move, position)
    stored = mover.store(position)

    @jax.jit  # traced once for its several uses
    def energy(stored: PyTree) -> Array:
        value = energy_of(mover.restore(stored))
        return value.astype(jnp.promote_types(value.dtype, jnp.float32))

    def search() -> Optimum:
        start = Point(stored, energy(stored))
        num_blocks = count_blocks(mover, num_steps, batch_size)
        keys = jax.random.split(key, 1 + num_batches * num_blocks)
        schedule = given or calibrate(keys[0], energy, mover, start, num_steps)
        batches = jax.lax.map(
            lambda own: cool(own, energy, mover, start, schedule, num_steps, batch_size, trace_every),
            keys[1:].reshape(num_batches, num_blocks),
        )
        found: Optimum = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:runs], batches)
        is_invalid = ~(jnp.isfinite(start.energy) & mover.is_admitted)
        return replace(found, status=jnp.where(is_invalid, jnp.int32(Status.INVALID_START), found.status))

    fitting = fitting_batch_size(lambda stored: (energy(stored), mover.propose(key, stored)), stored)
    num_batches = -(-runs // fitting)
    batch_size = -(-runs // num_batches)
    found, _ = detached(search)
    lowest = map_in_batches(energy, found.position, batch_size)
    is_invalid = (found.status & (Status.INVALID_START | Status.INVALID_PARAMETER)) != 0
    restore = jax.vmap(mover.restore)
    result = replace(
        found,
        position=invalidate(is_invalid, restore(found.position)),
        trace=found.trace and replace(found.trace, position=jax.vmap(restore)(found.trace.position)),
        energy=invalidate(is_invalid, lowest),
        status=found.status | flag(~is_invalid & ~jnp.isfinite(lowest), Status.NOT_FINITE),
    )
    return jax.tree.map(lambda leaf: leaf[0], result) if num_runs is None else result
