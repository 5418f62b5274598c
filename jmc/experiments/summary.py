"""Statistics over the runs of each point, gathered one batch at a time."""

import collections
import csv
import dataclasses
import inspect
import io
import json
import math
import pathlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jmc.core.status import Status
from jmc.experiments.errors import printable
from jmc.experiments.outputs import interval_names
from jmc.experiments.plan import Plan
from jmc.experiments.reader import Experiment, read_batches, read_manifest

MAX_ELEMENTS = 16  # a larger output is summarised only if its answer is known
COLUMNS = ("count", "mean", "sd", "stderr", "min", "max", "known", "bias", "rmse", "coverage")


@dataclasses.dataclass(frozen=True)
class Summary:
    """What the runs of one point came to.

    Attributes:
        swept: The swept parameters.
        runs: How many runs there are.
        failed: How many set a flag.
        flags: How many set each flag, by its name.
        outputs: The `COLUMNS` of each element of each output; None where one does not apply.
        only_stored: The shape of each output that is too large to summarise, or is complex.
        report: What the problem has to say about the runs.
    """

    swept: dict[str, Any]
    runs: int
    failed: int
    flags: dict[str, int]
    outputs: dict[str, dict[str, Any]]
    only_stored: dict[str, tuple[int, ...]]
    report: list[str]


class Statistics:
    """Moments of each element of one output, as in `RunningMoments` but in NumPy's float64, on the host."""

    def __init__(self, shape: tuple[int, ...], known: NDArray[np.float64] | None) -> None:
        self.shape, self.known = shape, known
        self.count, self.mean, self.squares = np.zeros(shape), np.zeros(shape), np.zeros(shape)
        self.least, self.most = np.full(shape, np.inf), np.full(shape, -np.inf)
        self.covered: Any = None

    def add(self, values: NDArray[Any], status: NDArray[Any]) -> None:
        """Take in a batch, less its invalid values."""
        is_valid = np.isfinite(values)
        if values.dtype.kind == "i":  # where -1 marks the invalid value of a failed run
            is_valid &= (values != -1) | (status == 0).reshape(-1, *[1] * len(self.shape))
        values = values.astype(np.float64)
        count = is_valid.sum(0)
        mean = values.sum(0, where=is_valid) / np.maximum(count, 1)
        share, shift = count / np.maximum(self.count + count, 1), mean - self.mean
        self.squares += np.square(values - mean).sum(0, where=is_valid) + shift**2 * self.count * share
        self.mean += shift * share
        self.count += count
        self.least = np.minimum(self.least, values.min(0, where=is_valid, initial=np.inf))
        self.most = np.maximum(self.most, values.max(0, where=is_valid, initial=-np.inf))

    def add_intervals(self, low: NDArray[Any], high: NDArray[Any]) -> None:
        """Count the intervals that hold the known answer."""
        covered = ((low <= self.known) & (self.known <= high)).sum(0)
        self.covered = covered if self.covered is None else self.covered + covered

    def rows(self, name: str, runs: int) -> Iterator[tuple[str, dict[str, Any]]]:
        """The label and the `COLUMNS` of each element."""
        for index in np.ndindex(self.shape):
            row: dict[str, Any] = dict.fromkeys(COLUMNS)
            count, mean, squares = int(self.count[index]), float(self.mean[index]), float(self.squares[index])
            row["count"] = count
            if count:
                row.update(mean=mean, min=float(self.least[index]), max=float(self.most[index]))
            if count > 1:
                row.update(
                    sd=math.sqrt(squares / (count - 1)), stderr=math.sqrt(squares / (count - 1) / count)
                )
            if self.known is not None and not math.isnan(known := float(self.known[index])):
                row["known"] = known
                if count:
                    row.update(bias=mean - known, rmse=math.hypot(mean - known, math.sqrt(squares / count)))
                if self.covered is not None:
                    row["coverage"] = float(self.covered[index]) / runs
            yield f"{name}[{','.join(map(str, index))}]" if index else name, row


def summarize(plan: Plan, folder: pathlib.Path, seconds_per_run: Mapping[int, float]) -> list[Summary]:
    """The summary of each point of a finished experiment, given the speed of those that have just run."""
    manifest = read_manifest(folder)
    return [
        _summarize_point(plan, folder, manifest, index, seconds_per_run.get(index))
        for index in range(len(plan.points))
    ]


def _summarize_point(
    plan: Plan, folder: pathlib.Path, manifest: dict[str, Any], index: int, seconds_per_run: float | None
) -> Summary:
    point = plan.points[index]
    shapes = point.program.shapes
    intervals = {name: ends for name in shapes if (ends := interval_names(name)) and set(ends) <= set(shapes)}
    bounds = {end for ends in intervals.values() for end in ends}
    tallies = {
        name: Statistics(x.shape, point.known.get(name))
        for name, x in shapes.items()
        if x.dtype.kind != "c" and name.rpartition(".")[2] != "status"
        if name in point.known or (x.size <= MAX_ELEMENTS and name not in bounds)
    }
    intervals = {name: ends for name, ends in intervals.items() if name in tallies and name in point.known}
    needed = {"status", *tallies, *(end for ends in intervals.values() for end in ends)}

    failed, flags = 0, collections.Counter[str]()
    with np.errstate(all="ignore"):
        for batch in read_batches(folder, manifest["points"][index], needed):
            failed += int(np.count_nonzero(batch["status"]))
            flags += {str(bit.name): int(np.count_nonzero(batch["status"] & int(bit))) for bit in Status}
            for name, moments in tallies.items():
                moments.add(batch[name], batch["status"])
            for name, (low, high) in intervals.items():
                tallies[name].add_intervals(batch[low], batch[high])

    rows = {label: row for name, moments in tallies.items() for label, row in moments.rows(name, plan.runs)}
    others = [n for n in shapes if n not in tallies and n not in bounds and n.rpartition(".")[2] != "status"]
    only_stored = {name: shapes[name].shape for name in others}
    report = []
    if plan.problem.report:
        wants_time = "seconds_per_run" in inspect.signature(plan.problem.report).parameters
        timing = {"seconds_per_run": seconds_per_run} if wants_time else {}
        report = plan.problem.report(
            Experiment(folder, manifest, index), {**plan.defaults, **point.params}, **timing
        )
    return Summary(point.swept, plan.runs, failed, dict(flags), rows, only_stored, list(report))


def as_csv(summaries: list[Summary]) -> bytes:
    """One row for each point and output. Text is quoted, and never reads as a spreadsheet's formula."""
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    swept = [printable(f"sweep.{name}") for name in summaries[0].swept]
    writer.writerow(["point", *swept, "output", "runs", "failed", *COLUMNS])
    for index, summary in enumerate(summaries):
        rows: Mapping[str, Mapping[str, Any]] = summary.outputs or {"": dict.fromkeys(COLUMNS)}
        for name, row in rows.items():
            cells = [index, *summary.swept.values(), name, summary.runs, summary.failed, *row.values()]
            writer.writerow(map(_cell, cells))
    # Without a byte-order mark, Excel takes a file to be in the local code page.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig", "replace")


def _cell(value: Any) -> Any:
    if isinstance(value, bool | list | dict):
        return printable(json.dumps(value, ensure_ascii=False))
    if not isinstance(value, str):
        return value
    is_risky = value.lstrip().startswith(tuple("=+-@")) or value.startswith(tuple("\t\r"))
    return "'" * is_risky + printable(value)
