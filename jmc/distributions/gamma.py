"""The gamma distribution, and the two that are made from it: chi-squared and beta."""

import functools
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmc.autodiff.vouching import continuous, smooth
from jmc.backend import keep_custom_rule
from jmc.core.known import at_once, surely
from jmc.core.trees import pytree
from jmc.distributions import incomplete, noise
from jmc.distributions.base import (
    POSITIVE,
    Domain,
    Parameter,
    SampleShape,
    TwoTailed,
    aligned,
    clamp,
    nan_unless,
    unless_nan,
)
from jmc.distributions.incomplete import BETA, GAMMA
from jmc.distributions.retry import first_accepted, next_key
from jmc.distributions.special import deviance, is_double, log1p_remainder, log_ratio
from jmc.execution.compilation import fused

# For large a, a draw's derivative in a tends to r log(r) / (r - 1), where r = x / a. In float32 this minimax
# fit supplies the rest for a >= 1, with a relative error of 3e-5, at a tenth of the cost of quadrature.
_SLOPE_CORRECTION = (
    (0.00955493, 0.0164845, 0.00605892, 0.00205236, -0.00842579, -0.00551804, 0.00511573),
    (-0.0465504, -0.0621849, -0.00998792, 0.00258085, 0.0387208, 0.00254777, -0.0264953),
    (0.0703379, 0.0492766, -0.0130827, 0.0139109, -0.0372459, 0.0834396, 0.0353915),
    (-0.0620263, -0.0439546, -0.0664191, 0.0184605, 0.268037, -0.00416039, 0.333171),
)


def standard_gamma(key: Array, shape: noise.Shape, a: Array) -> tuple[Array, Array]:
    """Draws of Gamma(a, 1) as g exp(boost), in two parts because the product can underflow; NaN if a is bad.

    Below 1, Gamma(a) is Gamma(a + 1) U^(1 / a). Elsewhere the boost is 0.
    """
    draws, boost = _standard_gamma(key, shape, a, not surely(lambda a: a >= 1, a))
    return draws, boost


@functools.partial(jax.jit, static_argnums=(1, 3))
def _standard_gamma(key: Array, shape: noise.Shape, a: Array, may_be_small: bool) -> tuple[Array, Array]:
    is_valid = POSITIVE.holds(a)
    raised = jnp.where(is_valid, jnp.where(a < 1, a + 1, a), 1.0)
    draws = first_accepted(
        next_key(key) if may_be_small else key, _marsaglia_tsang, shape, jax.lax.stop_gradient(raised)
    )
    draws, raised, a = aligned(draws, raised, nan_unless(is_valid, a))
    draws = nan_unless(~jnp.isnan(a), _reparameterized(draws, raised))
    if not may_be_small:
        return draws, jnp.zeros_like(a)
    return draws, noise.exponential(key, shape, a.dtype) * jnp.where(a >= 1, 0.0, -1 / a)


def _marsaglia_tsang(key: Array, shape: noise.Shape, a: Array) -> Array:
    """Propose d (1 + t)^3 for normal t; at least 95% are accepted (Marsaglia and Tsang, 2000)."""
    first, second = noise.bit_pairs(key, shape, a.dtype)
    d = a - 1 / 3
    t = noise.normal_from(first) * jax.lax.rsqrt(9 * d)
    # Their z^2 / 2 + d (1 - v + log v), with the terms that cancel taken out. It is NaN for t < -1.
    log_acceptance = 3 * d * log1p_remainder(t, jnp.log(1 + t), 3)
    is_accepted = noise.uniform_from(second) < jnp.exp(log_acceptance)
    return jnp.where(
        is_accepted, jnp.where(t > -0.25, d + d * t * (3 + t * (3 + t)), d * (1 + t) ** 3), jnp.nan
    )


@jax.custom_jvp
def _reparameterized(draws: Array, a: Array) -> Array:
    """The draws, with their derivative in a at a fixed level of the CDF (Figurnov et al., 2018)."""
    return draws


