"""Reading an experiment's folder. Every later release must read formats 1 and 2; see docs/experiments.md."""

import json
import math
import os
import pathlib
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jmc.experiments import frames
from jmc.experiments.errors import InputError, suggest

FORMAT = 2
MANIFEST = "experiment.json"


def plain(value: Any) -> Any:
    """`value` as strict JSON can hold it: an infinity becomes the text "inf" or "-inf", and NaN null."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def read_manifest(folder: pathlib.Path) -> dict[str, Any]:
    """The folder's description of its experiment, with the keys of the present format."""
    path = folder / MANIFEST
    if not path.is_file():
        raise FileNotFoundError(
            f"{folder} has no {MANIFEST}; name the folder that was given to jmc run --out"
        )
    try:
        manifest = json.loads(path.read_bytes())
        if manifest["format"] == 1:  # which could not grow, and so has its points in order
            points = [{**point, "folder": number} for number, point in enumerate(manifest["points"])]
            manifest |= {"points": points, "history": []}
        if manifest["format"] <= FORMAT:
            if not all(map(_is_well_formed, manifest["points"])):
                raise TypeError
            return {
                key: manifest[key]
                for key in ("format", "config", "points", "identity", "environments", "history")
            }
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(f"{path} is damaged, or was not written by jmc") from None
    raise InputError(f"{folder} has format {manifest['format']}, which needs a newer release of jmc")


def _is_well_formed(point: Mapping[str, Any]) -> bool:
    """Whether a point of the manifest numbers its folder, and declares each output as an array of numbers."""
    layouts = point["outputs"].values()
    has_shapes = all(isinstance(size, int) and size >= 0 for layout in layouts for size in layout["shape"])
    has_numbers = all(np.dtype(layout["dtype"]).kind in "biufc" for layout in layouts)
    return isinstance(point["folder"], int) and has_shapes and has_numbers


def batch_path(folder: pathlib.Path, point: int, first: int, stop: int) -> pathlib.Path:
    """The file of the runs from `first` up to, but not including, `stop`."""
    return folder / "runs" / f"{point:05d}" / f"{first:010d}-{stop:010d}.npz"


def stored_ranges(folder: pathlib.Path, point: int) -> list[tuple[int, int]]:
    """The first run and the stop of each batch of a point, in order."""
    place = batch_path(folder, point, 0, 0).parent
    matches = (
        re.fullmatch(r"(\d{10})-(\d{10})\.npz", name)
        for name in (os.listdir(place) if place.is_dir() else ())
    )
    ranges = sorted((int(match[1]), int(match[2])) for match in matches if match)
    for first, stop in ranges:
        if stop <= first:
            raise _damaged(batch_path(folder, point, first, stop), "its name gives no range of runs")
    if any(ranges[i][1] > ranges[i + 1][0] for i in range(len(ranges) - 1)):
        raise InputError(f"{place} holds some runs twice; delete that folder, and jmc run will redo it")
    return ranges


def read_batches(
    folder: pathlib.Path, point: Mapping[str, Any], names: Iterable[str] | None = None
) -> Iterator[dict[str, NDArray[Any]]]:
    """The named outputs, or all, of one batch after another. `point` is an entry of the manifest."""
    layouts = {name: point["outputs"][name] for name in (point["outputs"] if names is None else names)}
    for first, stop in stored_ranges(folder, point["folder"]):
        yield _read_batch(batch_path(folder, point["folder"], first, stop), stop - first, layouts)


