"""Noticing a function whose randomness is not JAX's, and is therefore drawn only once, when it is traced."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmc.backend.programs import numbers_in
from jmc.core.callers import users_line

_MESSAGE = (
    "A function given to jmc holds other numbers each time it is traced, as it does if it calls "
    "numpy.random, random or SciPy's rvs. It is traced once for all draws, so they all share the same "
    "noise, and the result and its error bar are wrong. Draw with jax.random from the function's key, or "
    "make the noise a part of the distribution. If the numbers are meant to be fixed, draw them outside it."
)


def warn_of_frozen_noise(first: Any, second: Any) -> None:
    """Warn if two traces of one function, on the same types, hold different numbers."""
    ours, theirs = list(numbers_in(first)), list(numbers_in(second))
    if len(ours) != len(theirs) or any(map(_differ, ours, theirs)):
        warnings.warn(_MESSAGE, stacklevel=users_line()[2])


def _differ(one: Any, other: Any) -> bool:
    if one is other or not (_has_value(one) and _has_value(other)):
        return False
    return _bytes_of(one) != _bytes_of(other)


def _has_value(number: Any) -> bool:
    return not isinstance(number, jax.core.Tracer) and isinstance(jax.typeof(number), jax.core.ShapedArray)


def _bytes_of(number: Any) -> bytes:
    is_key = isinstance(number, jax.Array) and jnp.issubdtype(number.dtype, jax.dtypes.prng_key)
    with jax.ensure_compile_time_eval():
        return np.asarray(jax.random.key_data(number) if is_key else number).tobytes()
