"""The mean of a function under a distribution: what one block contributes, and the final estimate."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jmc.autodiff.facts import Kind
from jmc.autodiff.jumps import Jumps, breaks_of
from jmc.autodiff.rules import detached, may_be_differentiated
from jmc.backend import avoid_small_matmul_bug, key_at, materialize
from jmc.core.arguments import check_callable, check_choice
from jmc.core.results import Estimate, count_array
from jmc.core.status import Status, flag
from jmc.core.trees import PyTree, first_of, invalidate, ravel, replace
from jmc.distributions import adapter, simulator
from jmc.distributions.adapter import DistributionLike
from jmc.integration import gradients
from jmc.integration.blind_spots import BlindSpots
from jmc.integration.control_variates import explains_all, fitted_correction
from jmc.integration.designs import DESIGNS, MAX_ROWS, MIN_REPLICATES, Patch, arrange
from jmc.integration.rare_outcomes import can_raise_chances, mass_in_rare_outcomes
from jmc.integration.unseen_mass import can_probe_tails, mass_in_tails
from jmc.streaming import skewness
from jmc.streaming.blocks import Blocks, block_size, stream, zeros_of
from jmc.streaming.means import (
    RunningMean,
    as_table,
    degrees_of_freedom,
    make_estimate,
    rounding,
    shaped_like,
)
from jmc.streaming.moments import RunningMoments, nonzero
from jmc.streaming.quantization import inaccuracy, quantization_bias

# Block i takes the key folded with i, which is below these.
_DESIGN, _PILOT, _PROBE, _SPARE, _REMEDY = (np.uint32(2**31 + i) for i in range(5))
# A long run is not checked for the rounding of all its draws, but of at most so many spare ones.
MAX_PROBED = 2**16
# The tails and the outcomes that no draw reaches may hold so many standard errors of the mean.
MAX_UNSEEN = 2.0


class Summary(NamedTuple):
    """What is kept of any number of draws.

    Attributes:
        average: All terms together, which give the value.
        parts: The independent parts, which give the error: pairs' means, or each replicate's outputs.
        plain: The function before its controls are subtracted, or its conditional variances.
        bias: Each block's bias from the rounding of its draws, where that may matter.
    """

    average: RunningMean
    parts: RunningMoments | None
    plain: RunningMoments | None
    bias: RunningMoments | None

    def flags(self, stderr: Array) -> Array:
        """The flags of the mean, which has this standard error."""
        return self.average.flags() | inaccuracy(
            None if self.bias is None else self.bias.mean, self.average.moments.mean, stderr
        )


class Estimator:
    """One call's checked arguments, and the steps that every way of looping over blocks shares.

    Draws come in rows of `width` (see `designs`), and a block is a run of rows.

    A caller whose draws have no derivative may part the function itself. `fn` then has no derivative in what
    moves a jump, and differences of `jumping_fn` supply it.
    """

    def __init__(
        self,
        key: Array,
        fn: Callable[[PyTree], PyTree],
        dist: DistributionLike,
        num_samples: int,
        method: str = "iid",
        control: Any = None,
        gradient: str = "auto",
        variance_fn: Callable[[PyTree], PyTree] | None = None,
        one_net: bool | None = None,
        jumping_fn: Callable[[PyTree], PyTree] | None = None,
    ) -> None:
        check_callable("fn", fn)
        adapter.check_distribution("dist", dist)
        check_choice("gradient", gradient, gradients.GRADIENTS)
        self.num_rows, self.width = arrange(method, num_samples)
        if one_net and method != "sobol":
            raise ValueError(f"one_net needs method='sobol'; got {method!r}")
        self.is_one_net = adapter.has_path(dist) if one_net is None else one_net
        if simulator.has_simulator(dist):
            if method != "iid":
                adapter.from_uniforms(
                    dist, jax.tree.map(lambda x: jnp.full(x.shape, 0.5), adapter.draw_type(dist))
                )
            if gradient == "score":
                raise TypeError("gradient='score' needs a density, and one made by from_simulator has none")
            if isinstance(control, tuple | list) and len(control) == 2 and callable(control[0]):
                control = simulator.of_seeds(control[0], dist), control[1]
            variance_fn = variance_fn and simulator.of_seeds(variance_fn, dist)
            fn, dist = simulator.of_seeds(fn, dist), simulator.seeded(dist)
        self.fn, self.dist, self.method = fn, dist, method
        self.example = zeros_of(adapter.draw_type(dist))
        self.key = key
        self.output = jax.eval_shape(lambda x: fn(x), self.example)
        self.correction, self.variance_fn = None, variance_fn
        if control is not None:
            self.correction = fitted_correction(
                jax.random.fold_in(key, _PILOT), fn, control, dist, self.example, num_samples
            )
        if jumping_fn is None:
            self.route = gradients.Route.of(gradient, self._corrected(fn), dist, self.example)
            self.fn = self.route.jumps.plain(fn)
            self.correction = self.correction and self.route.jumps.plain(self.correction)
        else:
            self.route = gradients.Route("pathwise", Jumps.if_differentiated(jumping_fn, self.example), dist)
        self.spots = BlindSpots()
        if self.route.method == "score" and may_be_differentiated():
            self.spots = BlindSpots.of(jax.random.fold_in(key, _SPARE), dist, num_samples)
        self.bias_of: Callable[[PyTree, Array], Array] | None = None
        if adapter.may_collapse(dist):
            self.bias_of = functools.partial(quantization_bias, fn)
        # Only `integrate` passes a `jumping_fn`, and it probes the limits of its box itself.
        self.looks_beyond_the_draws = jumping_fn is None
        # Whether `dist` was fitted to make the values of `fn` nearly equal.
        self.is_fitted = False
        self.max_rows = max(block_size(self._everything, self.example) // self.width, 1)

    @property
    def is_replicated(self) -> bool:
        """Whether the error comes from a few replicates of the whole design."""
        return self.width >= MIN_REPLICATES

    @functools.cached_property
    def breaks(self) -> set[Kind]:
        """The kinds of break that a draw's term may have, as the uniforms behind the draw change."""
        return {Kind.JUMP} if adapter.has_integers(self.dist) else breaks_of(self._everything, self.example)

    def run(self) -> Estimate:
        """Take all the draws."""
        blocks = Blocks.of(self.num_rows, self.max_rows)
        num_probed = min(blocks.size * self.width, MAX_PROBED)
        is_short = self.num_rows * self.width <= 8 * num_probed
        summary = stream(
            lambda i: self.block(i, i * blocks.size, blocks.size, blocks.is_real(i), is_probed=is_short),
            blocks.count,
        )
        if (bias_of := self.bias_of) and not is_short:
            key, means = jax.random.fold_in(self.key, _PROBE), summary.average.moments.mean[:, None]

            def probe(_: Array) -> RunningMoments:
                draws = adapter.draw(self.dist, key, (num_probed,))
                return RunningMoments.of(bias_of(draws, means)[:, None])

            summary = summary._replace(bias=detached(lambda: stream(probe, 1))[0])
        count = count_array(self.num_rows * self.width)
        return self.estimate(summary, count, self.flags(summary), self.num_rows)

    def flags(self, summary: Summary) -> Array:
        """The draws' own flags, and `LOW_ESS` if a part of the mean that matters lies beyond the draws."""
        stderr, moments = self.stderr(summary), stop_gradient(summary.average.moments)
        # An indicator can hide only about one hit, and too few hits are flagged already.
        is_an_event = all(leaf.dtype == bool for leaf in jax.tree.leaves(self.output))
        if is_an_event or not self.looks_beyond_the_draws:
            return summary.flags(stderr)
        terms, num_draws = self._corrected(self.fn), self.num_rows * self.width

        def unseen() -> Array:
            mass = jnp.zeros_like(stderr)
            # A smooth function is not probed: the check for heavy tails extrapolates from its largest terms.
            if self.breaks and can_probe_tails(self.dist, num_draws):
                mass = jnp.maximum(mass, mass_in_tails(terms, self.dist, moments.weight).astype(mass.dtype))
            if can_raise_chances(self.dist, num_draws):
                mass = jnp.maximum(
                    mass, mass_in_rare_outcomes(terms, self.dist, moments.mean, moments.weight)
                )
            return mass

        is_missed = (detached(unseen)[0] > MAX_UNSEEN * stderr) & ~summary.average.is_constant
        return summary.flags(stderr) | flag(jnp.any(is_missed), Status.LOW_ESS)

    def block(
        self, index: Array, first_row: Array, size: int, is_real: Array | None = None, is_probed: bool = True
    ) -> Summary:
        """Summarise block `index`, of `size` rows from `first_row` on. `is_real` is false for padding."""
        total = self.num_rows * self.width
        if self.route.method == "pathwise":
            draws = self._draw(index, first_row, size)
        else:
            draws, _ = detached(lambda: self._draw(index, first_row, size))
        # The sum is needed too, because XLA simplifies a false indicator times NaN to 0.
        is_invalid, values = (
            has_invalid_mark(self.dist, draws),
            as_table(jax.vmap(avoid_small_matmul_bug(self.fn))(draws)),
        )
        values = invalidate(is_invalid, values + jnp.where(is_invalid, jnp.nan, 0.0).astype(values.dtype))
        mask = None if is_real is None else jnp.tile(is_real, self.width)

        plain = None
        if self.correction is not None:
            plain = RunningMoments.of(stop_gradient(values), is_real=mask)
            values -= jax.vmap(avoid_small_matmul_bug(self.correction), out_axes=1)(draws).astype(
                values.dtype
            )
        elif self.variance_fn is not None:
            plain = RunningMoments.of(
                stop_gradient(as_table(jax.vmap(avoid_small_matmul_bug(self.variance_fn))(draws))),
                is_real=mask,
            )

        parts, design = None, stop_gradient(values).reshape(-1, self.width, size)
        if self.is_replicated:
            parts = RunningMoments.of(design.reshape(-1, size), is_real=is_real)
        elif self.method == "antithetic":
            parts = RunningMoments.of(jnp.mean(design, axis=1), is_real=is_real)

        scores = gradients.scores(self.dist, draws, self.spots) if self.route.method == "score" else None
        bias = RunningMoments.of(self.bias_of(draws, values)[:, None]) if self.bias_of and is_probed else None
        return Summary(RunningMean.of(values, total, scores=scores, is_real=mask), parts, plain, bias)

    def stderr(self, summary: Summary) -> Array:
        """The standard error of each output."""
        moments, parts = stop_gradient((summary.average.moments, summary.parts))
        if parts is None:
            return jnp.asarray(moments.stderr)
        stderr = parts.stderr
        # These designs can beat the precision of the answer itself.
        floor = (rounding(moments.mean) + rounding(moments.deviation)) / 2
        if self.is_replicated:
            high, low = (x.reshape(-1, self.width) for x in (parts.means.high, parts.means.low))
            # A design leaves the variance of the outermost strata, which a long tail makes skewed.
            replicates = (high - high[:, :1]) + low
            stderr = RunningMoments.of(replicates).stderr * skewness.widening(replicates)
            if self.breaks & {Kind.JUMP, Kind.POLE}:
                # A step decided within one stratum may fall the same way in every replicate. Its height is
                # taken as that of a function with two values, and with this deviation and this extreme.
                height = moments.unit + moments.deviation * (moments.deviation / nonzero(moments.unit))
                # A pole mostly lies at a limit, so it counts only if the replicates agree to the last float.
                hides_a_step = (Kind.JUMP in self.breaks) | (stderr < floor)
                stderr = jnp.where(hides_a_step, jnp.maximum(stderr, height / moments.weight), stderr)
        return jnp.where(summary.average.is_constant, 0.0, jnp.hypot(stderr, floor))

    def estimate(self, summary: Summary, num_samples: Array, status: Array, num_rows: int | None) -> Estimate:
        """The result. `num_rows` gives the degrees of freedom, if it is known at trace time."""
        value, deviation = summary.average.moments.mean, summary.average.moments.deviation
        if summary.plain is not None:  # by the law of total variance, for conditional variances
            is_controlled = self.correction is not None
            deviation = (
                summary.plain.deviation
                if is_controlled
                else jnp.hypot(deviation, jnp.sqrt(summary.plain.mean))
            )
        blocks = Blocks.of(self.num_rows, self.max_rows)
        sample = self.route.sample(
            self.key, blocks, lambda i: self._draw(i, i * blocks.size, blocks.size), self.width
        )
        sample = sample._replace(are_flattening=self.is_fitted)
        value += self.route.jumps.differences(sample).astype(value.dtype)
        if self.spots.is_clear is not None:
            single_draws = Blocks.of(self.num_rows * self.width, self.max_rows * self.width)
            value = self.route.in_blind_spots(
                jax.random.fold_in(self.key, _REMEDY), self.spots, value, single_draws
            )
        num_parts = self.width if self.is_replicated else num_rows
        if num_parts == 1 and self.width > 1:  # the draws vary, but one part has no spread to give an error
            status |= flag(True, Status.LOW_ESS)
        if self.correction is not None and summary.plain is not None:
            status |= flag(explains_all(summary.plain, summary.average.moments), Status.NO_VARIATION)
        return make_estimate(
            self.route.guarded(value),
            self.stderr(summary),
            deviation,
            output=self.output,
            num_samples=num_samples,
            status=adapter.status_of(self.dist),
            diagnosis=status,
            df=math.inf if num_parts is None else degrees_of_freedom(num_parts),
        )

    def _everything(self, x: PyTree) -> PyTree:
        """All that the value needs of one draw."""
        return self.fn(x), self.correction and self.correction(x)

    def _corrected(self, fn: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
        """The function that gives one draw's term of the mean."""
        correction = self.correction
        return fn if correction is None else lambda x: ravel(fn(x))[0] - correction(x)

    def _draw(self, index: Array, first_row: Array, size: int) -> PyTree:
        key = key_at(self.key, index)
        if self.method == "iid":
            return adapter.draw(self.dist, key, (size,))
        flat = ravel(self.example)[0]
        # Rows of padding repeat the last, as the design has no others.
        rows = first_row.astype(jnp.uint32) + jnp.arange(size, dtype=jnp.uint32)
        rows = jnp.minimum(rows, min(self.num_rows, MAX_ROWS) - 1)
        design_key = jax.random.fold_in(self.key, _DESIGN)
        patch = Patch(
            design_key, key, rows, self.num_rows, self.width, flat.size, flat.dtype, self.is_one_net
        )
        points = jax.lax.optimization_barrier(materialize(lambda: DESIGNS[self.method](patch)))
        as_draw = shaped_like(self.example)
        return jax.vmap(lambda u: adapter.from_uniforms(self.dist, as_draw(u)), -1)(
            points.reshape(flat.size, -1)
        )


def has_invalid_mark(dist: DistributionLike, draws: PyTree) -> Array:
    """Whether draws bear the mark of an invalid parameter, which a comparison in `fn` would hide."""
    has_nan = jnp.isnan(sum(jnp.sum(jnp.abs(leaf)) for leaf in jax.tree.leaves(draws)))
    is_discrete = adapter.is_discrete(dist)
    if (is_discrete or adapter.has_integers(dist)) and adapter.has_density(dist):
        # The mark, -1, may be a possible value; but then the draw has no valid density.
        height = adapter.log_density(dist, first_of(draws))
        return ~(height > -jnp.inf) if is_discrete else has_nan | jnp.isnan(height)
    return has_nan


def invalid_if(is_invalid: Array, estimate: Estimate) -> Estimate:
    """`estimate`, or NaN with the flag `INVALID_PARAMETER` alone."""
    value, stderr, ess = invalidate(is_invalid, (estimate.value, estimate.stderr, estimate.ess))
    status = jnp.where(is_invalid, int(Status.INVALID_PARAMETER), estimate.status)
    return replace(estimate, value=value, stderr=stderr, ess=ess, status=status)
