"""The lognormal distribution."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmc.autodiff.vouching import continuous, smooth
from jmc.core.trees import pytree
from jmc.distributions import noise
from jmc.distributions.base import (
    POSITIVE,
    REAL,
    Domain,
    Parameter,
    SampleShape,
    TwoTailed,
    clamp,
    fused_sampler,
    unless_nan,
)
from jmc.distributions.symmetric import Normal
from jmc.execution.compilation import fused


@pytree
class LogNormal(TwoTailed):
    """The distribution of exp(Y), where Y is normal with mean `loc` and standard deviation `scale`.

    >>> from jmc.distributions import LogNormal
    >>> print(f"{LogNormal(0.0, 1.0).icdf(0.975):.2f}")
    7.10
    """

    loc: Array
    scale: Array
    _domains: ClassVar[dict[str, Domain]] = {"loc": REAL, "scale": POSITIVE}

    def __init__(self, loc: Parameter = 0.0, scale: Parameter = 1.0) -> None:
        self._set(loc=loc, scale=scale)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, math.inf

    @fused_sampler
    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        z, loc, scale = self._with(noise.normal(*self._request(key, sample_shape)))
        return clamp(jnp.exp(loc + scale * z), np.finfo(z.dtype).tiny, np.finfo(z.dtype).max)

    @smooth
    def log_prob(self, x: ArrayLike) -> Array:
        x, loc, scale = self._with(x)
        is_outside = (x <= 0) | (x == jnp.inf)
        y = jnp.log(jnp.where(is_outside, 1.0, x))
        return unless_nan(is_outside, -jnp.inf, Normal(loc, scale).log_prob(y) - y)

    @fused
    @continuous
    def _tails(self, x: ArrayLike) -> tuple[Array, Array]:
        x, loc, scale = self._with(x)
        return Normal(loc, scale)._tails(jnp.where(x <= 0, -jnp.inf, jnp.log(jnp.where(x <= 0, 1.0, x))))

    def _from_normals(self, z: Array) -> Array:
        return jnp.exp(Normal(*self._parameters())._from_normals(z))

    @fused
    def _quantile(self, lower: Array, upper: Array) -> Array:
        return jnp.exp(Normal(*self._parameters())._quantile(lower, upper))
