"""Choices among finitely many integers. Draws have the default integer type, and are -1 if invalid."""

import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jmc.autodiff.vouching import held_for_a_discrete_draw, smooth
from jmc.backend import loops
from jmc.core.arguments import check_key, require
from jmc.core.bisection import least_integer
from jmc.core.trees import assign, pytree
from jmc.distributions import noise
from jmc.distributions.base import (
    NON_NEGATIVE,
    PROBABILITY,
    Distribution,
    Domain,
    Parameter,
    SampleShape,
    aligned,
    check_shape,
    checked_floats,
    fused_sampler,
    nan_unless,
    probability,
)
from jmc.execution.compilation import fused


@pytree
class Bernoulli(Distribution):
    """1 with probability `p` and 0 otherwise. Even in float32, probabilities down to 1e-15 are respected.

    >>> import jax
    >>> from jmc.distributions import Bernoulli
    >>> print(Bernoulli([0.0, 1.0]).sample(jax.random.key(0)))
    [0 1]
    """

    p: Array
    has_rsample: ClassVar[bool] = False
    _domains: ClassVar[dict[str, Domain]] = {"p": PROBABILITY}

    def __init__(self, p: Parameter) -> None:
        self._set(p=p)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0, 1

    @fused_sampler
    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        u, p = self._with(noise.fine_uniform(*self._request(key, sample_shape)))
        return marked(_takes_second(u, 1 - p, p), p)

    @smooth
    def log_prob(self, x: ArrayLike) -> Array:
        """The log-probability of each coordinate."""
        x, p = self._with(x)
        log_zero = jnp.log1p(-jnp.where((x == 0) & (p != 1), p, 0.0))
        mass = jnp.where(x == 1, p, jnp.where((x == 0) & (p != 1), 1.0, 0.0))
        return nan_unless(~jnp.isnan(x + p), log_mass(mass) + log_zero)

    @fused
    def cdf(self, x: ArrayLike) -> Array:
        """P(X <= x)."""
        x, p = self._with(x)
        return nan_unless(~jnp.isnan(x + p), jnp.where(x < 0, 0.0, jnp.where(x < 1, 1 - p, 1.0)))

    @fused
    def icdf(self, p: ArrayLike) -> Array:
        """The least possible x at which P(X <= x) >= p."""
        level, success = self._with(p)
        return marked((level > 1 - success) | (success == 1), probability(level) + success)

    def _from_normals(self, z: Array) -> Array:
        z, p = self._with(z)
        return marked(z > -ndtri(p), p)


@pytree
class Categorical(Distribution):
    """The index i with probability probs[i] / sum(probs), along the last axis of `probs`.

    A draw descends a binary tree of partial sums, so that each probability is respected to its own relative
    precision: a tiny one is not absorbed by a running total, and a zero one is never drawn.

    >>> import jax
    >>> from jmc.distributions import Categorical
    >>> print(Categorical([0.0, 0.0, 5.0]).sample(jax.random.key(0), (3,)))
    [2 2 2]
    """

    probs: Array
    has_rsample: ClassVar[bool] = False

    def __init__(self, probs: Parameter) -> None:
        assign(self, probs=checked_weights("probs", probs))

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0, self.probs.shape[-1] - 1

    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        shape = check_shape(sample_shape) + self.probs.shape[:-1]
        return jnp.asarray(choose(check_key(key), shape, self.probs))

    @fused
    def log_prob(self, x: ArrayLike) -> Array:
        """The log-probability of each coordinate."""
        x, probs = jnp.asarray(x), normalized(self.probs)
        is_possible = (x >= 0) & (x < probs.shape[-1]) & (x == jnp.floor(x))
        mass = _lookup(probs, jnp.where(is_possible, x, 0).astype(int))
        mass, is_possible, x = aligned(mass, is_possible, x)
        return nan_unless(~jnp.isnan(x), log_mass(mass * is_possible))

    @fused
    def cdf(self, x: ArrayLike) -> Array:
        """P(X <= x)."""
        x = jnp.asarray(x)
        index = jnp.clip(jnp.floor(x), 0, self.probs.shape[-1] - 1).astype(int)
        total, x = aligned(_lookup(self._cumulative(), index), x)
        return nan_unless(~jnp.isnan(x), total * (x >= 0))

    @fused
    def icdf(self, p: ArrayLike) -> Array:
        """The least possible x at which P(X <= x) >= p."""
        cumulative = self._cumulative()
        p, last = jnp.broadcast_arrays(*aligned(p, cumulative[..., -1]))
        level = jnp.maximum(p, np.finfo(p.dtype).tiny)
        ends = jnp.zeros(p.shape, int), jnp.full(p.shape, cumulative.shape[-1] - 1)
        return marked(least_integer(lambda i: _lookup(cumulative, i) >= level, *ends), probability(p) + last)

    def _cumulative(self) -> Array:
        sums = running_total(normalized(self.probs))
        return sums / sums[..., -1:]


