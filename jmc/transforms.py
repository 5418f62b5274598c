"""The classical constructions, as functions of uniforms from any source (Devroye, 1986).

Each takes numbers in [0, 1] and gives NaN, or -1, for others. An exact 0 or 1, which some generators give, is
moved just inside, so no result is infinite. To draw from a key, `jmc.distributions` is faster.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jmc.core.arguments import check_size
from jmc.distributions import adapter
from jmc.distributions.base import Parameter, aligned, probability
from jmc.distributions.discrete import Categorical
from jmc.distributions.elementary import Exponential
from jmc.distributions.gamma import Gamma
from jmc.distributions.multivariate import MultivariateNormal
from jmc.distributions.truncated import Truncated

__all__ = [
    "box_muller",
    "chi_squared",
    "discrete",
    "exponential",
    "gamma",
    "multivariate_normal",
    "truncated",
]


def exponential(u: Parameter, rate: Parameter = 1.0) -> Array:
    """An exponential draw for each uniform, by inversion: -log(1 - u) / rate.

    >>> import jmc
    >>> print(f"{jmc.transforms.exponential(0.5, rate=2.0):.4f}")
    0.3466
    """
    return Exponential(rate).icdf(_inside(u))


def box_muller(u: Parameter, v: Parameter) -> tuple[Array, Array]:
    """Two independent standard normals from two uniforms (Box and Muller, 1958).

    They are r cos(2 pi v) and r sin(2 pi v), where r^2 = -2 log(1 - u).

    >>> import jmc
    >>> print("{:.3f} {:.3f}".format(*jmc.transforms.box_muller(0.5, 0.125)))
    0.833 0.833
    """
    radius, angle = aligned(jnp.sqrt(2 * exponential(u)), 2 * math.pi * _inside(v))
    return radius * jnp.cos(angle), radius * jnp.sin(angle)


def gamma(u: Parameter, scale: Parameter = 1.0) -> Array:
    """A Gamma(k, scale) draw from the k uniforms along the last axis: scale times a sum of k exponentials.

    >>> import jmc
    >>> print(f"{jmc.transforms.gamma([0.5, 0.5, 0.5], scale=2.0):.3f}")
    4.159
    """
    total, _, scale = Gamma(1.0, scale)._with(jnp.sum(exponential(_vectors(u)), axis=-1))
    return scale * total


def chi_squared(u: Parameter, df: int) -> Array:
    """A chi-squared draw from the ceil(df / 2) uniforms along the last axis.

    Each uniform adds twice an exponential. If `df` is odd, the last adds a squared normal instead.

    >>> import jmc
    >>> print(f"{jmc.transforms.chi_squared([0.95], df=1):.3f}")
    3.841
    """
    u, (pairs, odd) = _vectors(u), divmod(check_size("df", df), 2)
    if u.shape[-1] != pairs + odd:
        raise ValueError(f"u must have a last axis of length {pairs + odd} for df={df}; got shape {u.shape}")
    total = 2 * jnp.sum(exponential(u[..., :pairs]), axis=-1)
    return total + ndtri((1 - u[..., -1]) / 2) ** 2 if odd else total


def multivariate_normal(u: Parameter, mean: Parameter, covariance: Parameter) -> Array:
    """A normal vector from the uniforms along the last axis: mean + L Phi^-1(u), where L L^T = covariance.

    >>> import jmc
    >>> print(jmc.transforms.multivariate_normal([0.5, 0.5], [1.0, 2.0], [[1.0, 0.7], [0.7, 1.0]]))
    [1. 2.]
    """
    u, dist = _vectors(u), MultivariateNormal(mean, covariance)
    if u.shape[-1:] != dist.mean.shape:
        raise ValueError(
            f"u must have a last axis of length {dist.mean.size}, as mean has; got shape {u.shape}"
        )
    return dist._from_uniforms(u)


def discrete(u: Parameter, probs: Parameter) -> Array:
    """An index for each uniform: the least i for which probs[0] + ... + probs[i] >= u sum(probs).

    >>> import jmc
    >>> print(jmc.transforms.discrete([0.1, 0.4, 0.9], [0.25, 0.5, 0.0, 0.25]))
    [0 1 3]
    """
    return Categorical(probs).icdf(_inside(u))


def truncated(
    u: Parameter, dist: adapter.DistributionLike, low: Parameter = -math.inf, high: Parameter = math.inf
) -> Array:
    """A draw of `dist` within [low, high] for each uniform: F^-1(F(low) + u (F(high) - F(low))).

    >>> import jmc
    >>> print(f"{jmc.transforms.truncated(0.5, jmc.distributions.Cauchy(0.0, 1.0), low=0.0):.3f}")
    1.000
    """
    return Truncated(dist, low, high).icdf(_inside(u))


def _inside(u: Parameter) -> Array:
    u = probability(aligned(jnp.asarray(u))[0])
    gap: ArrayLike = np.finfo(u.dtype).epsneg
    return jnp.where(u == 0, gap, jnp.where(u == 1, 1 - gap, u))


def _vectors(u: Parameter) -> Array:
    u = _inside(u)
    if not u.ndim or not u.shape[-1]:
        raise ValueError(f"u must have a last axis that holds the uniforms of one draw; got shape {u.shape}")
    return u
