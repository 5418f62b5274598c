"""The programs of recent calls, and the test of whether one of them serves a new call.

A program is a deterministic function of its arguments' form, of JAX's settings, and of the answers to the
questions that its trace asked: what a function traces to, what an attribute holds, whether a check passes.
So a new call is asked the same questions, which takes milliseconds. If all the answers have the same form,
the program is run on their numbers. Nothing is recognised by its identity, and no program holds user's data.
"""

import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.backend import register_backend_cache

from jmc import backend
from jmc.caching.questions import Arguments, is_recognising
from jmc.caching.recording import Program, record, repeats_in

# A CPU's program takes some hundreds of the 65,530 memory maps that Linux allows a process.
CAPACITY = 32


class Store:
    """Programs with their keys, the one last used first."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: list[tuple[Any, Program]] = []

    def __len__(self) -> int:
        return len(self._entries)

    def candidates(self, key: Any) -> list[Program]:
        """The programs under this key. Keys are compared, since not all that they hold can be hashed."""
        return [program for own, program in self._entries if own == key]

    def keep(self, key: Any, program: Program) -> None:
        """Put a program first, and drop the last if there are too many."""
        with self._lock:
            others = [entry for entry in self._entries if entry[1] is not program]
            self._entries = [(key, program), *others][:CAPACITY]

    def cache_clear(self) -> None:
        """Drop all, as `jax.clear_caches` does."""
        with self._lock:
            self._entries = []


programs = Store()
register_backend_cache(programs, "jmc's programs")


def cached_call(
    fn: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[Any, int | None]:
    """`fn(*args, **kwargs)` by a kept program, or by a new one that is then kept.

    Also return the outline of the program if it is new, and otherwise None.
    """
    arguments = Arguments((args, kwargs))
    key = fn, arguments.form, backend.traits(), jax.config.values
    for program in programs.candidates(key):
        if (found := _replay(program, arguments)) is not None:
            new_outline = None
            break
    else:
        program, found = record(fn, arguments)
        new_outline = program.outline
    # The program may start after this returns, and by then the user may have changed a NumPy array.
    inputs = [np.array(found[i]) if isinstance(found[i], np.ndarray) else found[i] for i in program.inputs]
    is_nested = is_recognising.get() or any(isinstance(value, jax.core.Tracer) for value in inputs)
    result = (program.run if is_nested else program.run_alone)(*inputs)
    programs.keep(key, program)
    return result, new_outline


def _replay(program: Program, arguments: Arguments) -> list[Any] | None:
    """All that the arguments and their answers hold, unless an answer has another form than it had."""
    found = list(arguments.found)
    for question, form in program.script:
        answer = arguments.answer(question, found)
        if answer.form != form:
            return None
        found += answer.found
    return found if repeats_in(found) == program.repeats else None