@_reparameterized.defjvp
def _reparameterized_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    x, a = keep_custom_rule(_reparameterized)(*primals), primals[1]
    if is_double(x):
        return x, x * (1 / a + incomplete.drift(GAMMA, jnp.log(x / a), (a,), 0)) * tangents[1]
    ratio = x / a
    t = ratio - 1
    is_near = jnp.abs(t) < 0.01
    limit = jnp.where(is_near, 1 + t / 2 - t * t / 6, ratio * jnp.log(ratio) / jnp.where(is_near, 1.0, t))
    v = 1 - 2 / (1 + jnp.sqrt(ratio))
    correction = noise.horner([noise.horner(row, v) for row in _SLOPE_CORRECTION], 1 / a)
    return x, (limit + ratio / (a + x) * correction) * tangents[1]


def _edge(is_outside: Array) -> Array:
    """A term that changes no log-density, but shows the search for jumps where a support ends."""
    return jnp.where(is_outside, -jnp.inf, 0.0)


def _at_edge(exponent: Array, density: Array) -> Array:
    """The log-density where a power x^exponent meets 0; `density` is the value if the exponent is 0."""
    return jnp.where(exponent == 0, jnp.log(density), jnp.where(exponent > 0, -jnp.inf, jnp.inf))


class GammaLaw(TwoTailed):
    """The methods of a distribution whose `_parameters` are a gamma's shape and scale."""

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, math.inf

    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        """Independent draws, along new leading axes. One that would underflow is the least normal float."""
        key, shape, dtype = self._request(key, sample_shape)
        draws, boost = standard_gamma(key, shape, self._parameters()[0])
        draws, _, scale = self._with(draws)
        # In two halves, so that a large scale can rescue a power that alone would underflow.
        half = jnp.exp(0.5 * boost)
        return clamp(scale * half * draws * half, np.finfo(dtype).tiny, np.finfo(dtype).max)

    def log_prob(self, x: ArrayLike) -> Array:
        return self._smooth_log_prob(x) + _edge(jnp.asarray(x) < 0)

    @smooth
    def _smooth_log_prob(self, x: ArrayLike) -> Array:
        x, a, scale = self._with(x)
        is_outside = (x <= 0) | (x == jnp.inf)
        safe, mean = jnp.where(is_outside, 1.0, x), a * scale
        value = GAMMA.log_peak(a) - deviance(mean, safe, safe - mean) / scale - jnp.log(safe)
        return unless_nan(is_outside, jnp.where(x == 0, _at_edge(a - 1, 1 / scale), -jnp.inf), value)

    @fused
    @continuous
    def _tails(self, x: ArrayLike) -> tuple[Array, Array]:
        x, a, scale = self._with(x)
        is_outside = (x <= 0) | (x == jnp.inf)
        y = log_ratio(jnp.where(is_outside, 1.0, x), a * scale)
        return incomplete.tails(GAMMA, unless_nan(is_outside, jnp.where(x > 0, x, -jnp.inf), y), (a,))

    @fused
    def _quantile(self, lower: Array, upper: Array) -> Array:
        _, a, scale = self._with(lower)
        half = jnp.exp(0.5 * incomplete.quantile(GAMMA, lower, upper, (a,)))
        x = clamp(a * scale * half * half, np.finfo(a.dtype).tiny, jnp.inf)
        return unless_nan(lower == 0, 0.0, unless_nan(upper == 0, jnp.inf, x))


@pytree
class Gamma(GammaLaw):
    """The density x^(shape - 1) exp(-x / scale) / (Gamma(shape) scale^shape) on (0, inf).

    Draws are by the method of Marsaglia and Tsang (2000), and are differentiable in both parameters.

    >>> from jmc.distributions import Gamma
    >>> print(f"{Gamma(7.0, scale=13.0).icdf(0.5):.2f}")
    86.71
    """

    shape: Array
    scale: Array
    _domains: ClassVar[dict[str, Domain]] = {"shape": POSITIVE, "scale": POSITIVE}

    def __init__(self, shape: Parameter, scale: Parameter = 1.0) -> None:
        self._set(shape=shape, scale=scale)


