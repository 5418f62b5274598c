"""Many independent runs, in batches that bound memory, on one device or many."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike

from jmc import backend
from jmc.autodiff.closure import closure_convert
from jmc.backend.batches import array_sizes, map_in_batches
from jmc.core.arguments import check_callable, check_key, check_size, require
from jmc.core.callers import users_line
from jmc.core.trees import PyTree
from jmc.execution.compilation import compiled

T = TypeVar("T")

_RBG_NOTICE = (
    "under vmap, rbg and unsafe_rbg keys draw a whole batch from its first key, so replicate does their runs "
    "one at a time. To vectorise them use a threefry2x32 or philox4x32 key; pass batch_size=1 to accept this"
)


def replicate(
    fn: Callable[[Array], T],
    key: Array,
    num_runs: int,
    *,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    first_run: ArrayLike = 0,
) -> T:
    """Do many independent runs of `fn`, and stack their results along a new first axis.

    Run i is `fn(jax.random.fold_in(key, i))`, whatever the batch size or the devices. An `rbg` key can
    keep that promise only if runs are not vectorised, so they are not, and there is a warning.

    Args:
        fn: One run: a function of a key that returns a pytree.
        key: A PRNG key.
        num_runs: How many runs.
        batch_size: At most this many runs are vectorised together on a device. By default a batch's largest
            array fits the cache of a CPU, or holds 2^22 numbers on an accelerator.
        mesh: Devices to share the runs among. The runs need not divide evenly.
        first_run: The index of the first run, for doing a long experiment in parts. It may be traced.

    >>> import jax, jmc
    >>> jmc.replicate(lambda key: jax.random.normal(key, (3,)), jax.random.key(0), 1000).shape
    (1000, 3)
    """
    check_callable("fn", fn, "key")
    check_key(key)
    num_runs = check_size("num_runs", num_runs)
    require(
        lambda first: 0 <= int(first) <= 2**32 - num_runs,
        "runs are numbered from 0 to 2^32 - 1",
        first_run=first_run,
    )
    size = None if batch_size is None else check_size("batch_size", batch_size)
    if _is_rbg(key) and num_runs > 1 and size != 1:
        warnings.warn(_RBG_NOTICE, stacklevel=users_line()[2])
    with backend.compiling_for(mesh, key):
        return cast(
            T, compiled(_replicate, (key, jnp.asarray(first_run, jnp.uint32)), fn, num_runs, size, mesh)
        )


def _is_rbg(key: Array) -> bool:
    return "rbg" in str(jax.random.key_impl(key))


def _replicate(
    start: tuple[Array, Array],
    fn: Callable[[Array], T],
    num_runs: int,
    batch_size: int | None,
    mesh: Mesh | None,
) -> PyTree:
    key, first = start
    run = jax.jit(lambda run_key: fn(run_key))  # traced once, to be measured and then vectorised

    def run_range(key: Array, first: Array, count: int) -> PyTree:
        def run_at(offset: Array) -> T:
            return cast(T, run(jax.random.fold_in(key, first + offset)))

        offsets, size = jnp.arange(count, dtype=jnp.uint32), batch_size or fitting_batch_size(run, key)
        return jax.lax.map(run_at, offsets) if _is_rbg(key) else map_in_batches(run_at, offsets, size)

    if mesh is None:
        return run_range(key, first, num_runs)
    devices = backend.flat_mesh(mesh)
    share = -(-num_runs // devices.size)

    def run_share(key: Array, first: Array) -> PyTree:
        return run_range(key, first + jax.lax.axis_index(backend.AXIS).astype(jnp.uint32) * share, share)

    whole, split = PartitionSpec(), PartitionSpec(backend.AXIS)
    results = jax.shard_map(run_share, mesh=devices, in_specs=whole, out_specs=split, check_vma=False)
    return jax.tree.map(lambda leaf: leaf[:num_runs], results(key, first))


def within_memory(fn: Callable[[], T], max_runs: int) -> T:
    """`fn()`, but a `vmap` around it takes at most `max_runs` at a time. It must not be differentiated."""
    converted, closed_over = closure_convert(fn)

    def bounded(run: Callable[..., Any], max_runs: int) -> Callable[..., Any]:
        wrapped = jax.custom_batching.custom_vmap(run)

        @wrapped.def_vmap
        def in_batches(num_runs: int, is_batched: list[bool], *values: Any) -> Any:
            def run_all(*values: Any) -> Any:
                def run_one(own: list[Any]) -> Any:
                    return run(
                        *(x if x is not None else shared for x, shared in zip(own, values, strict=True))
                    )

                own = [x if batched else None for x, batched in zip(values, is_batched, strict=True)]
                return map_in_batches(run_one, own, max_runs)

            outputs = bounded(run_all, max(max_runs // num_runs, 1))(*values)
            return outputs, jax.tree.map(lambda _: True, outputs)

        return wrapped

    return cast(T, bounded(lambda *values: converted(values), max_runs)(*closed_over))


def fitting_batch_size(fn: Callable[..., Any], *example: PyTree) -> int:
    """How many calls like `fn(*example)` to vectorise, so that the largest array suits the backend."""
    largest = max(array_sizes(jax.make_jaxpr(lambda *args: fn(*args))(*example)), default=1)
    return max(1, backend.block_elements() // max(largest, 1))


def side_by_side(
    fn: Callable[[Array, PyTree], T], keys: Array, shared: PyTree, *, batch_size: int, mesh: Mesh | None
) -> T:
    """`fn(keys, shared)`, for an `fn` that vectorises its own runs, one for each key. It has no derivative.

    It is given at most `batch_size` keys at a time, and its results have a first axis of runs. A `vmap` over
    the keys alone just gives it more runs.
    """

    def in_batches(keys: Array, shared: PyTree) -> T:
        num_batches = -(-len(keys) // batch_size)
        if num_batches == 1:
            return fn(keys, shared)
        batches = jax.lax.map(
            lambda keys: fn(keys, shared), _padded(keys, num_batches).reshape(num_batches, -1)
        )
        return cast(T, jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[: len(keys)], batches))

    run = backend.with_more_runs_under_vmap(in_batches)
    if mesh is None:
        return cast(T, run(keys, shared))
    devices, split = backend.flat_mesh(mesh), PartitionSpec(backend.AXIS)
    run = jax.shard_map(
        run, mesh=devices, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=False
    )
    return cast(T, jax.tree.map(lambda leaf: leaf[: len(keys)], run(_padded(keys, devices.size), shared)))


def _padded(keys: Array, divisor: int) -> Array:
    """The keys, with repeats until their number is a multiple of `divisor`."""
    return keys[jnp.arange(len(keys) + -len(keys) % divisor) % len(keys)]
