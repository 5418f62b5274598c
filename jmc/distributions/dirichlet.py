"""The Dirichlet distribution."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy
from jax.typing import ArrayLike

from jmc.autodiff.vouching import smooth
from jmc.core.trees import pytree
from jmc.distributions import incomplete
from jmc.distributions.base import POSITIVE, Distribution, Domain, Parameter, SampleShape, clamp, unless_nan
from jmc.distributions.gamma import standard_gamma
from jmc.distributions.incomplete import GAMMA
from jmc.distributions.special import deviance


@pytree
class Dirichlet(Distribution):
    """The density proportional to the product of x_i^(a_i - 1), over positive vectors with sum 1.

    A draw is a vector of Gamma(a_i) draws over their sum, formed in log space so that 0 / 0 cannot arise.

    Args:
        concentration: The a_i, along the last axis.

    >>> from jmc.distributions import Dirichlet
    >>> print(f"{Dirichlet([1.0, 1.0, 1.0]).log_prob([0.2, 0.3, 0.5]):.3f}")
    0.693
    """

    concentration: Array
    _domains: ClassVar[dict[str, Domain]] = {"concentration": POSITIVE}

    def __init__(self, concentration: Parameter) -> None:
        self._set(concentration=concentration)
        if (self.concentration.shape or [0])[-1] < 2:
            raise ValueError(
                f"concentration must have two entries or more; got shape {self.concentration.shape}"
            )

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, 1.0

    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        """Independent draws, along new leading axes. No entry rounds to 0."""
        key, shape, _ = self._request(key, sample_shape)
        draws, boost = standard_gamma(key, shape, self.concentration)
        return _normalized(jnp.log(draws) + boost)

    def log_prob(self, x: ArrayLike) -> Array:
        """The log-density of each vector along the last axis, as one of all its entries but the last."""
        x, length = jnp.asarray(x), self.concentration.shape[-1]
        if x.shape[-1:] != (length,):
            raise ValueError(f"x must have a last axis of {length} entries; got shape {x.shape}")
        return self._log_prob(x)

    @smooth
    def _log_prob(self, x: Array) -> Array:
        x, a = self._with(x)
        total, size = jnp.sum(a, axis=-1, keepdims=True), jnp.sum(x, axis=-1, keepdims=True)
        is_outside = (jnp.min(x, axis=-1) < 0) | (abs(size[..., 0] - 1) > 1e-4)
        # As a product of gamma densities, since log Gamma(a) alone would take the digits of a large a.
        p = jnp.where(x > 0, x / size, 1.0)
        inside = GAMMA.log_peak(a) - deviance(a, total * p, total * p - a) - jnp.log(p)
        edge = xlogy(jax.lax.stop_gradient(a) - 1, 0.0) + jnp.log(total)
        terms = unless_nan(x <= 0, edge, inside)
        return unless_nan(is_outside, -jnp.inf, jnp.sum(terms, axis=-1) - GAMMA.log_peak(total[..., 0]))

    def _from_uniforms(self, u: Array) -> Array:
        u, a = self._with(u)
        return _normalized(incomplete.quantile(GAMMA, u, 1 - u, (a,)) + jnp.log(a))


def _normalized(logs: Array) -> Array:
    return clamp(jax.nn.softmax(logs, axis=-1), 2**20 * float(np.finfo(logs.dtype).tiny), 1.0)
