"""Compare each task with a commit, and print the table and whatever is slower or has failed."""

import dataclasses
import pathlib
import tempfile

from benchmarks.against import commits, sides, verdicts
from benchmarks.against.tasks import TASKS
from benchmarks.tables import duration, print_row, print_table


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What became of one task. It has `times` only if both sides gave the right answer."""

    verdict: str
    is_fault: bool
    times: dict[str, verdicts.Times] | None = None


def compare_task(old_folder: pathlib.Path, task_name: str, rounds: int) -> Outcome:
    try:
        times = verdicts.settle(lambda: sides.measure(old_folder, task_name, rounds))
    except sides.WorkerDied as error:
        return Outcome(f"FAILED: {error}", is_fault=True)
    except sides.TaskError as error:
        if error.folder != old_folder:
            return Outcome(f"FAILED in the checkout: {error}", is_fault=True)
        return Outcome(f"{'wrong' if error.is_wrong else 'absent'} at the commit: {error}", is_fault=False)
    slower = [f"{column} {times[column].ratio:.2f}x" for column in verdicts.slower_columns(times)]
    return Outcome(f"SLOWER: {', '.join(slower)}" if slower else "ok", is_fault=bool(slower), times=times)


def time_cells(outcome: Outcome) -> list[str]:
    if outcome.times is None:
        return [""] * 6
    cells = []
    for pair in outcome.times.values():
        cells += [duration(pair.old), duration(pair.new), f"{pair.ratio:.2f}x"]
    return cells


def task_names(text: str) -> list[str]:
    """The tasks whose names contain `text`."""
    return [name for name in TASKS if text.lower() in name.lower()]


def compare(commit: str, names: list[str], rounds: int) -> int:
    """Print a row as each task ends. Returns the exit code: 1 if any is slower or has failed, else 0."""
    outcomes = {}
    with tempfile.TemporaryDirectory(prefix="jmc-against-") as temporary:
        old_folder = pathlib.Path(temporary)
        commits.export(sides.CHECKOUT, commit, old_folder)
        first_call = [f"First call at {commit}", "now", "ratio"]
        later_calls = [f"Later calls at {commit}", "now", "ratio"]
        print_table(["Task", *first_call, *later_calls, "Verdict"], [])
        for name in names:
            outcomes[name] = compare_task(old_folder, name, rounds)
            print_row([name, *time_cells(outcomes[name]), outcomes[name].verdict])

    num_compared = sum(outcome.times is not None for outcome in outcomes.values())
    faults = [f"- {name}: {outcome.verdict}" for name, outcome in outcomes.items() if outcome.is_fault]
    print(f"\nTimed on both sides: {num_compared} of {len(names)} tasks.")
    print(f"Over {verdicts.LIMIT - 1:.0%} slower, or failed: {len(faults)}.", *faults, sep="\n")
    return 1 if faults else 0
