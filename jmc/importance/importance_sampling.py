"""Importance sampling: draw from a proposal q, and weight by w = p / q."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jmc.autodiff.differences import Sample
from jmc.autodiff.jumps import Jumps
from jmc.autodiff.rules import detached
from jmc.autodiff.vouching import smooth
from jmc.backend import key_at
from jmc.core.arguments import check_callable, check_size, scalar_valued
from jmc.core.results import Estimate, count_array
from jmc.core.status import Status, flag
from jmc.core.trees import PyTree, first_of, is_float, ravel, replace
from jmc.diagnostics.rounding_noise import MAX_NOISE, NUM_LINES, evidence_rounding, noise_levels
from jmc.distributions import adapter
from jmc.distributions.adapter import DistributionLike
from jmc.execution.compilation import sampler
from jmc.importance.estimators import Plain, SelfNormalized, summarise
from jmc.importance.evaluation import (
    fixed_draws,
    kept_log_densities,
    propose,
    refuse_moving_support,
    values_on_support,
    weighted_bias,
)
from jmc.importance.missed_modes import missed_mode
from jmc.importance.weighted_sample import WeightedSample
from jmc.streaming.blocks import Blocks, block_size, stream, zeros_of
from jmc.streaming.means import make_estimate
from jmc.streaming.moments import RunningMoments
from jmc.streaming.pareto_tail import MAX_SHAPE
from jmc.streaming.quantization import inaccuracy

# The tail of a proposal's weights is judged by at most about so many draws.
MAX_JUDGED = 2**17


@sampler
def importance_sample(
    key: Array, logdensity_fn: Callable[[PyTree], Array], proposal: DistributionLike, *, num_samples: int
) -> WeightedSample:
    """Draw from `proposal` and keep the draws, each with the log-weight log p(x) - log q(x).

    Args:
        key: A PRNG key.
        logdensity_fn: The target's log-density at one draw. It may be unnormalised.
        proposal: A distribution that covers the target, with tails at least as heavy.
        num_samples: How many draws.

    >>> import jax, jax.numpy as jnp, jmc
    >>> def log_joint(theta):  # a Cauchy prior, and one normal observation of 2.5
    ...     return jax.scipy.stats.cauchy.logpdf(theta) + jax.scipy.stats.norm.logpdf(2.5, theta)
    >>> proposal = jmc.distributions.Normal(2.5, 1.0)
    >>> sample = jmc.importance_sample(jax.random.key(0), log_joint, proposal, num_samples=20_000)
    >>> print(f"{jnp.exp(sample.log_evidence.value):.2f}")
    0.06

    Reference: Geweke (1989), Bayesian inference in econometric models using Monte Carlo integration.
    """
    num_samples = check_size("num_samples", num_samples)
    logdensity_fn = scalar_valued("logdensity_fn", logdensity_fn)
    adapter.check_distribution("proposal", proposal, "log_prob")
    draws, log_proposal = fixed_draws(key, proposal, num_samples)
    heights = kept_log_densities("logdensity_fn", logdensity_fn, draws, -log_proposal)
    log_weights = refuse_moving_support(heights.values - log_proposal, proposal)
    status = adapter.status_of(proposal) | missed_mode(logdensity_fn, proposal, num_samples)
    noise, _ = detached(lambda: _rounding_noise(logdensity_fn, draws, log_weights))
    status |= flag(noise > MAX_NOISE, Status.INACCURATE)
    sample = WeightedSample(draws, log_weights, status=status)
    heaviest = jax.tree.map(lambda leaf: leaf[jnp.argmax(log_weights)], draws)
    shift, _ = detached(lambda: evidence_rounding(logdensity_fn, heaviest).astype(noise.dtype))
    return replace(sample, _jump_movers=heights.jump_movers, _shared_error=jnp.maximum(shift, 2 * noise))


@sampler
def importance_expectation(
    key: Array,
    fn: Callable[[PyTree], PyTree],
    logdensity_fn: Callable[[PyTree], Array],
    proposal: DistributionLike,
    *,
    num_samples: int,
    self_normalize: bool = True,
    check_tails: bool = True,
) -> Estimate:
    """Estimate E_p[fn(X)] from draws of a proposal, in memory that does not grow with their number.

    The self-normalised estimate is m = sum(w h) / sum(w), with the delta method's variance
    sum(w^2 (h - m)^2) / (sum w)^2. The plain one is mean(w h): it is unbiased, but needs a normalised target.

    The value can be differentiated in whatever `fn` and `logdensity_fn` close over.

    Args:
        key: A PRNG key.
        fn: h, a function of one draw that returns an array or a pytree. It may be NaN where p is zero.
        logdensity_fn: log p at one draw.
        proposal: q, which must cover p; for the plain estimate, only where h is not zero.
        num_samples: How many draws.
        self_normalize: Whether to divide by the sum of the weights. Pass False for a rare event.
        check_tails: Whether to look for heavy tails, for an estimate that rests on a few draws, and for a
            mode that the proposal misses.

    >>> import jax, jmc
    >>> from jmc.distributions import Exponential, Normal
    >>> tail = jmc.importance_expectation(
    ...     jax.random.key(0), lambda z: z > 4.5, Normal(0.0, 1.0).log_prob, Exponential(1.0, loc=4.5),
    ...     num_samples=100_000, self_normalize=False)
    >>> print(f"{tail.value:.1e}")
    3.4e-06

    Reference: Geweke (1989), Bayesian inference in econometric models using Monte Carlo integration.
    """
    num_samples = check_size("num_samples", num_samples)
    check_callable("fn", fn)
    logdensity_fn = scalar_valued("logdensity_fn", logdensity_fn)
    adapter.check_distribution("proposal", proposal, "log_prob")
    example = zeros_of(adapter.draw_type(proposal))
    blocks = Blocks.of(num_samples, block_size(lambda x: (fn(x), logdensity_fn(x)), example))
    jumps = Jumps.if_differentiated(lambda x: (fn(x), jnp.exp(logdensity_fn(x))), example)

    def block(index: Array) -> tuple[Plain | SelfNormalized, RunningMoments | None]:
        draws, log_weights = propose(key_at(key, index), jumps.plain(logdensity_fn), proposal, blocks.size)
        is_real = blocks.is_real(index)
        if is_real is not None:
            log_weights = jnp.where(is_real, log_weights, -jnp.inf)
        values = values_on_support(jumps.plain(fn), draws, log_weights)
        summary = summarise(
            values,
            log_weights,
            total=num_samples,
            self_normalize=self_normalize,
            check_tails=check_tails,
            is_real=is_real,
        )
        if not adapter.may_collapse(proposal):
            return summary, None
        bias = weighted_bias(fn, draws, values, log_weights, self_normalize)
        return summary, RunningMoments.of(bias[:, None])

    summary, bias = stream(block, blocks.count)
    value, stderr, deviation, status = summary.outcome(num_samples, MAX_SHAPE)
    status |= inaccuracy(None if bias is None else bias.mean, value, stderr)
    if check_tails:
        integrand = logdensity_fn if self_normalize else functools.partial(_log_integrand, fn, logdensity_fn)
        status |= missed_mode(integrand, proposal, num_samples)
    if jumps.moving_values:
        value += _differences(key, jumps, fn, logdensity_fn, proposal, blocks, summary)
    value = jumps.guarded(value, "logdensity_fn or fn")
    return make_estimate(
        refuse_moving_support(value, proposal),
        stderr,
        deviation,
        output=jax.eval_shape(lambda x: fn(x), example),
        num_samples=count_array(num_samples),
        status=adapter.status_of(proposal),
        diagnosis=status,
    )


def proposal_flags(
    key: Array, logdensity_fn: Callable[[PyTree], Array], proposal: DistributionLike, num_samples: int
) -> Array:
    """`HEAVY_TAILS` if the weights of so many draws seem to have no variance, and perhaps `MISSED_MODE`."""
    count = min(num_samples, MAX_JUDGED)
    blocks = Blocks.of(count, block_size(logdensity_fn, zeros_of(adapter.draw_type(proposal))))
    count = blocks.count * blocks.size

    def block(index: Array) -> Plain | SelfNormalized:
        _, log_weights = propose(key_at(key, index), logdensity_fn, proposal, blocks.size)
        log_weights = jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf)  # a chain flags these itself
        return summarise(jnp.zeros((0, blocks.size)), log_weights, total=count, self_normalize=True)

    tails = stream(block, blocks.count).outcome(count, MAX_SHAPE).status & int(Status.HEAVY_TAILS)
    return tails | missed_mode(logdensity_fn, proposal, num_samples)


def _rounding_noise(logdensity_fn: Callable[[PyTree], Array], draws: PyTree, log_weights: Array) -> Array:
    """The typical standard deviation of the log-density's rounding noise, between heavy draws."""
    count, num_ends = len(log_weights), 2 * NUM_LINES
    if count < num_ends or not any(map(is_float, jax.tree.leaves(draws))):
        return jnp.zeros((), log_weights.dtype)
    rows = jnp.argmax(log_weights[: count - count % num_ends].reshape(-1, num_ends), axis=0)
    places = rows * num_ends + jnp.arange(num_ends, dtype=rows.dtype)  # the heaviest of each column
    starts, ends = (jax.tree.map(lambda x, at=at: x[at], draws) for at in jnp.split(places, 2))
    return jnp.sort(noise_levels(logdensity_fn, starts, ends))[NUM_LINES // 2].astype(log_weights.dtype)


def _log_integrand(
    fn: Callable[[PyTree], PyTree], logdensity_fn: Callable[[PyTree], Array], x: PyTree
) -> Array:
    """log |h| p, which is what the proposal of a plain estimate must cover."""
    return jnp.log(jnp.sum(abs(ravel(fn(x))[0]))) + logdensity_fn(x)


def _differences(
    key: Array,
    jumps: Jumps,
    fn: Callable[[PyTree], PyTree],
    logdensity_fn: Callable[[PyTree], Array],
    proposal: DistributionLike,
    blocks: Blocks,
    summary: Plain | SelfNormalized,
) -> Array:
    """Zeros, with the estimate's derivative in what moves a jump of the function or of the density.

    That of a self-normalised estimate m is that of the mean of w (h - m) / mean(w), with m and mean(w) held.
    """
    mean: Array | float = 0.0
    log_mean_weight: Array | float = 0.0
    if isinstance(summary, SelfNormalized):
        moments = stop_gradient(summary.first)
        mean, log_mean_weight = (
            moments.mean,
            moments.log_scale + jnp.log(moments.weight / float(blocks.total)),
        )

    def term(both: tuple[PyTree, Array]) -> Array:
        x, log_proposal = both
        return _weighted(jnp.exp(logdensity_fn(x) - log_proposal - log_mean_weight), ravel(fn(x))[0] - mean)

    def block(index: Array) -> tuple[PyTree, Array]:
        is_real = blocks.is_real(index)
        weights = jnp.ones(blocks.size) if is_real is None else is_real * 1.0
        return fixed_draws(key_at(key, index), proposal, blocks.size), weights

    example = zeros_of(jax.eval_shape(lambda: first_of(block(jnp.uint32(0))[0])))
    return jumps.of_related(term, example).differences(Sample(block, blocks.count, blocks.total))


@smooth
def _weighted(weight: Array, values: Array) -> Array:
    """The product, which is 0 where the weight is, whatever the function gives there."""
    return weight * jnp.where(weight == 0, 0, values)
