"""The uniform and exponential distributions, whose supports have parameters for ends."""

import math
import operator
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jmc.core.arguments import check_bounds
from jmc.core.known import at_once
from jmc.core.trees import pytree
from jmc.distributions import noise
from jmc.distributions.base import (
    POSITIVE,
    REAL,
    Domain,
    Parameter,
    SampleShape,
    TwoTailed,
    clamp,
    fused_sampler,
    nan_unless,
    standardize,
    unless_nan,
)
from jmc.execution.compilation import fused
from jmc.streaming.quantization import is_finely_spaced


@pytree
class Uniform(TwoTailed):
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
        check_bounds(self.low, self.high)

    def _parameters(self) -> list[Array]:
        low, high = super()._parameters()
        return [nan_unless(low < high, low), nan_unless(low < high, high)]

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.low, self.high

    @property
    def _is_finely_spaced(self) -> bool:
        return is_finely_spaced(self.low, at_once(operator.sub, self.high, self.low))

    @fused_sampler
    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        u, low, high = self._with(noise.uniform(*self._request(key, sample_shape)))
        return clamp(low + (high - low) * u, low, high)

    @fused
    def log_prob(self, x: ArrayLike) -> Array:
        """The log-density of each coordinate."""
        x, low, high = self._with(x)
        return unless_nan((x < low) | (x > high), -jnp.inf, nan_unless(~jnp.isnan(x), -jnp.log(high - low)))

    @fused
    def _tails(self, x: ArrayLike) -> tuple[Array, Array]:
        x, low, high = self._with(x)
        lower, upper = standardize(x, low, high - low), standardize(-x, -high, high - low)
        return clamp(lower, 0.0, 1.0), clamp(upper, 0.0, 1.0)

    @fused
    def _quantile(self, lower: Array, upper: Array) -> Array:
        _, low, high = self._with(lower)
        return clamp(
            jnp.where(lower < upper, low + (high - low) * lower, high - (high - low) * upper), low, high
        )


@pytree
class Exponential(TwoTailed):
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
        return self.loc, math.inf

    @property
    def _is_finely_spaced(self) -> bool:
        return is_finely_spaced(self.loc, at_once(lambda rate: 1 / rate, self.rate))

    @fused_sampler
    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        e, rate, loc = self._with(noise.exponential(*self._request(key, sample_shape)))
        return loc + e * (1 / rate)

    @fused
    def log_prob(self, x: ArrayLike) -> Array:
        """The log-density of each coordinate."""
        x, rate, loc = self._with(x)
        # The comparison is false for an invalid rate, whose NaN therefore shows on both sides of loc.
        is_outside = x < jnp.where(jnp.isnan(jax.lax.stop_gradient(rate)), jnp.nan, loc)
        return jnp.where(is_outside, -jnp.inf, jnp.log(rate) - rate * (x - loc))

    @fused
    def _tails(self, x: ArrayLike) -> tuple[Array, Array]:
        x, rate, loc = self._with(x)
        hazard = clamp(standardize(x, loc, 1 / rate), 0.0, jnp.inf)
        return -jnp.expm1(-hazard), jnp.exp(-hazard)

    @fused
    def _quantile(self, lower: Array, upper: Array) -> Array:
        _, rate, loc = self._with(lower)
        return loc - jnp.where(lower < upper, jnp.log1p(-jnp.minimum(lower, 0.75)), jnp.log(upper)) / rate