def _read_batch(path: pathlib.Path, num_runs: int, layouts: Mapping[str, Any]) -> dict[str, NDArray[Any]]:
    """The arrays of one file, each checked against the shape and the type that are declared for it."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            batch = {name: np.asarray(archive[name]) for name in layouts if name in archive.files}
    except (zipfile.BadZipFile, zlib.error, EOFError, TypeError, ValueError):
        raise _damaged(path, "it is not a whole .npz file") from None
    for name, layout in layouts.items():
        if name not in batch:
            raise _damaged(path, f"it lacks the output {name!r}")
        array, shape = batch[name], (num_runs, *layout["shape"])
        if array.shape != shape:
            raise _damaged(path, f"{name!r} has the shape {array.shape}, and should have {shape}")
        if not np.can_cast(array.dtype, layout["dtype"], "same_kind"):
            raise _damaged(path, f"{name!r} has the type {array.dtype}, and should have {layout['dtype']}")
    return batch


def _damaged(path: pathlib.Path, fault: str) -> InputError:
    return InputError(f"{path} is damaged; delete it, and the same jmc run will redo it ({fault})")


class Experiment(Mapping[str, NDArray[Any]]):
    """The stored runs, by output name. An output is read from the disk each time it is asked for.

    An array has the axes (run, ...), or (point, run, ...) if there is a sweep.

    Attributes:
        config: The config, as a dict.
        points: The swept parameters at each point, the last one varying fastest.
        environments: The package versions, devices and batch size of each set-up that added runs.
        history: The `time`, git `commit` and `has_uncommitted_changes` of each command that added runs.
    """

    def __init__(self, folder: pathlib.Path, manifest: dict[str, Any], chosen: Sequence[int] | int) -> None:
        self._folder, self._manifest, self._is_sweep = folder, manifest, not isinstance(chosen, int)
        self._chosen = [chosen] if isinstance(chosen, int) else chosen
        self.config: dict[str, Any] = manifest["config"]
        self.points: list[dict[str, Any]] = [manifest["points"][i]["swept"] for i in self._chosen]
        self.environments: list[dict[str, Any]] = manifest["environments"]
        self.history: list[dict[str, Any]] = manifest["history"]
        self._slots = [manifest["points"][i]["folder"] for i in self._chosen]

    def at(self, **swept: Any) -> "Experiment":
        """The points with these swept values. Naming every swept parameter drops the axis of points."""
        for name, value in swept.items():
            if name not in self.config["sweep"]:
                raise KeyError(f"{name!r} was not swept; {suggest(name, self.config['sweep'])}")
            if all(point[name] != plain(value) for point in self.points):
                raise KeyError(f"no point has {name}={value!r}; the sweep has {self.config['sweep'][name]}")
        pairs = zip(self._chosen, self.points, strict=True)
        chosen = [i for i, point in pairs if all(point[name] == plain(swept[name]) for name in swept)]
        return Experiment(self._folder, self._manifest, chosen[0] if len(chosen) == 1 else chosen)

    def to_pandas(self) -> Any:
        """A `DataFrame` with a row for each run of each point.

        Its columns are the swept parameters, `run`, and each element of each output, as in `value[0]`. An
        output with the name of a swept parameter becomes `output.NAME`.
        """
        return frames.to_pandas(map(self._point, range(len(self.points))))

    def to_xarray(self) -> Any:
        """A `Dataset` with a dimension for each swept parameter and for `run`, named as in `to_pandas`."""
        attributes = {"problem": self.config["problem"], "seed": self.config["seed"]}
        return frames.to_xarray([self._point(i) for i in range(len(self.points))], attributes)

    def _point(self, position: int) -> frames.Point:
        ranges = stored_ranges(self._folder, self._slots[position])
        runs = np.concatenate([np.arange(*ends) for ends in [(0, 0), *ranges]])
        alone = Experiment(self._folder, self._manifest, self._chosen[position])
        return self.points[position], runs, {name: values[: len(runs)] for name, values in alone.items()}

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self:
            raise KeyError(f"no output is called {name!r}; {suggest(name, self)}")
        layouts = [self._manifest["points"][i]["outputs"].get(name) for i in self._chosen]
        counts = [count_stored(self._folder, slot) for slot in self._slots]
        if None in layouts or len({(n, *each["shape"]) for n, each in zip(counts, layouts, strict=True)}) > 1:
            raise ValueError(f"{name!r} differs in shape from point to point; pick one with .at(**points[i])")
        dtype = np.result_type(*{layout["dtype"] for layout in layouts})
        values = np.empty((len(counts), counts[0], *layouts[0]["shape"]), dtype)
        for row, index in zip(values, self._chosen, strict=True):
            filled = 0
            for batch in read_batches(self._folder, self._manifest["points"][index], [name]):
                part = batch[name][: len(row) - filled]  # a running experiment may have added more
                row[filled : filled + len(part)] = part
                filled += len(part)
            if filled < len(row):
                raise InputError(f"runs were deleted from {self._folder} while it was read; load it again")
        return values if self._is_sweep else values[0]

    def _names(self) -> dict[str, None]:
        return {name: None for i in self._chosen for name in self._manifest["points"][i]["outputs"]}

    def __contains__(self, name: object) -> bool:
        return name in self._names()

    def __iter__(self) -> Iterator[str]:
        return iter(self._names())

    def __len__(self) -> int:
        return len(self._names())

    def __repr__(self) -> str:
        points = f", points={len(self.points)}" if self._is_sweep else ""
        problem, runs = self.config["problem"], self.config["runs"]
        return f"Experiment({problem!r}{points}, runs={runs}, outputs={list(self)})"


def count_stored(folder: pathlib.Path, point: int) -> int:
    """How many runs of a point are stored."""
    return sum(stop - first for first, stop in stored_ranges(folder, point))


def load(folder: str | os.PathLike[str], *, partial: bool = False) -> Experiment:
    """Open the folder that `jmc run --out` wrote. `load(folder)["value"]` is that output of every run.

    Args:
        folder: The experiment's folder.
        partial: Accept an unfinished experiment, and give the runs that it has so far.

    >>> import contextlib, io, tempfile, jmc, jmc.experiments.cli
    >>> with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
    ...     code = jmc.experiments.cli.main(["run", "jax.random:uniform", "--set", "runs=4", "--out", out])
    ...     values = jmc.load(out)["value"]
    >>> values.shape
    (4,)
    """
    path = pathlib.Path(folder).expanduser().absolute()
    manifest = read_manifest(path)
    points = range(len(manifest["points"]))
    done = sum(count_stored(path, point["folder"]) for point in manifest["points"])
    total = manifest["config"]["runs"] * len(points)
    if done < total and not partial:
        raise ValueError(
            f"{folder} holds {done:,} of {total:,} runs; resume it with jmc run, or pass partial=True"
        )
    return Experiment(path, manifest, points if manifest["config"]["sweep"] else 0)
