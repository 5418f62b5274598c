"""Distributions of loc + scale Z, where Z is symmetric about 0."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jax.typing import ArrayLike

from jmc.core.trees import pytree
from jmc.distributions import noise
from jmc.distributions.base import (
    POSITIVE,
    REAL,
    Distribution,
    Domain,
    Parameter,
    SampleShape,
    probability,
    standardize,
    unless_nan,
)

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class Symmetric(Distribution):
    """Shifts and scales a standard law, given as four functions that also take any further parameters."""

    _domains: ClassVar[dict[str, Domain]] = {"loc": REAL, "scale": POSITIVE}
    _draw: ClassVar[Any]  # (key, shape, dtype) -> z
    _log_density: ClassVar[Any]
    _cdf: ClassVar[Any]
    _quantile: ClassVar[Any]

    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        """Independent draws, along new leading axes of shape `sample_shape`."""
        z = type(self)._draw(*self._request(key, sample_shape), *self._parameters()[2:])
        z, loc, scale, *_ = self._with(z)
        return jnp.asarray(loc + scale * z)

    def log_prob(self, x: ArrayLike) -> Array:
        """The log-density of each coordinate."""
        x, loc, scale, *rest = self._with(x)
        return jnp.asarray(type(self)._log_density((x - loc) / scale, *rest) - jnp.log(scale))

    def cdf(self, x: ArrayLike) -> Array:
        """P(X <= x)."""
        return self._tail(x, 1)

    def sf(self, x: ArrayLike) -> Array:
        """P(X > x), accurate where 1 - cdf(x) rounds to 0."""
        return self._tail(x, -1)

    def icdf(self, p: ArrayLike) -> Array:
        """The x at which P(X <= x) = p."""
        return self._inverse_tail(p, 1)

    def isf(self, p: ArrayLike) -> Array:
        """The x at which P(X > x) = p."""
        return self._inverse_tail(p, -1)

    def _tail(self, x: ArrayLike, sign: int) -> Array:
        x, loc, scale, *rest = self._with(x)
        z = sign * standardize(x, loc, scale)
        return unless_nan(jnp.isinf(z), z > 0, type(self)._cdf(jnp.where(jnp.isinf(z), 0.0, z), *rest))

    def _inverse_tail(self, p: ArrayLike, sign: int) -> Array:
        p, loc, scale, *rest = self._with(p)
        return jnp.asarray(loc + sign * scale * type(self)._quantile(probability(p), *rest))


@pytree
class Normal(Symmetric):
    """The density exp(-z^2 / 2) / (scale sqrt(2 pi)), where z = (x - loc) / scale.

    >>> import jax
    >>> from jmc.distributions import Normal
    >>> Normal(loc=[0.0, 10.0], scale=2.0).sample(jax.random.key(0), (5,)).shape
    (5, 2)
    """

    loc: Array
    scale: Array

    def __init__(self, loc: Parameter = 0.0, scale: Parameter = 1.0) -> None:
        self._set(loc=loc, scale=scale)

    _draw = staticmethod(noise.normal)
    _cdf = staticmethod(ndtr)
    _quantile = staticmethod(ndtri)

    @staticmethod
    def _log_density(z: Array) -> Array:
        return -0.5 * z * z - LOG_ROOT_TWO_PI


@pytree
class Laplace(Symmetric):
    """The density exp(-|z|) / (2 scale), where z = (x - loc) / scale.

    >>> from jmc.distributions import Laplace
    >>> print(Laplace(0.0, 0.5).log_prob(1.0))
    -2.0
    """

    loc: Array
    scale: Array

    def __init__(self, loc: Parameter = 0.0, scale: Parameter = 1.0) -> None:
        self._set(loc=loc, scale=scale)

    @staticmethod
    def _draw(key: Array, shape: noise.Shape, dtype: Any) -> Array:
        u = noise.signed_uniform(key, shape, dtype)
        return jnp.copysign(jnp.log(jnp.abs(u)), u)

    @staticmethod
    def _log_density(z: Array) -> Array:
        return -jnp.abs(z) - math.log(2)

    @staticmethod
    def _cdf(z: Array) -> Array:
        tail = 0.5 * jnp.exp(jnp.where(z < 0, z, -z))
        return jnp.where(z < 0, tail, 1 - tail)

    @staticmethod
    def _quantile(p: Array) -> Array:
        return jnp.where(p < 0.5, 1, -1) * jnp.log(2 * jnp.where(p < 0.5, p, 1 - p))


@pytree
class Cauchy(Symmetric):
    """The density 1 / (pi scale (1 + z^2)), where z = (x - loc) / scale.

    >>> from jmc.distributions import Cauchy
    >>> print(f"{Cauchy(0.0, 1.0).sf(1e20):.4g}")
    3.183e-21
    """

    loc: Array
    scale: Array

    def __init__(self, loc: Parameter = 0.0, scale: Parameter = 1.0) -> None:
        self._set(loc=loc, scale=scale)

    @staticmethod
    def _draw(key: Array, shape: noise.Shape, dtype: Any) -> Array:
        return 1 / jnp.tan(0.5 * math.pi * noise.signed_uniform(key, shape, dtype))

    @staticmethod
    def _log_density(z: Array) -> Array:
        return -log1p_square(z) - math.log(math.pi)

    @staticmethod
    def _cdf(z: Array) -> Array:
        return jnp.arctan2(1.0, -z) / math.pi

    @staticmethod
    def _quantile(p: Array) -> Array:
        tail = jnp.where(p < 0.5, p, 1 - p)
        distance = jnp.sin(math.pi * (0.5 - tail)) / jnp.sin(math.pi * tail)
        return jnp.where(p < 0.5, -distance, distance)


def log1p_square(z: Array) -> Array:
    """log(1 + z^2), without overflow."""
    is_huge = jnp.abs(z) > 1e18
    return jnp.where(is_huge, 2, 1) * jnp.log1p(jnp.abs(z) * jnp.where(is_huge, 1.0, jnp.abs(z)))
