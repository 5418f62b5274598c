"""The binomial distribution, for keys of any implementation."""

import functools
import itertools
import math
import operator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmc.autodiff.vouching import held_for_a_discrete_draw, smooth
from jmc.core.arguments import concrete, require
from jmc.core.bisection import least_integer
from jmc.core.known import at_once, surely
from jmc.core.trees import assign, pytree
from jmc.distributions import incomplete, noise
from jmc.distributions.base import (
    PROBABILITY,
    Domain,
    Parameter,
    SampleShape,
    TwoTailed,
    aligned,
    nan_unless,
    unless_nan,
    within,
)
from jmc.distributions.discrete import marked
from jmc.distributions.incomplete import BETA
from jmc.distributions.retry import first_accepted, next_key
from jmc.distributions.special import LOG_ROOT_TWO_PI, deviance, is_double, log_ratio, stirling_error_of_count
from jmc.execution.compilation import fused

# Where the rarer outcome is expected fewer times than this, draws are by inversion, and else by rejection.
_LARGE = 10.0


def _is_count(n: Any) -> Any:
    limit = 9e18 if jnp.result_type(int) == jnp.int64 else 2e9
    return (n >= 0) & (n <= limit) & (n % 1 == 0)


@pytree
class Binomial(TwoTailed):
    """The number k of successes in `n` trials, with probability C(n, k) p^k (1 - p)^(n - k).

    Draws are by inversion where n min(p, 1 - p) is below 10, and above that by Hörmann's (1993) transformed
    rejection. They have the default integer type, which limits `n` to 2e9 (9e18 in 64-bit mode), and are -1
    if a traced parameter is invalid.

    >>> from jmc.distributions import Binomial
    >>> print(f"{Binomial(100, 0.5).sf(60):.5f}")
    0.01760
    """

    n: Array
    p: Array
    has_rsample: ClassVar[bool] = False
    _domains: ClassVar[dict[str, Domain]] = {"p": PROBABILITY}

    def __init__(self, n: Parameter, p: Parameter) -> None:
        known = concrete(n)
        trials = jnp.asarray(n) if known is None else known
        if not (jnp.issubdtype(trials.dtype, jnp.integer) or jnp.issubdtype(trials.dtype, jnp.floating)):
            raise TypeError(f"n must be a whole number or an array of them; got {n!r:.60}")
        with np.errstate(invalid="ignore"):
            require(_is_count, "n must be a whole number from 0 to 2e9 (9e18 in 64-bit mode)", n=trials)
        self._set(p=p)
        try:
            shape = jnp.broadcast_shapes(trials.shape, self.p.shape)
        except ValueError:
            shapes = f"n {trials.shape}, p {self.p.shape}"
            raise ValueError(f"the parameters' shapes do not broadcast: {shapes}") from None
        trials = trials if known is None else known.astype(jnp.result_type(int))
        assign(self, n=at_once(functools.partial(_as_counts, shape), trials))
        assign(self, p=at_once(functools.partial(jnp.broadcast_to, shape=shape), self.p))

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0, self.n

    def _parameters(self) -> list[Array]:
        """`n` as a float, and `p`, which is NaN if either is invalid."""
        p = within(PROBABILITY, self.p)
        if not surely(lambda n: n >= 0, self.n):
            p = nan_unless(self.n >= 0, p)
        return [jnp.asarray(self.n, p.dtype), p]

    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        key, shape, _ = self._request(key, sample_shape)
        may_be_small = not surely(lambda n, p: n * np.minimum(p, 1 - p) > 1.01 * _LARGE, self.n, self.p)
        may_be_large = not surely(lambda n, p: n * np.minimum(p, 1 - p) < 0.99 * _LARGE, self.n, self.p)
        p = held_for_a_discrete_draw(self._parameters()[1])
        return jnp.asarray(_draw(key, shape, self.n, p, may_be_small, may_be_large))

    @smooth
    def log_prob(self, x: ArrayLike) -> Array:
        k, n, p = self._with(x)
        failures = self._failures(x).astype(k.dtype)
        is_impossible = (k < 0) | (failures < 0) | (k > jnp.floor(k))
        is_impossible |= ((p == 0) & (k > 0)) | ((p == 1) & (failures > 0))
        k, failures = (jnp.where(is_impossible, 0.0, count) for count in (k, failures))
        # Counted from the rarer outcome, the distance from the mean keeps its digits.
        excess = jnp.where(p <= 0.5, n * p - k, failures - n * (1 - p))
        value = _log_pmf(k, failures, p, excess)
        return unless_nan(is_impossible, -jnp.inf, nan_unless(~jnp.isnan(p), value))

    def _failures(self, x: ArrayLike) -> Array:
        """n - x, which is exact for integers."""
        k = jnp.asarray(x)
        if not jnp.issubdtype(k.dtype, jnp.integer):
            return jnp.subtract(*aligned(self.n, k))
        n, k = jnp.broadcast_arrays(self.n, k.astype(int))
        return n - k

    @fused
    def _tails(self, x: ArrayLike) -> tuple[Array, Array]:
        """More than k of n uniforms are below p if the (k + 1)th smallest is, whose law is a beta."""
        k, _, p = self._with(x)
        failures = jnp.ceil(self._failures(x).astype(k.dtype))
        is_below = (k < 0) | ((p == 1) & (failures > 0))
        is_certain = is_below | (failures <= 0) | (p == 0)
        a, b = jnp.floor(unless_nan(is_certain, 0.0, k)) + 1, unless_nan(is_certain, 1.0, failures)
        p = unless_nan(is_certain, 0.5, p)
        y = unless_nan(is_certain, jnp.where(is_below, jnp.inf, -jnp.inf), log_ratio(p / (1 - p), a / b))
        above, below = incomplete.tails(BETA, y, (a, b))
        return below, above

    @fused
    def _quantile(self, lower: Array, upper: Array) -> Array:
        fixed: Binomial = jax.tree.map(held_for_a_discrete_draw, self)
        lower, upper, _, p = jnp.broadcast_arrays(*jax.lax.stop_gradient([lower, *fixed._with(upper)]))

        def is_reached(k: Array) -> Array:
            below, above = fixed._tails(k)
            return jnp.where(lower < upper, below >= lower, above <= upper)

        highest = jnp.broadcast_to(jnp.maximum(fixed.n, 0), p.shape)
        least = least_integer(is_reached, jnp.zeros_like(highest), highest)
        return marked(jnp.where((upper == 0) & (p > 0), highest, least), lower + p)


