"""Coordinates in which as much of a distribution as can be is standard normal, and Metropolis moves in them.

The preconditioned Crank-Nicolson proposal, sqrt(1 - s^2) z + s e for normal noise e, keeps that law by
itself, so its step s need not shrink as coordinates are added (Cotter, Roberts, Stuart and White, 2013). A
part of the distribution that has no inverse CDF takes a random walk instead.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jmc.backend import materialize
from jmc.core.trees import PyTree, ravel
from jmc.distributions import Joint, adapter
from jmc.distributions.adapter import DistributionLike
from jmc.extend import normal
from jmc.extend.coordinates import Coordinates
from jmc.streaming.blocks import zeros_of
from jmc.streaming.moments import nonzero
from jmc.supports.sets import of_distribution

# A tail that is only so many floats wide, beside 1, is too coarse.
COARSE_FLOATS = 32


class _Part(NamedTuple):
    """An independent part of a distribution, as functions of its own vector of coordinates."""

    dist: DistributionLike
    position: Callable[[Array], PyTree]
    # Which coordinates are whole numbers. Without the next two, all are standard normal.
    is_whole: NDArray[np.bool_]
    coordinates: Callable[[PyTree], Array] | None = None
    logdensity: Callable[[Array], Array] | None = None


@dataclasses.dataclass(frozen=True)
class NormalSpace:
    """The coordinates of a distribution. Arrays of points have the shape (coordinates, particles)."""

    dist: DistributionLike
    parts: tuple[_Part, ...]
    dtype: Any

    @staticmethod
    def of(dist: DistributionLike) -> "NormalSpace":
        """Raises `TypeError` if a part has neither an inverse CDF nor a density."""
        adapter.check_distribution("dist", dist)
        dtype = jax.eval_shape(lambda x: ravel(x)[0], adapter.draw_type(dist)).dtype
        return NormalSpace(dist, tuple(map(_part, _independent_parts(dist))), dtype)

    @property
    def is_normal(self) -> NDArray[np.bool_]:
        """Which coordinates are standard normal, as a column."""
        return self._column(lambda part: part.logdensity is None)

    @property
    def num_walking(self) -> int:
        """How many coordinates take a random walk."""
        return int(np.sum(~self.is_normal))

    def position(self, x: Array) -> PyTree:
        """The draw for which one point stands."""
        values = iter([part.position(own) for part, own in zip(self.parts, self._split(x), strict=True)])

        def assembled(dist: DistributionLike) -> PyTree:
            is_joint = isinstance(dist, Joint)
            return dist._structure.unflatten(map(assembled, dist.components)) if is_joint else next(values)

        return assembled(self.dist)

    def draw(self, key: Array, count: int) -> Array:
        """Independent points."""

        def points(part: _Part, key: Array) -> Array:
            if part.coordinates is None:
                return normal(key, (part.is_whole.size, count), self.dtype)
            return jax.vmap(part.coordinates, 0, 1)(adapter.draw(part.dist, key, (count,))).astype(self.dtype)

        return jnp.concatenate(list(map(points, self.parts, jax.random.split(key, len(self.parts)))))

    def log_density(self, points: Array) -> Array:
        """The log-density of the coordinates that take a random walk."""
        pairs = zip(self.parts, self._split(points), strict=True)
        terms = [jax.vmap(part.logdensity, 1)(own) for part, own in pairs if part.logdensity is not None]
        return sum(terms, jnp.zeros(points.shape[1])).astype(self.dtype)

    def proposal(self, points: Array, noise: Array, steps: Array, spread: Array | float = 1.0) -> Array:
        """Proposals, for a column of `steps`. The normal coordinates have the standard deviation `spread`."""
        is_whole, short = self._column(lambda part: part.is_whole), jnp.minimum(steps, 1)
        keep = jnp.where(self.is_normal, jnp.sqrt(1 - short**2), 1)
        jumps = jnp.where(self.is_normal, short * spread, jnp.maximum(steps, 0.3 * is_whole)) * noise
        jumps = jnp.where(is_whole, jnp.round(jumps), jumps) if is_whole.any() else jumps
        return materialize(lambda: keep * points + jumps.astype(self.dtype))

    def widths(self, points: Array) -> Array:
        """A column of the points' spreads, from neighbours, which are on different islands."""
        gaps = 0.9 * jnp.mean(abs(points - jnp.roll(points, 1, axis=1)), axis=1, keepdims=True)
        return jnp.where(self.is_normal, jnp.minimum(gaps, 1), gaps)

    def is_coarse(self, points: Array) -> Array:
        """Which points lie so far up a tail that an inverse CDF with no `isf` has lost its digits."""
        rows = self._column(lambda part: part.logdensity is None and not adapter.has_fine_tails(part.dist))
        tails = jax.scipy.special.ndtr(-jnp.max(points[rows[:, 0]], axis=0, initial=-math.inf))
        return jnp.asarray(tails < COARSE_FLOATS * np.finfo(self.dtype).epsneg)

    def _column(self, value: Callable[[_Part], Any]) -> NDArray[np.bool_]:
        return np.concatenate([np.broadcast_to(value(part), part.is_whole.shape) for part in self.parts])[
            :, None
        ]

    def _split(self, x: Array) -> list[Array]:
        return jnp.split(x, np.cumsum([part.is_whole.size for part in self.parts])[:-1])


