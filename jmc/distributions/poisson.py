"""The Poisson distribution, for keys of any implementation."""

import functools
import itertools
import math
import operator
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmc.autodiff.vouching import held_for_a_discrete_draw, smooth
from jmc.core.bisection import least_integer
from jmc.core.known import surely
from jmc.core.trees import pytree
from jmc.distributions import incomplete, noise
from jmc.distributions.base import Domain, Parameter, SampleShape, TwoTailed, aligned, unless_nan
from jmc.distributions.discrete import marked
from jmc.distributions.incomplete import GAMMA
from jmc.distributions.retry import first_accepted, next_key
from jmc.distributions.special import deviance, is_double, log_ratio
from jmc.execution.compilation import fused

# Rates below this are drawn by inversion, and the others by rejection.
_LARGE = 10.0


def _fits_an_integer(rate: Array) -> Array:
    return (rate >= 0) & (rate <= (9e18 if jnp.result_type(int) == jnp.int64 else 2e9))


@pytree
class Poisson(TwoTailed):
    """The count k with probability rate^k exp(-rate) / k!.

    Draws are by inversion below a rate of 10, and above it by Hörmann's (1993) transformed rejection. They
    have the default integer type, which limits the rate to 2e9 (9e18 in 64-bit mode), and are -1 if a traced
    rate is invalid.

    >>> from jmc.distributions import Poisson
    >>> print(f"{Poisson(20.0).sf(27):.5f}")
    0.05248
    """

    rate: Array
    has_rsample: ClassVar[bool] = False
    _domains: ClassVar[dict[str, Domain]] = {
        "rate": Domain(_fits_an_integer, "between 0 and 2e9 (9e18 in 64-bit mode)")
    }

    def __init__(self, rate: Parameter) -> None:
        self._set(rate=rate)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0, math.inf

    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        key, shape, _ = self._request(key, sample_shape)
        (rate,) = self._parameters()
        may_be_small = not surely(lambda rate: rate >= _LARGE, rate)
        may_be_large = not surely(lambda rate: rate < _LARGE, rate)
        return jnp.asarray(_draw(key, shape, held_for_a_discrete_draw(rate), may_be_small, may_be_large))

    @smooth
    def log_prob(self, x: ArrayLike) -> Array:
        k, rate = self._with(x)
        is_impossible = (k < 0) | (k > jnp.floor(k)) | (k == jnp.inf) | ((rate == 0) & (k > 0))
        is_special = is_impossible | (k == 0)
        k, safe_rate = jnp.where(is_special, 1.0, k), unless_nan(is_special, 1.0, rate)
        value = _log_pmf(k, safe_rate, safe_rate - k)
        return unless_nan(is_special, jnp.where(is_impossible, -jnp.inf, -rate), value)

    @fused
    def _tails(self, x: ArrayLike) -> tuple[Array, Array]:
        """At most k events come by time `rate` if event k + 1, whose time is gamma, comes later."""
        x, rate = self._with(x)
        is_certain = (x < 0) | (x == jnp.inf) | (rate == 0)
        a = jnp.floor(unless_nan(is_certain, 0.0, x)) + 1
        y = log_ratio(unless_nan(is_certain, 1.0, rate), a)
        above, below = incomplete.tails(
            GAMMA, unless_nan(is_certain, jnp.where(x < 0, jnp.inf, -jnp.inf), y), (a,)
        )
        return below, above

    @fused
    def _quantile(self, lower: Array, upper: Array) -> Array:
        fixed: Poisson = jax.tree.map(held_for_a_discrete_draw, self)
        lower, upper, rate = jnp.broadcast_arrays(*jax.lax.stop_gradient([lower, *fixed._with(upper)]))

        def is_reached(k: Array) -> Array:
            below, above = fixed._tails(k)
            return jnp.where(lower < upper, below >= lower, above <= upper)

        # Bernstein's inequality brackets the answer.
        depth = -jnp.log(jnp.maximum(jnp.minimum(lower, upper), np.finfo(rate.dtype).tiny))
        spread = jnp.sqrt(2 * rate * depth) + 1
        low = jnp.where(lower > 0, jnp.maximum(rate - spread, 0), 0)
        ends = (jnp.nan_to_num(end).astype(int) for end in (low, rate + spread + depth))
        return marked(least_integer(is_reached, *ends), lower + rate)


def _log_pmf(k: Array, rate: Array, excess: Array) -> Array:
    """For k >= 1, given the excess rate - k."""
    return GAMMA.log_peak(k) - jnp.log(k) - deviance(k, rate, excess)


@functools.partial(jax.jit, static_argnums=(1, 3, 4))
def _draw(key: Array, shape: noise.Shape, rate: Array, may_be_small: bool, may_be_large: bool) -> Array:
    counts, each = jnp.zeros(shape, int), aligned(jnp.zeros(shape, rate.dtype), rate)[1]
    if may_be_small:
        counts = _invert(noise.fine_uniform(key, shape, rate.dtype), jnp.where(each < _LARGE, each, 0.0))
    if may_be_large:
        offsets = first_accepted(next_key(key), _transformed_rejection, shape, rate)
        counts = jnp.where(each >= _LARGE, jnp.floor(each).astype(int) + offsets.astype(int), counts)
    return marked(counts, each)


def _invert(u: Array, rate: Array) -> Array:
    """Count the k for which u < P(X >= k). Summed from the far end, tiny tails keep their digits."""
    ratios = [rate * (1 / k) for k in range(1, 52 if is_double(u) else 40)]
    _, *masses = itertools.accumulate(ratios, operator.mul, initial=jnp.exp(-rate))
    tails = itertools.accumulate(reversed(masses))
    return functools.reduce(operator.add, [(u < tail).astype(int) for tail in tails])


def _transformed_rejection(key: Array, shape: noise.Shape, rate: Array) -> Array:
    """Hörmann's PTRS. It proposes k - floor(rate), which a float holds even where it cannot hold k."""
    first, second = noise.bit_pairs(key, shape, rate.dtype)
    u, v = 0.5 * noise.signed_uniform_from(first), noise.uniform_from(second)
    b = 0.931 + 2.53 * jnp.sqrt(rate)
    a, margin, whole = 0.02483 * b - 0.059, 0.5 - jnp.abs(u), jnp.floor(rate)
    offset = jnp.floor((2 * a / margin + b) * u + (rate - whole) + 0.43)
    k = whole + offset
    log_pmf = jnp.where(k == 0, -rate, _log_pmf(k, rate, (rate - whole) - offset))
    height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (margin * margin) + b)
    is_accepted = (k >= 0) & (height <= jnp.exp(log_pmf))
    # A small or invalid rate is drawn elsewhere, and must not hold up the loop.
    return jnp.where(rate >= _LARGE, jnp.where(is_accepted, offset, jnp.nan), 0.0)
