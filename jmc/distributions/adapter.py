"""One way to use any distribution: jmc's own, or one from NumPyro, distrax or TFP."""

import inspect
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jmc.core.trees import PyTree

# Anything with `sample` and `log_prob`. Other libraries share no base class with ours.
DistributionLike: TypeAlias = Any


def check_distribution(name: str, dist: DistributionLike, *methods: str) -> None:
    """Require `dist` to have `sample` and the other named methods."""
    for method in ("sample", *methods):
        if not callable(getattr(dist, method, None)):
            raise TypeError(
                f"{name} must be a distribution with a {method} method; got {type(dist).__name__}"
            )


def draw(dist: DistributionLike, key: Array, sample_shape: tuple[int, ...] = ()) -> PyTree:
    """Draw from `dist`, whichever way its library takes the key."""
    if "seed" in inspect.signature(dist.sample).parameters:
        return dist.sample(seed=key, sample_shape=sample_shape)
    return dist.sample(key, sample_shape)


def log_density(dist: DistributionLike, x: PyTree) -> Array:
    """The log-density of one draw, summed over independent coordinates."""
    return jnp.sum(dist.log_prob(x))


def is_reparameterized(dist: DistributionLike) -> bool:
    """Whether differentiating through a draw gives the right derivative in the parameters."""
    if hasattr(dist, "has_rsample"):  # jmc and NumPyro
        return bool(dist.has_rsample)
    return "FULLY" in repr(getattr(dist, "reparameterization_type", ""))


def status_of(dist: DistributionLike) -> Array:
    """The flags that building `dist` set, which every sampler that uses it passes on."""
    return jnp.asarray(jax.lax.stop_gradient(getattr(dist, "status", 0)), jnp.int32)
