"""Stochastic approximation: the root of a function that can only be observed with noise."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jmc.autodiff.rules import detached
from jmc.core.arguments import check_callable, check_choice, require
from jmc.core.positions import as_position, check_like, flat_bounds, flat_start
from jmc.core.schedule import as_schedule, check_steps
from jmc.core.status import Status, is_fatal
from jmc.core.trees import PyTree, invalidate, ravel
from jmc.execution.compilation import sampler
from jmc.roots.implicit import METHODS, differentiable
from jmc.roots.results import Root, RootTrace
from jmc.roots.solver import solve
from jmc.schedules import Schedule


@sampler
def robbins_monro(
    key: Array,
    noisy_fn: Callable[[Array, PyTree], PyTree],
    initial_position: PyTree,
    *,
    num_steps: int,
    step_size: Schedule | ArrayLike | None = None,
    increasing: bool = False,
    low: PyTree = -math.inf,
    high: PyTree = math.inf,
    average: bool = True,
    trace_every: int | None = None,
    gradient: str = "auto",
) -> Root:
    """Solve E[Y] = 0 for x, where Y = noisy_fn(key, x), by the recursion x <- x + a(t) Y.

    The result is the Polyak-Ruppert average of the last three quarters of the iterates, less J^-1 times their
    mean observation, which removes what is left of the start. J, the Jacobian of E[Y], is measured by central
    differences with common random numbers, so Y may be an indicator. The covariance is J^-1 Cov(Y) J^-T / n.

    `NOT_CONVERGED` is set if the function has the wrong sign or no root within the bounds, or if the iterates
    are not yet where it is close to linear. `HEAVY_TAILS` is set if a few observations carry the variance.

    Args:
        key: A PRNG key.
        noisy_fn: One observation, shaped like the position.
        initial_position: A number, an array or a pytree.
        num_steps: How many steps. Measuring J for d unknowns takes about (2 d + 1) `num_steps` further
            observations, in vectorised batches.
        step_size: a(t), a schedule or a constant. By default no scale need be known: a search by signs comes
            near the root, and then a(t) is -J^-1 times a factor that falls as t^-0.75, and then as 4 / t.
        increasing: Whether E[Y] rises through its root, as a gradient does at a minimum. If so, steps are
            subtracted.
        low: The lower bounds.
        high: The upper bounds. Each is one number, or a pytree like the position.
        average: If False, the value is the last iterate, and `stderr` includes its distance from the average.
        trace_every: Keep the iterate after every so many steps, in the result's `trace`.
        gradient: The value is differentiable in whatever `noisy_fn` closes over, by the implicit function
            theorem. The derivatives of E[Y] are "pathwise", through the draws; or by "difference", which sees
            jumps. "auto" takes differences if `noisy_fn` has a comparison or a rounding.

    >>> import jax, jmc
    >>> def above(key, x): return (jax.random.exponential(key) > x) - 0.5
    >>> print(f"{jmc.robbins_monro(jax.random.key(0), above, 100.0, num_steps=20_000).value:.1f}")  # ln 2
    0.7

    References:
        Robbins and Monro (1951), A stochastic approximation method, Annals of Mathematical Statistics 22.
        Polyak and Juditsky (1992), Acceleration of stochastic approximation by averaging, SIAM J. Control 30.
    """
    check_callable("noisy_fn", noisy_fn, "key, x")
    check_choice("gradient", gradient, METHODS)
    num_steps = check_steps(num_steps, trace_every)
    schedule = None if step_size is None else as_schedule("step_size", step_size)
    start, unravel = flat_start(as_position(initial_position))
    box = flat_bounds(low, high, unravel(start))
    requirement = "initial_position must be finite and lie between low and high"
    require(is_inside, requirement, initial_position=start, low=box[0], high=box[1])

    def observe(key: Array, x: Array) -> Array:
        position = unravel(x)
        y = flatten_like("noisy_fn", noisy_fn(key, position), position).astype(x.dtype)
        return jnp.where(increasing, -y, y)

    keys = jax.random.split(key, 4)
    found, _ = detached(lambda: solve(keys[:3], observe, start, box, num_steps, schedule, trace_every))
    value, variance = found.value, jnp.diag(found.covariance)
    if not average:
        value, variance = found.last, variance + (found.last - found.value) ** 2
    status = jnp.where(jnp.all(is_inside(start, *box)), found.status, jnp.int32(Status.INVALID_START))
    status = jnp.where(jnp.any(~(box[0] < box[1])), jnp.int32(Status.INVALID_PARAMETER), status)
    value = differentiable(keys[3], observe, value, status == 0, box, num_steps, gradient)
    value, stderr = invalidate(is_fatal(status), (value, jnp.sqrt(variance)))
    status |= jnp.where(status == 0, found.tail_flags, 0)
    return Root(unravel(value), unravel(stderr), status, make_trace(found.records, unravel, trace_every))


def is_inside(x: Array, low: Array, high: Array) -> Array:
    """Where `x` is finite and within its bounds. It takes NumPy arrays too."""
    return (low <= x) & (x <= high) & (abs(x) < math.inf)


def flatten_like(name: str, output: PyTree, template: PyTree) -> Array:
    """Flatten a function's output, which must have the structure and shapes of `template`."""
    check_like(f"{name} must return the shapes of the position", output, template)
    return ravel(output)[0]


def make_trace(
    records: Array | None, convert: Callable[[Array], PyTree], every: int | None
) -> RootTrace | None:
    """The trace of flat iterates, each converted to the user's form."""
    if records is None or every is None:
        return None
    return RootTrace(every * jnp.arange(1, len(records) + 1), jax.vmap(convert)(records))
