"""Whether a folder's runs belong to an experiment, and at which of its points."""

import json
import pathlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from jmc.experiments.errors import InputError
from jmc.experiments.plan import Plan, spell
from jmc.experiments.reader import plain, stored_ranges
from jmc.experiments.sameness import Changes, Mismatch, check_functions


def slots_for(
    plan: Plan, folder: pathlib.Path, manifest: dict[str, Any] | None, say: Callable[[str], None]
) -> list[int]:
    """The number of each point's folder of runs. Raises `InputError` if the runs there are another's."""
    if manifest is None:
        return list(range(len(plan.points)))
    try:
        matches = _matches(plan, folder, manifest)
        stored = {i: old for i, old in matches.items() if stored_ranges(folder, old["folder"])}
        if notice := check_functions(plan, folder, manifest, stored, _changes(plan, manifest)):
            say(notice)
    except Mismatch as mismatch:
        raise InputError(f"{folder} holds another experiment: {mismatch}; choose another --out") from None
    first = 1 + max(old["folder"] for old in manifest["points"])
    fresh = iter(range(first, first + len(plan.points)))
    return [matches[i]["folder"] if i in matches else next(fresh) for i in range(len(plan.points))]


def _matches(plan: Plan, folder: pathlib.Path, manifest: dict[str, Any]) -> dict[int, dict[str, Any]]:
    """The stored points, by their places in the plan. None that has runs may be left over."""
    theirs, ours, config = manifest["identity"], plain(plan.identity), manifest["config"]
    for change in _differences(theirs, ours, ("seed", "precision", "key_impl")):
        raise Mismatch(change)
    names = sorted({*config["sweep"], *plan.config.sweep})

    def label(params: Mapping[str, Any], swept: Mapping[str, Any], files: Mapping[str, str]) -> str:
        values = plain({**plan.defaults, **params, **swept})
        values["path"] = files.get(str(values.get("path")), values.get("path"))
        whole = [int(x) if isinstance(x, float) and x.is_integer() else x for x in map(values.get, names)]
        return json.dumps(whole, sort_keys=True, default=repr)

    places: dict[str, int] = {}
    for index, point in enumerate(plan.points):
        for files in (_files(plan.config.sweep, ours), {}):
            places.setdefault(label(plan.config.params, point.swept, files), index)
    matches = {}
    for old in manifest["points"]:
        labels = [
            label(config["params"], old["swept"], files) for files in ({}, _files(config["sweep"], theirs))
        ]
        place = next((places[x] for x in labels if x in places and places[x] not in matches), None)
        ranges = stored_ranges(folder, old["folder"])
        if place is None and ranges:
            values = {name: {**plan.defaults, **config["params"], **old["swept"]}.get(name) for name in names}
            raise Mismatch(
                f"it has runs at {spell(values)}, which the sweep here lacks. A sweep may only grow"
            )
        if ranges and ranges[-1][1] > plan.runs:
            raise Mismatch(f"runs is {config['runs']} there and {plan.runs} here, and may only be raised")
        if place is not None:
            matches[place] = old
    return matches


def _files(sweep: Mapping[str, Any], identity: Mapping[str, Any]) -> dict[str, str]:
    """The digest of each swept path, by which a file that has moved is known."""
    return dict(zip(map(str, sweep.get("path", ())), identity.get("sweep.path", ()), strict=False))


def _differences(theirs: Mapping[str, Any], ours: Mapping[str, Any], keys: Any) -> Iterator[str]:
    for key in keys:
        old, new = (
            json.dumps(side[key], sort_keys=True) if key in side else "unset" for side in (theirs, ours)
        )
        if old != new:
            yield f"{key} is {old} there and {new} here" if len(old + new) < 60 else f"{key} differs"


def _changes(plan: Plan, manifest: dict[str, Any]) -> Changes:
    """The settings and the files that differ from the stored ones, each in words."""
    theirs, ours = manifest["identity"], plain(plan.identity)
    swept = {f"params.{name}" for name in (*manifest["config"]["sweep"], *plan.config.sweep)}
    defaults = {f"params.{name}": plain(value) for name, value in plan.defaults.items()}
    keys = [
        key for key in {**ours, **theirs} if key.startswith("params.") and key not in {*swept, "params.path"}
    ]
    keys = [key for key in keys if theirs.get(key, defaults.get(key)) != ours.get(key, defaults.get(key))]
    settings = list(_differences(theirs, ours, ["problem", *keys, "the set of outputs"]))
    files = [key for key in theirs if key.startswith("the content of")]
    files = [key for key in files if key in ours or theirs[key] not in ours.values()]  # less the renamed ones
    changed = list(_differences(theirs, ours, [*files, *({"params.path"} - swept)]))
    old, new = _files(manifest["config"]["sweep"], theirs), _files(plan.config.sweep, ours)
    changed += [f"the content of {name} differs" for name in old if new.get(name, old[name]) != old[name]]
    return Changes(settings, changed)
