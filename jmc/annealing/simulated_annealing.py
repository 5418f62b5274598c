"""Simulated annealing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmc.annealing.cooling import GREEDY_SCALE, cool
from jmc.annealing.envelope import with_envelope_rule
from jmc.annealing.pilot import calibrate
from jmc.annealing.results import Optimum
from jmc.autodiff.rules import detached
from jmc.backend import map_in_batches
from jmc.core.arguments import check_size, scalar_valued
from jmc.core.positions import as_position
from jmc.core.schedule import as_schedule, check_steps
from jmc.core.status import Status, flag, is_fatal
from jmc.core.trees import PyTree, first_of, invalidate, is_float, replace
from jmc.execution.batching import fitting_batch_size
from jmc.execution.compilation import sampler
from jmc.extend.kernel import State
from jmc.extend.proposals import as_move, below_infinity
from jmc.mcmc.batch import ChainBatch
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
    envelope theorem is the derivative of the minimum. It is NaN if the minimum is at a corner that the
    parameter moves. The derivative of `position` is stopped.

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
    position, mover = as_position(initial_position), as_move(move)

    def restore(compact: PyTree) -> PyTree:
        return jax.tree.map(
            lambda leaf, like: leaf[..., *map(slice, like.shape)].astype(like.dtype), compact, position
        )

    @jax.jit  # traced once for its several uses
    def energy(compact: PyTree) -> Array:
        value = energy_of(restore(compact))
        return value.astype(jnp.promote_types(value.dtype, jnp.float32))

    def evaluate(compact: PyTree) -> State:
        return State(compact, below_infinity(-energy(compact)))

    def search() -> Optimum:
        is_admitted = mover.admits(position)
        kernel, start = mover.kernel(evaluate, trusts_rise=True), evaluate(mover.compact(position))
        start = start._replace(scale=jnp.asarray(GREEDY_SCALE, start.logdensity.dtype))
        num_batches = -(-runs // fitting_batch_size(kernel.step, key, start))
        keys, size = jax.random.split(key, 1 + num_batches), -(-runs // num_batches)
        schedule = given or calibrate(ChainBatch(kernel, keys[0], start, 1), num_steps)
        checker = None if jax.eval_shape(mover.once, key, start.position)[1] is None else evaluate
        # Not `map_in_batches`: the runs of a batch share one key, so that their noise is drawn in bulk.
        batches = jax.lax.map(
            lambda key: cool(ChainBatch(kernel, key, start, size), schedule, num_steps, trace_every, checker),
            keys[1:],
        )
        found: Optimum = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:runs], batches)
        is_valid = is_admitted & jnp.isfinite(energy(start.position))
        return replace(found, status=jnp.where(is_valid, found.status, jnp.int32(Status.INVALID_START)))

    found, parameters = detached(search)
    example = first_of(found.position)
    final_energy: Callable[[PyTree], Array] = energy
    if parameters and any(map(is_float, jax.tree.leaves(example))):
        final_energy = with_envelope_rule(energy, found.best().position, mover.compact(position))
    lowest = map_in_batches(final_energy, found.position, fitting_batch_size(energy, example))
    is_invalid = is_fatal(found.status)
    status = found.status | flag(~is_invalid & ~jnp.isfinite(lowest), Status.NOT_FINITE)
    if jnp.issubdtype(jax.eval_shape(lambda: jnp.asarray(energy_fn(position))).dtype, jnp.integer):
        is_rounded = abs(lowest) >= 2 / float(np.finfo(lowest.dtype).eps)
        status |= flag(~is_invalid & is_rounded, Status.INACCURATE)
    result = replace(
        found,
        position=invalidate(is_invalid, restore(found.position)),
        trace=found.trace and replace(found.trace, position=restore(found.trace.position)),
        energy=invalidate(is_invalid, lowest),
        status=status,
    )
    return first_of(result) if num_runs is None else result
