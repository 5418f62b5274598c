"""The probability of an event that plain draws would never meet."""

from collections.abc import Callable
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jmc.autodiff.rules import detached, may_be_differentiated, no_gradient, straight_through
from jmc.core.arguments import check_callable, check_size, require
from jmc.core.results import Estimate, count_array, symmetric_interval
from jmc.core.status import Status, flag, is_fatal
from jmc.core.trees import PyTree, invalidate, pytree, replace
from jmc.distributions import adapter
from jmc.distributions.adapter import DistributionLike
from jmc.execution.compilation import sampler
from jmc.importance.island_sample import IslandSample
from jmc.importance.weighted_sample import WeightedSample
from jmc.integration import gradients
from jmc.integration.estimator import has_invalid_mark
from jmc.particles.feynman_kac import Population, run
from jmc.particles.islands import Islands
from jmc.rare import widening
from jmc.rare.branches import entries_of
from jmc.rare.normal_space import NormalSpace
from jmc.rare.subset_simulation import MAX_LEVELS, Problem, subset_simulation
from jmc.streaming.blocks import zeros_of
from jmc.streaming.moments import nonzero

# The scouts have found another branch if they give this many times the upper end of the interval.
MAX_EXCESS = 2.5
# A level's particles share ancestors. About one in so many is a fresh try at the event.
PARTICLES_PER_TRY = 10
# More than this share of the draws in a tail whose inverse CDF has lost its digits would bias the estimate.
MAX_COARSE = 0.05


@pytree
class RareEvent(Estimate):
    """The `Estimate` that `rare_event` returns.

    Attributes:
        draws: A `WeightedSample` of the distribution given the event.
        num_evaluations: How many times the score was computed.
        num_levels: How many levels there were, the threshold included.
    """

    draws: IslandSample | None = None
    num_evaluations: Array | None = None
    num_levels: Array | None = None
    _reached: Array | None = None

    reported: ClassVar[tuple[str, ...]] = (*Estimate.reported, "num_evaluations")
    _messages: ClassVar = {
        Status.NO_VARIATION: (
            "The event held at every draw, or at none. It is certain, impossible, or beyond a plateau.",
            "interval() bounds its probability. If the score is flat, give one that rises towards the event.",
        ),
        Status.BUDGET_EXHAUSTED: (
            "The levels fell below min_probability before they reached the threshold.",
            "The event is impossible, or rarer than that. Check the sign of the score.",
        ),
        Status.NOT_MIXED: (
            "The score has led away from a branch of the event, or a random walk did not mix.",
            "Return a score for each branch, as an array. Or raise num_samples, or give dist an inverse CDF.",
        ),
        Status.LOW_ESS: ("A few islands carry the estimate.", "Raise num_samples."),
        Status.NAN_DENSITY: (
            "The score was NaN at some points, which were taken to lie outside the event.",
            "Return -inf there, or +inf if they are inside.",
        ),
        Status.INACCURATE: (
            "The event lies so far up a tail that the inverse CDF has run out of digits.",
            "Use float64, or one of jmc's own families.",
        ),
    }

    def interval(self, level: ArrayLike = 0.95) -> tuple[Array, Array]:
        """A confidence interval that is symmetric in the logarithm, and so lies between 0 and 1.

        For a value of 0 or 1, it bounds what so many draws could have missed.
        """
        _, reach = symmetric_interval(0.0, self.stderr / nonzero(self.value), level, self.df)
        unseen = -jnp.log1p(-jnp.asarray(level, self.value.dtype)) / self.num_samples.astype(self.value.dtype)
        low = jnp.where(self.value == 1, jnp.exp(-unseen), self.value * jnp.exp(-reach))
        missed = PARTICLES_PER_TRY * unseen * cast(Array, self._reached)
        high = jnp.where(self.value == 0, missed, self.value * jnp.exp(reach))
        return low, jnp.minimum(high, 1)


@pytree
class EventSample(IslandSample):
    """The draws of a `RareEvent`, whose flags have the same causes as its own."""

    _messages: ClassVar = RareEvent._messages


