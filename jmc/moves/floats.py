"""The move of a continuous position."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.autodiff.rules import no_gradient
from jmc.caching.forms import builder
from jmc.core.arguments import require
from jmc.core.known import at_once, is_known
from jmc.core.positions import continuous, flat_bounds, flat_like
from jmc.core.trees import PyTree, ravel
from jmc.distributions import noise
from jmc.extend.kernel import State, thresholds
from jmc.extend.proposals import Move
from jmc.moves.checks import admit, uniform_index


@builder
def gaussian(scale: PyTree = None, low: PyTree = -math.inf, high: PyTree = math.inf) -> Move:
    """Take a Gaussian step that narrows as the temperature falls, reflected at the bounds.

    The standard deviation is `scale` (T / T(0))^U, with U uniform on (0, 1) at each step, so a cold run both
    polishes its minimum and still tries long jumps. Half of the steps move one coordinate, chosen uniformly;
    the others move all d of them, each 1 / sqrt(d) as far.

    Args:
        scale: The longest standard deviation. By default a quarter of `high - low`, or 1 if that is infinite.
        low: The lower bounds.
        high: The upper bounds. Each argument is one number, or a pytree like the position.

    >>> import jax, jmc
    >>> bool(0 <= jmc.moves.gaussian(100.0, low=0.0, high=1.0)(jax.random.key(0), 0.5) <= 1)
    True
    """
    for leaf in jax.tree.leaves(scale):
        require(lambda s: (s > 0) & np.isfinite(s), "scale must be positive and finite", scale=leaf)
    if not is_known((low, high)):
        message = "there is no derivative in the bounds of a move; fix them, and rescale in your function"
        low, high = no_gradient((low, high), (low, high), message)

    def limits(position: PyTree) -> tuple[Array, Array, Array]:
        """The bounds and the longest standard deviation of each coordinate."""
        lower, upper = flat_bounds(low, high, position)
        if scale is not None:
            return lower, upper, flat_like("scale", scale, position)
        return lower, upper, jnp.where(jnp.isfinite(upper - lower), (upper - lower) / 4, 1)

    def draw_noise(key: Array, state: State, num_chains: int) -> tuple[PyTree, Array]:
        widest = limits(state.position)[2]
        d, words = widest.size, noise.rows(key, widest.size + 3, num_chains)
        index = uniform_index(words[0], 2 * d)[None]
        weight = jnp.where(index < d, index == jnp.arange(d)[:, None], d**-0.5)
        direction = widest[:, None] * (weight * noise.normal_from(words[3:])).astype(widest.dtype)
        return (direction, noise.uniform_from(words[1]).astype(widest.dtype)), thresholds(words[2])

    def propose(noise: tuple[Array, Array], state: State) -> tuple[PyTree, None]:
        (step, power), (x, unravel) = noise, ravel(state.position)
        if state.scale is not None:
            step *= jnp.exp(power * jnp.log(state.scale)).astype(x.dtype)
        moved = unravel(_reflect(x + step, *limits(state.position)[:2]))
        return jax.tree.map(lambda new, old: new.astype(old.dtype), moved, state.position), None

    def admits(position: PyTree) -> Any:
        x = at_once(lambda start: ravel(continuous(start, "gaussian", "a move of your own"))[0], position)
        lower, upper, widest = limits(position)
        is_inside = admit(lambda x, a, b: (a <= x) & (x <= b), "lie between low and high", x, lower, upper)
        return is_inside & jnp.all((lower < upper) & (widest > 0) & jnp.isfinite(widest))

    return Move(draw_noise, propose, admits, reaches_everywhere=True)


def _reflect(x: Array, low: Array, high: Array) -> Array:
    """Fold `x` into its bounds, as often as it takes. Unlike clipping, this keeps a step symmetric."""
    width, excess = high - low, jnp.maximum(low - x, x - high)
    excess = jnp.where(jnp.isfinite(width), abs(excess - 2 * width * jnp.round(excess / (2 * width))), excess)
    return jnp.clip(jnp.where(x < low, low + excess, jnp.where(x > high, high - excess, x)), low, high)
