"""The arguments of a long iteration: its length, its trace, and its step size or temperature."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jmc.core.arguments import check_size, require, scalar_valued


def as_schedule(name: str, given: Any) -> Callable[[Any], Array]:
    """A function from the step to one float. A number stands for a constant."""
    if callable(given):
        return scalar_valued(name, given)
    if isinstance(given, str | tuple | list | dict) or jnp.shape(given) != ():
        raise TypeError(f"{name} must be one number or a schedule, as in jmc.schedules; got {given!r}")
    require(lambda value: value >= 0, f"{name} must not be negative", **{name: given})
    return lambda step: jnp.asarray(given, float)


def check_steps(num_steps: int, trace_every: int | None, name: str = "num_steps") -> int:
    """Return `num_steps` as an integer that a 32-bit counter can reach, and that holds a record."""
    num_steps = check_size(name, num_steps)
    if num_steps > 10**9:
        raise ValueError(f"{name} must be at most 10^9; got {num_steps}. Share the work among more runs")
    if trace_every is not None and check_size("trace_every", trace_every) > num_steps:
        raise ValueError(f"trace_every must not exceed {name}, {num_steps}; got {trace_every}")
    return num_steps
