"""An experiment that has been checked and traced, and is ready to run."""

import dataclasses
import functools
import itertools
import json
import pathlib
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jmc import problems
from jmc.core.status import Status
from jmc.experiments.config import Config
from jmc.experiments.errors import InputError, closest, rough_duration, suggest
from jmc.experiments.outputs import named_leaves
from jmc.experiments.parameters import check_parameters, defaults
from jmc.experiments.program import Program
from jmc.experiments.sources import Sources, digest

MAX_DAYS = 14  # work that is guessed to take longer is more often a slip than meant
_IGNORES_KEY = (
    "no output depends on the key, so all runs are the same. Draw with jax.random or jmc: "
    "np.random and random are called only once, when the function is traced"
)


@dataclasses.dataclass(frozen=True)
class SweepPoint:
    """One point of the sweep.

    Attributes:
        swept: The swept parameters, as the config spells them.
        params: All that the config passes to the function.
        floats: Those that the program takes as arguments.
        program: What does its runs. Points that differ only in floats share one.
        known: The exact answers by output name.
        context: How an error names it.
    """

    swept: dict[str, Any]
    params: dict[str, Any]
    floats: dict[str, float]
    program: Program
    known: dict[str, NDArray[np.float64]]
    context: str


class Plan:
    """Everything that can be settled before any work starts. Building one raises `InputError` at a fault."""

    def __init__(
        self, config: Config, sources: Sources, say: Callable[[str], None], max_days: float = MAX_DAYS
    ) -> None:
        self.sources = sources
        self.problem = sources.problem(config.problem)
        self.runs = config.runs or self.problem.runs
        self.config = check_parameters(self.problem.run, config).model_copy(update={"runs": self.runs})
        self.defaults = defaults(self.problem.run)
        self._files = self._find_files()
        self._digests = sources.digests()  # before a function that only gives answers joins them
        self._known = (
            sources.function("known", config.known) if isinstance(config.known, str) else config.known
        )

        sweep = self.config.sweep
        traced = [name for name, values in sweep.items() if all(type(value) is float for value in values)]
        try:
            self.points = self._trace(traced)
        except InputError:
            if not traced:
                raise
            self.points = self._trace([])
            say(f"The function needs {' or '.join(traced)} as a plain number, so each value recompiles.")

        programs = {point.program: point for point in self.points}
        given = {path.name for path in self._files.values()}
        self._digests |= {
            name: x for name, x in sources.digests_of_read().items() if name.rpartition("/")[2] not in given
        }
        should_vary = config.problem not in problems.names() and self.runs > 1
        if should_vary and not all(program.fingerprint.uses_key for program in programs):
            warnings.warn(_IGNORES_KEY, stacklevel=2)
        usual = min(program.default_batch_size(self.runs) for program in programs)
        self.batch_size = min(config.batch_size or usual, self.runs)
        for program, point in programs.items():
            # Only compiling shows that an array is too large, or that its size is negative.
            is_large = program.width == 1 or program.bytes_per_run * self.batch_size > 2**27
            if is_large or any(type(value) is int and value < 0 for value in point.params.values()):
                self.compile(point)
        self._check_work(max_days)

    @property
    def seconds_per_run(self) -> float | None:
        """A rough guess at the time that each run adds, with all devices at work; None on an accelerator."""
        each = [point.program.seconds_per_run for point in self.points]
        return (
            None if None in each else sum(filter(None, each)) / len(each) / min(jax.device_count(), self.runs)
        )

    def _check_work(self, max_days: float) -> None:
        if (seconds := (self.seconds_per_run or 0) * self.runs * len(self.points)) > max_days * 86_400:
            raise InputError(
                f"{self.points[-1].context}: the runs would take about {rough_duration(seconds)}, "
                f"and the limit is {max_days:g} days; lower the sizes or runs, which can be raised later. "
                "The guess may be ten times too high or low: to go ahead, add --max-days inf"
            )

    def compile(self, point: SweepPoint, is_brief: bool = False) -> None:
        """Have the program of `point` ready."""
        with self.sources.blame(point.context):
            point.program.compile(self.batch_size, is_brief)

    def trace_again(self, static: Mapping[str, Any], floats: Mapping[str, float]) -> Program | None:
        """The function's program with other parameters as its arguments; None if it cannot be traced so."""
        try:
            with self.sources.blame(self.config.problem):
                return Program(self.problem, self.config, static, floats)
        except InputError:
            return None

    @property
    def expected_flag(self) -> Status:
        """The flag that the problem is there to show, if it runs with its default parameters."""
        return Status.OK if self.config.params or self.config.sweep else self.problem.flag

    @functools.cached_property
    def identity(self) -> dict[str, Any]:
        """The settings and files that decide the numbers. A file counts by its content, not by its place."""
        config = self.config

        def content(name: str, value: Any) -> Any:
            return digest(self._files[value]) if self._is_file(name, value) else value

        return {
            "problem": config.problem.rpartition(":")[2],
            **config.model_dump(include={"seed", "runs", "precision", "key_impl"}),
            **{f"the content of {name}": value for name, value in self._digests.items()},
            **{f"params.{name}": content(name, value) for name, value in config.params.items()},
            **{f"sweep.{name}": [content(name, v) for v in values] for name, values in config.sweep.items()},
            "the set of outputs": sorted({name for point in self.points for name in point.program.shapes}),
        }

    def _is_file(self, name: str, value: Any) -> bool:
        return name == "path" and isinstance(value, str) and value in self._files

    def _find_files(self) -> dict[str, pathlib.Path]:
        """The file behind each value of the parameter `path`."""
        files = {}
        section = "sweep" if "path" in self.config.sweep else "params"
        for value in self.config.sweep.get("path", [self.config.params.get("path")]):
            if not value or not isinstance(value, str):
                continue
            path = self.sources.folder / pathlib.Path(value.replace("\\", "/")).expanduser()
            if path.is_file():
                files[value] = path
            elif self.config.problem in problems.names():
                close = closest(path.name, [file.name for file in path.parent.glob("*") if file.is_file()])
                fix = (
                    f"did you mean {close!r}?"
                    if close
                    else "a path in a config starts from the config's folder"
                )
                raise InputError(f"{section}.path: there is no file {path}; {fix}")
        return files

    def _trace(self, traced: list[str]) -> list[SweepPoint]:
        config, points = self.config, []
        programs: dict[str, Program] = {}
        for values in itertools.product(*config.sweep.values()):
            swept = dict(zip(config.sweep, values, strict=True))
            given = {**config.params, **swept}
            context = f"{config.problem} with {spell(given)}" if given else config.problem
            params = {n: str(self._files[v]) if self._is_file(n, v) else v for n, v in given.items()}
            floats = {name: given[name] for name in traced}
            static = {name: value for name, value in params.items() if name not in traced}
            with self.sources.blame(context):
                if repr(static) not in programs:
                    with self.sources.watching():
                        programs[repr(static)] = Program(self.problem, config, static, floats)
                program = programs[repr(static)]
                known = self._answers({**self.defaults, **params}, program.shapes)
            points.append(SweepPoint(swept, params, floats, program, known, context))
        return points

    def _answers(
        self, params: dict[str, Any], shapes: Mapping[str, jax.ShapeDtypeStruct]
    ) -> dict[str, NDArray[np.float64]]:
        """The problem's own answers, overlaid with the config's, each shaped like its output."""
        own = self.problem.known(params) if callable(self.problem.known) else self.problem.known
        stated = self._known(**params) if callable(self._known) else self._known
        answers: dict[str, Any] = {}
        for tree in (dict(own), stated):
            for name, value in named_leaves(tree, is_leaf=lambda node: isinstance(node, list | tuple)):
                name = name or "value"
                if name not in shapes and isinstance(value, list | tuple) and f"{name}.0" in shapes:
                    answers.update(named_leaves(value, name))
                else:
                    answers[name] = value
        for name, value in answers.items():
            if name not in shapes:
                raise InputError(f"known.{name}: the runs have no such output; {suggest(name, shapes)}")
            try:
                answers[name] = np.broadcast_to(value, shapes[name].shape).astype(float, casting="same_kind")
            except (TypeError, ValueError):
                wanted = f"numbers of shape {shapes[name].shape}" if shapes[name].shape else "one number"
                raise InputError(f"known.{name}: must be {wanted}, like the output, not {value!r}") from None
        return answers


def spell(params: Mapping[str, Any]) -> str:
    """Parameters as a config would spell them, on one line."""
    return ", ".join(
        f"{name} = {json.dumps(value, ensure_ascii=False, default=repr)}" for name, value in params.items()
    )
