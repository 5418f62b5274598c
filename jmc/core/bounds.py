"""Bounds and scales, given as one number or as a pytree like the position, as flat vectors."""

import jax
import jax.numpy as jnp
from jax import Array

from jmc.core.arguments import require
from jmc.core.trees import PyTree, ravel


def flat_like(name: str, given: PyTree, position: PyTree) -> Array:
    """Broadcast `given` over `position` and flatten it as `ravel` does. It is concrete if `given` is."""
    dtype = jax.eval_shape(lambda tree: ravel(tree)[0], position).dtype

    def spread(value: PyTree, subtree: PyTree) -> list[Array]:
        leaves = jax.tree.leaves(subtree)
        return [jnp.broadcast_to(jnp.asarray(value, dtype), jnp.shape(leaf)).ravel() for leaf in leaves]

    with jax.ensure_compile_time_eval():
        try:
            is_array = jax.tree_util.treedef_is_leaf(jax.tree.structure(position))
            parts = spread(given, position) if is_array else jax.tree.map(spread, given, position)
        except (TypeError, ValueError):
            shapes = jax.tree.map(jnp.shape, position)
            raise ValueError(f"{name} must be one number or shaped like the position, {shapes}") from None
        return jnp.concatenate(jax.tree.leaves(parts))


def flat_bounds(low: PyTree, high: PyTree, position: PyTree) -> tuple[Array, Array]:
    """Both bounds as flat vectors, checked if they are concrete."""
    lower, upper = flat_like("low", low, position), flat_like("high", high, position)
    require(lambda a, b: a < b, "low must be below high", low=lower, high=upper)
    return lower, upper
