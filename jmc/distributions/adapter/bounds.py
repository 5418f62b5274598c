"""Where a distribution's support ends, and which values may move it."""

import enum
import functools
import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jmc.autodiff.closure import differentiable_inputs
from jmc.core.known import at_once, inspected, surely
from jmc.distributions.adapter.classes import (
    DistributionLike,
    draw,
    draw_type,
    is_users_own,
    kind_of,
    library_of,
)
from jmc.distributions.adapter.families import LINE, Bounds, declared_bounds, family_of, read
from jmc.distributions.adapter.maps import INCREASING, Step, forward, steps_of
from jmc.distributions.adapter.structure import (
    JOINTS,
    MIXTURES,
    REPEATED,
    TRANSFORMED,
    base_of,
    inner_axes,
    parts_of,
)
from jmc.distributions.adapter.traits import is_discrete


def support(dist: DistributionLike) -> Bounds:
    """Bounds on each coordinate of a draw; infinite where none is known."""
    kind, library = kind_of(dist), library_of(dist)
    if library is None:
        bounds = getattr(dist, "support", None)
        return bounds if isinstance(bounds, tuple) else LINE
    if (family := family_of(dist)) is not None:
        low, high = read(family.bounds, dist)
        return low, high
    if kind in REPEATED:
        low, high = support(base_of(dist))
        return _repeated(low, inner_axes(dist)), _repeated(high, inner_axes(dist))
    if kind in TRANSFORMED:
        return functools.reduce(_image, steps_of(dist), support(base_of(dist)))
    if kind in MIXTURES:
        return at_once(_hull, *map(support, parts_of(dist)))
    return inspected(declared_bounds, dist) if library == "numpyro" and is_users_own(dist) else LINE


def _repeated(bound: ArrayLike, axes: tuple[int, ...]) -> ArrayLike:
    """A bound of the base, with room for the new axes if it reaches past them."""
    return jnp.expand_dims(bound, axes) if axes and jnp.ndim(bound) >= -axes[-1] else bound


def _hull(*bounds: Bounds) -> Bounds:
    lows = jnp.array([jnp.min(jnp.asarray(low, float)) for low, _ in bounds])
    highs = jnp.array([jnp.max(jnp.asarray(high, float)) for _, high in bounds])
    return jnp.min(lows), jnp.max(highs)


def _image(bounds: Bounds, step: Step) -> Bounds:
    """Bounds on what `step` makes of values within `bounds`."""
    if step.action in INCREASING:
        return at_once(functools.partial(_mapped, step.action), *bounds)
    if step.action in ("shift", "scale") and _extent_of(bounds) is not _Extent.LINE:
        return at_once(functools.partial(_moved, step.action), *bounds, step.value)
    return LINE


def _mapped(action: str, low: ArrayLike, high: ArrayLike) -> Bounds:
    return INCREASING[action](jnp.asarray(low, float)), INCREASING[action](jnp.asarray(high, float))


def _moved(action: str, low: ArrayLike, high: ArrayLike, value: ArrayLike) -> Bounds:
    low, high, value = jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in (low, high, value)))
    if action == "shift":
        return low + value, high + value

    def scaled(end: Array) -> Array:
        # An infinite end is kept out of the product, whose derivative would be NaN.
        is_infinite = jnp.isinf(end)
        return jnp.where(is_infinite, jnp.where(value < 0, -end, end), value * jnp.where(is_infinite, 0, end))

    return jnp.where(value < 0, scaled(high), scaled(low)), jnp.where(value < 0, scaled(low), scaled(high))


def is_on_simplex(dist: DistributionLike) -> bool:
    """Whether a draw's last axis holds positive fractions that sum to 1."""
    kind = kind_of(dist)
    if (family := family_of(dist)) is not None:
        return family.total is not None and not family.is_whole
    if kind in REPEATED | MIXTURES | {"jmc.Mixture"}:
        return all(map(is_on_simplex, parts_of(dist)))
    if kind in TRANSFORMED:
        return [step.action for step in steps_of(dist)[-1:]] == ["simplex"]
    if library_of(dist) == "numpyro":
        return "Simplex" in inspected(lambda dist: repr(dist.support), dist)
    return kind == "jmc.Dirichlet"


def edges(dist: DistributionLike) -> list[ArrayLike]:
    """Every value that may move a place where the density jumps, such as an end of a component's support.

    Callers trace this to learn what it depends on, so it computes nothing from any other parameter.
    """
    kind = kind_of(dist)
    of_parts = [edge for part in parts_of(dist) for edge in edges(part)]
    if kind in REPEATED | MIXTURES | JOINTS | {"jmc.Mixture"}:
        return of_parts
    if kind in TRANSFORMED:
        return of_parts + _edges_of_map(dist)
    if library_of(dist) is None:
        return [*support(dist), *getattr(dist, "_bounds", ()), *of_parts]
    if family_of(dist) is not None or is_discrete(dist):
        return list(support(dist))
    return differentiable_inputs(lambda: draw(dist, jax.random.key(0)))[1]


class _Extent(enum.Enum):
    """Where a density may jump, as far as that decides which maps move the jumps."""

    LINE = "nowhere"
    HALF_LINE = "at 0 alone"
    OTHER = "anywhere"


def _edges_of_map(dist: DistributionLike) -> list[ArrayLike]:
    """The parameters of a transformed distribution's map that may move the ends of its support."""
    base = base_of(dist)
    extent = _extent(base)
    found: list[ArrayLike] = []
    for step in steps_of(dist):
        if step.action == "unknown" or (step.action == "onto" and extent is not _Extent.LINE):
            return differentiable_inputs(lambda y: forward(dist, y), draw_type(base))[1]
        is_shifted = step.action == "shift" and extent is not _Extent.LINE
        is_stretched = step.action == "scale" and extent is _Extent.OTHER
        if is_shifted or is_stretched:
            found.append(step.value)
        extent = _extent_after(extent, step)
    return found


def _extent(dist: DistributionLike) -> _Extent:
    kind = kind_of(dist)
    if kind in REPEATED | MIXTURES:
        extents = set(map(_extent, parts_of(dist)))
        return extents.pop() if len(extents) == 1 else _Extent.OTHER
    if kind in TRANSFORMED:
        return functools.reduce(_extent_after, steps_of(dist), _extent(base_of(dist)))
    family = family_of(dist)
    if family is None or family.is_whole or family.is_thin:
        return _Extent.OTHER
    return _extent_of(support(dist))


def _extent_of(bounds: Bounds) -> _Extent:
    low, high = bounds
    if not surely(lambda high: high == math.inf, high):
        return _Extent.OTHER
    if surely(lambda low: low == -math.inf, low):
        return _Extent.LINE
    return _Extent.HALF_LINE if surely(lambda low: low == 0, low) else _Extent.OTHER


def _extent_after(extent: _Extent, step: Step) -> _Extent:
    if step.action == "scale" or (step.action == "shift" and surely(lambda shift: shift == 0, step.value)):
        return extent
    if extent is _Extent.LINE and step.action in ("shift", "onto"):
        return _Extent.LINE
    if extent is _Extent.LINE and step.action in ("exp", "softplus"):
        return _Extent.HALF_LINE
    return _Extent.OTHER


def fills_space(dist: DistributionLike) -> bool:
    """Whether another library's density is shown to be positive everywhere."""
    return _extent(dist) is _Extent.LINE
