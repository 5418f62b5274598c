"""Markov chains: Metropolis-Hastings kernels, Gibbs sweeps, and `sample`, which runs and tunes them."""

from jmc.extend.kernel import Info, Kernel, State
from jmc.mcmc.chains import Chains
from jmc.mcmc.concatenation import concatenate
from jmc.mcmc.gibbs import adaptive_rejection_block, exact_block, gibbs, metropolis_block
from jmc.mcmc.hmc import hmc
from jmc.mcmc.mala import mala
from jmc.mcmc.metropolis_hastings import independent, metropolis, metropolis_hastings
from jmc.mcmc.numpyro_models import sample_numpyro
from jmc.mcmc.pseudo_marginal import pseudo_marginal
from jmc.mcmc.random_walk import random_walk
from jmc.mcmc.sampling import sample

__all__ = [
    "Chains",
    "Info",
    "Kernel",
    "State",
    "adaptive_rejection_block",
    "concatenate",
    "exact_block",
    "gibbs",
    "hmc",
    "independent",
    "mala",
    "metropolis",
    "metropolis_block",
    "metropolis_hastings",
    "pseudo_marginal",
    "random_walk",
    "sample",
    "sample_numpyro",
]
