"""A last defence against differentiating an edge of the support that is hidden inside a log-density."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.lax import stop_gradient

from jmc.autodiff.closure import closure_convert
from jmc.autodiff.rules import may_be_differentiated, zeros_from
from jmc.backend import last_where, loops
from jmc.core.trees import PyTree, first_of, is_float

NUM_PROBES = 128


def moving_support_guard(
    logdensity: Callable[[PyTree], Array], samples: PyTree, num_blocks: int = 1
) -> Array:
    """Zero, with a NaN derivative in each closed-over value that moves an edge of the support.

    The score function misses the mass that such an edge sweeps over, and the program of, say,
    `where(x < theta, -log(theta), -inf)` does not tell it from a harmless branch. So each value that is being
    differentiated is nudged, to see whether some draws fall out of the support while others stay. That is
    tried on the outermost draws and some others, whose number a caller's `num_blocks` blocks share.
    """
    if not may_be_differentiated():
        return jnp.zeros((), jnp.float32)
    # The rule below may run after this trace has ended, so it must close over no tracer.
    converted, values = closure_convert(logdensity, first_of(samples))

    @jax.custom_jvp
    def guard(parameters: list[Array], samples: PyTree) -> Array:
        return zeros_from((parameters, samples), (), jnp.float32)

    def derivative(
        primals: tuple[list[Array], PyTree], tangents: tuple[list[Any], PyTree]
    ) -> tuple[Array, Array]:
        parameters, samples = stop_gradient(primals)
        total = zero = jnp.zeros((), jnp.float32)
        coordinates = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(samples) if is_float(leaf)]
        if not coordinates:
            return guard(parameters, samples), zero
        table = jnp.concatenate(coordinates, axis=1)
        outermost = [last_where(table == end(table, axis=0, keepdims=True)) for end in (jnp.min, jnp.max)]
        chosen = jnp.concatenate([jnp.arange(min(len(table), max(NUM_PROBES // num_blocks, 4))), *outermost])
        probes = jax.tree.map(lambda leaf: leaf[chosen], samples)
        spread = jnp.min(jnp.std(table[chosen], axis=0))
        for index, tangent in enumerate(tangents[0]):
            if not isinstance(tangent, SymbolicZero) and is_float(tangent):
                moves = _moves_an_edge(converted, parameters, index, probes, spread)
                total += jnp.where(moves, jnp.nan, zero) * jnp.sum(tangent).astype(jnp.float32)
        return guard(parameters, samples), total

    guard.defjvp(derivative, symbolic_zeros=True)
    return guard([jnp.asarray(value) for value in values], samples)


def _moves_an_edge(
    logdensity: Callable[..., Array], parameters: list[Array], index: int, probes: PyTree, spread: Array
) -> Array:
    value = parameters[index]
    if axes := loops.varies_more(spread, value):  # inside shard_map, a nudged value must keep its type
        spread = jax.lax.pmin(spread, axes)

    def splits_the_draws(nudged: Array) -> Array:
        changed = [*parameters[:index], nudged.astype(value.dtype), *parameters[index + 1 :]]
        heights = jax.vmap(lambda x: logdensity(changed, x))(probes)
        return jnp.any(heights == -jnp.inf) & jnp.any(jnp.isfinite(heights))

    nudges = jnp.stack([value * 0.95, value * 1.05, value - spread / 4, value + spread / 4])
    return jnp.any(jax.vmap(splits_the_draws)(nudges))
