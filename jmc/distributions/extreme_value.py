"""The Weibull and Gumbel distributions, which are the laws of the weakest link and of the largest load."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmc.autodiff.vouching import continuous, smooth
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
    standardize,
    unless_nan,
)
from jmc.execution.compilation import fused
from jmc.streaming.quantization import is_finely_spaced


@pytree
class Weibull(TwoTailed):
    """The distribution with P(X > x) = exp(-(x / scale)^shape) on [0, inf).

    >>> from jmc.distributions import Weibull
    >>> print(f"{Weibull(2.0, 10.0).icdf(1e-12):.1e} {Weibull(2.0, 10.0).isf(1e-12):.2f}")
    1.0e-05 52.57

    Weibull (1951), A statistical distribution function of wide applicability.
    """

    shape: Array
    scale: Array
    _domains: ClassVar[dict[str, Domain]] = {"shape": POSITIVE, "scale": POSITIVE}

    def __init__(self, shape: Parameter, scale: Parameter = 1.0) -> None:
        self._set(shape=shape, scale=scale)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, math.inf

    @fused_sampler
    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        x = self._quantile(*noise.tail_pair(*self._request(key, sample_shape)))
        return clamp(x, 0.0, np.finfo(x.dtype).max)

    @fused
    def log_prob(self, x: ArrayLike) -> Array:
        """The log-density of each coordinate."""
        x, shape, scale = self._with(x)
        is_outside = (x < 0) | (x == jnp.inf)
        log_ratio = _log_ratio(jnp.where(is_outside | (x == 0), scale, x), scale)
        inside = (shape - 1) * log_ratio - jnp.exp(shape * log_ratio)
        at_zero = jnp.where(shape == 1, 0.0, jnp.where(shape < 1, jnp.inf, -jnp.inf))
        value = jnp.log(shape) - jnp.log(scale) + jnp.where(x == 0, at_zero, inside)
        return unless_nan(is_outside, -jnp.inf, value)

    @fused
    @continuous
    def _tails(self, x: ArrayLike) -> tuple[Array, Array]:
        x, shape, scale = self._with(x)
        log_ratio = _log_ratio(jnp.where((x <= 0) | (x == jnp.inf), scale, x), scale)
        hazard = unless_nan(x <= 0, 0.0, unless_nan(x == jnp.inf, jnp.inf, _finite_exp(shape * log_ratio)))
        return -jnp.expm1(-hazard), jnp.exp(-hazard)

    @fused
    @continuous
    def _quantile(self, lower: Array, upper: Array) -> Array:
        hazard, shape, scale = self._with(_minus_log(upper, lower))
        # The power is applied in halves, since alone it may be beyond the floats where the product is not.
        root = jnp.exp(jnp.log(hazard) / (2 * shape))
        x = scale * root * root
        return unless_nan(hazard == 0, 0.0, clamp(x, np.finfo(x.dtype).tiny, jnp.inf))


@pytree
class Gumbel(TwoTailed):
    """The distribution of maxima, with P(X <= x) = exp(-exp(-(x - loc) / scale)).

    >>> from jmc.distributions import Gumbel
    >>> print(f"{Gumbel(0.0, 1.0).icdf(1e-12):.2f} {Gumbel(0.0, 1.0).isf(1e-12):.2f}")
    -3.32 27.63

    Gumbel (1958), Statistics of Extremes.
    """

    loc: Array
    scale: Array
    _domains: ClassVar[dict[str, Domain]] = {"loc": REAL, "scale": POSITIVE}

    def __init__(self, loc: Parameter = 0.0, scale: Parameter = 1.0) -> None:
        self._set(loc=loc, scale=scale)

    @property
    def _is_finely_spaced(self) -> bool:
        return is_finely_spaced(self.loc, self.scale)

    @fused_sampler
    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        return self._quantile(*noise.tail_pair(*self._request(key, sample_shape)))

    @smooth
    def log_prob(self, x: ArrayLike) -> Array:
        """The log-density of each coordinate."""
        x, loc, scale = self._with(x)
        z = standardize(x, loc, scale)
        is_too_low = -z > _log_of_largest(z)
        return unless_nan(is_too_low, -jnp.inf, -z - _finite_exp(-z) - jnp.log(scale))

    @smooth
    def _tails(self, x: ArrayLike) -> tuple[Array, Array]:
        x, loc, scale = self._with(x)
        minus_log_cdf = _finite_exp(-standardize(x, loc, scale))
        return jnp.exp(-minus_log_cdf), -jnp.expm1(-minus_log_cdf)

    @fused
    def _quantile(self, lower: Array, upper: Array) -> Array:
        minus_log_cdf, loc, scale = self._with(_minus_log(lower, upper))
        return loc - scale * jnp.log(minus_log_cdf)


@smooth
def _minus_log(p: Array, complement: Array) -> Array:
    """-log(p), from whichever of p and 1 - p is the smaller, and so has all its digits."""
    return -jnp.where(complement < p, jnp.log1p(-jnp.minimum(complement, 0.75)), jnp.log(p))


@smooth
def _log_ratio(x: Array, scale: Array) -> Array:
    """log(x / scale), which keeps its digits near 0, and is finite where that ratio is beyond the floats."""
    difference = jnp.log(x) - jnp.log(scale)
    is_near = abs(difference) < 10
    return jnp.where(is_near, jnp.log(jnp.where(is_near, x, scale) / scale), difference)


def _finite_exp(x: Array) -> Array:
    """exp(x), held below overflow so that the derivative of exp(-exp(x)) is 0 there, and not NaN."""
    return jnp.exp(clamp(x, -jnp.inf, _log_of_largest(x)))


def _log_of_largest(like: Array) -> int:
    """The largest whole number whose exponential is finite."""
    return math.floor(math.log(np.finfo(like.dtype).max))
