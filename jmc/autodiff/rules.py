"""Giving a value the right derivative, or refusing one."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jmc import backend
from jmc.autodiff.closure import differentiable_inputs
from jmc.backend import loops
from jmc.backend.programs import equations
from jmc.core.trees import PyTree

T = TypeVar("T")

_expects_derivatives = contextvars.ContextVar("expects_derivatives", default=True)


def may_be_differentiated() -> bool:
    """False while a program is traced whose floats are all concrete. It then needs no rules and no guards."""
    return _expects_derivatives.get()


@contextlib.contextmanager
def expecting_derivatives(are_expected: bool) -> Iterator[None]:
    """Set `may_be_differentiated` in this thread."""
    token = _expects_derivatives.set(are_expected)
    try:
        yield
    finally:
        _expects_derivatives.reset(token)


def detached(fn: Callable[[], T]) -> tuple[T, list[Array]]:
    """Evaluate `fn()` hidden from any enclosing `grad` or `jvp`, so that its loops are not differentiated.

    Returns:
        The value, and the differentiable values that `fn` closes over, for `no_gradient`.
    """
    if not may_be_differentiated():
        return fn(), []
    converted, inputs = differentiable_inputs(fn)
    return converted(jax.lax.stop_gradient(inputs)), inputs


def no_gradient(value: T, inputs: PyTree, message: str) -> T:
    """Return `value`, but raise `TypeError(message)` if `inputs` are being differentiated."""

    @jax.custom_jvp
    def guard(value: T, inputs: PyTree) -> T:
        return value

    def refuse(primals: tuple[T, PyTree], tangents: tuple[T, PyTree]) -> tuple[T, T]:
        if any(not isinstance(tangent, SymbolicZero) for tangent in jax.tree.leaves(tangents[1])):
            raise TypeError(message)
        return primals[0], tangents[0]

    guard.defjvp(refuse, symbolic_zeros=True)
    return guard(value, inputs)


@jax.custom_jvp
def first_order(x: Array) -> Array:
    """`x`, whose first derivative is right, but whose second would not be and so raises `TypeError`."""
    return x


@first_order.defjvp
def _first_order_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    message = "this estimate has no second derivative. Use jmc.derivative with order=2"
    return primals[0], tangents[0] * no_gradient(jnp.ones_like(primals[0]), primals[0], message)


def moving_tangents(tangents: list[Any]) -> dict[int, Array]:
    """Those of a rule's tangents that may not be zero, by their places."""
    return {
        i: t
        for i, t in enumerate(tangents)
        if not isinstance(t, SymbolicZero) and jnp.issubdtype(t.dtype, jnp.inexact)
    }


def zeros_from(inputs: PyTree, shape: tuple[int, ...], dtype: Any) -> Array:
    """Zeros that are computed from every input, so that `vmap` and `grad` treat them as depending on it."""
    leaves = [
        x for x in jax.tree.leaves(inputs) if not jnp.issubdtype(jax.typeof(x).dtype, jax.dtypes.prng_key)
    ]
    return sum((jnp.sum(jnp.ravel(x)[:0].real, dtype=dtype) for x in leaves), jnp.zeros(shape, dtype))


def is_reverse_only(fn: Callable[[Array], Array], x: Array) -> bool:
    """Whether `fn` holds a `custom_vjp`, as an ODE solver may, which forward mode cannot differentiate."""
    program = jax.make_jaxpr(lambda x: fn(x))(x)
    return any(equation.primitive.name == "custom_vjp_call" for equation in equations(program))


def straight_through(value: Array, surrogate: Array) -> Array:
    """`value` with the derivatives of `surrogate`, which is not computed unless a derivative is asked for."""
    return _straight_through(*loops.varying_with((value, surrogate), (value, surrogate)))


@jax.custom_jvp
def _straight_through(value: Array, surrogate: Array) -> Array:
    return value


@_straight_through.defjvp
def _straight_through_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return backend.keep_custom_rule(_straight_through)(*primals), tangents[1]


def score_weight(logdensity: Array) -> Array:
    """Ones, with the derivatives of the likelihood ratio p(x; theta) / p(x; theta_0) at fixed draws.

    A self-normalised mean under these weights has the derivative E[dh] + Cov(h, d log p).
    """
    finite: Any = jnp.where(jnp.isfinite(logdensity), logdensity, 0.0)
    return jnp.exp(finite - jax.lax.stop_gradient(finite))
