"""The sets in which numbers and vectors may lie, each with its map from free coordinates."""

import functools
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from jmc.autodiff.rules import straight_through
from jmc.core.arguments import check_bounds
from jmc.core.known import at_once, is_known, surely
from jmc.core.trees import PyTree, pytree
from jmc.distributions import Joint, adapter
from jmc.distributions.adapter import DistributionLike


class Support:
    """A set of arrays, and a smooth map onto it from all arrays of one shape."""

    description: ClassVar[str]
    # The fewest entries along the last axis, if that axis matters.
    min_length: ClassVar[int] = 0

    def constrain(self, u: Array) -> tuple[Array, Array]:
        """x = f(u), kept strictly inside where floats allow, and log |det df/du|."""
        raise NotImplementedError

    def unconstrain(self, x: Array) -> Array:
        """The inverse of f."""
        raise NotImplementedError

    def contains(self, x: Any) -> Any:
        """Whether each entry or vector of a NumPy or JAX array lies inside."""
        raise NotImplementedError

    def is_saturated(self, x: Array) -> Array:
        """Where `x` is the last float before a bound, so that a density cannot see beyond it."""
        return jnp.zeros((), bool)

    def period(self, like: Array) -> Array:
        """By how much each free coordinate must change to give the same point again."""
        return jnp.full_like(like, jnp.inf)

    def check_shape(self, name: str, shape: tuple[int, ...]) -> None:
        """Raise if no array of this shape can lie inside."""
        if self.min_length and (shape or [0])[-1] < self.min_length:
            raise ValueError(f"{name} must be a vector, {self.description}; got shape {shape}")
        try:
            for bound in jax.tree.leaves(self):
                np.broadcast_to(np.empty(bound.shape), shape)
        except ValueError:
            raise ValueError(f"the bounds of {name} must broadcast to its shape, {shape}") from None

    def surely_excludes(self, x: Array) -> bool:
        """Whether it is known, while a call is traced, that some of `x` lies outside."""
        bounds = jax.tree.leaves(self)
        return is_known((x, bounds)) and not surely(functools.partial(_contains, type(self)), x, *bounds)

    def __repr__(self) -> str:
        return f"jmc.supports.{type(self).__name__.lower()}"


@pytree
class Real(Support):
    """Any number."""

    description: ClassVar = "finite"

    def constrain(self, u: Array) -> tuple[Array, Array]:
        return u, jnp.zeros((), u.dtype)

    def unconstrain(self, x: Array) -> Array:
        return x

    def contains(self, x: Any) -> Any:
        return abs(x) < math.inf


@pytree
class Positive(Support):
    """Any number above 0."""

    description: ClassVar = "positive"

    def constrain(self, u: Array) -> tuple[Array, Array]:
        return jnp.maximum(jnp.exp(u), _least(u)), jnp.sum(u)

    def unconstrain(self, x: Array) -> Array:
        return jnp.log(x)

    def contains(self, x: Any) -> Any:
        return (x > 0) & (x < math.inf)

    def is_saturated(self, x: Array) -> Array:
        return x <= _least(x)


