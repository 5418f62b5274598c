"""Write out the short sums in a function of one draw, so that a CPU vectorises it across draws.

Under `vmap`, XLA's CPU backend hands each sum and matrix product to a library, with arrays in memory on both
sides, and the library vectorises along the axis that is summed. For a few terms that costs several times the
arithmetic. Written out as additions, they fuse with all around them into one loop over the draws.

It also avoids a fault of jaxlib 0.10.2, whose library can be wrong for a tiny matrix times many vectors.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from jmc.core import backend

F = TypeVar("F", bound=Callable[..., Any])

MAX_TERMS = 16
MAX_PRODUCTS = 64


def unrolled(fn: F) -> F:
    """`fn`, equal but for rounding; on an accelerator, `fn` itself. It takes arrays or pytrees."""

    def rewritten(*args: Any) -> Any:
        if not backend.on_cpu():
            return fn(*args)
        program, shapes = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*args)
        return jax.tree.unflatten(jax.tree.structure(shapes), _evaluate(program, jax.tree.leaves(args)))

    return cast(F, rewritten)


def _evaluate(closed: Any, args: Sequence[Any]) -> list[Any]:
    program = closed.jaxpr
    values = dict(zip([*program.constvars, *program.invars], [*closed.consts, *args], strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    for equation in program.eqns:
        primitive, inputs = equation.primitive, read(equation.invars)
        if primitive.name == "jit" and _has_short_sum(equation):
            outputs = _evaluate(equation.params["jaxpr"], inputs)
        elif _is_short_sum(equation):
            outputs = [_written_out(equation, inputs)]
        else:
            with equation.ctx.manager:
                result = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
            outputs = result if primitive.multiple_results else [result]
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(program.outvars)


def _has_short_sum(equation: Any) -> bool:
    if equation.primitive.name == "jit":
        return any(map(_has_short_sum, equation.params["jaxpr"].jaxpr.eqns))
    return _is_short_sum(equation)


def _is_short_sum(equation: Any) -> bool:
    if equation.primitive.name not in ("reduce_sum", "dot_general"):
        return False
    result, operands = equation.outvars[0].aval, [variable.aval for variable in equation.invars]
    if result.dtype not in (jnp.float32, jnp.float64) or any(x.dtype != result.dtype for x in operands):
        return False
    if equation.primitive.name == "reduce_sum":
        return bool(result.size == 1 and 0 < operands[0].size <= MAX_TERMS)
    (left, _), (batch, _) = equation.params["dimension_numbers"]
    terms = math.prod(operands[0].shape[axis] for axis in left)
    return len(left) == 1 and not batch and 0 < terms <= MAX_TERMS and terms * result.size <= MAX_PRODUCTS


def _written_out(equation: Any, inputs: Sequence[Any]) -> Array:
    if equation.primitive.name == "reduce_sum":
        terms = list(jnp.unstack(jnp.ravel(inputs[0])))
    else:
        ((left,), (right,)), _ = equation.params["dimension_numbers"]
        pairs = zip(jnp.unstack(inputs[0], axis=left), jnp.unstack(inputs[1], axis=right), strict=True)
        terms = [a.reshape(a.shape + (1,) * b.ndim) * b.reshape((1,) * a.ndim + b.shape) for a, b in pairs]
    total = jnp.reshape(functools.reduce(operator.add, terms), equation.outvars[0].aval.shape)
    # XLA would repeat the additions inside every reader of the total, but it never repeats a division. So
    # divide by a 1 that it cannot see through.
    return jnp.divide(total, jnp.where(jnp.isnan(total), jnp.nan, 1).astype(total.dtype))
