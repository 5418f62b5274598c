"""Distributions of correlated vectors: loc + L Z, where L is a Cholesky factor."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jmc.core.arguments import check_key, concrete, require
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
    nan_unless,
    staying_concrete,
)
from jmc.distributions.gamma import standard_gamma
from jmc.distributions.special import LOG_ROOT_TWO_PI, bounded_exp, log_gamma_ratio


@pytree
class MultivariateNormal(Distribution):
    """The normal distribution of vectors with this mean and covariance matrix.

    A draw is mean + L z for standard normal z, where L L^T = covariance. The distribution stores L as
    `scale_tril`, so an optimiser that updates its leaves cannot make the covariance indefinite.

    >>> import jax
    >>> from jmc.distributions import MultivariateNormal
    >>> dist = MultivariateNormal([0.0, 0.0], [[1.0, 0.7], [0.7, 1.0]])
    >>> dist.log_prob(dist.sample(jax.random.key(0), (5,))).shape
    (5,)
    """

    mean: Array
    scale_tril: Array

    def __init__(self, mean: Parameter, covariance: Parameter) -> None:
        centre, factor = factorize(mean=mean, covariance=covariance)
        assign(self, mean=centre, scale_tril=factor)

    @property
    def covariance(self) -> Array:
        """L L^T."""
        return gram(self.scale_tril)

    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        """Independent draws, along new leading axes of shape `sample_shape`."""
        z = noise.normal(check_key(key), check_shape(sample_shape) + self.mean.shape, self.mean.dtype)
        return colour(z, self.mean, self.scale_tril)

    def log_prob(self, x: ArrayLike) -> Array:
        """The log-density of each vector along the last axis."""
        z, log_determinant = whiten(x, self.mean, self.scale_tril)
        return -0.5 * jnp.sum(z * z, axis=-1) - (log_determinant + z.shape[-1] * LOG_ROOT_TWO_PI)

    def _from_uniforms(self, u: Array) -> Array:
        return colour(ndtri(u), self.mean, self.scale_tril)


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
        if degrees.ndim:
            raise ValueError(f"df must be one number; got shape {degrees.shape}")
        with staying_concrete(degrees):
            assign(self, df=degrees.astype(centre.dtype), loc=centre, scale_tril=factor)

    @property
    def scale_matrix(self) -> Array:
        """L L^T."""
        return gram(self.scale_tril)

    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        """Independent draws, along new leading axes of shape `sample_shape`."""
        normal_key, gamma_key = jax.random.split(check_key(key))
        shape = check_shape(sample_shape) + self.loc.shape
        with staying_concrete(self.df):
            half = self.df / 2
        draws, boost, half = aligned(*standard_gamma(gamma_key, shape[:-1], half), half)
        stretch = bounded_exp(0.5 * (jnp.log(half / draws) - boost))
        z = noise.normal(normal_key, shape, self.loc.dtype)
        return colour(z * stretch[..., None], self.loc, self.scale_tril)

    def log_prob(self, x: ArrayLike) -> Array:
        """The log-density of each vector along the last axis."""
        z, log_determinant = whiten(x, self.loc, self.scale_tril)
        # Far out, where the 1 no longer counts, a larger unit keeps the squares finite.
        largest = jax.lax.stop_gradient(jnp.max(jnp.abs(z), axis=-1))
        unit = jnp.where((largest > 1e15) & (largest < jnp.inf), largest * 1e-12, 1.0)
        squares = jnp.sum(jnp.square(z / unit[..., None]), axis=-1)
        squares, df = aligned(squares, nan_unless(POSITIVE.holds(self.df), self.df))
        growth = jnp.log1p(squares / df) + 2 * jnp.log(unit)
        d = z.shape[-1]
        return (
            log_gamma_ratio(df / 2, d / 2) - d * LOG_ROOT_TWO_PI - log_determinant - 0.5 * (df + d) * growth
        )


def factorize(**arguments: Parameter) -> tuple[Array, Array]:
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
        factor = nan_unless(jnp.all(is_symmetric(matrix)), jnp.linalg.cholesky(matrix))
    if (known := concrete(factor)) is not None and not np.all(known.diagonal() > 0):
        raise ValueError(f"{name} must be positive definite in {matrix.dtype}; got {name}={matrix}")
    return vector, factor


def gram(factor: Array) -> Array:
    """L L^T, for L the lower triangle of `factor`."""
    return jnp.einsum("...ik,...jk->...ij", jnp.tril(factor), jnp.tril(factor), precision="highest")


def colour(z: Array, loc: Array, factor: Array) -> Array:
    """loc + L z for each vector along the last axis."""
    spread = jnp.einsum("...ij,...j->...i", jnp.tril(factor), z, precision="highest")
    spread, loc = aligned(spread, nan_unless(REAL.holds(loc), loc))
    return loc + spread


def whiten(x: ArrayLike, loc: Array, factor: Array) -> tuple[Array, Array]:
    """The z for which x = loc + L z, and log |det L|."""
    if jnp.shape(jnp.asarray(x))[-1:] != loc.shape[-1:]:
        raise ValueError(f"x must have a last axis of length {loc.shape[-1]}; got shape {np.shape(x)}")
    x, loc = aligned(x, nan_unless(REAL.holds(loc), loc))
    offsets, batch = x - loc, factor.shape[:-2]
    columns = jnp.moveaxis(offsets.reshape(-1, *batch, x.shape[-1]), 0, -1)
    z = solve_triangular(factor.astype(x.dtype), columns, lower=True)
    z = jnp.moveaxis(z, -1, 0).reshape(offsets.shape)
    log_determinant = jnp.sum(jnp.log(jnp.abs(jnp.diagonal(factor, axis1=-2, axis2=-1))), axis=-1)
    return z, jnp.broadcast_to(log_determinant, z.shape[:-1])
