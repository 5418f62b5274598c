"""Whether the largest terms of a sum leave its standard error any meaning."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jmc.core import backend
from jmc.core.batching import map_in_batches
from jmc.core.status import Status, flag
from jmc.core.trees import pytree, replace, static

# A Pareto shape above this means an infinite variance.
MAX_SHAPE = 0.5
# The most terms to which a tail is fitted for a flag; the fitted shape then has an error of about 0.05.
MAX_TAIL = 1024
# An interval needs about this many hits of a rare event to keep its coverage.
MIN_CARRIERS = 10


def tail_length(num_draws: int) -> int:
    """How many draws make the tail, by the rule of Vehtari et al. (2024)."""
    return math.ceil(min(num_draws / 5, 3 * math.sqrt(num_draws)))


def exceedances(log_top: Array, log_cutoff: Array) -> Array:
    """How far terms, given as logs in falling order, exceed a cutoff, relative to the largest; 0 below it."""
    excess = jnp.exp(log_top - log_top[0]) * -jnp.expm1(log_cutoff - log_top)
    return jnp.where(log_top > log_cutoff, excess, 0.0)


def fit_pareto(excess: Array, count: Array) -> tuple[Array, Array]:
    """Fit a generalised Pareto distribution to the first `count` of `excess`, in falling order, then zeros.

    This is the posterior mean of Zhang and Stephens (2009) over a grid of b = -shape / scale. The shape is
    then shrunk towards 0.5 by the weight of ten draws, as in Vehtari et al. (2024).

    Returns:
        The shape and the scale.
    """
    n, x = count.astype(excess.dtype), excess / excess[0]
    quartile = jnp.maximum(x[count - (count + 2) // 4], math.sqrt(jnp.finfo(x.dtype).tiny))
    grid_size, index = 30 + jnp.floor(jnp.sqrt(n)), jnp.arange(30 + math.isqrt(x.size), dtype=x.dtype)
    grid = 1 + (1 - jnp.sqrt(grid_size / (jnp.minimum(index, grid_size - 1) + 0.5))) / (3 * quartile)
    shapes = jnp.sum(jnp.log1p(-grid[:, None] * x[None, :]), axis=1) / n
    profile = n * (jnp.log(-grid / shapes) - shapes - 1)
    b = jnp.sum(grid * jax.nn.softmax(profile, where=(index < grid_size) & ~jnp.isnan(profile)))
    shape = jnp.sum(jnp.log1p(-b * x)) / n
    return (n * shape + 10 * 0.5) / (n + 10), -shape / b * excess[0]


@pytree
class Extremes:
    """The largest terms of a stream, in fixed memory.

    Terms are dealt in turn into many more groups than the tail has members, and each group keeps its
    largest, so few of the tail's members displace one another and no block needs sorting.

    Attributes:
        logs: The log of each group's largest magnitude, of shape (groups, columns).
        rows: How many terms a block has.
        tail_size: The most terms that the tail can have.
    """

    logs: Array
    rows: int = static()
    tail_size: int = static()

    @staticmethod
    def of(terms: Array, num_draws: int, log_scale: Array | float = 0.0) -> "Extremes":
        """Summarise `terms` times exp(log_scale), one block of a stream of `num_draws` rows."""
        rows, columns = terms.shape
        groups = min(num_draws, 8 * MAX_TAIL, max(backend.block_elements() // columns, rows, 256))
        folds = -(-rows // groups)
        sizes = jnp.abs(stop_gradient(terms))
        if folds > 1:
            sizes = (
                jnp.pad(sizes, ((0, folds * groups - rows), (0, 0))).reshape(folds, groups, columns).max(0)
            )
        logs = jnp.log(sizes) + stop_gradient(log_scale)
        logs = jnp.pad(logs, ((0, groups - len(logs)), (0, 0)), constant_values=-jnp.inf)
        return Extremes(logs, rows, min(tail_length(num_draws), math.ceil(groups / 5), MAX_TAIL))

    def emptied(self) -> "Extremes":
        """The extremes of no terms, with the shape of these."""
        return replace(self, logs=jnp.full_like(self.logs, -jnp.inf))

    def merge(self, block: "Extremes") -> "Extremes":
        """Add a block, then rotate so that the next block meets other groups."""
        logs = jnp.maximum(self.logs, block.logs)
        return replace(self, logs=jnp.roll(logs, -self.rows, axis=0) if self.rows < len(logs) else logs)

    def flags(self, num_draws: Array, log_norm: Array, matters: Array, max_shape: float = MAX_SHAPE) -> Array:
        """`HEAVY_TAILS` and `LOW_ESS` for each column.

        Args:
            num_draws: How many terms there were.
            log_norm: For each column, the log of the root of the sum of all squared terms.
            matters: For each column, whether its terms are more than rounding error.
            max_shape: The largest Pareto shape that passes.
        """
        groups, size = len(self.logs), self.tail_size
        if size < 5:
            return jnp.zeros(matters.shape, jnp.int32)
        length = jnp.minimum(jnp.ceil(jnp.minimum(num_draws / 5, 3 * jnp.sqrt(num_draws))), size)

        def judge(column: tuple[Array, Array]) -> Array:
            return _judge(jax.lax.top_k(column[0], size + 1)[0], length, column[1], max_shape)

        batch_size = max(1, backend.block_elements() // (8 * groups))
        return jnp.where(matters, map_in_batches(judge, (self.logs.T, log_norm), batch_size), 0)


def carriers(sizes: Array) -> Array:
    """How many of the terms along the first axis carry their sum, in effect: (sum x)^2 / sum x^2."""
    return jnp.sum(sizes, axis=0) ** 2 / jnp.sum(sizes**2, axis=0)


def _judge(log_top: Array, length: Array, log_norm: Array, max_shape: float) -> Array:
    """The flags of one sum, given the logs of its largest terms in falling order."""
    top = jnp.where(jnp.arange(log_top.size) < length, jnp.exp(log_top - log_top[0]), 0.0)
    # Terms far below the tenth largest are the body, not the tail. Fitted together with it, they would make
    # any rare event or narrow peak look heavy-tailed, however bounded.
    log_cutoff = jnp.maximum(log_top[length.astype(int)], log_top[min(9, log_top.size - 1)] - math.log(10))
    count = jnp.sum(log_top > log_cutoff)
    shape, _ = fit_pareto(exceedances(log_top[:-1], log_cutoff), count)
    # The degrees of freedom of the variance, (sum of squares)^2 / sum of fourth powers, stay small if it is
    # infinite. If they are many, a large shape comes from ties or from a plateau below the maximum.
    freedom = jnp.exp(4 * (log_norm - log_top[0])) / jnp.sum(top**4)
    is_heavy = (count >= 5) & (shape > max_shape) & (freedom < length / 4)
    is_sparse = carriers(top) < jnp.minimum(MIN_CARRIERS, length / 4)
    return flag(is_heavy, Status.HEAVY_TAILS) | flag(is_sparse, Status.LOW_ESS)
