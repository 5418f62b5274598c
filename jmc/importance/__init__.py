"""Importance sampling, and ways to find a proposal for it."""

from jmc.importance.fitting import fit_proposal
from jmc.importance.laplace import laplace_proposal
from jmc.importance.proposals import defensive_mixture
from jmc.importance.refitting import refit_proposal
from jmc.importance.sampling import importance_expectation, importance_sample
from jmc.importance.weighted import WeightedSample

__all__ = [
    "WeightedSample",
    "defensive_mixture",
    "fit_proposal",
    "importance_expectation",
    "importance_sample",
    "laplace_proposal",
    "refit_proposal",
]
