"""Integration by plain Monte Carlo and its variance reductions."""

from jmc.integration.box import integrate, midpoint
from jmc.integration.expectations import expectation, rao_blackwell
from jmc.integration.sequential import expectation_until, running_expectation

__all__ = [
    "expectation",
    "expectation_until",
    "integrate",
    "midpoint",
    "rao_blackwell",
    "running_expectation",
]
