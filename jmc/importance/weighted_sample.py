"""Draws with importance weights, and what can be estimated from them."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from jmc.autodiff.jumps import Jumps
from jmc.autodiff.rules import no_gradient
from jmc.core.arguments import (
    check_callable,
    check_choice,
    check_key,
    check_probabilities,
    check_size,
    scalar_valued,
)
from jmc.core.results import Estimate, Result, count_array
from jmc.core.status import is_fatal
from jmc.core.trees import (
    PyTree,
    as_float,
    assign,
    first_of,
    invalidate,
    largest_finite,
    pytree,
    replace,
    static,
)
from jmc.diagnostics.chains import mcse
from jmc.diagnostics.pareto import pareto_k, pareto_smooth
from jmc.execution.compilation import each_run, run_method
from jmc.importance.estimators import Outcome, SelfNormalized, summarise
from jmc.importance.evaluation import kept_log_densities, values_on_support, weighted_bias, with_stand_ins
from jmc.importance.quantiles import quantile_estimate, weighted_quantiles
from jmc.particles.resampling import METHODS, resample_indices
from jmc.streaming.means import make_estimate, rounding, shaped_like
from jmc.streaming.moments import RunningMoments, largest, nonzero
from jmc.streaming.pareto_tail import MAX_SHAPE
from jmc.streaming.quantization import inaccuracy

T = TypeVar("T")

# Smoothing keeps an estimate useful up to this Pareto shape.
MAX_SMOOTHED_SHAPE = 0.7
# Log-weights of this size still have four decimals in float32.
MAX_OFFSET = 1000


@pytree
class WeightedSample(Result):
    """Draws with unnormalised log-weights, which together stand for a target distribution.

    After `vmap` or `replicate` it holds many runs, and every attribute and method gives one answer for each.

    Args:
        samples: A pytree whose leaves have a leading axis of draws.
        log_weights: One log-weight for each draw; -inf for a draw that does not count. NumPy's float64 is
            kept less its largest value, if that is beyond 1,000 and so would take its digits.
        num_chains: If given, the draws are this many Markov chains of equal length, laid end to end, and
            standard errors allow for their autocorrelation.
        status: Flags to pass on, from whatever made the draws.

    >>> import jax.numpy as jnp, jmc
    >>> sample = jmc.WeightedSample(jnp.array([1.0, 2.0, 3.0]), jnp.log(jnp.array([1.0, 1.0, 2.0])))
    >>> print(f"{sample.expectation(lambda x: x).value:.2f} {sample.ess:.2f}")
    2.25 2.67
    """

    samples: PyTree
    log_weights: Array
    _inherited: Array
    _unsmoothed: Array | None
    _offset: Array | None
    # An error that all log-weights share, and that their spread therefore cannot show.
    _shared_error: Array | None
    _jump_movers: Array | None
    num_chains: int | None = static()

    reported = ("ess", "pareto_k")

    def __init__(
        self, samples: PyTree, log_weights: ArrayLike, *, num_chains: int | None = None, status: ArrayLike = 0
    ) -> None:
        offset = None
        if np.all(abs(shift := largest_finite(log_weights)) > MAX_OFFSET) and not shift.ndim:
            log_weights, offset = np.asarray(log_weights) - shift, jnp.asarray(shift, float)
        samples, weights = jax.tree.map(jnp.asarray, samples), as_float(jnp.asarray(log_weights))
        if weights.ndim != 1 or not weights.size:
            raise ValueError(
                f"log_weights must have shape (draws,), with a draw or more; got {weights.shape}"
            )
        shapes = [leaf.shape for leaf in jax.tree.leaves(samples)]
        if not shapes or any(shape[:1] != weights.shape for shape in shapes):
            raise ValueError(
                f"samples must be arrays with a leading axis of {weights.size} draws, to match log_weights; "
                f"got shapes {shapes[:5]}"
            )
        if num_chains is not None and weights.size % check_size("num_chains", num_chains):
            raise ValueError(f"num_chains must divide the {weights.size} draws; got {num_chains}")
        inherited = jnp.asarray(status, jnp.int32)
        assign(self, samples=samples, log_weights=weights, num_chains=num_chains)
        assign(self, _inherited=inherited, _unsmoothed=None, _offset=offset, _shared_error=None)
        assign(self, _jump_movers=jnp.zeros((), weights.dtype))

    @property
    def weights(self) -> Array:
        """The weights, scaled to sum to 1."""
        return jax.nn.softmax(self.log_weights, axis=-1)

    @property
    def ess(self) -> Array:
        """Kish's effective sample size, 1 / sum(weights^2), which equals n / (1 + `weight_variance`)."""
        return 1 / jnp.sum(jnp.square(stop_gradient(self.weights)), axis=-1)

    @property
    def weight_variance(self) -> Array:
        """The variance of the weights when they are scaled to have mean 1."""
        return jnp.var(stop_gradient(self.weights) * self.log_weights.shape[-1], axis=-1)

    @property
    def pareto_k(self) -> Array:
        """The Pareto shape of the weights before any smoothing; see `jmc.diagnostics.pareto_k`."""
        return pareto_k(self._raw_log_weights)

    @property
    def status(self) -> Array:
        """The flags that the weights earn, with those that were passed on."""
        return cast(Array, _each_run_cached(self, type(self)._status))

    @property
    def log_evidence(self) -> Estimate:
        """The log of the mean weight, which estimates the log of the target's normalising constant.

        Its derivative holds the proposal fixed. To train a proposal, differentiate `jmc.evidence_bound`.
        """
        return cast(Estimate, _each_run_cached(self, type(self)._log_evidence))

    def expectation(self, fn: Callable[[PyTree], PyTree], self_normalize: bool = True) -> Estimate:
        """Estimate the target's mean of `fn`, a function of one draw, as `importance_expectation` does."""
        check_callable("fn", fn)
        return cast(Estimate, self._each_run("_expectation", fn, self_normalize))

    def quantile(self, q: ArrayLike, fn: Callable[[PyTree], PyTree] | None = None) -> PyTree:
        """The least value whose cumulative weight reaches `q`, for each coordinate of a draw or of `fn`.

        Each leaf has the axes of `q`, then its own. Quantiles have no derivative. They are floats, also for
        integer draws. For an error bar, and a flag if an integer was rounded, use `quantile_estimate`.
        """
        return self._each_run("_quantile", *_quantile_arguments(q, fn))

    def quantile_estimate(self, q: ArrayLike, fn: Callable[[PyTree], PyTree] | None = None) -> Estimate:
        """`quantile`, with an error bar that allows for the weights and for any correlation of the draws."""
        return cast(Estimate, self._each_run("_quantile_estimate", *_quantile_arguments(q, fn)))

    def smooth(self) -> "WeightedSample":
        """The sample with its largest weights replaced by quantiles of a fitted Pareto tail.

        This trades a small bias for less variance, and raises the limit on Pareto k from 0.5 to 0.7. See
        Vehtari, Simpson, Gelman, Yao and Gabry (2024), Pareto smoothed importance sampling.
        """
        smoothed: Array = _each_run_cached(self, WeightedSample._smoothed_log_weights)
        return replace(self, log_weights=smoothed, _unsmoothed=self._raw_log_weights)

    def reweight(self, log_ratio_fn: Callable[[PyTree], Array]) -> "WeightedSample":
        """The same draws for another target: `log_ratio_fn(x)` is its log-density less the present one's.

        For a new prior, that is the log of the new prior over the old. Any smoothing is undone first.
        """
        log_weights, movers = self._each_run("_reweighted", log_ratio_fn)
        return replace(self, log_weights=log_weights, _unsmoothed=None, _jump_movers=movers)

    def resample(
        self, key: Array, num_samples: int, method: str = "systematic", *, return_counts: bool = False
    ) -> PyTree:
        """Choose unweighted draws, each in proportion to its weight. They have no derivative in the weights.

        Args:
            key: A PRNG key.
            num_samples: How many to choose. More than `ess` adds mostly repeats.
            method: "systematic", "stratified", "residual" or "multinomial". The last gives independent draws;
                the others vary less, and keep the order of `samples`, with repeats side by side.
            return_counts: Also return how often each draw was chosen. The survivors are those above 0.

        Returns:
            The draws, all NaN (or -1) if the weights are not valid; with `return_counts`, (draws, counts).
        """
        key, size = check_key(key), check_size("num_samples", num_samples)
        check_choice("method", method, METHODS)
        samples, counts = _resample(self, key, size, method)
        return (samples, counts) if return_counts else samples

    def _each_run(self, method: str, *args: Any) -> Any:
        return run_method(self, self.log_weights.ndim - 1, method, *args)

    # What follows is for a single run.

    @property
    def _raw_log_weights(self) -> Array:
        return self.log_weights if self._unsmoothed is None else self._unsmoothed

    @property
    def _max_shape(self) -> float:
        return MAX_SHAPE if self._unsmoothed is None else MAX_SMOOTHED_SHAPE

    @property
    def _degrees_of_freedom(self) -> float:
        return math.inf

    def _status(self) -> Array:
        log_weights = self._raw_log_weights
        count = log_weights.size
        weights = SelfNormalized.of(
            jnp.zeros((0, count), log_weights.dtype), log_weights, count, check_tails=True
        )
        return weights.outcome(count, self._max_shape).status | self._inherited

    def _smoothed_log_weights(self) -> Array:
        return pareto_smooth(self._raw_log_weights)[0]

    def _log_evidence(self) -> Estimate:
        shift = largest(self.log_weights)
        weights = jnp.exp(self.log_weights - shift)[None]
        moments = RunningMoments.of(weights)
        stderr = self._correlated_stderr(weights, moments.stderr) / moments.mean
        value = shift + jnp.log(moments.mean)
        if self._offset is not None:
            value, stderr = value + self._offset, jnp.hypot(stderr, rounding(value + self._offset) / 2)
        if self._shared_error is not None:
            stderr = jnp.hypot(stderr, self._shared_error)
        estimate = make_estimate(
            invalidate(moments.mean == 0, value),
            stderr,
            jnp.ones_like(stderr),
            output=shift,
            num_samples=count_array(weights.size),
            status=self._inherited,
            diagnosis=self._status(),
            df=self._degrees_of_freedom,
        )
        return replace(estimate, ess=self.ess)

    def _expectation(self, fn: Callable[[PyTree], PyTree], self_normalize: bool) -> Estimate:
        if self._offset is not None and not self_normalize:
            weights, raw = (
                x if x is None else x + self._offset for x in (self.log_weights, self._unsmoothed)
            )
            return replace(self, log_weights=weights, _unsmoothed=raw, _offset=None)._expectation(fn, False)
        count = self.log_weights.size
        jumps = Jumps.if_differentiated(fn, first_of(self.samples))
        values = values_on_support(jumps.plain(), jumps.plain_draws(self.samples), self.log_weights)

        def outcome(log_weights: Array) -> Outcome:
            summary = summarise(values, log_weights, total=count, self_normalize=self_normalize)
            return summary.outcome(count, self._max_shape)

        value, stderr, deviation, status = outcome(self.log_weights)
        if self._unsmoothed is not None:
            status = outcome(self._unsmoothed).status
        if self_normalize:
            terms = count * self.weights[None] * (values - value[:, None])
        else:
            terms = jnp.exp(self.log_weights)[None] * values
        stderr = self._correlated_stderr(terms, stderr)
        bias = weighted_bias(fn, self.samples, values, self.log_weights, self_normalize)
        status |= inaccuracy(bias, value, stderr)
        if jumps.movers:
            weights = count * self.weights if self_normalize else jnp.exp(self.log_weights)
            draws = with_stand_ins(self.samples, self.log_weights > -jnp.inf)
            value += jumps.differences(jumps.sample_of(draws, weights))
        return make_estimate(
            jumps.guarded(value, "fn", density_movers=self._jump_movers),
            stderr,
            deviation,
            output=jax.eval_shape(lambda x: fn(x), first_of(self.samples)),
            num_samples=count_array(count),
            status=self._inherited,
            diagnosis=status,
            df=self._degrees_of_freedom,
        )

    def _correlated_stderr(self, terms: Array, independent: Array) -> Array:
        """The standard error of the mean of `terms`, given what it would be for independent draws."""
        if self.num_chains is None:
            return independent
        unit = nonzero(stop_gradient(independent))
        chains = (stop_gradient(terms) / unit[:, None]).T.reshape(self.num_chains, -1, len(terms))
        return jnp.where(independent == 0, 0.0, unit * mcse(chains))

    def _quantile(self, levels: Array, fn: Callable[[PyTree], PyTree]) -> PyTree:
        values = values_on_support(fn, self.samples, self.log_weights)
        rows = weighted_quantiles(*stop_gradient((values, self.log_weights)), levels.ravel())
        rows = invalidate(is_fatal(self._inherited), rows)
        rows = no_gradient(rows, (values, self.log_weights, levels), _NO_QUANTILE_GRADIENT)
        return shaped_like(jax.eval_shape(lambda x: fn(x), first_of(self.samples)))(
            rows.reshape(*levels.shape, -1)
        )

    def _quantile_estimate(self, levels: Array, fn: Callable[[PyTree], PyTree]) -> Estimate:
        given = values_on_support(fn, self.samples, self.log_weights), self.log_weights, levels
        (values, log_weights, p), weights = stop_gradient(given), stop_gradient(self.weights)[None]
        p = p.reshape(-1, 1).astype(weights.dtype)
        value = weighted_quantiles(values, log_weights, p.ravel())
        # At an atom, the CDF just below it matters as much as the CDF at it.
        sides = jnp.stack([values[None] <= value[..., None], values[None] < value[..., None]])
        sides = sides.reshape(-1, weights.size)
        terms = weights * (sides - jnp.sum(weights * sides, axis=1, keepdims=True))
        errors = self._correlated_stderr(weights.size * terms, jnp.linalg.norm(terms, axis=1))
        error = jnp.max(errors.reshape(2, *value.shape), axis=0)
        ess = jnp.where(error > 0, p * (1 - p) / error**2, self.ess)
        outer = jnp.where(
            p[..., None] > 0.5, values[None] >= value[..., None], values[None] <= value[..., None]
        )
        counted = jnp.where(outer, weights[None], 0)
        counted /= nonzero(jnp.max(counted, axis=2, keepdims=True))
        fewest = jnp.minimum(
            counted.sum(axis=2) ** 2 / jnp.sum(counted**2, axis=2), ess * jnp.minimum(p, 1 - p)
        )
        estimate = quantile_estimate(
            no_gradient(value, given, _NO_QUANTILE_GRADIENT),
            lambda z: weighted_quantiles(values, log_weights, jnp.clip(p + z * error, 0, 1)),
            values,
            levels,
            output=jax.eval_shape(lambda x: fn(x), first_of(self.samples)),
            ess=ess,
            fewest=fewest,
            status=self._inherited,
            df=self._degrees_of_freedom,
        )
        return replace(estimate, status=estimate.status | self._status())

    def _reweighted(self, log_ratio_fn: Callable[[PyTree], Array]) -> tuple[Array, Array]:
        log_ratio_fn, counts = scalar_valued("log_ratio_fn", log_ratio_fn), self._raw_log_weights > -jnp.inf
        ratios = kept_log_densities("log_ratio_fn", log_ratio_fn, self.samples, self._raw_log_weights, counts)
        movers = ratios.jump_movers + (0 if self._jump_movers is None else self._jump_movers)
        return self._raw_log_weights + ratios.values, movers


