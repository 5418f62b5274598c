"""Workarounds for old versions of JAX. Each is in the file named after its version, and is nothing here."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax

F = TypeVar("F", bound=Callable[..., Any])


def avoid_small_matmul_bug(fn: F) -> F:
    """A user's function of one draw, safe to `vmap`."""
    return fn


def quick_compilation() -> dict[str, Any]:
    """The options with which a CPU compiles a program that is over in a moment."""
    return {}


def keep_custom_rule(fn: F) -> F:
    """A function with a derivative rule of its own, as that rule must call it to be differentiated."""
    return fn


def partitioning_philox(is_under_jit: bool) -> contextlib.AbstractContextManager[None]:
    """The context in which Philox keys compile for several devices."""
    return contextlib.nullcontext()


if jax.__version_info__ < (0, 12):
    from jmc.backend.jax_0_10 import (  # noqa: F401
        avoid_small_matmul_bug,
        keep_custom_rule,
        partitioning_philox,
        quick_compilation,
    )
