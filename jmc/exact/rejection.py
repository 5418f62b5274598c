"""Rejection sampling in any dimension."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jmc.autodiff.rules import detached
from jmc.backend import IN_RANGE, in_any_run, loops, materialize, running_count, vmap_in_batches
from jmc.core.arguments import check_callable, check_number, check_size, scalar_valued
from jmc.core.status import Status, flag, union
from jmc.core.trees import PyTree
from jmc.distributions import adapter, noise
from jmc.distributions.adapter import DistributionLike
from jmc.exact.bound import check_bound, find_bound, slack
from jmc.exact.draws import Draws, draws_from
from jmc.exact.rounds import Progress, Round, block_size, check_budget, collect
from jmc.execution.compilation import sampler

LogDensity = Callable[[PyTree], Array]

# The target is evaluated in this many parts of a block, of which a squeeze leaves some out.
PARTS = 64


@sampler
def rejection_sample(
    key: Array,
    logdensity_fn: Callable[[PyTree], ArrayLike],
    proposal: DistributionLike,
    *,
    num_samples: int,
    log_bound: ArrayLike | None = None,
    log_squeeze_fn: Callable[[PyTree], ArrayLike] | None = None,
    max_proposals: int | None = None,
) -> Draws:
    """Draw exactly from a target p, given a proposal q with p <= M q.

    A proposal x is accepted if U M q(x) <= p(x), which happens with probability (integral of p) / M. The
    draws follow p restricted to the support of q.

    Args:
        key: A PRNG key.
        logdensity_fn: log p at one draw, an array or any pytree, up to a constant.
        proposal: The distribution q, with `sample` and `log_prob`.
        num_samples: How many draws.
        log_bound: log M. By default it is found by maximising log p - log q. Either way it is checked at
            every proposal and far into the tails; if it fails, the status is `BOUND_VIOLATED` and the draws
            are NaN.
        log_squeeze_fn: A cheap lower bound on `logdensity_fn`, with the same constant. Proposals that it
            accepts are not evaluated, but for a few that check it. NaN counts as -inf.
        max_proposals: The budget. If it runs out the status is `BUDGET_EXHAUSTED` and the missing draws are
            NaN. By default a run goes on while it accepts about one proposal in 10,000.

    Returns:
        `Draws`, whose `log_bound` is the bound that was used.

    >>> import jax, jmc
    >>> laplace = jmc.distributions.Laplace(0.0, 1.0)
    >>> draws = jmc.rejection_sample(jax.random.key(0), lambda x: -x * x / 2, laplace, num_samples=50_000)
    >>> print(f"{draws.log_bound:.1f} {draws.acceptance_rate:.2f} {draws.samples.std():.1f}")
    1.2 0.76 1.0

    Von Neumann (1951), Various techniques used in connection with random digits; Marsaglia (1977), The
    squeeze method for generating gamma variates.
    """
    logdensity = _log_valued("logdensity_fn", logdensity_fn)
    squeeze = None if log_squeeze_fn is None else _log_valued("log_squeeze_fn", log_squeeze_fn)
    adapter.check_distribution("proposal", proposal, "log_prob")
    num_samples = check_size("num_samples", num_samples)
    max_proposals = check_budget(max_proposals, num_samples)
    if log_bound is not None:
        check_number("log_bound", log_bound, is_finite=True)

    def run() -> tuple[PyTree, Progress, Array]:
        bound_key, loop_key = jax.random.split(key)
        size = block_size(adapter.draw_type(proposal), num_samples, max_proposals)
        num_evaluations: Array | int
        if log_bound is None:
            bound, status, num_evaluations = find_bound(bound_key, logdensity, proposal)
        else:
            bound = jnp.asarray(log_bound) * 1.0
            status, num_evaluations = check_bound(
                bound_key, logdensity, proposal, bound, min(max(size // 8, 32), 512)
            )
            status = jnp.where(jnp.isfinite(bound), status, int(Status.INVALID_PARAMETER))

        def play(key: Array, index: Array, *_: object) -> tuple[Round, None]:
            return _round(key, index, logdensity, squeeze, proposal, bound, size), None

        samples, progress, _ = collect(
            loop_key,
            play,
            None,
            num_samples=num_samples,
            max_proposals=max_proposals,
            status=status | adapter.status_of(proposal),
            num_evaluations=num_evaluations,
        )
        return samples, progress, bound

    (samples, progress, bound), _ = detached(run)
    return draws_from(samples, progress, logdensity, edges=adapter.edges(proposal), log_bound=bound)


def _round(
    key: Array,
    index: Array,
    logdensity: LogDensity,
    squeeze: LogDensity | None,
    proposal: DistributionLike,
    log_bound: Array,
    size: int,
) -> Round:
    """Propose a block, accept what lies under the target, and check that squeeze <= target <= envelope."""
    draw_key, height_key = jax.random.split(key)
    x = materialize(lambda: adapter.draw(proposal, draw_key, (size,)))
    log_q = jax.vmap(lambda point: adapter.log_density(proposal, point))(x)
    depth = materialize(lambda: noise.exponential(height_key, (size,), jnp.result_type(log_q, jnp.float32)))

    def is_under(height: Array) -> Array:
        return (height - log_bound) - log_q > -depth

    def is_over_envelope(height: Array) -> Array:
        return (height - log_bound) - log_q > slack(height, log_bound, log_q)

    num_evaluations: Array | int
    if squeeze is None:
        height, num_evaluations = vmap_in_batches(logdensity)(x), size
    else:
        lower = materialize(lambda: vmap_in_batches(squeeze)(x))
        # Where a squeeze is too high it may accept everything, so some of what it accepts is evaluated too.
        is_audited = jnp.arange(size) < jnp.where(index == 0, max(size // 16, 8), size // 256 + 1)
        is_needed = materialize(lambda: ~is_under(lower) | is_over_envelope(lower) | is_audited)
        height, num_evaluations = _evaluate_where(is_needed, logdensity, x, lower)

    flags = flag(is_over_envelope(height), Status.BOUND_VIOLATED) | flag(
        jnp.isnan(height), Status.NAN_DENSITY
    )
    flags |= flag(jnp.isnan(log_q) | (log_q == jnp.inf) & (height == jnp.inf), Status.NOT_FINITE)
    if squeeze is not None:
        known = jnp.where(jnp.isnan(height), -jnp.inf, height)
        flags |= flag(lower > known + slack(lower, known), Status.SQUEEZE_VIOLATED)
    return Round(x, is_under(height), num_evaluations, union(flags))


def _evaluate_where(
    is_needed: Array, logdensity: LogDensity, x: PyTree, otherwise: Array
) -> tuple[Array, Array]:
    """The log-density where it is needed and `otherwise` elsewhere, with the number of evaluations.

    A masked evaluation would cost as much as a full one. So the needed points are moved to the front, and a
    loop evaluates part after part until it has passed them.
    """
    size = len(is_needed)
    part = max(-(-size // PARTS), 2)
    rank = running_count(is_needed)
    padded = size + -size % part
    slots = jnp.where(is_needed, rank - 1, padded)
    order = jnp.zeros(padded + 1, jnp.int32).at[slots].set(jnp.arange(size, dtype=jnp.int32), **IN_RANGE)

    def evaluate_part(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        done, heights = carry
        chosen = jax.lax.dynamic_slice_in_dim(order, done, part)
        values = vmap_in_batches(logdensity)(jax.tree.map(lambda leaf: leaf[chosen], x))
        return done + part, jax.lax.dynamic_update_slice_in_dim(heights, values, done, 0)

    dtype = jax.eval_shape(jax.vmap(logdensity), x).dtype
    start = (jnp.int32(0), jnp.zeros(padded, dtype))
    _, heights = loops.while_loop(lambda carry: in_any_run(carry[0] < rank[-1]), evaluate_part, start)
    return jnp.where(is_needed, heights[rank - 1], otherwise), rank[-1] + -rank[-1] % part


def _log_valued(name: str, fn: Callable[[PyTree], ArrayLike]) -> LogDensity:
    """Check a log-density. An indicator would be read as the log-densities 0 and 1, so it is refused."""
    check_callable(name, fn)

    def checked(x: PyTree) -> ArrayLike:
        value = fn(x)
        if isinstance(value, bool) or getattr(value, "dtype", None) == jnp.bool_:
            raise TypeError(
                f"{name} must return a log-density, not a boolean. For a region use restricted_sample"
            )
        return value

    return scalar_valued(name, checked)
