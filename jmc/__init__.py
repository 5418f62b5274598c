"""Monte Carlo for JAX. Every sampler is a pure function of an explicit PRNG key."""

import importlib
from typing import TYPE_CHECKING

from jmc import diagnostics, distributions, lcg, mcmc, moves, schedules, transforms
from jmc.annealing import Optimum, anneal, select_variables
from jmc.core.batching import replicate
from jmc.core.results import Estimate
from jmc.core.status import SamplingError, Status, check
from jmc.exact import (
    Draws,
    adaptive_rejection_sample,
    hit_or_miss,
    normal_tail_sample,
    rejection_sample,
    restricted_sample,
)
from jmc.importance import (
    WeightedSample,
    defensive_mixture,
    fit_proposal,
    importance_expectation,
    importance_sample,
    laplace_proposal,
    refit_proposal,
)
from jmc.integration import (
    expectation,
    expectation_until,
    integrate,
    midpoint,
    rao_blackwell,
    running_expectation,
)
from jmc.mcmc import Chains
from jmc.roots import Root, robbins_monro, saem, samc
from jmc.significance import Significance, confidence_interval, confidence_region, monte_carlo_test, power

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
    "check",
    "confidence_interval",
    "confidence_region",
    "defensive_mixture",
    "diagnostics",
    "distributions",
    "expectation",
    "expectation_until",
    "fit_proposal",
    "hit_or_miss",
    "importance_expectation",
    "importance_sample",
    "integrate",
    "laplace_proposal",
    "lcg",
    "load",
    "mcmc",
    "midpoint",
    "monte_carlo_test",
    "moves",
    "normal_tail_sample",
    "power",
    "problems",
    "rao_blackwell",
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
    "transforms",
]
