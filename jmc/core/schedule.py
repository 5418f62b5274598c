"""One way to read a step size or a temperature, which may be a number or an optax schedule."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jmc.core.arguments import require, scalar_valued


def as_schedule(name: str, given: Any) -> Callable[[Array], Array]:
    """A function from the step to one float. A number stands for a constant."""
    if callable(given):
        return scalar_valued(name, given)
    if isinstance(given, str | tuple | list | dict) or jnp.shape(given) != ():
        raise TypeError(f"{name} must be one number or a schedule, as in jmc.schedules; got {given!r}")
    require(lambda value: value >= 0, f"{name} must not be negative", **{name: given})
    return lambda step: jnp.asarray(given, float)
