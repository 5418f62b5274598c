"""Markov chains: Metropolis-Hastings kernels, Gibbs sweeps, and `sample`, which runs and tunes them."""

from jmc.mcmc.chains import Chains
from jmc.mcmc.gibbs import adaptive_rejection_block, exact_block, gibbs, metropolis_block
from jmc.mcmc.hastings import independent, mala, metropolis, metropolis_hastings, random_walk
from jmc.mcmc.kernel import Info, Kernel, State
from jmc.mcmc.sampling import sample

__all__ = [
    "Chains",
    "Info",
    "Kernel",
    "State",
    "adaptive_rejection_block",
    "exact_block",
    "gibbs",
    "independent",
    "mala",
    "metropolis",
    "metropolis_block",
    "metropolis_hastings",
    "random_walk",
    "sample",
]
