"""Signs that Hamiltonian chains miss a neck of their target, where it is too stiff for their steps.

Chains that enter a neck diverge there. But they may also turn back before it, and then the signs are a few
trajectories that fail, and a log-density that changes slowly.

Betancourt (2016), Diagnosing suboptimal cotangent disintegrations in Hamiltonian Monte Carlo.
"""

import math

import jax.numpy as jnp
from jax import Array

from jmc import backend
from jmc.core.status import Status, flag
from jmc.core.trees import first_of, ravel, replace
from jmc.mcmc.chains import Chains
from jmc.mcmc.hamiltonian_tuner import FAILED_ENERGY_ERROR

# Among n steps of chains that mix quickly, this many times sqrt(n) divergences point to less mass than the
# error bars would notice. Chains that mix slowly may have none, and a tenth as many failed trajectories.
MAX_DIVERGENCES, MAX_FAILURES = 0.3, 0.03
# Chains are slow if the log-density's autocorrelation time, from batches of so many draws, is above this. It
# is under 4 for the benchmark posteriors, and over 7 for centred hierarchies whose necks are missed.
BATCH_DRAWS, MAX_TIME = 25, 6.0
# Below this Bayesian fraction of missing information they are slow too, and need so many effective energies.
MIN_BFMI, MIN_ENERGY_ESS = 0.2, 1000


def with_energy_checks(chains: Chains, num_steps: int) -> Chains:
    """The chains with the flags that their energies earn, if they kept any. Each took `num_steps` steps."""
    statistics = chains.statistics or {}
    if "energy" not in statistics:
        return chains
    energies = statistics["energy"]
    total = num_steps * len(energies)
    divergences = jnp.sum(jnp.asarray(chains.num_divergent), dtype=float)

    # A new momentum changes the energy with variance d. If that is a small part of its whole variance, as in
    # a funnel, it diffuses.
    bfmi = ravel(first_of(chains.state.position))[0].size / jnp.var(energies - energies[0, 0])
    is_slow = (bfmi < MIN_BFMI) | (_autocorrelation_time(chains._logdensity) > MAX_TIME)
    is_unmixed = (bfmi < MIN_BFMI) & (bfmi / 4 * float(total) < MIN_ENERGY_ESS)
    if "energy_error" in statistics:
        failures = jnp.sum(statistics["energy_error"] > FAILED_ENERGY_ERROR)
        is_unmixed |= is_slow & (failures > MAX_FAILURES * math.sqrt(energies.size))

    is_harmless = ~is_slow & (divergences <= MAX_DIVERGENCES * math.sqrt(total))
    status = vars(chains)["status"] & ~flag(is_harmless, Status.DIVERGENT)
    return replace(chains, status=status | flag(is_unmixed, Status.NOT_MIXED))


def _autocorrelation_time(x: Array) -> Array:
    """By batch means, for values with the axes (chain, draw)."""
    size = min(BATCH_DRAWS, x.shape[1])
    batches = (x - x[0, 0])[:, : x.shape[1] // size * size].reshape(-1, size)
    sums, squares = backend.sums(batches, batches**2)
    total, between, squares = (y / batches.size for y in backend.sums(sums, sums**2, squares))
    return (between - size * total**2) / (squares - total**2)
