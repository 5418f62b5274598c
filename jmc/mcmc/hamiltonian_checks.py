"""Two signs that Hamiltonian chains miss part of their target: divergences, and energies that mix slowly.

Betancourt (2016), Diagnosing suboptimal cotangent disintegrations in Hamiltonian Monte Carlo.
"""

import math

import jax.numpy as jnp

from jmc.core.status import Status, flag
from jmc.core.trees import first_of, ravel, replace
from jmc.mcmc.chains import Chains

# Among n steps, this many times sqrt(n) divergences point to less mass than the error bars would notice.
MAX_DIVERGENCES = 0.3
# Below this Bayesian fraction of missing information, the energy needs so many effective draws.
MIN_BFMI, MIN_ENERGY_ESS = 0.2, 1000


def with_energy_checks(chains: Chains, num_steps: int) -> Chains:
    """The chains with the flags that their energies earn, if they kept any. Each took `num_steps` steps."""
    energies = (chains.statistics or {}).get("energy")
    if energies is None:
        return chains
    total = num_steps * len(energies)
    # Each try to enter a region that is too stiff diverges, so few divergences mean little mass.
    is_rare = jnp.sum(jnp.asarray(chains.num_divergent), dtype=float) <= MAX_DIVERGENCES * math.sqrt(total)

    # A new momentum changes the energy with variance d. If that is a small part of its whole variance, as in
    # a funnel, it diffuses, and the chains may never come near the region where they would diverge.
    dimension = ravel(first_of(chains.state.position))[0].size
    bfmi = dimension / jnp.var(energies - energies[0, 0])
    is_slow = (bfmi < MIN_BFMI) & (bfmi / 4 * float(total) < MIN_ENERGY_ESS)
    status = vars(chains)["status"] & ~flag(is_rare, Status.DIVERGENT) | flag(is_slow, Status.NOT_MIXED)
    return replace(chains, status=status)
