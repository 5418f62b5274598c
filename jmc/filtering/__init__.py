"""State-space models: particle filters with error bars and gradients, and a smoother."""

from jmc.filtering.model import Model
from jmc.filtering.particle_filter import particle_filter
from jmc.filtering.particle_smoother import particle_smoother
from jmc.filtering.results import Filtered

__all__ = ["Filtered", "Model", "particle_filter", "particle_smoother"]
