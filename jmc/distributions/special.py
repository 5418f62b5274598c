"""Elementary functions, arranged so that extreme arguments neither cancel nor overflow."""

import functools
import math
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jmc.autodiff.vouching import smooth
from jmc.distributions.base import clamp
from jmc.distributions.noise import horner

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def is_double(x: Array) -> bool:
    """Whether `x` is float64, for which series and quadratures need more terms."""
    return bool(x.dtype == jnp.float64)


def stirling_error(a: Array) -> Array:
    """log Gamma(a) less Stirling's approximation, (a - 1/2) log a - a + log sqrt(2 pi)."""
    steps = 15 if is_double(a) else 3
    is_small = a < steps
    # Gamma(a + 1) = a Gamma(a) carries a small argument up to where the series is accurate.
    small = jnp.where(is_small, a, 1.0)
    raised = small + steps
    product = functools.reduce(operator.mul, [(small + j) / raised for j in range(1, steps)])
    carried = (small + 0.5) * jnp.log(raised / small) - steps - jnp.log(product)
    return _stirling_series(jnp.where(is_small, raised, a)) + jnp.where(is_small, carried, 0.0)


def stirling_error_of_count(k: Array) -> Array:
    """`stirling_error` of a whole number, at a fraction of its cost in float32."""
    if is_double(k):
        return stirling_error(k)
    of_one, of_two = 1 - LOG_ROOT_TWO_PI, 2 - 1.5 * math.log(2) - LOG_ROOT_TWO_PI
    return jnp.where(k == 1, of_one, jnp.where(k == 2, of_two, _stirling_series(k)))


def _stirling_series(a: Array) -> Array:
    r = 1 / a
    return r * horner((1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12), r * r)


def log_gamma_ratio(a: Array, k: float) -> Array:
    """log(Gamma(a + k) / (Gamma(a) a^k)), which tends to 0 as a grows."""
    return (a + k - 0.5) * jnp.log1p(k / a) - k + stirling_error(a + k) - stirling_error(a)


def log1p_remainder(t: Array, log1p_t: Array, degree: int) -> Array:
    """log(1 + t), which is given, less its Taylor polynomial of this degree."""
    terms = [(-1) ** (n + 1) / n for n in range(1, degree + (17 if is_double(t) else 8))]
    is_small = jnp.abs(t) < 0.1
    small = jnp.where(is_small, t, 0.0)
    series = small ** (degree + 1) * horner(tuple(terms[: degree - 1 : -1]), small)
    return jnp.where(is_small, series, log1p_t - horner((*terms[degree - 1 :: -1], 0.0), t))


def log_ratio(x: Array, a: Array) -> Array:
    """log(x / a) for positive numbers, even where the quotient leaves the range of floats."""
    difference = jnp.log(x) - jnp.log(a)
    is_moderate = jnp.abs(difference) < 20
    return jnp.where(is_moderate, jnp.log(jnp.where(is_moderate, x, a) / a), difference)


def deviance(a: Array, x: Array, excess: Array) -> Array:
    """x - a - a log(x / a), given the excess x - a, which may be known more exactly (Loader, 2000)."""
    is_near = jnp.abs(excess) < a
    t, log_quotient = jnp.where(is_near, excess, 0.0) / a, log_ratio(x, a)
    return jnp.where(is_near, -a * log1p_remainder(t, log_quotient, 1), excess - a * log_quotient)


@smooth
def log1p_square(z: Array) -> Array:
    """log(1 + z^2), without overflow."""
    is_huge = jnp.abs(z) > 1e18
    return jnp.where(is_huge, 2, 1) * jnp.log1p(z * jnp.where(is_huge, jnp.sign(z), z))


def bounded_exp(x: Array) -> Array:
    """exp(x), held a factor e^8 below the largest float, so that a scaled draw stays finite."""
    return jnp.exp(clamp(x, -jnp.inf, math.log(np.finfo(x.dtype).max) - 8))


def quarter_sine(v: Array) -> Array:
    """sin(pi v / 2) on [-1, 1], by its series, which vectorises on a CPU where `jnp.sin` does not."""
    degrees = range(21 if is_double(v) else 11, 0, -2)
    terms = tuple((-1) ** (n // 2) * (math.pi / 2) ** n / math.factorial(n) for n in degrees)
    return v * horner(terms, v * v)


def normal_overshoot(z: Array) -> Array:
    """E[Z - z | Z > z] for a standard normal Z and z >= 0: its hazard rate, less z.

    `jax.scipy.special.erfcx` would give it, but returns 0 near 9.3 in float32.
    """
    if not is_double(z):
        # A minimax fit with a relative error of 9e-8. Beyond the cap the result is lost when added to z.
        z = clamp(z, -jnp.inf, 1e6)
        numerator = horner((1.0, 9.913933856, 48.22841044, 130.2983248, 173.7628763), z)
        return numerator / horner((1.0, 9.91396423, 50.22532809, 150.2305266, 262.4888541, 217.7794506), z)
    near, far = jnp.where(z < 10, z, 0.0), jnp.where(z < 10, 10.0, z)
    fraction = functools.reduce(
        lambda rest, k: k / (far + rest), range(14, 0, -1), jnp.zeros_like(z)
    )  # Laplace's
    return jnp.where(z < 10, jnp.exp(-0.5 * near * near - LOG_ROOT_TWO_PI) / ndtr(-near) - near, fraction)
