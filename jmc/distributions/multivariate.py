"""Distributions of correlated vectors: loc + L Z, where L is a Cholesky factor."""

import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jmc.autodiff.vouching import smooth
from jmc.backend import loops
from jmc.core.arguments import check_key, check_number, concrete, require
from jmc.core.known import at_once, surely
from jmc.core.trees import assign, pytree
from jmc.distributions import noise
from jmc.distributions.base import (
    POSITIVE,
    REAL,
    Distribution,
    Parameter,
    SampleShape,
    aligned,
    check_shape,
    checked_floats,
    clamp,
    fused_sampler,
    nan_unless,
    staying_concrete,
    within,
)
from jmc.distributions.gamma import standard_gamma
from jmc.distributions.special import LOG_ROOT_TWO_PI, log_gamma_ratio
from jmc.execution.compilation import fused


@pytree
class MultivariateNormal(Distribution):
    """The normal distribution of vectors with this mean and covariance matrix.

    A draw is mean + L z for standard normal z, where L L^T = covariance. The distribution stores L as
    `scale_tril`, so an optimiser that updates its leaves cannot make the covariance indefinite.
    It may be singular, as a smooth kernel's is; but then it has no derivative, and there is no `log_prob`.

    >>> import jax
    >>> from jmc.distributions import MultivariateNormal
    >>> dist = MultivariateNormal([0.0, 0.0], [[1.0, 0.7], [0.7, 1.0]])
    >>> dist.log_prob(dist.sample(jax.random.key(0), (5,))).shape
    (5,)
    """

    mean: Array
    scale_tril: Array

    def __init__(self, mean: Parameter, covariance: Parameter) -> None:
        centre, factor = factorize(may_be_singular=True, mean=mean, covariance=covariance)
        assign(self, mean=centre, scale_tril=factor)

    @property
    def covariance(self) -> Array:
        """L L^T."""
        return gram(self.scale_tril)

    @fused_sampler
    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        z = noise.normal(check_key(key), check_shape(sample_shape) + self.mean.shape, self.mean.dtype)
        return colour(z, self.mean, self.scale_tril)

    def log_prob(self, x: ArrayLike) -> Array:
        """The log-density of each vector along the last axis. The covariance must have full rank."""
        if surely(lambda factor: (np.diagonal(factor, 0, -2, -1) == 0).any(), self.scale_tril):
            raise ValueError("covariance is singular, so there is no density; add a little to its diagonal")
        return self._log_prob(x)

    @fused
    def _log_prob(self, x: ArrayLike) -> Array:
        squares, log_determinant = mahalanobis(x, self.mean, self.scale_tril)
        return -0.5 * squares - (log_determinant + self.mean.shape[-1] * LOG_ROOT_TWO_PI)

    def _from_uniforms(self, u: Array) -> Array:
        return self._from_normals(ndtri(u))

    def _from_normals(self, z: Array) -> Array:
        return colour(z, self.mean, self.scale_tril)


@pytree
class MultivariateStudentT(Distribution):
    """The density proportional to (1 + |z|^2 / df)^(-(df + d) / 2), where x = loc + L z in d dimensions.

    L L^T = scale_matrix, and L is stored as `scale_tril`. The covariance is scale_matrix df / (df - 2).

    >>> import jax, jax.numpy as jnp
    >>> from jmc.distributions import MultivariateStudentT
    >>> MultivariateStudentT(4.0, jnp.zeros(3), jnp.eye(3)).sample(jax.random.key(0), (5,)).shape
    (5, 3)
    """

    df: Array
    loc: Array
    scale_tril: Array

    def __init__(self, df: Parameter, loc: Parameter, scale_matrix: Parameter) -> None:
        centre, factor = factorize(loc=loc, scale_matrix=scale_matrix)
        degrees = checked_floats({"df": POSITIVE}, {"df": df})["df"]
        check_number("df", degrees)
        with staying_concrete(degrees):
            assign(self, df=degrees.astype(centre.dtype), loc=centre, scale_tril=factor)

    @property
    def scale_matrix(self) -> Array:
        """L L^T."""
        return gram(self.scale_tril)

    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        normal_key, gamma_key = jax.random.split(check_key(key))
        shape = check_shape(sample_shape) + self.loc.shape
        half = at_once(lambda df: df / 2, self.df)
        draws, boost, half = aligned(*standard_gamma(gamma_key, shape[:-1], half), half)
        log_stretch = 0.5 * (jnp.log(half / draws) - boost)
        stretch = jnp.exp(clamp(log_stretch, -jnp.inf, 0.5 * math.log(np.finfo(half.dtype).max) + 16))
        z = noise.normal(normal_key, shape, self.loc.dtype)
        return colour(z * stretch[..., None], self.loc, self.scale_tril)

    @smooth
    def log_prob(self, x: ArrayLike) -> Array:
        """The log-density of each vector along the last axis."""
        # Measured in a large unit, the squares stay finite however heavy the tails.
        d, unit = self.loc.shape[-1], 2.0**32
        squares, log_determinant = mahalanobis(x, self.loc, self.scale_tril, unit)
        squares, df = aligned(squares, within(POSITIVE, self.df))
        ratio = squares / df
        is_huge = ratio > 1e16
        growth = jnp.log1p(jnp.where(is_huge, ratio, ratio * unit**2))
        growth = jnp.where(is_huge, growth + 2 * math.log(unit), growth)
        log_peak = log_gamma_ratio(df / 2, d / 2) - d * LOG_ROOT_TWO_PI - log_determinant
        return log_peak - 0.5 * (df + d) * growth


