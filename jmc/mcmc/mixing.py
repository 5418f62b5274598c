"""The error of a mean over chains, and whether the chains have mixed well enough for it to hold."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmc.core.status import Status, flag, union
from jmc.diagnostics.chains import MIN_DRAWS, map_quantities, split_ess, split_rhat
from jmc.streaming.means import rounding
from jmc.streaming.pareto_tail import MAX_SHAPE, Extremes

MAX_RHAT = 1.1
MIN_ESS = 100
# An event of probability p has had about p ESS separate visits, and needs this many.
MIN_VISITS = 8
# The skewness of a mean is the draws' skewness over sqrt(ESS). By Cochran's rule, a mean is close to normal
# while its skewness is below this.
NORMAL_SKEWNESS = 0.2
# Up to this skewness of the mean, a wider error bar is enough if the draws' variance is finite.
MAX_SKEWNESS = 0.3
# The standard error is multiplied by 1 + WIDENING * the mean's skewness. Edgeworth's series gives 0.74 for a
# 95% interval. That is doubled, since a run that has seen too little of the tail underestimates the skewness.
WIDENING = 1.5
# From this many chains on, the spread of their means gives the error, whatever the autocorrelation.
MANY_CHAINS = 16
# Chains too short for R-hat count as mixed if their first and last draws are less correlated than this.
MAX_MEMORY = 0.25
# The chance that settled chains are taken to drift, over all columns together.
DRIFT_ALARMS = 0.002
# A column that varies by no more than so many floats is a constant, such as the length of a unit vector.
CONSTANT_FLOATS = 4


class Errors(NamedTuple):
    """For each column, the error of its mean, the spread of its draws and its flags."""

    stderr: Array
    deviation: Array
    flags: Array
    df: float

    @property
    def status(self) -> Array:
        """The flags of all columns."""
        return union(self.flags)


def errors(columns: Array, num_chains: int) -> Errors:
    """The errors of the means of `columns`, whose rows are `num_chains` chains laid end to end."""
    stderr, deviation, skewness, flags = _each_column(columns, num_chains)
    is_skewed = skewness > NORMAL_SKEWNESS
    is_heavy = (skewness > MAX_SKEWNESS) | _has_infinite_variance(columns, deviation, is_skewed)
    flags |= flag(is_heavy & (flags == 0), Status.HEAVY_TAILS)
    df = num_chains - 1.0 if num_chains >= MANY_CHAINS else math.inf
    return Errors(stderr * (1 + WIDENING * skewness), deviation, flags, df)


def flags_of_any(columns: Array, num_chains: int) -> Array:
    """`NOT_MIXED` if any column has not mixed."""
    *_, flags = _each_column(columns, num_chains)
    return union(flags) & int(Status.NOT_MIXED)


def _each_column(columns: Array, num_chains: int) -> tuple[Array, ...]:
    """The four results of `_column_errors`, each with an axis of columns."""
    num_columns = columns.shape[1]
    draws = columns.T.reshape(num_columns, num_chains, -1)
    return tuple(map_quantities(lambda x: _column_errors(x, num_columns), draws))


def _has_infinite_variance(columns: Array, deviation: Array, is_suspect: Array) -> Array:
    """For each suspect column, whether it fails the test of tails that independent draws must pass."""
    count = len(columns)
    centred = columns.T - columns.mean(axis=0)[:, None]
    flags = Extremes.of(centred, count).flags(count, deviation * math.sqrt(count), is_suspect, MAX_SHAPE)
    return (flags & int(Status.HEAVY_TAILS)) != 0


def _column_errors(x: Array, num_columns: int) -> tuple[Array, Array, Array, Array]:
    """Judge one column, of shape (chain, draw).

    Returns:
        The standard error, the standard deviation, the skewness that a long tail gives the mean, and flags.
    """
    num_chains, num_draws = x.shape
    spacing = rounding(x[0, 0])
    x = x - x[0, 0]
    unit = jnp.max(jnp.abs(x))
    is_constant = unit <= CONSTANT_FLOATS * spacing
    x /= jnp.where(is_constant, 1, unit)
    centred = x - x.mean()
    distances = jnp.abs(centred)
    deviation = jnp.sqrt(jnp.sum(distances**2) / (x.size - 1))

    is_long = num_draws >= MIN_DRAWS
    is_mixed = split_rhat(x) < MAX_RHAT if is_long else jnp.zeros_like(is_constant)
    if num_chains >= MANY_CHAINS:
        stderr = x.mean(axis=1).std(ddof=1) / math.sqrt(num_chains)
        if num_draws > 1:
            is_mixed = (is_mixed | _has_forgotten(x)) & ~_drifts(x, DRIFT_ALARMS / num_columns)
    else:
        stderr = deviation / jnp.sqrt(split_ess(x)) if is_long else jnp.full_like(unit, jnp.nan)
    # For an indicator this is p (1 - p), and for a normal 0.16.
    rarity = (distances.mean() / (2 * deviation)) ** 2
    is_few = ~(deviation**2 >= jnp.maximum(MIN_ESS, MIN_VISITS / rarity) * stderr**2)
    # An indicator's squared skewness is about 1 / rarity. Any more than that comes from a long tail.
    excess = (jnp.mean(centred**3) / deviation**3) ** 2 - 1 / rarity
    skewness_of_mean = jnp.where((excess > 0) & ~is_constant, jnp.sqrt(excess) * stderr / deviation, 0)
    flags = jnp.where(is_mixed, flag(is_few, Status.LOW_ESS), int(Status.NOT_MIXED))
    flags = jnp.where(is_constant, int(Status.NO_VARIATION), jnp.where(jnp.isfinite(unit), flags, 0))
    return jnp.where(is_constant, unit, stderr * unit), deviation * unit, skewness_of_mean, flags


def _has_forgotten(x: Array) -> Array:
    """Whether, beyond sampling error, where a chain ends says little of where it began."""
    first, last = (draws - draws.mean() for draws in (x[:, 0], x[:, -1]))
    correlation = jnp.mean(first * last) / (first.std() * last.std())
    # With this margin, chains that have exactly MAX_MEMORY are caught 93% of the time.
    return correlation + 1.5 / math.sqrt(len(x)) < MAX_MEMORY


def _drifts(x: Array, level: float) -> Array:
    """A t test at `level`, across chains, of the change from a chain's first quarter to its second half."""
    changes = x[:, x.shape[1] // 2 :].mean(axis=1) - x[:, : max(x.shape[1] // 4, 1)].mean(axis=1)
    return is_significant(changes, level)


def is_significant(changes: Array, level: float) -> Array:
    """Whether a t test at `level` finds that these changes, one for each chain, do not have the mean 0."""
    from scipy import special  # slow to load

    limit = float(-special.stdtrit(len(changes) - 1, level / 2))
    return jnp.abs(changes.mean()) > limit * changes.std(ddof=1) / math.sqrt(len(changes))
