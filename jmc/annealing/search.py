"""Simulated annealing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jmc.annealing.move import Move, as_move
from jmc.annealing.pilot import calibrate
from jmc.annealing.results import AnnealingTrace, Optimum
from jmc.annealing.walk import EnergyFn, Point, Walk, begin, draw_noise, resynchronize, step
from jmc.core import backend
from jmc.core.arguments import check_size, concrete, scalar_valued
from jmc.core.batching import fitting_batch_size, map_in_batches
from jmc.core.schedule import as_schedule
from jmc.core.status import Status, flag
from jmc.core.tracing import detached, sampler
from jmc.core.trees import PyTree, invalidate, replace
from jmc.schedules import Schedule

_MAX_BLOCK = 256  # steps between draws of noise, and between exact energies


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
    energy_of, mover = scalar_valued("energy_fn", energy_fn), as_move(move)
    num_steps = check_size("num_steps", num_steps)
    runs = 1 if num_runs is None else check_size("num_runs", num_runs)
    if num_steps > 2**31 - 2 * _MAX_BLOCK:
        raise ValueError(f"num_steps must be below 2^31; got {num_steps}. Share the work among more runs")
    if trace_every is not None and check_size("trace_every", trace_every) > num_steps:
        raise ValueError(f"trace_every must not exceed num_steps, {num_steps}; got {trace_every}")
    given = None if temperature is None else as_schedule("temperature", temperature)
    with jax.ensure_compile_time_eval():
        position = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), initial_position)
        is_admitted = mover.admits(position)
    if concrete(is_admitted) is not None and not is_admitted:
        raise ValueError(f"initial_position must {mover.requirement}")

    @jax.jit  # traced once for its several uses
    def energy(position: PyTree) -> Array:
        value = energy_of(position)
        return value.astype(jnp.promote_types(value.dtype, jnp.float32))

    batch_size = fitting_batch_size(lambda position: (energy(position), mover(key, position)), position)
    num_batches = -(-runs // batch_size)
    batch_size = -(-runs // num_batches)

    def search() -> Optimum:
        start = Point(position, energy(position))
        keys = jax.random.split(key, 1 + num_batches)
        schedule = given or calibrate(keys[0], energy, mover, start, num_steps)
        batches = jax.lax.map(
            lambda batch_key: _cool(
                batch_key, energy, mover, start, schedule, num_steps, batch_size, trace_every
            ),
            keys[1:],
        )
        found: Optimum = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:runs], batches)
        is_invalid = ~(jnp.isfinite(start.energy) & is_admitted)
        return replace(found, status=jnp.where(is_invalid, jnp.int32(Status.INVALID_START), found.status))

    found, _ = detached(search)
    lowest = map_in_batches(energy, found.position, batch_size)
    is_invalid = (found.status & (Status.INVALID_START | Status.INVALID_PARAMETER)) != 0
    result = replace(
        found,
        position=invalidate(is_invalid, found.position),
        energy=invalidate(is_invalid, lowest),
        status=found.status | flag(~is_invalid & ~jnp.isfinite(lowest), Status.NOT_FINITE),
    )
    return jax.tree.map(lambda leaf: leaf[0], result) if num_runs is None else result


def _cool(
    key: Array,
    energy_fn: EnergyFn,
    move: Move,
    start: Point,
    schedule: Schedule,
    num_steps: int,
    runs: int,
    trace_every: int | None,
) -> Optimum:
    """Anneal one batch of runs, a block of steps at a time."""
    dtype = start.energy.dtype
    noise_size = 1 + move.num_words(start.position)
    num_blocks = -(-num_steps // min(max(backend.block_elements() // (runs * noise_size), 16), _MAX_BLOCK))
    block = -(-num_steps // num_blocks)
    _, own_rise = jax.eval_shape(lambda key: move.apply(move.noise(key, start.position), *start), key)

    def temperature_at(t: Array) -> Array:
        return jnp.asarray(schedule(t), dtype)

    def record(walk: Walk, t: Array, temperature: Array) -> AnnealingTrace:
        steps, temperatures = jnp.full(runs, t + 1), jnp.full(runs, temperature)
        return AnnealingTrace(
            steps, temperatures, walk.current.energy, walk.best.energy, walk.current.position
        )

    def run_block(carry: tuple[Walk, PyTree], index: Array) -> tuple[tuple[Walk, PyTree], None]:
        first = index * block
        noise = draw_noise(jax.random.fold_in(key, index), move, start, block, runs)
        temperatures = jax.vmap(temperature_at)(jnp.minimum(first + jnp.arange(block), num_steps - 1))
        coolings = jnp.where(temperatures == hottest, jnp.sign(hottest), temperatures / hottest)

        def advance(offset: Array, carry: tuple[Walk, PyTree]) -> tuple[Walk, PyTree]:
            walk, trace = carry
            own_noise = jax.tree.map(lambda leaf: leaf[offset], noise)
            walk, _ = step(energy_fn, move, walk, own_noise, temperatures[offset], coolings[offset])
            if trace_every is not None:  # the last step that writes to a slot is the one that is kept
                slot, now = (
                    (first + offset) // trace_every,
                    record(walk, first + offset, temperatures[offset]),
                )
                trace = jax.tree.map(lambda kept, new: kept.at[slot].set(new, mode="drop"), trace, now)
            return walk, trace

        walk, trace = jax.lax.fori_loop(0, jnp.minimum(block, num_steps - first), advance, carry)
        if own_rise is not None:
            walk = resynchronize(energy_fn, walk, abs(carry[0].current.energy) + abs(start.energy))
        status = walk.status | flag(~jnp.all(temperatures >= 0), Status.INVALID_PARAMETER)
        return (walk._replace(status=status), trace), None

    zero = jnp.zeros((), int)
    hottest, walk, trace = temperature_at(zero), begin(start, runs), None
    if trace_every is not None:
        records = num_steps // trace_every
        trace = jax.tree.map(lambda x: jnp.zeros((records, *x.shape), x.dtype), record(walk, zero, hottest))
    (walk, trace), _ = jax.lax.scan(run_block, (walk, trace), jnp.arange(num_blocks))
    found = Optimum(*walk.best, walk.num_accepted.astype(dtype) / num_steps, walk.status, trace)
    runs_first: Optimum = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), found)
    return runs_first
