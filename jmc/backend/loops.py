"""JAX's loops and conditional, as they must be called to work inside a user's `jax.shard_map`.

There the type of a value says over which axes of the mesh it varies, and a loop's carry must keep its type. A
sum that starts at zero does not, so these functions first give the start the type that the body will give it.
Elsewhere they are JAX's own.
"""

import contextlib
import math
import re
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

T = TypeVar("T")


def scan(body: Callable[[T, Any], tuple[T, Any]], carry: T, xs: Any = None, **options: Any) -> tuple[T, Any]:
    """`jax.lax.scan`."""
    if tracks_variation():
        body = jax.jit(body)
        carry = _settled(lambda carry: body(carry, jax.tree.map(_any_row, xs))[0], carry)
    return jax.lax.scan(body, carry, xs, **options)


def fori_loop(first: ArrayLike, end: ArrayLike, body: Callable[[Array, T], T], carry: T, **options: Any) -> T:
    """`jax.lax.fori_loop`."""
    if tracks_variation():
        body = jax.jit(body)
        carry = _settled(lambda carry: body(jnp.asarray(first), carry), carry)
    return cast(T, jax.lax.fori_loop(first, end, body, carry, **options))


def while_loop(goes_on: Callable[[T], Any], body: Callable[[T], T], carry: T, turns: int | None = None) -> T:
    """`jax.lax.while_loop`, `usually` of so many `turns`. If devices may stop apart, all its carry varies."""
    if tracks_variation():
        body = jax.jit(body)
        carry = _settled(lambda carry: varying_with(body(carry), goes_on(carry)), carry)
        body = _keeping_variation(body)
    with usually(turns):
        return jax.lax.while_loop(goes_on, body, carry)


def usually(turns: int | None) -> contextlib.AbstractContextManager[None]:
    """A context that marks a loop of unknown length as unlikely to take many more turns than these."""
    return contextlib.nullcontext() if turns is None else jax.named_scope(f"about_{turns}_turns")


def usual_turns(scopes: str) -> float:
    """The number of turns that `usually` gave a loop, read from the named scopes around it."""
    marks = re.findall(r"about_(\d+)_turns", scopes)
    return float(marks[-1]) if marks else math.inf


def cond(condition: ArrayLike, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`jax.lax.cond`, for branches without arguments."""
    if not tracks_variation():
        return cast(T, jax.lax.cond(condition, if_true, if_false))
    branches = [jax.jit(if_true), jax.jit(if_false)]
    types = [jax.eval_shape(branch) for branch in branches]

    def widened(branch: Callable[[], T]) -> Callable[[], T]:
        return lambda: jax.tree.map(lambda x, *like: varying_with(x, (like, condition)), branch(), *types)

    return cast(T, jax.lax.cond(condition, *map(widened, branches)))


def varying_with(tree: T, others: Any) -> T:
    """`tree`, marked as varying over each axis of the mesh over which any of `others` does."""
    wanted = frozenset().union(*map(_varying_axes, jax.tree.leaves(others)))

    def mark(leaf: Any) -> Any:
        missing = wanted - _varying_axes(leaf)
        return jax.lax.pcast(leaf, tuple(sorted(missing, key=str)), to="varying") if missing else leaf

    return cast(T, jax.tree.map(mark, tree) if wanted else tree)


def varying_as(fn: Callable[[T], Any], x: T) -> T:
    """`x`, marked as varying wherever `fn(x)` does. Else its gradient would be summed over devices."""
    return varying_with(x, jax.eval_shape(lambda: fn(x))) if tracks_variation() else x


def varying_everywhere(tree: T) -> T:
    """`tree`, marked as varying over every axis of the mesh."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    return varying_with(tree, [jax.lax.axis_index(axis) for axis in axes]) if tracks_variation() else tree


def varies_more(x: Array, other: Array) -> tuple[Any, ...]:
    """The axes of the mesh over which `x` varies and `other` does not."""
    return tuple(sorted(_varying_axes(x) - _varying_axes(other), key=str))


def largest_everywhere(x: Array) -> Array:
    """The largest of `x` over the axes of the mesh on which it varies, so that it no longer does."""
    axes = tuple(sorted(_varying_axes(x), key=str))
    return cast(Array, jax.lax.pmax(x, axes)) if axes else x


def agreed(condition: Array) -> Array:
    """Whether `condition` holds on every device on which it may differ."""
    return largest_everywhere((~condition).astype(jnp.int32)) == 0


def _settled(body: Callable[[T], T], carry: T) -> T:
    while True:
        wider: T = jax.tree.map(varying_with, carry, jax.eval_shape(body, carry))
        if all(map(lambda a, b: a is b, jax.tree.leaves(wider), jax.tree.leaves(carry))):
            return carry
        carry = wider


def _keeping_variation(body: Callable[[T], T]) -> Callable[[T], T]:
    """A part of the carry that varies at the start must go on doing so, even if `body` computes it afresh."""
    return lambda carry: jax.tree.map(varying_with, body(carry), carry)


def _any_row(rows: Any) -> Any:
    row = jnp.zeros_like(rows, shape=rows.shape[1:])
    return varying_with(row, rows)


def _varying_axes(x: Any) -> frozenset[Any]:
    kind = (x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x)).manual_axis_type
    return frozenset(kind.varying if kind else ())


def tracks_variation() -> bool:
    """Whether this is being traced inside a `shard_map` that checks such types."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    return bool(axes and _varying_axes(jax.eval_shape(lambda: jax.lax.axis_index(axes[0]))))
