"""What annealing needs of a move: its noise apart from its action, so that noise is drawn in bulk."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmc.core.arguments import check_callable, check_key
from jmc.core.trees import PyTree
from jmc.distributions.noise import bits


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Move:
    """A symmetric proposal. Called as `move(key, position)`, it returns a proposed position.

    Attributes:
        num_words: `num_words(position)` is how many random words a step takes.
        decode: `decode(words, position)` turns them into noise, using only the position's shape and dtype.
            If it is None, the noise is a key.
        apply: `apply(noise, position, cooling)` gives one run's proposal, and its rise in energy or None.
            `cooling` is the temperature as a share of the first one.
        admits: `admits(position)` says whether a start is valid, and raises if its type or shape is not.
        requirement: What `admits` asks, in words.
        compact: `compact(position)` is the position in the dtypes that the loop should keep it in.
        run_axis: Where the loop keeps a position's axis of runs: -1 vectorises across runs, 0 within one.
    """

    num_words: Callable[[PyTree], int]
    decode: Callable[[Array, PyTree], PyTree] | None
    apply: Callable[[PyTree, PyTree, Array], tuple[PyTree, Array | None]]
    admits: Callable[[PyTree], Any] = lambda position: True
    requirement: str = ""
    compact: Callable[[PyTree], PyTree] = lambda position: position
    run_axis: int = -1

    def __call__(self, key: Array, position: PyTree) -> PyTree:
        """Propose one position, as at the first temperature."""
        position = jax.tree.map(jnp.asarray, position)
        return self.apply(self.noise(check_key(key), position), position, jnp.ones(()))[0]

    def noise(self, key: Array, position: PyTree) -> PyTree:
        """The noise of one step."""
        return key if self.decode is None else self.decode(bits(key, (self.num_words(position),)), position)


def as_move(move: Move | Callable[[Array, PyTree], Any]) -> Move:
    """Adapt a user's `move(key, position)`, which returns a position or (position, rise in energy)."""
    if isinstance(move, Move):
        return move
    check_callable("move", move)
    if getattr(move, "__module__", None) == "jmc.annealing.moves":
        raise TypeError(f"move must be built by a call: jmc.moves.{move.__name__}()")

    def apply(key: Array, position: PyTree, cooling: Array) -> tuple[PyTree, Array | None]:
        output, structure = move(key, position), jax.tree.structure(position)
        has_rise = jax.tree.structure(output) != structure and isinstance(output, tuple) and len(output) == 2
        proposal, rise = output if has_rise else (output, None)
        if jax.tree.structure(proposal) != structure or (has_rise and jnp.shape(rise) != ()):
            raise TypeError(
                f"move must return a position of structure {structure}, "
                f"or a pair of one and its rise in energy; got {jax.tree.map(jnp.shape, output)}"
            )
        return jax.tree.map(_conform, proposal, position), rise

    return Move(lambda position: 0, None, apply)


def _conform(proposed: Any, current: Array) -> Array:
    leaf = jnp.asarray(proposed)
    if leaf.shape != current.shape:
        raise ValueError(f"move must keep a position's shape; {current.shape} became {leaf.shape}")
    if jnp.issubdtype(leaf.dtype, jnp.inexact) and not jnp.issubdtype(current.dtype, jnp.inexact):
        raise TypeError(f"move turned {current.dtype} into {leaf.dtype}; give initial_position as floats")
    return leaf.astype(current.dtype)
