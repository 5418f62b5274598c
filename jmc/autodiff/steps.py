"""How long a step a difference may take.

A long step is biased, and a short one moves few draws across a jump, and so is noisy. A pilot finds the
longest step worth trying, which shrinks as n^(-1/5). It is then halved until, over all n draws, the mean
changes in proportion to the step and equally on both sides, as far as their noise can tell. That keeps a step
from reaching past an end of the draws' range, as it must not for a probability of 0.001.

Stopping by such a test biases nothing, since the quotients at ever shorter steps form a martingale.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.backend import loops

# The multiples of a step at which a function is evaluated.
LANES = (0.0, 1.0, -1.0, 0.5, -0.5)
# At the `LANES` alone, a staircase looks straight whenever a step holds twice the stairs of its half. So the
# search also looks between them, at irrational multiples: two powers of the golden ratio.
BETWEEN = (0.381966, -0.145898)
# The weights that interpolate from the values at `LANES` to those at `BETWEEN`.
_INTERPOLATION = np.vander(BETWEEN, len(LANES)) @ np.linalg.inv(np.vander(LANES))
# No power of two, so that no step is a whole period of a staircase.
FIRST_STEP = 0.177
# The longest step changes a draw's value by this many variances over m^(1/5), where m draws carry the
# variance. At that order a central difference has its least error. The factor was not tuned.
LONGEST_CHANGE = 1.5
MAX_TRIALS = 64
# So many draws would hardly all cross a boundary from one side by chance.
MANY = 16


class Sums(NamedTuple):
    """For each output, weighted sums over draws at one step.

    A draw is rough on a side if its value does not change there in proportion to the step.

    Attributes:
        change: Of the extrapolated change over one step.
        size: Of the magnitude of that change.
        height: Of the magnitude of the value, which sets its rounding.
        bend: Of the central difference at the step, less twice that at half of it.
        tilt: Of the change ahead plus the change behind, over the rough draws.
        misfit: For each of `BETWEEN`, of the value there less what the `LANES` interpolate.
        num_rough: How many draws are rough ahead, and how many behind.
    """

    change: Array
    size: Array
    height: Array
    bend: Array
    bend_squared: Array
    tilt: Array
    tilt_squared: Array
    misfit: Array
    misfit_squared: Array
    num_rough: Array

    @staticmethod
    def of(values: Array, weights: Array) -> "Sums":
        """From a function's values at `LANES` and then `BETWEEN`, with axes (lane, output, draw)."""
        values = jnp.where(weights[None, None] > 0, values, 0)
        centre = values[0]
        changes, between = jnp.split(values[1:] - centre[None], [len(LANES) - 1])
        ahead, behind, half_ahead, half_behind = changes
        rounding = 8 * float(np.finfo(values.dtype).eps) * abs(centre)

        def is_rough(whole: Array, half: Array) -> Array:
            return abs(whole - 2 * half) > jnp.maximum(abs(whole), abs(half)) / 4 + rounding

        sides = jnp.stack([is_rough(ahead, half_ahead), is_rough(behind, half_behind)])
        change = weights[None] * extrapolated_change(values)
        bend = weights[None] * ((ahead - behind) / 2 - (half_ahead - half_behind))
        tilt = weights[None] * jnp.where(jnp.any(sides, axis=0), ahead + behind, 0) / 2
        terms = jnp.stack([change, abs(change), weights[None] * abs(centre), bend, bend**2, tilt, tilt**2])
        interpolated = jnp.sum(_INTERPOLATION[:, 1:, None, None].astype(values.dtype) * changes[None], axis=1)
        misfit = weights[None, None] * (between - interpolated)
        pairs = jnp.stack([misfit, misfit**2, sides.astype(values.dtype)])
        return Sums(*jnp.sum(terms, axis=-1), *jnp.sum(pairs, axis=-1))

    def is_straight(self, num_draws: int, resolution: Array) -> Array:
        """Whether, in every output, the bend, the tilt and the misfits are within their noise.

        `resolution` is the spacing of the parameter's floats, as a share of the step.
        """
        # Each of 2 m tests passes its noise by this factor about once in 10 m times.
        factor = math.sqrt(2 * math.log(8 * len(self.change)))
        negligible = self.size / math.sqrt(num_draws) + 4 * np.finfo(self.height.dtype).eps * self.height
        is_unbent = abs(self.bend) <= factor * jnp.sqrt(self.bend_squared) + negligible
        is_level = abs(self.tilt) <= factor * jnp.sqrt(self.tilt_squared) + negligible
        # A staircase misfits alike in all draws, far beyond their noise. So this test can be lenient.
        allowed = 2 * factor * jnp.sqrt(self.misfit_squared) + (negligible + resolution * self.size)[None]
        is_stairless = jnp.all(abs(self.misfit) <= allowed, axis=0)
        return jnp.all(is_unbent & is_level & is_stairless & jnp.isfinite(self.size))


def extrapolated_change(values: Array) -> Array:
    """The change over one step, by Richardson's extrapolation of the central differences in `LANES`."""
    return (8 * (values[3] - values[4]) - (values[1] - values[2])) / 6


