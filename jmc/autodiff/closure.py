"""A user's function, separated from the values that it closes over."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmc.backend import loops, programs
from jmc.core.frozen_noise import warn_of_frozen_noise
from jmc.core.known import is_known
from jmc.core.trees import PyTree, pytree, static


def closure_convert(fn: Callable[..., PyTree], *example: PyTree) -> tuple[Callable[..., PyTree], list[Any]]:
    """Trace `fn` now, and give it as `converted(values, *args)`, with every array that it closes over.

    `jax.closure_convert` can leave an integer tracer in, and keeps the user's arrays alive in a cache.
    """
    return _converted(*_traced(fn, *example))


def _traced(fn: Callable[..., PyTree], *example: PyTree) -> tuple[Any, PyTree]:
    """A new trace of `fn`, and the shapes of its results."""
    return jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*example)


def _converted(traced: Any, shapes: PyTree) -> tuple[Callable[..., PyTree], list[Any]]:
    program, structure = traced.jaxpr, jax.tree.structure(shapes)

    def converted(values: list[Any], *args: PyTree) -> PyTree:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(program, values, *jax.tree.leaves(args)))

    return converted, list(traced.consts)


def differentiable_inputs(
    fn: Callable[..., PyTree], *example: PyTree
) -> tuple[Callable[..., PyTree], list[Any]]:
    """As `closure_convert`, but only the traced floats are taken out."""
    converted, values = closure_convert(fn, *example)
    places = [
        i
        for i, x in enumerate(values)
        if isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, jnp.inexact)
    ]

    def partly_converted(inputs: list[Any], *args: PyTree) -> PyTree:
        given = dict(zip(places, inputs, strict=True))
        return converted([given.get(i, x) for i, x in enumerate(values)], *args)

    return partly_converted, [values[i] for i in places]


def moving_inputs(fn: Callable[[], PyTree]) -> list[Array]:
    """The values on which `fn()` depends, and that may be differentiated."""
    return [x for x in differentiable_inputs(fn)[1] if not is_known(x)]


@pytree
class Closure:
    """A function of one number or array, as a pytree of the traced values that it closes over."""

    captured: list[Array]
    fn: Callable[..., Array] = static()
    dtype: Any = static()

    @staticmethod
    def of(fn: Callable[[Array], Any], dtype: Any, shape: tuple[int, ...] = ()) -> "Closure":
        """Trace `fn` now, so that it is unaffected by later changes to the variables and arrays it reads."""
        example = loops.varying_everywhere(jnp.zeros(shape, dtype))
        traced, shapes = _traced(fn, example)
        warn_of_frozen_noise(traced, _traced(fn, example)[0])
        converted, values = _converted(programs.with_copied_constants(traced), shapes)
        captured: list[Array] = [value for value in values if isinstance(value, jax.core.Tracer)]
        fixed = [None if isinstance(value, jax.core.Tracer) else value for value in values]
        return Closure(
            captured, functools.partial(_evaluate, converted, fixed, None if captured else fn), dtype
        )

    def at(self, x: Array) -> PyTree:
        """The function at one argument."""
        return self.fn(self.captured, x)

    def __call__(self, x: Array) -> Array:
        """The function at each element of `x`."""
        x = jnp.asarray(x, self.dtype)
        return jnp.reshape(jax.vmap(self.at)(x.ravel()), x.shape)


def _evaluate(converted: Any, fixed: list[Any], source: Any, captured: list[Array], x: Array) -> PyTree:
    # Inside `shard_map` a traced program takes only arguments that vary among devices as they did then.
    if source is not None and loops.tracks_variation():
        return jax.tree.map(jnp.asarray, source(x))
    remaining = iter(captured)
    constants = [next(remaining) if value is None else value for value in fixed]
    return jax.tree.map(jnp.asarray, converted(constants, loops.varying_everywhere(x)))
