"""Exact independent draws, and estimates from them."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jmc.autodiff.jumps import table_across_jumps
from jmc.autodiff.log_density import differentiable_heights
from jmc.autodiff.rules import no_gradient, score_weight, zeros_from
from jmc.core.arguments import check_callable
from jmc.core.results import Estimate, Result
from jmc.core.status import Status, is_fatal
from jmc.core.trees import PyTree, first_of, invalidate, pytree, ravel, replace
from jmc.exact.envelope import Envelope
from jmc.exact.rounds import Progress
from jmc.execution.compilation import run_method
from jmc.importance.weighted_sample import WeightedSample
from jmc.streaming.means import iid_estimate, shaped_like
from jmc.streaming.quantization import inaccuracy, quantization_bias

_NO_PATHWISE_GRADIENT = (
    "the draws of a rejection sampler have no valid derivative. Differentiate draws.expectation(fn), "
    "or hold the draws fixed with jax.lax.stop_gradient(draws).samples"
)
_NO_EDGE_GRADIENT = (
    "a value that is being differentiated moves an edge of the support or a jump in the density, and no "
    "draw can see that derivative. Sample a variable whose support is fixed, such as u in "
    "x = low + (high - low) u, or use jmc.expectation with a truncated distribution. If the target has no "
    "mass at that edge, apply jax.lax.stop_gradient to it"
)


@pytree
class Draws(Result):
    """Exact independent draws from a target.

    After `vmap` or `replicate` it holds many runs, and every attribute and method gives one answer for each.

    Attributes:
        num_proposals: How many proposals it took to reach the last draw.
        num_evaluations: How often the target was evaluated, with the set-up and all of the last block.
        acceptance_rate: The number of draws over `num_proposals`.
        status: 0, or the `Status` flags that apply.
        log_bound: The bound that `rejection_sample` used; otherwise None.
        envelope: The final `Envelope` of `adaptive_rejection_sample`; otherwise None.

    >>> import jax, jmc
    >>> draws = jmc.normal_tail_sample(jax.random.key(0), 4.5, num_samples=1000)
    >>> print(draws.samples.shape, f"{draws.expectation(lambda z: z).value:.1f}")
    (1000,) 4.7
    """

    _samples: PyTree
    # The target's log-density at the draws, differentiable in whatever the target closes over.
    _logdensity: Array
    # Zero, but computed from every value that moves an edge of the support.
    _edges: Array
    num_proposals: Array
    num_evaluations: Array
    acceptance_rate: Array
    status: Array
    log_bound: Array | None
    envelope: Envelope | None
    _jump_movers: Array | None = None

    reported = ("samples", "acceptance_rate", "num_proposals", "num_evaluations")

    @property
    def samples(self) -> PyTree:
        """The draws, along the first axis of every leaf. Differentiating them is an error."""
        return no_gradient(self._samples, (self._logdensity, self._edges), _NO_PATHWISE_GRADIENT)

    def expectation(self, fn: Callable[[PyTree], PyTree]) -> Estimate:
        """Estimate the target's mean of `fn`, a function of one draw that returns an array or a pytree.

        Its derivative is the unbiased estimate of E[d fn] + Cov(fn, d log p), so `fn` may be an indicator.
        """
        check_callable("fn", fn)
        return cast(Estimate, run_method(self, jnp.ndim(self.status), "_expectation", fn))

    def reweight(self, log_ratio_fn: Callable[[PyTree], Array]) -> WeightedSample:
        """The same draws, weighted for another target: `log_ratio_fn(x)` is its log-density less this one's.

        The result's `log_evidence` is the log of the ratio of the two normalising constants.
        """
        sample: WeightedSample = run_method(self, jnp.ndim(self.status), "_equally_weighted")
        return sample.reweight(log_ratio_fn)

    def _expectation(self, fn: Callable[[PyTree], PyTree]) -> Estimate:
        table = table_across_jumps(fn, self._samples, self._jump_movers)
        values = shaped_like(jax.eval_shape(lambda x: fn(x), first_of(self._samples)))(table.T)
        result = iid_estimate(values, self._score_weights(), self.status)
        # An indicator of a missing draw, or a function of an integer's marker, looks valid.
        value, stderr, ess = invalidate(self._lacks_draws(), (result.value, result.stderr, result.ess))
        status = jnp.where(self._lacks_draws(), self.status, result.status)
        status |= inaccuracy(quantization_bias(fn, self._samples, table), ravel(value)[0], ravel(stderr)[0])
        return replace(result, value=value, stderr=stderr, ess=ess, status=status)

    def _equally_weighted(self) -> WeightedSample:
        weights = self._score_weights()
        log_weights = invalidate(self._lacks_draws(), jnp.log(weights / jnp.mean(weights)))
        sample = WeightedSample(self._samples, log_weights, status=self.status)
        return replace(sample, _jump_movers=self._jump_movers)

    def _score_weights(self) -> Array:
        return no_gradient(score_weight(self._logdensity), self._edges, _NO_EDGE_GRADIENT)

    def _lacks_draws(self) -> Array:
        return (
            is_fatal(self.status)
            | (self.status & int(Status.BUDGET_EXHAUSTED) != 0)
            | (self.acceptance_rate == 0)
        )


def draws_from(
    samples: PyTree,
    progress: Progress,
    logdensity: Callable[[PyTree], Array],
    *,
    edges: PyTree,
    log_bound: Array | None = None,
    envelope: Envelope | None = None,
) -> Draws:
    """Assemble the result of a loop that ran detached. `edges` are the values that bound the support."""
    heights, movers = differentiable_heights("logdensity_fn", logdensity, samples)
    anchor = zeros_from(edges, (), heights.dtype)
    num_accepted, num_proposals, num_evaluations, status = progress
    rate = num_accepted.astype(float) / jnp.maximum(num_proposals, 1)
    counts = num_proposals, num_evaluations
    return Draws(samples, heights, anchor, *counts, rate, status, log_bound, envelope, movers)
