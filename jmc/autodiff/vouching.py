"""Marks by which code tells the search for jumps what it cannot read off the operations."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax import Array

F = TypeVar("F", bound=Callable[..., Any])

# Each mark is a `jax.named_scope`, which leaves the compiled program as it is.
CONTINUOUS, SMOOTH, DISCRETE, SAMPLER = MARKS = (
    "jmc_continuous",
    "jmc_smooth",
    "jmc_discrete_parameter",
    "jmc_sampler",
)


def continuous(fn: F) -> F:
    """Vouch that `fn` has no jump, so that its derivative is plain JAX's.

    jmc differentiates an estimate by autodiff only where it can show that the function is continuous.
    Elsewhere it takes differences, which are right across a jump, but slower and noisier. Use this for a
    function whose branches meet. If `fn` does jump, the derivative will be wrong. Kinks do no harm.

    Args:
        fn: Any function of arrays. It may be the whole function of a draw, or a part of it.

    >>> import jax, jax.numpy as jnp, jmc
    >>> @jmc.extend.continuous
    ... def huber(x):
    ...     return jnp.where(abs(x) < 1, x**2 / 2, abs(x) - 0.5)
    >>> def risk(t):
    ...     normal = jmc.distributions.Normal(0.0, 1.0)
    ...     return jmc.expectation(jax.random.key(0), lambda z: huber(z - t), normal, num_samples=1000).value
    >>> print(f"{jax.grad(risk)(9.0):.4f}")
    1.0000
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function; got {type(fn).__name__}")

    @functools.wraps(fn)
    def vouched(*args: Any, **kwargs: Any) -> Any:
        with jax.named_scope(CONTINUOUS):
            return fn(*args, **kwargs)

    return cast(F, vouched)


def smooth(fn: F) -> F:
    """Decorate a function of arrays whose branches only keep it accurate, and so hold no jump and no kink."""

    @jax.jit
    def smooth_function(*args: Any, **kwargs: Any) -> Any:
        with jax.named_scope(SMOOTH):
            return fn(*args, **kwargs)

    return cast(F, functools.wraps(fn)(lambda *args, **kwargs: smooth_function(*args, **kwargs)))


def held_for_a_discrete_draw(parameter: Array) -> Array:
    """`stop_gradient`, with a mark which says that the draws made from the result jump with `parameter`."""
    with jax.named_scope(DISCRETE):
        return jax.lax.stop_gradient(parameter)
