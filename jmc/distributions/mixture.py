"""Finite mixtures of any distributions."""

import functools
import operator
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jmc.autodiff.vouching import smooth
from jmc.core.arguments import check_key
from jmc.core.trees import PyTree, assign, invalidate, pytree, select
from jmc.distributions import adapter, tails
from jmc.distributions.adapter import DistributionLike
from jmc.distributions.base import Parameter, SampleShape, TwoTailed, aligned, check_shape, clamp, each_draw
from jmc.distributions.discrete import checked_weights, choose, log_mass, marked, normalized


@pytree
class Mixture(TwoTailed):
    """The density sum_i weights[i] p_i(x) / sum(weights).

    One component makes the whole of a draw, so `log_prob` gives one number for each draw. The choice of
    component has no derivative: draws are differentiable in the components' parameters but not in the
    weights, `has_rsample` is false, and estimators use the score function. If a draw is one number, it
    has a CDF, which is inverted by bisection.

    Args:
        weights: One non-negative number for each component.
        components: A list of distributions of any families and libraries, all continuous or all discrete,
            whose draws are arrays or pytrees of one shape.

    >>> from jmc.distributions import Cauchy, Mixture, Normal
    >>> print(f"{Mixture([0.9, 0.1], [Normal(0.0, 1.0), Cauchy(0.0, 1.0)]).sf(10.0):.5f}")
    0.00317
    """

    weights: Array
    components: tuple[DistributionLike, ...]
    has_rsample: ClassVar[bool] = False

    def __init__(self, weights: Parameter, components: Sequence[DistributionLike]) -> None:
        if not isinstance(components, Sequence):
            raise TypeError(f"components must be a list of distributions; got {type(components).__name__}")
        assign(self, weights=checked_weights("weights", weights), components=tuple(components))
        if self.weights.shape != (len(components),):
            raise ValueError(
                f"weights must have one entry for each of {len(components)} components; "
                f"got shape {self.weights.shape}"
            )
        for index, component in enumerate(components):
            adapter.check_distribution(f"components[{index}]", component, "log_prob")
        shapes = [jax.tree.map(jnp.shape, adapter.draw_type(component)) for component in components]
        if any(shape != shapes[0] for shape in shapes):
            raise ValueError(f"components must all have draws of one shape; got {shapes}")
        if len({tuple(adapter.whole_leaves(component)) for component in components}) > 1:
            raise TypeError("components must be all continuous or all discrete, or they share no density")

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        """Bounds on the values of all components."""
        lows, highs = zip(*map(adapter.support, self.components), strict=True)
        return functools.reduce(jnp.minimum, aligned(*lows)), functools.reduce(jnp.maximum, aligned(*highs))

    @property
    def status(self) -> Array:
        """Every flag of every component."""
        return functools.reduce(operator.or_, map(adapter.status_of, self.components))

    def sample(self, key: Array, sample_shape: SampleShape = ()) -> PyTree:
        shape = check_shape(sample_shape)
        choice_key, *keys = jax.random.split(check_key(key), len(self.components) + 1)
        choice = choose(choice_key, shape, self.weights)
        draws = adapter.draw(self.components[0], keys[0], shape)
        for index in range(1, len(keys)):
            draws = select(choice == index, adapter.draw(self.components[index], keys[index], shape), draws)
        return invalidate(choice < 0, draws)

    def log_prob(self, x: PyTree) -> Array:
        """The log-density of each whole draw; `x` may have leading axes."""
        return each_draw(self._log_density, adapter.draw_type(self.components[0]), x)

    def _with(self, x: ArrayLike) -> list[Array]:
        return aligned(x, self.weights[0])

    def _quantile(self, lower: Array, upper: Array) -> Array:
        x = tails.bisect(self, lower, upper, *aligned(*self.support))
        return marked(x, x) if jnp.issubdtype(adapter.draw_type(self).dtype, jnp.integer) else x

    def _log_density(self, x: PyTree) -> Array:
        adapter.check_density("each component of a Mixture", self)
        weights = list(normalized(self.weights))
        terms = [adapter.log_density(component, x) for component in self.components]
        return _log_weighted_sum(terms, weights)

    def _tails(self, x: ArrayLike) -> tuple[Array, Array]:
        is_scalar = getattr(adapter.draw_type(self.components[0]), "shape", None) == ()
        if not is_scalar or not all(hasattr(component, "cdf") for component in self.components):
            raise TypeError(
                "a Mixture has a CDF and an inverse CDF only if its components are scalar and have CDFs"
            )
        adapter.check_density("each component of a Mixture", self)
        x = self._with(x)[0]
        pairs = zip(normalized(self.weights), self.components, strict=True)
        lower, upper = sum((w * jnp.stack(tails.both_tails(c, x)) for w, c in pairs), jnp.zeros((), x.dtype))
        return clamp(lower, 0.0, 1.0), clamp(upper, 0.0, 1.0)


@smooth
def _log_weighted_sum(terms: list[Array], weights: list[Array]) -> Array:
    top = functools.reduce(jnp.maximum, [term + jnp.log(w) for term, w in zip(terms, weights, strict=True)])
    top = jax.lax.stop_gradient(jnp.where(jnp.isfinite(top), top, 0.0))
    # The weights stay outside the logarithm, so that one of zero has its true, finite derivative.
    terms = [
        jnp.where(w > 0, t - top, clamp(t - top, -jnp.inf, 60.0)) for t, w in zip(terms, weights, strict=True)
    ]
    return top + log_mass(functools.reduce(operator.add, map(operator.mul, weights, map(jnp.exp, terms))))
