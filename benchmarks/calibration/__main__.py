"""Measure coverage, false alarms and detection: `python -m benchmarks.calibration [-k TEXT]`."""

import argparse
import sys

import jax

from benchmarks.calibration import all_trials
from benchmarks.calibration.trial import COVERAGE, MAX_FALSE_ALARMS, MIN_DETECTION, Rates, Trial, rates


def is_calibrated(trial: Trial, found: Rates) -> bool:
    if not trial.sound:
        return found.flagged > MIN_DETECTION
    coverages = [rate for rate in (found.coverage, found.unflagged_coverage) if rate is not None]
    least, most = COVERAGE[0], 1 if trial.errs_wide else COVERAGE[1]
    return found.flagged < MAX_FALSE_ALARMS and all(least <= rate <= most for rate in coverages)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("-k", default="", metavar="TEXT", help="only trials whose name contains TEXT")
    parser.add_argument("--repeats", type=int, default=2000, help="runs of each trial (default 2000)")
    parser.add_argument("--only", choices=["float32", "float64"], help="one precision; default both")
    options = parser.parse_args()
    precisions = [options.only] if options.only else ["float32", "float64"]

    print(
        f"JAX {jax.__version__}, {options.repeats} repeats; cells are {' / '.join(precisions)}, in percent\n"
    )
    print(f"| trial | coverage | when unflagged | false alarms | detection | |\n|{' --- |' * 6}")
    misses = 0
    builds = []
    for precision in precisions:
        with jax.enable_x64(precision == "float64"):
            builds.append(all_trials())
    for versions in zip(*builds, strict=True):
        trial = versions[0]
        if options.k.lower() not in trial.name.lower():
            continue
        measured = []
        for precision, version in zip(precisions, versions, strict=True):
            with jax.enable_x64(precision == "float64"):
                measured.append(rates(version, options.repeats))
        jax.clear_caches()
        coverage, unflagged_coverage, flagged = (
            " / ".join(f"{100 * rate:.1f}" for rate in column if rate is not None)
            for column in zip(*measured, strict=True)
        )
        met = all(is_calibrated(trial, found) for found in measured)
        misses += not (met or trial.limit)
        shown = f"{flagged} | " if trial.sound else f" | {flagged}"
        runs = f"{round(trial.share * options.repeats)} runs" * (trial.share < 1)
        notes = "; ".join(filter(None, [runs, trial.errs_wide, trial.limit or "MISSED" * (not met)]))
        print(f"| {trial.name} | {coverage} | {unflagged_coverage} | {shown} | {notes} |", flush=True)
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main())
