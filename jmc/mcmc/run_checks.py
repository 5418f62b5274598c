"""The checks of a finished run that need its kernel: for missed modes, a light proposal and a period of 2."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jmc.backend import programs
from jmc.core.status import Status, flag
from jmc.core.trees import PyTree, first_of
from jmc.extend.kernel import Kernel, State
from jmc.mcmc import annealed_scouts, integer_modes, missed_modes
from jmc.mcmc.chains import Chains

# Fewer moves than this might all be accepted by chance.
MIN_ACCEPTED = 100


def mode_flag(
    key: Array, chains: Chains, kernel: Kernel, num_steps: int, keep: Callable[[PyTree], PyTree] | None
) -> Array:
    """`MISSED_MODE`, if the search that suits this kernel finds one. The chains took `num_steps` steps."""
    if keep is None and missed_modes.can_search(kernel, chains):
        return flag(missed_modes.is_mode_missed(chains, kernel), Status.MISSED_MODE)
    has_numbers = keep is None and integer_modes.can_search(chains)
    can_anneal = annealed_scouts.can_search(kernel, chains)
    if not (has_numbers or can_anneal) or _calls_the_host(kernel, first_of(chains.state)):
        return jnp.zeros((), jnp.int32)
    if has_numbers:
        return flag(integer_modes.is_mode_missed(key, chains, kernel), Status.MISSED_MODE)
    return flag(annealed_scouts.is_mode_missed(key, chains, kernel, num_steps, keep), Status.MISSED_MODE)


def _calls_the_host(kernel: Kernel, state: State) -> bool:
    """Code on the host may raise an error at a position that the chains would never have proposed."""
    program = jax.make_jaxpr(lambda state: kernel.step(jax.random.key(0), state))(state)
    return any(map(programs.runs_hidden_code, programs.equations(program)))


def proposal_flags(key: Array, kernel: Kernel, num_proposals: int) -> Array:
    """The flags of an independence sampler's proposal. Chains that all miss a tail still agree."""
    if kernel.proposal_flags is None:
        return jnp.zeros((), jnp.int32)
    return kernel.proposal_flags(key, num_proposals)


def period_flag(chains: Chains, kernel: Kernel, thin: int) -> Array:
    """`NOT_MIXED` if the chains may alternate between two sets of states, and all draws come from one.

    Swaps alternate between even and odd permutations, for instance, unless one is rejected.
    """
    has_users_moves = kernel.heated is not None
    is_one_parity = thin % 2 == 0 or chains._logdensity.shape[1] == 1
    has_enough_moves = thin * chains._logdensity.size >= MIN_ACCEPTED
    is_tested = has_users_moves and is_one_parity and has_enough_moves
    if not is_tested or missed_modes.reaches_everywhere(kernel, first_of(chains.state.position)):
        return jnp.zeros((), jnp.int32)
    return flag(jnp.all(chains.acceptance_rate == 1), Status.NOT_MIXED)
