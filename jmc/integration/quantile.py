"""Quantiles of a function of a random draw."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from jmc.autodiff.closure import moving_inputs
from jmc.autodiff.jumps import Jumps
from jmc.autodiff.rules import first_order, may_be_differentiated, no_gradient, straight_through
from jmc.backend import avoid_small_matmul_bug, key_at, loops
from jmc.core.arguments import check_callable, check_probabilities, check_size
from jmc.core.results import Estimate
from jmc.core.status import Status, flag
from jmc.core.trees import PyTree, as_float, invalidate, ravel
from jmc.distributions import adapter, simulator
from jmc.distributions.adapter import DistributionLike
from jmc.execution.compilation import sampler
from jmc.importance.quantiles import quantile_estimate
from jmc.integration import gradients
from jmc.integration.estimator import has_invalid_mark
from jmc.streaming.blocks import Blocks, block_size, zeros_of
from jmc.streaming.means import as_table

# Atoms are looked for at so many levels on each side of a quantile.
NUM_PROBES = 8

_NOT_PATHWISE = (
    "a quantile is differentiated through its draws, and those of this dist have no derivative in its "
    "parameters, as a discrete distribution's or a mixture's have none. Use jmc.derivative"
)


@sampler
def quantile(
    key: Array, fn: Callable[[PyTree], PyTree], dist: DistributionLike, q: ArrayLike, *, num_samples: int
) -> Estimate:
    """Estimate the least v at which P(fn(X) <= v) >= q, for each number that `fn` returns.

    The error bar needs no density. The share of draws below v has the standard error sqrt(q (1 - q) / n), and
    the sample's quantiles at q, give or take 1.96 of those, are a 95% interval. It is flagged `LOW_ESS` if
    fewer than 15 draws lie on one side. The values of `fn` are all kept, but not the draws. They are
    kept as floats, so a quantile of integers beyond 2^24 is flagged `INACCURATE` in float32 if that shows.

    The derivative of the value is the mean of that of `fn(X)` over the draws nearest to v. In a parameter
    that moves a jump, it is minus the change of P(fn(X) <= v), over the density at v.

    Args:
        key: A PRNG key.
        fn: A function of one draw that returns an array or a pytree.
        dist: The distribution of X.
        q: A probability, or an array of them. Each leaf of the result has its axes first.
        num_samples: How many draws.

    >>> import jax, jmc
    >>> normal = jmc.distributions.Normal(0.0, 1.0)
    >>> print(f"{jmc.quantile(jax.random.key(0), abs, normal, 0.95, num_samples=100_000).value:.1f}")
    2.0

    Woodruff (1952) for the interval; Hong (2009), Estimating quantile sensitivities, for the derivative.
    """
    check_callable("fn", fn)
    adapter.check_distribution("dist", dist)
    check_probabilities("q", q)
    count, levels = check_size("num_samples", num_samples, minimum=2), as_float(jnp.asarray(q))
    output = jax.eval_shape(lambda x: fn(x), zeros_of(adapter.draw_type(dist)))
    fn, dist = simulator.of_seeds(fn, dist), simulator.seeded(dist)
    example = zeros_of(adapter.draw_type(dist))
    blocks = Blocks.of(count, block_size(fn, example))

    route = gradients.Route.of("pathwise", fn, dist, example)

    def draw_block(index: Array) -> PyTree:
        draws = adapter.draw(dist, key_at(key, index), (blocks.size,))
        return stop_gradient(draws) if route.method == "differences" else draws

    @jax.checkpoint
    def block(_: None, index: Array) -> tuple[None, Array]:
        draws = draw_block(index)
        values = as_table(jax.vmap(avoid_small_matmul_bug(route.jumps.plain(fn)))(draws))
        return None, invalidate(has_invalid_mark(dist, draws), values)

    tables = loops.scan(block, None, jnp.arange(blocks.count, dtype=jnp.uint32))[1]
    table = tables.swapaxes(0, 1).reshape(tables.shape[1], -1)[:, :count]
    ordered, p = jax.lax.sort(stop_gradient(table), is_stable=False), stop_gradient(levels).reshape(-1, 1)
    is_nan = jnp.any(jnp.isnan(table), axis=1)[None]

    def invert(p: Array) -> Array:
        # A level a hair above k / n, as 0.1 is in floats, still means draw k.
        ranks = jnp.ceil(p * count * (1 - np.finfo(p.dtype).eps)).astype(int) - 1
        places = jnp.broadcast_to(jnp.clip(ranks, 0, count - 1), (len(p), len(table)))
        return jnp.where(is_nan, jnp.nan, jnp.take_along_axis(ordered.T, places, axis=0))

    value, tail = invert(p), count * jnp.minimum(p, 1 - p)
    if may_be_differentiated():
        reach = _short_of_atoms(invert, p, jnp.minimum(tail**0.7, tail) / count, count)
        low, high = invert(p - reach), invert(p + reach)
        surrogate, is_atom = _nearby_mean(table, value, low, high)
        if route.jumps.movers:
            # Where the share of draws below a value rises, the quantile falls by that over the density.
            rise = _share_below(route.jumps, value).differences(route.sample(key, blocks, draw_block))
            surrogate -= rise.reshape(value.shape) * jnp.where(
                is_atom | (reach == 0), 0, (high - low) / (2 * reach)
            )
        value = straight_through(value, first_order(surrogate))
        if route.method == "none":
            value = no_gradient(value, moving_inputs(lambda: draw_block(jnp.uint32(0))), _NOT_PATHWISE)
        value = no_gradient(value, levels, "a quantile has no derivative in q here; use jmc.derivative")
    status = adapter.status_of(dist) | flag(~jnp.all((p >= 0) & (p <= 1)), Status.INVALID_PARAMETER)
    return quantile_estimate(
        value,
        lambda z: invert(p + z * jnp.sqrt(p * (1 - p) / count)),
        stop_gradient(table),
        levels,
        output=output,
        ess=jnp.full(value.shape, count, value.dtype),
        fewest=tail,
        status=status,
        df=math.inf,
    )


def _short_of_atoms(invert: Callable[[Array], Array], p: Array, reach: Array, count: int) -> Array:
    """A `reach` in levels to both sides of `p`, cut where it would meet an atom, such as a loss's cap.

    The draws in an atom have its derivative, which says nothing of the quantile's.
    """
    shares = np.arange(NUM_PROBES + 2, dtype=p.dtype)[:, None, None] / NUM_PROBES
    above, below = (jax.vmap(invert)(p[None] + side * shares * reach[None]) for side in (1, -1))
    is_flat = (above[1:] == above[:-1]) | (below[1:] == below[:-1])
    is_flat &= (reach * count >= 3 * NUM_PROBES)[None]  # or else two probes may be one draw
    return reach * jnp.min(jnp.where(is_flat, shares[:-1], 1), axis=0)


def _share_below(jumps: Jumps, value: Array) -> Jumps:
    """The jumps of the event that each output is at most each row of `value`."""
    return jumps.of_related(lambda x: ravel(jumps.fn(x))[0][None] <= value, jumps.draw)


def _nearby_mean(table: Array, value: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Each row's mean strictly between those bounds, or at `value` if that is an atom; and whether it is."""
    rows = table[None]
    is_near, is_tied = (rows > low[..., None]) & (rows < high[..., None]), rows == value[..., None]
    is_near |= is_tied
    is_atom = jnp.sum(is_tied, axis=2, keepdims=True) > 2 + jnp.sum(is_near, axis=2, keepdims=True) // 8
    is_used = jnp.where(is_atom, is_tied, is_near)
    return jnp.mean(jnp.broadcast_to(rows, is_used.shape), axis=2, where=is_used), is_atom[..., 0]