@pytree
class Interval(Support):
    """Any number between two bounds.

    Floats are finest near 0, and a distance from a bound is finest near that bound. So each x is computed
    from whichever of the three is nearest, and bounds that are far too wide cost it no digits.
    """

    low: Any
    high: Any
    description: ClassVar = "strictly between its bounds"

    def constrain(self, u: Array) -> tuple[Array, Array]:
        low, high, has_low, has_high = self._ends(u)
        is_bounded, is_free = has_low & has_high, ~(has_low | has_high)
        logit = u + self._logit_of_zero(u)
        size = jnp.where(logit < 0, -logit, logit)
        odds = jnp.exp(jnp.where(is_bounded, -size, jnp.where(is_free, 0, logit)))
        width = jnp.where(is_bounded, high - low, 1)
        distance = jnp.where(is_bounded, width * odds / (1 + odds), odds)
        x = jnp.where(jnp.where(is_bounded, logit < 0, has_low), low + distance, high - distance)
        x = jnp.where(self._is_nearest_zero(x), self._from_zero(jnp.where(has_low, u, -u)), x)
        log_slope = jnp.where(is_bounded, jnp.log(width) - size - 2 * jnp.log1p(odds), logit)
        first, last = self._last_floats(u)
        x = jnp.where(x < first, first, jnp.where(x > last, last, x))
        return jnp.where(is_free, u, x), jnp.sum(jnp.where(is_free, 0, log_slope))

    def unconstrain(self, x: Array) -> Array:
        is_nearest, (below, above), has_low = self._is_nearest_zero(x), self._closeness(x), self._ends(x)[2]
        near = jnp.where(is_nearest, x, 0)
        u = jnp.log1p(near * below) - jnp.log1p(-near * above)
        return jnp.where(is_nearest, jnp.where(has_low, u, -u), self._logit(x) - self._logit_of_zero(x))

    def contains(self, x: Any) -> Any:
        low, high = (end[(None,) * (x.ndim - end.ndim)] for end in (self.low, self.high))
        return (x > low.astype(x.dtype)) & (x < high.astype(x.dtype))

    def is_saturated(self, x: Array) -> Array:
        first, last = self._last_floats(x)
        return (x <= first) | (x >= last)

    def _logit(self, x: Array) -> Array:
        """The free coordinate of `x`, before the shift."""
        low, high, has_low, has_high = self._ends(x)
        above, below = jnp.log(jnp.where(has_low, x - low, 1)), jnp.log(jnp.where(has_high, high - x, 1))
        return jnp.where(has_low, above - below, jnp.where(has_high, below, x))

    def _logit_of_zero(self, like: Array) -> Array:
        low, high, has_low, has_high = self._ends(like)
        holds_zero = self._holds_zero(like)
        above = jnp.log(jnp.where(holds_zero & has_low, -low, 1))
        below = jnp.log(jnp.where(holds_zero & has_high, high, 1))
        return jnp.where(has_low, above - below, below)

    def _holds_zero(self, like: Array) -> Array:
        """Whether 0 lies inside, and there is a bound."""
        low, high, has_low, has_high = self._ends(like)
        return (has_low | has_high) & ((low < 0) | ~has_low) & ((high > 0) | ~has_high)

    def _closeness(self, like: Array) -> tuple[Array, Array]:
        """The reciprocals of the distances from 0 to the low and the high bound, where 0 lies inside."""
        low, high, has_low, has_high = self._ends(like)
        holds_zero = self._holds_zero(like)
        below = jnp.where(has_low, -1 / jnp.where(holds_zero & has_low, low, -1), 0)
        above = jnp.where(has_high, 1 / jnp.where(holds_zero & has_high, high, 1), 0)
        return below, above

    def _is_nearest_zero(self, x: Array) -> Array:
        below, above = self._closeness(x)
        return self._holds_zero(x) & (-x * below < 0.5) & (x * above < 0.5)

    def _from_zero(self, u: Array) -> Array:
        """The point that is `u` above 0 on the scale of logits."""
        below, above = self._closeness(u)
        decay = jnp.where(u < 0, u, -u)
        scale = jnp.where(u < 0, below + above * jnp.exp(decay), -above - below * jnp.exp(decay))
        return jnp.expm1(decay) / jnp.where(self._holds_zero(u), scale, 1)

    def _ends(self, like: Array) -> tuple[Array, Array, Array, Array]:
        """The bounds, with 0 for an infinite one, and whether each is finite."""
        low, high = (jnp.broadcast_to(end.astype(like.dtype), like.shape) for end in (self.low, self.high))
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        return jnp.where(has_low, low, 0), jnp.where(has_high, high, 0), has_low, has_high

    def _last_floats(self, like: Array) -> tuple[Array, Array]:
        low, high, has_low, has_high = stop_gradient(self._ends(like))
        return jnp.where(has_low, _above(low), -jnp.inf), jnp.where(has_high, -_above(-high), jnp.inf)

    def __repr__(self) -> str:
        return f"jmc.supports.interval({self.low}, {self.high})"


