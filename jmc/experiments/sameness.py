"""Whether the function still computes what it did at each stored point.

Its fingerprint tells that, as long as the software is the same. Otherwise stored runs are done again.
"""

import pathlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jmc import problems
from jmc.experiments import hosts, provenance
from jmc.experiments.plan import Plan, SweepPoint
from jmc.experiments.program import Program
from jmc.experiments.reader import read_batches, stored_ranges

Batch = dict[str, NDArray[Any]]
StoredPoint = Mapping[str, Any]  # an entry under "points" in the manifest

# Outputs that describe a method and not its answer, and that a new release of jmc may change.
_DIAGNOSTICS = {"status", "stderr", "ess", "low", "high", "pareto_k", "acceptance_rate", "num_evaluations"}


class Mismatch(Exception):
    """How the stored experiment differs."""


class Changes(NamedTuple):
    """What has changed among the settings, and among the files. Either may be cosmetic."""

    settings: list[str]
    files: list[str]


def check_functions(
    plan: Plan,
    folder: pathlib.Path,
    manifest: dict[str, Any],
    stored: Mapping[int, StoredPoint],
    changes: Changes,
) -> str | None:
    """Raise `Mismatch` if the function has changed. Returns any notice of what could not be checked.

    `stored` holds the points that have runs, by their places in the plan.
    """
    config = manifest["config"]
    retraced: dict[str, Program | None] = {}
    doubtful: dict[Program, list[int]] = {}
    for index, old in stored.items():
        point = plan.points[index]
        program = _comparable_program(plan, point, config, old, retraced)
        if program is None or not (program.record["digest"] and old["program"]["digest"]):
            doubtful.setdefault(point.program, []).append(index)
        elif program.record != old["program"]:
            unseen = (
                "the function computes something else, as when it reads the clock or draws without its key"
            )
            raise Mismatch(", and ".join(dict.fromkeys(changes.settings + changes.files)) or unseen)
    if not doubtful:
        return None
    if changes.settings:
        raise Mismatch(changes.settings[0])

    count, is_same = 0, True
    for program, indices in doubtful.items():
        for index in indices:  # points that share a program may take different branches of it
            first, stop = stored_ranges(folder, stored[index]["folder"])[0]
            batch = next(read_batches(folder, stored[index]))
            is_same &= _check_batch(
                plan,
                index,
                first,
                batch,
                changes.files,
                has_same_software=_traced_then(config, stored[index]) is not None,
                num_points=len(stored),
            )
            count += stop - first
        if len(doubtful) > 1:
            program.release()
    return _notice(manifest["format"], count, is_same)


def _traced_then(config: Mapping[str, Any], old: StoredPoint) -> list[str] | None:
    """The floats that were arguments of a stored point's program; None if the software was another."""
    swept_floats = [
        name
        for name, values in config["sweep"].items()
        if all(isinstance(value, float) or value in ("inf", "-inf") for value in values)
    ]
    basis = (old.get("program") or {}).get("basis")
    return next((names for names in (swept_floats, []) if provenance.basis(names) == basis), None)


def _comparable_program(
    plan: Plan,
    point: SweepPoint,
    config: Mapping[str, Any],
    old: StoredPoint,
    retraced: dict[str, Program | None],
) -> Program | None:
    """The present function, traced as the stored point's was, so that their fingerprints compare.

    A float that has become a sweep was a constant then, and is an argument now. `retraced` keeps the programs
    for the points that follow.
    """
    if point.program.record["basis"] == (old.get("program") or {}).get("basis"):
        return point.program
    if (traced := _traced_then(config, old)) is None:
        return None
    floats = {name: float(old["swept"][name]) for name in traced}
    static = {name: value for name, value in point.params.items() if name not in floats}
    then = {**plan.defaults, **config["params"], **old["swept"]}
    # A sweep of floats holds as 2.0 what may have been the integer 2.
    static |= {name: then[name] for name in point.floats if name in static and type(then.get(name)) is int}
    if (label := repr(static)) not in retraced:
        retraced[label] = plan.trace_again(static, floats)
    return retraced[label]


def _check_batch(
    plan: Plan,
    index: int,
    first: int,
    old: Batch,
    changed_files: list[str],
    *,
    has_same_software: bool,
    num_points: int,
) -> bool:
    """Whether a stored batch comes out the same again. Raises if the function is why it does not."""
    count = len(old["status"])
    new = _do_runs(plan, index, first, count)
    for name in sorted({*old, *new}):
        is_alike = name in old and name in new and old[name].shape == new[name].shape
        if not (is_alike and np.can_cast(old[name].dtype, new[name].dtype, "same_kind")):
            raise Mismatch(
                changed_files[0] if changed_files else f"the output {name!r} has another shape or type"
            )
    if _is_same(old, new):
        return True
    if changed_files:
        raise Mismatch(f"{', and '.join(changed_files)}, and stored runs do not come out the same again")
    # Only other software, or a callback with a generator of its own, makes other draws from one key.
    if has_same_software and _is_same(new, _do_runs(plan, index, first, count)):
        raise Mismatch(
            "stored runs do not come out the same again, so something that the function reads has changed, "
            "or another batch_size rounds differently"
        )
    if plan.config.problem not in problems.names():
        _check_means(old, new, num_points)
    return False


def _do_runs(plan: Plan, index: int, first: int, count: int) -> Batch:
    """What the function now gives for `count` runs of a point, from run number `first`."""
    point, parts = plan.points[index], []
    plan.compile(point)
    for start in range(first, first + count, plan.batch_size):
        hosts.broadcast(index, start)
        parts.append(point.program(start, point.floats))
    return {name: np.concatenate([part[name] for part in parts])[:count] for name in parts[0]}


def _notice(stored_format: int, count: int, is_same: bool) -> str:
    cause = (
        "holds no fingerprint of the function"
        if stored_format == 1
        else "was begun with other software or devices, or the function calls back to Python"
    )
    result = (
        "came out the same again"
        if is_same
        else "were done again with other draws, and show no change in the results"
    )
    return (
        f"Notice: the folder {cause}, so a change to the code or its data cannot be checked in full. "
        f"{count:,} stored runs {result}."
    )


def _is_same(old: Batch, new: Batch) -> bool:
    return all(_is_close(old[name], new[name]) for name in old)


def _is_close(old: NDArray[Any], new: NDArray[Any]) -> bool:
    """But for rounding."""
    size = np.max(np.abs(old.astype(complex)), where=np.isfinite(old), initial=0)
    return np.allclose(new, old, rtol=1e-4, atol=1e-5 * size, equal_nan=True)


def _check_means(old: Batch, new: Batch, num_points: int) -> None:
    """Raise if a mean has moved by more than other draws from the same law explain."""
    from scipy import special  # slow to load

    for name, values in old.items():
        if len(values) < 2 or values.dtype.kind == "c" or _DIAGNOSTICS & set(name.split(".")):
            continue
        both = np.ma.masked_invalid(np.stack([values, new[name]]).reshape(2, len(values), -1).astype(float))
        (before, after), error = (
            both.mean(axis=1),
            np.sqrt(both.var(axis=1, ddof=1).sum(axis=0) / len(values)),
        )
        limit = -special.stdtrit(2 * len(values) - 2, 1e-4 / (num_points * max(both.shape[2], 1)))
        for place in np.flatnonzero((abs(after - before) > limit * error + 1e-3 * abs(before)).filled(False)):
            means = f"{before[place]:.4g} in stored runs, and {after[place]:.4g} when they are done again"
            raise Mismatch(
                f"{name} averages {means}, so a file that the function reads or imports has changed"
            )
