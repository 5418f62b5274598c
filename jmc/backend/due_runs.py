"""Work that only some runs of a `vmap` need, such as resampling. A CPU skips the others."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jmc.backend import loops
from jmc.backend.fusion import rarely
from jmc.backend.hardware import on_cpu
from jmc.backend.indexing import row_at

T = TypeVar("T")

# Runs are visited in turn if one has an array of so many numbers. That was quicker for filters of this size.
MIN_SIZE = 256


def where_due(is_due: Array, fn: Callable[..., T], operand: T, *args: Any) -> T:
    """`fn(operand, *args)`, where `fn` changes nothing unless `is_due`, and closes over no traced value.

    Under `vmap`, `rarely` does the work of all runs if one needs it. Here a CPU visits just those that do.
    """
    is_large = max(math.prod(jnp.shape(leaf)) for leaf in jax.tree.leaves(operand)) >= MIN_SIZE
    if not (on_cpu() and is_large) or loops.tracks_variation():
        return rarely(is_due, lambda x: fn(x, *args), operand)
    one_run = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), (is_due, operand, args))
    return cast(T, row_at(_with_runs_as_rows(functools.partial(_update_due_rows, fn))(*one_run), 0))


def map_where(fn: Callable[..., Array], is_needed: Array, *rows: Array) -> Array:
    """The int32 `fn` of each row where `is_needed`, and 0 elsewhere.

    A CPU takes the rows in turn and skips the others, which are nearly all. `vmap` would turn that skip into
    a `where`, and leave a TPU an axis too short for its tiles, so its runs are made into more rows.
    """

    def if_needed(row: tuple[Array, ...]) -> Array:
        return loops.cond(row[0], lambda: fn(*row[1:]), lambda: jnp.int32(0))

    def by_row(*arrays: Array) -> Any:
        if on_cpu():
            return jax.lax.map(if_needed, arrays)
        return jnp.where(arrays[0], jax.vmap(fn)(*arrays[1:]), 0)

    return cast(Array, _with_runs_as_rows(by_row)(*jax.lax.stop_gradient((is_needed, *rows))))


def _with_runs_as_rows(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn`, whose arrays in and out have a first axis of rows. `vmap` merges its own axis with that one."""
    wrapped = jax.custom_batching.custom_vmap(fn)

    @wrapped.def_vmap
    def batched(num_runs: int, is_batched: list[Any], *inputs: Any) -> tuple[Any, Any]:
        def merged(leaf: Array, has_runs: bool) -> Array:
            whole = leaf if has_runs else jnp.broadcast_to(leaf, (num_runs, *leaf.shape))
            return jax.lax.collapse(whole, 0, 2)

        def split(leaf: Array) -> Array:
            return leaf.reshape(num_runs, len(leaf) // num_runs, *leaf.shape[1:])

        results = wrapped(*jax.tree.map(merged, list(inputs), list(is_batched)))
        return jax.tree.map(split, results), jax.tree.map(lambda _: True, results)

    return wrapped


def _update_due_rows(fn: Callable[..., T], is_due: Array, operands: T, args: Any) -> T:
    due = jnp.nonzero(is_due, size=len(is_due))[0] if len(is_due) > 1 else None

    def update(turn: Array, operands: T) -> T:
        index = 0 if due is None else due[turn]
        new = fn(row_at(operands, index), *row_at(args, index))
        write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
        return cast(T, jax.tree.map(write, operands, new))

    with loops.usually(1):
        return loops.fori_loop(0, jnp.sum(is_due, dtype=jnp.int32), update, operands)
