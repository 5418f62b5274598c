"""The derivative of a minimum over real numbers, by the envelope theorem.

The theorem holds the best position fixed. That gives a first derivative only, and only if the energy's slope
in the parameter is the same all around that position. At a corner, such as that of a penalty max(b - x, 0),
each side has another slope, and neither is the minimum's. At a jump, both slopes miss that the jump moves.

Milgrom and Segal (2002), Envelope theorems for arbitrary choice sets.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.autodiff.closure import closure_convert
from jmc.autodiff.facts import Kind
from jmc.autodiff.jumps import may_jump
from jmc.autodiff.rules import moving_tangents, no_gradient
from jmc.core.trees import PyTree, is_float
from jmc.streaming.means import rounding

# Slopes are compared across two distances, which are these shares of each coordinate's size.
NEAR, FAR = 0.002, 0.016
# At a corner the slope changes about as much across either. Changes below this share of it do not count.
NEGLIGIBLE = 0.02

_SECOND_ORDER = (
    "a minimum over real numbers has no second derivative here, since its position is held fixed. Take "
    "differences of the first derivative, or solve for the zero of the gradient with robbins_monro"
)


def with_envelope_rule(
    energy_fn: Callable[[PyTree], Array], best: PyTree, start: PyTree
) -> Callable[[PyTree], Array]:
    """`energy_fn`, with a derivative that is NaN if `best` is at a corner or a jump that moves."""
    energy, parameters = closure_convert(energy_fn, best)
    dtype = jax.eval_shape(energy_fn, best).dtype

    @jax.custom_jvp
    def guard(parameters: list[Any], best: PyTree, start: PyTree) -> Array:
        """Zero, whose derivative is NaN where the envelope theorem fails, and 0 elsewhere."""
        return jnp.zeros((), dtype)

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        held, best, start = jax.lax.stop_gradient(primals)
        changes = moving_tangents(tangents[0])

        def energy_at(values: dict[int, Array], position: PyTree) -> Array:
            return jnp.asarray(energy([values.get(i, x) for i, x in enumerate(held)], position))

        slope = jnp.zeros((), dtype)
        for i, fails in _failures(energy_at, {i: held[i] for i in changes}, best, start).items():
            factor = no_gradient(jnp.where(fails, jnp.nan, 0).astype(dtype), primals[0][i], _SECOND_ORDER)
            slope += jnp.sum(factor * changes[i].astype(dtype))
        return jnp.zeros_like(slope), slope

    guard.defjvp(rule, symbolic_zeros=True)
    zero = guard(parameters, best, start)
    return lambda position: energy_fn(position) + zero


def _failures(
    energy_at: Callable[[PyTree, PyTree], Array], parameters: PyTree, best: PyTree, start: PyTree
) -> PyTree:
    """For each entry of the parameters, whether the slope at `best` may not be that of the minimum."""
    around = _around(best, start)
    try:
        slopes = jax.vmap(jax.grad(energy_at), (None, 0))(parameters, around)
    except ValueError:  # a while_loop has only forward derivatives
        slopes = jax.vmap(jax.jacfwd(energy_at), (None, 0))(parameters, around)
    is_at_a_jump = jnp.array(False)
    if may_jump(energy_at, parameters, best, Kind.EDGE):
        is_at_a_jump = _has_jump(
            energy_at(parameters, best), jax.vmap(energy_at, (None, 0))(parameters, around)
        )
    return jax.tree.map(lambda x: _has_corner(x) | is_at_a_jump, slopes)


def _around(best: PyTree, start: PyTree) -> PyTree:
    """Four positions on a line through `best`, along a first axis: the near pair, and then the far one."""
    random = np.random.default_rng(0)

    def displaced(x: Array, first: Array) -> Array:
        if not is_float(x):
            return jnp.broadcast_to(x, (4, *x.shape))
        direction = random.choice([-1, 1], x.shape) * random.uniform(0.5, 1.5, x.shape)
        shares = np.multiply.outer([NEAR, -NEAR, FAR, -FAR], direction).astype(x.dtype)
        return x[None] + jnp.asarray(shares) * jnp.maximum(abs(x), abs(x - first))[None]

    return jax.tree.map(displaced, best, start)


def _has_jump(lowest: Array, energies: Array) -> Array:
    """Whether the energy rises about as much at the near positions of `_around` as at the far ones."""
    near, far = jnp.max(abs(energies - lowest).reshape(2, 2), axis=1)
    return jnp.logical_and(near >= far / 2, near > 1000 * rounding(lowest))


def _has_corner(slopes: Array) -> Array:
    """Whether the slope changes about as much across the near pair of `_around` as across the far one."""
    near, far = abs(slopes[0] - slopes[1]), abs(slopes[2] - slopes[3])
    return jnp.logical_and(near > far / 2, near > NEGLIGIBLE * jnp.max(abs(slopes[:2]), axis=0))
