"""Time a first and a later call outside jit, and the command line, each in a new process. Count kernels too.

A later call has another key, a new lambda and another float in it. Exits with 1 if a target is missed.
"""

import argparse
import json
import os
import pathlib
import statistics
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np

from benchmarks.calls import kernels
from benchmarks.calls.jobs import JOBS
from benchmarks.calls.on_disk import run_script
from benchmarks.tables import duration

MAX_OVERHEAD, MIN_GAIN, MIN_COMMAND_GAIN, MAX_DEMO = 0.03, 30, 2.5, 20


def time_calls(name: str, who: str, num_later: int) -> dict[str, float]:
    """The seconds that the first call takes, the median of the later ones, and that under `jit`."""
    job = JOBS[name]

    def timed(run, seed: int) -> float:
        a, start = 1 + seed / 16, time.perf_counter()
        found = run(seed, a)
        seconds = time.perf_counter() - start
        assert abs(found - job.answer(a)) < job.tolerance, f"{who} found {found}, not {job.answer(a)}"
        return seconds

    def ours(call):
        keys = [jax.random.key(seed, impl="philox4x32") for seed in range(1 + num_later)]
        return lambda seed, a: job.read(jax.block_until_ready(call(keys[seed], a)))

    run = ours(job.run) if who == "jmc" else job.peers[who]()
    first, *later = (timed(run, seed) for seed in range(1 + num_later))
    times = {"first": first, "later": statistics.median(later)}
    if who == "jmc":
        jitted = ours(jax.jit(job.run))
        times["jitted"] = statistics.median([timed(jitted, seed) for seed in range(1 + num_later)][1:])
    return times


def in_new_process(*arguments: str, cache: str = "") -> tuple[float, str]:
    """As an installed package runs, with its bytecode."""
    unset = ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")
    environment = {name: x for name, x in os.environ.items() if name not in unset}
    start = time.perf_counter()
    command, environment = [sys.executable, "-m", *arguments], environment | {"JMC_CACHE_DIR": cache}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return time.perf_counter() - start, done.stdout


def call_rows(text: str, rounds: int):
    for name, job in JOBS.items():
        for who in ("jmc", *job.peers) if text.lower() in name.lower() else ():
            runs = [
                json.loads(in_new_process("benchmarks.calls", "--worker", name, who)[1])
                for _ in range(rounds)
            ]
            times = {column: statistics.median(run[column] for run in runs) for column in runs[0]}
            first, later, jitted = times["first"], times["later"], times.get("jitted")
            is_met = jitted is None or (later <= jitted + MAX_OVERHEAD and first >= MIN_GAIN * later)
            cells = [duration(first), duration(later), duration(jitted) if jitted else ""]
            yield [name if who == "jmc" else "", who, *cells], is_met


def first_and_later(commands) -> list[float]:
    in_new_process("jmc", "--version")
    with tempfile.TemporaryDirectory() as cache:
        return [in_new_process("jmc", *command, cache=cache)[0] for command in commands]


def command_rows(text: str, rounds: int):
    run = ["run", "eight_schools", "--set", "runs=16", "--set"]
    for name, commands in {
        "`jmc run eight_schools --set runs=16`": ([*run, "seed=1"], [*run, "seed=2"]),
        "`jmc demo`": (["demo"], ["demo"]),
    }.items():
        if text.lower() in name.lower():
            first, later = np.median([first_and_later(commands) for _ in range(rounds)], axis=0)
            is_met = first < MAX_DEMO if "demo" in name else first >= MIN_COMMAND_GAIN * later
            yield [name, "jmc", duration(first), duration(later), ""], is_met


def script_rows(text: str, rounds: int):
    def first_and_second() -> list[float]:
        with tempfile.TemporaryDirectory() as folder:
            return [run_script(pathlib.Path(folder), seed).seconds for seed in (1, 2)]

    name = "A script with `smc` and JAX's cache on disk, other data"
    if text.lower() in name.lower():
        first, later = np.median([first_and_second() for _ in range(rounds)], axis=0)
        yield [name, "jmc", duration(first), duration(later), ""], first >= MIN_COMMAND_GAIN * later


def print_table(columns: list[str], rows) -> int:
    """Print the rows as they come, and return how many missed their aim."""
    print(f"\n| {' | '.join(columns)} |\n|{' --- |' * len(columns)}")
    num_missed = 0
    for cells, is_met in rows:
        print(f"| {' | '.join(cells)} |{'' if is_met else ' MISSED'}", flush=True)
        num_missed += not is_met
    return num_missed


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calls", description=__doc__)
    parser.add_argument(
        "-k", default="", metavar="TEXT", help="only jobs whose name contains TEXT; 'kernels' for the counts"
    )
    parser.add_argument("--rounds", type=int, default=3, help="processes for each row (default 3)")
    parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        print(json.dumps(time_calls(*options.worker, num_later=5)))
        return 0
    print(f"JAX {jax.__version__}")
    timed = (
        row for rows in (call_rows, command_rows, script_rows) for row in rows(options.k, options.rounds)
    )
    num_missed = print_table(["Job", "By", "First", "Later", "Under `jit`"], timed)
    num_missed += print_table(kernels.COLUMNS, kernels.kernel_rows(options.k))
    return 1 if num_missed else 0


if __name__ == "__main__":
    sys.exit(main())
