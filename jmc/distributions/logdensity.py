"""Numerical inversion of any one-dimensional log-density."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmc.autodiff.closure import Closure
from jmc.autodiff.jumps import Jumps
from jmc.autodiff.rules import straight_through
from jmc.core.arguments import check_bounds, check_size, require, scalar_valued
from jmc.core.status import Status, flag
from jmc.core.trees import replace
from jmc.distributions import cells
from jmc.distributions.base import BOUND, POSITIVE, REAL, Parameter, checked_floats, nan_unless
from jmc.distributions.discrete import running_total
from jmc.distributions.special import is_double
from jmc.distributions.tabulated import Tabulated
from jmc.execution.compilation import compiled


def from_logdensity(
    logdensity_fn: Callable[[Array], ArrayLike],
    low: ArrayLike = -math.inf,
    high: ArrayLike = math.inf,
    *,
    points: Parameter = (),
    num_cells: int | None = None,
    tolerance: ArrayLike | None = None,
) -> Tabulated:
    """The distribution with density proportional to exp(logdensity_fn(x)) on [low, high].

    The density is integrated on an adaptive grid, and the inverse of its CDF is interpolated by a polynomial
    in each cell (Derflinger, Hörmann and Leydold, 2010). It may have many modes, heavy tails, jumps, and
    poles at the bounds or at 0. A draw is a table look-up, and does not evaluate `logdensity_fn`.

    Draws are differentiable in the bounds and in what `logdensity_fn` closes over, as dx = -dF(x) / f(x).
    That estimator fails if a valley is 10,000 times lower than the modes on both sides, and is then NaN.

    Args:
        logdensity_fn: The log-density of one number, up to a constant; -inf outside the support.
        low: The lower end of the support.
        high: The upper end of the support.
        points: Places that the grid must include. Every peak that the first grid shows is followed up, but
            a narrow spike on a broad base can go unseen, and no error estimate can tell.
        num_cells: The size of the table, a power of two. By default 1,024, or 2,048 in float64.
        tolerance: The `error` above which `INACCURATE` is set. By default 1e-4, or 1e-9 in float64.

    Returns:
        A distribution with `sample`, `log_prob`, `cdf`, `sf`, `icdf` and `isf`, and the attributes `error`,
        `log_normalizer` and `status`. Its draws are NaN if the density is nowhere positive or not integrable.

    >>> import jmc
    >>> dist = jmc.check(jmc.distributions.from_logdensity(lambda x: -x**4))
    >>> print(f"{dist.cdf(1.0):.4f} {dist.log_normalizer:.4f}")
    0.9660 0.5949
    """
    low, high = checked_floats({"low": BOUND, "high": BOUND}, {"low": low, "high": high}).values()
    if low.ndim or high.ndim:
        raise ValueError(f"low and high must each be one number; got shapes {low.shape} and {high.shape}")
    check_bounds(low, high)
    size = (
        (2048 if is_double(low) else 1024) if num_cells is None else check_size("num_cells", num_cells, 256)
    )
    if size & (size - 1):
        raise ValueError(f"num_cells must be a power of two; got {size}")
    hints = checked_floats({"points": REAL}, {"points": points}, low.dtype)["points"]
    if hints.size > size // 32:
        raise ValueError(f"points may hold at most num_cells / 32 = {size // 32} numbers; got {hints.size}")
    tolerance = (1e-9 if is_double(low) else 1e-4) if tolerance is None else tolerance
    require(POSITIVE.holds, "tolerance must be positive", tolerance=tolerance)
    logdensity = Closure.of(scalar_valued("logdensity_fn", logdensity_fn), low.dtype)
    table = compiled(_tabulate, (low, high, hints, jnp.asarray(tolerance)), logdensity, size)
    return replace(table, _logdensity=logdensity)


def _tabulate(arguments: tuple[Array, ...], logdensity_fn: Callable[[Array], Array], size: int) -> Tabulated:
    """All but the density itself, which is a function and so no result of a program."""
    low, high, points, tolerance = arguments
    logdensity = Closure.of(logdensity_fn, low.dtype)
    fixed, bounds, points = jax.lax.stop_gradient((logdensity, jnp.stack([low, high]), points))
    ends = _working_ends(bounds)
    edges = cells.partition(lambda x: _evaluate(fixed, x), ends[0], ends[1], points.ravel(), size)
    x = cells.nodes(edges[:-1], edges[1:])
    values, is_undefined, mode = _evaluate_safely(logdensity, x)
    values = _without_derivative_across_jumps(values, x, logdensity)
    fit, widths = cells.fit(x, values), jnp.diff(edges)

    shift = jnp.max(fit.top + jnp.log(widths))
    areas = jnp.exp(jnp.where(widths > 0, fit.top - shift, -jnp.inf)) * widths * fit.mean
    # A cell of no width at each end holds the mass beyond it, and the mass that a moving bound sweeps in.
    remote = _remote_masses(fixed, bounds, ends, shift)
    outside = remote + _swept_masses(logdensity, jnp.stack([low, high]), ends, mode, shift)
    kept = jnp.where(jnp.any(values == -jnp.inf, axis=0), 0.0, areas)
    masses = jnp.concatenate([outside[:1], kept, outside[1:]])
    is_valid, is_empty = (low < high) & jnp.all(jnp.isfinite(points)), ~(jnp.sum(kept) > 0)
    total = nan_unless(is_valid & ~is_empty & jnp.all(jnp.isfinite(remote)), jnp.sum(masses))
    masses = masses / total
    before, after = jnp.pad(running_total(jnp.stack([masses, masses[::-1]]))[:, :-1], ((0, 0), (1, 0)))

    # Signed errors, so that noise in the log-density cancels here as it does in the CDF.
    drift = jnp.cumsum(areas * fit.quadrature_error)
    # Remote mass is drawn at the end. That is mere rounding only where no float lies between end and bound.
    guessed = jnp.sum(remote * jnp.where(jnp.isinf(bounds) | (bounds == 0), 1.0, 0.01))
    error = (
        jnp.max(jnp.abs(drift - drift[-1] * before[2:])) + jnp.max(areas * fit.inversion_error) + guessed
    ) / total
    error = jax.lax.stop_gradient(error) + 2 * np.finfo(error.dtype).eps
    tails = jnp.minimum(before[2:], after[::-1][:-2])  # the smaller tail that includes each cell
    status = (
        flag(is_empty, Status.ZERO_WEIGHTS)
        | flag(~(error <= tolerance), Status.INACCURATE)
        | flag(jnp.any(is_undefined & _is_near_mass(edges, tails > 1e-9, bounds)), Status.NAN_DENSITY)
    )
    return Tabulated(
        low=low,
        high=high,
        error=error,
        status=jnp.where(is_valid, status, flag(True, Status.INVALID_PARAMETER)),
        _logdensity=None,  # type: ignore[arg-type]
        _shift=shift,
        _log_total=jnp.log(total),
        _mode=mode,
        _edges=jnp.pad(edges, 1, mode="edge"),
        _masses=masses,
        _outer=jnp.concatenate([before, after]),
        _coefficients=jnp.pad(fit.coefficients, ((0, 0), (1, 1))),
        _has_gap=_has_gap(edges, fit.top - shift - jnp.log(total), before[1:]),
    )


def _working_ends(bounds: Array) -> Array:
    """Finite points just inside the bounds. An infinite bound gives one whose square does not overflow."""
    inward, is_infinite = jnp.array([1, -1], bounds.dtype), jnp.isinf(bounds)
    finite = jnp.where(is_infinite, 0.0, bounds)
    step = jnp.maximum(jnp.abs(jnp.nextafter(finite, inward * jnp.inf) - finite), cells.least(bounds))
    far = jnp.clip(
        1e6 * jnp.max(jnp.abs(finite)), 1e150 if is_double(bounds) else 1e18, np.finfo(bounds.dtype).max / 8
    )
    return jnp.where(is_infinite, -inward * far, finite + inward * step)


def _evaluate(logdensity: Closure, x: Array) -> Array:
    """The log-density, stepping aside from 0, where it may have a pole."""
    return logdensity(jnp.where(x == 0, cells.least(x), x)).astype(x.dtype)


def _without_derivative_across_jumps(values: Array, x: Array, logdensity: Closure) -> Array:
    """The log-densities at the nodes, with a NaN derivative in what may move a jump, if they show one.

    No node's derivative shows the mass that such a jump sweeps over.
    """
    movers = Jumps.if_differentiated(lambda x: jnp.exp(logdensity.at(x)), x[0, 0]).moving_values
    if not movers:
        return values
    nodes, heights = jax.lax.stop_gradient((x.T.ravel(), jnp.exp(values - jnp.max(values)).T.ravel()))
    gaps, rises = jnp.diff(nodes), abs(jnp.diff(heights))
    slopes = jnp.pad(jnp.where(gaps > 0, rises / gaps, 0), 1)
    # It rises far more steeply than on either side, and by more than rounding could make it.
    has_jump = jnp.any(rises > 4 * gaps * jnp.maximum(slopes[:-2], slopes[2:]) + 1e-3)
    poison = jnp.where(has_jump, jnp.nan, 0.0) * sum(jnp.sum(mover) for mover in movers)
    return straight_through(values, values + poison.astype(values.dtype))


def _evaluate_safely(logdensity: Closure, x: Array) -> tuple[Array, Array, Array]:
    """The log-density, or -inf where it is undefined; whether it is so in each column; and a mode.

    Only nodes that matter are differentiated, since far out the derivative may overflow.
    """
    plain = _evaluate(jax.lax.stop_gradient(logdensity), x)
    is_defined = plain < jnp.inf
    plain = jnp.where(is_defined, plain, -jnp.inf)
    weights = plain + jnp.log(x[-1:] - x[:1])
    mode, matters = x.ravel()[jnp.argmax(weights)], weights > jnp.max(weights) - 50
    values = jnp.where(matters, _evaluate(logdensity, jnp.where(matters, x, mode)), plain)
    return values, ~jnp.all(is_defined, axis=0), mode


def _remote_masses(logdensity: Closure, bounds: Array, ends: Array, shift: Array) -> Array:
    """The mass between each end and its bound, if the density is a power there; inf if that diverges."""
    origin = jnp.where(jnp.isinf(bounds), 0.0, bounds)
    inner = origin + (ends - origin) * jnp.where(jnp.isinf(bounds), 1 / 16, 16.0)
    x = jnp.stack([ends, jnp.clip(inner, ends[0], ends[1])])
    spans = jnp.log(jnp.abs(x - origin[None]))
    outer, inner = _evaluate(logdensity, x) - shift + spans
    decay = (inner - outer) / jnp.abs(spans[1] - spans[0])
    masses = jnp.where(decay > 1e-4, jnp.exp(outer) / decay, jnp.inf)
    return jnp.where((outer > -50) & (outer < jnp.inf), masses, 0.0)


def _swept_masses(logdensity: Closure, bounds: Array, ends: Array, mode: Array, shift: Array) -> Array:
    """Zeros, whose derivatives are those of the total mass in each bound."""
    height = _evaluate(jax.lax.stop_gradient(logdensity), ends) - shift
    matters = jnp.isfinite(bounds) & (jnp.abs(height) < 80)
    bounds = jnp.where(matters, bounds, 0.0)
    moves = bounds - jax.lax.stop_gradient(bounds)
    heights = _evaluate(logdensity, jnp.where(matters, ends + moves / 2, mode)) - shift
    return jnp.array([-1, 1], ends.dtype) * moves * jnp.exp(jnp.where(matters, heights, 0.0))


def _has_gap(edges: Array, heights: Array, cdf: Array) -> Array:
    """Whether draws would almost never land in some valley that has appreciable mass on both sides.

    A valley must be deep by two measures: against the peaks beside it, which alone would count the ground
    between two poles, and against the mean density over the next half of the tail.
    """
    level = cdf[:-1]
    tail = jnp.minimum(level, 1 - level)
    halfway = edges[jnp.searchsorted(cdf, jnp.where(level < 0.5, tail / 2, 1 - tail / 2))]
    mean_height = jnp.log(tail / (jnp.abs(halfway - edges[:-1]) + jnp.diff(edges)))
    from_left, from_right = jax.lax.cummax(jnp.stack([heights, heights[::-1]]), axis=1)
    peaks = jnp.minimum(from_left, from_right[::-1])
    return jnp.any((heights < jnp.minimum(peaks, mean_height) - math.log(1e4)) & (tail > 1e-6))


def _is_near_mass(edges: Array, is_bulk: Array, bounds: Array) -> Array:
    """Which cells lie in or beside the bulk. Further out, a NaN is taken for harmless overflow."""
    first, last = (
        jnp.min(jnp.where(is_bulk, edges[:-1], jnp.inf)),
        jnp.max(jnp.where(is_bulk, edges[1:], -jnp.inf)),
    )
    margin = (last - first) / 10
    start, stop = (
        jnp.maximum(first - margin, (first + bounds[0]) / 2),
        jnp.minimum(last + margin, (last + bounds[1]) / 2),
    )
    return ~jnp.any(is_bulk) | ((edges[1:] >= start) & (edges[:-1] <= stop))
