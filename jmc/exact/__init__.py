"""Exact draws by rejection."""

from jmc.exact.adaptive import adaptive_rejection_sample
from jmc.exact.draws import Draws

__all__ = ["Draws", "adaptive_rejection_sample"]
