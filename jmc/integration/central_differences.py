"""Derivatives of whole estimates, by central differences with common random numbers."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.autodiff.steps import float_spacing
from jmc.backend import loops, map_in_batches
from jmc.core.bisection import bisect
from jmc.core.status import is_fatal
from jmc.core.trees import invalidate, ravel
from jmc.execution.batching import fitting_batch_size

# Each of so many keys is used with a ladder of so many steps.
NUM_KEYS, NUM_STEPS = 12, 7
# Each step is this share of the last. With exactly a half, the quotients of a staircase could all agree.
RATIO = 0.47
# A derivative is unsettled if, among the shortest steps, two in a row differ by so many standard errors of
# their difference, and by this share of their own. Another ladder then goes on from the shortest.
NUM_COMPARED, MAX_GAP, NEGLIGIBLE_GAP = 3, 5, 0.2
MAX_LADDERS = 3


class Slopes(NamedTuple):
    """Derivatives with axes (output, parameter or pair of them).

    Attributes:
        is_doubtful: Whether the error bar may not hold.
        counts: For each key, how many draws the estimate has at the centre.
        statuses: For each key, its flags there.
    """

    value: Array
    stderr: Array
    is_doubtful: Array
    counts: Array
    statuses: Array


def central_differences(
    estimate: Callable[[Array, Array], Any], keys: Array, centre: Array, order: int
) -> Slopes:
    """The derivatives of `estimate(key, point)` at `centre`. The first key only finds the steps."""

    def evaluate(keys: Array, points: Array) -> Any:
        """The estimate for each point and key."""
        pairs = jnp.divmod(jnp.arange(len(points) * len(keys)), len(keys))
        size = fitting_batch_size(estimate, keys[0], centre)
        found = map_in_batches(lambda pair: flattened(estimate(keys[pair[1]], points[pair[0]])), pairs, size)
        return jax.tree.map(lambda x: x.reshape(len(points), len(keys), *x.shape[1:]), found)

    longest = _longest_steps(
        lambda points: jax.tree.map(lambda x: x[:, 0], evaluate(keys[:1], points)), centre
    )
    pairs = list(itertools.combinations(range(centre.size), 2)) if order == 2 else []
    directions = np.eye(centre.size, dtype=centre.dtype)
    directions = np.vstack([directions, *(directions[i] + directions[j] for i, j in pairs)])

    @jax.jit  # traced once, for its shapes and for the loop
    def from_ladder(number: Array) -> tuple[Slopes, Array]:
        """The derivatives by one ladder of steps, each with a doubt of its own; and which are unsettled."""
        steps = _ladder(longest * RATIO ** ((NUM_STEPS - 2) * number.astype(centre.dtype)), centre)
        moves = (steps[:, None] * directions[None]).reshape(-1, centre.size)
        points = centre[None] + jnp.concatenate([0 * moves[:1], moves, -moves])
        values, _, counts, statuses = evaluate(keys[1:], points)
        value, stderr, is_rough, is_unsettled = _extrapolated(
            *_differences(values, steps, centre, pairs, order)
        )
        return Slopes(value, stderr, is_rough | is_unsettled, counts[0], statuses[0]), is_unsettled

    def descend(carry: tuple[Array, Slopes, Array]) -> tuple[Array, Slopes, Array]:
        number, old, is_open = carry
        new, is_unsettled = from_ladder(number)
        value, stderr, is_doubtful = (jnp.where(is_open, x, y) for x, y in zip(new[:3], old[:3], strict=True))
        return number + 1, Slopes(value, stderr, is_doubtful, *new[3:]), is_open & is_unsettled

    def goes_on(carry: tuple[Array, Slopes, Array]) -> Array:
        return (carry[0] < MAX_LADDERS) & jnp.any(carry[2])

    zero = jnp.zeros((), jnp.int32)
    blank, unknown = jax.tree.map(jnp.ones_like, jax.eval_shape(from_ladder, zero))
    found: Slopes = loops.while_loop(goes_on, descend, (zero, blank, unknown), turns=1)[1]
    return found._replace(is_doubtful=jnp.any(found.is_doubtful))


def flattened(result: Any) -> tuple[Array, Array, Array, Array]:
    """The value, the spread of one draw, the number of draws, and the flags."""
    value, stderr = ravel(result.value)[0], ravel(result.stderr)[0]
    spread = stderr * (jnp.sqrt(ravel(result.ess)[0]) if hasattr(result, "ess") else 100)
    status = jnp.bitwise_or.reduce(jnp.ravel(jnp.asarray(result.status, jnp.int32)))
    count = jnp.sum(jnp.asarray(getattr(result, "num_samples", 1), float))
    return invalidate(is_fatal(status), value), spread, count, status


def _longest_steps(evaluate: Callable[[Array], Any], centre: Array) -> Array:
    """For each parameter, a power of two that moves the estimate by less than the spread of one draw."""
    (value,), (spread,), *_ = evaluate(centre[None])
    allowed = jnp.where(spread > 0, spread / 2, jnp.where(value == 0, jnp.inf, abs(value) / 4))

    def is_short(power: Array) -> Array:
        moves = jnp.diag(jnp.exp2(power))
        changes = evaluate(centre[None] + jnp.concatenate([moves, -moves]))[0] - value[None]
        return jnp.all((abs(changes) <= allowed[None]).reshape(2, centre.size, -1), axis=(0, 2))

    highest = jnp.floor(jnp.log2(jnp.maximum(abs(centre), 1))) - 1
    power = bisect(is_short, highest - 31, 16, 5)
    return jnp.exp2(power)


def _ladder(longest: Array, centre: Array) -> Array:
    """Steps with axes (step, parameter). Each spans a whole number of the parameter's floats."""
    spacing = float_spacing(abs(centre))
    shares = RATIO ** np.arange(NUM_STEPS, dtype=centre.dtype)
    steps = shares[:, None] * jnp.maximum(longest, spacing / shares[-1])[None]
    return jnp.where(steps < abs(centre)[None], jnp.round(steps / spacing[None]) * spacing[None], steps)


