"""A distribution given by its inverse CDF."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from jmc.autodiff.closure import Closure
from jmc.autodiff.jumps import may_jump
from jmc.core.arguments import check_callable, check_key, scalar_valued
from jmc.core.known import inspected, is_known
from jmc.core.trees import PyTree, invalidate, is_float, pytree
from jmc.distributions import noise
from jmc.distributions.base import PROBABILITY, Distribution, SampleShape, check_shape, float_dtype
from jmc.distributions.joint import Joint


@pytree
class InverseCdf(Distribution):
    """What `from_inverse_cdf` returns."""

    _icdf: Closure
    _log_prob: Closure | None

    @property
    def has_rsample(self) -> bool:  # type: ignore[override]
        return is_float(jax.eval_shape(self._icdf, 0.5))

    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        return self._icdf(noise.uniform(check_key(key), check_shape(sample_shape), self._icdf.dtype))

    def log_prob(self, x: ArrayLike) -> Array:
        """The log-density of each element."""
        if self._log_prob is None:
            raise TypeError("this distribution has no density; pass log_prob_fn to from_inverse_cdf")
        return self._log_prob(jnp.asarray(x))

    def icdf(self, p: ArrayLike) -> Array:
        """The x at which P(X <= x) = p."""
        p = jnp.asarray(p)
        return invalidate(~PROBABILITY.holds(p), self._icdf(p))


@pytree
class InverseTails(InverseCdf):
    """What `from_inverse_cdf` returns if it is given `isf_fn`. Each half of it has its own inverse."""

    _isf: Closure

    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        u = noise.signed_uniform(check_key(key), check_shape(sample_shape), self._icdf.dtype)
        return self._in_tail(u > 0, abs(u) / 2)

    def isf(self, p: ArrayLike) -> Array:
        """The x at which P(X > x) = p."""
        p = jnp.asarray(p)
        return invalidate(~PROBABILITY.holds(p), self._isf(p))

    def _from_normals(self, z: Array) -> Array:
        tail = ndtr(jnp.where(z < 0, z, -z))
        return self._in_tail(z < 0, jnp.maximum(tail, 4 * np.finfo(z.dtype).tiny))

    def _in_tail(self, is_lower: Array, tail: Array) -> Array:
        """The x that cuts off a lower or an upper tail of this probability."""
        # The function that is not wanted gets the median, since far out it may have no finite derivative.
        below, above = self._icdf(jnp.where(is_lower, tail, 0.5)), self._isf(jnp.where(is_lower, 0.5, tail))
        return jnp.where(is_lower, below, above.astype(below.dtype))


def from_inverse_cdf(
    icdf_fn: Callable[[Array], ArrayLike],
    log_prob_fn: Callable[[Array], ArrayLike] | None = None,
    isf_fn: Callable[[Array], ArrayLike] | None = None,
) -> InverseCdf:
    """The distribution of icdf_fn(U), for U uniform on the open interval (0, 1) (Devroye, 1986, chapter 2).

    Args:
        icdf_fn: Maps one probability to one number. Return an integer type if the distribution is discrete.
        log_prob_fn: The normalised log-density of one number, -inf outside the support. A proposal needs it.
        isf_fn: Maps p to icdf_fn(1 - p), without forming 1 - p, which in float32 comes in steps of 6e-8.
            The upper half of the distribution is then drawn from it. A rare event in that tail needs it.

    Returns:
        A distribution with `sample`, `log_prob`, `icdf` and, given `isf_fn`, `isf`. It is differentiable in
        what the functions close over.

    >>> from jmc.distributions import from_inverse_cdf
    >>> pareto = from_inverse_cdf(lambda u: 10 / (1 - u) ** 0.5)
    >>> print(f"{pareto.icdf(0.75):.1f}")
    20.0
    """
    icdf, one = _traced_inverse("icdf_fn", icdf_fn)
    log_prob = (
        None if log_prob_fn is None else Closure.of(scalar_valued("log_prob_fn", log_prob_fn), one.dtype)
    )
    if isf_fn is None:
        return InverseCdf(icdf, log_prob)
    isf, _ = _traced_inverse("isf_fn", isf_fn)
    if not (icdf.captured or isf.captured):
        _check_agreement(icdf, isf)
    return InverseTails(icdf, log_prob, isf)


def has_moving_jump(dist: PyTree) -> bool:
    """Whether `dist` holds a user's inverse CDF that may have a jump, which its parameters move."""
    if isinstance(dist, Joint):
        return any(map(has_moving_jump, dist.components))
    return inspected(_has_moving_jump, dist)


def _has_moving_jump(dist: PyTree) -> bool:
    parts = jax.tree.leaves(dist, is_leaf=lambda node: isinstance(node, InverseCdf))
    inverses = [part._icdf for part in parts if isinstance(part, InverseCdf)]
    inverses += [part._isf for part in parts if isinstance(part, InverseTails)]
    return any(may_jump(inverse.fn, inverse.captured, jnp.zeros((), inverse.dtype)) for inverse in inverses)


def _traced_inverse(name: str, fn: Callable[[Array], ArrayLike]) -> tuple[Closure, jax.ShapeDtypeStruct]:
    """The checked function of a probability, and the type of its result."""
    check_callable(name, fn)
    one = jax.eval_shape(lambda p: fn(p), jax.ShapeDtypeStruct((), float_dtype()))
    if getattr(one, "shape", None) != ():
        raise ValueError(
            f"{name} must return one number for one probability; got {jax.tree.map(jnp.shape, one)}"
        )
    return Closure.of(fn, float_dtype()), one


def _check_agreement(icdf: Closure, isf: Closure) -> None:
    """Raise if isf(p) is outside the values of icdf near 1 - p. Neither atoms nor rounding can cause that."""
    p = np.array([0.1, 0.4])
    with jax.ensure_compile_time_eval():
        found, nearby = isf(jnp.asarray(p)), icdf(jnp.asarray([0.999 - p, 1 - p, 1.001 - p]))
    if not is_known((found, nearby)):
        return
    x, (low, wanted, high) = np.asarray(found, float), np.asarray(nearby, float)
    rounding = 8 * np.finfo(icdf.dtype).eps * abs(wanted)
    if np.any((x < low - rounding) | (x > high + rounding)):
        raise ValueError(f"isf_fn(p) must equal icdf_fn(1 - p); at p = {p} they give {x} and {wanted}")
