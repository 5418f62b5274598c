"""Both tails and their inverses for any distribution with a CDF, from the best methods that it has."""

import jax
import jax.numpy as jnp
from jax import Array

from jmc.core.bisection import increasing_root, least_integer
from jmc.distributions import adapter
from jmc.distributions.adapter import DistributionLike
from jmc.distributions.base import Distribution, TwoTailed, aligned, clamp, nan_unless


def has_upper_tail(dist: DistributionLike) -> bool:
    """Whether `dist` finds its upper tail directly, and not as 1 - cdf."""
    return hasattr(dist, "sf") or hasattr(dist, "survival_function")


def both_tails(dist: DistributionLike, x: Array) -> tuple[Array, Array]:
    """P(X <= x) and P(X > x), for any x, with finite derivatives at infinite x."""
    if isinstance(dist, Distribution):
        lower = dist.cdf(x)  # type: ignore[attr-defined]
        return lower, dist.sf(x) if hasattr(dist, "sf") else 1 - lower
    if (mixture := adapter.mixed(dist)) is not None:
        return _tails_of_mixture(x, *mixture)
    # Other libraries leave their CDFs undefined outside the support, and their derivatives at its ends.
    x, least, greatest = aligned(x, *adapter.support(dist))
    is_discrete = adapter.is_discrete(dist)
    x = jnp.floor(x) if is_discrete else x
    is_before, is_after = (x < least) | (x == -jnp.inf) if is_discrete else x <= least, x >= greatest
    inside = jnp.where(
        jnp.isinf(greatest), jnp.maximum(least + 1, 1), jnp.maximum((least + greatest) / 2, greatest - 1)
    )
    x = jnp.where(
        is_before | is_after, jax.lax.stop_gradient(jnp.floor(inside) if is_discrete else inside), x
    )
    lower = dist.cdf(x)
    upper = (getattr(dist, "sf", None) or dist.survival_function)(x) if has_upper_tail(dist) else 1 - lower
    return (
        jnp.where(is_before | is_after, is_after, clamp(lower, 0.0, 1.0)),
        jnp.where(is_before | is_after, is_before, clamp(upper, 0.0, 1.0)),
    )


def _tails_of_mixture(
    x: Array, log_weights: Array, components: list[DistributionLike], is_batched: bool
) -> tuple[Array, Array]:
    """The weighted sums of the components' tails, as a point may be outside the support of some of them."""
    if is_batched:
        lower, upper = both_tails(components[0], jnp.expand_dims(x, -1))
    else:
        pairs = [both_tails(component, x) for component in components]
        lower, upper = (jnp.stack(tail, axis=-1) for tail in zip(*pairs, strict=True))
    lower, upper, weights = aligned(lower, upper, jnp.exp(log_weights))
    return jnp.sum(weights * lower, axis=-1), jnp.sum(weights * upper, axis=-1)


def invert(dist: DistributionLike, lower: Array, upper: Array, low: Array, high: Array) -> Array:
    """The x in [low, high] with these two tails. It is a float, NaN if they are."""
    is_valid, is_lower = ~jnp.isnan(lower + upper), lower < upper
    if isinstance(dist, TwoTailed):
        x = dist._quantile(lower, upper)
    elif hasattr(dist, "icdf") and hasattr(dist, "isf"):
        below, above = dist.icdf(jnp.where(is_lower, lower, 0.5)), dist.isf(jnp.where(is_lower, 0.5, upper))
        x = jnp.where(is_lower, below, above)
    else:
        return bisect(dist, lower, upper, low, high)
    return nan_unless(is_valid, clamp(*aligned(x, low, high)))


def bisect(dist: DistributionLike, lower: Array, upper: Array, low: Array, high: Array) -> Array:
    """As `invert`, but from the CDF alone."""
    lower, upper, low, high = jnp.broadcast_arrays(*aligned(lower, upper, low, high))

    def excess(x: Array) -> Array:
        below, above = both_tails(dist, x)
        return jnp.where(lower < upper, below - lower, upper - above)

    if adapter.is_discrete(dist):
        ends = (jnp.clip(jnp.nan_to_num(end), -(2**30), 2**30).astype(int) for end in (low, high))
        x = least_integer(lambda k: excess(k.astype(lower.dtype)) >= 0, *ends).astype(lower.dtype)
    else:
        x = increasing_root(excess, low, high)
    return nan_unless(~jnp.isnan(excess(x)), x)
