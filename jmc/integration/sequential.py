"""Expectations watched as the draws come in. `stream` can neither keep a history nor stop early."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jmc import backend
from jmc.autodiff.rules import detached, no_gradient
from jmc.backend import loops
from jmc.core.arguments import check_choice, check_size, require
from jmc.core.positions import flat_like
from jmc.core.results import Estimate, count_array
from jmc.core.status import Status, flag
from jmc.core.trees import PyTree, replace
from jmc.distributions.adapter import DistributionLike
from jmc.execution.compilation import sampler
from jmc.integration.estimator import Estimator, Summary, invalid_if
from jmc.streaming.blocks import Blocks, emptied, merged
from jmc.streaming.pareto_tail import MIN_HITS, kish_ess


@sampler
def running_expectation(
    key: Array,
    fn: Callable[[PyTree], PyTree],
    dist: DistributionLike,
    *,
    num_samples: int,
    num_points: int = 50,
    method: str = "iid",
    control: tuple[Callable[[PyTree], PyTree], PyTree] | None = None,
) -> Estimate:
    """The estimate of E[fn(X)] after ever more of one stream of draws, for a convergence plot.

    Args:
        key: A PRNG key.
        fn: A function of one draw that returns an array or a pytree.
        dist: The distribution of X.
        num_samples: How many draws there are at the last point.
        num_points: How many points, evenly spaced in the log of the draws, from about 32 draws on. There are
            fewer if there are not so many different counts.
        method: As for `expectation`.
        control: As for `expectation`.

    Returns:
        An `Estimate` with a leading axis of points. Its `interval()` is a band that covers at each point
        taken alone, and its `status`, which has no such axis, is that of the whole run.

    >>> import jax, jmc
    >>> normal = jmc.distributions.Normal(0.0, 1.0)
    >>> path = jmc.running_expectation(jax.random.key(0), abs, normal, num_samples=3200, num_points=3)
    >>> print(path.num_samples)
    [  32  320 3200]
    """
    estimator = Estimator(key, fn, dist, num_samples, method, control)
    ends = _log_spaced(-(-32 // estimator.width), estimator.num_rows, check_size("num_points", num_points))
    # A block never straddles a point, so each point wastes part of one.
    size = backend.even(min(estimator.max_rows, -(-estimator.num_rows // len(ends))))
    lengths = np.diff(ends, prepend=0)
    last_blocks = np.cumsum(-(-lengths // size)) - 1
    first_blocks = np.concatenate([[0], last_blocks[:-1] + 1])
    last_sizes = (lengths - 1) % size + 1
    tables = [
        jnp.asarray(x.astype(np.uint32)) for x in (first_blocks, last_blocks, last_sizes, ends - lengths)
    ]

    def point_of(index: Array) -> Array:
        return jnp.sum(tables[1] < index)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def block(index: Array) -> Summary:
        first_block, last_block, last_size, first_row = (table[point_of(index)] for table in tables)
        is_real = (index < last_block) | (jnp.arange(size, dtype=jnp.uint32) < last_size)
        return estimator.block(index, first_row + (index - first_block) * size, size, is_real)

    def step(carry: tuple[Summary, Summary], index: Array) -> tuple[tuple[Summary, Summary], None]:
        so_far = merged(carry[0], block(index))
        history = jax.tree.map(lambda old, new: old.at[point_of(index)].set(new), carry[1], _moments(so_far))
        return (so_far, history), None

    empty = emptied(block(jnp.uint32(0)))
    history = jax.tree.map(lambda leaf: jnp.zeros((len(ends), *leaf.shape), leaf.dtype), _moments(empty))
    (total, history), _ = loops.scan(
        step, (empty, history), jnp.arange(last_blocks[-1] + 1, dtype=jnp.uint32)
    )
    status = estimator.flags(total)
    counts = jnp.asarray(ends * estimator.width, count_array(num_samples).dtype)
    path: Estimate = jax.vmap(lambda summary, n: estimator.estimate(summary, n, status, None))(
        history, counts
    )
    return replace(path, status=path.status[-1])


def _log_spaced(first: int, last: int, count: int) -> NDArray[np.int64]:
    """At most `count` different integers that end at `last`."""
    return np.unique(np.rint(np.geomspace(last, min(first, last), count)).astype(np.int64))


def _moments(summary: Summary) -> Summary:
    return summary._replace(average=replace(summary.average, extremes=None), bias=None)


@sampler
def expectation_until(
    key: Array,
    fn: Callable[[PyTree], PyTree],
    dist: DistributionLike,
    *,
    stderr: PyTree,
    max_samples: int,
    relative: bool = False,
    method: str = "iid",
    control: tuple[Callable[[PyTree], PyTree], PyTree] | None = None,
) -> Estimate:
    """Estimate E[fn(X)], drawing block after block until the standard error is at most `stderr`.

    The loop does not stop on an error that rests on a few hits of a rare event, or on none. If the budget
    runs out first, the estimate is kept and flagged `BUDGET_EXHAUSTED`. The value has no derivative.

    Args:
        key: A PRNG key.
        fn: A function of one draw that returns an array or a pytree.
        dist: The distribution of X.
        stderr: The standard error wanted of every output: one number, or a pytree like the output.
        max_samples: The budget of draws.
        relative: Whether `stderr` is a fraction of the estimate's magnitude.
        method: "iid" or "antithetic". An error from a few replicates is too noisy to stop on.
        control: As for `expectation`.

    >>> import jax, jmc
    >>> normal = jmc.distributions.Normal(0.0, 1.0)
    >>> estimate = jmc.expectation_until(jax.random.key(0), abs, normal, stderr=1e-3, max_samples=10**8)
    >>> print(f"{estimate.value:.2f}", estimate.stderr <= 1e-3, estimate.num_samples < 400_000)
    0.80 True True

    Reference: Chow and Robbins (1965), On the asymptotic theory of fixed-width sequential confidence
    intervals for the mean.
    """
    check_choice("method", method, ("iid", "antithetic"))
    check_size("max_samples", max_samples, 2)

    def run() -> Estimate:
        estimator = Estimator(key, fn, dist, max_samples, method, control)
        wanted = flat_like("stderr", stderr, estimator.output)
        require(lambda x: x > 0, "stderr must be positive", stderr=wanted)
        is_valid = jnp.all(wanted > 0)
        blocks = Blocks.of(estimator.num_rows, min(estimator.max_rows, backend.block_elements() // 32))

        def block(index: Array) -> Summary:
            return estimator.block(index, index * blocks.size, blocks.size, blocks.is_real(index))

        def is_met(summary: Summary) -> Array:
            target = wanted * jnp.abs(summary.average.moments.mean) if relative else wanted
            return jnp.all((estimator.stderr(summary) <= target) & _has_enough_terms(summary))

        def should_continue(carry: tuple[Array, Summary]) -> Array:
            index, summary = carry
            is_hopeless = ~is_valid | ~jnp.all(jnp.isfinite(summary.average.moments.mean))
            return (index < blocks.count) & ~is_hopeless & ~is_met(summary)

        def step(carry: tuple[Array, Summary]) -> tuple[Array, Summary]:
            return carry[0] + 1, merged(carry[1], block(carry[0]))

        index, summary = loops.while_loop(
            should_continue, step, (jnp.uint32(0), emptied(block(jnp.uint32(0))))
        )
        budget = count_array(estimator.num_rows * estimator.width)
        used = jnp.where(
            index < blocks.count, index.astype(budget.dtype) * blocks.size * estimator.width, budget
        )
        status = estimator.flags(summary) | flag(
            (index == blocks.count) & ~is_met(summary), Status.BUDGET_EXHAUSTED
        )
        estimate = estimator.estimate(summary, used, status, estimator.num_rows)
        return invalid_if(~is_valid, estimate)

    estimate, inputs = detached(run)
    message = (
        "expectation_until has no derivative, as its number of draws depends on them. "
        "Pass its num_samples to jmc.expectation and differentiate that"
    )
    return replace(estimate, value=no_gradient(estimate.value, inputs, message))


def _has_enough_terms(summary: Summary) -> Array:
    """Whether each output's variance rests on enough terms, judged without sorting them."""
    extremes = summary.average.extremes
    assert extremes is not None
    # The misses of a rare event add up to as much as its hits, which makes this four times the hits at most.
    enough = min(4 * MIN_HITS, extremes.sizes.shape[1] / 4)
    return ~summary.average.is_constant & (kish_ess(extremes.sizes) > enough)
