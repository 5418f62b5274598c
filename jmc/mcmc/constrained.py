"""A kernel that moves in free coordinates, while its user sees only the natural scale."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jmc.autodiff.rules import no_gradient
from jmc.core.positions import continuous
from jmc.core.status import Status, flag
from jmc.core.trees import PyTree
from jmc.extend import Info, Kernel, State
from jmc.mcmc.angles import Circles
from jmc.supports.transform import Transform, read_support

MOVING_BOUND = (
    "a bound in support= is being differentiated, and no draw can see the mass that it sweeps. Sample u in "
    "x = low + (high - low) u, or use jmc.derivative"
)


def constrained(
    kernel_fn: Callable[[Callable[[PyTree], Array]], Kernel],
    logdensity: Callable[[PyTree], Array],
    support: PyTree,
) -> Kernel:
    """`kernel_fn` of the density of the free coordinates. Its own state rides in the `cache`."""
    if support is None:
        return kernel_fn(logdensity)
    support = read_support(support)
    inner = kernel_fn(lambda free: Transform.of(support, free).free_logdensity(logdensity, free))

    def outward(state: State) -> State:
        transform = Transform.of(support, state.position)
        position, log_jacobian = transform.constrain(state.position)
        height = state.logdensity - log_jacobian.astype(state.logdensity.dtype)
        return State(
            position,
            height,
            state._replace(position=transform.wrapped(state.position), scale=None),
            state.scale,
        )

    def start(position: PyTree) -> State:
        position = continuous(position, "support=", "mcmc.metropolis")
        transform = Transform.of(support, position)
        is_inside = transform.contains(position)
        state = inner.start(transform.unconstrain(position))
        state = outward(state._replace(logdensity=jnp.where(is_inside, state.logdensity, jnp.nan)))
        height = jnp.where(is_inside, state.logdensity, -jnp.inf)
        return state._replace(
            position=position, logdensity=no_gradient(height, transform.movers(position), MOVING_BOUND)
        )

    def draw_noise(key: Array, state: State, num_chains: int) -> PyTree:
        return inner.noise(key, state._replace(position=free_position(support, state.position)), num_chains)

    def arrive(moved: State, info: Info) -> tuple[State, Info]:
        after = outward(moved)
        is_saturated = Transform.of(support, after.position).is_saturated(after.position)
        return after, info.flagged(flag(is_saturated & info.is_accepted, Status.INACCURATE))

    def explore(noise: PyTree, state: State) -> tuple[State, tuple[Info, Any]]:
        assert inner.explorer is not None
        moved, (info, path) = inner.explorer.move(noise, inward(state))
        after, info = arrive(moved, info)
        return after, (info, path)

    def warm_up(batch: Any, states: State, *args: Any) -> tuple[State, Any]:
        free_batch = batch.of(inner, inward(batch.template))
        periods = periods_of(support, batch.template.position)
        tuned, counts = inner.warm_up(free_batch, inward(states), *args, periods=periods)
        moved: State = batch.each(lambda state: outward(state)._replace(scale=None), tuned)
        return moved._replace(scale=tuned.scale), counts

    def of_inner(read: Any) -> Any:
        return None if read is None else lambda state: read(inward(state))

    return dataclasses.replace(
        inner,
        start=start,
        noise=draw_noise,
        move=lambda noise, state: arrive(*inner.move(noise, inward(state))),
        explorer=None if inner.explorer is None else inner.explorer._replace(move=explore),
        support=support,
        warm_up=None if inner.warm_up is None else warm_up,
        statistics=of_inner(inner.statistics),
        num_evaluations=of_inner(inner.num_evaluations),
    )


def inward(state: State) -> State:
    """The state of the kernel inside."""
    inner: State = state.cache
    return inner._replace(scale=state.scale)


def free_position(support: PyTree, position: PyTree) -> PyTree:
    """A position in the coordinates in which a kernel with this `support` moves."""
    return position if support is None else Transform.of(support, position).unconstrain(position)


def free_state(support: PyTree, state: State) -> State:
    """The position and the log-density in those coordinates."""
    if support is None:
        return State(state.position, state.logdensity)
    free = free_position(support, state.position)
    log_jacobian = Transform.of(support, free).constrain(free)[1]
    return State(free, state.logdensity + log_jacobian.astype(state.logdensity.dtype))


def periods_of(support: PyTree, position: PyTree) -> Array | None:
    """The periods of those coordinates, flattened, or None if none is an angle."""
    return Transform.of(support, position).periods(free_position(support, position))


def circles_of(support: PyTree, position: PyTree) -> Circles | None:
    """Which leaves of a position are angles, if any is."""
    return None if support is None else Transform.of(support, position).circles