_NO_QUANTILE_GRADIENT = (
    "a weighted quantile is one of the draws, so it moves in jumps and has no useful derivative. "
    "Differentiate an expectation instead, or apply jax.lax.stop_gradient to the sample first"
)
_NO_RESAMPLING_GRADIENT = (
    "resampling makes a discrete choice, which has no derivative in the weights. Differentiate "
    "WeightedSample.expectation before resampling, or give jmc.derivative a function that returns the final "
    "Estimate, with method='differences'. Do not just apply jax.lax.stop_gradient to the weights: that drops "
    "their part of the derivative. For a state-space model, jmc.filtering.particle_filter has a right one"
)


def _quantile_arguments(q: ArrayLike, fn: Callable[[PyTree], PyTree] | None) -> tuple[Array, Any]:
    check_probabilities("q", q)
    if fn is not None:
        check_callable("fn", fn)
    return as_float(jnp.asarray(q)), (lambda x: x) if fn is None else fn


def _each_run(runs: WeightedSample, method: Callable[..., T], *per_run: Any) -> T:
    """Apply a method for one run to a sample with any number of leading axes of runs."""
    return each_run(method, runs.log_weights.ndim - 1)(runs, *per_run)


# These call no function of the user's, so their programs can be kept.
_each_run_cached = jax.jit(_each_run, static_argnums=1)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _resample(runs: WeightedSample, key: Array, size: int, method: str) -> tuple[PyTree, Array]:
    def once(run: WeightedSample, run_key: Array) -> tuple[PyTree, Array]:
        indices = resample_indices(run_key, stop_gradient(run.log_weights), size, method)
        has_failed = (indices[0] < 0) | is_fatal(run._inherited)
        samples = invalidate(has_failed, jax.tree.map(lambda leaf: leaf[indices], run.samples))
        counts = jnp.zeros(run.log_weights.shape, jnp.int32).at[indices].add(1)
        return no_gradient(samples, run.log_weights, _NO_RESAMPLING_GRADIENT), jnp.where(
            has_failed, 0, counts
        )

    shape = runs.log_weights.shape[:-1]
    return _each_run(runs, once, jax.random.split(key, shape) if shape else key)
