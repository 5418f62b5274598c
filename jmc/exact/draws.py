"""Exact independent draws, and estimates from them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jmc.core.results import Result
from jmc.core.tracing import no_gradient
from jmc.core.trees import PyTree, pytree
from jmc.exact.envelope import Envelope
from jmc.exact.rounds import Tally

NO_PATHWISE_GRADIENT = (
    "the draws of a rejection sampler have no valid derivative. Differentiate draws.expectation(fn), "
    "or hold the draws fixed with jax.lax.stop_gradient(draws).samples"
)


@pytree
class Draws(Result):
    """Exact independent draws from a target."""

    _samples: PyTree
    _logdensity: Array
    _support: Array
    num_proposals: Array
    num_evaluations: Array
    acceptance_rate: Array
    status: Array
    envelope: Envelope | None = None

    reported = ("samples", "acceptance_rate", "num_proposals", "num_evaluations")

    @property
    def samples(self) -> PyTree:
        """The draws, along the first axis of every leaf."""
        return no_gradient(self._samples, (self._logdensity, self._support), NO_PATHWISE_GRADIENT)


def draws_from(
    samples: PyTree,
    tally: Tally,
    logdensity: Callable[[PyTree], Array],
    *,
    support: PyTree = (),
    envelope: Envelope | None = None,
) -> Draws:
    """Assemble the result of a sampling loop that ran detached."""
    ends = sum((jnp.sum(jnp.where(False, leaf, 0.0)) for leaf in jax.tree.leaves(support)), jnp.zeros(()))
    rate = tally.num_accepted.astype(float) / jnp.maximum(tally.num_proposals, 1)
    heights = jax.vmap(logdensity)(samples)
    return Draws(
        samples, heights, ends, tally.num_proposals, tally.num_evaluations, rate, tally.status, envelope
    )
