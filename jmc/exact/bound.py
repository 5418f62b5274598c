"""The highest ratio of a target to a proposal: a look into the tails, and a search for the peak."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.backend import key_at, loops, vmap_in_batches
from jmc.core.status import Status, flag
from jmc.core.trees import PyTree, expand, select
from jmc.distributions import adapter, noise
from jmc.distributions.adapter import DistributionLike

PILOT = 1024
CLIMBERS = 8
TRIES = 32
# A found bound is raised by this much, which covers what the search leaves and costs 0.2% of the draws.
MARGIN = 0.002


class Heights(NamedTuple):
    """The log-densities of the target and of the proposal at some points."""

    target: Array
    proposal: Array

    def ratio(self, floor: Array) -> Array:
        """The log ratio; -inf outside the proposal's support, and where the target is below `floor`."""
        counts = jnp.isfinite(self.proposal) & (self.target >= floor)
        return jnp.where(counts, self.target - self.proposal, -jnp.inf)


def slack(*terms: Array) -> Array:
    """How far rounding may move a sum of these log-densities."""
    eps = float(np.finfo(jnp.result_type(*terms)).eps)
    size = sum(jnp.where(jnp.isfinite(term), jnp.abs(term), 0.0) for term in terms)
    return jnp.asarray(eps**0.5 + 8 * eps * size)


def check_bound(
    key: Array, logdensity: Callable[[PyTree], Array], proposal: DistributionLike, log_bound: Array, size: int
) -> tuple[Array, int]:
    """Test a given bound in the tails too, where a light-tailed proposal never goes.

    Returns:
        A status and the number of evaluations.
    """
    _, heights, floor = _survey(key, _measurer(logdensity, proposal), proposal, size)
    is_above = heights.ratio(floor) > log_bound + slack(*heights, log_bound)
    return flag(jnp.any(is_above), Status.BOUND_VIOLATED), 2 * size


def find_bound(
    key: Array, logdensity: Callable[[PyTree], Array], proposal: DistributionLike
) -> tuple[Array, Array, Array]:
    """Maximise the log ratio by random search from the best points of a pilot sample.

    The search takes no derivatives, since the peak is often at a kink, at an edge or on the integers. Its
    steps are differences of pilot draws, so they have the proposal's scales and correlations.

    Returns:
        The bound, a status and the number of evaluations.
    """
    survey_key, climb_key = jax.random.split(key)
    measure = _measurer(logdensity, proposal)
    points, heights, floor = _survey(survey_key, measure, proposal, PILOT)
    pilot = jax.tree.map(lambda leaf: leaf[:PILOT], points)
    dimension = sum(leaf[0].size for leaf in jax.tree.leaves(pilot))
    ratios = heights.ratio(floor)

    def best_of(groups: int, ratios: Array, *others: PyTree) -> Any:
        """The best point in each group, where point i belongs to group i mod `groups`."""
        index = jnp.argmax(ratios.reshape(-1, groups), axis=0) * groups + jnp.arange(groups)
        return jax.tree.map(lambda leaf: leaf[index], (ratios, *others))

    row, column = np.divmod(np.arange(TRIES * CLIMBERS), CLIMBERS)
    is_led, rival = jnp.asarray(row % 4 == 0), (column + row // 4 % (CLIMBERS - 1) + 1) % CLIMBERS

    def climb(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        count, (ratio, x, height, step) = carry
        scale_key, move_key = jax.random.split(key_at(climb_key, count))
        starts, steps = jax.tree.map(lambda leaf: jnp.concatenate([leaf] * TRIES), (x, step))
        u = noise.uniform(scale_key, steps.shape, steps.dtype)
        steps = jnp.where(is_led, steps, steps * jnp.exp2(8 * u - 5))
        random = _directions(move_key, pilot, dimension)
        # The climbers line up along any ridge, so a quarter of the tries follow the line to another climber.
        others = jax.tree.map(lambda leaf, start: 1.0 * leaf[rival] - start, x, starts)
        lengths = jnp.where(is_led, jnp.sinh(5 * u - 2.5), steps)
        tries = _moved(starts, select(is_led, others, random), lengths, pilot)
        tried = measure(tries)
        best = best_of(CLIMBERS, tried.ratio(floor), tries, tried, steps)
        return count + 1, select(best[0] > ratio + 1e-6, best, (ratio, x, height, step / 2))

    def is_climbing(carry: tuple[Array, Any]) -> Array:
        count, (ratio, _, _, step) = carry
        return jnp.any((step > 2.0**-14) & (ratio < jnp.inf)) & (count < 60 + 40 * dimension)

    start = best_of(CLIMBERS, ratios, points, heights, jnp.ones_like(ratios))
    count, climbers = loops.while_loop(is_climbing, climb, (jnp.int32(0), start))
    peak, _, height, _ = jax.tree.map(lambda leaf: leaf[0], best_of(1, *climbers))

    # A ratio that still rises where the proposal has become this rare means that its tails are too light.
    rare = jnp.min(heights.proposal[:PILOT]) - 8
    near = jnp.max(jnp.where(heights.proposal >= rare, ratios, -jnp.inf))
    is_unbounded = (peak == jnp.inf) | (height.proposal < rare) & (peak > near + 0.25)
    status = flag(is_unbounded, Status.BOUND_VIOLATED) | flag(peak == -jnp.inf, Status.ZERO_WEIGHTS)
    status |= flag(jnp.any(jnp.isnan(heights.target[:PILOT])), Status.NAN_DENSITY)
    status = jnp.where(jnp.any(jnp.isnan(heights.proposal[:PILOT])), int(Status.NOT_FINITE), status)
    return peak + MARGIN + slack(*height), status, 2 * PILOT + count * CLIMBERS * TRIES


def _survey(
    key: Array, measure: Callable[[PyTree], Heights], proposal: DistributionLike, size: int
) -> tuple[PyTree, Heights, Array]:
    """Measure `size` draws, then the same draws moved up to 64 times as far from their centre.

    Returns:
        The points, their heights, and the log-density below which the target has no mass worth bounding.
    """
    pilot = adapter.draw(proposal, key, (size,))
    offsets = jax.tree.map(lambda leaf: leaf - jnp.mean(leaf, axis=0, keepdims=True), pilot)
    stretched = _moved(pilot, offsets, jnp.exp2(jnp.linspace(0.25, 6, size)) - 1, pilot)
    points = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), pilot, stretched)
    heights = measure(points)
    drawn = Heights(heights.target[:size], heights.proposal[:size])
    ratios = drawn.ratio(jnp.array(-jnp.inf))
    typical = jnp.min(jnp.where(ratios >= jnp.max(ratios) - 3, drawn.target, jnp.inf))
    return points, heights, jnp.nan_to_num(typical - 20, nan=-jnp.inf, neginf=-jnp.inf)


