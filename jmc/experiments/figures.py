"""The plots that `jmc run --plot` saves."""

import functools
import importlib.util
import pathlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jmc import plot
from jmc.annealing.results import Optimum
from jmc.core.results import Estimate
from jmc.exact.draws import Draws
from jmc.experiments.errors import InputError, printable
from jmc.experiments.outputs import interval_names, named_results
from jmc.experiments.pictures import PICTURES, Picture
from jmc.experiments.plan import Plan, SweepPoint, spell
from jmc.experiments.program import root_key
from jmc.experiments.reader import Experiment, read_batches, read_manifest
from jmc.experiments.summary import Statistics, Summary
from jmc.experiments.writer import Store
from jmc.importance.weighted_sample import WeightedSample
from jmc.mcmc.chains import Chains
from jmc.roots.results import Root
from jmc.tempering.parallel_tempering import TemperedChains

MAX_POINTS = 16


def check_possible(out: pathlib.Path | None) -> None:
    """Refuse `--plot` before any work starts, if it would fail afterwards."""
    if out is None:
        raise InputError("--plot: add --out DIR, where the pictures go")
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError(f"--plot: {plot.NO_MATPLOTLIB}")


def save(plan: Plan, store: Store, summaries: list[Summary]) -> list[str]:
    """Save the plots of the sweep and of its first `MAX_POINTS` points. Returns their paths in the folder."""
    from matplotlib.figure import Figure

    saved, manifest = [], read_manifest(store.folder)

    def put(name: str, title: str, draw: Callable[..., Any]) -> None:
        figure = Figure(layout="constrained")
        figure.suptitle(printable(f"{plan.config.problem}  {title}".strip()), parse_math=False)
        draw(ax=figure.add_subplot())
        saved.append(f"plots/{re.sub(r'[^A-Za-z0-9_.-]', '_', name)}.png")
        with store.writing(store.folder / saved[-1]) as file:
            figure.savefig(file, format="png", dpi=130)

    # A sweep that has grown numbers its points anew.
    for stale in store.folder.glob("plots/[0-9][0-9][0-9][0-9][0-9]-*.png"):
        stale.unlink()
    for index, point in enumerate(plan.points[:MAX_POINTS]):
        stored, entry = Experiment(store.folder, manifest, index), manifest["points"][index]
        for name, draw in (*_of_all_runs(plan, point, store.folder, entry), *_of_a_run(plan, point, stored)):
            put(f"{index:05d}-{name}", spell(point.swept), draw)
    for name, draw in _of_sweep(plan, summaries):
        put(f"sweep-{name}", "", draw)
    return saved


def _main_output(point: SweepPoint) -> str | None:
    """The output to draw: if it can be, one number with a known answer and an interval."""
    shapes = {
        n: x for n, x in point.program.shapes.items() if x.size and x.dtype.kind != "c" and n != "status"
    }

    def demerits(name: str) -> tuple[bool, ...]:
        return name not in point.known, not interval_names(name), shapes[name].size > 1

    return min(shapes, key=demerits, default=None)


def _of_sweep(plan: Plan, summaries: list[Summary]) -> Iterator[Picture]:
    """One run's error against each swept parameter, with a line for each setting of the others."""
    output = _main_output(plan.points[0])
    label = next((x for x in summaries[0].outputs if x.partition("[")[0] == output or x == output), None)
    rows = [summary.outputs.get(label or "", {}) for summary in summaries]
    column = "rmse" if all(row.get("rmse") is not None for row in rows) else "sd"
    errors = np.array([row.get(column) for row in rows], float)

    def draw(name: str, ax: Any) -> None:
        values = plan.config.sweep[name]
        is_numeric = all(type(x) in (int, float) and np.isfinite(x) for x in values)
        lines: dict[str, list[tuple[float, float]]] = {}
        for summary, error in zip(summaries, errors, strict=True):
            others, value = spell({n: x for n, x in summary.swept.items() if n != name}), summary.swept[name]
            lines.setdefault(others, []).append((value if is_numeric else values.index(value), error))
        for others, points in list(lines.items())[:MAX_POINTS]:
            ax.plot(*zip(*sorted(points), strict=True), "o-" if is_numeric else "o", label=_literal(others))
        if not is_numeric:
            ax.set_xticks(range(len(values)), [_literal(str(x)) for x in values])
        elif min(values) > 0 and max(values) >= 10 * min(values):
            ax.set_xscale("log")
        if np.nanmin(errors) > 0 and np.nanmax(errors) > 10 * np.nanmin(errors):
            ax.set_yscale("log")
        else:
            ax.set_ylim(0, 1.1 * np.nanmax(errors) or 1)
        ax.set(
            xlabel=_literal(name),
            ylabel=_literal(f"{'RMSE' if column == 'rmse' else 'standard deviation'} of {label}"),
        )
        if len(lines) > 1:
            ax.legend(fontsize="small")

    if np.isfinite(errors).any():
        yield from (
            (name, functools.partial(draw, name))
            for name, values in plan.config.sweep.items()
            if len(values) > 1
        )


