"""Running a kernel on one vector in place of a pytree of many leaves.

Inside a loop, XLA compiles several programs for each array that is carried or recorded. That would take
seconds for every few dozen leaves.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.flatten_util import ravel_pytree

from jmc.core.trees import PyTree, is_float
from jmc.extend.kernel import Info, Kernel, State

# Up to this many leaves are left as they are, which spares copying them at every step.
MAX_LEAVES = 8


@dataclasses.dataclass(frozen=True)
class Flattening:
    """The maps from the flat position and the flat cache of a state back to their pytrees."""

    position: Callable[[Array], PyTree]
    cache: Callable[[Array], PyTree]

    @staticmethod
    def of(template: Any) -> "Flattening | None":
        """For states like this one; or None, unless it has many leaves, which are all floats of one type."""
        if not isinstance(template, State) or len(jax.tree.leaves(template.position)) <= MAX_LEAVES:
            return None
        leaves = jax.tree.leaves((template.position, template.cache))
        if not all(is_float(leaf) and leaf.dtype == leaves[0].dtype for leaf in leaves):
            return None
        return Flattening(ravel_pytree(template.position)[1], ravel_pytree(template.cache)[1])

    def flat(self, state: State) -> State:
        """The state with a vector for its position, and one for its cache."""
        return state._replace(position=ravel_pytree(state.position)[0], cache=ravel_pytree(state.cache)[0])

    def restored(self, state: State) -> State:
        """The inverse of `flat`."""
        return state._replace(position=self.position(state.position), cache=self.cache(state.cache))

    def kernel(self, kernel: Kernel) -> Kernel:
        """The same steps, for flat states."""

        def move(noise: PyTree, state: State) -> tuple[State, Info]:
            moved, info = kernel.move(noise, self.restored(state))
            return self.flat(moved), info

        statistics = kernel.statistics
        return dataclasses.replace(
            kernel,
            noise=lambda key, state, count: kernel.noise(key, self.restored(state), count),
            move=move,
            statistics=None if statistics is None else lambda state: statistics(self.restored(state)),
        )
