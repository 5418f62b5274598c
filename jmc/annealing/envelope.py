"""The derivative of a minimum over real numbers, by the envelope theorem.

The theorem holds the best position fixed. That gives a first derivative only, and only if the energy's slope
in the parameter is the same all around that position. At a corner, such as that of a penalty max(b - x, 0),
each side has another slope, and none of them is the minimum's.

Milgrom and Segal (2002), Envelope theorems for arbitrary choice sets.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.autodiff.closure import closure_convert
from jmc.autodiff.rules import moving_tangents, no_gradient
from jmc.backend import keep_custom_rule
from jmc.core.trees import PyTree, is_float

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
    """`energy_fn`, with a derivative that is NaN in each parameter for which `best` is at a corner."""
    energy, parameters = closure_convert(energy_fn, best)

    @jax.custom_jvp
    def checked(parameters: list[Any], best: PyTree, start: PyTree) -> list[Any]:
        return parameters

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[list[Any], list[Any]]:
        parameters, changes = keep_custom_rule(checked)(*primals), list(tangents[0])
        moving = moving_tangents(changes)

        def energy_at(values: dict[int, Array], position: PyTree) -> Array:
            return jnp.asarray(energy([values.get(i, x) for i, x in enumerate(held)], position))

        held, best, start = jax.lax.stop_gradient(primals)
        values = {i: held[i] for i in moving}
        try:
            slopes = jax.vmap(jax.grad(energy_at), (None, 0))(values, _around(best, start))
        except ValueError:  # a while_loop has only forward derivatives
            slopes = jax.vmap(jax.jacfwd(energy_at), (None, 0))(values, _around(best, start))
        for i, change in moving.items():
            factor = jnp.where(_has_corner(slopes[i]), jnp.nan, 1).astype(change.dtype)
            changes[i] = change * no_gradient(factor, primals[0][i], _SECOND_ORDER)
        return parameters, changes

    checked.defjvp(rule, symbolic_zeros=True)
    guarded = checked(parameters, best, start)
    return lambda position: energy(guarded, position)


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


def _has_corner(slopes: Array) -> Array:
    near, far = abs(slopes[0] - slopes[1]), abs(slopes[2] - slopes[3])
    return jnp.logical_and(near > far / 2, near > NEGLIGIBLE * jnp.max(abs(slopes[:2]), axis=0))
