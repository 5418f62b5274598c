"""The Metropolis-adjusted Langevin algorithm."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.caching.forms import builder
from jmc.core.arguments import scalar_valued
from jmc.core.positions import continuous
from jmc.core.trees import PyTree
from jmc.extend import Info, Kernel, State, accept, initial_scale, normal_noise, scaled, shifted
from jmc.extend.scales import check_scale, scale_status
from jmc.mcmc.constrained import constrained
from jmc.mcmc.hamiltonian_warmup import tune_mala
from jmc.mcmc.leapfrog import with_gradient

GOAL = 0.574


@builder
def mala(logdensity_fn: Callable[[PyTree], Any], step_size: Any = None, *, support: PyTree = None) -> Kernel:
    """The Metropolis-adjusted Langevin algorithm: propose x + h grad log p(x) + sqrt(2 h) z.

    Args:
        logdensity_fn: The target's log-density at one position, which may be a pytree.
        step_size: h, a positive number. With None, `sample` learns a matrix in its place during warm-up.
        support: Where each parameter may lie: one of `jmc.supports`, or a pytree of them. The step size then
            refers to the free coordinates.

    >>> import jax, jmc
    >>> kernel = jmc.mcmc.mala(lambda x: -0.5 * x**2, step_size=0.5)
    >>> kernel.step(jax.random.key(0), kernel.init(0.0))[0].position.shape
    ()

    Roberts and Tweedie (1996); for the tuning, Roberts and Rosenthal (1998).
    """
    log_p = scalar_valued("logdensity_fn", logdensity_fn)
    check_scale("step_size", step_size)
    if np.ndim(step_size) != 0 or isinstance(step_size, dict):
        raise ValueError("step_size must be one number; leave it out to learn a matrix during warm-up")
    scale = None if step_size is None else (2 * step_size) ** 0.5
    return constrained(lambda logdensity: _kernel(logdensity, scale), log_p, support)


def _kernel(logdensity: Callable[[PyTree], Array], scale: Any) -> Kernel:
    def start(position: PyTree) -> State:
        position = continuous(position, "mala", "mcmc.metropolis or mcmc.metropolis_hastings")
        return with_gradient(logdensity, position)._replace(scale=initial_scale(position, scale))

    def move(noise: tuple[Array, Array], state: State) -> tuple[State, Info]:
        # With 2 h = L L^T, the step is L times `forward`, and the noise that would undo it is -`backward`.
        z, threshold = noise
        forward = z + scaled(state.scale.T, state.cache) / 2
        proposal = with_gradient(logdensity, shifted(state.position, scaled(state.scale, forward)))
        backward = forward + scaled(state.scale.T, proposal.cache) / 2
        log_ratio = proposal.logdensity - state.logdensity + jnp.sum(z**2 - backward**2) / 2
        state, info = accept(state, proposal, log_ratio, threshold)
        return state, info.flagged(scale_status(scale))

    if scale is not None:
        return Kernel(start, normal_noise, move, reaches_everywhere=True)
    warm_up = functools.partial(tune_mala, logdensity, GOAL)
    return Kernel(start, normal_noise, move, GOAL, warm_up=warm_up, spreads_starts=True)