def longest_step(
    pilot: Callable[[Array], Array], weights: Array, magnitude: Array, num_draws: int, least_spread: float
) -> Array:
    """A step that changes the values by a small part of their spread, for the output that changes least.

    `pilot(step)` gives the values of some draws at no step and at both signs of it. Their spread counts as
    at least `least_spread` times their mean. The search starts near the parameter's `magnitude`, and so never
    tries a step far longer than it needs, on which a loop in the function might not end.
    """
    first = FIRST_STEP * jnp.where(magnitude > 0, magnitude, 1)

    def is_short(step: Array) -> Array:
        values = jnp.where(weights[None, None] > 0, pilot(step), 0)
        return loops.agreed(_changes_little(values, weights / jnp.sum(weights), num_draws, least_spread))

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        step, longest_short, shortest_long = state
        is_bracketed = (longest_short > 0) & jnp.isfinite(shortest_long)
        is_in_range = (step >= _shortest_step(magnitude, first)) & (step <= 2.0**24 * jnp.maximum(first, 1))
        return ~is_bracketed & is_in_range

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, longest_short, shortest_long = state
        fits = is_short(step)
        return (
            jnp.where(fits, 2 * step, step / 2),
            jnp.where(fits, step, longest_short),
            jnp.where(fits, shortest_long, step),
        )

    _, longest, _ = loops.while_loop(goes_on, attempt, (first, 0 * first, first + jnp.inf), turns=4)
    return jnp.where(longest > 0, longest, first)


def _changes_little(values: Array, shares: Array, num_draws: int, least_spread: float) -> Array:
    """Whether some output that a step changes, changes little. `values` has axes (lane, output, draw)."""

    def mean_of(x: Array) -> Array:
        return jnp.sum(jnp.expand_dims(shares, range(x.ndim - 1)) * x, axis=-1)

    values /= unit_of(values[0])[None]
    mean, changes = mean_of(values[0]), values[1:] - values[:1]
    floor = max(least_spread, 16 * float(np.finfo(values.dtype).eps)) * mean
    squares = (values[0] - mean[:, None]) ** 2 + floor[:, None] ** 2
    variance, fourth = mean_of(squares), mean_of(squares**2)
    num_carrying = float(num_draws) * jnp.where(fourth > 0, variance**2 / fourth, 1)
    allowed = LONGEST_CHANGE * num_carrying**-0.2

    # A change that all draws share, such as a cost beside a rare failure, need only be small beside the mean.
    common = mean_of(changes)
    is_common_small = jnp.max(common**2, axis=0) <= allowed * (variance + mean**2)
    is_own_small = jnp.max(mean_of((changes - common[..., None]) ** 2), axis=0) <= allowed * variance
    num_changed = jnp.sum(changes != 0, axis=(0, 2))
    is_small = (is_common_small & is_own_small) | (num_changed <= 2 * MANY)
    is_any_small = jnp.any(is_small & (num_changed > 0)) | jnp.all(num_changed == 0)
    return is_any_small & jnp.all(jnp.isfinite(changes))


class _Search(NamedTuple):
    """The state of the halving. The last two fields are what shows a corner."""

    step: Array
    trials: Array
    is_straight: Array
    sums: Sums
    most_rough: Array
    was_sparse: Array


def straight_step(
    sums_at: Callable[[Array], Sums], longest: Array, magnitude: Array, num_draws: int
) -> tuple[Array, Sums, Array]:
    """The longest step over which the mean is straight, the sums there, and whether it has a derivative.

    It has none if it is never straight, or if draws cross the boundary from one side only.
    """
    shortest = _shortest_step(magnitude, longest)

    def goes_on(search: _Search) -> Array:
        is_defined = loops.agreed(jnp.all(jnp.isfinite(search.sums.height)))
        return ~search.is_straight & is_defined & (search.step >= 2 * shortest) & (search.trials < MAX_TRIALS)

    def halve(search: _Search) -> _Search:
        step = _exactly_added(search.step / 2, magnitude)
        sums = sums_at(step)
        # With a gap between the boundary and the draws, the crossings end at once. At a corner they thin out.
        is_sparse = (jnp.sum(sums.num_rough, axis=0) < MANY) & (jnp.sqrt(sums.tilt_squared) > sums.size / 100)
        return _Search(
            step,
            search.trials + 1,
            loops.agreed(sums.is_straight(num_draws, float_spacing(magnitude) / step)),
            sums,
            jnp.maximum(search.most_rough, sums.num_rough),
            search.was_sparse | is_sparse,
        )

    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(sums_at, longest))
    start = _Search(
        2 * jnp.maximum(longest, shortest),
        jnp.int32(0),
        jnp.bool_(False),
        empty,
        empty.num_rough,
        empty.size > 0,
    )
    last = loops.while_loop(goes_on, halve, start, turns=3)
    is_one_sided = (jnp.min(last.most_rough, axis=0) == 0) & (jnp.max(last.most_rough, axis=0) >= MANY)
    return last.step, last.sums, last.is_straight & ~jnp.any(is_one_sided & last.was_sparse)


def unit_of(table: Array) -> Array:
    """For each output, a number by which to divide it so that its squares neither overflow nor underflow."""
    largest = jnp.max(abs(table), axis=-1, keepdims=True, where=jnp.isfinite(table), initial=0)
    return jnp.where(largest > 0, largest, 1)


def float_spacing(magnitude: Array) -> Array:
    """The spacing of floats at twice this magnitude."""
    return jnp.ldexp(jnp.asarray(np.finfo(magnitude.dtype).eps), jnp.frexp(magnitude)[1]) * (magnitude > 0)


def _shortest_step(magnitude: Array, usual: Array) -> Array:
    return jnp.where(magnitude > 0, 2 * float_spacing(magnitude), usual * 2.0**-40)


def _exactly_added(step: Array, magnitude: Array) -> Array:
    """`step`, rounded so that adding half of it to a number of this magnitude rounds no further."""
    unit = 2 * float_spacing(magnitude)
    return jnp.where(step < magnitude, jnp.round(step / unit) * unit, step)
