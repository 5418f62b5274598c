"""The loop that every rejection sampler shares: propose a block, keep the accepted draws, repeat."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from jmc.core import backend
from jmc.core.arguments import check_size
from jmc.core.backend import stored
from jmc.core.results import count_array
from jmc.core.status import Status, flag
from jmc.core.trees import PyTree, invalidate, select

T = TypeVar("T")

# With no budget given, a run may spend this many proposals on each draw, after a start of up to a million.
PATIENCE = 10_000
# Indexing options that spare a check of every index.
IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Round(NamedTuple):
    """The verdicts on one block of proposals, of which only the first `num_proposals` count."""

    proposals: PyTree
    is_accepted: Array
    num_proposals: Array | int
    num_evaluations: Array | int
    status: Array


class Progress(NamedTuple):
    """The totals over all rounds so far."""

    num_accepted: Array
    num_proposals: Array
    num_evaluations: Array
    status: Array


def is_fatal(status: Array) -> Array:
    """Whether a flag is set under which no draw can be trusted."""
    return status & ~int(Status.BUDGET_EXHAUSTED | Status.NAN_DENSITY | Status.INACCURATE) != 0


def check_budget(max_proposals: int | None, num_samples: int) -> int | None:
    """Require a budget, if there is one, to allow a proposal for each draw."""
    return None if max_proposals is None else check_size("max_proposals", max_proposals, num_samples)


def block_size(example: PyTree, num_samples: int, max_proposals: int | None) -> int:
    """How many proposals like `example` make a round: enough to repay its overhead, but little waste."""
    widest = max(math.prod(leaf.shape) for leaf in jax.tree.leaves(example))
    fitting = max(backend.block_elements() // max(widest, 8), 16)
    # A budget far above the request foretells a low acceptance rate.
    wanted = max(
        num_samples // (16 if backend.on_cpu() else 1),
        min(4 * num_samples, 64),
        (max_proposals or 0) >> 14,
        16,
    )
    return min(wanted, fitting)


def collect(
    key: Array,
    play: Callable[[Array, Array, T], tuple[Round, T]],
    state: T,
    *,
    num_samples: int,
    max_proposals: int | None,
    status: Array,
    num_evaluations: Array | int = 0,
) -> tuple[PyTree, Progress, T]:
    """Call `play(key, round_index, state)` until `num_samples` proposals are accepted or the run fails.

    `status` and `num_evaluations` are those of the set-up.

    Returns:
        The accepted proposals in order, with the invalid marker for any that are missing or cannot be
        trusted; the totals; and the last state.
    """
    play = jax.jit(play)  # traced once, for its shapes and then in the loop
    first = jnp.int32(0)
    example = jax.eval_shape(play, key, first, state)[0]
    size = example.is_accepted.shape[0]
    # The default budget stops short of what an int32 can count, unless the request itself is of that order.
    budget = count_array(max_proposals or max(2**30, 100 * num_samples))
    zero = jnp.zeros((), budget.dtype)

    def is_running(progress: Progress) -> Array:
        allowed = budget
        if max_proposals is None:
            earned = min(2 * PATIENCE * num_samples, 10**6) + float(PATIENCE) * progress.num_accepted
            allowed = jnp.minimum(budget, earned)
        is_short = progress.num_accepted < num_samples
        return is_short & (progress.num_proposals < allowed) & ~is_fatal(progress.status)

    def unfinished(carry: tuple[Array, PyTree, Progress, T]) -> Array:
        index, _, progress, _ = carry
        more: Array = in_any_run(is_running(progress)) & (index < 2**31 - 1)
        return more

    def step(carry: tuple[Array, PyTree, Progress, T]) -> tuple[Array, PyTree, Progress, T]:
        index, samples, progress, state = carry
        block, new_state = play(jax.random.fold_in(key, index), index, state)
        runs = is_running(progress)
        num_valid = jnp.minimum(block.num_proposals, budget - progress.num_proposals).astype(jnp.int32) * runs
        is_accepted = stored(index, lambda: block.is_accepted & (jnp.arange(size) < num_valid))
        samples, num_kept, num_used = _keep(samples, progress.num_accepted, block.proposals, is_accepted)
        progress = Progress(
            progress.num_accepted + num_kept,
            progress.num_proposals + jnp.minimum(num_used, num_valid).astype(zero.dtype),
            progress.num_evaluations + jnp.asarray(block.num_evaluations, zero.dtype) * runs,
            progress.status | block.status * runs,
        )
        return index + 1, samples, progress, select(runs, new_state, state)

    samples = jax.tree.map(lambda x: jnp.zeros((num_samples + 1, *x.shape[1:]), x.dtype), example.proposals)
    progress = Progress(first, zero, jnp.asarray(num_evaluations, zero.dtype), status)
    _, samples, progress, state = jax.lax.while_loop(unfinished, step, (first, samples, progress, state))
    samples = jax.tree.map(lambda leaf: leaf[:num_samples], samples)
    has_failed = is_fatal(progress.status)
    status = progress.status | flag(
        (progress.num_accepted < num_samples) & ~has_failed, Status.BUDGET_EXHAUSTED
    )
    samples = invalidate((jnp.arange(num_samples) >= progress.num_accepted) | has_failed, samples)
    return samples, progress._replace(status=status), state


def _keep(
    samples: PyTree, filled: Array, proposals: PyTree, is_accepted: Array
) -> tuple[PyTree, Array, Array]:
    """Append the accepted proposals; also count those that fitted, and the proposals that it took."""
    capacity, size = jax.tree.leaves(samples)[0].shape[0] - 1, len(is_accepted)
    if capacity == 1:
        first = jnp.min(jnp.where(is_accepted, jnp.arange(size, dtype=jnp.int32), size))
        samples = select(first < size, jax.tree.map(lambda x: x[first][None], proposals), samples)
        return samples, (first < size).astype(jnp.int32), first + 1
    rank, room = running_count(is_accepted), capacity - filled
    # The rest go to a spare slot, since skipping them would cost a mispredicted branch each.
    slots = jnp.where(is_accepted & (rank <= room), filled + rank - 1, capacity)
    samples = jax.tree.map(lambda kept, new: kept.at[slots].set(new, **IN_RANGE), samples, proposals)
    return samples, jnp.minimum(rank[-1], room), jnp.sum(rank < room, dtype=jnp.int32) + 1


def running_count(counts: Array) -> Array:
    """The cumulative sum of booleans or whole numbers, whose total is below 2^24.

    On a CPU a product with a triangular matrix is several times faster than `cumsum`, and as exact.
    """
    if not backend.on_cpu():
        return jnp.cumsum(counts, dtype=jnp.int32)
    width = min(len(counts), 32)
    rows = jnp.pad(counts, (0, -len(counts) % width)).reshape(-1, width).astype(jnp.float32)
    if len(rows) > 1:
        totals = jnp.sum(rows, axis=1)
        rows += jnp.where(np.arange(width)[None] == 0, (running_count(totals) - totals)[:, None], 0)
    sums = jnp.matmul(rows, np.tri(width, dtype=np.float32).T, precision="highest")
    return sums.ravel()[: len(counts)].astype(jnp.int32)


def first_indices(holds: Array, count: int) -> Array:
    """The first `count` indices at which `holds`; an index past the end for each that is missing."""
    # Find each one's row, then its column.
    width = math.isqrt(len(holds))
    ranks = jnp.pad(running_count(holds), (0, -len(holds) % width), mode="edge").reshape(-1, width)
    wanted = jnp.arange(count)[:, None]
    row = jnp.sum(ranks[None, :, -1] <= wanted, axis=1, dtype=jnp.int32)
    return width * row + jnp.sum(ranks[row] <= wanted, axis=1, dtype=jnp.int32)


@custom_vmap
def in_any_run(condition: Array) -> Array:
    """`condition`, or under `vmap` whether it holds in any run.

    A loop whose condition differs among runs would copy its whole state, all the draws, in every round.
    """
    return jnp.any(condition)


@in_any_run.def_vmap
def _across_runs(axis_size: int, is_batched: list[bool], condition: Array) -> tuple[Any, bool]:
    return in_any_run(jnp.any(condition)), False
