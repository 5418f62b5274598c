"""The loop that every rejection sampler shares: propose a block, keep the accepted draws, repeat."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jmc.core.results import count_array
from jmc.core.status import Status, flag
from jmc.core.trees import PyTree, invalidate, select


class Round(NamedTuple):
    """The verdicts on one block of proposals, of which only the first `num_proposals` count."""

    proposals: PyTree
    is_accepted: Array
    num_proposals: Array | int
    num_evaluations: Array | int
    status: Array


class Tally(NamedTuple):
    """The totals over all rounds."""

    num_accepted: Array
    num_proposals: Array
    num_evaluations: Array
    status: Array


def is_fatal(status: Array) -> Array:
    """Whether a flag is set under which no draw can be trusted."""
    return status & ~int(Status.BUDGET_EXHAUSTED | Status.NAN_DENSITY | Status.INACCURATE) != 0


def collect(
    key: Array,
    play: Callable[[Array, Array, Any], tuple[Round, Any]],
    state: Any,
    status: Array,
    *,
    num_samples: int,
    max_rounds: int,
) -> tuple[PyTree, Tally, Any]:
    """Call `play(key, round_index, state)` until `num_samples` proposals are accepted or a flag is fatal.

    Returns:
        The accepted proposals in order, with the invalid marker for any that are missing or cannot be
        trusted; the totals; and the last state.
    """
    play = jax.jit(play)  # traced once, for its shapes and then in the loop
    first = jnp.int32(0)
    block = jax.eval_shape(play, key, first, state)[0]
    size = block.is_accepted.shape[0]
    samples = jax.tree.map(lambda x: jnp.zeros((num_samples, *x.shape[1:]), x.dtype), block.proposals)
    zero = jnp.zeros_like(count_array(max_rounds * size))

    def is_running(tally: Tally) -> Array:
        return (tally.num_accepted < num_samples) & ~is_fatal(tally.status)

    def unfinished(carry: tuple[Array, PyTree, Tally, Any]) -> Array:
        index, _, tally, _ = carry
        more: Array = (index < max_rounds) & in_any_run(is_running(tally))
        return more

    def step(carry: tuple[Array, PyTree, Tally, Any]) -> tuple[Array, PyTree, Tally, Any]:
        index, samples, tally, state = carry
        block, new_state = play(jax.random.fold_in(key, index), index, state)
        counts = jnp.arange(size) < block.num_proposals
        samples, num_kept, num_used = _keep(
            samples, tally.num_accepted, block.proposals, block.is_accepted & counts
        )
        new_tally = Tally(
            tally.num_accepted + num_kept,
            tally.num_proposals + jnp.minimum(num_used, block.num_proposals).astype(zero.dtype),
            tally.num_evaluations + jnp.asarray(block.num_evaluations, zero.dtype),
            tally.status | block.status,
        )
        return index + 1, samples, *select(is_running(tally), (new_tally, new_state), (tally, state))

    start = (first, samples, Tally(first, zero, zero, status), state)
    _, samples, tally, state = jax.lax.while_loop(unfinished, step, start)
    is_invalid = (jnp.arange(num_samples) >= tally.num_accepted) | is_fatal(tally.status)
    status = tally.status | flag(is_running(tally), Status.BUDGET_EXHAUSTED)
    return invalidate(is_invalid, samples), tally._replace(status=status), state


def _keep(
    samples: PyTree, filled: Array, proposals: PyTree, is_accepted: Array
) -> tuple[PyTree, Array, Array]:
    """Append the accepted proposals; also count those that fitted, and the proposals that it took."""
    capacity = jax.tree.leaves(samples)[0].shape[0]
    if capacity == 1:
        first = jnp.argmax(is_accepted)
        is_kept = jnp.any(is_accepted) & (filled == 0)
        samples = select(is_kept, jax.tree.map(lambda x: x[first][None], proposals), samples)
        return samples, is_kept.astype(jnp.int32), jnp.where(is_kept, first + 1, len(is_accepted))
    rank = jnp.cumsum(is_accepted, dtype=jnp.int32)
    slots = jnp.where(is_accepted, filled + rank - 1, capacity)
    samples = jax.tree.map(lambda kept, new: kept.at[slots].set(new, mode="drop"), samples, proposals)
    room = capacity - filled
    return samples, jnp.minimum(rank[-1], room), jnp.sum(rank < room) + 1


@custom_vmap
def in_any_run(condition: Array) -> Array:
    """`condition`, or under `vmap` whether it holds in any run.

    A loop whose condition differs among runs would copy its whole state, all the draws, in every round.
    """
    return jnp.any(condition)


@in_any_run.def_vmap
def _across_runs(axis_size: int, is_batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return in_any_run(jnp.any(condition)), False
