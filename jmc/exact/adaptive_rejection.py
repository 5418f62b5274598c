"""Adaptive rejection sampling from a log-concave density on the line."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmc import backend
from jmc.autodiff.rules import detached, is_reverse_only
from jmc.backend import in_any_run, loops
from jmc.core.arguments import check_bounds, check_choice, check_number, check_size, require, scalar_valued
from jmc.core.status import Status, flag, union
from jmc.core.trees import PyTree, as_float
from jmc.distributions import noise
from jmc.exact.bracket import GRID, first_envelope
from jmc.exact.draws import Draws, draws_from
from jmc.exact.envelope import Envelope, Evaluations, Pieces, narrowed, pieces_of, tolerance, with_knot
from jmc.exact.piecewise_exponential import Table
from jmc.exact.rounds import PackedRound, Progress, collect
from jmc.execution.compilation import sampler

MAX_KNOTS = 64


class State(NamedTuple):
    """The envelope and, in a long run, its last table and whether it has changed since."""

    hull: Envelope
    table: Table | None
    is_stale: Array


@sampler
def adaptive_rejection_sample(
    key: Array,
    logdensity_fn: Callable[[Array], ArrayLike],
    *,
    num_samples: int,
    low: ArrayLike = -math.inf,
    high: ArrayLike = math.inf,
    initial_points: ArrayLike | None = None,
    envelope: str = "tangent",
) -> Draws:
    """Draw exactly from a log-concave density of one variable, with no proposal to choose.

    A concave h = log p lies below its tangents, whose minimum is u, and above its chords l. A proposal x from
    the density proportional to exp(u) is accepted if log U <= h(x) - u(x). Between two knots, a U below the
    least value of exp(l - u) is sure to pass. A table of those shares sorts proposals beforehand into the
    sure, which need neither U nor h, and the doubtful, which are tested and become knots. So both bounds
    close in on h.

    Args:
        key: A PRNG key.
        logdensity_fn: The log-density at one number, up to a constant. It must be concave; where it is seen
            not to be, the status is `NOT_LOG_CONCAVE` and the draws are NaN.
        num_samples: How many draws.
        low: The lower end of the support.
        high: The upper end.
        initial_points: One or more points of the support. The search for the mode starts from their range
            instead of near 0, and they become knots.
        envelope: "tangent" differentiates `logdensity_fn`. "secant" extends the chords instead, and needs
            no derivative.

    Returns:
        `Draws`, whose `envelope` holds the final bounds.

    >>> import jax, jax.numpy as jnp, jmc
    >>> gamma_3 = lambda x: 2 * jnp.log(x) - x
    >>> draws = jmc.adaptive_rejection_sample(jax.random.key(0), gamma_3, num_samples=10_000, low=0.0)
    >>> print(f"{draws.samples.mean():.0f}", draws.status)
    3 0

    Gilks and Wild (1992), Adaptive rejection sampling for Gibbs sampling; Gilks (1992), Derivative-free
    adaptive rejection sampling for Gibbs sampling.
    """
    logdensity = scalar_valued("logdensity_fn", logdensity_fn)
    num_samples = check_size("num_samples", num_samples)
    check_choice("envelope", envelope, ("tangent", "secant"))
    low, high, initial_points = _checked_support(low, high, initial_points)

    def height(x: Array) -> Array:
        return logdensity(x).astype(x.dtype)

    @jax.jit
    @jax.vmap
    def evaluate(x: Array) -> Evaluations:
        if envelope == "secant":
            return Evaluations(x, height(x), None)
        if is_reverse_only(height, x):
            return Evaluations(x, *jax.value_and_grad(height)(loops.varying_as(height, x)))
        return Evaluations(x, *jax.jvp(height, (x,), (jnp.ones_like(x),)))

    (samples, progress, hull), _ = detached(
        lambda: _sample(key, evaluate, low, high, initial_points, num_samples)
    )
    return draws_from(samples, progress, logdensity, edges=(low, high), envelope=hull)


def _checked_support(
    low: ArrayLike, high: ArrayLike, initial_points: ArrayLike | None
) -> tuple[Array, Array, Array | None]:
    """The bounds and the initial points, as arrays of one floating type."""
    check_number("low", low)
    check_number("high", high)
    check_bounds(low, high)
    if initial_points is None:
        dtype = as_float(jnp.zeros((), jnp.result_type(low, high, float))).dtype
        return jnp.asarray(low, dtype), jnp.asarray(high, dtype), None
    require(
        lambda x, a, b: np.isfinite(x) & (a <= x) & (x <= b),
        "initial_points must be finite and lie between low and high",
        initial_points=initial_points,
        low=low,
        high=high,
    )
    points = jnp.atleast_1d(as_float(jnp.asarray(initial_points)))
    if points.ndim != 1 or points.size == 0:
        raise ValueError(f"initial_points must be a list of one or more numbers; got shape {points.shape}")
    dtype = jnp.result_type(low, high, points)
    return jnp.asarray(low, dtype), jnp.asarray(high, dtype), points.astype(dtype)


def _sample(
    key: Array,
    evaluate: Callable[[Array], Evaluations],
    low: Array,
    high: Array,
    initial_points: Array | None,
    num_samples: int,
) -> tuple[PyTree, Progress, Envelope]:
    """Choose the sizes, build the first envelope, and play rounds until there are enough draws."""
    block = backend.even(min(max(num_samples // 4, 4), backend.block_elements() // 8))
    num_tests = max(4, math.isqrt(block), block // 128)
    is_long = block >= 4096
    num_given = 0 if initial_points is None else len(initial_points)
    capacity = min(GRID + 4 * round(num_samples ** (1 / 3)), MAX_KNOTS) + num_given
    hull, num_evaluations, status = first_envelope(
        evaluate, low, high, initial_points, capacity=capacity, num_probes=8 if num_samples < 100 else 24
    )
    if initial_points is not None:
        hull = _refined(hull, evaluate(initial_points), num_given)

    tabulate = jax.jit(lambda hull: Table.of(pieces_of(hull), lists_owners=is_long))

    def play(key: Array, index: Array, state: State, is_running: Array) -> tuple[PackedRound, State]:
        hull, last, is_stale = state
        table: Table = (
            tabulate(hull)
            if last is None
            else loops.cond(in_any_run(is_stale), lambda: tabulate(hull), lambda: last)
        )
        verdicts, tested = _round(key, evaluate, hull, table, block, num_tests)
        tested = tested._replace(height=jnp.where(is_running, tested.height, jnp.nan))
        closer = _refined(hull, tested, min(num_tests // 4, 16))
        if is_long:
            is_stale = (
                (closer.num_knots > hull.num_knots) | (closer.low > hull.low) | (closer.high < hull.high)
            )
        return verdicts, State(closer, table if is_long else None, is_stale)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(tabulate, hull)) if is_long else None
    samples, progress, state = collect(
        key,
        play,
        State(hull, blank, jnp.bool_(True)),
        num_samples=num_samples,
        max_proposals=2 * num_samples + 10_000,
        status=status,
        num_evaluations=num_evaluations + num_given,
        usual_rounds=num_samples // block + 2,
        has_envelope=status & int(Status.NOT_CONVERGED) == 0,
    )
    return samples, progress, state.hull


def _round(
    key: Array,
    evaluate: Callable[[Array], Evaluations],
    hull: Envelope,
    table: Table,
    block: int,
    num_tests: int,
) -> tuple[PackedRound, Evaluations]:
    """Go through a stream of proposals, until it has given `block` draws or needed `num_tests` tests.

    The doubtful proposals fall at geometric gaps among the sure ones. So the block is filled with sure draws,
    and the doubtful ones that pass are written over them. Nothing has to be searched for or moved up.
    """
    first, second = noise.materialized_pairs(key, block + 2 * num_tests, hull.low.dtype)
    draws = table.sure_draws(first[:block], second[:block])
    test_words = jnp.concatenate([first[block:], second[block:]]).reshape(4, num_tests)

    x, piece, height = table.doubtful_proposals(test_words[:3])
    is_real = ~jnp.isnan(height)
    points = evaluate(jnp.where(is_real, jnp.clip(x, hull.low, hull.high), hull._points.x[0]))
    passes = jnp.log(height) <= (points.height - piece.height) - piece.upper * (points.x - piece.knot)

    # The round ends on its last test. To go on up to the next doubtful proposal would favour the squeeze.
    ends = jnp.cumsum(table.gaps(test_words[3]) + passes)
    places = jnp.minimum(ends - passes, block + 1).astype(jnp.int32)
    draws = (
        jnp.clip(draws, hull.low, hull.high).at[jnp.where(passes, places, block)].set(points.x, mode="drop")
    )
    misses = jnp.where(passes | (places >= block), block + 1, places)
    num_draws = jnp.minimum(ends[-1], block).astype(jnp.int32)
    return PackedRound(draws, num_draws, misses, num_tests, _flags(points, piece, is_real, table)), points


def _flags(points: Evaluations, piece: Pieces, is_real: Array, table: Table) -> Array:
    """Flag a log-density that leaves its bounds. A slight excess may be rounding, and keeps the draws."""
    rise, run = points.height - piece.height, points.x - piece.knot
    shortfall = jnp.where(jnp.isfinite(piece.lower), piece.lower * run - rise, 0.0)
    slack = tolerance(points.x, piece.height, piece.upper) + jnp.abs(piece.upper * run) / 128
    excess = jnp.where(is_real, jnp.maximum(rise - piece.upper * run, shortfall) - slack, 0.0)
    is_gross = excess > 20 * float(np.finfo(run.dtype).eps) ** (1 / 3)
    flags = flag(is_gross, Status.NOT_LOG_CONCAVE) | flag((excess > 0) & ~is_gross, Status.INACCURATE)
    flags |= flag(jnp.isnan(points.height), Status.NAN_DENSITY)
    return union(flags) | flag(jnp.any(jnp.isnan(table.mass)), Status.NOT_LOG_CONCAVE)


def _refined(hull: Envelope, points: Evaluations, count: int) -> Envelope:
    """Narrow the envelope by all of `points`, and make knots of the first `count` while there is room."""

    def add(carry: tuple[Array, Envelope]) -> tuple[Array, Envelope]:
        index, hull = carry
        return index + 1, with_knot(hull, jax.tree.map(lambda column: column[index], points))

    def has_more(carry: tuple[Array, Envelope]) -> Array:
        index, hull = carry
        return jnp.isinf(hull._points.x[-1]) & (index < count)

    start = (jnp.int32(0), narrowed(hull, points))
    return (add(start) if count == 1 else loops.while_loop(has_more, add, start, count))[1]
