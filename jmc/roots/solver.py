"""From noisy observations of a falling function to its root, an error bar and a verdict, on flat vectors."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc import backend
from jmc.backend import loops
from jmc.core.status import Status, flag
from jmc.core.trees import matmul
from jmc.roots.finite_differences import NUM_GROUPS, THOROUGH, Effort, Slopes, group_size, invert, measure
from jmc.roots.recursion import Box, Observe, Path, approach, iterate
from jmc.streaming.pareto_tail import kish_ess
from jmc.streaming.sums import CompensatedSum

# Of n observations, sqrt(n) / 4 must carry the variance, in effect; or this many, if that is fewer.
ENOUGH_CARRIERS = 25.0


class Solution(NamedTuple):
    """A root with all that is known of it.

    Attributes:
        value: The averaged iterate, corrected if the search converged.
        covariance: Its covariance; NaN unless the search converged.
        status: The flags.
        is_pinned: For each unknown, whether the observations push it out through a bound.
        tail_flags: `HEAVY_TAILS` if the search converged, but a few observations carry its covariance.
        last: The last iterate.
        records: None, or the iterate after every `trace_every` steps.
    """

    value: Array
    covariance: Array
    status: Array
    is_pinned: Array
    tail_flags: Array
    last: Array
    records: Array | None


def solve(
    keys: Array,
    observe: Observe,
    start: Array,
    box: Box,
    num_steps: int,
    schedule: Callable[[Array], Array] | None = None,
    trace_every: int | None = None,
) -> Solution:
    """Find where the mean of `observe` falls through zero, with three keys. No schedule: measured gains."""
    observe = jax.jit(observe)  # traced once for its several uses
    search_key, path_key, slope_key = keys
    size, eighth = group_size(num_steps), num_steps // 8
    if schedule is None:
        x = approach(search_key, observe, start, box, 4 * max(num_steps // 512, 2))
        marks = [(0, 0, 0), (0, eighth // 2, eighth), (eighth, 3 * eighth // 2, 2 * eighth)]
        marks.append((2 * eighth, 2 * eighth, num_steps))
        efforts = [
            THOROUGH._replace(num_groups=2),
            Effort(12, 5, 2),
            Effort(4, 4, 2),
            Effort(2, 4, NUM_GROUPS),
        ]
    else:
        x, marks, efforts = start, [(0, 2 * eighth, num_steps)], [THOROUGH]

    def run_stage(
        max_steps: int, max_turns: int, carry: tuple[Path, Array, Array], plan: tuple[Any, ...]
    ) -> tuple[tuple[Path, Array, Array], object]:
        """Step with the gains in hand, then measure the slopes where the steps have led."""
        (path, newton, widths), (index, steps, effort) = carry, plan

        def gain(t: Array, y: Array) -> Array:
            if schedule is not None:
                return jnp.where(schedule(t) >= 0, schedule(t), jnp.nan) * y
            # Curvature turns the iterates' variance into a bias, so late steps fall as fast as is safe.
            late = jnp.maximum(t - eighth, 0).astype(y.dtype)
            patience = max(num_steps / 160, 2) + jnp.maximum(late**0.75, late / 4)
            return jnp.sum(newton * y[None], axis=1) / patience

        path, mean_x, mean_y = iterate(
            path_key, observe, gain, path, box, tuple(steps), max_steps, trace_every
        )
        slopes = measure(slope_key, observe, mean_x, box, widths, size, Effort(*effort), index, max_turns)
        inverse, is_stable = invert(slopes)
        found = mean_x, mean_y, slopes, inverse, is_stable
        return (path, jnp.where(is_stable, inverse, newton), slopes.widths), found

    records = None if trace_every is None else jnp.zeros((num_steps // trace_every, x.size), x.dtype)
    carry = (Path(CompensatedSum.of(x), records), jnp.zeros((x.size, x.size), x.dtype), jnp.ones_like(x))
    plans = (np.arange(len(marks)), np.array(marks), np.array(efforts))
    # Stages share their compiled loops. An accelerator takes as many turns in each as the longest needs, so
    # there the last, which is far longer, has loops of its own.
    for group in backend.on_cpu_else([slice(None)], [slice(-1), slice(-1, None)][-len(marks) :]):
        _, steps, effort = part = tuple(column[group] for column in plans)
        bounds = max(int(np.max(steps[:, 2] - steps[:, 0])), 1), int(np.max(effort[:, 1] + effort[:, 2]))
        carry, stages = loops.scan(functools.partial(run_stage, *bounds), carry, part)
    path = carry[0]
    counts = num_steps - 2 * eighth, NUM_GROUPS * size
    mean_x, mean_y, slopes, inverse, is_stable = jax.tree.map(lambda leaf: leaf[-1], stages)
    value, covariance, status, is_pinned = _conclude(
        counts, start, box, mean_x, mean_y, slopes, inverse, is_stable
    )
    tail_flags = flag((status == 0) & _rests_on_few(slopes, counts[1]), Status.HEAVY_TAILS)
    return Solution(value, covariance, status, is_pinned, tail_flags, path.position.high, path.records)


def _rests_on_few(slopes: Slopes, count: int) -> Array:
    """Whether a few of so many observations carry some variance, as they do if it is infinite.

    If m observations carry it, then 1 / (1 / m + 1 / NUM_GROUPS) of their groups do.
    """
    needed = min(count**0.5 / 4, ENOUGH_CARRIERS)
    return jnp.any(kish_ess(slopes.squares) < 1 / (1 / needed + 1 / NUM_GROUPS))


def _conclude(
    counts: tuple[int, int],
    start: Array,
    box: Box,
    mean_x: Array,
    mean_y: Array,
    slopes: Slopes,
    inverse: Array,
    is_stable: Array,
) -> tuple[Array, Array, Array, Array]:
    """Correct the averaged iterate by one Newton step, and check the linear model on which that rests.

    If the mean observation is J (x - root), then mean(x) - J^-1 mean(Y) misses the root by J^-1 times a mean
    of pure noise, however slowly the iterates moved. `counts` are the draws along the path and at its mean.
    """
    n, m = counts
    along, beside = matmul(inverse, mean_y), matmul(inverse, slopes.mean)
    shift = (n * along + m * beside) / (n + m)
    covariance = matmul(matmul(inverse, slopes.covariance), inverse.T)
    deviation = jnp.sqrt(jnp.maximum(jnp.diag(covariance), 0))
    eps = np.finfo(mean_x.dtype).eps
    rounding = eps * (4 * abs(mean_x) + abs(mean_x - start)) + slopes.widths / 64

    def relative(jacobian: Array) -> Array:
        """For each unknown, another estimate of its slope as a multiple of the central one."""
        return -jnp.sum(inverse * jacobian.T, axis=1)

    slope_variance = jnp.var(jax.vmap(relative)(slopes.groups), axis=0, ddof=1) / NUM_GROUPS
    is_near = abs(shift) <= 2 * slopes.widths + 4 * deviation / n**0.5 + rounding
    is_linear = abs(along - beside) <= 5 * deviation * (1 / n + 1 / m) ** 0.5 + rounding
    bend = relative(slopes.forward) - 1
    is_crossed = (abs(bend) < 0.9) & (slope_variance < 0.25)
    bound = jnp.where(jnp.where(is_stable, shift, slopes.mean) < 0, *box)
    gap, noise = abs(mean_x - bound), 3 * jnp.sqrt(jnp.maximum(jnp.diag(slopes.covariance), 0) / m)
    is_beyond = jnp.where(
        is_stable, abs(shift) - gap > 3 * deviation / (n + m) ** 0.5, abs(slopes.mean) > noise
    )
    is_pinned = is_beyond & (gap <= jnp.where(is_stable, slopes.widths, 4 * eps * abs(mean_x)))
    has_converged = is_stable & jnp.all(is_near & is_linear & is_crossed & ~is_pinned)

    # An uncertain slope widens a 95% interval as Student's t does, by 2.4 times its relative variance.
    # And where the function bends as an exponential does, a secant is steeper than the tangent.
    widening = 1 + 2.4 * slope_variance + 2 / 3 * jnp.maximum(bend**2 - slope_variance, 0)
    covariance = covariance * jnp.outer(widening, widening) / float(n + m) + jnp.diag((eps * mean_x / 2) ** 2)
    is_finite = jnp.all(jnp.isfinite(mean_x + mean_y + slopes.mean))
    value = jnp.where(has_converged, jnp.clip(mean_x + shift, *box), jnp.where(is_pinned, bound, mean_x))
    status = flag(~has_converged, Status.NOT_CONVERGED) | flag(~is_finite, Status.NOT_FINITE)
    return (
        jnp.where(is_finite, value, jnp.nan),
        jnp.where(has_converged, covariance, jnp.nan),
        status,
        is_pinned,
    )
