"""The support of an angle, or of any number that wraps around."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jmc.core.arguments import check_bounds, require
from jmc.core.known import at_once
from jmc.core.trees import pytree
from jmc.supports.sets import Support


@pytree
class Periodic(Support):
    """A circle, on which `high` is the same point as `low`. Any number is a free coordinate of some point."""

    low: Any
    high: Any
    description: ClassVar = "finite"

    def period(self, like: Array) -> Array:
        return jnp.broadcast_to((self.high - self.low).astype(like.dtype), like.shape)

    def constrain(self, u: Array) -> tuple[Array, Array]:
        low, high = (jnp.broadcast_to(end.astype(u.dtype), u.shape) for end in (self.low, self.high))
        period = self.period(u)
        wrapped = jnp.clip(u - period * jnp.floor((u - low) / period), low, high)
        x = jnp.where((u >= low) & (u <= high), u, wrapped)
        return jnp.where((period > 0) & (period < math.inf), x, jnp.nan), jnp.zeros((), u.dtype)

    def unconstrain(self, x: Array) -> Array:
        return x

    def contains(self, x: Any) -> Any:
        return abs(x) < math.inf

    def __repr__(self) -> str:
        return f"jmc.supports.periodic({self.low}, {self.high})"


def periodic(low: ArrayLike, high: ArrayLike) -> Support:
    """The numbers from `low` to `high`, where a chain that leaves at one end comes back at the other.

    The bounds may be arrays. `Chains.expectation()` and `Chains.summary()` give the circular mean.

    >>> import jax, jax.numpy as jnp, jmc
    >>> hours = jmc.supports.periodic(0.0, 24.0)
    >>> kernel = jmc.mcmc.hmc(lambda hour: 4 * jnp.cos((hour - 23) * jnp.pi / 12), support=hours)
    >>> round(float(jmc.mcmc.sample(jax.random.key(0), kernel, 6.0, num_samples=500).expectation().value))
    23
    """
    ends = at_once(lambda *ends: [jnp.asarray(end, float) for end in ends], low, high)
    check_bounds(*ends)
    require(lambda a, b: b - a < math.inf, "low and high must be finite", low=ends[0], high=ends[1])
    return Periodic(*ends)


def shortest(differences: Array, periods: Array | None) -> Array:
    """Differences taken the short way round. `periods` is infinite for a coordinate that is no angle."""
    if periods is None:
        return differences
    periods = jnp.expand_dims(periods, range(periods.ndim, differences.ndim))
    turns = jnp.round(differences / periods)
    return differences - jnp.where(periods < math.inf, periods, 0) * turns
