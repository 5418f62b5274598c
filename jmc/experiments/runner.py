"""Doing the runs that a folder lacks."""

import collections
import pathlib
import shutil
import time
from collections.abc import Iterator
from typing import Any

from jmc.experiments import hosts, provenance
from jmc.experiments.errors import Exit, InputError
from jmc.experiments.plan import Plan
from jmc.experiments.progress import Progress
from jmc.experiments.reader import count_stored, stored_ranges
from jmc.experiments.writer import Store

_STOP = -1


def check_space(plan: Plan, folder: pathlib.Path, slots: list[int]) -> None:
    """Refuse an experiment that the disk cannot hold."""
    needed = sum(
        (plan.runs - count_stored(folder, slot)) * point.program.bytes_per_run
        for slot, point in zip(slots, plan.points, strict=True)
    )
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    usage = shutil.disk_usage(existing)
    if usage.total and needed > usage.free:  # some network file systems report no size
        raise InputError(
            f"runs: they need {needed / 1e6:,.1f} MB, and {existing} has {usage.free / 1e6:,.1f} MB free; "
            "make room, lower runs, or return smaller outputs"
        )


def describe(plan: Plan, store: Store, slots: list[int]) -> None:
    """Put the experiment, the present environment and the occasion on record."""
    points = [
        {
            "swept": point.swept,
            "folder": slot,
            "program": point.program.record if store.is_kept else None,
            "outputs": {
                n: {"shape": x.shape, "dtype": x.dtype.name} for n, x in point.program.shapes.items()
            },
        }
        for slot, point in zip(slots, plan.points, strict=True)
    ]
    occasion = provenance.occasion(plan.sources.code_folder) if store.is_kept else {}
    experiment = {"config": plan.config.model_dump(), "points": points, "identity": plan.identity}
    store.describe(experiment, provenance.environment(plan.batch_size), occasion)


def lead(plan: Plan, store: Store, slots: list[int], progress: Progress) -> dict[int, float]:
    """Do and store every missing batch. Returns the seconds for each run of the points that had any."""
    seconds, counts = collections.defaultdict[int, float](float), collections.Counter[int]()
    by_program: dict[Any, list[int]] = {}
    for index, point in enumerate(plan.points):
        by_program.setdefault(point.program, []).append(index)
    is_described = False
    for program, indices in by_program.items():
        for index in indices:
            point, slot = plan.points[index], slots[index]
            for first, count in _missing(stored_ranges(store.folder, slot), plan.runs, plan.batch_size):
                plan.compile(point)
                with progress.batch(count):
                    hosts.broadcast(index, first)
                    began = time.perf_counter()
                    outputs = program(first, point.floats)
                    seconds[index] += time.perf_counter() - began
                    counts[index] += count
                    if not is_described:  # only now, so that a run that cannot start claims no folder
                        describe(plan, store, slots)
                        is_described = True
                    store.add_batch(slot, first, {name: array[:count] for name, array in outputs.items()})
        program.release()
    return {index: seconds[index] / count for index, count in counts.items()}


def follow(plan: Plan) -> Exit:
    """On any host but the first, compute a share of each batch that the first calls for."""
    previous = plan.points[0].program
    while True:
        index, number = hosts.broadcast()
        if index == _STOP:
            return Exit(number)
        point = plan.points[index]
        if point.program is not previous:
            previous.release()
        plan.compile(point)
        point.program(number, point.floats)
        previous = point.program


def dismiss(code: Exit) -> None:
    """Have the other hosts exit with `code`."""
    hosts.broadcast(_STOP, code)


def _missing(stored: list[tuple[int, int]], runs: int, batch_size: int) -> Iterator[tuple[int, int]]:
    """The first run and the size of each batch that fills a gap between the stored ranges."""
    start = 0
    for end, following in [*stored, (runs, runs)]:
        for first in range(start, end, batch_size):
            yield first, min(batch_size, end - first)
        start = following
