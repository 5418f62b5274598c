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


def __getattr__(name: str) -> object:
    """Find a public name in the family of methods that defines it."""
    import importlib.util

    if name == "load":
        return importlib.import_module("jmc.experiments").load
    if importlib.util.find_spec(f"jmc.{name}"):
        return importlib.import_module(f"jmc.{name}")
    for family in ("exact", "integration", "importance", "roots", "annealing", "significance"):
        module = importlib.import_module(f"jmc.{family}")
        if name in getattr(module, "__all__", ()):
            return getattr(module, name)
    raise AttributeError(f"module 'jmc' has no attribute {name!r}")
