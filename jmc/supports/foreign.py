"""A NumPyro constraint, or a bijector of NumPyro, distrax or TFP, as a support."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import jax.numpy as jnp
from jax import Array

from jmc.core.known import at_once, inspected, is_known
from jmc.core.trees import pytree, static
from jmc.supports.circles import periodic
from jmc.supports.sets import Support

Forward: TypeAlias = Callable[[Array], tuple[Array, Array]]
Inverse: TypeAlias = Callable[[Array], Array]

# How far rounding may take a point from its image under the inverse and then the map, as a share of the
# largest entry. It is not tuned: it is some ten thousand times the spacing of float32.
_ROUNDING = 1e-3


@pytree
class Foreign(Support):
    """The range of a map. `forward` also gives the log of its Jacobian."""

    forward: Forward = static()
    inverse: Inverse = static()
    description: ClassVar = "inside the constraint, or in the range of the bijector"

    def constrain(self, u: Array) -> tuple[Array, Array]:
        x, log_jacobian = self.forward(u)
        return x.astype(u.dtype), log_jacobian.astype(u.dtype)

    def unconstrain(self, x: Array) -> Array:
        return self.inverse(x).astype(x.dtype)

    def contains(self, x: Any) -> Any:
        """An inverse may give a finite answer for a point that the map never reaches."""
        u = self.inverse(x)
        image, nearby = self.forward(u)[0], self.forward(u + 1)[0]
        size = jnp.max(abs(x)) + jnp.max(abs(jnp.nan_to_num(nearby - image)))
        return jnp.all(jnp.isfinite(u)) & jnp.all(abs(image - x) <= _ROUNDING * size)

    def is_saturated(self, x: Array) -> Array:
        return ~jnp.isfinite(self.inverse(x))

    def surely_excludes(self, x: Array) -> bool:
        return is_known(x) and at_once(_excludes, x, self.forward, self.inverse)

    def __repr__(self) -> str:
        return "<another library's support>"


def _excludes(x: Array, forward: Forward, inverse: Inverse) -> bool:
    is_inside = Foreign(forward, inverse).contains(x)
    return is_known(is_inside) and not is_inside


def is_foreign(node: Any) -> bool:
    """Whether `node` is another library's constraint or bijector."""
    return inspected(_kind, node) is not None


def support_of(name: str, given: Any) -> Support:
    """The support that such an object describes."""
    if inspected(is_circular, given):
        return periodic(-math.pi, math.pi)
    return Foreign(*inspected(functools.partial(_maps, name), given))


def is_circular(node: Any) -> bool:
    """Whether `node` is NumPyro's constraint on an angle, whose bijector would cut the circle."""
    if _kind(node) != "numpyro.Constraint":
        return False
    return type(node).__name__ == "_Circular" or is_circular(getattr(node, "base_constraint", None))


def _kind(node: Any) -> str | None:
    bases = {f"{cls.__module__.partition('.')[0]}.{cls.__name__}" for cls in type(node).__mro__}
    kinds = "numpyro.Constraint", "numpyro.Transform", "distrax.Bijector", "tensorflow_probability.Bijector"
    return next((kind for kind in kinds if kind in bases), None)


def _maps(name: str, given: Any) -> tuple[Forward, Inverse]:
    kind = _kind(given)
    if kind == "distrax.Bijector":
        return functools.partial(_summed, given.forward_and_log_det, given.event_ndims_in), given.inverse
    if kind == "tensorflow_probability.Bijector":
        return lambda u: (given.forward(u), given.forward_log_det_jacobian(u, u.ndim)), given.inverse
    if kind == "numpyro.Constraint":
        from numpyro.distributions import biject_to

        try:
            given = biject_to(given)
        except NotImplementedError:
            raise TypeError(
                f"{name} must be a constraint on real numbers, with a bijector; got {given}"
            ) from None

    def forward(u: Array) -> tuple[Array, Array]:
        x = given(u)
        return x, given.log_abs_det_jacobian(u, x)

    return functools.partial(_summed, forward, given.domain.event_dim), lambda x: given.inv(x)


def _summed(forward: Forward, event_rank: int, u: Array) -> tuple[Array, Array]:
    """A log-Jacobian that is the same for all events may have been given only once."""
    x, log_jacobians = forward(u)
    return x, jnp.sum(jnp.broadcast_to(log_jacobians, u.shape[: u.ndim - event_rank]))
