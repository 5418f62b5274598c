"""Applying a step many times, as a trajectory applies its leapfrog step."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jmc.backend import loops
from jmc.backend.fusion import repeat, steps_to_unroll
from jmc.backend.hardware import equal_share, on_cpu, on_tpu

T = TypeVar("T")

# A GPU takes so many steps between two waits for the host.
STEPS_PER_WAIT = 8


def iterate(step: Callable[[T], T], carry: T, count: Array | int) -> T:
    """Apply `step` `count` times, which may be traced."""
    if isinstance(count, int):
        return _static(jax.jit(step), carry, count)
    if loops.tracks_variation():
        return _traced(step, carry, count)
    program, shapes = jax.make_jaxpr(step, return_shape=True)(carry)

    def converted(values: list[Any], carry: T) -> T:
        results = jax.core.eval_jaxpr(program.jaxpr, values, *jax.tree.leaves(carry))
        return cast(T, jax.tree.unflatten(jax.tree.structure(shapes), results))

    return cast(T, _with_runs_last(converted)(list(program.consts), carry, count))


def _with_runs_last(step: Callable[[list[Any], T], T]) -> Any:
    """The loop over `step(values, carry)`. Under `vmap`, JAX would put the axis of runs first inside it.

    Many runs of a short vector vectorise only with that axis last, as they have it outside the loop.
    """

    def plain(values: list[Any], carry: T, count: Array) -> T:
        return _traced(lambda carry: step(values, carry), carry, count)

    loop = jax.custom_batching.custom_vmap(plain)

    @loop.def_vmap
    def batched(num_runs: int, is_batched: Any, values: list[Any], carry: T, count: Array) -> tuple[T, T]:
        axes = jax.tree.map(lambda has_runs: 0 if has_runs else None, tuple(is_batched))
        all_batched: T = jax.tree.map(lambda _: True, carry)
        longest = max(leaf.size for leaf in jax.tree.leaves(carry)) // num_runs
        if axes[2] is not None or num_runs < longest:
            return jax.vmap(plain, axes, axis_size=num_runs)(values, carry, count), all_batched
        columns = jax.vmap(lambda x: x, (axes[1],), -1, axis_size=num_runs)(carry)
        step_all = jax.vmap(step, (axes[0], -1), -1)
        columns = _traced(lambda columns: step_all(values, columns), columns, count)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), columns), all_batched

    return loop


def _static(step: Callable[[T], T], carry: T, count: int) -> T:
    """Cheap steps are written out, so that an accelerator fuses them with each other and with the caller."""
    unroll = steps_to_unroll(step, carry)
    if count > unroll:
        return loops.fori_loop(
            0, count, lambda _, carry: step(carry), carry, unroll=equal_share(count, unroll)
        )
    for _ in range(count):
        carry = step(carry)
    return carry


def _traced(step: Callable[[T], T], carry: T, count: Array) -> T:
    """A GPU would wait for the host at every turn. So it takes several, and discards the spare ones."""
    step, start = jax.jit(step), jnp.zeros_like(count)

    def one(both: tuple[Array, T]) -> tuple[Array, T]:
        return both[0] + 1, step(both[1])

    def several(both: tuple[Array, T]) -> tuple[Array, T]:
        done, carry = both
        return done + STEPS_PER_WAIT, repeat(done, count, lambda _, carry: step(carry), carry, STEPS_PER_WAIT)

    if on_cpu() or on_tpu():
        return loops.while_loop(lambda both: both[0] < count, one, (start, carry), turns=16)[1]
    return loops.while_loop(lambda both: both[0] < count, several, several((start, carry)), turns=1)[1]
