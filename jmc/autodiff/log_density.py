"""The derivative of a log-density at fixed draws, from which the score function makes that of any mean."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jmc.autodiff.facts import Kind
from jmc.autodiff.jumps import Jumps, describe
from jmc.autodiff.moving_support import moving_support_guard
from jmc.autodiff.rules import may_be_differentiated, no_gradient
from jmc.backend import vmap_in_batches
from jmc.core.trees import PyTree, first_of

T = TypeVar("T")
LogDensity = Callable[[PyTree], Array]

_MOVING_EDGE = (
    "{name} jumps to -inf where a value that is being differentiated moves an edge of the support, by "
    "{cause}, and no draw can see the other side. Use jmc.derivative, or sample a variable whose support is "
    "fixed"
)


class Heights(NamedTuple):
    """A log-density at some draws.

    Attributes:
        values: One for each draw.
        jump_movers: Zero, but computed from each value that moves a jump of the log-density.
    """

    values: Array
    jump_movers: Array


def differentiable_heights(
    name: str,
    logdensity: LogDensity,
    draws: PyTree,
    *,
    evaluate: Callable[[LogDensity], Array] | None = None,
    log_ratios: Array | None = None,
) -> Heights:
    """`logdensity` at draws inside its support, with derivatives that are right in any weighted mean.

    Where a parameter may move a jump, a draw's derivative is the relative change of its density over a step.
    Where one moves an edge of the support, it is NaN or refused.

    Args:
        name: What the user calls the function.
        logdensity: A function of one draw.
        draws: Those at which to evaluate it.
        evaluate: Gives a function's values at the draws, by default by `vmap`.
        log_ratios: The draws' log-weights, if they are not from this density.
    """
    evaluate = evaluate or (lambda fn: vmap_in_batches(fn)(draws))
    if not may_be_differentiated():
        return Heights(evaluate(logdensity), jnp.zeros(()))
    jumps = Jumps.of(logdensity, first_of(draws))
    heights = evaluate(jumps.plain())
    if jumps.movers:
        heights += _relative_changes(jumps, draws, stop_gradient(heights), log_ratios).astype(heights.dtype)
    heights += moving_support_guard(logdensity, draws).astype(heights.dtype)
    return Heights(refusing_thresholds(jumps.guarded(heights, name), name, jumps), jumps.anchor())


def refusing_thresholds(value: T, name: str, jumps: Jumps) -> T:
    """`value`, but raise on a derivative in something that does nothing but move an edge of the support."""
    (result,) = jumps.reading.results
    edges = [x for x in jumps.reading.breaks if x.kind is Kind.EDGE]
    for index, threshold in enumerate(jumps.values):
        if index not in result.slopes and (own := [x for x in edges if index in x.sources]):
            value = no_gradient(value, threshold, _MOVING_EDGE.format(name=name, cause=describe(own)))
    return value


def _relative_changes(jumps: Jumps, draws: PyTree, heights: Array, log_ratios: Array | None) -> Array:
    """Zeros, whose derivatives in the movers are those of each draw's density, over that density."""
    weights = None if log_ratios is None else len(heights) * jax.nn.softmax(stop_gradient(log_ratios))

    def ratios(both: tuple[PyTree, Array]) -> Array:
        return jnp.exp(jumps.fn(both[0]) - both[1])

    of_ratios = jumps.of_related(ratios, first_of((draws, heights)))
    sample = of_ratios.sample_of((draws, heights), weights)
    return of_ratios.differences(sample, are_ratios=True).reshape(-1)
