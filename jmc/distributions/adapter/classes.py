"""Which class of which library a distribution is, found without importing it, and how to draw from it."""

import inspect
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jmc.core.known import inspected
from jmc.core.trees import PyTree

# Anything with `sample` and `log_prob`. Other libraries share no base class with ours.
DistributionLike: TypeAlias = Any

_LIBRARIES = {"jmc": "jmc", "numpyro": "numpyro", "distrax": "distrax", "tensorflow_probability": "tfp"}
# A user's subclass that defines none of these behaves as the library's class does.
_BEHAVIOUR = {
    *("sample", "_sample_n", "log_prob", "_log_prob", "icdf", "_quantile", "support"),
    *("__call__", "forward", "_forward", "forward_and_log_det"),
}


def kind_of(subject: Any) -> str:
    """The library and class of a distribution or a bijector, as in "tfp.Normal"; or "user." and its class."""
    return inspected(_kind, subject)


def _kind(subject: Any) -> str:
    for cls in type(subject).__mro__:
        library = _library(cls)
        if library is None and _BEHAVIOUR & vars(cls).keys():
            break
        # distrax.to_tfp makes a subclass that only adds TFP's method names. TFP makes a private class in
        # place of a public one whose parts it cannot flatten.
        if library is not None and cls.__name__ != "TFPCompatibleDistribution":
            return f"{library}.{cls.__name__.lstrip('_')}"
    return f"user.{type(subject).__name__}"


def library_of(dist: DistributionLike) -> str | None:
    """Which of "numpyro", "distrax" and "tfp" has a base class of `dist`, if any does."""
    return inspected(_foreign_library, dist)


def _foreign_library(dist: DistributionLike) -> str | None:
    return next((name for name in map(_library, type(dist).__mro__) if name not in (None, "jmc")), None)


def _library(cls: type) -> str | None:
    return _LIBRARIES.get(cls.__module__.partition(".")[0])


def is_users_own(dist: DistributionLike) -> bool:
    """Whether the user wrote the methods of `dist`, and so answers for them."""
    return kind_of(dist).startswith("user.")


def event_rank(dist: DistributionLike) -> int:
    """How many trailing axes of a draw another library's `log_prob` sums over."""
    return inspected(lambda dist: len(dist.event_shape), dist)


def check_distribution(name: str, dist: DistributionLike, *methods: str) -> None:
    """Require `dist` to have `sample` and the other named methods."""
    if isinstance(dist, type):
        raise TypeError(f"{name} must be a distribution, not the class {dist.__name__}; call it")
    for method in ("sample", *methods):
        if not callable(getattr(dist, method, None)):
            is_several = isinstance(dist, dict | list | tuple)
            hint = "; for independent parts use jmc.distributions.Joint" if is_several else ""
            raise TypeError(
                f"{name} must be a distribution with a {method} method; got {type(dist).__name__}{hint}"
            )


def draw(dist: DistributionLike, key: Array, sample_shape: tuple[int, ...] = ()) -> PyTree:
    """Draw from `dist`, whichever way its library takes the key."""
    if inspected(lambda sample: "seed" in inspect.signature(sample).parameters, dist.sample):
        return dist.sample(seed=key, sample_shape=sample_shape)
    return dist.sample(key, sample_shape)


def draw_type(dist: DistributionLike) -> PyTree:
    """The shape and dtype of one draw, found without drawing."""
    return jax.eval_shape(lambda: draw(dist, jax.random.key(0)))


def status_of(dist: DistributionLike) -> Array:
    """The flags that building `dist` set, which every sampler that uses it passes on."""
    return jnp.asarray(jax.lax.stop_gradient(getattr(dist, "status", 0)), jnp.int32)
