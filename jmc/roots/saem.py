"""Stochastic approximation EM."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jmc.autodiff.rules import detached
from jmc.core.arguments import check_callable
from jmc.core.positions import as_position
from jmc.core.schedule import as_schedule, check_steps
from jmc.core.status import Status, flag
from jmc.core.trees import PyTree, as_float, matmul, ravel
from jmc.execution.compilation import sampler
from jmc.roots.implicit import differentiable
from jmc.roots.results import Root
from jmc.roots.robbins_monro import flatten_like, make_trace
from jmc.roots.solver import solve
from jmc.schedules import Schedule


@sampler
def saem(
    key: Array,
    simulate_fn: Callable[[Array, PyTree], PyTree],
    maximize_fn: Callable[[PyTree], PyTree],
    initial_position: PyTree,
    *,
    num_steps: int,
    step_size: Schedule | ArrayLike | None = None,
    trace_every: int | None = None,
) -> Root:
    """Maximise the likelihood of a model with latent variables, by stochastic approximation EM.

    Each step draws the latent variables, and moves the sufficient statistics s towards those of the completed
    data: s <- s + a(t) (S - s), theta = maximize_fn(s). This is `robbins_monro` on E[S] - s, with its
    averaging, flags and derivative. `stderr` is the Monte Carlo error, not the estimate's sampling error.

    Args:
        key: A PRNG key.
        simulate_fn: `simulate_fn(key, theta)` draws the latent variables given the data and theta, and
            returns the sufficient statistics S of the completed data, as an array or a pytree.
        maximize_fn: The theta that maximises the complete-data likelihood, given such statistics.
        initial_position: The first theta.
        num_steps: How many steps.
        step_size: a(t), at most 1. By default it is 1 for an eighth of the steps, then falls as t^-0.6.
        trace_every: Keep theta after every so many steps, in the result's `trace`.

    >>> import jax, jmc
    >>> def complete(key, mean):  # lifetimes of 1 and 2, and a third that is known to exceed 3
    ...     return 1.0 + 2.0 + 3.0 + mean * jax.random.exponential(key)
    >>> fit = jmc.saem(jax.random.key(0), complete, lambda total: total / 3, 1.0, num_steps=10_000)
    >>> print(f"{fit.value:.1f}")
    3.0

    References:
        Delyon, Lavielle and Moulines (1999), Convergence of a stochastic approximation version of the EM
        algorithm, Annals of Statistics 27.
    """
    check_callable("simulate_fn", simulate_fn, "key, theta")
    check_callable("maximize_fn", maximize_fn, "statistics")
    num_steps, theta = check_steps(num_steps, trace_every), as_float(as_position(initial_position))
    if step_size is None:
        step_size = lambda t: jnp.maximum(jnp.subtract(t, num_steps // 8), 1.0) ** -0.6  # noqa: E731
    schedule = as_schedule("step_size", step_size)
    keys = jax.random.split(key, 5)
    first, _ = detached(lambda: simulate_fn(keys[4], theta))
    (start, as_statistics), (_, as_parameters) = ravel(first), ravel(theta)
    box = jnp.full_like(start, -jnp.inf), jnp.full_like(start, jnp.inf)

    def maximizer(s: Array) -> Array:
        return flatten_like("maximize_fn", maximize_fn(as_statistics(s)), theta)

    def observe(key: Array, s: Array) -> Array:
        return ravel(simulate_fn(key, as_parameters(maximizer(s))))[0].astype(s.dtype) - s

    def search() -> tuple[Array, Array, Root]:
        found = solve(keys[:3], observe, start, box, num_steps, schedule, trace_every)
        slope = jax.jacfwd(maximizer)(found.value)
        variance = jnp.sum(matmul(slope, found.covariance) * slope, axis=1)
        trace = make_trace(found.records, lambda s: as_parameters(maximizer(s)), trace_every)
        stderr = as_parameters(jnp.sqrt(jnp.maximum(variance, 0)))
        return found.value, found.tail_flags, Root(None, stderr, found.status, trace)

    (s, tail_flags, found), _ = detached(search)
    value = maximizer(differentiable(keys[3], observe, s, found.status == 0, box, num_steps, "auto"))
    status = found.status | tail_flags | flag(~jnp.all(jnp.isfinite(value)), Status.NOT_FINITE)
    return Root(as_parameters(value), found.stderr, status, found.trace)
