"""Quantiles of weighted draws, and the error of a quantile."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.backend import accumulate
from jmc.core.results import Estimate, count_array
from jmc.core.status import Status, flag, union
from jmc.core.trees import PyTree, replace
from jmc.streaming.means import make_estimate, rounding, shaped_like

# An interval needs so many effective draws on each side of the quantile.
MIN_TAIL, Z = 15, 1.96
# A cumulative weight that is short of a level by so many roundings reaches it. Weights come from logarithms,
# and those of counts up to 10^7 are off by half as many in float32.
TIE_ROUNDINGS = 16


def weighted_quantiles(values: Array, log_weights: Array, levels: Array) -> Array:
    """Invert the weighted empirical CDF of each row of `values`; the result is (levels, outputs).

    `levels` may have that shape too. It is NaN for invalid weights, for a level outside [0, 1],
    and where a value that counts is NaN.
    """
    counts = log_weights > -jnp.inf
    weights = jnp.exp(log_weights - jnp.max(log_weights))

    def of_row(row: Array, levels: Array) -> Array:
        # NaN sorts last, which puts the draws that do not count out of reach.
        ordered, ordered_weights = jax.lax.sort(
            (jnp.where(counts, row, jnp.nan), weights), num_keys=1, is_stable=False
        )
        cumulative, last = accumulate(jnp.add, ordered_weights), jnp.sum(counts) - 1
        goals = levels * cumulative[-1]
        places = jnp.minimum(jnp.searchsorted(cumulative, goals), last)
        # A level on a step of the CDF belongs to the value below, whichever way it was rounded. Among very
        # many draws the roundings span whole steps, so the slack is also held to a small part of one.
        slack = jnp.minimum(np.finfo(goals.dtype).eps * TIE_ROUNDINGS * goals, ordered_weights[places] / 16)
        before = jnp.maximum(places - 1, 0)
        places = jnp.where(goals - cumulative[before] <= slack, before, places)
        places = jnp.where(levels == 1, last, places)
        is_valid = jnp.isfinite(cumulative[-1]) & ~jnp.isnan(ordered[last]) & (levels >= 0) & (levels <= 1)
        return jnp.where(is_valid, ordered[places], jnp.nan)

    return jax.vmap(of_row, (0, 1 if levels.ndim == 2 else None), 1)(values, levels)


def quantile_estimate(
    value: Array,
    shifted: Callable[[float], Array],
    table: Array,
    levels: Array,
    *,
    output: PyTree,
    ess: Array,
    fewest: Array,
    status: Array,
    df: float,
) -> Estimate:
    """Woodruff's error bar: an interval for the CDF at the quantile, carried back through the sample's.

    Args:
        value: The quantiles, of shape (levels, outputs).
        shifted: Those at the levels plus so many standard errors of the CDF.
        table: The values, of shape (outputs, draws).
        levels: The user's q.
        output: The shapes and types of the function's output.
        ess: How many independent draws would give that standard error.
        fewest: How many effective draws lie on the emptier side.
        status: Flags to pass on.
        df: The degrees of freedom of that standard error.
    """
    fixed = jax.lax.stop_gradient(value)
    below, above = fixed - shifted(-Z), shifted(Z) - fixed
    # At an atom the whole error may be on one side, and the interval must not just miss the next.
    is_atom = jnp.sum(table[None] == fixed[..., None], axis=2) > 1 + jnp.sqrt(fewest)
    stderr = jnp.where(is_atom, 1.005 * jnp.maximum(below, above), (below + above) / 2) / Z
    diagnosis = flag(fewest < MIN_TAIL, Status.LOW_ESS) | flag(
        ~jnp.isfinite(fixed + stderr), Status.NOT_FINITE
    )
    diagnosis |= flag(_is_rounded_count(fixed, stderr, output), Status.INACCURATE)
    value, stderr, ess = (x.reshape(*levels.shape, -1) for x in (value, stderr, ess))
    estimate = make_estimate(
        *(value, stderr, jnp.ones_like(stderr)),
        output=output,
        num_samples=count_array(table.shape[1]),
        status=status,
        diagnosis=union(diagnosis),
        df=df,
    )
    return replace(estimate, ess=shaped_like(output)(ess))


def _is_rounded_count(value: Array, stderr: Array, output: PyTree) -> Array:
    """Which quantiles are of integers too large for a float to hold, by more than their error bar allows."""
    leaves = jax.tree.leaves(output)
    is_whole = np.repeat([jnp.issubdtype(x.dtype, jnp.integer) for x in leaves], [x.size for x in leaves])
    has_gaps = abs(value) >= 2 / np.finfo(value.dtype).eps
    return jnp.logical_and(is_whole[None], has_gaps & (stderr < rounding(value)))
