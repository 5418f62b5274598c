"""Seeing a NumPy array that the user has changed in place.

A trace turns a float64 NumPy array into a float32 copy. For as long as that copy lives, JAX reuses it in
every new trace, even if the array has changed since. So jmc lets no such copy outlive a call.
"""

import contextlib
import gc
from collections.abc import Iterator
from typing import Any

import numpy as np

from jmc.backend.programs import constants_of, with_constants


def with_own_constants(program: Any) -> Any:
    """The trace of a user's function, with constants that JAX will not reuse, so that it is safe to hold."""
    copies = [x.copy() if isinstance(x, np.ndarray) else x for x in constants_of(program)]
    return with_constants(program, copies)


@contextlib.contextmanager
def without_stale_constants() -> Iterator[None]:
    """The context for a program that is run once, whose trace may hold JAX's copies in a reference cycle."""
    gc.collect()
    yield
    gc.collect()
