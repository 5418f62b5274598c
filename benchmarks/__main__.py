"""Run the benchmarks, and print Markdown tables: `python -m benchmarks [GROUP ... | --against COMMIT]`."""

import argparse
import importlib
import os
import pkgutil
import platform
import sys

import jax

from benchmarks import speed
from benchmarks.against import report
from benchmarks.against.commits import BadCommit
from benchmarks.against.tasks import TASKS
from benchmarks.tables import duration, print_table
from benchmarks.timing import Race, measure, race


def times(ratio: float) -> str:
    return f"{ratio:.0f}x" if ratio >= 10 else f"{ratio:.1f}x"


def verdict(row: dict) -> str:
    """How jmc stands against this row, the way round that its aim is stated."""
    ratio = row["ratio"]
    if row["limit"]:
        aim = f"aim {row['limit']:g}x{'' if 1 / ratio <= row['limit'] else ', missed'}"
        return f"takes {times(1 / ratio)} as long ({aim})"
    aim = f" (aim {row['target']:g}x{'' if ratio >= row['target'] else ', missed'})" if row["target"] else ""
    if abs(ratio - 1) < 0.05:
        return "level" + aim
    return (f"{times(ratio)} faster" if ratio >= 1 else f"{times(1 / ratio)} slower") + aim


def cells(row: dict) -> list[str]:
    return [
        row["name"],
        duration(row["seconds"]),
        verdict(row) if row["is_peer"] or row["limit"] else "",
        "" if row["compile"] is None else f"{row['compile']:.1f} s",
        "" if row["memory"] is None else f"{row['memory'] / 1e6:.2f} MB",
        row["remark"] or "",
    ]


def headline(title: str, unit: str, rows: list[dict]) -> list[str]:
    """One task's line of the summary: jmc, its strongest peer, and its floor."""
    peer = min((row for row in rows if row["is_peer"]), key=lambda row: row["seconds"], default=None)
    floor = next((times(1 / row["ratio"]) for row in rows if row["name"] == "floor"), "")
    against = [peer["name"], verdict(peer)] if peer else ["", ""]
    return [title, f"{duration(rows[0]['seconds'])} per {unit}", *against, floor]


def compare_with_commit(parser: argparse.ArgumentParser, options: argparse.Namespace) -> int:
    if options.groups:
        parser.error("--against has tasks of its own and takes no GROUP; choose among them with -k")
    names = report.task_names(options.k)
    if not names:
        parser.error(f"no task's name contains {options.k!r}; the tasks are: {'; '.join(TASKS)}")
    try:
        return report.compare(options.against, names, options.rounds)
    except BadCommit as error:
        parser.error(str(error))


def main() -> int:
    groups = [module.name for module in pkgutil.iter_modules(speed.__path__)]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"any of {', '.join(groups)}; default all")
    parser.add_argument("-k", default="", metavar="TEXT", help="only comparisons whose title contains TEXT")
    parser.add_argument("--rounds", type=int, default=5, help="timed turns of each contender (default 5)")
    parser.add_argument(
        "--against", metavar="COMMIT", help="time jmc beside its own earlier commit, and name what is slower"
    )
    options = parser.parse_args()
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    if options.against is not None:
        return compare_with_commit(parser, options)
    if unknown := set(options.groups) - set(groups):
        parser.error(f"no group {min(unknown)!r}; choose from {', '.join(groups)}")

    print(
        f"JAX {jax.__version__}, {jax.devices()[0].device_kind}, {platform.machine()}, {os.cpu_count()} cores"
    )
    summary = []
    for group in options.groups or groups:
        print(f"\n## {group}")
        for comparison in importlib.import_module(f"benchmarks.speed.{group}").comparisons():
            if options.k.lower() not in comparison.title.lower():
                continue
            rows = race(comparison) if isinstance(comparison, Race) else measure(comparison, options.rounds)
            head = [comparison.title, f"per {comparison.unit}", "jmc", "compile", "memory", ""]
            print_table(head, [cells(row) for row in rows])
            summary.append(headline(comparison.title, comparison.unit, rows))
    print("\n## Summary")
    print_table(["Task", "jmc", "Strongest peer", "jmc is", "Time over the floor's"], summary)
    return 0


if __name__ == "__main__":
    sys.exit(main())
