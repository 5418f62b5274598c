"""The rounding error of a sum whose terms may be far larger than their result.

The function's program is run with a variance beside each number. Sums pass on the variances of their terms,
and every operation that rounds adds its own. A constant's error is the same everywhere, and counts if asked.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmc.autodiff.primitives import COPIES
from jmc.backend.programs import bind, called, interpret, jaxpr_of
from jmc.core.trees import PyTree, is_float

# The standard deviation of one rounding, over the number's size and the type's epsilon, at its largest.
ONE_ROUNDING = 12**-0.5


def with_rounding_error(
    fn: Callable[[PyTree], Array], x: PyTree, counts_constants: bool = False
) -> tuple[Array, Array]:
    """`fn(x)`, and the standard deviation of the error that its last sums make."""
    inputs = jax.tree.leaves(x)
    exact = [jnp.zeros_like(leaf) for leaf in inputs]
    (value,), (variance,) = _run(jax.make_jaxpr(lambda x: fn(x))(x), inputs, exact, counts_constants)
    return value, jnp.zeros_like(value) if variance is None else jnp.sqrt(variance)


def _run(
    program: Any, inputs: list[Any], given: Sequence[Any], counts_constants: bool
) -> tuple[list[Any], list[Any]]:
    """A program's results and their variances, from those of its inputs. That of a constant is None."""
    variances = dict(zip(map(id, jaxpr_of(program).invars), given, strict=True))

    def apply(equation: Any, inputs: list[Any]) -> list[Any] | None:
        known = [variances.get(id(variable)) for variable in equation.invars]
        if not counts_constants and all(variance is None for variance in known):
            return None
        if (inner := called(equation)) is not None:
            results, found = _run(inner, inputs, known, counts_constants)
        else:
            results = bind(equation, inputs)
            found = [_variance(equation, inputs, known, result) for result in results]
        variances.update(zip(map(id, equation.outvars), found, strict=True))
        return results

    results = interpret(program, inputs, apply)
    return results, [variances.get(id(variable)) for variable in jaxpr_of(program).outvars]


def _variance(equation: Any, inputs: list[Any], known: list[Any], result: Any) -> Any:
    if not is_float(result):
        return 0
    name = equation.primitive.name
    limits = jnp.finfo(result.dtype)  # type: ignore[no-untyped-call]
    own = jnp.square(ONE_ROUNDING * float(limits.eps) * result)
    operands = equation.invars[1:] if name == "select_n" else equation.invars  # without the selector
    if not all(is_float(variable.aval) for variable in operands):
        return own
    terms = [
        jnp.zeros_like(x) if variance is None else variance for x, variance in zip(inputs, known, strict=True)
    ]
    if name in ("add", "sub"):
        return terms[0] + terms[1] + own
    if name == "mul" and any(variance is None for variance in known):
        return terms[0] * jnp.square(inputs[1]) + terms[1] * jnp.square(inputs[0]) + own
    if name == "neg":
        return terms[0]
    if name == "reduce_sum":
        return bind(equation, terms)[0] + own
    if name == "select_n":
        return bind(equation, [inputs[0], *terms[1:]])[0]
    return bind(equation, terms)[0] if name in COPIES and len(equation.outvars) == 1 else own
