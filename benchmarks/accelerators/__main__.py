"""Compile jmc for an A100 and a TPU v5e, with neither at hand, and count what the programs do.

Exits with 1 if a program does not compile, misses a goal, or has grown since its counts were recorded.
"""

import argparse
import concurrent.futures
import json
import math
import pathlib
import subprocess
import sys
import tempfile

import jax

from benchmarks.accelerators import compilers
from benchmarks.accelerators.cases import CASES

RECORD = pathlib.Path(__file__).with_name("counts.json")
COLUMNS = {
    "gpu": {"launches": "launches", "waits": "waits for the host"},
    "tpu": {
        "cycles": "cycles",
        "run_loops": "loops over runs",
        "collectives": "collectives",
        "exchanged": "largest in a loop",
    },
}
# The compilers are deterministic, but these counts move a little with any change to a program.
SLACK = {"launches": 1.1, "cycles": 1.1, "memory": 1.25}
MAX_SECONDS = 60


def measure(platform: str, names: list[str], precision: str, dump: str) -> dict[str, dict]:
    """The figures of each case. If the compiler aborts or hangs on one, a new process takes the rest."""
    names = [name for name in names if platform == "tpu" or CASES[name].chips == 1]
    rows: dict[str, dict] = {}
    while left := names[len(rows) :]:
        with tempfile.TemporaryFile("w+") as log:
            arguments = ["-m", "benchmarks.accelerators.worker", platform, precision, dump, *left]
            with compilers.start(
                platform, *arguments, stdout=subprocess.PIPE, stderr=log, text=True
            ) as worker:
                for name, line in zip(left, worker.stdout, strict=False):
                    rows[name] = per_step(json.loads(line), CASES[name].steps)
                    print(
                        f"{compilers.NAMES[platform]}: {line_of(platform, name, rows[name])}", file=sys.stderr
                    )
            if len(rows) < len(names):
                log.seek(0)
                rows[names[len(rows)]] = {"error": f"the compiler stopped or hung: {log.read()[-400:]}"}
    return rows


def per_step(row: dict, steps: int) -> dict:
    return {name: round(x / steps, 2) if name in ("launches", "cycles") else x for name, x in row.items()}


def line_of(platform: str, name: str, row: dict) -> str:
    if "seconds" not in row:
        return f"| {name} | {' '.join(next(iter(row.values())).split())} |"
    counts = [
        f"{row[column]:,.{2 if row[column] % 1 and row[column] < 100 else 0}f}"
        for column in COLUMNS[platform]
    ]
    cells = [name, "step" if CASES[name].steps > 1 else "call", *counts]
    return f"| {' | '.join(cells)} | {row['memory'] / 1e6:,.0f} MB | {row['seconds']:.0f} s |"


def faults(name: str, rows: dict[str, dict], recorded: dict, precision: str, max_seconds: float):
    """What is wrong with one case. In float64 it need only compile, or be refused by name."""
    row, case = rows[name], CASES[name]
    if "error" in row or ("refused" in row and precision == "float32"):
        yield "does not compile"
    elif precision == "float32" and not name.startswith("BlackJAX"):
        goals = {"run_loops": 0, "seconds": max_seconds, **case.goals}
        if case.rival and "cycles" in (rival := rows.get(case.rival[0], {})):
            goals["cycles"] = case.rival[1] * rival["cycles"]
        for count, value in row.items():
            if value > goals.get(count, value):
                yield f"{count} is {value:,.6g}, above the goal of {goals[count]:,.6g}"
            if value > recorded.get(count, value) * SLACK.get(count, 1) + 1e6 * (count == "memory"):
                yield f"{count} has grown from {recorded[count]:,} to {value:,}"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerators", description=__doc__)
    parser.add_argument("-k", action="append", metavar="TEXT", help="only cases whose name contains TEXT")
    parser.add_argument("--headline", action="store_true", help="only the cases that CI compiles")
    parser.add_argument("--platform", choices=COLUMNS, help="only this one")
    parser.add_argument("--precision", choices=("float32", "float64"), default="float32")
    parser.add_argument("--dump", default="", metavar="DIR", help="save the optimised programs here")
    parser.add_argument("--record", action="store_true", help=f"write the counts to {RECORD.name}")
    options = parser.parse_args()
    names = [name for name, case in CASES.items() if case.is_headline or not options.headline]
    names = [name for name in names if any(text.lower() in name.lower() for text in options.k or [""])]
    if not names:
        parser.error("no case has such a name")
    if reason := compilers.why_not_isolated():
        print(f"Skipped: the compilers are loaded only in a process with no network, and {reason}")
        return 0
    if options.dump:
        pathlib.Path(options.dump).mkdir(parents=True, exist_ok=True)

    wanted = [options.platform] if options.platform else list(COLUMNS)
    platforms = [platform for platform in wanted if compilers.install(platform)]
    missing = [compilers.NAMES[platform] for platform in wanted if platform not in platforms]
    for name in missing:
        print(f"Skipped: every {name} case, since pip could not install its compiler")
    # With --headline, which CI passes, one compiler is enough.
    if not platforms or (missing and not options.headline):
        return 1
    with concurrent.futures.ThreadPoolExecutor() as pool:
        tables = list(pool.map(lambda p: measure(p, names, options.precision, options.dump), platforms))

    max_seconds = math.inf if options.headline else MAX_SECONDS  # CI judges counts, not its machine's speed
    record, failures = json.loads(RECORD.read_text()), []
    print(f"JAX {jax.__version__}, {options.precision}")
    for platform, rows in zip(platforms, tables, strict=True):
        head = [compilers.NAMES[platform], "per", *COLUMNS[platform].values(), "temporary memory", "compile"]
        print(f"\n| {' | '.join(head)} |\n|{' --- |' * len(head)}")
        recorded = record.setdefault(jax.__version__, {}).setdefault(platform, {})
        for name, row in rows.items():
            print(line_of(platform, name, row))
            if options.record and options.precision == "float32" and "seconds" in row:
                recorded[name] = {count: value for count, value in row.items() if count != "seconds"}
            found = faults(name, rows, recorded.get(name, {}), options.precision, max_seconds)
            failures += [f"{compilers.NAMES[platform]}, {name}: {fault}" for fault in found]
    if options.record:
        RECORD.write_text(json.dumps(record, sort_keys=True).replace("}, ", "},\n") + "\n")
    print("", *failures, f"{len(failures)} faults", sep="\n")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
