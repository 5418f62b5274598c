"""Mapping a function over many inputs without holding all of its work in memory at once."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmc.backend import loops
from jmc.backend.hardware import on_cpu_else
from jmc.backend.programs import dependent_equations, inner_programs

# Batches save little unless some array inside a function is this many times larger than its inputs.
MIN_SAVING = 4


def vmap_in_batches(fn: Callable[..., Any], in_axes: Any = 0, out_axes: Any = 0) -> Callable[..., Any]:
    """`jax.vmap`, but in batches if `fn` makes large arrays, as a likelihood of many rows of data does.

    Otherwise memory would grow as the number of inputs times the number of rows.
    """
    whole = jax.jit(jax.vmap(fn, in_axes, out_axes), inline=True)  # traced once, to be measured and then run

    def mapped(*args: Any) -> Any:
        program = jax.make_jaxpr(whole)(*args)
        largest = max(array_sizes(program), default=0)
        passed = sum(math.prod(x.shape) for x in (*program.in_avals, *program.out_avals))
        allowed = max(on_cpu_else(2**22, 2**26), MIN_SAVING * passed)
        if largest <= allowed:
            return whole(*args)
        return _in_batches(fn, in_axes, out_axes, args, num_batches=-(-largest // allowed))

    return mapped


def _in_batches(
    fn: Callable[..., Any], in_axes: Any, out_axes: Any, args: tuple[Any, ...], num_batches: int
) -> Any:
    leaves, structure = jax.tree.flatten(args)
    axes = _axis_of_each_leaf(tuple(in_axes) if isinstance(in_axes, list) else in_axes, args)
    columns = {i: jnp.moveaxis(leaves[i], axis, 0) for i, axis in enumerate(axes) if axis is not None}
    count = len(next(iter(columns.values())))

    @jax.checkpoint  # so that a derivative does not keep every batch's work either
    def of_one(own: dict[int, Array]) -> Any:
        return fn(*jax.tree.unflatten(structure, [own.get(i, leaf) for i, leaf in enumerate(leaves)]))

    stacked = map_in_batches(of_one, columns, max(count // num_batches, 1))
    results = zip(jax.tree.leaves(stacked), _axis_of_each_leaf(out_axes, stacked), strict=True)
    placed = [leaf[0] if axis is None else jnp.moveaxis(leaf, 0, axis) for leaf, axis in results]
    return jax.tree.unflatten(jax.tree.structure(stacked), placed)


def _axis_of_each_leaf(axes: Any, tree: Any) -> list[int | None]:
    """`axes` is a prefix of `tree`, as `jax.vmap` takes it."""
    prefix: Any
    given, prefix = jax.tree.flatten(axes, is_leaf=lambda axis: axis is None)
    branches = prefix.flatten_up_to(tree)
    return [axis for axis, branch in zip(given, branches, strict=True) for _ in jax.tree.leaves(branch)]


def map_in_batches(fn: Callable[[Any], Any], inputs: Any, batch_size: int) -> Any:
    """Map `fn` over the first axis of `inputs`, at most `batch_size` at a time.

    The last batch is padded with repeats, so that `fn` is compiled once and not again for a remainder.
    """
    count = jax.tree.leaves(inputs)[0].shape[0]
    num_batches = -(-count // batch_size)
    if num_batches == 1:
        return jax.vmap(fn)(inputs)
    size = -(-count // num_batches)
    padded = num_batches * size

    def split(leaf: Array) -> Array:
        if padded > count:
            leaf = jnp.concatenate([leaf, leaf[: padded - count]])
        return leaf.reshape(num_batches, size, *leaf.shape[1:])

    outputs = jax.lax.map(jax.vmap(fn), jax.tree.map(split, inputs))
    return jax.tree.map(lambda leaf: leaf.reshape(padded, *leaf.shape[2:])[:count], outputs)


def with_more_runs_under_vmap(fn: Callable[[Array, Any], Any]) -> Callable[[Array, Any], Any]:
    """`fn(runs, shared)`, where `runs` and every result have a first axis of runs.

    `vmap` would put its own axis outside `fn`'s, which then may be too short to vectorise. So where it maps
    only `runs`, the two axes are merged.
    """
    if loops.tracks_variation():
        return fn
    wrapped = jax.custom_batching.custom_vmap(fn)

    @wrapped.def_vmap
    def batched(count: int, is_batched: list[Any], runs: Array, shared: Any) -> tuple[Any, Any]:
        if any(jax.tree.leaves(is_batched[1])):
            axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, tuple(is_batched))
            results = jax.vmap(fn, axes)(runs, shared)
        else:
            merged = wrapped(runs.reshape(-1, *runs.shape[2:]), shared)
            results = jax.tree.map(lambda leaf: leaf.reshape(*runs.shape[:2], *leaf.shape[1:]), merged)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def array_sizes(program: Any) -> Iterator[int]:
    """The size of every array that a traced program computes from its inputs, inner programs included."""
    for equation in dependent_equations(program):
        for variable in equation.outvars:
            yield math.prod(getattr(variable.aval, "shape", ()))
        for inner in inner_programs(equation):
            yield from array_sizes(inner)


@jax.custom_batching.custom_vmap
def in_any_run(condition: Array) -> Array:
    """`condition`; or under `vmap`, whether it holds in any run.

    All runs then take the same branch or the same number of turns, and JAX need not compute both outcomes.
    """
    return jnp.any(condition)


@in_any_run.def_vmap
def _in_any_of_a_batch(num_runs: int, is_batched: Any, condition: Array) -> tuple[Array, bool]:
    return in_any_run(jnp.any(condition)), False
