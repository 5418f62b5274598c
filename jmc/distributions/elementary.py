"""The uniform and exponential distributions, whose supports have parameters for ends."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jmc.core.arguments import require
from jmc.core.tracing import fused
from jmc.core.trees import pytree
from jmc.distributions import noise
from jmc.distributions.base import (
    POSITIVE,
    REAL,
    Distribution,
    Domain,
    Parameter,
    SampleShape,
    clamp,
    fused_sampler,
    nan_unless,
    probability,
    standardize,
    unless_nan,
)


@pytree
class Uniform(Distribution):
    """The density 1 / (high - low) on [low, high].

    >>> from jmc.distributions import Uniform
    >>> print(Uniform(2.0, 6.0).cdf(3.0))
    0.25
    """

    low: Array
    high: Array
    _domains: ClassVar[dict[str, Domain]] = {"low": REAL, "high": REAL}

    def __init__(self, low: Parameter = 0.0, high: Parameter = 1.0) -> None:
        self._set(low=low, high=high)
        require(lambda a, b: a < b, "low must be below high", low=self.low, high=self.high)

    def _parameters(self) -> list[Array]:
        low, high = super()._parameters()
        return [nan_unless(low < high, low), nan_unless(low < high, high)]

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        """The least and greatest values."""
        return self.low, self.high

    @fused_sampler
    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        """Independent draws, along new leading axes of shape `sample_shape`."""
        u, low, high = self._with(noise.uniform(*self._request(key, sample_shape)))
        return clamp(low + (high - low) * u, low, high)

    @fused
    def log_prob(self, x: ArrayLike) -> Array:
        """The log-density of each coordinate."""
        x, low, high = self._with(x)
        return unless_nan((x < low) | (x > high), -jnp.inf, nan_unless(~jnp.isnan(x), -jnp.log(high - low)))

    @fused
    def cdf(self, x: ArrayLike) -> Array:
        """P(X <= x)."""
        x, low, high = self._with(x)
        return clamp(standardize(x, low, high - low), 0.0, 1.0)

    @fused
    def sf(self, x: ArrayLike) -> Array:
        """P(X > x)."""
        x, low, high = self._with(x)
        return clamp(standardize(-x, -high, high - low), 0.0, 1.0)

    @fused
    def icdf(self, p: ArrayLike) -> Array:
        """The x at which P(X <= x) = p."""
        p, low, high = self._with(p)
        return clamp(low + (high - low) * probability(p), low, high)

    @fused
    def isf(self, p: ArrayLike) -> Array:
        """The x at which P(X > x) = p."""
        p, low, high = self._with(p)
        return clamp(high - (high - low) * probability(p), low, high)


@pytree
class Exponential(Distribution):
    """The density rate exp(-rate (x - loc)) on [loc, inf).

    >>> from jmc.distributions import Exponential
    >>> print(Exponential(1.0, loc=4.5).log_prob(6.5), Exponential(1.0, loc=4.5).log_prob(4.0))
    -2.0 -inf
    """

    rate: Array
    loc: Array
    _domains: ClassVar[dict[str, Domain]] = {"rate": POSITIVE, "loc": REAL}

    def __init__(self, rate: Parameter = 1.0, loc: Parameter = 0.0) -> None:
        self._set(rate=rate, loc=loc)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        """The least and greatest values."""
        return self.loc, math.inf

    @fused_sampler
    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        """Independent draws, along new leading axes of shape `sample_shape`."""
        e, rate, loc = self._with(noise.exponential(*self._request(key, sample_shape)))
        return loc + e * (1 / rate)

    @fused
    def log_prob(self, x: ArrayLike) -> Array:
        """The log-density of each coordinate."""
        x, rate, loc = self._with(x)
        # The comparison is false for an invalid rate, whose NaN therefore shows on both sides of loc.
        is_outside = x < jnp.where(jnp.isnan(rate), jnp.nan, loc)
        return jnp.where(is_outside, -jnp.inf, jnp.log(rate) - rate * (x - loc))

    @fused
    def cdf(self, x: ArrayLike) -> Array:
        """P(X <= x)."""
        return -jnp.expm1(-self._hazard(x))

    @fused
    def sf(self, x: ArrayLike) -> Array:
        """P(X > x)."""
        return jnp.exp(-self._hazard(x))

    @fused
    def icdf(self, p: ArrayLike) -> Array:
        """The x at which P(X <= x) = p."""
        p, rate, loc = self._with(p)
        return loc - jnp.log1p(-probability(p)) / rate

    @fused
    def isf(self, p: ArrayLike) -> Array:
        """The x at which P(X > x) = p."""
        p, rate, loc = self._with(p)
        return loc - jnp.log(probability(p)) / rate

    def _hazard(self, x: ArrayLike) -> Array:
        x, rate, loc = self._with(x)
        return clamp(standardize(x, loc, 1 / rate), 0.0, jnp.inf)
