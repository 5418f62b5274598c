"""Choosing between two ways to a derivative as the program runs, at no cost for the one that is not taken."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jmc.autodiff.closure import differentiable_inputs
from jmc.autodiff.rules import straight_through
from jmc.backend import in_any_run, loops
from jmc.core.known import is_known

T = TypeVar("T")


def differentiated_if(condition: Array | None, fn: Callable[[], T]) -> T:
    """`fn()`, with derivatives of 0, even in place of NaN, unless `condition` holds or is None."""
    if condition is None:
        return fn()
    converted, inputs = differentiable_inputs(fn)
    value = converted([x if is_known(x) else _held_unless(condition, x) for x in inputs])
    return cast(T, jax.tree.map(lambda x: _held_unless(condition, x), value))


def derivative_if(condition: Array, fn: Callable[[], Array], like: Array) -> Array:
    """Zeros, with the derivatives of `fn()` if `condition` holds. Only a derivative that needs it runs it."""
    zeros = jnp.zeros_like(like)
    surrogate = loops.cond(
        in_any_run(condition), lambda: differentiated_if(condition, fn).astype(like.dtype), lambda: zeros
    )
    return straight_through(zeros, surrogate)


@jax.custom_jvp
def without_derivative_if(condition: Array, x: Array) -> Array:
    """`x`, whose derivative is NaN if `condition` holds."""
    return x


@without_derivative_if.defjvp
def _nan_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    condition, x = primals
    return x, tangents[1] * jnp.where(condition, jnp.nan, 1).astype(x.dtype)


@jax.custom_jvp
def first_order_if(condition: Array, x: Array) -> Array:
    """`x`, whose second derivative is NaN if `condition` holds."""
    return x


@first_order_if.defjvp
def _first_order_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    condition, x = primals
    marked = without_derivative_if(condition, x)
    return x, tangents[1] * (1 + jnp.where(condition, marked - stop_gradient(marked), 0))


def _held_unless(condition: Array, x: Array) -> Array:
    return jnp.where(condition, x, stop_gradient(x)) if jnp.issubdtype(x.dtype, jnp.inexact) else x
