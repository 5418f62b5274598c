"""Steering what XLA fuses, hoists and unrolls."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jmc.backend import loops
from jmc.backend.hardware import equal_share, on_cpu, on_tpu
from jmc.backend.programs import CONTROL_FLOW, equations

T = TypeVar("T")


def materialize(compute: Callable[[], T]) -> T:
    """`compute()`, written to memory once.

    XLA's CPU compiler would otherwise repeat the work inside each consumer, random bits included, and without
    vector instructions wherever the consumer also gathers. It does not fuse across a conditional.
    """
    if not on_cpu():
        return compute()
    compute = cast(Callable[[], T], jax.jit(compute))
    shapes = jax.eval_shape(compute)
    is_due = jax.lax.optimization_barrier(True)
    return loops.cond(is_due, compute, lambda: jax.tree.map(jnp.zeros_like, shapes))


def materialize_pair(compute: Callable[[], tuple[Array, Array]]) -> tuple[Array, Array]:
    """Two arrays of uint32 of one shape, materialized by one loop, so that the work they share is done once.

    A CPU's loop writes one array, so the two travel as the parts of a complex number.
    """
    if not on_cpu():
        return compute()
    cast = jax.lax.bitcast_convert_type
    both = materialize(lambda: jax.lax.complex(*(cast(words, jnp.float32) for words in compute())))
    return cast(both.real, jnp.uint32), cast(both.imag, jnp.uint32)


def key_at(key: Array, index: ArrayLike) -> Array:
    """`jax.random.fold_in(key, index)`, for the counter of a loop.

    On a CPU, XLA would hoist each round of the cipher's key schedule out of the loop, as a kernel of its own.
    """
    if not on_cpu():
        return jax.random.fold_in(key, index)
    data, index = jax.lax.optimization_barrier((jax.random.key_data(key), jnp.asarray(index)))
    return jax.random.fold_in(jax.random.wrap_key_data(data, impl=jax.random.key_impl(key)), index)


def rarely(is_needed: Array, fn: Callable[[T], T], operand: T) -> T:
    """`fn(operand)`, where `fn` changes nothing unless `is_needed`.

    A loop of one turn or none spares the pass over memory. But a GPU would wait longer for the host.
    """
    if not (on_cpu() or on_tpu()):
        return fn(operand)
    with loops.usually(1):
        return loops.fori_loop(0, is_needed.astype(jnp.int32), lambda _, x: fn(x), operand)


def repeat(first: ArrayLike, end: ArrayLike, body: Callable[[Array, T], T], carry: T, max_turns: int) -> T:
    """`fori_loop` with bounds that may be traced, and are at most `max_turns` apart.

    An accelerator would wait for the host at every turn, so it takes them all and discards the spare ones.
    """
    if on_cpu():
        with loops.usually(max_turns):
            return loops.fori_loop(first, end, body, carry)
    body = jax.jit(body)

    def turn(offset: Array, carry: T) -> T:
        new = body(first + offset, carry)
        return cast(T, jax.tree.map(functools.partial(jnp.where, first + offset < end), new, carry))

    unroll = equal_share(max_turns, steps_to_unroll(body, jnp.asarray(first), carry))
    return loops.fori_loop(0, max_turns + -max_turns % unroll, turn, carry, unroll=unroll)


def repeat_until(is_done: Callable[[T], Array], body: Callable[[T], T], carry: T, max_turns: int) -> T:
    """Apply `body` at most `max_turns` times. It must change nothing once the carry `is_done`.

    A GPU would wait for the host at every turn, so it takes them all.
    """
    if not (on_cpu() or on_tpu()):
        return loops.fori_loop(0, max_turns, lambda _, carry: body(carry), carry)

    def goes_on(both: tuple[Array, T]) -> Array:
        return (both[0] < max_turns) & ~is_done(both[1])

    return loops.while_loop(goes_on, lambda both: (both[0] + 1, body(both[1])), (jnp.int32(0), carry), 8)[1]


def steps_to_unroll(step: Callable[..., Any], *example: Any) -> int:
    """How many turns of a loop over `step` to write out as one.

    On an accelerator a launch costs more than a cheap step's arithmetic, and XLA fuses only within a turn. A
    costly step would gain nothing, and take as many times longer to compile.
    """
    if on_cpu():
        return 1
    traced = list(equations(jax.make_jaxpr(step)(*example)))
    if on_tpu() and any("float64" in str(result.aval) for eq in traced for result in eq.outvars):
        return 1  # emulated, and so never cheap
    names = [equation.primitive.name for equation in traced]
    return 1 if CONTROL_FLOW.keys() & names else min(max(2000 // len(names), 1), 10)