def factorize(may_be_singular: bool = False, **arguments: Parameter) -> tuple[Array, Array]:
    """Check a named vector and a named matrix; return the vector and the matrix's lower Cholesky factor."""
    vector_name, name = arguments
    vector, matrix = checked_floats(dict.fromkeys(arguments, REAL), arguments).values()
    if vector.ndim != 1 or not vector.size or matrix.shape != vector.shape * 2:
        raise ValueError(
            f"{vector_name} must have shape (d,) and {name} shape (d, d); "
            f"got {vector.shape} and {matrix.shape}. For several distributions use vmap"
        )

    def is_symmetric(a: Any) -> Any:
        """Up to the rounding of a computed inverse."""
        spread = abs(a.diagonal()) ** 0.5
        return abs(a - a.T) <= 0.01 * spread[:, None] * spread[None, :]

    require(is_symmetric, f"{name} must be symmetric", **{name: matrix})
    with staying_concrete(matrix):
        factor = jnp.linalg.cholesky(matrix)
        if may_be_singular and not surely(np.isfinite, factor):
            is_definite, fixed = jnp.all(jnp.isfinite(factor)), jax.lax.stop_gradient(matrix)
            other = loops.cond(is_definite, lambda: jnp.zeros_like(fixed), lambda: _singular_factor(fixed))
            factor = jnp.where(is_definite, factor, other)
        factor = nan_unless(jnp.all(is_symmetric(matrix)), factor)
    if (known := concrete(factor)) is not None and not np.all(
        np.isfinite(known) & (may_be_singular or known.diagonal() > 0)
    ):
        kind = "semidefinite" if may_be_singular else "definite"
        raise ValueError(f"{name} must be positive {kind} in {matrix.dtype}; got {name}={matrix}")
    return vector, factor


def _singular_factor(matrix: Array) -> Array:
    """A lower triangular L with L L^T = matrix, or NaN if an eigenvalue is below 0 by more than rounding."""
    scales = jnp.sqrt(jnp.diagonal(matrix))
    units = jnp.where(scales > 0, scales, 1)
    values, vectors = jnp.linalg.eigh(matrix / units[:, None] / units[None])
    rounding = 4 * np.finfo(matrix.dtype).eps * values[-1]
    is_kept = (values > rounding) & (jnp.arange(len(values)) > 0)
    root = (vectors * jnp.sqrt(jnp.where(is_kept, values, 0))[None])[:, ::-1]
    upper = jnp.linalg.qr(root.T, mode="r")
    return nan_unless(values[0] >= -math.sqrt(len(values)) * rounding, scales[:, None] * upper.T)


def gram(factor: Array) -> Array:
    """L L^T, for L the lower triangle of `factor`."""
    return jnp.einsum("...ik,...jk->...ij", jnp.tril(factor), jnp.tril(factor), precision="highest")


def colour(z: Array, loc: Array, factor: Array) -> Array:
    """loc + L z for each vector along the last axis."""
    spread = jnp.einsum("...ij,...j->...i", jnp.tril(factor), z, precision="highest")
    spread, loc = aligned(spread, within(REAL, loc))
    return loc + spread


def mahalanobis(x: ArrayLike, loc: Array, factor: Array, unit: float = 1.0) -> tuple[Array, Array]:
    """|z / unit|^2 for the z at which x = loc + L z, and log |det L|."""
    x, d = jnp.asarray(x), loc.shape[-1]
    if x.shape[-1:] != (d,):
        raise ValueError(f"x must have a last axis of length {d}; got shape {x.shape}")
    x, loc = aligned(x, within(REAL, loc))
    offsets, factor = (x - loc) * (1 / unit), factor.astype(x.dtype)
    if d <= 12:
        # Forward substitution, written out so that it fuses. A call to LAPACK costs ten times as much here.
        lower = jnp.expand_dims(factor, tuple(range(x.ndim + 1 - factor.ndim)))
        z: list[Array] = []
        for i in range(d):
            rest = functools.reduce(
                operator.sub, [lower[..., i, j] * z[j] for j in range(i)], offsets[..., i]
            )
            z.append(rest * (1 / lower[..., i, i]))
        squares = functools.reduce(operator.add, [coordinate * coordinate for coordinate in z])
    else:
        columns = jnp.moveaxis(offsets.reshape(-1, *factor.shape[:-2], d), 0, -1)
        squares = jnp.sum(jnp.square(solve_triangular(factor, columns, lower=True)), axis=-2)
        squares = jnp.moveaxis(squares, -1, 0).reshape(offsets.shape[:-1])
    log_determinant = jnp.sum(jnp.log(jnp.abs(jnp.diagonal(factor, axis1=-2, axis2=-1))), axis=-1)
    return squares, aligned(squares, log_determinant)[1]
