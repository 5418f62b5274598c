"""The truncated normal, by inversion that stays accurate in any tail and on any narrow interval.

Everything is measured outwards from the mode, the point of [low, high] nearest to loc, which lies m standard
deviations from loc. The normal tail beyond m + d is exp(-H) of that beyond m, where H(m, d) is the integral
of the hazard rate. Working with H and d avoids the tail itself, which underflows, and m + d, which rounds.
"""

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmc.autodiff.vouching import continuous
from jmc.core.arguments import check_bounds
from jmc.core.trees import pytree
from jmc.distributions import noise
from jmc.distributions.base import (
    BOUND,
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
from jmc.distributions.special import is_double, normal_overshoot
from jmc.execution.compilation import fused

# No float can hold the tail beyond this many standard deviations from the mode.
_FAR = 40.0


@pytree
class TruncatedNormal(TwoTailed):
    """Normal(loc, scale) given that low <= X <= high. Either bound may be infinite, or far into a tail.

    Draws are by inversion, and are differentiable in all four parameters.

    >>> from jmc.distributions import TruncatedNormal
    >>> print(f"{TruncatedNormal(0.0, 1.0, low=40.0).icdf(0.5):.4f}")
    40.0173
    """

    loc: Array
    scale: Array
    low: Array
    high: Array
    _domains: ClassVar[dict[str, Domain]] = {"loc": REAL, "scale": POSITIVE, "low": BOUND, "high": BOUND}

    def __init__(
        self, loc: Parameter, scale: Parameter, low: Parameter = -math.inf, high: Parameter = math.inf
    ) -> None:
        self._set(loc=loc, scale=scale, low=low, high=high)
        check_bounds(self.low, self.high)

    def _parameters(self) -> list[Array]:
        loc, scale, low, high = super()._parameters()
        return [loc, nan_unless(low < high, scale), low, high]

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.low, self.high

    @fused_sampler
    @continuous
    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        return self._quantile(*noise.tail_pair(*self._request(key, sample_shape)))

    def log_prob(self, x: ArrayLike) -> Array:
        return jnp.asarray(_log_prob(*self._with(x)))

    @continuous
    def _tails(self, x: ArrayLike) -> tuple[Array, Array]:
        x, loc, scale, low, high = self._with(x)
        return _cdf(x, loc, scale, low, high), _cdf(-x, -loc, scale, -high, -low)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return _quantile(lower, *self._with(upper))


class _Side(NamedTuple):
    """The part of the support on one side of the mode. Masses are shares of the normal tail beyond m."""

    width: Array
    mass: Array
    beyond: Array


def _hazard(z: Array) -> Array:
    """The standard normal density over its upper tail, for z >= 0."""
    return z + normal_overshoot(z)


def _cumulative_hazard(m: Array, d: Array) -> Array:
    """H(m, d). For a short step the closed form cancels, and two-point Gauss quadrature is exact enough."""
    is_short = d < (0.003 if is_double(d) else 0.3)
    node = 0.5 - math.sqrt(1 / 12)
    near, far = (
        _hazard(m + d * jnp.where(is_short, node, 0)),
        _hazard(m + d * jnp.where(is_short, 1 - node, 1)),
    )
    return jnp.where(is_short, 0.5 * d * (near + far), d * (m + 0.5 * d) + jnp.log(far / near))


def _distance(start: Array, end: Array, scale: Array) -> Array:
    """(end - start) / scale, between 0 and `_FAR`. `start` is finite."""
    return clamp(standardize(end, start, scale), 0.0, _FAR)


def _split(loc: Array, scale: Array, low: Array, high: Array) -> tuple[Array, Array, _Side, _Side]:
    """The mode, m, and the sides below and above the mode."""
    mode = clamp(loc, low, high)
    m = jnp.abs(mode - loc) / scale
    widths = jnp.stack([_distance(-mode, -low, scale), _distance(mode, high, scale)])
    hazards = _cumulative_hazard(m[None], widths)
    masses, beyond = -jnp.expm1(-hazards), jnp.exp(-hazards)
    return mode, m, _Side(widths[0], masses[0], beyond[0]), _Side(widths[1], masses[1], beyond[1])


@fused
def _log_prob(x: Array, loc: Array, scale: Array, low: Array, high: Array) -> Array:
    mode, m, below, above = _split(loc, scale, low, high)
    is_outside = (x < low) | (x > high) | jnp.isinf(x)
    d = (jnp.where(is_outside, mode, x) - mode) / scale
    log_peak = jnp.log(_hazard(m) / (below.mass + above.mass)) - jnp.log(scale)
    return unless_nan(is_outside, -jnp.inf, log_peak - d * ((mode - loc) / scale + 0.5 * d))


@fused
def _cdf(x: Array, loc: Array, scale: Array, low: Array, high: Array) -> Array:
    mode, m, below, above = _split(loc, scale, low, high)
    is_outside = (x < low) | (x > high) | jnp.isinf(x)
    safe = jnp.where(is_outside, mode, x)
    is_below = (safe < mode) | (loc > high)
    d = clamp(jnp.where(is_below, mode - safe, safe - mode) / scale, 0.0, _FAR)
    passed = _cumulative_hazard(m, d)
    remaining = _cumulative_hazard(m + d, _distance(-safe, -low, scale))
    mass = jnp.where(is_below, -jnp.exp(-passed) * jnp.expm1(-remaining), below.mass - jnp.expm1(-passed))
    return unless_nan(is_outside, x > mode, clamp(mass / (below.mass + above.mass), 0.0, 1.0))


def _advance(z: Array, hazard: Array, amount: Array) -> Array:
    """The step from z over which H grows by `amount`, taking the hazard rate, which nearly is, as linear."""
    slope = jnp.where(z < 30, hazard * (hazard - z), 1.0)
    linear = amount / hazard
    return 2 * linear / (1 + jnp.sqrt(jnp.maximum(1 + 2 * slope * linear / hazard, 0.01)))


@fused
def _quantile(lower: Array, upper: Array, loc: Array, scale: Array, low: Array, high: Array) -> Array:
    mode, m, below, above = _split(loc, scale, low, high)
    total = below.mass + above.mass
    is_below = (loc > high) | (lower * above.mass < upper * below.mass)
    side = _Side(*(jnp.where(is_below, a, b) for a, b in zip(below, above, strict=True)))
    near, far = jnp.where(is_below, lower, upper), jnp.where(is_below, upper, lower)
    # The masses from x out to the bound, and from the mode to x.
    outer, inner = total * near, total * far - jnp.where(is_below, above.mass, below.mass)
    is_close = inner < 0.5
    tail = jnp.maximum(outer + side.beyond, np.finfo(m.dtype).tiny)
    target = -jnp.where(is_close, jnp.log1p(-jnp.where(is_close, inner, 0.0)), jnp.log(tail))

    short, start = 1e-5 if is_double(m) else 0.01, _hazard(m)
    d = guess = _advance(m, start, target)
    for _ in range(3 if is_double(m) else 2):  # each round triples the digits
        hazard = _hazard(m + d)
        d += _advance(m + d, hazard, target - d * (m + 0.5 * d) - jnp.log(hazard / start))
    d = jnp.where(guess < short, guess, d)

    # Beside the bound x is measured from there, so that a bound at 0 is approached but never reached.
    is_beside = (side.width - d < jnp.minimum(short, d)) & (outer < side.beyond)
    ratio = jnp.where(is_beside, outer, 0.0) / jnp.where(is_beside, side.beyond, 1.0)
    end = jnp.where(is_below, _hazard(m + below.width), _hazard(m + above.width))
    d = jnp.where(is_beside, _advance(m + side.width, end, -jnp.log1p(ratio)), d)
    bound = jnp.where(is_below, low, high)
    x = jnp.where(is_beside, bound, mode) + jnp.where(is_below, -scale, scale) * d
    return unless_nan(near == 0, bound, clamp(x, low, high))
