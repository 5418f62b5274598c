"""The bias of a mean whose draws have been rounded onto too few floats.

It has two parts, and a few more evaluations of the function h show both.

- Where the spacing u of floats is not small beside the draws' spread, rounding to the nearest shifts the mean
  by up to |h(x + u) - 2 h(x) + h(x - u)| / 4, as in Sheppard's correction.
- The last float before a bound takes all the mass beyond it. If a share s of the draws piles up there, the
  mass within d of the bound grows about as d^a, with a = log s / log eps. The shift is then the change of h
  over one step inwards, times s / (a log 2).
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jmc import backend
from jmc.autodiff.rules import detached
from jmc.core.known import surely
from jmc.core.status import Status, flag
from jmc.core.trees import PyTree, is_float
from jmc.streaming.means import as_table, rounding

# Draws whose centre is within this many spreads of 0 need no check.
MAX_OFFSET = 256
# Rounding to the nearest float is harmless if a quarter of the draws' range holds this many floats.
ENOUGH_FLOATS = 2**13
# The most draws around which the function is evaluated again.
MAX_PROBES = 512


class _Range(NamedTuple):
    """For each coordinate, the extreme draws, and whether rounding has piled draws up on them."""

    low: Array
    high: Array
    has_low_pile: Array
    has_high_pile: Array

    @staticmethod
    def of(x: Array) -> "_Range":
        """Other draws lie close beside a pile, which tells it from an atom of the distribution itself."""
        low, high = x.min(axis=0, keepdims=True), x.max(axis=0, keepdims=True)
        is_near_low, is_near_high = (abs(x - end) <= 16 * _step(end) for end in (low, high))
        counts = backend.sums(
            x == low, is_near_low & (x != low), x == high, is_near_high & (x != high), axis=0
        )
        at_low, beside_low, at_high, beside_high = (count[None] for count in counts)
        return _Range(low, high, (at_low > 1) & (beside_low > 0), (at_high > 1) & (beside_high > 0))

    @property
    def is_coarse(self) -> Array:
        """Whether the range holds few floats."""
        return ENOUGH_FLOATS * rounding(self.low) > (self.high - self.low) / 4

    def is_piled(self, x: Array) -> Array:
        """Whether each coordinate of each draw lies in a pile."""
        return ((x == self.low) & self.has_low_pile) | ((x == self.high) & self.has_high_pile)

    def inwards(self, x: Array) -> Array:
        """`x`, with the coordinates that lie in a pile moved one float inwards."""
        return jnp.where(self.is_piled(x), x + jnp.where(x == self.low, _step(x), -_step(x)), x)


def is_finely_spaced(center: Array, spread: Array) -> bool:
    """Whether draws of a smooth density with this place and width are known to have floats enough."""
    return surely(lambda center, spread: abs(center) < MAX_OFFSET * spread, center, spread)


def quantization_bias(
    fn: Callable[[PyTree], PyTree], draws: PyTree, values: Array, weights: Array | None = None
) -> Array:
    """Roughly how far rounding `draws` has shifted the mean of `weights` times `fn`'s `values`."""
    return detached(lambda: _bias(fn, *stop_gradient((draws, values[:, 0], weights))))[0]


def inaccuracy(bias: Array | None, value: Array, stderr: Array) -> Array:
    """`INACCURATE`, if the `quantization_bias` of any output is beyond its error bar."""
    return flag(bias is not None and jnp.any(bias > stderr + 2 * rounding(value)), Status.INACCURATE)


def _bias(fn: Callable[[PyTree], PyTree], draws: PyTree, first: Array, weights: Array | None) -> Array:
    leaves, structure = jax.tree.flatten(draws)
    none = jnp.zeros_like(first)
    floats = {i: leaf for i, leaf in enumerate(leaves) if is_float(leaf) and leaf.size}
    if not floats:
        return none
    count = len(leaves[0])
    ranges = {i: _Range.of(x) for i, x in floats.items()}

    def probe(_: Array) -> Array:
        in_piles = [ranges[i].is_piled(x).reshape(count, -1).any(axis=1) for i, x in floats.items()]
        is_piled = functools.reduce(jnp.logical_or, in_piles)
        # The draws are cut into stretches. The first of each stands for all of it, and a chosen one for
        # those of its draws that lie in a pile.
        num_probes = min(max(count // 32, 8), MAX_PROBES, count)
        length = count // num_probes
        firsts = length * jnp.arange(num_probes, dtype=jnp.int32)
        masses = jnp.ones(count, none.dtype) if weights is None else weights.astype(none.dtype)
        piled, masses = (x[: num_probes * length].reshape(-1, length) for x in (is_piled, masses))
        chosen = firsts + backend.last_where((piled & (masses > 0)).T)

        def points(i: int, leaf: Array) -> Array:
            x, edge = leaf[firsts], leaf[chosen]
            if i not in floats:
                return jnp.concatenate([x, x, x, edge, edge])
            # Each coordinate goes its own way, so that their effects cannot all cancel.
            signs = np.random.default_rng(i).choice([-1, 1], x.shape).astype(x.dtype)
            is_inside = (x > ranges[i].low) & (x < ranges[i].high)
            step = jnp.where(ranges[i].is_coarse & is_inside, signs * _step(x), 0)
            return jnp.concatenate([x, x + step, x - step, edge, ranges[i].inwards(edge)])

        values = as_table(
            backend.vmap_in_batches(fn)(
                jax.tree.unflatten(structure, [points(*x) for x in enumerate(leaves)])
            )
        )
        here, ahead, behind, edge, inside = jnp.split(values, 5, axis=1)

        def mean(changes: Array, shares: Array) -> Array:
            is_finite = jnp.isfinite(changes)
            total, num_finite = backend.sums(jnp.where(is_finite, changes * shares[None], 0), is_finite)
            return total / num_finite.astype(total.dtype)

        rounded = mean(abs((ahead - here) + (behind - here)), masses[:, 0]) / 4
        piled_masses, pile_counts = backend.sums(jnp.where(piled, masses, 0), piled)
        num_piled = jnp.sum(pile_counts) + jnp.sum(is_piled[piled.size :])
        exponent = jnp.log(num_piled.astype(none.dtype) / count) / math.log(np.finfo(none.dtype).eps)
        reach = 1 / jnp.clip(exponent * math.log(2), 1 / 16, 1)
        clamped = reach * abs(mean(inside - edge, piled_masses / length))
        return (jnp.nan_to_num(rounded) + jnp.nan_to_num(clamped)).astype(none.dtype)

    is_needed = jnp.any(
        jnp.array([jnp.any(r.has_low_pile | r.has_high_pile | r.is_coarse) for r in ranges.values()])
    )
    # The probes also wait for the values, as JAX 0.10 can hang on two factorisations at once.
    return backend.rarely(is_needed & ~jnp.all(jnp.isnan(first)), probe, none)


def _step(x: Array) -> Array:
    """The step that takes `x` to the next float. The smallest normal floats step by their own size."""
    return jnp.where(abs(x) <= 2 * np.finfo(x.dtype).tiny, abs(x), 0.6 * rounding(x))
