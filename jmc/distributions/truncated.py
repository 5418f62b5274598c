"""Any distribution with a CDF, restricted to an interval."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmc.core.arguments import check_bounds, concrete, require
from jmc.core.status import Status, flag
from jmc.core.trees import assign, is_float, pytree
from jmc.distributions import adapter, noise, tails
from jmc.distributions.adapter import DistributionLike
from jmc.distributions.base import (
    BOUND,
    Domain,
    Parameter,
    SampleShape,
    TwoTailed,
    aligned,
    clamp,
    nan_unless,
    unless_nan,
)
from jmc.distributions.discrete import marked
from jmc.distributions.symmetric import Normal
from jmc.distributions.truncated_normal import TruncatedNormal


@pytree
class Truncated(TwoTailed):
    """`dist` given that low <= X <= high, coordinate by coordinate.

    A draw is F^-1(F(low) + U (F(high) - F(low))). The upper tail stands in for F where it is the smaller, and
    bisection for F^-1 where `dist` has no `icdf` and `isf`. Truncating a `Normal` gives a `TruncatedNormal`.

    `status` has `INACCURATE` if rounding leaves the interval's probability fewer than three digits, and
    `INVALID_PARAMETER` if that probability is 0, in which case draws are NaN or -1.

    Args:
        dist: A continuous or integer-valued distribution with a `cdf` method, from any library.
        low: The least value kept; it may be -inf.
        high: The greatest value kept; it may be inf.

    >>> from jmc.distributions import Exponential, Truncated
    >>> print(f"{Truncated(Exponential(1.0), 50.0, 60.0).icdf(0.5):.3f}")
    50.693
    """

    dist: DistributionLike
    low: Array
    high: Array
    _domains: ClassVar[dict[str, Domain]] = {"low": BOUND, "high": BOUND}

    def __new__(
        cls, dist: DistributionLike = None, low: Parameter = -math.inf, high: Parameter = math.inf
    ) -> Any:
        """A normal has a method of its own, which reaches tails whose probability underflows."""
        if isinstance(dist, Normal):
            return TruncatedNormal(dist.loc, dist.scale, low, high)
        return super().__new__(cls)

    def __init__(
        self, dist: DistributionLike, low: Parameter = -math.inf, high: Parameter = math.inf
    ) -> None:
        adapter.check_distribution("dist", dist, "log_prob", "cdf")
        adapter.check_density("dist", dist)
        adapter.check_coordinatewise("dist", dist)
        one = adapter.draw_type(dist)
        dtype = one.dtype if is_float(one) else float
        assign(self, dist=dist)
        self._set(
            low=low, high=high, like=jax.ShapeDtypeStruct(one.shape, jax.dtypes.canonicalize_dtype(dtype))
        )
        if adapter.is_discrete(dist):
            require(lambda a, b: a <= b, "low must not be above high", low=self.low, high=self.high)
        else:
            check_bounds(self.low, self.high)
        try:
            mass = concrete(self._masses()[2])
        except NotImplementedError:
            raise TypeError(f"dist must have a cdf; {type(dist).__name__} does not implement it") from None
        if mass is not None and not (mass > 0).all():
            raise ValueError(
                f"dist must give [low, high] a probability that {mass.dtype} can hold; "
                f"got low={low}, high={high}"
            )

    @property
    def has_rsample(self) -> bool:  # type: ignore[override]
        return not adapter.is_discrete(self.dist)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        least, greatest, low, high = aligned(*adapter.support(self.dist), self.low, self.high)
        return jnp.maximum(low, least), jnp.minimum(high, greatest)

    @property
    def status(self) -> Array:
        """0, or the `Status` flags that apply."""
        before, after, mass = self._masses()
        subtracted = jnp.minimum(before, after) if tails.has_upper_tail(self.dist) else before
        is_rounded = mass < 1000 * np.finfo(mass.dtype).eps * subtracted
        own = flag(jnp.isnan(mass).any(), Status.INVALID_PARAMETER) | flag(
            is_rounded.any(), Status.INACCURATE
        )
        return own | adapter.status_of(self.dist)

    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        return self._quantile(*noise.tail_pair(*self._request(key, sample_shape)))

    def log_prob(self, x: ArrayLike) -> Array:
        log_prob = adapter.log_prob(self.dist, jnp.asarray(x))
        x, low, high, log_prob, mass = aligned(x, self.low, self.high, log_prob, self._masses()[2])
        return unless_nan((x < low) | (x > high), -jnp.inf, log_prob - jnp.log(mass))

    def _ends(self) -> tuple[Array, Array]:
        """The bounds, moved inwards to integers if the distribution is discrete."""
        return (self.low, self.high) if self.has_rsample else (jnp.ceil(self.low), jnp.floor(self.high))

    def _end_tails(self) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        low, high = self._ends()
        lower, upper = tails.both_tails(self.dist, jnp.stack([low if self.has_rsample else low - 1, high]))
        return (lower[0], upper[0]), (lower[1], upper[1])

    def _masses(self) -> tuple[Array, Array, Array]:
        """The probabilities under `dist` before, after and within the interval; the last NaN if it is 0."""
        start, end = self._end_tails()
        mass = _between(start, end)
        return start[0], end[1], nan_unless(mass > 0, mass)

    def _tails(self, x: ArrayLike) -> tuple[Array, Array]:
        start, end = self._end_tails()
        here = tails.both_tails(self.dist, self._with(x)[0])
        *values, mass = aligned(*start, *here, *end, self._masses()[2])
        lower, upper = _between(values[0:2], values[2:4]), _between(values[2:4], values[4:6])
        return clamp(lower / mass, 0.0, 1.0), clamp(upper / mass, 0.0, 1.0)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        lower, before, after, mass = aligned(lower, *self._masses())
        # Flushed to 0, a tiny tail would invert to an infinite draw.
        least = jnp.where((lower > 0) & (upper > 0), np.finfo(mass.dtype).tiny, 0.0)
        lower, upper = (clamp(tail, least, 1.0) for tail in (before + lower * mass, after + upper * mass))
        x = tails.invert(self.dist, lower, upper, *self._ends())
        return marked(x, x) if jnp.issubdtype(adapter.draw_type(self.dist).dtype, jnp.integer) else x


def _between(start: Sequence[Array], end: Sequence[Array]) -> Array:
    """The probability between two points, each given by its two tails, as the more exact difference."""
    return jnp.where(end[0] < start[1], end[0] - start[0], start[1] - end[1])