@sampler
def rare_event(
    key: Array,
    score_fn: Callable[[PyTree], Any],
    dist: DistributionLike,
    *,
    threshold: ArrayLike,
    num_samples: int,
    min_probability: ArrayLike = 1e-30,
    num_scouts: int = 128,
) -> RareEvent:
    """Estimate P(score_fn(X) >= threshold) by subset simulation, with no proposal and no gradient.

    The probability is written as the product of P(score >= c') / P(score >= c) over rising cuts, each of
    which keeps 40% of the particles. So the work grows only with log(1 / P). The error comes from 8 to 32
    independent islands, and `interval()` is on the log scale.

    The result is an `Estimate` that also has `draws` from the event, `num_evaluations` and `num_levels`. Its
    value can be differentiated in the parameters of `dist`.

    Args:
        key: A PRNG key.
        score_fn: A number for one draw, which rises towards the event. It may have ties and plateaus. An
            array or a pytree of scores is a series system: the event is that any reaches the threshold, and
            each may have its own unit.
        dist: The distribution of X. Each independent part needs an inverse CDF, or else a density.
        threshold: The least score in the event; or for an array of scores, one for each.
        num_samples: How many draws each level has. A few thousand give an error of 10% to 20%.
        min_probability: The search ends at a level as rare as this.
        num_scouts: How many particles check the result by a path that ignores the score. 0 turns that off.

    >>> import jax, jax.numpy as jnp, jmc
    >>> normal = jmc.distributions.Normal(jnp.zeros(25), 1.0)
    >>> estimate = jmc.rare_event(jax.random.key(0), jnp.sum, normal, threshold=25.0, num_samples=20_000)
    >>> print(f"{estimate.value:.0e}")
    3e-07

    Au and Beck (2001); Papaioannou, Betz, Zwirglmaier and Straub (2015) for the moves.
    """
    islands = Islands.of(check_size("num_samples", num_samples, minimum=64), min_size=256)
    num_scouts = check_size("num_scouts", num_scouts, minimum=0)
    require(lambda x: x == x, "threshold must be a number", threshold=threshold)
    require(
        lambda p: (p >= 1e-35) & (p < 1),
        "min_probability must be from 1e-35 to 1",
        min_probability=min_probability,
    )
    check_callable("score_fn", score_fn)
    space, example = NormalSpace.of(dist), zeros_of(adapter.draw_type(dist))
    problem = Problem(space, *entries_of(score_fn, threshold, example, space.dtype))
    dtype = problem.threshold.dtype
    key, scout_key = jax.random.split(key)

    def run_all() -> RareEvent:
        model = subset_simulation(problem, islands.num_particles, jnp.asarray(min_probability, dtype))
        last, _ = run(key, model, islands, MAX_LEVELS)
        estimate = _estimate(last, space, islands)
        if not (num_scouts and space.is_normal.any()):
            return estimate
        scouts, cost = widening.widened(scout_key, problem, num_scouts)
        is_misled = widening.log_probability(scouts) > jnp.log(MAX_EXCESS * estimate.interval()[1])
        has_missed, comparing = widening.finds_another_branch(problem, scouts, last)
        status = flag(is_misled | has_missed, Status.NOT_MIXED)
        draws: Any = estimate.draws
        return replace(
            estimate,
            status=estimate.status | status,
            num_evaluations=last.shared.evaluations + cost + comparing,
            draws=replace(draws, _inherited=draws._inherited | status),
        )

    estimate = detached(run_all)[0]
    if not may_be_differentiated():
        return estimate
    movers = detached(lambda: problem.score(example) - problem.threshold)[1]
    return _differentiable(estimate, dist, movers)


def _estimate(last: Population, space: NormalSpace, islands: Islands) -> RareEvent:
    """The islands' mean, with the jackknife's error of its logarithm, and their draws."""
    climb, points = last.shared, last.particles.points
    positions, log_weights = jax.vmap(space.position, 1)(points), last.log_offset + last.log_weights
    is_reached = jnp.any(last.is_alive)
    coarse = jnp.mean(space.is_coarse(points), where=last.is_alive | ~is_reached, dtype=float)
    status = climb.status | adapter.status_of(space.dist) | flag(coarse > MAX_COARSE, Status.INACCURATE)
    status |= flag(has_invalid_mark(space.dist, positions), Status.NOT_FINITE)
    sample = WeightedSample(invalidate(is_fatal(status), positions), log_weights, status=status)
    num_levels = last.step - 1

    logarithm, is_certain = last.log_evidence, jnp.all(abs(log_weights) < 1e-5)
    value = jnp.where(is_certain, 1, jnp.where(is_reached, jnp.exp(logarithm.value), 0))
    value = invalidate(is_fatal(status), value)
    error = jnp.where(is_reached & ~is_certain, logarithm.stderr, 0)
    status |= flag(is_certain | ~is_reached, Status.NO_VARIATION) | (logarithm.status & int(Status.LOW_ESS))
    return RareEvent(
        value,
        stderr=value * error,
        num_samples=count_array(islands.num_particles),
        ess=(1 - value) / (value * error**2),
        status=status,
        df=logarithm.df,
        draws=EventSample.of(
            sample,
            islands,
            num_evaluations=climb.evaluations,
            num_stages=num_levels,
            num_filled_modes=jnp.int32(0),
        ),
        num_evaluations=climb.evaluations,
        num_levels=num_levels,
        _reached=jnp.exp(climb.log_reached),
    )


def _differentiable(estimate: RareEvent, dist: DistributionLike, movers: list[Array]) -> RareEvent:
    """dP = P E[d log p | event], by giving each log-weight the derivative of the log-density at its draw."""
    draws: Any = estimate.draws
    has_density, log_weights = adapter.has_density(dist), draws.log_weights
    if has_density:
        log_weights = straight_through(
            log_weights, gradients.scores(dist, draws.samples).astype(log_weights.dtype)
        )
    log_weights = gradients.guard("score" if has_density else "none", dist)(log_weights)
    log_weights = no_gradient(log_weights, movers, _NO_GRADIENT)
    value = straight_through(estimate.value, jnp.mean(jnp.exp(log_weights)))
    return replace(estimate, value=value, draws=replace(draws, log_weights=log_weights))


_NO_GRADIENT = (
    "the threshold, and what score_fn closes over, move the edge of the event, where no draw can see the "
    "derivative. Use jmc.derivative, or move the parameter into dist"
)
