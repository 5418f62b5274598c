"""Random-walk Metropolis."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jmc.caching.forms import builder
from jmc.core.arguments import scalar_valued
from jmc.core.positions import continuous
from jmc.core.trees import PyTree
from jmc.extend import Info, Kernel, State, accept, initial_scale, normal_noise, scaled, shifted
from jmc.extend.scales import check_scale, scale_status
from jmc.mcmc.constrained import constrained


@builder
def random_walk(
    logdensity_fn: Callable[[PyTree], Any], scale: PyTree = None, *, support: PyTree = None
) -> Kernel:
    """Random-walk Metropolis: propose x + L z, with z standard normal.

    Args:
        logdensity_fn: The target's log-density at one position, which may be a pytree.
        scale: L. A number; one standard deviation for each coordinate, as a vector or a pytree like the
            position; or a square matrix over the flattened position, such as the Cholesky factor of the
            steps' covariance. With None, `sample` learns a full matrix during warm-up.
        support: Where each parameter may lie: one of `jmc.supports`, or a pytree of them. The scale then
            refers to the free coordinates.

    >>> import jax, jmc
    >>> kernel = jmc.mcmc.random_walk(lambda x: -0.5 * x**2, scale=2.4)
    >>> state, info = kernel.step(jax.random.key(0), kernel.init(0.0))
    >>> state.position.shape, info.is_accepted.dtype
    ((), dtype('bool'))

    Metropolis, Rosenbluth, Rosenbluth, Teller and Teller (1953); Roberts, Gelman and Gilks (1997) for tuning.
    """
    logdensity = scalar_valued("logdensity_fn", logdensity_fn)
    check_scale("scale", scale)
    return constrained(lambda logdensity: _kernel(logdensity, scale), logdensity, support)


def _kernel(logdensity: Callable[[PyTree], Array], scale: PyTree) -> Kernel:
    def start(position: PyTree) -> State:
        position = continuous(position, "random_walk", "mcmc.metropolis or mcmc.metropolis_hastings")
        return State(position, logdensity(position), scale=initial_scale(position, scale))

    def move(noise: tuple[Array, Array], state: State) -> tuple[State, Info]:
        z, threshold = noise
        position = shifted(state.position, scaled(state.scale, z))
        proposal = State(position, logdensity(position))
        state, info = accept(state, proposal, proposal.logdensity - state.logdensity, threshold)
        return state, info.flagged(scale_status(scale))

    if scale is not None:
        return Kernel(start, normal_noise, move, reaches_everywhere=True)
    return Kernel(start, normal_noise, move, goal=lambda d: 0.234 + 0.2 / d, spreads_starts=True)