def _literal(text: str) -> str:
    """A user's text, which matplotlib would read as mathematics between dollar signs."""
    return printable(text).replace("$", r"\$")


def _of_all_runs(
    plan: Plan, point: SweepPoint, folder: pathlib.Path, entry: dict[str, Any]
) -> Iterator[Picture]:
    """The running mean of the main output over the runs."""
    name, shapes = _main_output(point), point.program.shapes
    if name is None or plan.runs < 3:
        return
    element = (0,) * shapes[name].ndim
    ends = np.unique(np.geomspace(min(10, plan.runs // 2 + 1), plan.runs, 200).round().astype(int))
    moments, done, rows = Statistics((), None), 0, {}
    for batch in read_batches(folder, entry, [name, "status"]):
        cuts = ends[(done < ends) & (ends < done + len(batch[name]))] - done
        parts = (np.split(column, cuts) for column in (batch[name][(..., *element)], batch["status"]))
        for values, status in zip(*parts, strict=True):
            moments.add(values, status)
            done += len(values)
            _, row = next(moments.rows(name, done))
            if done in ends and row["count"] > 1:
                rows[done] = row["mean"], row["stderr"]
    if not rows:
        return
    counts, (mean, stderr) = np.array(list(rows)), np.array(list(rows.values())).T
    estimate = Estimate(mean, stderr, counts, counts, np.int32(0))  # type: ignore[arg-type]

    def draw(ax: Any) -> None:
        plot.running_estimate(
            estimate, known=point.known[name][element] if name in point.known else None, ax=ax
        )
        ax.set_xlabel("runs")
        ax.set_ylabel(f"mean of {name}{list(element) or ''}", parse_math=False)

    yield "runs", draw


def _of_a_run(plan: Plan, point: SweepPoint, stored: Experiment) -> Iterator[Picture]:
    """A built-in problem's own pictures, or those of each result that run 0 returns when it is done again."""
    key = jax.random.fold_in(root_key(plan.config), 0)
    if pictures := PICTURES.get(plan.config.problem):
        yield from pictures(key, {**plan.defaults, **point.params}, stored, point.known)
        return

    def pictured(floats: dict[str, Any]) -> dict[str, Any]:
        returned = plan.problem.run(key, **{**point.params, **floats})
        return {name: result for name, result in named_results(returned) if _plot_for(result)}

    for name, result in jax.jit(pictured)(point.floats).items():
        if function := _plot_for(result):
            prefix = f"{name}." if name else ""
            output = (
                "energy" if isinstance(result, Optimum) else "value" if function is plot.root_path else None
            )
            options = {"known": point.known.get(f"{prefix}{output}")} if output else {}
            yield f"{prefix}{function.__name__}", functools.partial(function, result, **options)


def _plot_for(result: Any) -> Callable[..., Any] | None:
    match result:
        case Estimate() if np.ndim(result.num_samples) == 1 and np.ndim(result.status) == 0:
            return plot.running_estimate
        case Draws() if result.envelope is not None and np.ndim(result.status) == 0:
            return plot.envelope
        case WeightedSample() if result.log_weights.ndim == 1:
            return plot.weights
        case TemperedChains() if result.logdensity.ndim == 2:
            return plot.ladder
        case Chains() if result.logdensity.ndim == 2:
            return plot.traces
        case Optimum() if result.trace is not None:
            return plot.annealing_path
        case Root() if result.trace is not None and result.trace.step.ndim == 1:
            return plot.root_path
        case Root() if getattr(result.value, "shape", ())[1:] == (2,) and len(result.value) > 4:
            return plot.confidence_region
    return None
