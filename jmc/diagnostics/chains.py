"""Convergence diagnostics for Markov chains, on arrays of shape (chain, draw, ...) or pytrees of them.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization,
folding, and localization: an improved R-hat for assessing convergence of MCMC".
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jmc import backend
from jmc.backend import accumulate, map_in_batches
from jmc.core.arguments import check_choice, check_size
from jmc.core.known import is_known
from jmc.core.trees import PyTree, as_float, centered

MIN_DRAWS = 4


def rhat(x: PyTree) -> PyTree:
    """The rank-normalised split R-hat: near 1 when the chains agree in location and in spread.

    Args:
        x: Draws of shape (chain, draw, ...), at least four a chain. One chain is compared with itself.

    >>> import jax.numpy as jnp, jmc
    >>> bool(jmc.diagnostics.rhat(jnp.arange(100.0)[None]) > 2)
    True
    """
    return _each_quantity(_rank_rhat, x)


def nested_rhat(x: PyTree, num_superchains: int) -> PyTree:
    """R-hat for many short chains, which may hold as little as one draw each.

    It is sqrt(1 + B / W), where B is the variance between the means of superchains and W the variance within
    one. See Margossian, Hoffman, Sountsov, Riou-Durand, Vehtari and Gelman (2024), "Nested R-hat".

    Args:
        x: Draws of shape (chain, draw, ...).
        num_superchains: The chains form this many equal groups of neighbours. Those of a group must share
            a start, and the groups' starts must be dispersed.
    """
    groups = check_size("num_superchains", num_superchains, minimum=2)

    def nested(x: Array) -> Array:
        if x.shape[0] % groups or x.size == groups:
            raise ValueError(
                f"num_superchains={groups} must divide the {x.shape[0]} chains into groups of 2 or more draws"
            )
        x = _standardize(x)[0].reshape(groups, -1, x.shape[1])
        means = x.mean(axis=2)
        between_chains = means.var(axis=1, ddof=1).mean() if x.shape[1] > 1 else 0.0
        within_chains = x.var(axis=2, ddof=1).mean() if x.shape[2] > 1 else 0.0
        return jnp.sqrt(1 + means.mean(axis=1).var(ddof=1) / (between_chains + within_chains))

    return _each_quantity(nested, x, min_draws=1)


def ess(x: PyTree, method: str = "bulk") -> PyTree:
    """The effective sample size of all chains together; NaN if no chain ever moves.

    Args:
        x: Draws of shape (chain, draw, ...), at least four a chain.
        method: "bulk" for the rank-normalised draws, "tail" for the worse of the 5% and 95% quantiles, or
            "mean" for the draws as they are.

    >>> import jax, jmc
    >>> independent = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> bool(jmc.diagnostics.ess(independent) > 3000)
    True
    """
    check_choice("method", method, _ESS)
    return _each_quantity(_ESS[method], x)


def mcse(x: PyTree) -> PyTree:
    """The Monte Carlo standard error of the mean of all draws, allowing for autocorrelation.

    Args:
        x: Draws of shape (chain, draw, ...), at least four a chain.
    """
    return _each_quantity(_mcse, x)


def autocorrelation(x: PyTree) -> PyTree:
    """Each chain's autocorrelation at lags 0, 1, ..., along the draw axis.

    Args:
        x: Draws of shape (chain, draw, ...).
    """
    by_quantity = _each_quantity(_autocorrelation, x, min_draws=2)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, (-2, -1), (0, 1)), by_quantity)


def split_rhat(x: Array) -> Array:
    """As `rhat`, on the draws and their distances from the mean instead of ranks, which saves two sorts.

    Args:
        x: One quantity's draws, of shape (chain, draw), shifted and scaled into [-1, 1].
    """
    halves = _split(x)
    mean = _center(halves)[1].mean()
    return jnp.fmax(_rhat(halves), _rhat(jnp.abs(halves - mean)))


def split_ess(x: Array) -> Array:
    """The effective size for the mean of one quantity's draws, given as to `split_rhat`."""
    return _ess(_split(x))


