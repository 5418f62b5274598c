"""The law of a state or of an observation, as a tree of independent parts."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc import distributions
from jmc.autodiff.rules import detached
from jmc.core.positions import is_numbers
from jmc.core.status import is_fatal
from jmc.core.trees import PyTree, any_leaf
from jmc.distributions import Categorical, Joint, MultivariateNormal, adapter

# A batch of any of these is itself a distribution, which draws for all particles several times faster than
# each could with a key of its own.
_DRAWN_TOGETHER = tuple(
    getattr(distributions, name)
    for name in (
        *("Normal", "Laplace", "Cauchy", "StudentT", "LogNormal", "Uniform", "Exponential", "Gamma", "Beta"),
        *("Bernoulli", "Binomial", "Categorical", "Poisson"),
    )
)
# A `Categorical` with at most this many categories is taken for a set of regimes, and not for a grid.
MAX_CATEGORIES = 8


def is_random(part: Any) -> bool:
    """Whether a part is a distribution, and not a value that is certain."""
    return hasattr(part, "log_prob") or (hasattr(part, "sample") and not hasattr(part, "__array__"))


def has_density(part: Any) -> bool:
    """Whether a part is a distribution with a density."""
    return type(part) in _DRAWN_TOGETHER or (is_random(part) and adapter.has_density(part))


class Law(NamedTuple):
    """The parts of a law, and the tree that they form."""

    parts: list[Any]
    structure: Any

    @staticmethod
    def of(name: str, tree: PyTree) -> "Law":
        """Read what the user's `name` gave. A `Joint` is opened into its parts."""

        def is_part(node: Any) -> bool:
            return is_random(node) or is_numbers(node)

        def opened(part: Any) -> PyTree:
            if isinstance(part, Joint):
                return jax.tree.map(opened, part._structure.unflatten(part.components), is_leaf=is_part)
            if is_random(part) and not isinstance(part, type):
                return part
            if not isinstance(part, Array | np.ndarray | np.generic | int | float | list):
                raise TypeError(f"{name} must give distributions or arrays; got {part!r:.60}")
            return jnp.asarray(part)

        parts, structure = jax.tree.flatten(jax.tree.map(opened, tree, is_leaf=is_part), is_leaf=is_random)
        if not parts:
            raise TypeError(f"{name} must give a distribution; got {tree!r}")
        return Law(parts, structure)

    def paired_with(self, value: PyTree) -> list[tuple[Any, PyTree]]:
        """Each part, with its share of a draw."""
        return list(zip(self.parts, self.structure.flatten_up_to(value), strict=True))

    def draw_type(self) -> PyTree:
        """The shapes and types of a draw."""
        types = [adapter.draw_type(x) if is_random(x) else jax.eval_shape(lambda x=x: x) for x in self.parts]
        return self.structure.unflatten(types)

    def log_density(self, value: PyTree) -> Array:
        """That of the parts that have one."""
        terms = [adapter.log_density(part, x) for part, x in self.paired_with(value) if has_density(part)]
        return sum(terms, jnp.zeros(()))

    def agrees_with(self, value: PyTree) -> Array:
        """Whether every part that is certain is as `value` has it."""
        certain = [(part, x) for part, x in self.paired_with(value) if not is_random(part)]
        return (
            ~any_leaf(lambda part, x: part.astype(x.dtype) != x, *zip(*certain, strict=True))
            if certain
            else jnp.array(True)
        )

    def lacks_an_outcome(self, draws: PyTree) -> Array:
        """Whether a discrete part can have an outcome that none of these draws has. Their axis is last."""
        pairs = [(x, y) for x, y in self.paired_with(draws) if has_density(x) and adapter.is_discrete(x)]
        return jnp.any(jnp.array([_lacks_an_outcome(part, values) for part, values in pairs], bool))

    def edges(self) -> list[Any]:
        """The values that may move the ends of a part's support."""
        parts = [
            x for x in self.parts if hasattr(x, "sample") and has_density(x) and not adapter.is_discrete(x)
        ]
        return [edge for part in parts for edge in adapter.edges(part)]

    def coarseness(self) -> Array:
        """Among the parts with a location and a scale, the widest spacing of floats in units of the scale."""
        worst = jnp.zeros(())
        for part in self.parts:
            loc, scale = getattr(part, "loc", None), getattr(part, "scale", None)
            if isinstance(part, MultivariateNormal):
                loc, scale = part.mean, jnp.linalg.norm(part.scale_tril, axis=-1)
            if isinstance(loc, Array) and isinstance(scale, Array | np.ndarray | float):
                spacing = abs(loc) * float(np.finfo(jnp.result_type(loc, jnp.float32)).eps)
                spacing, scale = jnp.broadcast_arrays(spacing, scale)
                worst = jnp.maximum(worst, jnp.max(jnp.where(scale > 0, spacing / scale, 0), initial=0))
        return worst


def _lacks_an_outcome(part: Any, draws: PyTree) -> Array:
    """Whether the draws of one discrete part miss an outcome that it can have.

    A short `Categorical` lacks one if any possible category was not drawn. Any other part lacks one only if
    all its draws are equal though that value was not certain, since its rarest outcomes are an ordinary tail.
    """
    if not isinstance(draws, Array):
        return jnp.array(False)
    if isinstance(part, Categorical) and part.probs.shape[-1] <= MAX_CATEGORIES:
        is_drawn = jnp.stack([jnp.any(draws == i, axis=-1) for i in range(part.probs.shape[-1])], axis=-1)
        return jnp.any((part.probs > 0) & ~is_drawn)
    log_chances = adapter.log_prob(part, draws[..., 0])
    if log_chances.shape != draws.shape[:-1]:  # its entries are not independent
        return jnp.array(False)
    # Another library may round the logarithm of a certainty to just below 0.
    certain = 0 if type(part) in _DRAWN_TOGETHER else -1e-5
    return jnp.any((log_chances < certain) & jnp.all(draws == draws[..., :1], axis=-1))


def draw_for_each(key: Array, law_fn: Callable[[PyTree], Law], states: PyTree) -> tuple[PyTree, Array]:
    """A draw from `law_fn(state)` for each state, and whether that law was invalid. Particles are last.

    The draws of a part with a density have no derivative, since its score stands in for that.
    """
    own_key, shared_key = jax.random.split(key)
    structures = []

    def drawn_unless_together(key: Array, state: PyTree) -> tuple[list[Any], Array]:
        law = law_fn(state)
        structures.append(law.structure)
        keys = jax.random.split(key, len(law.parts))
        has_failed = [is_fatal(adapter.status_of(part)) for part in law.parts if is_random(part)]
        return list(map(_drawn_alone, keys, law.parts)), jnp.any(jnp.array(has_failed, bool))

    keys = jax.random.split(own_key, jax.tree.leaves(states)[0].shape[-1])
    parts, is_invalid = jax.vmap(drawn_unless_together, (0, -1))(keys, states)
    for index, part in enumerate(parts):
        if type(part) in _DRAWN_TOGETHER:
            parts[index] = draws = jax.lax.stop_gradient(part).sample(jax.random.fold_in(shared_key, index))
            if jnp.issubdtype(draws.dtype, jnp.integer):  # where -1 does the work of NaN
                is_invalid |= jnp.any(draws.reshape(len(draws), -1) < 0, axis=1)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), structures[0].unflatten(parts)), is_invalid


def _drawn_alone(key: Array, part: Any) -> Any:
    if type(part) in _DRAWN_TOGETHER or not is_random(part):
        return part
    draw = functools.partial(adapter.draw, part, key)
    return detached(draw)[0] if has_density(part) else draw()
