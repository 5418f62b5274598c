"""Tests and confidence sets by simulation."""

from jmc.significance.inversion import confidence_interval, confidence_region
from jmc.significance.p_values import Significance, monte_carlo_test
from jmc.significance.rates import power

__all__ = ["Significance", "confidence_interval", "confidence_region", "monte_carlo_test", "power"]
