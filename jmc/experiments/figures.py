"""The plots that `jmc run --plot` saves."""

import pathlib

from jmc.experiments.errors import InputError
from jmc.experiments.plan import Plan
from jmc.experiments.store import Store


def check_possible(out: pathlib.Path | None) -> None:
    """Refuse `--plot` before any work starts, if it would fail afterwards."""
    raise InputError("--plot is not available yet")


def save(plan: Plan, store: Store) -> list[str]:
    """Save the plots, and return their paths within the folder."""
    raise NotImplementedError
