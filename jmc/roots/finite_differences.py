"""The Jacobian of an expectation, by central differences with common random numbers.

Observations may be indicators, whose derivative is zero wherever it exists, so nothing is differentiated.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmc import backend
from jmc.core.trees import matmul
from jmc.execution.batching import fitting_batch_size
from jmc.roots.recursion import Box, Observe, key_group

NUM_GROUPS = 16


class Effort(NamedTuple):
    """How hard to look. The counts may be traced.

    Attributes:
        octaves: The half-widths are sought within a factor of 2^octaves of their guess.
        num_bisections: How many groups of draws that search takes.
        num_groups: How many groups are then averaged; at most `NUM_GROUPS`.
    """

    octaves: ArrayLike
    num_bisections: ArrayLike
    num_groups: ArrayLike


THOROUGH = Effort(48, 9, NUM_GROUPS)


class Slopes(NamedTuple):
    """What draws at and around one position show.

    Attributes:
        mean: The mean observation there.
        covariance: The covariance of one observation there.
        jacobian: The central differences, outputs by inputs.
        groups: The same from each group of draws; 0 beyond the last.
        forward: The forward differences; central ones where a bound is in the way.
        widths: The half-width used for each input.
        squares: Each group's mean squared observation, with the axes (output, group).
    """

    mean: Array
    covariance: Array
    jacobian: Array
    groups: Array
    forward: Array
    widths: Array
    squares: Array


class _Search(NamedTuple):
    widths: Array
    variances: Array  # summed over the turns so far
    has_noise: Array
    kept: list[Array]  # each group's mean, second moments and changes


def group_size(num_steps: int) -> int:
    """So many draws that all the groups hold half of `num_steps`."""
    return 4 * max(-(-num_steps // (8 * NUM_GROUPS)), 4)


def measure(
    key: Array,
    observe: Observe,
    x: Array,
    box: Box,
    guess: Array,
    size: int,
    effort: Effort,
    visit: ArrayLike = 0,
    max_turns: int | None = None,
) -> Slopes:
    """Difference the mean of `observe` around `x`, in groups of `size` draws.

    Each half-width is bisected until the mean changes across it by n^(-1/5) standard deviations, for n draws
    in all: the rate that balances the bias of a secant against the noise of counting jumps. Every turn
    of that bisection adds to the variance by which it judges, so it has its own loop.
    Each `visit` with one key takes its own draws. If `effort` is traced, `max_turns` bounds its groups.
    """
    d, eps = x.size, np.finfo(x.dtype).eps
    num_groups = jnp.asarray(effort.num_groups, x.dtype)
    wanted = (NUM_GROUPS * size) ** -0.2

    def around(key: Array, lower: Array, upper: Array) -> Array:
        one = jnp.eye(d, dtype=bool)
        points = jnp.concatenate(
            [x[None], jnp.where(one, lower[None], x[None]), jnp.where(one, upper[None], x[None])]
        )
        return jax.vmap(lambda point: observe(key, point))(points)

    num_batches = -(-size // fitting_batch_size(around, key, x, x))

    def average(turn: Array, lower: Array, upper: Array) -> list[Array]:
        """Each batch is reduced at once, where `map_in_batches` would keep every observation."""

        def batch(keys: Array) -> list[Array]:
            # The draws come last, where sums over them vectorise.
            y = jax.vmap(lambda own: around(own, lower, upper), out_axes=-1)(keys)
            center, changes = y[0], y[1:] - y[:1]
            is_noisy = jnp.any(y != y[..., :1], axis=(1, 2)) | (len(keys) == 1)
            square = matmul(center, center.T) / len(keys)
            return [jnp.mean(center, axis=1), square, jnp.mean(changes, axis=2).T, is_noisy.astype(x.dtype)]

        keys = key_group(key, visit * 2 * NUM_GROUPS + turn, num_batches * -(-size // num_batches))
        return [jnp.mean(part, axis=0) for part in jax.lax.map(batch, keys.reshape(num_batches, -1))]

    def ends(widths: Array) -> Box:
        return jnp.maximum(x - widths, box[0]), jnp.minimum(x + widths, box[1])

    def is_narrow(widths: Array, changes: Array, variance: Array, is_noisy: Array) -> Array:
        lower, upper = ends(widths)
        allowed = wanted * jnp.outer(jnp.sqrt(variance), jnp.minimum((upper - lower) / (2 * widths), 1))
        # With one end held by a bound, the other can leave an indicator's range and never change it enough.
        is_past = ((lower == box[0]) & ~is_noisy[1 + d :]) | ((upper == box[1]) & ~is_noisy[1 : 1 + d])
        return jnp.all(abs(changes[:, d:] - changes[:, :d]) <= allowed, axis=0) & ~(is_noisy[0] & is_past)

    def look(turn: Array, carry: _Search) -> _Search:
        *found, noisy_share = average(turn, *ends(carry.widths))
        (mean, square, changes), group = found, turn - effort.num_bisections  # negative while bisecting
        variances = carry.variances + jnp.maximum(jnp.diag(square) - mean**2, 4 * eps * mean**2)
        has_noise = carry.has_noise | jnp.any(noisy_share > 0)
        widen = is_narrow(carry.widths, changes, variances / (turn + 1), noisy_share > 0)
        factor = 2 ** (jnp.where(widen, 1, -1) * effort.octaves * 0.5 ** (turn + 1.0)).astype(x.dtype)
        # Without noise the bisection ends where rounding begins, so step well back from there.
        margin = jnp.where((group == -1) & ~has_noise, eps**-0.3, 1)
        bisected = margin * jnp.maximum(carry.widths * factor, 32 * eps * abs(x))
        kept = [old.at[jnp.maximum(group, 0)].set(new) for old, new in zip(carry.kept, found, strict=True)]
        return _Search(jnp.where(group < 0, bisected, carry.widths), variances, has_noise, kept)

    m = jax.eval_shape(observe, key, x).size
    empty = [jnp.zeros((NUM_GROUPS, *shape), x.dtype) for shape in [(m,), (m, m), (m, 2 * d)]]
    search = _Search(guess, jnp.zeros(m, x.dtype), jnp.array(False), empty)
    turns: Any = effort.num_bisections + effort.num_groups
    widths, _, _, kept = backend.repeat(0, turns, look, search, max_turns or turns)
    mean, square, changes = (jnp.sum(store, axis=0) / num_groups for store in kept)
    lower, upper = ends(widths)
    groups = (kept[2][..., d:] - kept[2][..., :d]) / (upper - lower)[None, None]
    jacobian = jnp.sum(groups, axis=0) / num_groups
    is_free = (lower > box[0]) & (upper < box[1])
    forward = jnp.where(is_free[None], changes[:, d:] / (upper - x)[None], jacobian)
    squares = jnp.diagonal(kept[1], axis1=1, axis2=2).T
    return Slopes(mean, square - jnp.outer(mean, mean), jacobian, groups, forward, widths, squares)


def invert(slopes: Slopes) -> tuple[Array, Array]:
    """Minus the inverse of the square Jacobian, and whether small steps along the mean could settle there.

    Rows and columns are first brought to one scale. The test is a necessary one: the determinant has the
    sign of a stable system's, and some observation falls with its own unknown.
    """
    scaled = -slopes.jacobian * slopes.widths[None]
    rows = jnp.max(abs(scaled), axis=1, keepdims=True)
    unit = scaled / rows
    inverse, sign = backend.inverse(unit)
    inverse = slopes.widths[:, None] * inverse / rows.T
    return inverse, (sign > 0) & jnp.any(jnp.diag(scaled) > 0) & jnp.all(jnp.isfinite(inverse))
