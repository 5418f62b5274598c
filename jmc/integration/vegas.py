"""VEGAS+: learn where in the unit cube an integrand's mass lies, and then hold that `Grid` fixed.

Each round lowers the mean of (f J)^2, and so the variance, by moving the edges of the cells and the shares of
the strata. Two things keep it from closing in on one peak of several. It aims first at a small power of f,
whose peaks are wide. And it remembers the points that its grid serves worst.

Lepage (2021), Adaptive multidimensional integration: VEGAS enhanced.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc import backend
from jmc.autodiff.rules import detached
from jmc.backend import key_at, look_up, loops, vmap_in_batches
from jmc.core.arguments import check_size
from jmc.core.bisection import bisect
from jmc.core.trees import PyTree, replace
from jmc.distributions import noise
from jmc.integration.designs import MIN_REPLICATES, Patch, sobol
from jmc.integration.vegas_grid import Grid, Points
from jmc.streaming.means import as_table
from jmc.streaming.moments import nonzero

MIN_SAMPLES = 1024
# Adaptation takes `ROUNDS` rounds, of which the first `MAP_ROUNDS` move the map.
ROUNDS, MAP_ROUNDS = 16, 13
# About the most coordinates that one round draws.
MAX_NUMBERS = 2**19
# The Sobol replicates with which the candidate grids are compared.
TRIAL_REPLICATES = 8
# The most points that one round hands on to the next.
MAX_REMEMBERED = 64
# Lepage's damping of the strata's shares.
BETA = 0.6
# About the largest share that one point may have in a round's sum of squares.
MAX_POINT_SHARE = 0.05
# The shares of the points that are spread evenly in any case: along the axes, and among the strata.
EVEN_AXES, EVEN_STRATA = 0.05, 0.25

Integrand = Callable[[Array], PyTree]


class _Seen(NamedTuple):
    """Points, with the weights that they were drawn with and the integrand's values, along the last axis."""

    u: Array
    weights: Array
    values: Array


class _Learning(NamedTuple):
    """What one round hands on to the next.

    Attributes:
        grid: The density from which the next round draws.
        log2_power: The grid aims at |f| to the power 2^log2_power, which is at most 1.
        remembered: The points with the largest terms of the variance.
        sums: Each stratum's share of the sum of squares, added up over the rounds.
    """

    grid: Grid
    log2_power: Array
    remembered: _Seen
    sums: Array


def weighted(integrand: Integrand) -> Callable[[tuple[Array, Array]], PyTree]:
    """The function of a `Grid`'s draw whose mean is the integral."""
    return lambda draw: jax.tree.map(lambda x: x * draw[0].astype(x.dtype), integrand(draw[1]))