def _independent_parts(dist: DistributionLike) -> list[DistributionLike]:
    return (
        [x for part in dist.components for x in _independent_parts(part)]
        if isinstance(dist, Joint)
        else [dist]
    )


def _part(dist: DistributionLike) -> _Part:
    example = zeros_of(adapter.draw_type(dist))
    flat, unravel = ravel(example)

    def typed(x: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), x, example)

    def from_normals(z: Array) -> PyTree:
        return typed(adapter.from_normals(dist, unravel(z.astype(flat.dtype))))

    try:
        jax.eval_shape(from_normals, flat)
        return _Part(dist, from_normals, np.zeros(flat.size, bool))
    except (TypeError, ImportError):  # NumPyro needs another library for some inverse CDFs
        if not adapter.has_density(dist):
            name = "one made by from_simulator" if type(dist).__name__ == "Simulator" else type(dist).__name__
            raise TypeError(
                f"dist needs an inverse CDF or a density, and {name} has neither. "
                "Write the model as a score_fn of draws from Normal or Uniform"
            ) from None

    adapter.check_density("dist", dist)
    adapter.check_volume("dist", dist)
    is_whole = np.repeat(adapter.whole_leaves(dist), [leaf.size for leaf in jax.tree.leaves(example)])
    if not is_whole.any():
        return _continuous_part(dist, example)

    def position(x: Array) -> PyTree:
        return typed(unravel(x.astype(flat.dtype)))

    return _Part(
        dist, position, is_whole, lambda x: ravel(x)[0], lambda x: adapter.log_density(dist, position(x))
    )


def _continuous_part(dist: DistributionLike, example: PyTree) -> _Part:
    """Free of its bounds, and then through asinh, so that steps grow along a heavy tail."""
    coordinates = Coordinates.of(of_distribution(dist), example)
    some = jax.lax.stop_gradient(jax.vmap(coordinates.free)(adapter.draw(dist, jax.random.key(0), (64,))))
    low, centre, high = jnp.sort(some, axis=0)[np.array([8, 32, 55])]

    def stretched(y: Array) -> Array:
        return jnp.asarray(centre + nonzero(high - low) * jnp.sinh(y.astype(some.dtype)))

    def logdensity(y: Array) -> Array:
        height = coordinates.logdensity(lambda x: adapter.log_density(dist, x), stretched(y))
        return height + jnp.sum(jnp.logaddexp(y, -y))

    return _Part(
        dist,
        lambda y: coordinates.natural(stretched(y)),
        np.zeros(len(centre), bool),
        lambda draw: jnp.arcsinh((coordinates.free(draw) - centre) / nonzero(high - low)),
        logdensity,
    )
