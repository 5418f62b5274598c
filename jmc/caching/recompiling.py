"""Noticing that one line of the user's compiles the same operations again and again, and saying so once."""

import threading
import time
import warnings
from typing import Any

import jax
from jax.extend.backend import register_backend_cache

from jmc.backend import programs
from jmc.core.callers import users_line

# Two compilations are common, as for a value and then for its gradient.
COMPILATIONS_BEFORE_WARNING = 3

_REMEDY = "Put the call in a function under jax.jit, and pass what changes as that function's arguments."
_BUILT_IN = (
    "a number that is built into its program keeps changing, such as a Python integer, a list, or a float "
    "inside jax.checkpoint, where an array would be an input"
)


def outline_of(program: Any) -> int:
    """A hash of a program's operations and sizes, without its numbers."""

    def outline(equation: Any) -> tuple[Any, ...]:
        sizes = (value for value in programs.settings(equation).values() if isinstance(value, int | str))
        return equation.primitive.name, *sizes, *(variable.aval for variable in equation.outvars)

    return hash(tuple(map(outline, programs.equations(program))))


class Compilations:
    """How often each line of the user's has compiled each outline. It holds nothing else of theirs."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._counts: dict[Any, tuple[int, float]] = {}  # with the time at which the last one ended
        self._warned: set[Any] = set()

    def add(self, name: str, outline: int, options: dict[str, Any], began: float, reason: str | None) -> None:
        """Count a compilation that `began` at this `time.monotonic()`, and warn if it is one too many.

        `options` are the call's keywords, and `reason` says why the program could not be kept, if so.
        """
        file, line, stacklevel = users_line()
        site = name, file, line
        # A size such as `max_samples` may be only a number in the program, which its outline leaves out.
        sizes = tuple((keyword, value) for keyword, value in options.items() if isinstance(value, int))
        call = site, outline, sizes, hash(repr(jax.config.values))
        with self._lock:
            count, ended = self._counts.get(call, (0, began))
            if began < ended:  # another thread was compiling the same, so there was no program to use yet
                return
            self._counts[call] = count + 1, time.monotonic()
            if count + 1 < COMPILATIONS_BEFORE_WARNING or site in self._warned:
                return
            self._warned.add(site)
        message = f"This call of jmc keeps compiling, because {reason or _BUILT_IN}. {_REMEDY}"
        warnings.warn(message, stacklevel=stacklevel)

    def cache_clear(self) -> None:
        """Forget the counts, since after `jax.clear_caches` every call has to compile."""
        with self._lock:
            self._counts.clear()


compilations = Compilations()
register_backend_cache(compilations, "jmc's counts of compilations")
