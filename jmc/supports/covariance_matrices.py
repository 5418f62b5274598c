"""The support of a covariance matrix."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.core.trees import matmul, pytree
from jmc.supports.sets import Support

# A variable that keeps less than so many roundings of its variance, given those before it, is singular.
SINGULAR_ROUNDINGS = 8


@pytree
class Covariance(Support):
    """Symmetric positive definite matrices. A density on them is one of the entries of a triangle.

    The first n free coordinates are the logs of the Cholesky factor's diagonal. The others are its entries
    below that, each over its row's diagonal entry, so that they have no units.
    """

    description: ClassVar = "symmetric and positive definite in its last two axes"

    def constrain(self, u: Array) -> tuple[Array, Array]:
        n = (math.isqrt(8 * u.shape[-1] + 1) - 1) // 2
        logs, ones = u[..., :n], jnp.broadcast_to(jnp.eye(n, dtype=u.dtype), (*u.shape[:-1], n, n))
        factor = jnp.exp(logs)[..., None] * ones.at[..., *np.tril_indices(n, -1)].set(u[..., n:])
        x = matmul(factor, factor.mT)
        return (x + x.mT) / 2, jnp.sum((n + 1) * logs + math.log(2))

    def unconstrain(self, x: Array) -> Array:
        factor = jnp.linalg.cholesky(x)
        diagonal = jnp.diagonal(factor, 0, -2, -1)
        below = (factor / diagonal[..., None])[..., *np.tril_indices(x.shape[-1], -1)]
        return jnp.concatenate([jnp.log(diagonal), below], axis=-1)

    def contains(self, x: Any) -> Any:
        roots = jnp.sqrt(jnp.diagonal(x, 0, -2, -1))
        is_symmetric = abs(x - x.mT) <= 1e-5 * roots[..., None] * roots[..., None, :]
        return is_symmetric.all(axis=(-2, -1)) & jnp.isfinite(self.unconstrain(x)).all(axis=-1)

    def is_saturated(self, x: Array) -> Array:
        kept = jnp.diagonal(jnp.linalg.cholesky(x), 0, -2, -1) ** 2 / jnp.diagonal(x, 0, -2, -1)
        return jnp.logical_not(kept > SINGULAR_ROUNDINGS * float(np.finfo(x.dtype).eps))

    def check_shape(self, name: str, shape: tuple[int, ...]) -> None:
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError(f"{name} must be a square matrix; got shape {shape}")


covariance = Covariance()
