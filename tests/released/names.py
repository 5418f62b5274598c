"""List what a release offers: `python -m tests.released.names > tests/released/COMMIT.json`."""

import dataclasses
import enum
import importlib
import inspect
import json

import jmc
from jmc.experiments.config import Config
from tests.released.command_line import commands
from tests.released.returned import returned_types

MODULES = ["jmc", "jmc.mcmc", "jmc.moves", "jmc.schedules", "jmc.distributions", "jmc.diagnostics"]
MODULES += ["jmc.supports", "jmc.transforms", "jmc.lcg", "jmc.problems", "jmc.plot", "jmc.extend"]
MODULES += ["jmc.ising", "jmc.filtering"]
# Named in the manual, outside the reference.
FURTHER = {
    "jmc.core.status": ["SamplingError", "Status", "check"],
    "jmc.problems.tables": ["Table", "read_table"],
    "jmc.experiments.cli": ["main"],
}


def parameters(function):
    def default(value):
        return None if value is inspect.Parameter.empty else getattr(value, "__name__", None) or repr(value)

    return [
        [p.name, p.kind.name, default(p.default)] for p in inspect.signature(function).parameters.values()
    ]


def attributes(cls):
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    own = [name for base in cls.__mro__ if base.__module__.startswith("jmc") for name in vars(base)]
    return sorted(name for name in {*fields, *own} if not name.startswith("_"))


def describe(name, thing):
    """Each name with its parameters, its value if it is a flag, or None if it need only exist."""
    if isinstance(thing, enum.EnumMeta):
        return {f"{name}.{flag}": int(value) for flag, value in thing.__members__.items()}
    if not inspect.isclass(thing):
        function = getattr(thing, "run", thing)  # a worked problem's parameters are those of its run
        return {name: parameters(function) if callable(function) else None}
    return {name: parameters(thing)} | describe_members(name, thing, attributes(thing))


def describe_members(name, cls, members):
    found = {}
    for member in members:
        value = getattr(cls, member, None)
        found[f"{name}.{member}"] = parameters(value) if inspect.isroutine(value) else None
    return found


def names():
    found = {}
    for module_name in [*MODULES, *FURTHER]:
        module = importlib.import_module(module_name)
        for name in FURTHER.get(module_name) or module.__all__:
            found |= describe(f"{module_name}.{name}", getattr(module, name))
    for cls, members in returned_types():  # their modules and constructors are private
        found |= describe_members(f"returned {cls.__name__}", cls, members)
    found |= commands()
    found |= {f"$ jmc run {problem}": None for problem in jmc.problems.names()}
    found["the keys of a config file"] = parameters(Config)
    return found


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(x)}" for name, x in names().items()) + "\n}")