def map_quantities(statistic: Callable[[Array], PyTree], x: Array) -> PyTree:
    """Map `statistic` over `x`, of shape (quantity, chain, draw), in batches that bound memory."""
    return map_in_batches(statistic, x, max(1, 2**22 // (x.shape[1] * x.shape[2])))


def _each_quantity(statistic: Callable[[Array], Array], draws: PyTree, min_draws: int = MIN_DRAWS) -> PyTree:
    """Apply `statistic`, a function of a (chain, draw) array, to every scalar quantity in `draws`."""
    if isinstance(draws, list) and not any(isinstance(row, Array | np.ndarray | dict) for row in draws):
        draws = np.asarray(draws) if is_known(draws) else jnp.asarray(draws)

    def apply(x: Array) -> Array:
        if x.ndim < 2 or x.shape[0] < 1 or x.shape[1] < min_draws:
            raise ValueError(
                f"x must have shape (chain, draw, ...) with at least {min_draws} draws; got shape {x.shape}"
            )
        return jnp.asarray(_jitted_over_quantities(statistic, jax.lax.stop_gradient(x)))

    return jax.tree.map(apply, as_float(jax.tree.map(lambda x: centered(x, (0, 1)), draws)))


def _over_quantities(statistic: Callable[[Array], Array], x: Array) -> Array:
    def guarded(x: Array) -> Array:
        return jnp.where(jnp.any(jnp.isnan(x)), jnp.nan, statistic(x))

    quantities = jnp.moveaxis(x.reshape(*x.shape[:2], -1), -1, 0)
    values = map_quantities(guarded, quantities)
    return jnp.reshape(values, x.shape[2:] + values.shape[1:])


_jitted_over_quantities = jax.jit(_over_quantities, static_argnums=0)


def _standardize(x: Array) -> tuple[Array, Array]:
    """Shift and scale `x` into [-1, 1], where squares neither cancel nor overflow. Also return the scale."""
    x = x - x[0, -1]
    scale = jnp.max(jnp.abs(x))
    return x / jnp.where(scale > 0, scale, 1), scale


def _split(x: Array) -> Array:
    """Each chain's two halves as chains of their own, without the middle draw of an odd number."""
    half = x.shape[1] // 2
    if x.shape[1] % 2:
        x = jnp.concatenate([x[:, :half], x[:, -half:]], axis=1)
    return x.reshape(-1, half)


def _center(x: Array) -> tuple[Array, Array]:
    """Each draw less its chain's mean, which is exactly 0 in a chain that never moves; and those means."""
    shifted = x - x[:, :1]
    offsets = shifted.mean(axis=1)
    return shifted - offsets[:, None], x[:, 0] + offsets


def _normal_scores(x: Array) -> tuple[Array, Array]:
    """The normal quantile of each draw's rank, which ties share; and the draws in rising order."""
    size = x.size
    index = jnp.arange(size, dtype=jnp.int32)
    ordered, origin = jax.lax.sort((x.ravel(), index), num_keys=1, is_stable=False)
    changes = ordered[1:] != ordered[:-1]
    below = accumulate(jnp.maximum, jnp.where(jnp.append(True, changes), index, 0))
    above = accumulate(jnp.maximum, jnp.where(jnp.append(True, changes[::-1]), index, 0))[::-1]
    # Counting from the nearer end keeps the upper tail as fine as the lower one in float32.
    rank = jnp.minimum(below, above).astype(x.dtype) + (size - below - above + 1).astype(x.dtype) / 2
    scores = ndtri((rank - 3 / 8) / (size + 1 / 4)) * jnp.where(below <= above, 1, -1)
    return jnp.zeros_like(scores).at[origin].set(scores, unique_indices=True).reshape(x.shape), ordered


def _rhat(x: Array) -> Array:
    n = x.shape[1]
    deviations, means = _center(x)
    within = jnp.sum(deviations**2) / (len(x) * (n - 1))
    return jnp.sqrt(means.var(ddof=1) / within + (n - 1) / n)


def _rank_rhat(x: Array) -> Array:
    halves = _split(x)
    scores, ordered = _normal_scores(halves)
    low, high = ordered[halves.size // 2 - 1], ordered[halves.size // 2]
    folded = jnp.abs(halves - (low + high) / 2)
    if x.dtype == jnp.float32:  # the same order, but rounding the median cannot untie the two middle draws
        folded = jnp.maximum(halves - high, low - halves)
    value = jnp.fmax(_rhat(scores), _rhat(_normal_scores(folded)[0]))
    return jnp.where(jnp.all(x == x[0, 0]), jnp.nan, value)


def _autocovariance(deviations: Array, *, pooled: bool) -> Array:
    """Each chain's autocovariance at every lag, or the mean of them, as the inverse of its periodogram."""
    n = deviations.shape[1]
    length = min(2 * odd << (-(-n // odd) - 1).bit_length() for odd in (1, 3, 5))  # padded, to small factors

    def by_fft(x: Array) -> Array:
        spectrum = jnp.fft.rfft(x, length)
        power = (spectrum * spectrum.conj()).real / n
        return jnp.fft.irfft(power.mean(axis=0) if pooled else power, length)[..., :n]

    return backend.with_fft(by_fft, deviations)


def _autocorrelation(x: Array) -> Array:
    covariance = _autocovariance(_center(_standardize(x)[0])[0], pooled=False)
    return covariance / covariance[:, :1]


def _ess(x: Array) -> Array:
    """The effective size of split chains, by Geyer's initial monotone sequence."""
    n = x.shape[1]
    deviations, means = _center(x)
    covariance = _autocovariance(deviations, pooled=True)
    within = covariance[0] * n / (n - 1)
    rho = 1 - (within - covariance) / (covariance[0] + means.var(ddof=1))
    rho = jnp.where(np.arange(n) == 0, 1.0, rho)

    # Sum pairs of lags until a pair is not positive, and never let a pair exceed the one before it.
    num_pairs = max((n - 1) // 2, 1)
    even_lags = rho[: 2 * num_pairs : 2]
    pairs = even_lags + rho[1 : 2 * num_pairs : 2]
    monotone = jax.lax.cummin(pairs)
    is_summed = (monotone > 0) & (np.arange(num_pairs) < num_pairs - 1)
    total, stop = backend.sums(jnp.where(is_summed, monotone, 0), is_summed)
    last, last_pair = backend.look_up(even_lags, stop), backend.look_up(pairs, stop)
    last = jnp.where((last > 0) | (last_pair >= 0), last, 0)
    time = jnp.maximum(2 * total - 1 + last, 1 / math.log10(x.size))
    return jnp.where(within > 0, x.size / time, jnp.nan)


def _bulk_ess(x: Array) -> Array:
    return _ess(_normal_scores(_split(x))[0])


def _mean_ess(x: Array) -> Array:
    return split_ess(_standardize(x)[0])


def _tail_ess(x: Array) -> Array:
    # The same draws lie below the interpolated quantile as below the lower of its two neighbours.
    low, high = jnp.sort(x.ravel())[np.floor(np.array([0.05, 0.95]) * (x.size - 1)).astype(int)]
    return jnp.fmin(*(_ess(_split((x <= quantile).astype(x.dtype))) for quantile in (low, high)))


def _mcse(x: Array) -> Array:
    x, scale = _standardize(x)
    return scale * x.std(ddof=1) / jnp.sqrt(split_ess(x))


_ESS = {"bulk": _bulk_ess, "tail": _tail_ess, "mean": _mean_ess}
