"""Log-densities that are -inf outside the support, where other libraries give NaN or a finite number."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jmc.core.known import inspected
from jmc.core.trees import PyTree, expand, is_float
from jmc.distributions.adapter import maps
from jmc.distributions.adapter.bounds import fills_space, support
from jmc.distributions.adapter.classes import DistributionLike, draw_type, event_rank, kind_of, library_of
from jmc.distributions.adapter.families import WITHOUT_DENSITY, Family, family_of, read
from jmc.distributions.adapter.structure import (
    JOINTS,
    REPEATED,
    TRANSFORMED,
    Mixed,
    base_of,
    inner_axes,
    joint_parts,
    mixed,
)
from jmc.distributions.adapter.traits import is_discrete

# How far rounding may take a sum of fractions from 1, or a point from its image under a map and its inverse.
# It is not tuned: it is some ten thousand times the spacing of float32.
_ROUNDING = 1e-3


def log_density(dist: DistributionLike, x: PyTree) -> Array:
    """The log-density of one draw, summed over independent coordinates; -inf outside the support."""
    return jnp.sum(log_prob(dist, x))


def has_density(dist: DistributionLike) -> bool:
    """Whether `dist` has a `log_prob` that works."""
    try:
        jax.eval_shape(lambda x: log_density(dist, x), draw_type(dist))
    except (AttributeError, NotImplementedError, TypeError, ValueError):
        return False
    return True


def log_prob(dist: DistributionLike, x: PyTree) -> Array:
    """`dist.log_prob(x)`, but -inf outside the support of any distribution that passes `check_density`."""
    kind, library = kind_of(dist), library_of(dist)
    if kind in WITHOUT_DENSITY:
        raise TypeError(f"this needs a density, and the log_prob of {kind} is not that of its draws")
    if library is None or fills_space(dist):
        return jnp.asarray(dist.log_prob(x))
    if kind in JOINTS:
        return _of_joint(dist, x)
    if kind in REPEATED:
        return _of_copies(dist, _with_batch(dist, x))
    if kind in TRANSFORMED:
        return _of_transformed(dist, x)
    if (mixture := mixed(dist)) is not None:
        return _of_mixture(dist, mixture, jnp.asarray(x))
    if library == "numpyro" and callable(dist.support):
        return _within_constraint(dist, jnp.asarray(x))
    if (family := family_of(dist)) is not None:
        return _of_family(dist, family, _with_batch(dist, x))
    if library == "tfp" and isinstance(x, Array | float):
        return _within_default_range(dist, x)
    return jnp.asarray(dist.log_prob(x))


def _with_batch(dist: DistributionLike, x: PyTree) -> Array:
    """`x`, broadcast against the shape of one draw."""
    shape = inspected(lambda dist: tuple(map(int, (*dist.batch_shape, *dist.event_shape))), dist)
    return jnp.broadcast_to(jnp.asarray(x), jnp.broadcast_shapes(jnp.shape(x), tuple(shape)))


def _any_in_event(dist: DistributionLike, holds: Array) -> Array:
    return holds.any(axis=tuple(range(-event_rank(dist), 0)))


def _of_joint(dist: DistributionLike, x: PyTree) -> Array:
    """The log-density of one draw. A part whose parameter is outside its own support may give NaN."""
    terms = jnp.stack([log_density(part, value) for part, value in joint_parts(dist, x)])
    return jnp.where(jnp.any(terms == -jnp.inf), -jnp.inf, jnp.sum(terms))


def _of_copies(dist: DistributionLike, x: Array) -> Array:
    axes = inner_axes(dist)
    leading = tuple(range(len(axes)))
    terms = log_prob(base_of(dist), jnp.moveaxis(x, axes, leading))
    return maps.summed_to(x.ndim - event_rank(dist), jnp.sum(terms, axis=leading))


def _of_mixture(dist: DistributionLike, mixture: Mixed, x: Array) -> Array:
    x = _with_batch(dist, x)
    if mixture.is_batched:
        terms = log_prob(mixture.components[0], jnp.expand_dims(x, -1 - event_rank(dist)))
    else:
        terms = jnp.stack([log_prob(component, x) for component in mixture.components], axis=-1)
    return jax.nn.logsumexp(terms + jnp.broadcast_to(mixture.log_weights, terms.shape), axis=-1)


def _of_transformed(dist: DistributionLike, x: PyTree) -> Array:
    """The change of variables, with the base's own support, and no Jacobian for a probability."""
    base = base_of(dist)
    if kind_of(base) in JOINTS or not isinstance(draw_type(dist), jax.ShapeDtypeStruct):
        return jnp.asarray(dist.log_prob(x))
    x = _with_batch(dist, x)
    x = x if is_float(x) else x.astype(draw_type(dist).dtype)
    is_outside, x = _moved_inside(dist, x)
    y, log_det = maps.backward(dist, x)
    if is_discrete(base):
        y, log_det = jnp.round(y), jnp.zeros((), float)
    if is_discrete(dist):
        is_outside |= _any_in_event(dist, maps.forward(dist, y) != x)
    elif is_discrete(base) or any(step.action in ("unknown", "simplex") for step in maps.steps_of(dist)):
        # An inverse may give a finite answer for a point that the map never reaches.
        gap = stop_gradient(abs(maps.forward(dist, y) - x))
        is_outside |= _any_in_event(dist, gap > _ROUNDING * (1 + abs(stop_gradient(x))))
    rank = is_outside.ndim
    terms = maps.summed_to(rank, log_prob(base, y))
    has_no_preimage = (maps.summed_to(rank, ~jnp.isfinite(y)) > 0) & ~_any_in_event(dist, jnp.isnan(x))
    return jnp.where(is_outside | has_no_preimage | (terms == -jnp.inf), -jnp.inf, terms + log_det)


