"""The sizes and device layouts that suit the hardware."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

T = TypeVar("T")

AXIS = "runs"
_SHARDY = "jax_use_shardy_partitioner"


def on_cpu() -> bool:
    """Whether programs are being traced for a CPU. Every choice of layout or block size asks here."""
    return jax.default_backend() == "cpu"


def block_elements() -> int:
    """How many numbers one array of a loop's body should hold: cache-sized, or enough to fill a GPU."""
    return 2**17 if on_cpu() else 2**24


def even(size: int) -> int:
    """`size`, rounded up to divide among a CPU's threads. A loop with unequal shares is not vectorised."""
    return size + -size % 4


def stored(compute: Callable[[], T]) -> T:
    """`compute()`, written to memory once.

    XLA's CPU compiler would otherwise repeat the work inside each consumer, random bits included, and without
    vector instructions wherever the consumer also gathers. It does not fuse across a conditional.
    """
    if not on_cpu():
        return compute()
    compute = jax.jit(compute)
    shapes = jax.eval_shape(compute)
    result: T = jax.lax.cond(
        jax.lax.optimization_barrier(True), compute, lambda: jax.tree.map(jnp.zeros_like, shapes)
    )
    return result


def stored_pair(compute: Callable[[], tuple[Array, Array]]) -> tuple[Array, Array]:
    """Two arrays of uint32 of one shape, `stored` by one loop, so that the work they share is done once.

    A CPU's loop writes one array, so the two travel as the parts of a complex number.
    """
    if not on_cpu():
        return compute()
    cast = jax.lax.bitcast_convert_type
    both = stored(lambda: jax.lax.complex(*(cast(words, jnp.float32) for words in compute())))
    return cast(both.real, jnp.uint32), cast(both.imag, jnp.uint32)


def key_at(key: Array, index: ArrayLike) -> Array:
    """`jax.random.fold_in(key, index)`, for the counter of a loop.

    XLA would hoist each round of the cipher's key schedule out of the loop, and compile it as a kernel.
    """
    data, index = jax.lax.optimization_barrier((jax.random.key_data(key), jnp.asarray(index)))
    return jax.random.fold_in(jax.random.wrap_key_data(data, impl=jax.random.key_impl(key)), index)


def flat_mesh(mesh: Mesh) -> Mesh:
    """The devices of `mesh` along one axis, `AXIS`."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh; got {type(mesh).__name__}")
    return Mesh(mesh.devices.reshape(-1), (AXIS,))


@contextlib.contextmanager
def compiling_for(mesh: Mesh | None, key: Array) -> Iterator[None]:
    """The context in which to build a program that uses `key` and shares its work over `flat_mesh(mesh)`."""
    with contextlib.ExitStack() as undo:
        if mesh is not None:
            devices, is_under_jit = flat_mesh(mesh), isinstance(jnp.add(0, 0), jax.core.Tracer)
            if not jax.sharding.get_abstract_mesh().empty:  # the caller has set a mesh with other axes
                abstract = jax.sharding.use_abstract_mesh
                undo.enter_context(abstract(devices.abstract_mesh) if is_under_jit else jax.set_mesh(devices))
            if devices.size > 1 and "philox" in str(jax.random.key_impl(key)) and shardy_refuses_philox():
                if is_under_jit:  # which compiles later, out of our reach
                    raise ValueError(
                        f"JAX {jax.__version__} cannot compile a Philox key for several devices under jit. "
                        f'Call this outside jit, use JAX 0.12, or run jax.config.update("{_SHARDY}", False)'
                    )
                undo.enter_context(without_shardy())
        yield


def shardy_refuses_philox() -> bool:
    """Whether the partitioner in force fails on Philox's multiplication, as the default does in JAX 0.10."""
    return jax.__version_info__ < (0, 12) and bool(jax.config.values[_SHARDY])


@contextlib.contextmanager
def without_shardy() -> Iterator[None]:
    """Partition programs with GSPMD for a while."""
    before = jax.config.values[_SHARDY]
    jax.config.update(_SHARDY, False)
    try:
        yield
    finally:
        jax.config.update(_SHARDY, before)