def running_total(masses: Array) -> Array:
    """Cumulative sums along the last axis that never fall, and stay level at a zero.

    A parallel sum can wobble by a rounding where it should be level, which would let a zero be drawn.
    """
    sums = jnp.cumsum(masses, axis=-1)
    fixed = jax.lax.stop_gradient(sums)
    return jax.lax.cummax(jnp.where(masses == 0, 0.0, fixed), axis=sums.ndim - 1) + (sums - fixed)


def checked_weights(name: str, weights: Parameter) -> Array:
    """Weights along a last axis as floats, after checking them if they are concrete."""
    array = checked_floats({name: NON_NEGATIVE}, {name: weights})[name]
    if not array.ndim or not array.shape[-1]:
        raise ValueError(f"{name} must have a last axis with at least one entry; got shape {array.shape}")
    require(lambda w: w.max(axis=-1) > 0, f"{name} must not all be zero", **{name: array})
    return array


@smooth
def normalized(weights: Array) -> Array:
    """Weights that sum to 1 along the last axis; all NaN if any is invalid or all are zero."""
    weights = nan_unless(NON_NEGATIVE.holds(weights), weights)
    # Scaled so that neither the sum nor its reciprocal leaves the range of floats. It is a product
    # because XLA would merge two divisions into one, whose divisor overflows.
    largest = jax.lax.stop_gradient(jnp.max(weights, axis=-1, keepdims=True))
    weights = weights * (1 / jnp.minimum(largest, np.finfo(weights.dtype).max ** 0.75))
    return weights / jnp.sum(weights, axis=-1, keepdims=True)


@smooth
def log_mass(mass: Array) -> Array:
    """The logarithm, with a derivative of 0 where it is -inf."""
    return jnp.where(mass == 0, -jnp.inf, jnp.log(jnp.where(mass == 0, 1.0, mass)))


@functools.partial(jax.jit, static_argnums=1)
def choose(key: Array, shape: noise.Shape, weights: Array) -> Array:
    """Indices drawn in proportion to the weights along the last axis."""
    probs = normalized(held_for_a_discrete_draw(weights))
    depth = max(1, (probs.shape[-1] - 1).bit_length())
    levels = [jnp.pad(probs, [(0, 0)] * (probs.ndim - 1) + [(0, 2**depth - probs.shape[-1])])]
    for _ in range(depth):
        levels.append(levels[-1].reshape(*probs.shape[:-1], levels[-1].shape[-1] // 2, 2).sum(axis=-1))
    heap = jnp.concatenate(levels[::-1], axis=-1)  # the children of node i are 2i + 1 and 2i + 2

    def descend(node: Array, key: Array) -> tuple[Array, None]:
        u = noise.fine_uniform(key, shape, probs.dtype)
        return 2 * node + 1 + _takes_second(u, _lookup(heap, 2 * node + 1), _lookup(heap, 2 * node + 2)), None

    leaf, _ = loops.scan(descend, jnp.zeros(shape, int), jax.random.split(key, depth))
    return marked(leaf - (2**depth - 1), jnp.broadcast_to(heap[..., 0], shape))


def _takes_second(u: Array, first: Array, second: Array) -> Array:
    """Choose between two weights. The smaller gets the low end of `u`, where floats are finest."""
    return (u * (first + second) < jnp.minimum(first, second)) == (second < first)


def _lookup(table: Array, index: Array) -> Array:
    """Entries of the table's last axis; its other axes broadcast against the end of `index`."""
    rank = max(index.ndim + 1, table.ndim)
    table, index = (jnp.expand_dims(a, tuple(range(rank - a.ndim))) for a in (table, index[..., None]))
    return jnp.take_along_axis(table, index, axis=-1, mode="clip")[..., 0]


def marked(values: Array, parameter: Array) -> Array:
    """The values as integers, or -1 where the parameter is NaN."""
    return jnp.where(jnp.isnan(parameter), -1, values.astype(int))
