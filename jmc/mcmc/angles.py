"""The mean of an angle, which must not depend on where its circle is cut."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jmc.core.results import Estimate
from jmc.core.trees import PyTree, replace
from jmc.supports.circles import Periodic, shortest

# Beyond this error, in radians, the draws may have no mean direction at all.
MAX_ERROR = 0.3

# For each leaf of a draw, its circle, or None if it is no angle.
Circles = tuple[Periodic | None, ...]


class _Direction(NamedTuple):
    """The mean of points on a circle: where it points, and its length as a share of the radius."""

    centre: Array
    length: Array
    period: Array

    @staticmethod
    def of(circle: Periodic, draws: Array) -> "_Direction":
        """For draws with the axes (chain, draw, ...)."""
        draws = stop_gradient(draws)
        first = _Direction(draws[0, 0], jnp.ones(()), stop_gradient(circle.period(draws[0, 0])))
        radians = first.offsets(draws) / first.radius[None, None]
        sine, cosine = jnp.mean(jnp.sin(radians), axis=(0, 1)), jnp.mean(jnp.cos(radians), axis=(0, 1))
        centre, _ = circle.constrain(first.centre + first.radius * jnp.arctan2(sine, cosine))
        return _Direction(stop_gradient(centre), jnp.hypot(sine, cosine), first.period)

    @property
    def radius(self) -> Array:
        return self.period / (2 * math.pi)

    def offsets(self, draws: Array) -> Array:
        return shortest(draws - self.centre[None, None], jnp.broadcast_to(self.period, draws.shape))

    def unwrapped(self, draws: Array) -> Array:
        return self.centre[None, None] + self.offsets(draws)

    def linearised(self, draws: Array) -> Array:
        sines = jnp.sin(self.offsets(draws) / self.radius[None, None])
        return self.centre[None, None] + (self.radius / self.length)[None, None] * sines


def unwrapped(circles: Circles | None, samples: PyTree) -> PyTree:
    """The draws, with each angle within half a period of its circular mean."""
    return _for_angles(lambda circle, x: _Direction.of(circle, x).unwrapped(x), circles, samples)


def linearised(circles: Circles | None, samples: PyTree) -> PyTree:
    """Values whose plain mean is the circular mean, with its error and its derivative: the delta method."""
    return _for_angles(lambda circle, x: _Direction.of(circle, x).linearised(x), circles, samples)


def widened(circles: Circles | None, means: Estimate) -> Estimate:
    """The means, with an error of half a period for an angle whose mean direction is in doubt."""

    def widen(circle: Periodic, error: Array) -> Array:
        period = circle.period(error)
        return jnp.where(error > MAX_ERROR * period / (2 * math.pi), period / 2, error)

    return replace(means, stderr=_for_angles(widen, circles, means.stderr))


def _for_angles(fn: Callable[[Periodic, Array], Array], circles: Circles | None, tree: PyTree) -> PyTree:
    if circles is None:
        return tree
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(
        structure,
        [leaf if circle is None else fn(circle, leaf) for circle, leaf in zip(circles, leaves, strict=True)],
    )
