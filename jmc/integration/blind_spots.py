"""Where the score function cannot see the derivative of a mean, and what takes its place there.

Cov(h, d log p) presumes that the draws follow the density, and that they reach every outcome whose chance
changes. Neither can be read off a distribution's class, so both are checked as the program runs.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jmc.autodiff.closure import moving_inputs
from jmc.autodiff.steps import MANY
from jmc.backend import key_at, loops
from jmc.core.known import surely
from jmc.core.trees import PyTree, is_float, select
from jmc.distributions import adapter
from jmc.distributions.adapter import DistributionLike
from jmc.distributions.adapter.bounds import fills_space
from jmc.distributions.adapter.classes import kind_of, library_of
from jmc.distributions.adapter.structure import MIXTURES, REPEATED, parts_of
from jmc.distributions.chances import chances_of, unchangeable_chances, with_chances
from jmc.streaming.blocks import Blocks
from jmc.streaming.means import as_table

# None of these constants was tuned.
# A share s of rounded draws biases the derivative by about s sqrt(n) standard errors. Among
# SPARE_DRAWS sqrt(n) spare draws, MAX_TIES equal ones are the share at which that is a quarter.
SPARE_DRAWS, MAX_TIES = 32, 8
# Short runs are often averaged, as in stochastic gradient descent, so they are judged as if this long.
LEAST_RUN = 1024
# An outcome is rare if fewer than MANY draws are expected to have it, and its chance is below this.
MAX_RARE_CHANCE = 1e-3
# A chance of 0 is raised to this, so that its logarithm has a derivative.
LEAST_CHANCE = 1e-12


class BlindSpots(NamedTuple):
    """Each is a boolean, or None if the distribution cannot have it.

    Attributes:
        is_rounded: Many draws round to one float at an end of the support, whose score is not theirs.
        is_rare: The draws may miss an outcome whose chance moves.
        is_out_of_reach: The same, but jmc cannot raise that chance. Differences would not do either, since a
            step could make it negative, and another library's sampler may then never return.
    """

    is_rounded: Array | None = None
    is_rare: Array | None = None
    is_out_of_reach: Array | None = None

    @staticmethod
    def of(key: Array, dist: DistributionLike, num_draws: int) -> "BlindSpots":
        """Look for them, with spare draws from `key`."""
        count = SPARE_DRAWS * math.isqrt(max(num_draws, LEAST_RUN))
        ties = [
            most_ties(stop_gradient(adapter.draw(part, key_at(key, jnp.uint32(i)), (count,)))) >= MAX_TIES
            for i, part in enumerate(_parts_that_may_round(dist))
        ]
        rare = [jnp.any(_is_rare(chances, num_draws)) for chances in _moving_chances(dist)]
        unchangeable = _if_moving(functools.partial(unchangeable_chances, dist))
        found = ties, rare, [jnp.any(_is_rare(chances, num_draws)) for chances in unchangeable]
        return BlindSpots(*(~loops.agreed(~jnp.any(jnp.stack(x))) if x else None for x in found))

    @property
    def is_clear(self) -> Array | None:
        """Whether the score function serves; None if it always does."""
        found = [x for x in self if x is not None]
        return ~jnp.any(jnp.stack(found)) if found else None


def most_ties(draws: PyTree) -> Array:
    """How many draws share the least or the greatest value of a real coordinate that varies, at most."""
    most = jnp.zeros((), int)
    for leaf in filter(is_float, jax.tree.leaves(draws)):
        low, high = jnp.min(leaf, axis=0, keepdims=True), jnp.max(leaf, axis=0, keepdims=True)
        ties = jnp.maximum(jnp.sum(leaf == low, axis=0), jnp.sum(leaf == high, axis=0))
        most = jnp.maximum(most, jnp.max(jnp.where((low < high)[0], ties, 0), initial=0))
    return most


def may_round(dist: DistributionLike) -> bool:
    """False if it is shown that no draw that matters to the score can round to an end of a support."""
    return bool(_parts_that_may_round(dist))


def _parts_that_may_round(dist: DistributionLike, is_mixed: bool = False) -> list[DistributionLike]:
    """A fixed part counts only in a mixture, where its density enters the score of the weights."""
    if adapter.is_discrete(dist) or not (is_mixed or _moves(dist)):
        return []
    kind = kind_of(dist)
    is_mixture = kind in MIXTURES | {"jmc.Mixture"}
    if is_mixture or kind in REPEATED | {"jmc.Joint", "distrax.Joint"}:
        return [x for part in parts_of(dist) for x in _parts_that_may_round(part, is_mixed or is_mixture)]
    if library_of(dist) is not None:
        return [] if fills_space(dist) else [dist]
    is_unbounded = all(surely(np.isinf, end) for end in adapter.support(dist))
    return [] if is_unbounded and not adapter.hides_support(dist) else [dist]


def _moves(dist: DistributionLike) -> bool:
    return bool(moving_inputs(lambda: adapter.draw(dist, jax.random.key(0))))


def _moving_chances(dist: DistributionLike) -> list[Array]:
    """The arrays of chances in `dist`, if any of them may be differentiated."""
    return _if_moving(functools.partial(chances_of, dist))


def _if_moving(chances: Callable[[], list[Array]]) -> list[Array]:
    return chances() if jax.eval_shape(chances) and moving_inputs(chances) else []


def _is_rare(chances: Array, num_draws: int) -> Array:
    return chances < min(MANY / num_draws, MAX_RARE_CHANCE)


def by_raised_chances(
    key: Array, fn: Callable[[PyTree], PyTree], dist: DistributionLike, mean: Array, blocks: Blocks
) -> Array:
    """Zeros, with the derivatives in `dist` of the mean of `fn`, from draws in which no outcome is rare.

    For draws from such a density q, that is the mean of (h - `mean`) dp / q. The rare outcomes share a chance
    of a half, so p / q stays below 2 however many there are.
    """
    num_rare = sum(jnp.sum(_is_rare(x, blocks.total)) for x in _moving_chances(dist))

    def raised(chances: Array) -> Array:
        share = 0.5 / jnp.maximum(num_rare, 1).astype(chances.dtype)
        return stop_gradient(jnp.where(_is_rare(chances, blocks.total), jnp.maximum(chances, share), chances))

    def positive(chances: Array) -> Array:
        return chances + stop_gradient(jnp.where(chances == 0, LEAST_CHANCE, 0))

    def log_densities(change: Callable[[Array], Array], draws: PyTree) -> Array:
        changed = with_chances(dist, change)
        return jax.vmap(lambda x: adapter.log_density(changed, x))(draws)

    def add_block(total: Array, index: Array) -> tuple[Array, None]:
        draws = stop_gradient(adapter.draw(with_chances(dist, raised), key_at(key, index), (blocks.size,)))
        # A function need not be defined at an outcome that has been ruled out, as a masked action is.
        is_used = jnp.all(jnp.isfinite(as_table(jax.vmap(fn)(draws))), axis=0)
        is_used |= log_densities(stop_gradient, draws) > -jnp.inf
        is_used &= jnp.isfinite(log_densities(raised, draws))
        draws = replaced_unless(is_used, draws)
        ratios = jnp.exp(log_densities(positive, draws) - stop_gradient(log_densities(raised, draws)))
        changes = jnp.where(is_used, ratios - stop_gradient(ratios), 0).astype(total.dtype)
        return total + jnp.mean((as_table(jax.vmap(fn)(draws)) - mean[:, None]) * changes[None], axis=1), None

    indices = jnp.arange(blocks.count, dtype=jnp.uint32)
    total = loops.scan(jax.checkpoint(add_block, prevent_cse=False), jnp.zeros_like(mean), indices)[0]
    return total / blocks.count


def replaced_unless(is_kept: Array, draws: PyTree) -> PyTree:
    """The draws, with the first that is kept in place of the others, whose derivatives may be NaN."""
    first = jnp.argmax(is_kept)
    kept: PyTree = select(is_kept, draws, jax.tree.map(lambda x: jnp.broadcast_to(x[first], x.shape), draws))
    return kept
