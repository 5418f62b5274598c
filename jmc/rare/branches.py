"""A user's score as a vector, with one entry for each branch of the event.

A score that is the largest of a few margins is taken apart again, so that their units do not matter.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmc.backend import avoid_small_matmul_bug
from jmc.backend.programs import bind, interpret, jaxpr_of
from jmc.core.arguments import scalar_valued
from jmc.core.trees import PyTree, is_float

# The largest of more numbers than this is left whole. They are seldom margins, and often the steps of a path.
MAX_UNFOLDED = 16
_SIGNS = {"max": 1, "reduce_max": 1, "min": -1, "reduce_min": -1}


def entries_of(
    score_fn: Callable[[PyTree], Any], threshold: ArrayLike, example: PyTree, dtype: Any
) -> tuple[Callable[[PyTree], Array], Array]:
    """The score as a function that gives a vector of floats, and a threshold for each entry."""
    output = jax.eval_shape(lambda x: score_fn(x), example)
    leaves = jax.tree.leaves(output)
    if not sum(leaf.size for leaf in leaves):
        raise ValueError("score_fn must return at least one number; got none")
    is_array = isinstance(output, jax.ShapeDtypeStruct)
    if np.shape(threshold) not in ((), output.shape if is_array else ()):
        shapes = jax.tree.map(lambda leaf: leaf.shape, output)
        raise ValueError(
            f"threshold must be one number, or one for each entry of an array of scores; got shape "
            f"{np.shape(threshold)} for scores of shape {shapes}. For many use jax.vmap"
        )
    dtype = jnp.result_type(dtype, *(x.dtype if is_float(x) else float for x in leaves))

    def entries(x: PyTree) -> Array:
        if is_array and not output.shape:
            return _unfolded(scalar_valued("score_fn", score_fn), x).astype(dtype)
        scores = jax.tree.leaves(avoid_small_matmul_bug(score_fn)(x))
        return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, dtype)) for leaf in scores])

    shape = jax.eval_shape(entries, example).shape
    return entries, jnp.broadcast_to(jnp.asarray(threshold, dtype).ravel(), shape)


class _Fold(NamedTuple):
    """A number that is `sign` times the largest of `entries`."""

    sign: int
    entries: Array


def _unfolded(score: Callable[[PyTree], Array], x: PyTree) -> Array:
    """Numbers of which `score(x)` is the largest. Without a final max, it is the only one."""
    program = jax.make_jaxpr(score)(x)
    varying = {id(variable) for variable in jaxpr_of(program).invars}
    folds: dict[int, _Fold] = {}

    def apply(equation: Any, inputs: list[Any]) -> list[Any]:
        results = bind(equation, inputs)
        varies = [id(variable) in varying for variable in equation.invars]
        if any(varies):
            varying.update(map(id, equation.outvars))
            known = [folds.get(id(variable)) for variable in equation.invars]
            is_number = len(results) == 1 and jnp.shape(results[0]) == () and is_float(results[0])
            fold = _fold(equation.primitive.name, inputs, known, all(varies)) if is_number else None
            if fold is not None and len(fold.entries) <= MAX_UNFOLDED:
                folds[id(equation.outvars[0])] = fold
        return results

    (value,) = interpret(program, jax.tree.leaves(x), apply)
    return _signed_entries(value, folds.get(id(jaxpr_of(program).outvars[0])), 1)


def _fold(name: str, inputs: list[Any], folds: list[_Fold | None], all_vary: bool) -> _Fold | None:
    """What is known of an operation's result, given the `folds` of its inputs. A clamp adds no branch."""
    if name in _SIGNS and all_vary:
        parts = [_signed_entries(x, fold, _SIGNS[name]) for x, fold in zip(inputs, folds, strict=True)]
        return _Fold(_SIGNS[name], jnp.concatenate(parts))
    first = folds[0]
    if name == "neg" and first is not None:
        return _Fold(-first.sign, first.entries)
    if len(folds) != 2 or (folds[0] is None) == (folds[1] is None):
        return None
    place = int(first is None)
    fold, other = cast(_Fold, folds[place]), inputs[1 - place]
    if name in ("max", "min"):
        clamp = jnp.maximum if _SIGNS[name] == fold.sign else jnp.minimum
        return _Fold(fold.sign, clamp(fold.entries, fold.sign * other))
    if name in ("add", "sub"):
        signs = 1, (1 if name == "add" else -1)
        sign = signs[place] * fold.sign
        return _Fold(sign, fold.entries + sign * signs[1 - place] * other)
    return None


def _signed_entries(value: Any, fold: _Fold | None, sign: int) -> Array:
    """Numbers whose largest is that of `sign` times `value`."""
    return fold.entries if fold is not None and fold.sign == sign else sign * jnp.ravel(value)
