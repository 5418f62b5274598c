"""What a particle filter returns, and its verdict on a run."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jmc.autodiff.rules import no_gradient
from jmc.core.results import Estimate, Result, brief, count_array
from jmc.core.status import Status, explain, flag, is_fatal
from jmc.core.trees import PyTree, as_float, first_of, invalidate, pytree, replace
from jmc.filtering import errors, reach
from jmc.filtering.dynamics import Dynamics
from jmc.filtering.forward_pass import Pass, outputs_of, particle_table
from jmc.importance.weighted_sample import WeightedSample
from jmc.streaming.means import rounding, shaped_like

# The filter has collapsed at a time when fewer particles than this carry the weight.
MIN_ESS = 5.0
# It has too when `Means.kinship`, averaged over so many times, is above this.
MAX_KINSHIP, KINSHIP_TIMES = 0.5, 8
# Or when the data pull a slow state into the tail of the particles, so that the same ones are lucky again and
# again. There are then fewer recent ancestors than this, and this many times fewer than any one time's
# weights would leave. That ratio was under 12 for linear models' own data, and over 60 where a level shift
# left them behind.
FEW_ANCESTORS, PERSISTENT_LUCK = 100.0, 20.0

MESSAGES = {
    Status.LOW_ESS: (
        "The filter collapsed: a few particles carried the weight, or the particles descend from so few that "
        "they cannot follow the state, or none reached the states that later observations favour. The "
        "filter's collapse_time says when.",
        "Raise num_particles. For sharp observations give a proposal_fn; for an outlier, heavier tails. A "
        "part of the state that hardly moves is better a parameter of mcmc.pseudo_marginal.",
    ),
    Status.ZERO_WEIGHTS: (
        "No particle can explain the observation at the filter's collapse_time, so the likelihood is 0.",
        "Check that observation. Raise num_particles, or allow for error in the observation's law.",
    ),
    Status.NOT_FINITE: (
        "At the filter's collapse_time a weight or a mean was not finite: a law had an invalid parameter, a "
        "state overflowed, or an observation whose density does not split was missing in part.",
        "Check the model's functions at the states and the observation of that time.",
    ),
    Status.NO_VARIATION: (
        "At some time no particle made a discrete transition that was possible; or all particles had the "
        "same weight at every time. So the error is unknown.",
        "If the model has a rare transition, raise num_particles or give a proposal_fn that makes it.",
    ),
    Status.INACCURATE: (
        "The states or the observations are so large beside their noise that rounding matters.",
        "Subtract their offset, or enable float64. Give a part that is meant to be certain as a plain array.",
    ),
}


@pytree
class FilterSample(WeightedSample):
    """A `WeightedSample` from a particle filter, whose `log_evidence` is the filter's log-likelihood."""

    _messages: ClassVar = MESSAGES

    @classmethod
    def of(cls, sample: WeightedSample, log_likelihood: Estimate, **fields: Any) -> Self:
        """`sample`, whose mean weight must be 1, with a subclass's further `fields`."""
        fields.update(_offset=log_likelihood.value, _shared_error=log_likelihood.stderr)
        return replace(object.__new__(cls), **{**vars(sample), **fields})


@pytree
class Filtered(Result):
    """The result of `particle_filter`.

    Attributes:
        log_likelihood: An `Estimate` of log p(y_0, ..., y_(T-1)). The exponential of its value is unbiased.
            The logarithm is therefore too low by half its variance on average, and `stderr` allows for that.
        mean: An `Estimate` of the mean of `keep(x_t)` given y_0, ..., y_t, with time first.
        last: A `WeightedSample` of the last state, given all observations.
        ess: The effective sample size of the weights at each time.
        collapse_time: The first time at which the filter collapsed or failed, or -1 if it never did.
        status: 0, or the `Status` flags that apply.
    """

    log_likelihood: Estimate
    mean: Estimate
    last: WeightedSample
    ess: Array
    collapse_time: Array
    status: Array

    reported: ClassVar[tuple[str, ...]] = ("log_likelihood", "mean", "collapse_time")
    _messages: ClassVar = MESSAGES

    def __repr__(self) -> str:
        if isinstance(self.status, jax.core.Tracer) or not isinstance(self.status, Array | np.ndarray):
            return "Filtered(<traced>)"
        value, stderr, mean = map(
            brief, (self.log_likelihood.value, self.log_likelihood.stderr, self.mean.value)
        )
        head = (
            f"Filtered(log_likelihood={value} +- {stderr}, mean={mean}, collapse_time={self.collapse_time})"
        )
        return "\n  ".join([head, *explain(self.status, self)])

    @property
    def deviation(self) -> PyTree:
        """The standard deviation of `keep(x_t)` given y_0, ..., y_t, shaped like `mean.value`."""
        deviation = jax.tree.map(lambda stderr, ess: stderr * jnp.sqrt(ess), self.mean.stderr, self.mean.ess)
        message = "deviation has no derivative. Use the mean of keep=lambda x: (x, x**2)"
        return no_gradient(deviation, self.mean.value, message)


