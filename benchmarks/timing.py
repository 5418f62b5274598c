"""Times jmc and its peers in alternation, after checking that each gives the right answer."""

import dataclasses
import os
import pathlib
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax

DATA = pathlib.Path(os.environ.get("JMC_DATA") or pathlib.Path(__file__).resolve().parents[2] / "shared/data")
# A contender repeats its call for this many seconds in a turn, as one brief call is mostly noise.
MIN_TURN = 0.2


def philox(seed: int = 0) -> jax.Array:
    return jax.random.key(seed, impl="philox4x32")


@dataclasses.dataclass
class Entry:
    """One contender. `fn(*args)` is compiled with `jit` first, unless `jit` is false."""

    name: str
    fn: Callable[..., Any]
    args: tuple[Any, ...] = ()
    # Asserts that the output is right. It may return a remark, such as the error reached.
    verify: Callable[[Any], str | None] | None = None
    jit: bool = True
    # The units of work in one call, where they differ from the comparison's.
    work: float | None = None
    # For a peer: jmc should be at least this many times as fast.
    target: float | None = None
    # For a baseline that does less work, such as a floor: jmc should take at most this many times as long.
    limit: float | None = None
    # For a contender that was compiled beforehand: the seconds that compiling took.
    compile_time: float | None = None

    def row(self) -> dict[str, Any]:
        """Its line of the results, before anything is measured. jmc's own entries have names that say so."""
        is_peer = self.limit is None and not self.name.startswith("jmc")
        aims = {"target": self.target, "limit": self.limit}
        return {"name": self.name, "is_peer": is_peer, **aims, "compile": self.compile_time, "memory": None}


@dataclasses.dataclass
class Comparison:
    """Contenders on one task. The first is jmc, to which the others are compared."""

    title: str
    entries: list[Entry]
    work: float = 1
    unit: str = "call"


@dataclasses.dataclass
class Race:
    """Contenders that estimate one number, judged by the time that each needs to reach an `error`.

    An entry's `fn` takes a key, or without `jit` a seed, and gives an estimate and its number of evaluations.
    Its `work` is how many runs measure its RMSE. Time is scaled as if that fell as 1 / sqrt(time).
    """

    title: str
    entries: list[Entry]
    answer: float
    error: float
    unit: str = "answer"


def timed_compile(fn: Callable[..., Any], *args: Any) -> tuple[jax.stages.Compiled, float]:
    """`fn` compiled for `args`, and the seconds that tracing and compiling took."""
    start = time.perf_counter()
    program = jax.jit(fn).lower(*args).compile()
    return program, time.perf_counter() - start


def race(contest: Race) -> list[dict[str, Any]]:
    """Run the contenders one after another. Returns one row for each, as `measure` does."""
    rows = []
    for entry in contest.entries:
        row = entry.row()
        call, seeds = entry.fn, list(range(1, int(entry.work or 1) + 1))
        if entry.jit:
            seeds = [philox(seed) for seed in seeds]
            call, row["compile"] = timed_compile(entry.fn, seeds[0])
        runs = []
        for seed in seeds:
            start = time.perf_counter()
            runs.append([*map(float, call(seed)), time.perf_counter() - start])
        values, evaluations, seconds = zip(*runs, strict=True)
        rmse = statistics.fmean((value - contest.answer) ** 2 for value in values) ** 0.5
        row["seconds"] = statistics.median(seconds) * (rmse / contest.error) ** 2
        row["remark"] = (
            f"RMSE {rmse:.2g} from {statistics.fmean(evaluations):,.0f} evaluations "
            f"in {statistics.median(seconds):.2g} s; {len(runs)} runs"
        )
        rows.append(row)
    return [{**row, "ratio": row["seconds"] / rows[0]["seconds"]} for row in rows]


def floor(fn: Callable[..., Any], *args: Any) -> Entry:
    """The same random numbers and the same densities, and nothing else."""
    return Entry("floor", fn, args, limit=1.5)


def measure(comparison: Comparison, rounds: int) -> list[dict[str, Any]]:
    """Compile and verify every entry, then time them in turn. Returns one row for each."""
    calls, rows = [], []
    for entry in comparison.entries:
        row = entry.row()
        call = entry.fn
        if entry.jit:
            call, row["compile"] = timed_compile(entry.fn, *entry.args)
            if memory := call.memory_analysis():
                row["memory"] = memory.temp_size_in_bytes + memory.output_size_in_bytes
        output = jax.block_until_ready(call(*entry.args))
        row["remark"] = entry.verify(output) if entry.verify else None
        calls.append(call)
        rows.append(row)

    times: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds):
        for entry, call, seconds in zip(comparison.entries, calls, times, strict=True):
            start, count = time.perf_counter(), 0
            while (elapsed := time.perf_counter() - start) < MIN_TURN:
                jax.block_until_ready(call(*entry.args))
                count += 1
            seconds.append(elapsed / count)
    for entry, row, seconds in zip(comparison.entries, rows, times, strict=True):
        row["seconds"] = statistics.median(seconds) / (entry.work or comparison.work)
        row["ratio"] = row["seconds"] / rows[0]["seconds"]
    return rows
