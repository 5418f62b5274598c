"""A move: a symmetric proposal, which becomes a Metropolis kernel once it is given a target."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.caching.forms import Rebuildable, builder
from jmc.core.arguments import check_callable, check_key
from jmc.core.positions import as_position, check_like
from jmc.core.trees import PyTree
from jmc.distributions.noise import exponential
from jmc.extend.kernel import Info, Kernel, State, accept, heated_threshold


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Move(Rebuildable):
    """A symmetric proposal. Called as `move(key, position)`, it returns a proposed position.

    Attributes:
        noise: A kernel's `noise`, which gives a pair: the move's own, and the acceptance rule's threshold.
        propose: From the move's own noise and a state, a position and its rise in energy, or None. The
            state may have a `scale` below 1, to narrow the steps.
        admits: Whether it can start from a position. It raises if it knows already that it cannot.
        compact: A position in the narrowest types that it can work in, perhaps padded at the end.
        is_symmetric: False for a move that serves only a search, which needs no exact law.
        reaches_everywhere: Whether it can lead to any position of floats that it admits.
    """

    noise: Callable[[Array, State, int], tuple[PyTree, Array]]
    propose: Callable[[PyTree, State], tuple[PyTree, Array | None]]
    admits: Callable[[PyTree], Any] = lambda position: True
    compact: Callable[[PyTree], PyTree] = lambda position: position
    chain_axis: int = -1
    is_symmetric: bool = True
    reaches_everywhere: bool = False

    def __call__(self, key: Array, position: PyTree) -> PyTree:
        """Propose one position, as at the first temperature."""
        self.admits(position := as_position(position))
        return self.once(check_key(key), position)[0]

    def once(self, key: Array, position: PyTree) -> tuple[PyTree, Array | None]:
        """One proposal, with its rise."""
        state = State(position, jnp.zeros(()))
        return self.propose(jax.tree.map(lambda leaf: leaf[..., 0], self.noise(key, state, 1)[0]), state)

    def kernel(self, evaluate: Callable[[PyTree], State], trusts_rise: bool = False) -> Kernel:
        """Metropolis on the states that `evaluate` gives. It `trusts_rise` if they are of exp(-energy)."""
        if not (self.is_symmetric or trusts_rise):
            raise ValueError("this move is not symmetric, so it serves only anneal; leave out num_neighbors")

        def start(position: PyTree) -> State:
            is_admitted, state = self.admits(position), evaluate(position)
            return state._replace(logdensity=jnp.where(is_admitted, state.logdensity, jnp.nan))

        def move(noise: tuple[PyTree, Array], state: State) -> tuple[State, Info]:
            (position, rise), threshold = self.propose(noise[0], state), noise[1]
            if rise is None or not trusts_rise:
                proposal = evaluate(position)
                return accept(state, proposal, proposal.logdensity - state.logdensity, threshold)
            fall = -jnp.asarray(rise, state.logdensity.dtype)
            return accept(state, State(position, below_infinity(state.logdensity + fall)), fall, threshold)

        return Kernel(
            start,
            self.noise,
            move,
            chain_axis=self.chain_axis,
            spreads_starts=self.reaches_everywhere,
            heated=heated_threshold,
        )


def below_infinity(logdensity: Array) -> Array:
    """A chain rejects an infinite density as a fault. To a search it is the best there is."""
    return jnp.minimum(logdensity, np.finfo(logdensity.dtype).max)


@builder
def symmetric_move(
    noise: Callable[[Array, PyTree, int], PyTree], propose: Callable[[PyTree, PyTree], Any]
) -> Move:
    """A move whose noise is drawn in bulk, for `anneal`, `samc` and `mcmc.metropolis`.

    Args:
        noise: `noise(key, position, n)` is the noise of one step of n runs, with the axis of runs last. It
            may read shapes and types from `position`, but no values.
        propose: `propose(noise, position)` is one run's new position, or a pair of it and its rise in energy.
            It must be as likely to lead from y to x as from x to y.
    """
    check_callable("noise", noise, "key, position, n")
    check_callable("propose", propose, "noise, position")

    def draw_noise(key: Array, state: State, num_chains: int) -> tuple[PyTree, Array]:
        own_key, threshold_key = jax.random.split(key)
        return noise(own_key, state.position, num_chains), exponential(threshold_key, (num_chains,))

    return Move(draw_noise, lambda own, state: _checked(propose(own, state.position), state.position))


def as_move(move: Callable[[Array, PyTree], Any]) -> Move:
    """A `Move`, or one made of a function `move(key, position)`."""
    if isinstance(move, Move):
        return move
    if inspect.isfunction(move) and (move.__module__ or "").startswith("jmc.moves."):
        raise TypeError(f"move must be built by a call: jmc.moves.{move.__name__}()")
    check_callable("move", move, "key, position")
    return symmetric_move(
        lambda key, position, n: jax.random.split(key, n), lambda noise, position: move(noise, position)
    )


def _checked(output: Any, position: PyTree) -> tuple[PyTree, Array | None]:
    """What a user's move returned, as a position with the types of the last one, and its rise if given."""
    structure: object = jax.tree.structure(position)
    is_pair = isinstance(output, tuple) and len(output) == 2 and structure != jax.tree.structure(output)
    proposal, rise = output if is_pair else (output, None)
    if structure != jax.tree.structure(proposal) or (rise is not None and jnp.shape(rise) != ()):
        raise TypeError(
            f"move must return a position of structure {structure}, "
            f"or a pair of one and its rise in energy; got {jax.tree.map(jnp.shape, output)}"
        )
    check_like("move must keep the position's shapes", proposal, position)
    return jax.tree.map(_with_its_type, proposal, position), rise


def _with_its_type(proposed: Any, current: Array) -> Array:
    leaf = jnp.asarray(proposed)
    if jnp.issubdtype(leaf.dtype, jnp.inexact) and not jnp.issubdtype(current.dtype, jnp.inexact):
        raise TypeError(f"move turned {current.dtype} into {leaf.dtype}; give initial_position as floats")
    return leaf.astype(current.dtype)
