"""The draws of Markov chains, and what can be estimated from them."""

from collections.abc import Callable
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jmc.autodiff.jumps import table_across_jumps
from jmc.autodiff.rules import may_be_differentiated, no_gradient, score_weight
from jmc.autodiff.thresholds import has_thresholds
from jmc.core.arguments import check_callable
from jmc.core.results import Estimate, Result, count_array
from jmc.core.status import Status, flag, union
from jmc.core.trees import PyTree, first_of, is_float, pytree, ravel, replace, static
from jmc.diagnostics.necks import neck_flag
from jmc.execution.compilation import run_method
from jmc.importance.weighted_sample import WeightedSample
from jmc.mcmc import angles, estimate_noise, mixing, report
from jmc.streaming.means import RunningMean, as_table, make_estimate
from jmc.streaming.quantization import inaccuracy, quantization_bias

NO_PATHWISE_GRADIENT = (
    "the draws of a Markov chain have no valid derivative. Differentiate chains.expectation(fn), or hold the "
    "draws fixed with jax.lax.stop_gradient(chains)"
)
NO_SCORE = (
    "differentiating chains in the target's parameters needs the log-density of every draw: sample without "
    "keep=, with a kernel whose state has the logdensity of the whole target. That of an elliptical slice "
    "sampler, for one, is the likelihood alone, and that of pseudo_marginal an estimate. Or use "
    "jmc.derivative"
)
MESSAGES = {
    Status.NOT_FINITE: (
        "The log-density was +inf, or a Gibbs block drew a value at which it is not finite.",
        "Check the log-density for overflow, and each block's draws against it.",
    ),
    Status.NOT_MIXED: (
        "The chains have not mixed, or never did in an automatic warm-up. With hmc this also means "
        "that trajectories failed, or that the energy changed slowly, as beside the neck of a funnel. "
        "Chains that accepted every move may alternate between two sets of states.",
        "Reparameterise: in a hierarchy, sample z in x = mean + scale z. Or take more steps. If every move "
        "was accepted, keep several draws with an odd thin.",
    ),
    Status.INACCURATE: (
        "Rounding hides the density's changes, or chains keep reaching the last float before a bound.",
        "Enable float64. Or take a large constant out of the log-density, or sample a logarithm.",
    ),
}
# The highest draws stick if they move at less than this share of the rate of all draws.
MIN_MOBILITY = 0.15
# So many moves from the very highest draws rule out a neck, whose tip recedes however long the chains run.
ENOUGH_MOVES = 15


_itself: Callable[[PyTree], PyTree] = lambda draw: draw  # noqa: E731


