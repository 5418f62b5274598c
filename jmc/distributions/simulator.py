"""Any function of a key, as a distribution."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmc.autodiff.closure import Closure
from jmc.core.arguments import check_callable, check_key
from jmc.core.trees import PyTree, any_leaf, as_float, invalidate, pytree, replace
from jmc.distributions.adapter import DistributionLike
from jmc.distributions.base import Distribution, SampleShape, check_shape
from jmc.distributions.joint import Joint
from jmc.execution.compilation import each_run


@pytree
class Simulator(Distribution):
    """What `from_simulator` returns."""

    _simulate: Closure
    _is_told_by_type = True

    def sample(self, key: Array, sample_shape: SampleShape = ()) -> PyTree:
        words = Seeds().sample(key, shape := check_shape(sample_shape))
        return each_run(self._simulate.at, len(shape))(words)

    def log_prob(self, x: PyTree) -> Array:
        """Raises `TypeError`, as a simulator has no density."""
        raise TypeError("this needs a density, and a distribution made by from_simulator has none")

    def _from_uniforms(self, u: PyTree) -> PyTree:
        raise TypeError(
            "this needs an inverse CDF, and a distribution made by from_simulator has none. "
            "Use method='iid', or write the model as a function of draws from Normal or Uniform"
        )


def from_simulator(simulate_fn: Callable[[Array], PyTree]) -> Simulator:
    """The distribution of `simulate_fn(key)`, which gives one draw: an array or any pytree.

    It serves `expectation`, `rao_blackwell`, `quantile` and whatever else only draws. Their estimates can be
    differentiated in what `simulate_fn` closes over, also where that moves a jump inside it, or is the
    parameter of a discrete draw. It has no density and no inverse CDF.
    `simulate_fn` is always given a threefry key, which all of `jax.random` takes.

    >>> import jax, jmc
    >>> def highest(key):  # of a random walk
    ...     return jax.random.normal(key, (10,)).cumsum().max()
    >>> walk = jmc.distributions.from_simulator(highest)
    >>> print(f"{jmc.expectation(jax.random.key(0), lambda x: x > 0, walk, num_samples=100_000).value:.1f}")
    0.8
    """
    check_callable("simulate_fn", simulate_fn, "key")

    def simulate(words: Array) -> PyTree:
        draw = simulate_fn(jax.random.wrap_key_data(words, impl="threefry2x32"))
        if not sum(math.prod(jnp.shape(leaf)) for leaf in jax.tree.leaves(draw)):
            raise ValueError(f"simulate_fn must return at least one number; got {draw!r}")
        return draw

    return Simulator(Closure.of(simulate, jnp.uint32, (2,)))


@pytree
class Seeds(Distribution):
    """What an estimator draws in a simulator's place: the two words of a key."""

    @property
    def _is_finely_spaced(self) -> bool:
        return True

    def sample(self, key: Array, sample_shape: SampleShape = ()) -> PyTree:
        shape = check_shape(sample_shape)
        return jax.random.bits(check_key(key), (*shape, 2), jnp.uint32)

    def log_prob(self, x: PyTree) -> Array:
        return jnp.zeros(jnp.shape(x)[:-1])


def has_simulator(dist: DistributionLike) -> bool:
    """Whether `dist` is a simulator, or a `Joint` with one among its parts."""
    return (
        any(map(has_simulator, dist.components)) if isinstance(dist, Joint) else isinstance(dist, Simulator)
    )


def seeded(dist: DistributionLike) -> DistributionLike:
    """`dist`, with `Seeds` in the place of each simulator."""
    if isinstance(dist, Joint):
        return replace(dist, components=tuple(map(seeded, dist.components)))
    return Seeds() if isinstance(dist, Simulator) else dist


def of_seeds(fn: Callable[[PyTree], PyTree], dist: DistributionLike) -> Callable[[PyTree], PyTree]:
    """`fn` as a function of a draw from `seeded(dist)`, so that the simulators' jumps are seen too."""

    def simulated(dist: DistributionLike, seeds: Any) -> PyTree:
        if isinstance(dist, Joint):
            parts = map(simulated, dist.components, dist._structure.flatten_up_to(seeds))
            return dist._structure.unflatten(parts)
        return dist._simulate.at(seeds) if isinstance(dist, Simulator) else seeds

    def composed(seeds: PyTree) -> PyTree:
        draw = simulated(dist, seeds)
        # A comparison in `fn` would hide a draw that is NaN.
        return invalidate(any_leaf(jnp.isnan, jax.lax.stop_gradient(draw)), as_float(fn(draw)))

    return composed if has_simulator(dist) else fn