@pytree
class Simplex(Support):
    """Positive entries with sum 1. A density on it is one of all entries but the last."""

    description: ClassVar = "positive, with sum 1 along its last axis"
    min_length: ClassVar = 2

    def constrain(self, u: Array) -> tuple[Array, Array]:
        # The isometric log-ratio map: a reflection takes (u, 0) to a vector with sum 0.
        length, total = u.shape[-1] + 1, jnp.sum(u, axis=-1, keepdims=True)
        root = math.sqrt(length)
        logs = jax.nn.log_softmax(jnp.concatenate([u - total / (length - root), total / root], axis=-1))
        return jnp.maximum(jnp.exp(logs), _least(u)), jnp.sum(logs + math.log(root) / length)

    def unconstrain(self, x: Array) -> Array:
        logs = jnp.log(x)
        logs -= jnp.mean(logs, axis=-1, keepdims=True)
        return logs[..., :-1] + logs[..., -1:] / (math.sqrt(x.shape[-1]) - 1)

    def contains(self, x: Any) -> Any:
        return (x > 0).all(axis=-1) & (abs(x.sum(axis=-1) - 1) < 1e-4)

    def is_saturated(self, x: Array) -> Array:
        return x <= _least(x)


@pytree
class Ordered(Support):
    """Entries that increase."""

    description: ClassVar = "strictly increasing along its last axis"
    min_length: ClassVar = 1

    def constrain(self, u: Array) -> tuple[Array, Array]:
        x = jnp.cumsum(jnp.concatenate([u[..., :1], jnp.exp(u[..., 1:])], axis=-1), axis=-1)
        # A gap that rounds to nothing would tie two entries, and leave the support.
        gaps = jnp.maximum(jnp.exp(u[..., 1:]), 4 * (_above(x[..., 1:]) - x[..., 1:]))
        apart = jnp.cumsum(jnp.concatenate([u[..., :1], gaps], axis=-1), axis=-1)
        return straight_through(apart, x), jnp.sum(u[..., 1:])

    def unconstrain(self, x: Array) -> Array:
        return jnp.concatenate([x[..., :1], jnp.log(jnp.diff(x))], axis=-1)

    def contains(self, x: Any) -> Any:
        return (x[..., 1:] > x[..., :-1]).all(axis=-1) & (abs(x) < math.inf).all(axis=-1)

    def is_saturated(self, x: Array) -> Array:
        return jnp.diff(x) <= 4 * (_above(x[..., 1:]) - x[..., 1:])


real, positive, simplex, ordered = Real(), Positive(), Simplex(), Ordered()


def interval(low: ArrayLike, high: ArrayLike) -> Support:
    """The numbers strictly between `low` and `high`, which may be arrays, and infinite.

    >>> import jax, jmc
    >>> kernel = jmc.mcmc.random_walk(lambda x: 0.0 * x, support=jmc.supports.interval(2.0, 4.0))
    >>> round(float(jmc.mcmc.sample(jax.random.key(0), kernel, 2.5, num_samples=1000).expectation().value))
    3
    """
    ends = at_once(lambda *ends: [jnp.asarray(end, float) for end in ends], low, high)
    check_bounds(*ends)
    return Interval(*ends)


def of_distribution(dist: DistributionLike) -> PyTree:
    """The `support` of a distribution's draws, as far as it is known."""
    if isinstance(dist, Joint):
        return dist._structure.unflatten(map(of_distribution, dist.components))
    if adapter.is_on_simplex(dist):
        return simplex
    low, high = adapter.support(dist)
    if surely(lambda high: high == math.inf, high):
        if surely(lambda low: low == -math.inf, low):
            return real
        if surely(lambda low: low == 0, low):
            return positive
    return Interval(jnp.asarray(low, float), jnp.asarray(high, float))


def _least(like: Array) -> float:
    """The least positive float whose reciprocal, as in the slope of a logarithm, leaves room to spare."""
    return float(np.finfo(like.dtype).tiny) * 2.0**20


def _above(x: Array) -> Array:
    return x + jnp.maximum(0.6 * float(np.finfo(x.dtype).eps) * abs(x), _least(x))


def _contains(kind: Any, x: Any, *bounds: Any) -> Any:
    return kind(*bounds).contains(x)