@pytree
class Chains(Result):
    """The draws that `sample` kept.

    `status` tells of faults in the run itself. Whether the chains have mixed depends on the question:
    see the status of `expectation`, or the last line of `summary`.

    Attributes:
        acceptance_rate: Each chain's share of accepted proposals after warm-up.
        num_nan: How many of each chain's steps after warm-up met a NaN density, and were rejected for it.
        state: Each chain's last state, from which `sample` can continue. It has no derivative.
        status: 0, or every flag that any chain set.
        num_divergent: How many of each chain's trajectories after warm-up diverged, and were rejected.
        num_evaluations: For `hmc`, how many gradients all chains took, warm-up included. Otherwise None.
        statistics: What the kernel reports of each draw, as a dict of arrays with axes (chain, draw); or
            None. For `hmc` that is the "energy", whether a trajectory since the last draw was "diverging",
            and if it is tuned, the "energy_error": by how much the last trajectory's energy rose.
    """

    _samples: PyTree
    _logdensity: Array
    acceptance_rate: Array
    num_nan: Array
    state: Any
    status: Array
    _has_score: bool = static(default=True)
    _jump_movers: Array | None = None
    num_divergent: Array | None = None
    num_evaluations: Array | None = None
    statistics: dict[str, Array] | None = None
    # Whether the draws are the values of a `keep` function.
    _is_kept: bool = static(default=False)
    # Whether the draws are the values of a `keep` function that has no thresholds.
    _is_kept_smoothly: bool = static(default=False)
    # Whether the kernel dwells on high draws by design, as on a lucky estimate or a heavy importance weight.
    _may_dwell: bool = static(default=False)
    _noise_variance: Array | None = None
    _num_warmup: Array | None = None
    # Two words of the key of each run that made the draws, by which `concatenate` sees a key used twice.
    _key_marks: Array | None = None
    _circles: angles.Circles | None = None

    reported: ClassVar[tuple[str, ...]] = ("samples", "acceptance_rate")

    def __getattribute__(self, name: str) -> Any:
        """Chains' flags are kept apart until `status` is read, which spares devices their one exchange."""
        value = super().__getattribute__(name)
        if name != "status" or not jnp.ndim(value) == jnp.ndim(self.acceptance_rate) > 0:
            return value
        is_abstract = isinstance(value, jax.ShapeDtypeStruct)
        return jax.ShapeDtypeStruct(value.shape[:-1], value.dtype) if is_abstract else union(value, axis=-1)

    @property
    def samples(self) -> PyTree:
        """The draws: every leaf has shape (chain, draw, ...). Those of a chain that failed are NaN."""
        return no_gradient(self._samples, self._logdensity, NO_PATHWISE_GRADIENT)

    @property
    def logdensity(self) -> Array:
        """The target's log-density at each draw."""
        return no_gradient(self._logdensity, self._logdensity, NO_PATHWISE_GRADIENT)

    @property
    def noise_variance(self) -> Array | None:
        """For `pseudo_marginal`, the variance of the log-estimate around the last draws. Otherwise None."""
        return None if self._noise_variance is None else self._noise_variance[..., 0]

    @property
    def num_warmup(self) -> Array | None:
        """How many steps `num_warmup="auto"` took. Otherwise None."""
        return None if self._num_warmup is None else self._num_warmup[..., 0]

    @property
    def _messages(self) -> dict[Status, tuple[str, str]]:  # type: ignore[override]
        if self.noise_variance is None:
            return MESSAGES
        return MESSAGES | {Status.TOO_NOISY: estimate_noise.message(float(jnp.max(self.noise_variance)))}

    def expectation(self, fn: Callable[[PyTree], PyTree] = _itself) -> Estimate:
        """The mean of `fn` over all draws, with an error that allows for autocorrelation.

        The estimate is flagged `NOT_MIXED` if the chains disagree about it or still drift, and `LOW_ESS` if
        it rests on fewer than 100 effective draws, or on a few excursions. Its derivative is
        E[d fn] + Cov(fn, d log p).

        Args:
            fn: A function of one draw, which may return a pytree. By default it is the draw itself, and
                a periodic parameter then gets its circular mean.
        """
        check_callable("fn", fn)
        return cast(
            Estimate, self._each_run("_mean") if fn is _itself else self._each_run("_expectation", fn)
        )

    def reweight(self, log_ratio_fn: Callable[[PyTree], Array]) -> WeightedSample:
        """The same draws for another target, with errors that still allow for autocorrelation.

        Args:
            log_ratio_fn: The new target's log-density less the sampled one's, such as a ratio of two priors.
        """
        return cast(WeightedSample, self._each_run("_reweighted", log_ratio_fn))

    def summary(self) -> str:
        """A table of every parameter's mean, spread, quantiles and diagnostics, and whether to trust them."""
        self._require_one_run("summary")
        return report.summary(self, *self._each_run("_to_summarise"))

    def to_arviz(self) -> Any:
        """The draws as ArviZ holds them: `InferenceData` before its version 1, and a `DataTree` since."""
        self._require_one_run("to_arviz")
        return report.to_arviz(self.samples, self._sample_stats, {})

    @property
    def _sample_stats(self) -> dict[str, Array]:
        return {"lp": self.logdensity, **(self.statistics or {})}

    def _require_one_run(self, method: str) -> None:
        if isinstance(self._logdensity, jax.core.Tracer):
            raise TypeError(f"{method} cannot read traced draws; return the chains from jit first")
        if self._logdensity.ndim != 2:
            raise ValueError(f"{method} takes one run; pick it with jax.tree.map(lambda x: x[i], chains)")

    def _each_run(self, method: str, *args: Any) -> Any:
        return run_method(self, self._logdensity.ndim - 2, method, *args)

    def _reweighted(self, log_ratio_fn: Callable[[PyTree], Array]) -> WeightedSample:
        draws, num_chains = self._pooled(), len(self._logdensity)
        status = self.status | self._neck_flag() | mixing.flags_of_any(as_table(draws).T, num_chains)
        sample = WeightedSample(draws, self._log_score_weights(), num_chains=num_chains, status=status)
        return replace(sample, _jump_movers=self._jump_movers).reweight(log_ratio_fn)

    def _neck_flag(self) -> Array:
        """`STUCK` if the position stops at a neck. A chain may rightly dwell on a discrete state."""
        has_floats = any(map(is_float, jax.tree.leaves(getattr(self.state, "position", None))))
        if self._may_dwell or not has_floats or self._logdensity.shape[1] < 2:
            return jnp.zeros((), jnp.int32)
        heights = self._logdensity[:, :-1].ravel()
        moves = jnp.stack([(x[:, 1:] != x[:, :-1]).ravel() for x in self._traces_of_moves()])
        return union(jax.vmap(lambda moved: neck_flag(heights, moved, MIN_MOBILITY, ENOUGH_MOVES))(moves))

    def _traces_of_moves(self) -> list[Array]:
        """Series that change at each accepted move: the log-density, and one for each scaled Gibbs block."""
        scales = getattr(self.state, "scale", None)
        if self._is_kept or not isinstance(scales, dict):
            return [self._logdensity]
        blocks = [self._pooled()[name] for name, scale in scales.items() if scale is not None]
        return [self._logdensity, *(as_table(block)[0].reshape(self._logdensity.shape) for block in blocks)]

    def _linearised(self) -> "Chains":
        return replace(self, _samples=angles.linearised(self._circles, self._samples))

    def _mean(self) -> Estimate:
        return angles.widened(self._circles, self._linearised()._expectation(_itself))

    def _to_summarise(self) -> tuple[PyTree, Estimate, Array]:
        estimate, flags = self._linearised()._estimate_and_flags(_itself)
        return angles.unwrapped(self._circles, self.samples), angles.widened(self._circles, estimate), flags

    def _pooled(self) -> PyTree:
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), self._samples)

    def _log_score_weights(self) -> Array:
        """Zeros, whose derivatives are those of the log-density at the draws."""
        logdensity = self._logdensity.ravel()
        if not self._has_score:
            logdensity = no_gradient(logdensity, logdensity, NO_SCORE)
        return jnp.log(score_weight(logdensity))

    def _expectation(self, fn: Callable[[PyTree], PyTree]) -> Estimate:
        estimate, flags = self._estimate_and_flags(fn)
        if len(flags) > 1 and not has_thresholds(fn, first_of(self._pooled())):
            flags &= ~flag(self._is_true_constant(estimate, flags), Status.NO_VARIATION)
        return replace(estimate, status=estimate.status | union(flags))

    def _is_true_constant(self, estimate: Estimate, flags: Array) -> Array:
        """Which entries of a smooth function would be constant anywhere, as a correlation's diagonal is.

        A zero does not count, since it may have underflowed. No entry counts if a coordinate may be stuck.
        """
        is_constant = (flags == int(Status.NO_VARIATION)) & (ravel(estimate.value)[0] != 0)
        draws = as_table(self._pooled())
        has_moved = self._is_kept_smoothly or jnp.all(jnp.any(draws != draws[:, :1], axis=1))
        return is_constant & ~jnp.all(is_constant) & has_moved

    def _estimate_and_flags(self, fn: Callable[[PyTree], PyTree]) -> tuple[Estimate, Array]:
        """The estimate with the flags of the whole run, and apart from it those of each entry."""
        table, count = table_across_jumps(fn, self._pooled(), self._jump_movers), self._logdensity.size
        scores = self._log_score_weights() if may_be_differentiated() else None
        mean = RunningMean.of(table, count, scores=scores, check_tails=False).moments.mean
        errors = mixing.errors(jax.lax.stop_gradient(table).T, len(self._logdensity))
        status = self.status | self._neck_flag() | flag(jnp.all(self.acceptance_rate == 0), Status.NOT_MIXED)
        # A chain that failed holds -1 where the draws are integers, which must not pass for a value.
        has_failed = jnp.any(jnp.isnan(self._logdensity)) & hasattr(self.state, "logdensity")
        status |= inaccuracy(quantization_bias(fn, self._pooled(), table), mean, errors.stderr)
        estimate = make_estimate(
            mean,
            errors.stderr,
            errors.deviation,
            output=jax.eval_shape(lambda x: fn(x), first_of(self._pooled())),
            num_samples=count_array(count),
            status=status | flag(has_failed | ~jnp.all(jnp.isfinite(mean)), Status.NOT_FINITE),
            df=errors.df,
        )
        return estimate, errors.flags


def with_flags(chains: Chains, flags: Array) -> Chains:
    """The chains with further flags. Each keeps its own, which reading `chains.status` would merge."""
    return replace(chains, status=vars(chains)["status"] | flags)
