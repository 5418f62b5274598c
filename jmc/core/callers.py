"""The line of the user's from which jmc was called, at which a warning should point."""

import inspect
from typing import Any

from jmc.backend import programs


def users_line() -> tuple[str, int, int]:
    """The innermost file and line outside jmc and JAX, and the `stacklevel` at which the caller finds it."""
    frame: Any = inspect.currentframe()
    stacklevel = 0
    while frame.f_back and programs.package_of(frame.f_code.co_filename) in ("jmc", "jax"):
        frame = frame.f_back
        stacklevel += 1
    return frame.f_code.co_filename, frame.f_lineno, stacklevel
