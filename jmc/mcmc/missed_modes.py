"""Whether the density has a mode that no chain has visited, which no diagnostic of the draws can show.

Spread starts do not prevent a missed mode. While warm-up still takes long steps, all of a few chains may hop
into one mode, and stay.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jmc.core.trees import PyTree, first_of, is_float, matmul
from jmc.diagnostics import other_modes
from jmc.extend.coordinates import Coordinates
from jmc.extend.kernel import Kernel, State
from jmc.mcmc.chains import Chains
from jmc.mcmc.constrained import free_state, periods_of
from jmc.mcmc.mixing import MANY_CHAINS, MIN_VISITS
from jmc.supports.circles import shortest

# The check reads at most about so many draws, evenly thinned.
MAX_DRAWS = 8192
# A draw counts as a visit to a mode if it has come this share of the way there. The visit lasts until a draw
# is back within the second share.
VISIT, RETURN = 0.75, 0.25


def reaches_everywhere(kernel: Kernel, position: PyTree) -> bool:
    """Whether a position is all floats, and the kernel may propose any other in the support."""
    reaches = kernel.spreads_starts or kernel.reaches_everywhere
    is_continuous = all(map(is_float, jax.tree.leaves(position)))
    return is_continuous and bool(reaches(position) if callable(reaches) else reaches)


def can_search(kernel: Kernel, chains: Chains) -> bool:
    """Whether a search for other modes is possible, and worth its time."""
    position = first_of(chains.state.position)
    if not reaches_everywhere(kernel, position):
        return False
    dimension = sum(leaf.size for leaf in jax.tree.leaves(position))
    num_chains = len(chains.acceptance_rate)
    has_covariance = chains._logdensity.size >= 10 * dimension
    # So many spread chains are a search of their own.
    has_scouts = kernel.spreads_starts and num_chains >= MANY_CHAINS
    return 0 < dimension <= other_modes.MAX_DIMENSION and has_covariance and not has_scouts


def is_mode_missed(chains: Chains, kernel: Kernel) -> Array:
    """Whether a search finds a mode that the chains have visited far too seldom."""
    example = first_of(chains.state.position)
    coordinates = Coordinates.of(kernel.support, example)
    draws, heights = _free_draws(chains, kernel, coordinates)
    peak = draws[jnp.nanargmax(heights)]
    periods = periods_of(kernel.support, example)
    offsets = shortest((draws - peak[None]).T, periods)
    factor = other_modes.covariance_factor(offsets, jnp.full(len(draws), 1 / len(draws)))

    def logdensity(x: Array) -> Array:
        height = coordinates.logdensity(lambda position: kernel.start(position).logdensity, x)
        if periods is None:
            return height
        # Beyond half a period, an angle only meets copies of the same modes.
        return jnp.where(jnp.all(2 * abs(x - peak) <= periods), height, -jnp.inf)

    found = other_modes.search(logdensity, peak, factor)
    standardised = solve_triangular(factor, offsets, lower=True)
    progress = matmul(found.points, standardised) / jnp.sum(found.points**2, axis=1, keepdims=True)
    is_short_of_draws = found.are_missed(jnp.mean(progress > VISIT, axis=1, dtype=draws.dtype))
    # A few visits cannot weigh a mode, however long they last.
    is_short_of_visits = found.matter & (_num_visits(progress) < MIN_VISITS)
    return jnp.any(is_short_of_draws | is_short_of_visits)


def _num_visits(progress: Array) -> Array:
    """How many separate visits each mode had, given the draws' progress towards it, of shape (mode, draw)."""
    times = jnp.arange(progress.shape[1], dtype=jnp.int32)[None]
    is_at_mode = progress > VISIT
    is_at_home = progress < RETURN
    # A draw at either end gets a mark that grows with time, and is odd at the mode. The running maximum is
    # then the latest mark, so a draw between the ends counts for the end that was reached last.
    marks = jnp.where(is_at_mode | is_at_home, 2 * times + is_at_mode, 0)
    is_visiting = jax.lax.cummax(marks, axis=1) % 2 == 1
    return jnp.sum(is_visiting[:, 1:] & ~is_visiting[:, :-1], axis=1)


def _free_draws(chains: Chains, kernel: Kernel, coordinates: Coordinates) -> tuple[Array, Array]:
    """Some of the draws as rows of free coordinates, and their log-densities in those coordinates."""
    thin = -(-chains._logdensity.size // MAX_DRAWS)
    some = jax.tree.map(lambda x: x[:, ::thin], State(chains._samples, chains._logdensity))
    pooled = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), some)
    heights = jax.vmap(lambda state: free_state(kernel.support, state).logdensity)(pooled)
    return jax.vmap(coordinates.free)(pooled.position), heights
