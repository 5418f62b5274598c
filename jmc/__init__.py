"""Monte Carlo for JAX. Every sampler is a pure function of an explicit PRNG key."""

import importlib
from typing import TYPE_CHECKING

from jmc import (
    diagnostics,
    distributions,
    extend,
    filtering,
    ising,
    lcg,
    mcmc,
    moves,
    schedules,
    supports,
    transforms,
)
from jmc.annealing.results import Optimum
from jmc.annealing.simulated_annealing import anneal
from jmc.annealing.variable_selection import select_variables
from jmc.core.results import Estimate
from jmc.core.status import SamplingError, Status, check
from jmc.exact.adaptive_rejection import adaptive_rejection_sample
from jmc.exact.draws import Draws
from jmc.exact.regions import hit_or_miss, normal_tail_sample, restricted_sample
from jmc.exact.rejection import rejection_sample
from jmc.execution.batching import replicate
from jmc.importance.evidence_bound import evidence_bound
from jmc.importance.importance_sampling import importance_expectation, importance_sample
from jmc.importance.laplace import laplace_proposal
from jmc.importance.population_monte_carlo import refit_proposal
from jmc.importance.proposals import defensive_mixture
from jmc.importance.variance_minimization import fit_proposal
from jmc.importance.weighted_sample import WeightedSample
from jmc.integration.box import integrate, midpoint
from jmc.integration.derivative import derivative
from jmc.integration.expectations import expectation, rao_blackwell
from jmc.integration.quantile import quantile
from jmc.integration.sequential import expectation_until, running_expectation
from jmc.mcmc import Chains
from jmc.mcmc.bridge_sampling import bridge_sampling
from jmc.rare.rare_event import rare_event
from jmc.roots.results import Root
from jmc.roots.robbins_monro import robbins_monro
from jmc.roots.saem import saem
from jmc.roots.samc import samc
from jmc.significance.confidence_sets import confidence_interval, confidence_region
from jmc.significance.monte_carlo_test import Significance, monte_carlo_test
from jmc.significance.power import power
from jmc.tempering.parallel_tempering import parallel_tempering
from jmc.tempering.smc import smc

if TYPE_CHECKING:
    from jmc import plot as plot
    from jmc import problems
    from jmc.experiments import load
else:

    def __getattr__(name: str) -> object:
        """Import on first use what needs more than JAX, or is slow to load."""
        if name == "load":
            return importlib.import_module("jmc.experiments").load
        if name in ("plot", "problems"):
            return importlib.import_module(f"jmc.{name}")
        raise AttributeError(f"module 'jmc' has no attribute {name!r}")


__version__ = "0.1.0"

__all__ = [
    "Chains",
    "Draws",
    "Estimate",
    "Optimum",
    "Root",
    "SamplingError",
    "Significance",
    "Status",
    "WeightedSample",
    "adaptive_rejection_sample",
    "anneal",
    "bridge_sampling",
    "check",
    "confidence_interval",
    "confidence_region",
    "defensive_mixture",
    "derivative",
    "diagnostics",
    "distributions",
    "evidence_bound",
    "expectation",
    "expectation_until",
    "extend",
    "filtering",
    "fit_proposal",
    "hit_or_miss",
    "importance_expectation",
    "importance_sample",
    "integrate",
    "ising",
    "laplace_proposal",
    "lcg",
    "load",
    "mcmc",
    "midpoint",
    "monte_carlo_test",
    "moves",
    "normal_tail_sample",
    "parallel_tempering",
    "power",
    "problems",
    "quantile",
    "rao_blackwell",
    "rare_event",
    "refit_proposal",
    "rejection_sample",
    "replicate",
    "restricted_sample",
    "robbins_monro",
    "running_expectation",
    "saem",
    "samc",
    "schedules",
    "select_variables",
    "smc",
    "supports",
    "transforms",
]
