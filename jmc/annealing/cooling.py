"""The main loop of annealing: one batch of runs, a block of steps at a time."""

import jax
import jax.numpy as jnp
from jax import Array

from jmc.annealing.move import BoundMove
from jmc.annealing.results import AnnealingTrace, Optimum
from jmc.annealing.walk import EnergyFn, Point, Walk, begin, draw_noise, resynchronize, step
from jmc.core import backend
from jmc.core.status import Status, flag
from jmc.core.trees import PyTree
from jmc.schedules import Schedule

Carry = tuple[Walk, AnnealingTrace | None]


def count_blocks(move: BoundMove, num_steps: int, runs: int) -> int:
    """Into how many blocks to cut a run. Each draws its noise at once, and ends with exact energies."""
    fitting = backend.block_elements() // (runs * (1 + move.num_words))
    return -(-num_steps // min(max(fitting, 128 if move.run_axis == 0 else 8), 256))


def cool(
    keys: Array,
    energy_fn: EnergyFn,
    move: BoundMove,
    start: Point,
    schedule: Schedule,
    num_steps: int,
    runs: int,
    trace_every: int | None,
) -> Optimum:
    """Take `num_steps` steps in as many blocks as there are `keys`. The result has its axis of runs first."""
    dtype, block = start.energy.dtype, -(-num_steps // len(keys))
    _, own_rise = jax.eval_shape(lambda keys: move.propose(keys[0], start.position), keys)

    def temperature_at(t: Array) -> Array:
        return jnp.asarray(schedule(t), dtype)

    def runs_first(position: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, move.run_axis, 0), position)

    def record(walk: Walk, t: Array, temperature: Array) -> AnnealingTrace:
        (position, energy), lowest = walk.current, walk.best.energy
        return AnnealingTrace(
            jnp.full(runs, t + 1), jnp.full(runs, temperature), energy, lowest, runs_first(position)
        )

    def run_block(carry: Carry, inputs: tuple[Array, Array]) -> tuple[Carry, None]:
        key, first = inputs
        noise = draw_noise(key, move, block, runs, dtype)
        temperatures = jax.vmap(temperature_at)(jnp.minimum(first + jnp.arange(block), num_steps - 1))
        coolings = jnp.where(temperatures == hottest, jnp.sign(hottest), temperatures / hottest)

        def advance(offset: Array, carry: Carry) -> Carry:
            walk, trace = carry
            inputs = jax.tree.map(lambda leaf: leaf[offset], (noise, temperatures, coolings))
            walk, _ = step(energy_fn, move, walk, *inputs)
            if trace_every is not None:  # the last step that writes to a slot is the one that is kept
                slot, now = (first + offset) // trace_every, record(walk, first + offset, inputs[1])
                trace = jax.tree.map(lambda kept, new: kept.at[slot].set(new, mode="drop"), trace, now)
            return walk, trace

        walk, trace = jax.lax.fori_loop(0, jnp.minimum(block, num_steps - first), advance, carry)
        if own_rise is not None:
            walk = resynchronize(energy_fn, move, walk, carry[0], start.energy)
        status = walk.status | flag(~jnp.all(temperatures >= 0), Status.INVALID_PARAMETER)
        return (walk._replace(status=status), trace), None

    zero = jnp.zeros((), int)
    hottest, walk, trace = temperature_at(zero), begin(move, start, runs), None
    if trace_every is not None:
        records = num_steps // trace_every
        trace = jax.tree.map(lambda x: jnp.zeros((records, *x.shape), x.dtype), record(walk, zero, hottest))
    (walk, trace), _ = jax.lax.scan(run_block, (walk, trace), (keys, block * jnp.arange(len(keys))))
    trace = jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), trace)
    rate = walk.num_accepted.astype(dtype) / num_steps
    return Optimum(runs_first(walk.best.position), walk.best.energy, rate, walk.status, trace)
