"""Distributions of loc + scale Z, where Z is symmetric about 0."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jax.typing import ArrayLike

from jmc.autodiff.vouching import continuous
from jmc.core.trees import pytree
from jmc.distributions import incomplete, noise
from jmc.distributions.base import (
    POSITIVE,
    REAL,
    Domain,
    Parameter,
    SampleShape,
    TwoTailed,
    aligned,
    fused_sampler,
    standardize,
    unless_nan,
)
from jmc.distributions.special import (
    LOG_ROOT_TWO_PI,
    bounded_exp,
    log1p_square,
    log_gamma_ratio,
    quarter_sine,
)
from jmc.execution.compilation import fused
from jmc.streaming.quantization import is_finely_spaced


class Symmetric(TwoTailed):
    """Shifts and scales a standard law, given as four functions that also take any further parameters."""

    _domains: ClassVar[dict[str, Domain]] = {"loc": REAL, "scale": POSITIVE}
    _draw: ClassVar[Any]  # (key, shape, dtype) -> z
    _log_density: ClassVar[Any]
    _cdf: ClassVar[Any]  # for z <= 0
    _icdf: ClassVar[Any]  # for p <= 1/2
    loc: Array
    scale: Array

    @property
    def _is_finely_spaced(self) -> bool:
        return is_finely_spaced(self.loc, self.scale)

    @fused_sampler
    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        z = type(self)._draw(*self._request(key, sample_shape), *self._parameters()[2:])
        z, loc, scale, *_ = self._with(z)
        return jnp.asarray(loc + scale * z)

    @fused
    def log_prob(self, x: ArrayLike) -> Array:
        """The log-density of each coordinate."""
        x, loc, scale, *rest = self._with(x)
        return jnp.asarray(type(self)._log_density((x - loc) / scale, *rest) - jnp.log(scale))

    @fused
    @continuous
    def _tails(self, x: ArrayLike) -> tuple[Array, Array]:
        x, loc, scale, *rest = self._with(x)
        z = standardize(x, loc, scale)
        tail = type(self)._cdf(jnp.where(jnp.isinf(z), 0.0, jnp.where(z < 0, z, -z)), *rest)
        tail = unless_nan(jnp.isinf(z), 0.0, tail)
        return jnp.where(z < 0, tail, 1 - tail), jnp.where(z < 0, 1 - tail, tail)

    @fused
    def _quantile(self, lower: Array, upper: Array) -> Array:
        _, loc, scale, *rest = self._with(lower)
        z = type(self)._icdf(jnp.where(lower < upper, lower, upper), *rest)
        return jnp.asarray(loc + jnp.where(lower < upper, scale, -scale) * z)


@pytree
class Normal(Symmetric):
    """The density exp(-z^2 / 2) / (scale sqrt(2 pi)), where z = (x - loc) / scale.

    >>> import jax
    >>> from jmc.distributions import Normal
    >>> Normal(loc=[0.0, 10.0], scale=2.0).sample(jax.random.key(0), (5,)).shape
    (5, 2)
    """

    loc: Array
    scale: Array

    def __init__(self, loc: Parameter = 0.0, scale: Parameter = 1.0) -> None:
        self._set(loc=loc, scale=scale)

    _draw = staticmethod(noise.normal)
    _cdf = staticmethod(ndtr)
    _icdf = staticmethod(ndtri)

    @staticmethod
    def _log_density(z: Array) -> Array:
        return -0.5 * z * z - LOG_ROOT_TWO_PI

    def _from_normals(self, z: Array) -> Array:
        z, loc, scale = self._with(z)
        return loc + scale * z


@pytree
class Laplace(Symmetric):
    """The density exp(-|z|) / (2 scale), where z = (x - loc) / scale.

    >>> from jmc.distributions import Laplace
    >>> print(Laplace(0.0, 0.5).log_prob(1.0))
    -2.0
    """

    loc: Array
    scale: Array

    def __init__(self, loc: Parameter = 0.0, scale: Parameter = 1.0) -> None:
        self._set(loc=loc, scale=scale)

    @staticmethod
    def _draw(key: Array, shape: noise.Shape, dtype: Any) -> Array:
        u = noise.signed_uniform(key, shape, dtype)
        return jnp.copysign(jnp.log(jnp.abs(u)), u)

    @staticmethod
    def _log_density(z: Array) -> Array:
        return -jnp.abs(z) - math.log(2)

    @staticmethod
    def _cdf(z: Array) -> Array:
        return 0.5 * jnp.exp(z)

    @staticmethod
    def _icdf(p: Array) -> Array:
        return jnp.log(2 * p)


@pytree
class Cauchy(Symmetric):
    """The density 1 / (pi scale (1 + z^2)), where z = (x - loc) / scale.

    >>> from jmc.distributions import Cauchy
    >>> print(f"{Cauchy(0.0, 1.0).sf(1e20):.4g}")
    3.183e-21
    """

    loc: Array
    scale: Array

    def __init__(self, loc: Parameter = 0.0, scale: Parameter = 1.0) -> None:
        self._set(loc=loc, scale=scale)

    @staticmethod
    def _draw(key: Array, shape: noise.Shape, dtype: Any) -> Array:
        u = noise.signed_uniform(key, shape, dtype)
        return quarter_sine(1 - jnp.abs(u)) / quarter_sine(u)

    @staticmethod
    def _log_density(z: Array) -> Array:
        return -log1p_square(z) - math.log(math.pi)

    @staticmethod
    def _cdf(z: Array) -> Array:
        return jnp.arctan2(1.0, -z) / math.pi

    @staticmethod
    def _icdf(p: Array) -> Array:
        return -quarter_sine(1 - 2 * p) / quarter_sine(2 * p)


@pytree
class StudentT(Symmetric):
    """The density proportional to (1 + z^2 / df)^(-(df + 1) / 2), where z = (x - loc) / scale.

    A draw is sqrt(df (U^(-2 / df) - 1)) sin(pi V / 2) for U uniform on (0, 1) and V on (-1, 1): the polar
    method of Bailey (1994), in a form that needs no rejection and is smooth in `df`.

    >>> from jmc.distributions import StudentT
    >>> print(f"{StudentT(3).icdf(0.8):.5f}")
    0.97847
    """

    df: Array
    loc: Array
    scale: Array
    _domains: ClassVar[dict[str, Domain]] = {"loc": REAL, "scale": POSITIVE, "df": POSITIVE}

    def __init__(self, df: Parameter, loc: Parameter = 0.0, scale: Parameter = 1.0) -> None:
        self._set(df=df, loc=loc, scale=scale)

    @staticmethod
    def _draw(key: Array, shape: noise.Shape, dtype: Any, df: Array) -> Array:
        first, second = noise.bit_pairs(key, shape, dtype)
        u, df = aligned(noise.uniform_from(first), df)
        power = -jnp.log(u) / df
        radius = bounded_exp(power) * jnp.sqrt(-df * jnp.expm1(-2 * power))
        return radius * quarter_sine(noise.signed_uniform_from(second))

    @staticmethod
    def _log_density(z: Array, df: Array) -> Array:
        fall = 0.5 * (df + 1) * log1p_square(z / jnp.sqrt(df))
        return log_gamma_ratio(df / 2, 0.5) - LOG_ROOT_TWO_PI - fall

    # Z^2 / (df + Z^2) is Beta(1/2, df / 2), whose centred logit is log Z^2. That is singular at Z = 0, so the
    # tangent stands in very close to it.

    @staticmethod
    def _cdf(z: Array, df: Array) -> Array:
        is_central = jnp.abs(z) < 1e-10
        y = 2 * jnp.log(jnp.abs(jnp.where(is_central, 1.0, z)))
        tail = 0.5 * incomplete.tails(incomplete.BETA, y, (jnp.full_like(df, 0.5), df / 2))[1]
        tangent = 0.5 + z * jnp.exp(StudentT._log_density(jnp.zeros_like(df), df))
        return jnp.where(is_central, tangent, tail)

    @staticmethod
    def _icdf(p: Array, df: Array) -> Array:
        y = incomplete.quantile(incomplete.BETA, 1 - 2 * p, 2 * p, (jnp.full_like(df, 0.5), df / 2))
        distance = unless_nan(p == 0, jnp.inf, bounded_exp(y / 2))
        tangent = (p - 0.5) * jnp.exp(-StudentT._log_density(jnp.zeros_like(df), df))
        return jnp.where(p == 0.5, tangent, -distance)
