"""Turning independent uniforms or normals into draws."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jmc.core.known import inspected
from jmc.core.trees import PyTree
from jmc.distributions.adapter.classes import DistributionLike, draw_type, is_users_own, kind_of, library_of
from jmc.distributions.adapter.families import INVERTIBLE, SCALAR_NORMALS, VECTOR_NORMALS
from jmc.distributions.adapter.maps import forward
from jmc.distributions.adapter.structure import REPEATED, TRANSFORMED, all_parts, base_of, inner_axes

_NORMALS = SCALAR_NORMALS | VECTOR_NORMALS


def from_uniforms(dist: DistributionLike, u: PyTree) -> PyTree:
    """Map independent uniforms on (0, 1), shaped like one draw, to one draw.

    Raises:
        TypeError: If `dist` is not a normal, and has no inverse CDF that is shown to agree with its draws.
    """
    kind = kind_of(dist)
    if hasattr(dist, "_from_uniforms"):
        return dist._from_uniforms(u)
    if kind in REPEATED | TRANSFORMED:
        return _through_base(from_uniforms, dist, u)
    if kind in _NORMALS:
        return from_normals(dist, ndtri(u))
    if kind == "numpyro.DiscreteUniform":  # its own icdf is continuous
        low, high = (jnp.broadcast_to(end, u.shape).astype(int) for end in (dist.low, dist.high))
        return jnp.minimum(low + (u * (high - low + 1).astype(u.dtype)).astype(int), high)
    is_trusted = library_of(dist) is None or kind in INVERTIBLE or _has_users_inverse(dist)
    try:
        if is_trusted and (inverse := getattr(dist, "icdf", None) or getattr(dist, "quantile", None)):
            return jnp.asarray(inverse(u))
    except NotImplementedError:
        pass
    raise _no_inverse(dist)


def from_normals(dist: DistributionLike, z: PyTree) -> PyTree:
    """As `from_uniforms`, for standard normals. Where `has_fine_tails`, it is accurate far up both tails."""
    kind = kind_of(dist)
    if hasattr(dist, "_from_normals"):
        return dist._from_normals(z)
    if kind in REPEATED | TRANSFORMED:
        return _through_base(from_normals, dist, z)
    if kind in SCALAR_NORMALS:
        return jnp.asarray(dist.loc + dist.scale * z)
    if kind not in VECTOR_NORMALS:
        return from_uniforms(dist, jax.tree.map(_uniform_of, z))
    is_numpyro = library_of(dist) == "numpyro"
    mean = dist.mean if is_numpyro else dist.mean()
    factor = dist.scale_tril if is_numpyro else jnp.linalg.cholesky(dist.covariance())
    return jnp.asarray(mean + jnp.einsum("...ij,...j->...i", factor, z, precision="highest"))


def has_own_inverse(dist: DistributionLike) -> bool:
    """Whether `from_uniforms` works without another library's inverse CDF, which may compile slowly."""
    if any(library_of(part) and kind_of(part) not in _NORMALS | REPEATED for part in all_parts(dist)):
        return False
    halves = jax.tree.map(lambda x: jnp.full(x.shape, 0.5), draw_type(dist))
    try:
        jax.eval_shape(lambda: from_uniforms(dist, halves))
    except TypeError:
        return False
    return True


def has_fine_tails(dist: DistributionLike) -> bool:
    """Whether `from_normals` avoids uniforms, which cannot come very near to 1."""
    if kind_of(dist) in REPEATED | TRANSFORMED:
        return has_fine_tails(base_of(dist))
    return hasattr(dist, "_from_normals") or kind_of(dist) in _NORMALS


def _through_base(convert: Callable[..., PyTree], dist: DistributionLike, noise: Array) -> Array:
    """Make draws of the base, and do to them what `dist` does. That is right whichever way a map runs."""
    base = base_of(dist)
    if kind_of(dist) in REPEATED:
        axes = inner_axes(dist)
        leading = tuple(range(len(axes)))
        return jnp.moveaxis(convert(base, jnp.moveaxis(noise, axes, leading)), leading, axes)
    if jax.tree.map(jnp.shape, draw_type(base)) != jax.tree.map(jnp.shape, draw_type(dist)):
        raise _no_inverse(dist)
    return forward(dist, convert(base, noise))


def _has_users_inverse(dist: DistributionLike) -> bool:
    """Whether a user's subclass defines its own inverse CDF. One that it inherits may not fit its draws."""
    return is_users_own(dist) and inspected(
        lambda dist: bool({"icdf", "quantile", "_quantile"} & vars(type(dist)).keys()), dist
    )


def _no_inverse(dist: DistributionLike) -> TypeError:
    name = kind_of(dist).partition(".")[2]
    return TypeError(
        "this method needs a distribution with an inverse CDF, or a multivariate normal; "
        f"{name} has no icdf or quantile method that is known to agree with its draws"
    )


def _uniform_of(z: Array) -> Array:
    info = np.finfo(z.dtype)
    return jnp.clip(ndtr(z), 4 * info.tiny, 1 - info.epsneg)