def _differences(
    values: Array, steps: Array, centre: Array, pairs: list[tuple[int, int]], order: int
) -> tuple[Array, Array]:
    """The quotients, with axes (step, key, output, parameter or pair), and their rounding error."""
    d, middle = centre.size, values[0][None, :, :, None]
    ahead, behind = jnp.moveaxis(values[1:].reshape(2, NUM_STEPS, -1, *values.shape[1:]), 2, -1)
    if order == 1:
        changes, divisors = (ahead - behind) / 2, steps
    else:
        bends = (ahead - middle) + (behind - middle)
        place = np.diag(np.arange(d))
        for index, (i, j) in enumerate(pairs):
            place[i, j] = place[j, i] = d + index
        rows, columns = np.divmod(np.arange(d * d), d)
        mixed = (bends[..., place.ravel()] - bends[..., rows] - bends[..., columns]) / 2
        changes = jnp.where((rows == columns)[None, None, None], bends[..., rows], mixed)
        divisors = steps[:, rows] * steps[:, columns]
    # Both the estimate and the parameters are rounded, each by up to eps of its size.
    slopes = jnp.mean(abs(ahead - behind)[-1, :, :, :d], axis=0) / (2 * steps[-1:])
    size = jnp.mean(abs(values[0]), axis=0) + jnp.sum(slopes * abs(centre)[None], axis=1)
    rounding = order * np.finfo(values.dtype).eps * size[None, :, None] / divisors[:, None]
    return changes / divisors[:, None, None], rounding


def _extrapolated(samples: Array, rounding: Array) -> tuple[Array, Array, Array, Array]:
    """Richardson's extrapolation of the quotients, for each derivative.

    Returns:
        The best value, its root mean squared error, whether bias rules that error, and whether the shortest
        steps disagree, as they do across a stair or a corner.
    """

    def stderr_of(x: Array) -> Array:
        unit = jnp.maximum(jnp.max(abs(x), axis=-3, keepdims=True), np.finfo(x.dtype).tiny)
        return jnp.std(x / unit, axis=-3, ddof=1) * unit[..., 0, :, :] / math.sqrt(NUM_KEYS)

    levels = (samples[1:] - RATIO**2 * samples[:-1]) / (1 - RATIO**2)
    means, noise = jnp.mean(levels, axis=1), jnp.hypot(stderr_of(levels), rounding[1:])
    # A shorter step is never less noisy. It can seem so, if it moves no draw across a jump.
    noise = jax.lax.cummax(jnp.nan_to_num(noise))

    # A step's bias is at least what parts it from a shorter one beyond their noise (Lepski's method).
    gaps = abs(means[:, None] - means[None])
    chance = jnp.maximum(
        stderr_of(levels[:, None] - levels[None]), (noise[None] - noise[:, None]) + rounding[None, 1:]
    )
    is_shorter = np.triu(np.ones((len(levels),) * 2, bool), 1)[..., None, None]
    bias = jnp.max(jnp.where(is_shorter, gaps - 3 * chance, 0), axis=1)[1:]
    bias = jnp.maximum(bias, abs(means[1:] - means[:-1]) / 3)
    errors = jnp.hypot(noise[1:], bias)

    best = jnp.argmin(jnp.where(jnp.isnan(errors), jnp.inf, errors), axis=0)
    value, error, bias = (jnp.take_along_axis(x, best[None], axis=0)[0] for x in (means[1:], errors, bias))
    is_rough = (best == len(errors) - 1) & (bias > 0.95 * error) & (bias > abs(value) / 100)
    gaps, chance = (jnp.moveaxis(jnp.diagonal(x, 1), -1, 0) for x in (gaps, chance))
    is_apart = (gaps > MAX_GAP * chance) & (gaps > NEGLIGIBLE_GAP * noise[1:])
    return value, error, is_rough, jnp.any(is_apart[-NUM_COMPARED:], axis=0)
