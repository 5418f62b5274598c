"""What a worked problem is."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from jax import Array

from jmc.core.status import Status

Values = Mapping[str, Any]


@dataclasses.dataclass(frozen=True)
class Problem:
    """A worked problem: one run as a function of a key, with what is known of its outcome.

    Attributes:
        run: `run(key, **params)` does one run, and returns a jmc result or a dict of arrays. Every
            parameter has a default. Floats may be traced; all else is static.
        known: The exact values by output name, such as `{"value": 0.5}`; or a function of the parameters
            that gives them, and leaves out what is not known for those parameters.
        variance: The exact variance per draw at the default parameters, where there is one.
        flag: The flag that a run at the default parameters ought to set; `OK` for a sound method.
        runs: How many runs `jmc run` does by default.
        report: `report(outputs, params)` gives lines of text about all runs, such as the best one's choice.
            If it has a parameter `seconds_per_run`, that gets the time that each run added, or None.
        vectorized_runs: How many runs `jmc run` vectorises together. By default as many as fit the cache.
    """

    run: Callable[..., Any]
    known: Values | Callable[[Values], Values] = dataclasses.field(default_factory=dict)
    variance: float | None = None
    flag: Status = Status.OK
    runs: int = 1000
    report: Callable[..., list[str]] | None = None
    vectorized_runs: int | None = None

    @property
    def name(self) -> str:
        """The name under which `jmc run` and `jmc.problems.get` find it."""
        return self.run.__name__

    @property
    def summary(self) -> str:
        """What it computes, in one line."""
        return (inspect.getdoc(self.run) or "").partition("\n")[0]

    @property
    def defaults(self) -> dict[str, Any]:
        """Its parameters, with their default values."""
        _, *parameters = inspect.signature(self.run).parameters.values()
        return {parameter.name: parameter.default for parameter in parameters}

    def answer(self, **params: Any) -> Values:
        """The exact values at these parameters, by output name; empty where none is known."""
        if unknown := params.keys() - self.defaults.keys():
            raise TypeError(
                f"{self.name} has no parameter {min(unknown)!r}; it has {', '.join(self.defaults)}"
            )
        return self.known({**self.defaults, **params}) if callable(self.known) else self.known

    def __call__(self, key: Array, **params: Any) -> Any:
        """Do one run."""
        return self.run(key, **params)


REGISTRY: dict[str, Problem] = {}


def problem(**facts: Any) -> Callable[[Callable[..., Any]], Problem]:
    """Turn a function `run(key, **params)` into a `Problem` with these facts, listed under its name."""

    def register(run: Callable[..., Any]) -> Problem:
        REGISTRY[run.__name__] = Problem(run, **facts)
        return REGISTRY[run.__name__]

    return register
