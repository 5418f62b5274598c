"""Monte Carlo for JAX. Every sampler is a pure function of an explicit PRNG key."""

from jmc.core.batching import replicate
from jmc.core.results import Estimate
from jmc.core.status import SamplingError, Status, check

__version__ = "0.1.0"

__all__ = [
    "Estimate",
    "SamplingError",
    "Status",
    "check",
    "replicate",
]
