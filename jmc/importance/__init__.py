"""Importance sampling."""

from jmc.importance.sampling import importance_expectation, importance_sample
from jmc.importance.weighted import WeightedSample

__all__ = ["WeightedSample", "importance_expectation", "importance_sample"]
