"""The supports of a whole position."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmc.autodiff.closure import differentiable_inputs
from jmc.core.arguments import concrete
from jmc.core.known import inspected
from jmc.core.trees import PyTree, any_leaf, pytree, ravel
from jmc.supports.circles import Periodic
from jmc.supports.foreign import Foreign, is_foreign, support_of
from jmc.supports.sets import Support, real


@pytree
class Transform:
    """The supports of all leaves of a position, and so the map between its natural and free coordinates."""

    parts: tuple[Support, ...]

    @staticmethod
    def of(support: PyTree, position: PyTree) -> "Transform":
        """From a user's `support`: a pytree like the position, or a prefix. What it leaves out is real."""
        return Transform(tuple(_spread(support, position, "")))

    def constrain(self, free: PyTree) -> tuple[PyTree, Array]:
        """The position on its natural scale, and the log of the Jacobian."""
        leaves, structure = jax.tree.flatten(free)
        values, logs = zip(
            *(part.constrain(u) for part, u in zip(self.parts, leaves, strict=True)), strict=True
        )
        return jax.tree.unflatten(structure, values), sum(logs[1:], logs[0])

    def free_logdensity(self, logdensity: Callable[[PyTree], Array], free: PyTree) -> Array:
        """The log-density of the free coordinates, given that of the position."""
        position, log_jacobian = self.constrain(free)
        height = logdensity(position)
        return height + log_jacobian.astype(height.dtype)

    def unconstrain(self, position: PyTree) -> PyTree:
        """Its free coordinates."""
        return jax.tree.unflatten(jax.tree.structure(position), self._each("unconstrain", position))

    def contains(self, position: PyTree) -> Array:
        """Whether all of it lies inside."""
        return ~any_leaf(jnp.logical_not, self._each("contains", position))

    def is_saturated(self, position: PyTree) -> Array:
        """Whether any of it has rounded to the last float before a bound."""
        return any_leaf(lambda holds: holds, self._each("is_saturated", position))

    @property
    def circles(self) -> tuple[Periodic | None, ...] | None:
        """For each leaf, its support if that is periodic; or None if no leaf's is."""
        circles = tuple(part if isinstance(part, Periodic) else None for part in self.parts)
        return circles if any(circles) else None

    def periods(self, free: PyTree) -> Array | None:
        """The period of each of the flat free coordinates, or None if there is no angle."""
        return None if self.circles is None else jax.lax.stop_gradient(ravel(self._each("period", free))[0])

    def wrapped(self, free: PyTree) -> PyTree:
        """The same point, with its angles between their bounds, so that they keep their digits."""
        leaves, structure = jax.tree.flatten(free)
        pairs = zip(self.parts, leaves, strict=True)
        return jax.tree.unflatten(
            structure, [part.constrain(u)[0] if isinstance(part, Periodic) else u for part, u in pairs]
        )

    def check(self, position: PyTree) -> None:
        """Raise, naming the part, if a concrete start or any of a batch of starts lies outside."""
        for part, (path, leaf) in zip(self.parts, jax.tree.leaves_with_path(position), strict=True):
            name = f"initial_position{jax.tree_util.keystr(path)}"
            part.check_shape(name, leaf.shape)
            if part.surely_excludes(leaf):
                raise ValueError(
                    f"{name} is outside its support: it must be {part.description}; got {concrete(leaf)}"
                )

    def movers(self, position: PyTree) -> list[Any]:
        """The values that may move the edge of the support."""
        if any(isinstance(part, Foreign) for part in self.parts):
            return differentiable_inputs(self.unconstrain, position)[1]
        return jax.tree.leaves(self)

    def _each(self, method: str, position: PyTree) -> list[Array]:
        return [
            getattr(part, method)(x) for part, x in zip(self.parts, jax.tree.leaves(position), strict=True)
        ]


def read_support(support: PyTree) -> PyTree:
    """A user's `support`, with each of another library's constraints or bijectors turned into a `Support`."""

    def read(path: Any, leaf: Any) -> Support:
        name = f"support{jax.tree_util.keystr(path)}"
        if isinstance(leaf, Support):
            return leaf
        if is_foreign(leaf):
            return support_of(name, leaf)
        kind = inspected(lambda x: type(x).__name__, leaf)
        raise TypeError(
            f"{name} must be one of jmc.supports: real, positive, interval(low, high), periodic(low, high), "
            f"simplex, ordered or covariance; or a NumPyro constraint, or a bijector; got {kind}"
        )

    return jax.tree.map_with_path(read, support, is_leaf=lambda x: isinstance(x, Support) or is_foreign(x))


def _spread(support: PyTree, position: PyTree, path: str) -> list[Support]:
    if support is None or isinstance(support, Support):
        return [support or real] * len(jax.tree.leaves(position))
    if isinstance(support, Mapping) and isinstance(position, Mapping):
        if unknown := support.keys() - position.keys():
            raise ValueError(f"support{path} names {min(unknown)!r}, but the position has {list(position)}")
        support = type(position)({name: support.get(name) for name in position})  # type: ignore[call-arg]
    (given, form), (children, wanted) = (
        jax.tree.flatten_with_path(tree, is_leaf=lambda node, tree=tree: node is not tree)
        for tree in (support, position)
    )
    if len({form, wanted}) > 1:
        shapes = jax.tree.map(jnp.shape, position)
        raise ValueError(
            f"support{path} must be one support, or have the structure of the position, {shapes}"
        )
    return [
        part
        for (key, own), (_, child) in zip(given, children, strict=True)
        for part in _spread(own, child, path + jax.tree_util.keystr(key))
    ]
