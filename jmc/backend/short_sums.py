"""Write out the short sums in a function of one draw, so that a CPU vectorises it across draws.

Under `vmap`, XLA's CPU backend hands each sum and matrix product to a library, with arrays in memory on both
sides, and the library vectorises along the axis that is summed. For a few terms that costs several times the
arithmetic. Written out as additions, they fuse with all around them into one loop over the draws.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jmc.backend import hardware, programs

F = TypeVar("F", bound=Callable[..., Any])

MAX_TERMS = 16
MAX_PRODUCTS = 64
# A function with more short sums than this, such as a loop written out in Python, is left as it is. It would
# take too long to compile.
MAX_SUMS = 32


def unroll_short_sums(fn: F) -> F:
    """`fn`, equal but for rounding; on an accelerator, `fn` itself. It takes arrays or pytrees."""

    def rule(equation: Any, inputs: Sequence[Any]) -> Array:
        return _kept_apart(written_out(equation, inputs))

    return rewritten(fn, is_short_sum, rule, at_most=MAX_SUMS)


def rewritten(
    fn: F,
    applies: Callable[[Any], bool],
    rule: Callable[[Any, Sequence[Any]], Array],
    at_most: float = math.inf,
) -> F:
    """`fn` on a CPU, with `rule(equation, inputs)` in place of each operation to which it `applies`.

    If there are more such operations than `at_most`, none is replaced.
    """

    def is_affected(equation: Any) -> bool:
        if programs.is_jit(equation):
            return any(map(is_affected, programs.jaxpr_of(programs.called(equation)).eqns))
        return applies(equation)

    def apply(equation: Any, inputs: list[Any]) -> Any:
        if not is_affected(equation):
            return None
        if programs.is_jit(equation):
            return programs.interpret_inside(equation, inputs, apply)
        return [rule(equation, inputs)]

    def changed(*args: Any) -> Any:
        if not hardware.on_cpu():
            return fn(*args)
        program, shapes = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*args)
        has_too_many = sum(map(applies, programs.equations(program))) > at_most
        outputs = programs.interpret(
            program, jax.tree.leaves(args), (lambda *_: None) if has_too_many else apply
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), map(jnp.asarray, outputs))

    return cast(F, changed)


def is_short_sum(equation: Any) -> bool:
    """Whether an operation is a sum or a matrix product of few terms."""
    if equation.primitive.name not in ("reduce_sum", "dot_general"):
        return False
    result, operands = equation.outvars[0].aval, [variable.aval for variable in equation.invars]
    if result.dtype not in (jnp.float32, jnp.float64) or any(x.dtype != result.dtype for x in operands):
        return False
    if equation.primitive.name == "reduce_sum":
        return bool(result.size == 1 and 0 < operands[0].size <= MAX_TERMS)
    (left, _), (batch, _) = programs.dimension_numbers(equation)
    terms = math.prod(operands[0].shape[axis] for axis in left)
    return len(left) == 1 and not batch and 0 < terms <= MAX_TERMS and terms * result.size <= MAX_PRODUCTS


def written_out(equation: Any, inputs: Sequence[Any]) -> Array:
    """Its value, by plain additions."""
    if equation.primitive.name == "reduce_sum":
        terms = list(jnp.unstack(jnp.ravel(inputs[0])))
    else:
        ((left,), (right,)), _ = programs.dimension_numbers(equation)
        pairs = zip(jnp.unstack(inputs[0], axis=left), jnp.unstack(inputs[1], axis=right), strict=True)
        terms = [a.reshape(a.shape + (1,) * b.ndim) * b.reshape((1,) * a.ndim + b.shape) for a, b in pairs]
    return jnp.reshape(functools.reduce(operator.add, terms), equation.outvars[0].aval.shape)


def _kept_apart(total: Array) -> Array:
    """XLA would repeat a sum in each reader, but never a division: so divide by a 1 that it cannot see."""
    return jnp.divide(total, jnp.where(jnp.isnan(total), jnp.nan, 1).astype(total.dtype))
