"""Whether the largest terms of a sum leave its standard error any meaning."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jmc import backend
from jmc.core.status import Status, flag
from jmc.core.trees import pytree, replace, static

# A Pareto shape above this means an infinite variance.
MAX_SHAPE = 0.5
# The most terms to which a tail is fitted for a flag; the fitted shape then has an error of about 0.05.
MAX_TAIL = 1024
# An interval needs about this many hits of a rare event to keep its coverage.
MIN_HITS = 10


def tail_length(num_draws: int) -> int:
    """How many draws make the tail, by the rule of Vehtari et al. (2024)."""
    return math.ceil(min(num_draws / 5, 3 * math.sqrt(num_draws)))


def fit_pareto(excess: Array, count: Array) -> tuple[Array, Array]:
    """Fit a generalised Pareto distribution to the first `count` of `excess`, in falling order, then zeros.

    This is the posterior mean of Zhang and Stephens (2009) over a grid of b = -shape / scale. The shape is
    then shrunk towards 0.5 by the weight of ten draws, as in Vehtari et al. (2024).

    Returns:
        The shape and the scale.
    """
    n, x = count.astype(excess.dtype), excess / excess[0]
    quartile = jnp.maximum(x[count - (count + 2) // 4], math.sqrt(np.finfo(x.dtype).tiny))
    grid_size, index = 30 + jnp.floor(jnp.sqrt(n)), jnp.arange(30 + math.isqrt(x.size), dtype=x.dtype)
    grid = 1 + (1 - jnp.sqrt(grid_size / (jnp.minimum(index, grid_size - 1) + 0.5))) / (3 * quartile)
    shapes = jnp.sum(jnp.log1p(-grid[:, None] * x[None, :]), axis=1) / n
    profile = n * (jnp.log(-grid / shapes) - shapes - 1)
    profile = jnp.where((index < grid_size) & ~jnp.isnan(profile), profile, -jnp.inf)
    likelihoods = jnp.exp(profile - jnp.max(profile))
    weighted, total = backend.sums(grid * likelihoods, likelihoods)
    b = weighted / total
    shape = jnp.sum(jnp.log1p(-b * x)) / n
    return (n * shape + 10 * 0.5) / (n + 10), -shape / b * excess[0]


@pytree
class Extremes:
    """The largest terms of a stream, in fixed memory.

    Terms are dealt in turn into many more groups than the tail has members, and each group keeps its
    largest, so few of the tail's members displace one another and no block needs sorting.

    Attributes:
        sizes: Each group's largest magnitude over exp(log_scale), of shape (outputs, groups).
        log_scale: The logarithm of the unit of `sizes`; None if they are the magnitudes themselves.
        block_size: How many terms a block has.
        tail_size: The most terms that the tail can have.
    """

    sizes: Array
    log_scale: Array | None
    block_size: int = static()
    tail_size: int = static()

    @staticmethod
    def of(terms: Array, num_draws: int, log_scale: Array | None = None) -> "Extremes":
        """Summarise one block of `num_draws` in all, of shape (outputs, draws)."""
        outputs, size = terms.shape
        groups = min(max(num_draws, size), 8 * MAX_TAIL, max(backend.block_elements() // outputs, 256))
        sizes = jnp.pad(jnp.abs(stop_gradient(terms)), ((0, 0), (0, -size % groups)))
        sizes = jnp.max(sizes.reshape(outputs, -1, groups), axis=1)
        tail_size = min(tail_length(num_draws), math.ceil(groups / 5), MAX_TAIL)
        return Extremes(sizes, None if log_scale is None else log_scale.astype(sizes.dtype), size, tail_size)

    def emptied(self) -> "Extremes":
        """The extremes of no terms, with the shape of these."""
        lowest = jax.tree.map(lambda x: jnp.full_like(x, np.finfo(x.dtype).min), self.log_scale)
        return replace(self, sizes=jnp.zeros_like(self.sizes), log_scale=lowest)

    def merge(self, block: "Extremes") -> "Extremes":
        """Add a block, then rotate so that the next block meets other groups."""
        old, new, log_scale = self.sizes, block.sizes, None
        if self.log_scale is not None and block.log_scale is not None:
            log_scale = jnp.maximum(self.log_scale, block.log_scale)
            old, new = old * jnp.exp(self.log_scale - log_scale), new * jnp.exp(block.log_scale - log_scale)
        sizes = jnp.maximum(old, new)
        if self.block_size < sizes.shape[1]:
            sizes = jnp.roll(sizes, -self.block_size, axis=1)
        return replace(self, sizes=sizes, log_scale=log_scale)

    def flags(self, num_draws: Array | int, norm: Array, matters: Array, max_shape: float) -> Array:
        """`HEAVY_TAILS` and `LOW_ESS` for each output.

        Args:
            num_draws: How many terms there were.
            norm: For each output, the root of the sum of all squared terms, on the scale of `sizes`.
            matters: For each output, whether its terms are more than rounding error.
            max_shape: The largest Pareto shape that passes.
        """
        if self.tail_size < 5:
            return jnp.zeros(matters.shape, jnp.int32)
        n = jnp.asarray(num_draws * 1.0, norm.dtype)
        length = jnp.minimum(jnp.ceil(jnp.minimum(n / 5, 3 * jnp.sqrt(n))), self.tail_size)
        # The degrees of freedom of the variance, (sum of squares)^2 / sum of fourth powers, stay few if it is
        # infinite. If they are many, a large shape can only come from ties or a plateau below the maximum.
        freedom = 1 / jnp.sum((self.sizes / norm[:, None]) ** 4, axis=1)
        is_suspect = matters & (freedom < length / 4)

        def judge(sizes: Array, length: Array) -> Array:
            return jnp.asarray(_judge(backend.largest(sizes, self.tail_size + 1), length, max_shape))

        return backend.map_where(judge, is_suspect, self.sizes, jnp.broadcast_to(length, is_suspect.shape))


def kish_ess(sizes: Array) -> Array:
    """How many of the terms along the last axis carry their sum, in effect: (sum x)^2 / sum x^2."""
    sizes = sizes / jnp.max(sizes, axis=-1, keepdims=True)
    return jnp.sum(sizes, axis=-1) ** 2 / jnp.sum(sizes**2, axis=-1)


@functools.partial(jax.jit, static_argnums=2)
def _judge(top: Array, length: Array, max_shape: float) -> Array:
    """The flags of one sum, given its largest terms in falling order."""
    # Terms far below the tenth largest are the body, not the tail. Fitted together with it, they would make
    # any rare event or narrow peak look heavy-tailed, however bounded.
    cutoff = jnp.maximum(top[length.astype(int)], top[min(9, top.size - 1)] / 10)
    in_tail = jnp.arange(top.size, dtype=top.dtype) < length
    relative = jnp.where(in_tail, top / top[0], 0.0)
    count, total, squares = backend.sums(top > cutoff, relative, relative**2)
    shape, _ = fit_pareto(jnp.maximum(top[:-1] - cutoff, 0.0), count)
    is_sparse = total**2 / squares < jnp.minimum(MIN_HITS, length / 4)  # Kish's effective size
    return flag((count >= 5) & (shape > max_shape), Status.HEAVY_TAILS) | flag(is_sparse, Status.LOW_ESS)
