"""A derivative of any estimate, with an error bar."""

import logging
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.autodiff.rules import detached, no_gradient
from jmc.backend import map_in_batches
from jmc.core.arguments import check_callable, check_choice, check_size, require
from jmc.core.positions import as_position
from jmc.core.results import Estimate
from jmc.core.status import MESSAGES, Status, flag, is_fatal
from jmc.core.trees import PyTree, as_float, invalidate, pytree, ravel
from jmc.execution.batching import fitting_batch_size
from jmc.execution.compilation import sampler
from jmc.integration.central_differences import NUM_KEYS, Slopes, central_differences, flattened
from jmc.streaming.means import shaped_like

METHODS = ("auto", "differences", "autodiff")
# Up to so many parameters, differences in each cost little more than checking autodiff would.
MAX_DIFFERENCED = 8
# Autodiff and a difference disagree if they are further apart than this many standard errors.
MAX_DISAGREEMENT = 5

_log = logging.getLogger("jmc")


@pytree
class Gradient(Estimate):
    """An `Estimate` of a gradient by autodiff."""

    _messages: ClassVar = {
        Status.INACCURATE: (
            "The estimates were rounded too coarsely, or a difference of them contradicts their gradient. A "
            "stop_gradient or a custom rule may hide part of it, as may a jump outside jmc's estimators.",
            "Pass method='differences', which uses no derivative rule.",
        ),
    }


@sampler
def derivative(
    key: Array,
    estimate_fn: Callable[[Array, PyTree], Any],
    at: PyTree,
    *,
    order: int = 1,
    method: str = "auto",
) -> Estimate:
    """Estimate a derivative of what `estimate_fn` estimates, with an error bar and a status.

    By differences, it takes (f(t + h) - f(t - h)) / 2h, or (f(t + h) - 2 f(t) + f(t - h)) / h^2, with one key
    on both sides, so the function inside may have jumps and kinks. Richardson's extrapolation removes the
    bias of order h^2. Of a ladder of steps it takes the one with the least error, whose bias the neighbouring
    steps show. That costs about 180 estimates for each parameter, and with `order=2` for each pair too.

    By autodiff, it takes the mean and the spread of `jax.grad`, and checks them against differences in two
    directions. That costs 13 gradients and about 360 estimates, however many parameters there are.

    Either way twelve keys are averaged, so each estimate can be small.

    Args:
        key: A PRNG key.
        estimate_fn: `estimate_fn(key, at)` gives an `Estimate`, or a `Root`.
        at: Where to differentiate: a number, an array or a pytree.
        order: 1 or 2.
        method: "differences", "autodiff", or "auto". That is autodiff for a first derivative in more than
            8 parameters, if the estimate has one.

    Returns:
        An `Estimate` whose value is shaped as by `jax.jacobian` or `jax.hessian`. It has the flags that most
        estimates at `at` have, and `INACCURATE` if even the shortest step was too long, or if the
        differences contradict autodiff.

    >>> import jax, jax.numpy as jnp, jmc
    >>> def payoff(key, t):
    ...     shifted = jmc.distributions.Normal(t, 1.0)
    ...     return jmc.expectation(key, lambda x: jnp.maximum(x, 0), shifted, num_samples=20_000)
    >>> print(f"{jmc.derivative(jax.random.key(0), payoff, 0.0, order=2).value:.1f}")
    0.4

    Reference: Glasserman (2003), Monte Carlo Methods in Financial Engineering, section 7.1.
    """
    check_callable("estimate_fn", estimate_fn, "key, at")
    if isinstance(order, bool) or order not in (1, 2):
        raise ValueError(f"order must be 1 or 2; got {order!r}")
    order = check_size("order", order)  # 1.0 equals 1, but is no integer
    check_choice("method", method, METHODS)
    if method == "autodiff" and order == 2:
        raise ValueError("method='autodiff' gives only first derivatives; for order=2 use 'differences'")
    for leaf in jax.tree.leaves(at):
        require(np.isfinite, "at must be finite", at=leaf)
    at = as_float(as_position(at))
    centre, unravel = ravel(at)

    impl = jax.random.key_impl(key)

    @jax.jit
    def estimate(key_data: Array, point: Array) -> Any:
        return _checked(estimate_fn(jax.random.wrap_key_data(key_data, impl=impl), unravel(point)))

    def run() -> Estimate:
        # As data, since each key is used many times on purpose.
        keys = jax.random.key_data(jax.random.split(key, 1 + NUM_KEYS))
        output = jax.eval_shape(estimate, keys[0], centre).value
        is_by_autodiff = wants_autodiff and (method == "autodiff" or _has_gradient(estimate, keys[0], centre))
        if is_by_autodiff:
            found = _by_autodiff(estimate, keys, centre, ravel(jax.tree.map(_typical_sizes, at))[0])
        else:
            found = central_differences(estimate, keys, centre, order)

        status = sum(flag(2 * jnp.sum(found.statuses & int(bit) != 0) >= NUM_KEYS, bit) for bit in MESSAGES)
        status |= flag(~is_fatal(status) & ~jnp.all(jnp.isfinite(found.value)), Status.NOT_FINITE)
        status |= flag(~is_fatal(status) & found.is_doubtful, Status.INACCURATE)
        total = jnp.sum(found.counts)
        parts = invalidate(is_fatal(status), (found.value, found.stderr, jnp.full_like(found.value, total)))
        value, stderr, ess = (_as_jacobian(part, output, at, order) for part in parts)
        return (Gradient if is_by_autodiff else Estimate)(value, stderr, total, ess, status, NUM_KEYS - 1.0)

    wants_autodiff = method == "autodiff" or (
        method == "auto" and order == 1 and centre.size > MAX_DIFFERENCED
    )
    return no_gradient(*detached(run), "jmc.derivative cannot be differentiated; pass order=2")