def _directions(key: Array, pilot: PyTree, dimension: int) -> PyTree:
    """Differences of random pilot draws. Half keep a coordinate or two, and so can slide along an edge."""
    count = CLIMBERS * TRIES
    pair_key, mask_key = jax.random.split(key)
    first, second = (noise.bits(pair_key, (2, count), jnp.float32) % PILOT).astype(jnp.int32)
    is_dense = jnp.arange(count) < count // 2

    def differences(number: int, leaf: Array) -> Array:
        difference = 1.0 * leaf[first] - 1.0 * leaf[second]
        if dimension == 1:
            return difference
        is_kept = noise.uniform(jax.random.fold_in(mask_key, number), difference.shape) * dimension < 1
        return jnp.where(is_kept | expand(is_dense, is_kept), difference, 0.0)

    leaves, structure = jax.tree.flatten(pilot)
    return jax.tree.unflatten(structure, [differences(*numbered) for numbered in enumerate(leaves)])


def _moved(points: PyTree, directions: PyTree, steps: Array, pilot: PyTree) -> PyTree:
    """Step from each point, staying on whole numbers in any coordinate where all pilot draws are whole."""

    def move(x: Array, direction: Array, draws: Array) -> Array:
        y = x + expand(steps, x) * direction
        if x.dtype == jnp.bool_:
            return y > 0.5
        is_whole = jnp.all(draws % 1 == 0, axis=0, keepdims=True)
        return jnp.where(is_whole, jnp.round(y), y).astype(x.dtype)

    return jax.tree.map(move, points, directions, pilot)


def _measurer(
    logdensity: Callable[[PyTree], Array], proposal: DistributionLike
) -> Callable[[PyTree], Heights]:
    def measure(x: PyTree) -> Heights:
        height = adapter.log_density(proposal, x)
        return Heights(
            logdensity(x), jnp.where(_is_supported(proposal, x) | jnp.isnan(height), height, -jnp.inf)
        )

    return jax.jit(vmap_in_batches(measure))


def _is_supported(proposal: DistributionLike, x: PyTree) -> Array | bool:
    """Ask NumPyro and TFP, whose `log_prob` carries its formula on past the support."""
    if callable(getattr(proposal, "support", None)):
        return jnp.all(proposal.support(x))
    bijector = getattr(proposal, "experimental_default_event_space_bijector", lambda: None)()
    if bijector is None:
        return True
    return ~jnp.any(jnp.array([jnp.any(jnp.isnan(leaf)) for leaf in jax.tree.leaves(bijector.inverse(x))]))