def filtered_of(run: Pass, dynamics: Dynamics, keep: Callable[[PyTree], PyTree] | None) -> Filtered:
    """Judge a run, and assemble its estimates."""
    count, records = len(run.log_weights), run.records
    df, num_samples = errors.num_batches(count) - 1.0, count_array(count)
    fixed: Pass = stop_gradient(run)
    of_last_state = errors.batch_means(particle_table(fixed.states), jax.nn.softmax(fixed.log_weights))
    status, collapse_time = _verdict(fixed, of_last_state)
    status |= dynamics.status | flag(_is_rounded(fixed, of_last_state, dynamics), Status.INACCURATE)
    are_alike = (jnp.nanmin(records.ess) > count * (1 - 1e-5)) | run.lacks_an_outcome
    status |= flag(are_alike & dynamics.is_informative, Status.NO_VARIATION)

    log_mean_weight = jax.nn.logsumexp(run.log_weights) - math.log(count)
    value = jnp.sum(records.log_increment) + log_mean_weight
    value = invalidate(is_fatal(dynamics.status), value)
    stderr = jnp.hypot(jnp.sqrt(run.variance + run.variance**2 / 4), rounding(value))
    stderr = invalidate(~jnp.isfinite(value), stderr)
    log_likelihood = Estimate(value, stderr, num_samples, jnp.min(records.ess), status, df)

    states = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), run.states)
    last = WeightedSample(states, run.log_weights - log_mean_weight, num_chains=1, status=status)
    is_whole = jnp.all(stop_gradient(outputs_of(keep, run.states)) % 1 == 0, axis=1)
    means = records.means
    stderr = errors.widened(means, records.ess, records.num_ancestors, is_whole)
    shaped = shaped_like(jax.eval_shape(lambda x: as_float(x if keep is None else keep(x)), first_of(states)))
    ess = jnp.where(stderr > 0, (means.deviation / stderr) ** 2, records.ess[:, None])
    mean = Estimate(shaped(means.value), shaped(stderr), num_samples, shaped(ess), status, df)
    return Filtered(
        log_likelihood, mean, FilterSample.of(last, log_likelihood), records.ess, collapse_time, status
    )


def _verdict(run: Pass, of_last_state: errors.Means) -> tuple[Array, Array]:
    """The flags, and the time of the first failure, or else of the first collapse."""
    means, ess, log_increments = run.records[:3]
    is_impossible = log_increments == np.finfo(log_increments.dtype).min
    has_failed = ~jnp.isfinite(ess) | ~jnp.all(jnp.isfinite(means.value), axis=1)
    failure_time = jnp.argmax(has_failed)

    kinship = sum(errors.lagged(means.kinship, KINSHIP_TIMES)) / KINSHIP_TIMES
    num_ancestors = run.records.num_ancestors
    is_lagging = (num_ancestors < FEW_ANCESTORS) & (PERSISTENT_LUCK * num_ancestors < jnp.nanmin(ess))
    has_collapsed = (ess < MIN_ESS) | (kinship > MAX_KINSHIP) | is_lagging
    # The particles fall short before the observations that show it, so the other signs give a better time.
    is_short = reach.falls_short(run.records.cloud, of_last_state.value, of_last_state.deviation)
    has_collapsed = jnp.where(has_collapsed.any(), has_collapsed, is_short)
    cause = jnp.where(is_impossible[failure_time], int(Status.ZERO_WEIGHTS), int(Status.NOT_FINITE))
    status = jnp.where(has_failed.any(), cause, 0).astype(jnp.int32) | flag(
        has_collapsed.any(), Status.LOW_ESS
    )
    collapse_time = jnp.where(has_collapsed.any(), jnp.argmax(has_collapsed), -1)
    return status, jnp.where(has_failed.any(), failure_time, collapse_time)


def _is_rounded(run: Pass, of_last_state: errors.Means, dynamics: Dynamics) -> Array:
    """At each time, rounding moves the log-likelihood by about a float's spacing over a scale.

    That is the scale of a law, or the spread of a part of the state. Counts are exact, and a spread of a
    float or two is that of a constant.
    """
    spacing, deviation = rounding(of_last_state.value), of_last_state.deviation
    is_count = jnp.all(particle_table(run.states) % 1 == 0, axis=1) & (spacing <= 1)
    of_states = jnp.max(jnp.where(is_count | (deviation <= spacing), 0, spacing / deviation))
    of_laws = jnp.max(stop_gradient(dynamics.coarseness(run.states, jnp.int32(dynamics.length - 1))))
    return dynamics.length * jnp.maximum(of_states, of_laws) ** 2 / 12 > jnp.maximum(run.variance / 4, 1e-6)