def _moved_inside(dist: DistributionLike, x: Array) -> tuple[Array, Array]:
    """Which events lie beyond the bounds; and `x` with those moved inside, where derivatives are finite."""
    dtype = x.dtype if is_float(x) else float
    low, high = (jnp.broadcast_to(stop_gradient(jnp.asarray(end, dtype)), x.shape) for end in support(dist))
    is_beyond = (x.astype(dtype) < low) | (x.astype(dtype) > high)
    inside = jnp.where(low == -math.inf, high - 1, jnp.where(high == math.inf, low + 1, (low + high) / 2))
    return _any_in_event(dist, is_beyond), jnp.where(is_beyond, inside.astype(x.dtype), x)


def _of_family(dist: DistributionLike, family: Family, x: Array) -> Array:
    is_outside, inside = _moved_inside(dist, x)
    if family.is_whole and is_float(x):
        is_outside |= _any_in_event(dist, stop_gradient(x) % 1 > 0)
        inside = jnp.floor(inside)
    if family.total is not None:
        total = jnp.broadcast_to(jnp.asarray(read(family.total, dist), float), x.shape[:-1])
        is_outside |= abs(jnp.sum(x, axis=-1, dtype=float) - total) > _ROUNDING
    value = jnp.asarray(dist.log_prob(inside))
    # A formula may give NaN exactly on a bound, as 0 log 0 does, or off the surface that holds the draws.
    low, high = (jnp.broadcast_to(jnp.asarray(end, value.dtype), x.shape) for end in support(dist))
    is_on_bound = _any_in_event(dist, (x.astype(value.dtype) == low) | (x.astype(value.dtype) == high))
    is_suspect = ~_any_in_event(dist, jnp.isnan(x)) if family.is_thin else is_on_bound
    is_undefined = is_suspect & jnp.isnan(value) & (not family.is_whole)
    return jnp.where(is_outside | is_undefined, -jnp.inf, value)


def _within_constraint(dist: DistributionLike, x: Array) -> Array:
    """NumPyro's `log_prob`, inside the support that the distribution declares."""
    is_outside = ~dist.support(x)
    is_outside &= ~jnp.isnan(x).any(axis=tuple(range(-dist.support.event_dim, 0)))
    x = jnp.broadcast_to(x, is_outside.shape + x.shape[x.ndim - dist.support.event_dim :])
    inside = stop_gradient(dist.support.feasible_like(x)).astype(x.dtype)
    x = jnp.where(expand(is_outside, x), inside, x)
    if is_float(x) and is_discrete(dist):  # some of them index with it
        x = x.astype(draw_type(dist).dtype)
    return jnp.where(is_outside, -jnp.inf, dist.log_prob(x))


def _within_default_range(dist: DistributionLike, x: Array | float) -> Array:
    """TFP's `log_prob`, inside the range of the bijector that the distribution offers for its support."""
    value = jnp.asarray(dist.log_prob(x))
    try:
        unconstrain = dist.experimental_default_event_space_bijector().inverse
    except (AttributeError, NotImplementedError):  # a discrete distribution has no such bijector
        return value
    is_outside = maps.summed_to(value.ndim, jnp.isnan(unconstrain(stop_gradient(x)))) > 0
    return jnp.where(is_outside, -jnp.inf, value)
