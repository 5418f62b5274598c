"""How far rounding may have moved a statistic, by a first-order error analysis of its traced program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.autodiff.closure import closure_convert
from jmc.backend.programs import bind, interpret, interpret_inside, is_jit
from jmc.core.trees import PyTree, is_float

NUM_PROBES = 6
_ROUNDED = (
    "add", "sub", "mul", "div", "reduce_sum", "cumsum", "dot_general", "reduce_prod", "pow", "sqrt",
    "exp", "log", "log1p", "lgamma", "integer_pow", "square", "convert_element_type",
)  # fmt: skip


def rounding_error(fn: Callable[[PyTree], Array], data: PyTree) -> Array:
    """The typical error of `fn(data)`, if each datum and each step is off by eps of its own size.

    So it grows with an offset in the data and with cancellation, shrinks with a tiny probability, and is 0
    for a rank. The errors get arbitrary signs, and the derivative carries them to the result.
    """
    converted, values = closure_convert(fn, data)
    program = jax.make_jaxpr(converted)(values, data)
    (result,), inputs = program.out_avals, jax.lax.stop_gradient(jax.tree.leaves((values, data)))
    if not is_float(result):
        return jnp.zeros(result.shape)
    signs = np.random.default_rng(0)

    def perturbed(sizes: Array) -> Array:
        def off(x: Any) -> Any:
            if not is_float(x := jnp.asarray(x)):
                return x
            error = jnp.where(jnp.isfinite(x), jax.lax.stop_gradient(x), 0) * np.finfo(x.dtype).eps
            phases = jnp.arange(1, 1 + x.size, dtype=jnp.uint32).reshape(x.shape) * np.uint32(
                signs.integers(2**31) * 2 + 1
            )
            return x + error * _signed_sum(sizes, phases).astype(x.dtype)

        def apply(equation: Any, inputs: list[Any]) -> Any:
            name = equation.primitive.name
            if is_jit(equation) or name == "scan":
                return interpret_inside(equation, inputs, apply)
            return list(map(off, bind(equation, inputs))) if name in _ROUNDED else None

        return jnp.asarray(interpret(program, list(map(off, inputs)), apply)[0])

    try:
        errors = jax.jacfwd(perturbed)(jnp.zeros(NUM_PROBES, result.dtype))
    except (TypeError, ValueError, NotImplementedError):  # it has no derivative, as with a callback
        return jnp.full(result.shape, jnp.nan, result.dtype)
    largest: Array = jnp.max(abs(errors), axis=-1)
    return largest


def _signed_sum(sizes: Array, phases: Array) -> Array:
    """For each phase, the sum of the sizes with signs that its bits give."""
    mixed = (phases ^ phases >> 15) * np.uint32(0x2C1B3C6D)
    return sum(
        (jnp.where(mixed >> 31 - i & 1, size, -size) for i, size in enumerate(sizes)),
        jnp.zeros((), sizes.dtype),
    )
