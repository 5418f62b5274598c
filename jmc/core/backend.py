"""The sizes and device layouts that suit the hardware."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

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


def stored(loop_index: Array, compute: Callable[[], T]) -> T:
    """`compute()`, written to memory once. `loop_index` is any traced integer that is not negative.

    XLA's CPU compiler would otherwise repeat the work inside each consumer, random bits included, and without
    vector instructions wherever the consumer also gathers. It does not fuse across a conditional.
    """
    if not on_cpu():
        return compute()
    compute = jax.jit(compute)
    shapes = jax.eval_shape(compute)
    result: T = jax.lax.cond(loop_index >= 0, compute, lambda: jax.tree.map(jnp.zeros_like, shapes))
    return result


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