def _as_counts(shape: noise.Shape, n: Any) -> Array:
    """Integers of the default type, and -1 for what is not a count."""
    n = jnp.asarray(n)
    return jnp.broadcast_to(jnp.where(_is_count(n), n.astype(int), -1), shape)


def _log_pmf(successes: Array, failures: Array, p: Array, excess: Array) -> Array:
    """For possible counts, given the excess n p - successes, by Loader's (2000) saddle-point form."""
    all_fail = failures * jnp.log1p(-jnp.where((successes == 0) & (failures > 0), p, 0.0))
    all_succeed = successes * jnp.log(jnp.where((failures == 0) & (successes > 0), p, 1.0))
    is_mixed = (successes != 0) & (failures != 0)
    a, b = jnp.where(is_mixed, successes, 1.0), jnp.where(is_mixed, failures, 1.0)
    n, p, excess = a + b, jnp.where(is_mixed, p, 0.5), jnp.where(is_mixed, excess, 0.0)
    fall = deviance(a, n * p, excess) + deviance(b, n * (1 - p), -excess)
    errors = stirling_error_of_count(n) - stirling_error_of_count(a) - stirling_error_of_count(b)
    log_peak = errors - 0.5 * jnp.log(a * (b / n)) - LOG_ROOT_TWO_PI
    return jnp.where(is_mixed, log_peak - fall, all_fail + all_succeed)


@functools.partial(jax.jit, static_argnums=(1, 4, 5))
def _draw(
    key: Array, shape: noise.Shape, n: Array, p: Array, may_be_small: bool, may_be_large: bool
) -> Array:
    """Count the rarer outcome, whose chance is q."""
    trials, q = n.astype(p.dtype), jnp.minimum(p, 1 - p)
    each_trials, each_q, each_p = aligned(jnp.zeros(shape, p.dtype), trials, q, p)[1:]
    mean, rare = each_trials * each_q, jnp.zeros(shape, int)
    if may_be_small:
        u = noise.fine_uniform(key, shape, p.dtype)
        rare = _invert(u, jnp.where(mean < _LARGE, each_trials, 0.0), each_q)
    if may_be_large:
        offsets = first_accepted(next_key(key), _transformed_rejection, shape, trials, q)
        rare = jnp.where(mean >= _LARGE, jnp.floor(mean).astype(int) + offsets.astype(int), rare)
    return marked(jnp.where(each_p <= 0.5, rare, jnp.broadcast_to(n, shape) - rare), each_p)


def _invert(u: Array, n: Array, q: Array) -> Array:
    """Count the k for which u < P(X >= k). Summed from the far end, tiny tails keep their digits."""
    odds = q / (1 - q)
    ratios = [jnp.maximum(n - (k - 1), 0) * odds * (1 / k) for k in range(1, 52 if is_double(u) else 40)]
    _, *masses = itertools.accumulate(ratios, operator.mul, initial=jnp.exp(n * jnp.log1p(-q)))
    tails = itertools.accumulate(reversed(masses))
    return functools.reduce(operator.add, [(u < tail).astype(int) for tail in tails])


def _transformed_rejection(key: Array, shape: noise.Shape, n: Array, q: Array) -> Array:
    """Hörmann's BTRS. It proposes k - floor(n q), which a float holds even where it cannot hold k."""
    first, second = noise.bit_pairs(key, shape, q.dtype)
    offset, log_pmf, hat = _proposal(0.5 * noise.signed_uniform_from(first), n, q)
    is_accepted = noise.uniform_from(second) * hat <= jnp.exp(log_pmf)
    # A small or invalid mean is drawn elsewhere, and must not hold up the loop.
    return jnp.where(n * q >= _LARGE, jnp.where(is_accepted, offset, jnp.nan), 0.0)


def _proposal(u: Array, n: Array, q: Array) -> tuple[Array, Array, Array]:
    """The offset that u in (-1/2, 1/2) stands for, its log-probability, and the hat at u."""
    mean = n * q
    variance, whole = mean * (1 - q), jnp.floor(mean)
    b = 1.15 + 2.53 * jnp.sqrt(variance)
    a, margin = 0.0248 * b + 0.01 * q - 0.0873, 0.5 - jnp.abs(u)
    offset = jnp.floor((2 * a / margin + b) * u + (mean - whole) + 0.5)
    k = whole + offset
    log_pmf = jnp.where((k >= 0) & (k <= n), _log_pmf(k, n - k, q, (mean - whole) - offset), -jnp.inf)
    # In the place of the mode's probability times the standard deviation, a bound that is cheap to compute.
    peak = (1 + 0.1 / variance) / math.sqrt(2 * math.pi)
    return offset, log_pmf, peak * (2.83 + 5.1 / b) / (a / (margin * margin) + b)
