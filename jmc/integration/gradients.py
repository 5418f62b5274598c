"""The choice among the derivatives of E[h(X)] in the distribution's parameters.

The pathwise estimate differentiates h(x) through the draw x, and needs h continuous and x differentiable. The
score-function estimate is Cov(h, d log p) at fixed draws, and needs a density whose support stays put. Where
neither will do, differences are taken through the sampler, which needs nothing. `blind_spots` has the cases
in which the score function turns out, as the program runs, not to serve.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jmc.autodiff.closure import differentiable_inputs, moving_inputs
from jmc.autodiff.differences import Sample
from jmc.autodiff.facts import Kind
from jmc.autodiff.jumps import Jumps
from jmc.autodiff.log_density import differentiable_heights
from jmc.autodiff.rules import may_be_differentiated, no_gradient, straight_through
from jmc.autodiff.switches import derivative_if, differentiated_if, first_order_if, without_derivative_if
from jmc.autodiff.vouching import SAMPLER
from jmc.backend import key_at
from jmc.core.known import is_known
from jmc.core.trees import PyTree
from jmc.distributions import adapter
from jmc.distributions.adapter import DistributionLike
from jmc.distributions.chances import unchangeable_chances
from jmc.distributions.inverse_cdf import has_moving_jump
from jmc.integration import blind_spots
from jmc.integration.blind_spots import BlindSpots
from jmc.streaming.blocks import Blocks

T = TypeVar("T")

GRADIENTS = ("auto", "pathwise", "score")


class Route(NamedTuple):
    """How the mean of a function under a distribution is differentiated.

    Attributes:
        method: In the distribution's parameters: "pathwise", "score" or "differences"; or "none", if the
            method that was asked for cannot be had.
        jumps: Those of the function; with "differences", those of the function of the sampler's key.
    """

    method: str
    jumps: Jumps
    dist: DistributionLike

    @staticmethod
    def of(gradient: str, fn: Callable[[PyTree], PyTree], dist: DistributionLike, example: PyTree) -> "Route":
        """Choose, for the user's `gradient`."""
        if gradient == "score" and not adapter.has_density(dist):
            raise TypeError("gradient='score' needs a dist with a log_prob method")
        jumps = Jumps.if_differentiated(fn, example)
        parameters = (
            moving_inputs(lambda: adapter.draw(dist, jax.random.key(0))) if may_be_differentiated() else []
        )
        may_jump = jumps.is_crossed_by_the_draw(Kind.JUMP) or (bool(parameters) and has_moving_jump(dist))
        method = _choose(gradient, dist, may_jump, bool(parameters))
        if method != "differences":
            return Route(method, jumps, dist)
        return Route.through_sampler(fn, dist)

    @staticmethod
    def through_sampler(fn: Callable[[PyTree], PyTree], dist: DistributionLike) -> "Route":
        """The route by differences."""

        def of_key(words: Array) -> PyTree:
            with jax.named_scope(SAMPLER):
                draw = adapter.draw(dist, jax.random.wrap_key_data(words, impl="threefry2x32"))
            return fn(draw)

        parameters = moving_inputs(lambda: adapter.draw(dist, jax.random.key(0)))
        return Route("differences", Jumps.of(of_key, jnp.zeros(2, jnp.uint32)).including(parameters), dist)

    def sample(
        self, key: Array, blocks: Blocks, draw_block: Callable[[Array], PyTree], width: int = 1
    ) -> Sample:
        """The draws for the differences: the estimate's own, in blocks of rows of `width`, or else keys."""

        def block(index: Array) -> tuple[PyTree, Array]:
            is_real = blocks.is_real(index)
            weights = jnp.ones(blocks.size * width) if is_real is None else jnp.tile(is_real, width) * 1.0
            if self.method == "differences":
                return jax.random.bits(key_at(key, index), (len(weights), 2), jnp.uint32), weights
            return draw_block(index), weights

        return Sample(block, blocks.count, blocks.total * width)

    def in_blind_spots(self, key: Array, spots: BlindSpots, value: Array, blocks: Blocks) -> Array:
        """`value`, with its derivative in the distribution wherever the scores have been left out."""
        if spots.is_clear is None:
            return value
        jumps, mean = self.jumps, stop_gradient(value)

        def by_differences() -> Array:
            converted, inputs = differentiable_inputs(jumps.fn, jumps.draw)
            held = [x if is_known(x) else stop_gradient(x) for x in inputs]  # `value` has their derivatives
            route = Route.through_sampler(lambda x: converted(held, x), self.dist)
            return route.jumps.differences(route.sample(key, blocks, lambda _: None))

        def without_derivative() -> Array:
            return jnp.nan * sum(map(jnp.sum, unchangeable_chances(self.dist))) + mean

        def by_raised_chances() -> Array:
            return blind_spots.by_raised_chances(key, jumps.plain(), self.dist, mean, blocks)

        if spots.is_out_of_reach is not None:
            value += derivative_if(spots.is_out_of_reach, without_derivative, mean)
        if spots.is_rare is not None:
            value += derivative_if(spots.is_rare, by_raised_chances, mean)
        if spots.is_rounded is None:
            return value
        value += derivative_if(spots.is_rounded, by_differences, mean)
        if spots.is_rare is not None:  # each remedy is blind to the other's case
            value = without_derivative_if(spots.is_rare & spots.is_rounded, value)
        return first_order_if(spots.is_rounded, value)

    def guarded(self, value: Array) -> Array:
        """`value`, but raise on a derivative that this route cannot give."""
        if not may_be_differentiated():
            return value
        draw = adapter.draw(self.dist, jax.random.key(0)) if self.method == "pathwise" else None
        return guard(self.method, self.dist)(self.jumps.guarded(value, "fn", draw))