@pytree
class ChiSquared(GammaLaw):
    """The sum of `df` squared standard normals: Gamma(df / 2, scale=2), for any positive `df`.

    >>> from jmc.distributions import ChiSquared
    >>> print(f"{ChiSquared(1).isf(0.05):.3f}")
    3.841
    """

    df: Array
    _domains: ClassVar[dict[str, Domain]] = {"df": POSITIVE}

    def __init__(self, df: Parameter) -> None:
        self._set(df=df)

    def _parameters(self) -> list[Array]:
        (df,) = super()._parameters()
        return at_once(lambda df: [df / 2, jnp.full_like(df, 2.0)], df)


@pytree
class Beta(TwoTailed):
    """The density x^(a - 1) (1 - x)^(b - 1) / B(a, b) on (0, 1).

    A draw is X / (X + Y) for X ~ Gamma(a) and Y ~ Gamma(b), formed in log space so that 0 / 0 cannot arise.

    >>> from jmc.distributions import Beta
    >>> print(f"{Beta(7, 14).icdf(0.025):.4f}")
    0.1539
    """

    a: Array
    b: Array
    _domains: ClassVar[dict[str, Domain]] = {"a": POSITIVE, "b": POSITIVE}

    def __init__(self, a: Parameter, b: Parameter) -> None:
        self._set(a=a, b=b)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, 1.0

    @continuous
    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        """Independent draws, along new leading axes. One that would round to 0 or 1 stays just inside."""
        key, shape, _ = self._request(key, sample_shape)
        x_key, y_key = jax.random.split(key)
        x, x_boost = standard_gamma(x_key, shape, self.a)
        y, y_boost = standard_gamma(y_key, shape, self.b)
        return _from_logit(jnp.log(x / y) + (x_boost - y_boost))

    def log_prob(self, x: ArrayLike) -> Array:
        return self._smooth_log_prob(x) + _edge((jnp.asarray(x) < 0) | (jnp.asarray(x) > 1))

    @smooth
    def _smooth_log_prob(self, x: ArrayLike) -> Array:
        x, a, b = self._with(x)
        is_outside = (x <= 0) | (x >= 1)
        p = jnp.where(is_outside, 0.5, x)
        mean, rest = a / (a + b), b / (a + b)
        excess = jnp.where(a < b, p - mean, rest - (1 - p))
        fall = (a + b) * (deviance(mean, p, excess) + deviance(rest, 1 - p, -excess))
        edge = jnp.where(x == 0, _at_edge(a - 1, b), jnp.where(x == 1, _at_edge(b - 1, a), -jnp.inf))
        return unless_nan(is_outside, edge, BETA.log_peak(a, b) - fall - jnp.log(p * (1 - p)))

    @fused
    @continuous
    def _tails(self, x: ArrayLike) -> tuple[Array, Array]:
        x, a, b = self._with(x)
        is_outside = (x <= 0) | (x >= 1)
        p = jnp.where(is_outside, 0.5, x)
        y = log_ratio(p / (1 - p), a / b)
        return incomplete.tails(BETA, jnp.where(is_outside, jnp.where(x > 0, jnp.inf, -jnp.inf), y), (a, b))

    @fused
    def _quantile(self, lower: Array, upper: Array) -> Array:
        _, a, b = self._with(lower)
        x = _from_logit(incomplete.quantile(BETA, lower, upper, (a, b)) + jnp.log(a / b))
        return unless_nan(lower == 0, 0.0, unless_nan(upper == 0, 1.0, x))


@fused
def _from_logit(logit: Array) -> Array:
    """The logistic function, strictly between 0 and 1, and using every float near 1."""
    info = np.finfo(logit.dtype)
    odds = jnp.exp(jnp.where(logit < 0, logit, -logit))
    smaller = odds / (1 + odds)
    return clamp(jnp.where(logit < 0, smaller, 1 - smaller), info.tiny, 1 - info.epsneg)
