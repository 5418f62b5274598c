"""Whether a function is smooth, so that what is constant at many draws is constant everywhere."""

from collections.abc import Callable
from typing import Any

import jax

from jmc.autodiff.primitives import ROOTS, SMOOTH
from jmc.backend.programs import dependent_equations, inner_programs
from jmc.core.trees import PyTree, is_float


def has_thresholds(fn: Callable[[PyTree], PyTree], example: PyTree) -> bool:
    """Whether `fn` may compare, clip or round anything that it computes from its argument."""
    return not _is_smooth(jax.make_jaxpr(lambda x: fn(x))(example))


def _is_smooth(program: Any) -> bool:
    for equation in dependent_equations(program):
        inner = list(inner_programs(equation))
        gives_floats = all(is_float(variable.aval) for variable in equation.outvars)
        is_known = all(map(_is_smooth, inner)) if inner else equation.primitive.name in SMOOTH | ROOTS
        if not (gives_floats and is_known):
            return False
    return True
