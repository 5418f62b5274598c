"""A metric fitted to gradients as well as positions.

The best linear preconditioner in Fisher divergence has the covariance S with S Cov(g) S = Cov(x), where g is
the log-density's gradient. Here the covariances are those of *secants*: each trajectory's displacement, and
its change of gradient. So the metric has the shape of one mode, and is blind to the distance between modes or
between chains that have yet to meet.

For a normal target, d secants would give S exactly. But a fit is damped, so that few secants can do no harm,
and a target that is far from round takes several fits.

This follows nutpie, by Seyboldt and others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jmc.core.trees import matmul

# Above this many coordinates a matrix would cost more than it gains.
MAX_DENSE = 256
# This share of each covariance's mean variance is added to it, which leaves unseen directions as they were.
DENSE_RIDGE, DIAGONAL_RIDGE = 0.01, 1e-6
# One fit stretches or shrinks the metric at most so many times.
MAX_STRETCH = 30.0
# A secant counts for less once its squared length is above this many times d + 5, for d coordinates. In a
# whitened normal it is about 4 d.
MAX_SQUARED_LENGTH = 10


def weighted_secants(displacements: Array, gradient_changes: Array, weights: Array) -> Array:
    """Both parts of each secant, times the root of its weight, with axes (part, coordinate, chain).

    A chain that is far out would drown the others, so a long secant is shortened.
    """
    secants = jnp.stack([displacements, gradient_changes])
    length = jnp.sum(secants**2, axis=(0, 1)) / (MAX_SQUARED_LENGTH * (len(displacements) + 5))
    roots = jnp.sqrt(weights / jnp.maximum(length, 1))[None, None]
    return jnp.where(roots > 0, secants * roots, 0)


def sums_of_squares(secants: Array, is_dense: bool) -> Array:
    """For each part of the secants, the matrix of its sums of products over the chains, or its diagonal."""
    return matmul(secants, secants.mT) if is_dense else jnp.sum(secants**2, axis=-1)


def times(factor: Array, columns: Array) -> Array:
    """A matrix, or the diagonal of one, times each column."""
    return matmul(factor, columns) if factor.ndim == 2 else factor[:, None] * columns


class Metric(NamedTuple):
    """x = `factor` y whitens the target. Each field is a matrix, or the diagonal of one.

    Attributes:
        inverse: The inverse of `factor`.
        memory: The sums of squares of earlier secants. In the present coordinates both parts have the same.
    """

    factor: Array
    inverse: Array
    memory: Array

    @staticmethod
    def of(widths: Array, is_dense: bool) -> "Metric":
        """The metric that only scales each coordinate."""
        parts = (widths, 1 / widths, jnp.zeros_like(widths))
        return Metric(*(jnp.diag(x) if is_dense else x for x in parts))

    @property
    def is_dense(self) -> bool:
        """Whether its fields are matrices."""
        return self.factor.ndim == 2

    @property
    def widths(self) -> Array:
        """The standard deviation that it expects of each coordinate."""
        if not self.is_dense:
            return abs(self.factor)
        unit = jnp.max(abs(self.factor), axis=1)  # so that no square overflows
        return unit * jnp.sqrt(jnp.sum((self.factor / unit[:, None]) ** 2, axis=1))

    def scaled(self, factors: Array) -> "Metric":
        """The metric with each coordinate of x stretched."""
        if not self.is_dense:
            return self._replace(factor=self.factor * factors, inverse=self.inverse / factors)
        return self._replace(factor=self.factor * factors[:, None], inverse=self.inverse / factors[None])

    def fitted(self, sums: Array, retention: ArrayLike) -> "Metric":
        """The metric after secants with these `sums_of_squares`, when it retains that share of its memory."""
        sums = sums + retention * self.memory[None]
        diagonal = np.eye(len(self.factor), dtype=bool)[None] if self.is_dense else None
        sizes = jnp.sum(sums, axis=range(1, sums.ndim), where=diagonal) / len(self.factor)
        is_usable = (jnp.minimum(*sizes) > 0) & (jnp.maximum(*sizes) < jnp.inf)
        sizes = jnp.where(is_usable, sizes, 1)
        sums = jnp.where(is_usable, sums, 0)

        if not self.is_dense:
            positions, gradients = sums + DIAGONAL_RIDGE * (sizes[0] + sizes[1])
            stretch = _bounded((positions / gradients) ** 0.25)
            memory = jnp.sqrt(sums[0]) * jnp.sqrt(sums[1])
            return Metric(self.factor * stretch, self.inverse / stretch, memory)

        ridge = DENSE_RIDGE * np.eye(len(self.factor), dtype=sums.dtype)
        root, inverse, memory = geometric_mean(*(sums / sizes[:, None, None] + ridge[None]))
        stretch = _bounded((sizes[0] / sizes[1]) ** 0.25)
        memory *= jnp.sqrt(sizes[0]) * jnp.sqrt(sizes[1])
        return Metric(matmul(self.factor, root * stretch), matmul(inverse / stretch, self.inverse), memory)


def _bounded(stretch: Array) -> Array:
    return jnp.clip(stretch, 1 / MAX_STRETCH, MAX_STRETCH)


def geometric_mean(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """R, with S = R R^T and S b S = a; its inverse; and R^T b R, which equals R^-1 a R^-T."""
    upper = jax.lax.linalg.cholesky(b, symmetrize_input=False).T
    vectors, values = jax.lax.linalg.eigh(matmul(matmul(upper, a), upper.T), symmetrize_input=False)
    values = jnp.maximum(values, np.finfo(a.dtype).eps * values[-1])
    exponents = np.array([0.25, -0.25, 0.5], a.dtype)[:, None, None]
    root, inverse, memory = matmul(vectors[None] * values[None, None] ** exponents, vectors.T[None])
    return solve_triangular(upper, root), matmul(inverse, upper), memory
