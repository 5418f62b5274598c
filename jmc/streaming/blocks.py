"""The loop that takes any number of draws in fixed memory: draw a block, summarise it, merge."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jmc import backend
from jmc.autodiff.rules import detached
from jmc.backend import loops
from jmc.core.trees import PyTree
from jmc.execution.batching import fitting_batch_size, within_memory
from jmc.streaming.moments import RunningMoments
from jmc.streaming.pareto_tail import Extremes
from jmc.streaming.sums import CompensatedSum

T = TypeVar("T")

# Below this, the work of merging outweighs that of a block, however large a draw is.
MIN_BLOCK = 32


def zeros_of(types: PyTree) -> PyTree:
    """Zeros of these shapes and dtypes: an example on which to trace a function of one draw."""
    return jax.tree.map(jnp.zeros_like, types)


def block_size(work: Callable[[PyTree], Any], draw: PyTree) -> int:
    """How many draws a block should hold, so that the largest array of `work(draw)` suits the hardware."""
    numbers = sum(leaf.size for leaf in jax.tree.leaves(draw))
    return max(min(fitting_batch_size(work, draw), backend.block_elements() // max(numbers, 1)), MIN_BLOCK)


@dataclasses.dataclass(frozen=True)
class Blocks:
    """A division of `total` items into `count` blocks of one `size`; the last may be padded."""

    total: int
    count: int
    size: int

    @staticmethod
    def of(total: int, max_size: int) -> "Blocks":
        """Blocks of about `max_size` at most: with no padding if that can be had, and else with little."""
        fewest = -(-total // max_size)
        even_counts = (
            n
            for n in range(fewest, min(2 * fewest, fewest + 1000))
            if total % n == 0 and total // n == backend.even(total // n)
        )
        size = -(-total // next(even_counts, fewest))
        size = backend.even(size) if size > MIN_BLOCK else size
        count = -(-total // size)
        if count >= 2**31:
            raise ValueError(f"num_samples is too large to finish: it needs {count} blocks")
        return Blocks(total, count, size)

    def is_real(self, index: Array) -> Array | None:
        """Which items of a block are not padding; None if no block has any."""
        last = self.total - (self.count - 1) * self.size
        return None if last == self.size else (index < self.count - 1) | (jnp.arange(self.size) < last)


def stream(summarise: Callable[[Array], T], num_blocks: int) -> T:
    """Merge `summarise(0)`, `summarise(1)` and so on, each a pytree of running statistics.

    Derivatives come from a second pass. Given the merged result, each block's part in them stands alone, so
    reverse mode keeps only a block's number, and draws it again.
    """
    if num_blocks <= backend.on_cpu_else(1, 0):
        return summarise(jnp.uint32(0))
    block, indices = cast(Callable[[Array], T], jax.jit(summarise)), jnp.arange(num_blocks, dtype=jnp.uint32)

    def step(so_far: T, index: Array) -> tuple[T, None]:
        return merged(so_far, block(index)), None

    def run() -> T:
        if num_blocks == 1:
            return block(indices[0])
        empty: T = emptied(jax.eval_shape(block, indices[0]))
        return loops.scan(step, empty, indices)[0]

    # One run's blocks may fill an accelerator, where a user's vmap would multiply them beyond its memory.
    total, inputs = detached(
        backend.on_cpu_else(run, lambda: within_memory(run, 8 * fitting_batch_size(block, indices[0])))
    )
    if not inputs:
        return total

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def shares(index: Array) -> list[Array]:
        return [
            part.share_in(whole)
            for part, whole in zip(_moments_in(block(index)), _moments_in(total), strict=True)
        ]

    def add(sums: list[Array], index: Array) -> tuple[list[Array], None]:
        return jax.tree.map(jnp.add, sums, shares(index)), None

    sums = iter(loops.scan(add, zeros_of(jax.eval_shape(shares, indices[0])), indices)[0])
    differentiable: T = jax.tree.map(
        lambda part: part.moving_with(next(sums)) if isinstance(part, RunningMoments) else part,
        total,
        is_leaf=_is_summary,
    )
    return differentiable


def merged(so_far: T, block: T) -> T:
    """Merge two pytrees of running statistics."""
    return cast(T, jax.tree.map(lambda a, b: a.merge(b), so_far, block, is_leaf=_is_summary))


def emptied(summary: T) -> T:
    """The summary of no draws. Only the shapes of `summary` are read, so it is never computed."""
    return cast(T, jax.tree.map(lambda part: part.emptied(), summary, is_leaf=_is_summary))


def _moments_in(summary: PyTree) -> list[RunningMoments]:
    return [
        part for part in jax.tree.leaves(summary, is_leaf=_is_summary) if isinstance(part, RunningMoments)
    ]


def _is_summary(node: Any) -> bool:
    return isinstance(node, RunningMoments | Extremes | CompensatedSum)