def adapt(key: Array, integrand: Integrand, like: Array, num_samples: int) -> tuple[Grid, int, int]:
    """Learn a grid for points shaped as `like`. Also return how many samples are left, and were spent."""
    check_size("num_samples", num_samples, MIN_SAMPLES)
    # Sobol replicates come in powers of two. Adaptation gets a quarter or a little more.
    learning = min(num_samples // 4, 2 * ROUNDS * max(MAX_NUMBERS // like.size, 1024))
    rows = 2 ** int(math.log2((num_samples - learning) / MIN_REPLICATES * 1.06))
    kept = rows * max((num_samples - learning) // rows, MIN_REPLICATES)
    learning = min(num_samples - kept, 2 * learning)
    trial_rows = 2 ** int(math.log2(max(learning / (12 * TRIAL_REPLICATES) * 1.2, 2)))
    trial_cost = 3 * TRIAL_REPLICATES * trial_rows
    num_points = (learning - trial_cost) // ROUNDS
    round_key, trial_key = jax.random.split(key)
    even = Grid.even(like, num_points)

    def evaluated(grid: Grid, uniforms: Array) -> tuple[Points, Array]:
        points = grid.place(uniforms)
        values = as_table(vmap_in_batches(integrand)(points.u.T.reshape(-1, *like.shape))).astype(like.dtype)
        return points, jnp.where(jnp.isfinite(values), values, 0)

    def one_round(state: _Learning, number: Array) -> tuple[_Learning, None]:
        uniforms = noise.uniform(key_at(round_key, number), (like.size + 1, num_points), like.dtype)
        uniforms = uniforms.at[0].set((jnp.arange(num_points, dtype=like.dtype) + uniforms[0]) / num_points)
        return _learned(state, *evaluated(state.grid, uniforms), number), None

    def trial(candidate: Grid) -> Array:
        rows = jnp.arange(trial_rows, dtype=jnp.uint32)
        shared = jax.random.clone(trial_key)  # all candidates get the same points
        patch = Patch(shared, shared, rows, trial_rows, TRIAL_REPLICATES, like.size + 1, like.dtype)
        points, values = evaluated(candidate, sobol(patch).reshape(like.size + 1, -1))
        return jnp.mean((values * points.weights[None]).reshape(-1, TRIAL_REPLICATES, trial_rows), axis=2)

    def run() -> Grid:
        sizes = like.size, sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(integrand, like)))
        u, values = (jnp.zeros((size, min(num_points // 8, MAX_REMEMBERED)), like.dtype) for size in sizes)
        sums = jnp.zeros(even.num_strata, like.dtype)
        first = _Learning(even, jnp.full((), -10, like.dtype), _Seen(u, u[0], values), sums)
        grid = loops.scan(one_round, first, jnp.arange(ROUNDS, dtype=jnp.int32))[0].grid

        def candidate(number: Array) -> Grid:
            """0 is the learned grid, 1 is that without its strata, and 2 is the even grid."""
            # Every edge is a jump, which costs Sobol points their gain if the integrand is smooth.
            return replace(
                grid, edges=jnp.where(number == 2, even.edges, grid.edges), is_stratified=number == 0
            )

        means = jax.lax.map(lambda number: trial(candidate(number)), np.arange(3))
        return candidate(_most_accurate(means, rows / trial_rows))

    return detached(run)[0], kept, trial_cost + ROUNDS * num_points


def _learned(state: _Learning, drawn: Points, values: Array, number: Array) -> _Learning:
    """The state after the round with this number."""
    grid, old = state.grid, state.remembered
    known = grid.locate(old.u)
    # An old point counts as if the denser of its own grid and this one had drawn it.
    known = known._replace(weights=jnp.minimum(known.weights, old.weights))
    points, values = jax.tree.map(
        lambda *x: jnp.concatenate(x, axis=-1), (drawn, values), (known, old.values)
    )
    sizes = abs(values)
    if len(values) > 1:  # each output counts alike
        sizes /= nonzero(jnp.sum(sizes * points.weights[None], axis=1, keepdims=True))
    logs = jnp.log(jnp.max(sizes, axis=0))
    log2_power = _next_log2_power(state.log2_power, logs, number)

    # Each point's term in the mean of (f^power J)^2, relative to the largest.
    power = jnp.exp2(log2_power)
    log_squares = 2 * power * logs + jnp.log(points.jacobians) + jnp.log(points.weights)
    log_largest, places = jax.lax.top_k(log_squares, len(old.weights))
    squares, largest = (jnp.exp(x - jnp.nan_to_num(log_largest[0])) for x in (log_squares, log_largest))
    cap = MAX_POINT_SHARE * jnp.sum(jnp.minimum(squares, largest[1]))
    cap = jnp.maximum(cap, largest[-1 + len(largest) // 4])
    squares = jnp.minimum(squares, jnp.where(cap > 0, cap, 1))
    total, total_of_squares = backend.sums(squares, squares**2)
    weights = jnp.concatenate([drawn.weights, old.weights])
    remembered = _Seen(points.u[:, places], weights[places], values[:, places])

    # The strata move with the map, so their sums are forgotten until that is held fixed.
    sums = jnp.zeros_like(state.sums).at[points.strata].add(squares, **backend.IN_RANGE)
    sums = sums / nonzero(total) + jnp.where(number > MAP_ROUNDS, 1, 0.3) * state.sums
    edges = _refined(grid, points, squares, total**2 / nonzero(total_of_squares))
    edges = jnp.where(number < MAP_ROUNDS, edges, grid.edges)
    return _Learning(replace(grid, edges=edges, share_edges=_share_edges(sums)), log2_power, remembered, sums)


def _next_log2_power(log2_power: Array, logs: Array, number: Array) -> Array:
    """The power of f at which a round aims, given log |f| at its points.

    The first round, whose points are uniform, takes the highest power at which a third of those with f != 0
    count in effect. Later rounds raise it to 1 by equal factors.
    """

    def is_gentle(log2_power: Array) -> Array:
        terms = jnp.exp(jnp.exp2(log2_power) * (logs - jnp.nan_to_num(jnp.max(logs))))
        total, total_of_squares, count = backend.sums(terms, terms**2, logs > -jnp.inf)
        return total**2 / nonzero(total_of_squares) > count.astype(total.dtype) / 3

    searched = backend.rarely(number == 0, lambda lowest: bisect(is_gentle, lowest, 8, 7), log2_power)
    rounds_left = jnp.maximum(MAP_ROUNDS - 3 - number, 1).astype(logs.dtype)
    return jnp.minimum(jnp.where(number == 0, searched, log2_power - log2_power / rounds_left), 0)


def _share_edges(sums: Array) -> Array:
    """The running total of the strata's shares of the points, given their sums of squares."""
    even = np.linspace(0, 1, len(sums) + 1, dtype=sums.dtype)[1:]
    totals = jnp.cumsum(sums ** (BETA / 2))
    learned = jnp.where(totals[-1] > 0, totals / totals[-1], even)
    return jnp.pad((1 - EVEN_STRATA) * learned + EVEN_STRATA * even, (1, 0))


def _refined(grid: Grid, points: Points, squares: Array, effective_count: Array) -> Array:
    """New edges, which give each cell an equal part of the root of the sum of `squares`, axis by axis."""
    dimension, num_cells = len(grid.edges), grid.num_cells
    # The fewer points carry the sum, the nearer the cells stay to their present sizes.
    damping = 0.5 * num_cells / jnp.maximum(effective_count, 1)

    def along(squares: Array, axis: tuple[Array, Array]) -> tuple[Array, Array]:
        edges, cells = axis
        sums = jnp.pad(
            jnp.zeros(num_cells, squares.dtype).at[cells].add(squares, **backend.IN_RANGE), 1, mode="edge"
        )
        sums = sums[:-2] + 2 * sums[1:-1] + sums[2:]
        masses = jnp.sqrt(sums / nonzero(jnp.mean(sums)) + damping + 1e-4)
        masses = masses / jnp.sum(masses) + EVEN_AXES / dimension * jnp.diff(edges)
        # Cells may widen only by degrees, or the far side of a cliff would get no points at all.
        widths, centres = jnp.diff(edges), (edges[1:] + edges[:-1]) / 2
        distances = abs(centres[:, None] - centres[None])
        wanted = jnp.min((widths / (masses * num_cells))[None] + (0.4 + dimension / 5) * distances, axis=1)
        masses = jnp.where(wanted > 0, widths / (wanted * num_cells), masses)
        return squares / look_up(masses * num_cells, cells), _equal_parts(edges, masses)

    return jnp.asarray(loops.scan(along, squares, (grid.edges, points.cells))[1])


def _equal_parts(edges: Array, masses: Array) -> Array:
    """The edges of as many new cells, which share equally the `masses` that are spread over the old ones."""
    num_cells = len(masses)
    below = jnp.matmul(np.tri(num_cells + 1, num_cells, -1, masses.dtype), masses, precision="highest")
    goals = below[-1] * np.linspace(0, 1, num_cells + 1, dtype=masses.dtype)[1:-1]
    cells = jnp.sum(below[1:-1, None] <= goals[None], axis=0, dtype=jnp.int32)
    fractions = (goals - look_up(below, cells)) / look_up(masses, cells)
    low, high = look_up(edges, cells), look_up(edges, cells + 1)
    # The clip keeps the edges in order, whatever the rounding.
    inner = jnp.clip(low + fractions * (high - low), low, high)
    return jnp.concatenate([edges[:1], inner, edges[-1:]])


def _most_accurate(means: Array, growth: float) -> Array:
    """The best of three grids, from each one's replicates, with axes (grid, output, replicate).

    The errors are taken from a common value, since a grid that misses a peak has replicates that agree. The
    last grid has no jumps, so its error will fall faster when its replicates have `growth` times the points.
    """
    errors = means - jnp.mean(means[:2], axis=(0, 2), keepdims=True)
    errors /= nonzero(jnp.max(abs(errors), axis=(0, 2), keepdims=True))
    own = jnp.var(errors, axis=2)
    offsets = jnp.mean(errors, axis=2) ** 2
    noise_level = 4 * jnp.sum(own, axis=0, keepdims=True) / TRIAL_REPLICATES
    squares = own + jnp.maximum(offsets - noise_level, 0) + 1e-20
    return jnp.argmin(jnp.mean(jnp.log(squares), axis=1) - np.array([0, 0, math.log(growth) / 2], own.dtype))
