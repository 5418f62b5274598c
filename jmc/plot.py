"""Pictures of results. Each function draws on the axes `ax`, or on new ones, and returns them."""

import itertools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from jmc.annealing.results import Optimum
from jmc.core.arguments import scalar_valued
from jmc.core.results import Estimate
from jmc.core.status import Status
from jmc.core.trees import PyTree
from jmc.distributions.adapter import DistributionLike, draw, log_density
from jmc.exact.draws import Draws
from jmc.filtering.results import Filtered
from jmc.importance.weighted_sample import WeightedSample
from jmc.mcmc.chains import Chains
from jmc.roots.results import Root
from jmc.tempering.parallel_tempering import TemperedChains

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "annealing_path",
    "confidence_region",
    "envelope",
    "filtered",
    "ladder",
    "particles",
    "root_path",
    "running_estimate",
    "tour",
    "traces",
    "weights",
]

NO_MATPLOTLIB = 'plots need matplotlib: pip install matplotlib, or pip install ".[plot]" in a checkout of jmc'

_MAX_PATHS = 20
_KNOWN: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1, "label": "known"}


def running_estimate(
    estimate: Estimate, *, known: ArrayLike | None = None, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """An estimate against its number of draws, within its pointwise confidence band.

    Args:
        estimate: What `running_expectation` returns, or any `Estimate` with a first axis of sample sizes.
        known: The exact value, or one for each element, to draw as a line.
        level: The band's coverage.
        ax: Where to draw.

    >>> import jax, jmc
    >>> normal = jmc.distributions.Normal(0.0, 1.0)
    >>> path = jmc.running_expectation(jax.random.key(0), abs, normal, num_samples=1000, num_points=5)
    >>> jmc.plot.running_estimate(path, known=0.7979).get_xlabel()
    'draws'
    """
    _require("estimate", estimate, Estimate)
    counts = np.asarray(estimate.num_samples)
    if counts.ndim != 1 or np.any(np.diff(counts) <= 0):
        raise ValueError("estimate must be one run at growing sample sizes, as running_expectation gives")
    ax = _axes(ax)
    lows, highs = (dict(_series(end, 1)) for end in estimate.interval(level))
    for name, values in _series(estimate.value, 1):
        (line,) = ax.plot(counts, values, label=name or "estimate")
        band = None if name else f"{100 * level:g}% interval"
        ax.fill_between(counts, lows[name], highs[name], color=line.get_color(), alpha=0.2, lw=0, label=band)
    _mark_known(ax, known)
    ax.set_xscale("log")
    return _finish(ax, estimate, "draws", "estimate")


def envelope(
    draws: Draws,
    logdensity_fn: Callable[[Array], Array] | None = None,
    *,
    proposal: DistributionLike = None,
    log_squeeze_fn: Callable[[Array], Array] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A rejection sampler's envelope, squeeze and target, on the log scale, above ticks at its first draws.

    Args:
        draws: One run's scalar draws. Those of `adaptive_rejection_sample` carry their envelope and squeeze.
        logdensity_fn: The target.
        proposal: The one that `rejection_sample` was given; its density times the bound is the envelope.
        log_squeeze_fn: The one that `rejection_sample` was given, if any.
        ax: Where to draw.
    """
    _require("draws", draws, Draws)
    if not isinstance(draws.samples, Array) or draws.samples.ndim != 1:
        raise ValueError("draws must be one run of scalar draws")
    curves: dict[str, Any] = {"target": logdensity_fn, "squeeze": log_squeeze_fn}
    samples, knots = np.asarray(draws.samples), np.empty(0)
    if draws.envelope is not None:
        curves.update(envelope=draws.envelope.log_envelope, squeeze=draws.envelope.log_squeeze)
        knots = np.asarray(draws.envelope.knots)
    elif proposal is not None and draws.log_bound is not None:
        curves["envelope"] = lambda x: draws.log_bound + log_density(proposal, x)
    else:
        raise ValueError("proposal is needed to draw the envelope of rejection_sample")

    samples = samples[np.isfinite(samples)]
    seen = samples if samples.size >= 100 else np.concatenate([samples, knots[np.isfinite(knots)]])
    if not seen.size and proposal is not None:  # a failed run, which is when the picture is most wanted
        seen = np.quantile(draw(proposal, jax.random.key(0), (1000,)), [0.001, 0.999])
    low, high = (seen.min(), seen.max()) if seen.size else (0.0, 0.0)
    margin = 0.1 * (high - low) or 1.0
    knots = knots[(low - margin <= knots) & (knots <= high + margin)]
    grid = jnp.asarray(np.union1d(np.linspace(low - margin, high + margin, 800), knots), draws.samples.dtype)

    ax = _axes(ax)
    for name, color, style in [("envelope", "C1", "-"), ("target", "black", "-"), ("squeeze", "C0", "--")]:
        if curves[name] is not None:
            heights = jax.jit(jax.vmap(scalar_valued(name, curves[name])))(grid)
            ax.plot(grid, heights, style, color=color, linewidth=1.2, label=name)
    if knots.size:
        ax.plot(knots, jax.jit(curves["envelope"])(knots), "o", color="C1", markersize=4, label="knots")
    ticks = samples[:200]
    ax.plot(
        ticks, np.full(ticks.size, 0.02), "|", color="0.5", transform=ax.get_xaxis_transform(), label="draws"
    )
    return _finish(ax, draws, "x", "log-density", f"acceptance rate {float(draws.acceptance_rate):.1%}")


def weights(sample: WeightedSample, *, ax: "Axes | None" = None) -> "Axes":
    """The weights in falling order, on log scales. Where the largest follow a line, its slope is -k.

    Args:
        sample: One run's weighted draws.
        ax: Where to draw.
    """
    _require("sample", sample, WeightedSample)
    if sample.log_weights.ndim != 1:
        raise ValueError("sample must be one run; pick one with jax.tree.map(lambda x: x[0], sample)")
    relative = np.asarray(sample.weights, float) * sample.log_weights.size
    ordered = np.sort(relative[relative > 0])[::-1]
    ranks = np.unique(np.geomspace(1, max(ordered.size, 1), 1000).round().astype(int))[: ordered.size]
    ax = _axes(ax)
    ax.axhline(1, **{**_KNOWN, "label": "equal weights"})
    ax.loglog(ranks, ordered[ranks - 1], ".", markersize=4, label="weights")
    if ordered.size and ordered[-1] < 1e-4:  # weights that count for nothing would flatten the rest
        ax.set_ylim(1e-4, 2 * ordered[0])
    title = f"ESS {float(sample.ess):,.0f} of {relative.size:,} draws, Pareto k {float(sample.pareto_k):.2f}"
    return _finish(ax, sample, "rank", "weight / mean weight", title)


def traces(
    chains: Chains, fn: Callable[[PyTree], Array] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """One number along each of the first eight chains.

    Args:
        chains: One run's chains.
        fn: A function of one draw that gives the number. By default, the draw's first element.
        ax: Where to draw.
    """
    _require("chains", chains, Chains)
    if chains.logdensity.ndim != 2:
        raise ValueError("chains must be one run; pick one with jax.tree.map(lambda x: x[0], chains)")
    samples = jax.tree.map(lambda leaf: leaf[:8], chains.samples)
    name, paths = next(
        _series(samples if fn is None else jax.vmap(jax.vmap(scalar_valued("fn", fn)))(samples), 2)
    )
    ax = _axes(ax)
    for number, path in enumerate(paths):
        ax.plot(path, linewidth=0.6, alpha=0.8, label=f"chain {number}")
    return _finish(ax, chains, "draw", name or "value")


def particles(
    sample: WeightedSample, fn: Callable[[PyTree], PyTree] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Two numbers of each draw, with an area in proportion to its weight; or a histogram of one.

    Args:
        sample: One run's weighted draws, such as those of `smc`.
        fn: A function of one draw that gives the numbers. By default, the draw's first two elements.
        ax: Where to draw.
    """
    _require("sample", sample, WeightedSample)
    if sample.log_weights.ndim != 1:
        raise ValueError("sample must be one run; pick one with jax.tree.map(lambda x: x[0], sample)")
    shares = np.asarray(sample.weights, float)
    values = sample.samples if fn is None else jax.vmap(fn)(sample.samples)
    names, columns = zip(*itertools.islice(_series(values, 1), 2), strict=True)
    x, *y = (np.asarray(column, float)[shares > 0] for column in columns)
    ax, shares = _axes(ax), shares[shares > 0]
    if not y:
        ax.hist(x, bins=80, weights=shares, label="draws")
        return _finish(ax, sample, names[0] or "value", "mass")
    ax.scatter(x, y[0], s=6 * shares * shares.size, alpha=0.4, linewidths=0, label="draws")
    return _finish(ax, sample, *names)


def ladder(chains: Chains, *, ax: "Axes | None" = None) -> "Axes":
    """How often swaps were rejected between each pair of temperatures. A tuned ladder's line is level.

    Args:
        chains: One run of `parallel_tempering`.
        ax: Where to draw.
    """
    if not isinstance(chains, TemperedChains) or chains.logdensity.ndim != 2:
        raise ValueError("chains must be one run of parallel_tempering")
    betas, rates = np.asarray(chains.inverse_temperatures), np.asarray(chains.swap_rejection_rates)
    ax = _axes(ax)
    ax.semilogx(betas[1:], rates, "o-", markersize=4, label="with the next hotter")
    ax.set_ylim(0, 1)
    title = f"{np.sum(np.asarray(chains.round_trips)):,} round trips; the rates sum to {rates.sum():.2f}"
    return _finish(ax, chains, "inverse temperature", "swap rejection rate", title)


def annealing_path(optimum: Optimum, *, known: float | None = None, ax: "Axes | None" = None) -> "Axes":
    """The energy along each of the first twenty runs, and the lowest that any run has seen.

    Args:
        optimum: What `anneal` returns when it is given `trace_every`.
        known: The true minimum, to draw as a line.
        ax: Where to draw.
    """
    _require("optimum", optimum, Optimum)
    if optimum.trace is None:
        raise ValueError("optimum has no trace; pass trace_every to anneal")
    trace = optimum.trace
    step, energy, best = (
        np.reshape(x, (-1, x.shape[-1])) for x in (trace.step, trace.energy, trace.best_energy)
    )
    ax = _axes(ax)
    lines = ax.plot(
        step[0], energy[:_MAX_PATHS].T, color="C0", linewidth=0.7, alpha=0.4 if len(energy) > 1 else 1
    )
    lines[0].set_label("current")
    ax.plot(step[0], np.fmin.reduce(np.asarray(best)), color="C1", linewidth=2, label="best so far")
    _mark_known(ax, known)
    return _finish(ax, optimum, "step", "energy")


def tour(places: ArrayLike, order: ArrayLike, *, ax: "Axes | None" = None) -> "Axes":
    """A closed tour on a map.

    Args:
        places: The two coordinates of each city.
        order: The cities as they are visited, such as the `position` from annealing with `two_opt`.
        ax: Where to draw.
    """
    points, visits = np.asarray(places), np.asarray(order)
    if points.shape[1:] != (2,) or visits.ndim != 1 or sorted(visits) != list(range(len(points))):
        raise ValueError("places must have the shape (n, 2), and order must hold each of 0, ..., n - 1 once")
    ax = _axes(ax)
    ax.plot(*points[np.append(visits, visits[0])].T, "o-", markersize=3, linewidth=1, label="tour")
    ax.set(xlabel="x", ylabel="y", aspect="equal")
    return ax


def filtered(
    result: Filtered, observations: ArrayLike | None = None, *, width: float = 2.0, ax: "Axes | None" = None
) -> "Axes":
    """A particle filter's means against time, each in a band that shows how uncertain the state is.

    Args:
        result: What `particle_filter` returns.
        observations: Numbers on the scale of the means, with time first, to draw as dots.
        width: By how many of the state's standard deviations the band reaches to each side.
        ax: Where to draw.
    """
    _require("result", result, Filtered)
    if np.ndim(result.ess) != 1:
        raise ValueError("result must be one run; pick it with jax.tree.map(lambda x: x[i], result)")
    ax, times, deviations = _axes(ax), np.arange(len(result.ess)), dict(_series(result.deviation, 1))
    for name, means in _series(result.mean.value, 1):
        (line,) = ax.plot(times, means, label=name or "filtered mean")
        reach, band = width * deviations[name], None if name else f"{width:g} standard deviations"
        ax.fill_between(
            times, means - reach, means + reach, color=line.get_color(), alpha=0.2, lw=0, label=band
        )
    if observations is not None:
        ax.plot(times, np.asarray(observations), ".", color="black", markersize=3)[0].set_label(
            "observations"
        )
    if result.collapse_time >= 0:
        ax.axvline(int(result.collapse_time), color="red", linewidth=1, label="collapse")
    return _finish(ax, result, "time", "state")


def root_path(root: Root, *, known: PyTree = None, ax: "Axes | None" = None) -> "Axes":
    """Each element of the iterate against the step, with the averaged root and its 95% interval.

    Args:
        root: One run of `robbins_monro` with `trace_every`.
        known: The exact root, to draw as a line.
        ax: Where to draw.
    """
    _require("root", root, Root)
    if root.trace is None:
        raise ValueError("root has no trace; pass trace_every to robbins_monro")
    if root.trace.step.ndim != 1:
        raise ValueError("root must be one run; pick one with jax.tree.map(lambda x: x[0], root)")
    ax = _axes(ax)
    step = np.asarray(root.trace.step)
    values, lows, highs = (dict(_series(tree, 0)) for tree in (root.value, *root.interval()))
    for name, path in _series(root.trace.position, 1):
        (line,) = ax.plot(step, path, linewidth=0.8, label=name or "iterate")
        color = line.get_color() if name else "C1"
        ax.axhline(
            float(values[name]), color=color, linewidth=1, label=None if name else "root, 95% interval"
        )
        if np.isfinite(lows[name]):
            ax.axhspan(float(lows[name]), float(highs[name]), color=color, alpha=0.2, linewidth=0)
    _mark_known(ax, known)
    ax.set_xscale("log")
    return _finish(ax, root, "step", "position")


def confidence_region(region: Root, *, known: ArrayLike | None = None, ax: "Axes | None" = None) -> "Axes":
    """A region for two parameters: its boundary points in order, each with its 95% Monte Carlo error.

    Args:
        region: What `jmc.confidence_region` returns.
        known: The true parameters, to mark.
        ax: Where to draw.
    """
    _require("region", region, Root)
    if not isinstance(region.value, Array | np.ndarray) or region.value.shape[1:] != (2,):
        raise ValueError("region must be one run for two parameters, with a value of shape (directions, 2)")
    points = np.asarray(region.value, float)
    low, high = (np.asarray(end) for end in region.interval())
    errors = (high - low) / 2
    ax = _axes(ax)
    (patch,) = ax.fill(*points[np.isfinite(points).all(axis=1)].T, alpha=0.2, label="region")
    style: dict[str, Any] = {"fmt": ".", "color": patch.get_facecolor()[:3], "linewidth": 0.8}
    ax.errorbar(points[:, 0], points[:, 1], xerr=errors[:, 0], yerr=errors[:, 1], label="boundary", **style)
    if known is not None:
        ax.plot(*np.asarray(known), "x", color="black", label="known")
    return _finish(ax, region, "parameter 0", "parameter 1")


def _require(name: str, result: Any, kind: type) -> None:
    if not isinstance(result, kind):
        raise TypeError(f"{name} must be a jmc {kind.__name__}; got {type(result).__name__}")


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(NO_MATPLOTLIB) from error
    return pyplot.figure(layout="constrained").add_subplot()


def _series(tree: PyTree, num_axes: int) -> Iterator[tuple[str, NDArray[Any]]]:
    """Each element of each leaf, by name, as an array over the leading `num_axes` axes."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        values, name = np.asarray(leaf), jax.tree_util.keystr(path, simple=True, separator=".")
        for index in np.ndindex(values.shape[num_axes:]):
            yield f"{name or 'x'}{list(index)}" if index else name, values[(..., *index)]


def _mark_known(ax: "Axes", known: PyTree) -> None:
    for number, (_, value) in enumerate(_series(known, 0)):
        ax.axhline(float(value), **{**_KNOWN, "label": None if number else "known"})


def _finish(ax: "Axes", result: Any, xlabel: str, ylabel: str, title: str = "") -> "Axes":
    """Label the axes. The title names any flag, so that no picture hides one."""
    if flags := Status(int(np.bitwise_or.reduce(np.asarray(result.status), axis=None))):
        title = f"{title}\nflagged {flags.name}".strip()
    if title:
        ax.set_title(title, fontsize="medium")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if len(ax.get_legend_handles_labels()[1]) <= 12:
        ax.legend(fontsize="small", loc="best")
    return ax
