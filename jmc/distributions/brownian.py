"""Brownian motion at given times, built so that a few coordinates of a Sobol point shape the whole path."""

import collections
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jmc.core.arguments import check_choice, check_key, concrete, require
from jmc.core.trees import assign, matmul, pytree
from jmc.distributions import noise
from jmc.distributions.base import (
    NON_NEGATIVE,
    Distribution,
    Parameter,
    SampleShape,
    aligned,
    check_shape,
    checked_floats,
    fused_sampler,
    nan_unless,
)
from jmc.distributions.special import LOG_ROOT_TWO_PI
from jmc.execution.compilation import fused


@pytree
class BrownianMotion(Distribution):
    """Standard Brownian motion from W(0) = 0. A draw is W at the `times`, and Cov(W(s), W(t)) = min(s, t).

    Args:
        times: A vector of increasing times, of which the first may be 0.
        construction: How `method="sobol"` and its like turn a point into a path. With "pca" its coordinates
            are the principal components, from the largest down, which takes n^3 operations to set up. With
            "bridge" the first gives the end, and each further one the middle of a gap.

    >>> import jax, jax.numpy as jnp, jmc
    >>> paths = jmc.distributions.BrownianMotion(jnp.linspace(0, 1, 65))
    >>> key = jax.random.key(0)
    >>> variance = jmc.expectation(key, lambda w: w[32] ** 2, paths, num_samples=8192, method="sobol")
    >>> print(f"{variance.value:.2f}")
    0.50

    Acworth, Broadie and Glasserman (1998), A comparison of some Monte Carlo and quasi Monte Carlo techniques.
    """

    times: Array
    _rotation: Array | None

    def __init__(self, times: Parameter, *, construction: str = "pca") -> None:
        check_choice("construction", construction, ("pca", "bridge"))
        checked = checked_floats({"times": NON_NEGATIVE}, {"times": times})["times"]
        if checked.ndim != 1 or not checked.size:
            raise ValueError(f"times must be a vector of at least one time; got shape {checked.shape}")
        require(lambda t: t[1:] > t[:-1], "times must increase", times=checked)
        assign(self, times=checked, _rotation=_principal_axes(checked) if construction == "pca" else None)

    @property
    def _is_finely_spaced(self) -> bool:
        return True

    @fused_sampler
    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        z = noise.normal(check_key(key), check_shape(sample_shape) + self.times.shape, self.times.dtype)
        return jnp.cumsum(jnp.multiply(*aligned(z, self._widths())), axis=-1)

    @fused
    def log_prob(self, x: ArrayLike) -> Array:
        """The log-density of each path along the last axis. At time 0 it must be 0, and adds nothing."""
        x, length = jnp.asarray(x), self.times.shape[-1]
        if x.shape[-1:] != (length,):
            raise ValueError(f"x must have a last axis of length {length}, as times has; got shape {x.shape}")
        x, widths = aligned(x, self._widths())
        steps, safe = jnp.diff(x, prepend=0), jnp.where(widths == 0, 1, widths)
        terms = -0.5 * (steps / safe) ** 2 - jnp.log(safe) - LOG_ROOT_TWO_PI
        return jnp.sum(jnp.where(widths == 0, jnp.where(steps == 0, 0, -math.inf), terms), axis=-1)

    def _from_uniforms(self, u: Array) -> Array:
        return self._from_normals(ndtri(u))

    def _from_normals(self, z: Array) -> Array:
        if self._rotation is None:
            return matmul(z, _bridge(self.times, self._widths()))
        # Any rotation gives the right law, so this one needs neither accuracy nor a derivative.
        steps = jax.lax.stop_gradient(self._rotation) * self._widths()[None]
        return matmul(z, jnp.cumsum(steps, axis=1))

    def _widths(self) -> Array:
        """The standard deviation of each step; NaN if any time is invalid."""
        gaps = jnp.diff(self.times, prepend=0)
        is_valid = jnp.all(gaps[1:] > 0) & (gaps[0] >= 0) & (self.times[-1] < math.inf)
        return nan_unless(is_valid, _root(gaps))


def _root(x: Array) -> Array:
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def _principal_axes(times: Array) -> Array:
    """Row k holds the standardised steps of the k-th principal component."""
    known, later = concrete(times), np.arange(len(times), 0, -1)
    xp, values = (jnp, jax.lax.stop_gradient(times)) if known is None else (np, known.astype(float))
    widths = xp.sqrt(abs(xp.diff(values, prepend=0)))
    products = xp.outer(widths, widths) * np.minimum.outer(later, later).astype(widths.dtype)
    axes = xp.linalg.eigh(products)[1].T[::-1]
    return jnp.asarray(axes * xp.where(axes[:, -1:] < 0, -1, 1), times.dtype)


def _bridge(times: Array, widths: Array) -> Array:
    """Row k is a tent over the k-th gap, as high as the path's standard deviation there given its ends."""
    order, gaps = [], collections.deque([(0, count := len(times))])
    while gaps:
        left, right = gaps.popleft()
        if right - left > 1:
            order.append((left, middle := (left + right + 1) // 2, right))
            gaps.extend([(left, middle), (middle, right)])
    knots = jnp.pad(times, (1, 0))
    start, peak, end = (knots[places][:, None] for places in np.reshape(order, (-1, 3)).astype(int).T)
    t, rise = times[None], jnp.where(peak > start, peak - start, 1)
    tents = jnp.where(t <= peak, (t - start) / rise, (end - t) / (end - peak))
    rows = jnp.where((t > start) & (t < end), tents, 0) * _root((peak - start) * (end - peak) / (end - start))
    last = jnp.where(times[count - 1] > 0, times[count - 1], 1)
    return nan_unless(~jnp.isnan(widths[0]), jnp.concatenate([t / jnp.sqrt(last), rows]))
