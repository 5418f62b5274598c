"""A long loop in two variants: a fast one, and one that carries derivatives."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jmc.autodiff.closure import closure_convert
from jmc.autodiff.rules import is_reverse_only, may_be_differentiated, moving_tangents, no_gradient
from jmc.core.trees import is_float, matmul

T = TypeVar("T")

# Derivatives in at most so many numbers are carried forwards, so that no step's work has to be kept.
MAX_FORWARD = 16

_NO_SECOND = "this estimate has no second derivative. Use jmc.derivative with order=2"


def differentiated_as(fast: Callable[[], T], differentiable: Callable[[], T]) -> T:
    """`fast()`; or while a derivative is taken, `differentiable()`, which must have the same law.

    Unlike `straight_through`, this takes the value and its derivative from one run. That matters where a
    rounding can change a discrete choice, and so all that follows. For the same reason no step may be
    computed again in reverse mode. A second derivative is refused.
    """
    if not may_be_differentiated():
        return fast()
    run_fast, fast_values = closure_convert(fast)
    if not any(isinstance(x, jax.core.Tracer) and is_float(x) for x in fast_values):
        return cast(T, run_fast(fast_values))
    run, values = closure_convert(differentiable)
    inputs = {id(x): x for x in (*fast_values, *values)}  # each once, since a key must not be passed twice
    fast_places, places = ([list(inputs).index(id(x)) for x in own] for own in (fast_values, values))

    @jax.custom_jvp
    def either(inputs: list[Any]) -> Any:
        return run_fast([inputs[i] for i in fast_places])

    def rule(primals: tuple[list[Any]], tangents: tuple[list[Any]]) -> Any:
        (inputs,), moving = primals, moving_tangents(tangents[0])
        point, unravel = ravel_pytree({i: inputs[i] for i in moving})

        def at(point: Array) -> Any:
            given = unravel(point)
            return run([given.get(i, inputs[i]) for i in places])

        direction = ravel_pytree(moving)[0] * no_gradient(jnp.ones_like(point), inputs, _NO_SECOND)
        if not 0 < point.size <= MAX_FORWARD or is_reverse_only(at, point):
            return jax.jvp(at, (point,), (direction,))
        return _through_jacobian(at, point, direction)

    either.defjvp(rule, symbolic_zeros=True)
    return cast(T, either(list(inputs.values())))


def _through_jacobian(fn: Callable[[Array], Any], point: Array, direction: Array) -> tuple[Any, Any]:
    """`jax.jvp`, as a product with the Jacobian, which is then all that reverse mode keeps."""
    basis = jnp.eye(point.size, dtype=point.dtype)
    value, jacobian = jax.vmap(lambda unit: jax.jvp(fn, (point,), (unit,)), out_axes=(None, 0))(basis)

    def tangent(leaf: Array, slopes: Array) -> Any:
        if not is_float(leaf):
            return np.zeros(leaf.shape, jax.dtypes.float0)
        return matmul(direction.astype(leaf.dtype), slopes.reshape(point.size, -1)).reshape(leaf.shape)

    return value, jax.tree.map(tangent, value, jacobian)
