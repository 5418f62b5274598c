"""The derivative of a root by the implicit function theorem: dx = -(d E[Y] / dx)^-1 d E[Y]."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jmc import backend
from jmc.autodiff.closure import closure_convert
from jmc.autodiff.jumps import describe, may_jump
from jmc.autodiff.rules import may_be_differentiated, no_gradient
from jmc.backend import keep_custom_rule, map_in_batches
from jmc.core.trees import matmul, ravel
from jmc.execution.batching import fitting_batch_size
from jmc.roots.finite_differences import NUM_GROUPS, THOROUGH, group_size, measure
from jmc.roots.recursion import Box, Observe

METHODS = ("auto", "pathwise", "difference")
_MAX_DIFFERENCED = 64


def differentiable(
    key: Array, observe: Observe, root: Array, is_valid: Array, box: Box, num_steps: int, method: str
) -> Array:
    """Return `root`, with its derivative in what `observe` closes over. It is computed only on demand."""
    if not may_be_differentiated():
        return root
    converted, closed_over = closure_convert(observe, key, root)
    size = group_size(num_steps)

    @jax.custom_jvp
    def attach(root: Array, key: Array, is_valid: Array, box: Box, constants: list[Any]) -> Array:
        return root

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        root, (_, key, is_valid, box, constants) = keep_custom_rule(attach)(*primals), primals
        moving = [i for i, tangent in enumerate(tangents[-1]) if not isinstance(tangent, SymbolicZero)]
        if not moving:
            return root, jnp.zeros_like(root)
        theta, unravel = ravel([constants[i] for i in moving])
        change = ravel([tangents[-1][i] for i in moving])[0]

        def at(key: Array, x: Array, theta: Array) -> Array:
            new = dict(zip(moving, unravel(theta), strict=True))
            values = [new[i].astype(old.dtype) if i in new else old for i, old in enumerate(constants)]
            return jnp.asarray(converted(values, key, x))

        if _is_smooth(method, at, key, root, theta):
            slope, pull = _pathwise(key, at, root, theta, change, NUM_GROUPS * size)
        else:
            slope, pull = _differences(key, at, root, theta, change, box, 2 * size)
        inverse = jnp.where(is_valid, backend.inverse(slope)[0], jnp.nan)
        return root, -matmul(inverse, pull)

    attach.defjvp(rule, symbolic_zeros=True)
    return attach(root, key, is_valid, box, closed_over)


def _is_smooth(method: str, at: Any, key: Array, root: Array, theta: Array) -> bool:
    """Whether to differentiate through the draws, which is wrong if an observation can jump."""
    if method != "auto":
        return method == "pathwise"
    if not (jumps := may_jump(lambda point, key: at(key, *point), (root, theta), key)):
        return True
    if theta.size > _MAX_DIFFERENCED:
        raise TypeError(
            f"noisy_fn may jump, by {describe(jumps)}, and {theta.size} numbers are being differentiated. "
            "Pass gradient='pathwise' if it is continuous, or 'difference' to simulate twice for each number"
        )
    return False


def _pathwise(
    key: Array, at: Any, root: Array, theta: Array, change: Array, count: int
) -> tuple[Array, Array]:
    """The slope of the mean observation in the root, and its change along `change`, by autodiff."""
    batch_size = fitting_batch_size(lambda key: at(key, root, theta), key)

    def mean(x: Array, theta: Array) -> Array:
        keys = jax.random.split(jax.random.clone(key), count)
        return jnp.mean(
            map_in_batches(jax.checkpoint(lambda own: at(own, x, theta)), keys, batch_size), axis=0
        )

    return jax.jacfwd(mean)(root, theta), jax.jvp(lambda theta: mean(root, theta), (theta,), (change,))[1]


def _differences(
    key: Array, at: Any, root: Array, theta: Array, change: Array, box: Box, size: int
) -> tuple[Array, Array]:
    """The same by central differences, which see jumps."""
    d, point = root.size, jnp.concatenate([root, theta.astype(root.dtype)])
    point = no_gradient(point, point, "a root has no second derivative by differences; smooth noisy_fn")
    free = jnp.full(theta.shape, jnp.inf, root.dtype)
    limits = jnp.concatenate([box[0], -free]), jnp.concatenate([box[1], free])
    observe = jax.jit(lambda key, point: at(key, point[:d], point[d:].astype(theta.dtype)))
    jacobian = measure(key, observe, point, limits, jnp.ones_like(point), size, THOROUGH).jacobian
    return jacobian[:, :d], matmul(jacobian[:, d:], change.astype(root.dtype))