def _jacobian(estimate: Callable[[Array, Array], Any], key: Array, centre: Array) -> tuple[Array, Any]:
    """One key's derivatives, with axes (output, parameter); and its count of draws and its flags."""

    def value(point: Array) -> tuple[Array, Any]:
        values, _, count, status = flattened(estimate(key, point))
        return values, (count, status)

    found: tuple[Array, Any] = jax.jacrev(value, has_aux=True)(centre)
    return found


def _has_gradient(estimate: Callable[[Array, Array], Any], key: Array, centre: Array) -> bool:
    try:
        jax.eval_shape(lambda key, centre: _jacobian(estimate, key, centre), key, centre)
    except (TypeError, ValueError, NotImplementedError) as refusal:
        _log.info("derivative takes differences in each parameter, as autodiff is refused: %s", refusal)
        return False
    return True


def _by_autodiff(estimate: Callable[[Array, Array], Any], keys: Array, centre: Array, sizes: Array) -> Slopes:
    """The mean of each key's gradient. It is doubtful if differences in two directions contradict it."""
    batch_size = fitting_batch_size(estimate, keys[0], centre)
    slopes, (counts, statuses) = map_in_batches(
        lambda key: _jacobian(estimate, key, centre), keys, batch_size
    )

    # Errors of scale add up along the signs of the spare key's gradient. Random signs meet what is missing.
    uphill = jnp.where(jnp.sum(slopes[0], axis=0) < 0, -1, 1)
    at_random = np.random.default_rng(0).choice([-1, 1], centre.size)
    directions = jnp.stack([uphill, at_random]).astype(centre.dtype) * sizes[None]

    def along(key: Array, distances: Array) -> Any:
        return estimate(key, centre + jnp.sum(distances[:, None] * directions, axis=0))

    # At a distance of 1 a float resolves a step as it does at the parameters' own sizes.
    check = central_differences(lambda key, x: along(key, x - 1), keys, jnp.ones(2, centre.dtype), 1)
    expected, noise = _mean_and_stderr(jnp.sum(slopes[1:, :, None] * directions[None, None], axis=-1))
    is_contradicted = abs(check.value - expected) > MAX_DISAGREEMENT * jnp.hypot(check.stderr, noise)
    return Slopes(*_mean_and_stderr(slopes[1:]), jnp.any(is_contradicted), counts[1:], statuses[1:])


def _mean_and_stderr(samples: Array) -> tuple[Array, Array]:
    """Along the first axis. The error includes the rounding, which is all that a constant gradient has."""
    unit = jnp.maximum(jnp.max(abs(samples), axis=0), np.finfo(samples.dtype).tiny)
    spread = jnp.std(samples / unit[None], axis=0, ddof=1) / math.sqrt(len(samples))
    return jnp.mean(samples, axis=0), unit * jnp.hypot(spread, 4 * np.finfo(samples.dtype).eps)


def _typical_sizes(leaf: Array) -> Array:
    """For each entry of a parameter, its own size; for a zero, the mean size of the others, or else 1."""
    mean = jnp.mean(abs(leaf))
    return jnp.where(leaf != 0, abs(leaf), jnp.where(mean > 0, mean, 1))


def _checked(result: Any) -> Any:
    if not all(hasattr(result, name) for name in ("value", "stderr", "status")):
        raise TypeError(f"estimate_fn must return an Estimate, not its value; got {type(result).__name__}")
    return result


def _as_jacobian(flat: Array, output: PyTree, at: PyTree, order: int) -> PyTree:
    """A matrix of outputs by parameters, or pairs of them, as a pytree of outputs that holds such of `at`."""
    size = sum(leaf.size for leaf in jax.tree.leaves(at))

    def unpack(x: Array, num_left: int) -> PyTree:
        """The first axis of `x` is the next to unpack."""
        if not num_left:
            return x
        return jax.tree.map(lambda leaf: unpack(leaf, num_left - 1), shaped_like(at)(jnp.moveaxis(x, 0, -1)))

    by_output = shaped_like(output)(flat.T.reshape(*[size] * order, -1))
    return jax.tree.map(lambda leaf: unpack(leaf, order), by_output)