def _choose(gradient: str, dist: DistributionLike, may_jump: bool, has_parameters: bool) -> str:
    if gradient == "score":
        return "score"
    is_reparameterized = adapter.is_reparameterized(dist)
    if is_reparameterized and not (may_jump and has_parameters):
        return "pathwise"
    if gradient == "pathwise":
        return "differences" if is_reparameterized else "none"
    has_fixed_support = adapter.is_discrete(dist) or not moving_inputs(lambda: adapter.edges(dist))
    if adapter.has_density(dist) and has_fixed_support:
        return "score"
    return "differences" if has_parameters else "none"


def scores(dist: DistributionLike, draws: PyTree, spots: BlindSpots | None = None) -> Array:
    """Zeros whose derivatives are the scores of fixed `draws`. They cost nothing otherwise.

    In any of the `spots` the derivatives are 0, and `Route.in_blind_spots` supplies what they would have. For
    a caller that has looked for none, they are NaN if many draws have rounded to an end of the support.
    """
    may_round = may_be_differentiated() and blind_spots.may_round(dist)

    def logdensity(x: PyTree) -> Array:
        return adapter.log_density(dist, x)

    def log_densities() -> Array:
        # A draw that has rounded onto the edge of the support may have no finite density.
        is_finite = jnp.isfinite(jax.vmap(logdensity)(draws))
        usable = blind_spots.replaced_unless(is_finite, draws) if may_round else draws
        if adapter.hides_support(dist):
            heights = differentiable_heights("dist.log_prob", logdensity, usable).values
        else:
            heights = jax.vmap(logdensity)(usable)
        return jnp.where(is_finite, heights, 0.0)

    heights = differentiated_if(None if spots is None else spots.is_clear, log_densities)
    if spots is None and may_round:
        # The moves of a Markov chain repeat draws, so only more ties than it could make count.
        is_rounded = blind_spots.most_ties(draws) > max(math.isqrt(len(heights)), blind_spots.MAX_TIES)
        heights = without_derivative_if(is_rounded, heights)
    return straight_through(jnp.zeros_like(heights), heights)


def guard(choice: str, dist: DistributionLike) -> Callable[[T], T]:
    """The identity, except that it raises on a derivative that `choice` cannot give."""
    if choice == "score":
        return lambda value: no_gradient(
            value,
            adapter.edges(dist),
            "a value that is being differentiated may move a bound of dist's support, and the score function "
            "cannot see that. Use jmc.derivative; or in jmc.expectation, leave gradient='auto'",
        )
    if choice == "none":
        parameters = moving_inputs(lambda: adapter.draw(dist, jax.random.key(0)))
        return lambda value: no_gradient(
            value,
            parameters,
            "this derivative in dist's parameters needs the score function, as the draws are not "
            "differentiable. Give dist a log_prob method and leave gradient='auto', or use jmc.derivative",
        )
    return lambda value: value
