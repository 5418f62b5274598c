"""Hamiltonian Monte Carlo with one trajectory length for all chains, so that they run in lockstep."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jmc.caching.forms import builder
from jmc.core.arguments import check_number, check_size, scalar_valued
from jmc.core.positions import continuous
from jmc.core.trees import PyTree, ravel
from jmc.extend import Info, Kernel, State
from jmc.extend.kernel import Explorer
from jmc.extend.scales import check_scale, scale_status
from jmc.mcmc.constrained import constrained
from jmc.mcmc.hamiltonian_warmup import tune_hmc
from jmc.mcmc.leapfrog import (
    Trajectory,
    Tuning,
    hamiltonian_noise,
    transition,
    value_and_gradient,
    with_gradient,
)

GOAL = 0.8


@builder
def hmc(
    logdensity_fn: Callable[[PyTree], Any],
    step_size: Any = None,
    num_steps: int | None = None,
    *,
    support: PyTree = None,
) -> Kernel:
    """Hamiltonian Monte Carlo: propose the end of a trajectory under the energy -log p(x) + |v|^2 / 2.

    Warm-up learns the step size, the trajectory's length and the metric from all chains together. Lengths
    vary from step to step between 0.5 and 1.5 times the learned one, and each chain shortens its steps at
    random, by 14% on average, so that no direction resonates. A trajectory that diverges is rejected and
    counted in `Chains.num_divergent`.

    Args:
        logdensity_fn: The target's log-density at one position, which may be a pytree.
        step_size: The longest leapfrog step. If it is given, the metric stays the identity.
        num_steps: How many leapfrog steps make a trajectory.
        support: Where each parameter may lie: one of `jmc.supports`, or a pytree of them.

    >>> import jax, jax.numpy as jnp, jmc
    >>> kernel = jmc.mcmc.hmc(lambda x: 2 * jnp.log(x) - x, support=jmc.supports.positive)  # Gamma(3)
    >>> round(float(jmc.mcmc.sample(jax.random.key(0), kernel, 1.0, num_samples=500).expectation().value))
    3

    Duane, Kennedy, Pendleton and Roweth (1987); Neal (2011), "MCMC using Hamiltonian dynamics".
    """
    check_scale("step_size", step_size)
    if step_size is not None:
        check_number("step_size", step_size)
    num_steps = None if num_steps is None else check_size("num_steps", num_steps)

    kernel_fn = functools.partial(_kernel, step_size=step_size, num_steps=num_steps)
    return constrained(kernel_fn, scalar_valued("logdensity_fn", logdensity_fn), support)


def _kernel(logdensity: Callable[[PyTree], Array], step_size: Any, num_steps: int | None) -> Kernel:
    """A state's cache is the flat gradient, and the statistics of the last trajectory."""
    is_tuned = step_size is None or num_steps is None

    def statistics(energy: Array, energy_error: Array) -> dict[str, Array]:
        return {"energy": energy, "energy_error": energy_error} if is_tuned else {"energy": energy}

    def start(position: PyTree) -> State:
        position = continuous(position, "hmc", "mcmc.metropolis or mcmc.metropolis_hastings")
        state = with_gradient(logdensity, position)
        tuning = Tuning.untuned(state.cache, step_size, num_steps)
        return state._replace(
            cache=(state.cache, statistics(-state.logdensity, jnp.zeros_like(state.cache[0]))), scale=tuning
        )

    def explore(noise: tuple[Array, Array, Array], state: State) -> tuple[State, tuple[Info, Trajectory]]:
        momentum, threshold, jitter = noise
        tuning: Tuning = state.scale
        size = tuning.step_size if step_size is None else jnp.asarray(step_size, momentum.dtype)
        metric = jnp.ones_like(size) if tuning.metric is None else tuning.metric
        count = num_steps or tuning.num_leapfrogs(size)

        vector, unravel = ravel(state.position)
        evaluate = functools.partial(value_and_gradient, lambda x: logdensity(unravel(x)))
        flat = State(vector, state.logdensity, (state.cache[0], None))
        moved, info, path = transition(
            evaluate, flat, momentum, threshold, metric, size * jitter, count, tuning.stretch
        )
        energy = (jnp.sum(momentum**2) / 2).astype(state.logdensity.dtype) - state.logdensity
        after = State(
            unravel(moved.position),
            moved.logdensity,
            (moved.cache[0], statistics(energy, path.energy_error)),
            tuning.after(count),
        )
        return after, (info.flagged(scale_status(step_size)), path)

    def move(noise: tuple[Array, Array, Array], state: State) -> tuple[State, Info]:
        after, (info, _) = explore(noise, state)
        return after, info

    return Kernel(
        start,
        hamiltonian_noise,
        move,
        goal=GOAL if is_tuned else None,
        warm_up=functools.partial(tune_hmc, logdensity, step_size, num_steps) if is_tuned else None,
        statistics=lambda state: state.cache[1],
        num_evaluations=lambda state: state.scale.num_gradients,
        rescaled=_rescaled if step_size is None else None,
        spreads_starts=step_size is None,
        explorer=Explorer(explore, step_size) if is_tuned else None,
        reaches_everywhere=True,
    )


def _rescaled(tuning: Tuning, metric: Array, step_size: Array) -> Tuning:
    return tuning._replace(metric=metric, step_size=step_size)
