"""Worked problems with known answers. `jmc list` shows them and `jmc run NAME` runs one."""

import difflib
import importlib
import pkgutil

from jmc.problems.problem import REGISTRY, Problem

__all__ = ["Problem", "get", "names"]


def names() -> list[str]:
    """The name of every problem."""
    return list(REGISTRY)


def get(name: str) -> Problem:
    """The problem called `name`."""
    if name not in REGISTRY:
        hint = "".join(f"; did you mean {close!r}?" for close in difflib.get_close_matches(name, REGISTRY, 1))
        raise ValueError(f"no problem is called {name!r}{hint}")
    return REGISTRY[name]


for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
globals().update(REGISTRY)
