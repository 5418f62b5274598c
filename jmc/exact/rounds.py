"""The loop that every rejection sampler shares: propose a block, keep the accepted draws, repeat."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jmc import backend
from jmc.backend import IN_RANGE, in_any_run, key_at, loops, materialize, running_count, written_at
from jmc.core.arguments import check_size
from jmc.core.results import count_array
from jmc.core.status import Status, flag, is_fatal
from jmc.core.trees import PyTree, invalidate, select

T = TypeVar("T")

# With no budget given, a run may spend this many proposals on each draw, after a start of up to a million.
PATIENCE = 10_000


class Round(NamedTuple):
    """The verdicts on one block of proposals."""

    proposals: PyTree
    is_accepted: Array
    num_evaluations: Array | int
    status: Array

    def room(self, num_samples: int) -> PyTree:
        """A buffer for the draws, with a spare slot."""
        return jax.tree.map(lambda x: jnp.zeros((num_samples + 1, *x.shape[1:]), x.dtype), self.proposals)

    def append(self, samples: PyTree, filled: Array, allowed: Array) -> tuple[PyTree, Array, Array]:
        """Keep what is accepted of the first `allowed` proposals; count the draws, and what they took."""
        capacity, size = jax.tree.leaves(samples)[0].shape[0] - 1, len(self.is_accepted)
        allowed = jnp.minimum(allowed, size).astype(jnp.int32)
        is_accepted = materialize(lambda: self.is_accepted & (jnp.arange(size) < allowed))
        if capacity == 1:
            first = jnp.min(jnp.where(is_accepted, jnp.arange(size, dtype=jnp.int32), size))
            samples = select(first < size, jax.tree.map(lambda x: x[first][None], self.proposals), samples)
            return samples, (first < size).astype(jnp.int32), jnp.minimum(first + 1, allowed)

        rank, room = running_count(is_accepted), capacity - filled
        # The rest go to the spare slot, since skipping them would cost a mispredicted branch each.
        slots = jnp.where(is_accepted & (rank <= room), filled + rank - 1, capacity)
        samples = jax.tree.map(lambda kept, new: kept.at[slots].set(new, **IN_RANGE), samples, self.proposals)
        num_used = jnp.sum(rank < room, dtype=jnp.int32) + 1
        return samples, jnp.minimum(rank[-1], room), jnp.minimum(num_used, allowed)


class PackedRound(NamedTuple):
    """A round of scalar proposals, of which so few are rejected that its draws are made side by side.

    Attributes:
        draws: A block, whose first `num_draws` are the accepted proposals.
        misses: For each rejected proposal, how many draws came before it. Spare entries exceed `num_draws`.
    """

    draws: Array
    num_draws: Array
    misses: Array
    num_evaluations: Array | int
    status: Array

    def room(self, num_samples: int) -> Array:
        """A buffer for the draws, with a spare block."""
        return jnp.zeros(num_samples + self.draws.shape[0], self.draws.dtype)

    def append(self, samples: Array, filled: Array, allowed: Array) -> tuple[Array, Array, Array]:
        """As for a `Round`, but the whole is taken if any proposal is `allowed`."""
        room = len(samples) - len(self.draws) - filled
        num_kept = jnp.minimum(self.num_draws, room) * (allowed > 0)
        num_missed = jnp.sum((self.misses <= self.num_draws) & (self.misses < room), dtype=jnp.int32)
        samples = written_at(samples, self.draws, filled)
        return samples, num_kept, num_kept + num_missed * (allowed > 0)


class Progress(NamedTuple):
    """The totals over all rounds so far."""

    num_accepted: Array
    num_proposals: Array
    num_evaluations: Array
    status: Array


def check_budget(max_proposals: int | None, num_samples: int) -> int | None:
    """Require a budget, if there is one, to allow a proposal for each draw."""
    return None if max_proposals is None else check_size("max_proposals", max_proposals, num_samples)


def block_size(example: PyTree, num_samples: int, max_proposals: int | None) -> int:
    """How many proposals like `example` make a round: enough to repay its overhead, but little waste."""
    widest = max(math.prod(leaf.shape) for leaf in jax.tree.leaves(example))
    fitting = max(backend.block_elements() // max(widest, 4), 16)
    # A budget far above the request foretells a low acceptance rate.
    wanted = max(
        num_samples // backend.on_cpu_else(16, 1),
        min(4 * num_samples, 64),
        (max_proposals or 0) >> 14,
        16,
    )
    return backend.even(min(wanted, fitting))


def collect(
    key: Array,
    play: Callable[[Array, Array, T, Array], tuple[Round | PackedRound, T]],
    state: T,
    *,
    num_samples: int,
    max_proposals: int | None,
    status: Array,
    num_evaluations: Array | int = 0,
    has_envelope: Array | bool = True,
    usual_rounds: int | None = None,
) -> tuple[PyTree, Progress, T]:
    """Call `play(key, round_index, state, is_running)` until there are enough draws or the run fails.

    Under `vmap` a run that has ended is played along with the others, and should keep its state.
    `status` and `num_evaluations` are those of the set-up, and `has_envelope` whether it came to an end.

    Returns:
        The accepted proposals in order, with the invalid marker for any that are missing or cannot be
        trusted; the totals; and the last state.
    """
    play = jax.jit(play)  # traced once, for its shapes and then in the loop
    first = jnp.int32(0)
    example = jax.eval_shape(play, key, first, state, jnp.bool_(True))[0]
    # The default budget stops short of what an int32 can count, unless the request itself is of that order.
    budget = count_array(max_proposals or max(2**30, 100 * num_samples))
    zero = jnp.zeros((), budget.dtype)

    def is_running(progress: Progress) -> Array:
        allowed = budget
        if max_proposals is None:
            earned = min(2 * PATIENCE * num_samples, 10**6) + float(PATIENCE) * progress.num_accepted
            allowed = jnp.minimum(budget, earned)
        is_short = progress.num_accepted < num_samples
        return is_short & (progress.num_proposals < allowed) & ~is_fatal(progress.status) & has_envelope

    def unfinished(carry: tuple[Array, PyTree, Progress, T]) -> Array:
        index, _, progress, _ = carry
        return cast(Array, in_any_run(is_running(progress)) & (index < 2**31 - 1))

    def step(carry: tuple[Array, PyTree, Progress, T]) -> tuple[Array, PyTree, Progress, T]:
        index, samples, progress, state = carry
        runs = is_running(progress)
        block, state = play(key_at(key, index), index, state, runs)
        allowed = (budget - progress.num_proposals) * runs
        samples, num_kept, num_used = block.append(samples, progress.num_accepted, allowed)
        progress = Progress(
            progress.num_accepted + num_kept,
            progress.num_proposals + num_used.astype(zero.dtype),
            progress.num_evaluations + jnp.asarray(block.num_evaluations, zero.dtype) * runs,
            progress.status | block.status * runs,
        )
        return index + 1, samples, progress, state

    samples = example.room(num_samples)
    progress = Progress(first, zero, jnp.asarray(num_evaluations, zero.dtype), status)
    carry = first, samples, progress, state
    _, samples, progress, state = loops.while_loop(unfinished, step, carry, usual_rounds)
    samples = jax.tree.map(lambda leaf: leaf[:num_samples], samples)
    has_failed = is_fatal(progress.status) | jnp.logical_not(has_envelope)
    status = progress.status | flag(
        (progress.num_accepted < num_samples) & ~has_failed, Status.BUDGET_EXHAUSTED
    )
    samples = invalidate((jnp.arange(num_samples) >= progress.num_accepted) | has_failed, samples)
    return samples, progress._replace(status=status), state
