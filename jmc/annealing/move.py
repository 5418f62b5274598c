"""What annealing needs of a move: its noise apart from its action, so that noise is drawn in bulk."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmc.core.arguments import check_key, check_move
from jmc.core.positions import as_position
from jmc.core.trees import PyTree
from jmc.distributions.noise import bits


@dataclasses.dataclass(frozen=True, eq=False)
class BoundMove:
    """A move, fitted to the shapes of one starting position.

    Attributes:
        apply: `apply(noise, stored, cooling)` gives one run's proposal, and its rise in energy or None.
            `cooling` is the temperature as a share of the first one.
        decode: Turns `num_words` random words into the noise of one step. If it is None, the noise is a key.
        num_words: How many random words a step takes.
        is_admitted: Whether the starting position is valid.
        store: Converts a position to the form in which the loop keeps it.
        restore: Converts it back.
        run_axis: Where the loop keeps the axis of runs: -1 vectorises across runs, 0 within each.
    """

    apply: Callable[[PyTree, PyTree, Array], tuple[PyTree, Array | None]]
    decode: Callable[[Array], PyTree] | None = None
    num_words: int = 0
    is_admitted: Any = True
    store: Callable[[PyTree], PyTree] = lambda position: position
    restore: Callable[[PyTree], PyTree] = lambda stored: stored
    run_axis: int = -1

    def propose(self, key: Array, stored: PyTree) -> tuple[PyTree, Array | None]:
        """Apply the move once, as at the first temperature."""
        noise = key if self.decode is None else self.decode(bits(key, (self.num_words,)))
        return self.apply(noise, stored, jnp.ones(()))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Move:
    """A built-in move. Called as `move(key, position)`, it returns a proposed position."""

    bind: Callable[[PyTree], BoundMove]

    def __call__(self, key: Array, position: PyTree) -> PyTree:
        """Propose one position, as at the first temperature."""
        position = as_position(position)
        move = self.bind(position)
        return move.restore(move.propose(check_key(key), move.store(position))[0])


def bind(move: Callable[[Array, PyTree], Any], start: PyTree) -> BoundMove:
    """Bind a built-in move, or a `move(key, position)` that gives a position or (position, rise)."""
    if isinstance(move, Move):
        return move.bind(start)
    check_move(move)

    def apply(key: Array, position: PyTree, cooling: Array) -> tuple[PyTree, Array | None]:
        output, rise = move(key, position), None
        proposal = output
        structure: object = jax.tree.structure(position)
        if isinstance(output, tuple) and len(output) == 2 and structure != jax.tree.structure(output):
            proposal, rise = output
        if structure != jax.tree.structure(proposal) or (rise is not None and jnp.shape(rise) != ()):
            raise TypeError(
                f"move must return a position of structure {structure}, "
                f"or a pair of one and its rise in energy; got {jax.tree.map(jnp.shape, output)}"
            )
        return jax.tree.map(_conform, proposal, position), rise

    return BoundMove(apply)


def _conform(proposed: Any, current: Array) -> Array:
    leaf = jnp.asarray(proposed)
    if leaf.shape != current.shape:
        raise ValueError(f"move must keep a position's shape; {current.shape} became {leaf.shape}")
    if jnp.issubdtype(leaf.dtype, jnp.inexact) and not jnp.issubdtype(current.dtype, jnp.inexact):
        raise TypeError(f"move turned {current.dtype} into {leaf.dtype}; give initial_position as floats")
    return leaf.astype(current.dtype)
