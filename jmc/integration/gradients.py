"""The choice among the derivatives of E[h(X)] in the distribution's parameters.

The pathwise estimate differentiates h(x) through the draw x, and needs h continuous and x differentiable. The
score-function estimate is Cov(h, d log p) at fixed draws, and needs a density whose support stays put. Where
neither will do, differences are taken through the sampler, which needs nothing.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jmc.autodiff.closure import differentiable_inputs
from jmc.autodiff.differences import Sample
from jmc.autodiff.facts import Kind
from jmc.autodiff.jumps import Jumps
from jmc.autodiff.log_density import differentiable_heights
from jmc.autodiff.rules import may_be_differentiated, no_gradient, straight_through
from jmc.autodiff.vouching import SAMPLER
from jmc.backend import key_at
from jmc.core.known import is_known
from jmc.core.trees import PyTree
from jmc.distributions import adapter
from jmc.distributions.adapter import DistributionLike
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
        parameters = _moving(lambda: adapter.draw(dist, jax.random.key(0))) if may_be_differentiated() else []
        method = _choose(gradient, dist, jumps.is_crossed_by_the_draw(Kind.JUMP), bool(parameters))
        if method != "differences":
            return Route(method, jumps, dist)

        def of_key(words: Array) -> PyTree:
            with jax.named_scope(SAMPLER):
                draw = adapter.draw(dist, jax.random.wrap_key_data(words, impl="threefry2x32"))
            return fn(draw)

        return Route(method, Jumps.of(of_key, jnp.zeros(2, jnp.uint32)).including(parameters), dist)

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
    has_fixed_support = adapter.is_discrete(dist) or not _moving(lambda: adapter.edges(dist))
    if adapter.has_density(dist) and has_fixed_support:
        return "score"
    return "differences" if has_parameters else "none"


def _moving(fn: Callable[[], PyTree]) -> list[Array]:
    """The values on which `fn()` depends, and that may be differentiated."""
    return [x for x in differentiable_inputs(fn)[1] if not is_known(x)]


def scores(dist: DistributionLike, draws: PyTree) -> Array:
    """Zeros whose derivatives are the scores of fixed `draws`. They cost nothing otherwise."""

    def logdensity(x: PyTree) -> Array:
        return adapter.log_density(dist, x)

    if adapter.hides_support(dist):
        log_densities = differentiable_heights("dist.log_prob", logdensity, draws).values
    else:
        log_densities = jax.vmap(logdensity)(draws)
    # A draw that has rounded onto the edge of the support may have no finite density.
    log_densities = jnp.where(jnp.isfinite(log_densities), log_densities, 0.0)
    return straight_through(jnp.zeros_like(log_densities), log_densities)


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
        parameters = _moving(lambda: adapter.draw(dist, jax.random.key(0)))
        return lambda value: no_gradient(
            value,
            parameters,
            "this derivative in dist's parameters needs the score function, as the draws are not "
            "differentiable. Give dist a log_prob method and leave gradient='auto', or use jmc.derivative",
        )
    return lambda value: value
