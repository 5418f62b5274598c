"""Exact draws by rejection."""

from jmc.exact.adaptive import adaptive_rejection_sample
from jmc.exact.draws import Draws
from jmc.exact.regions import hit_or_miss, normal_tail_sample, restricted_sample
from jmc.exact.rejection import rejection_sample

__all__ = [
    "Draws",
    "adaptive_rejection_sample",
    "hit_or_miss",
    "normal_tail_sample",
    "rejection_sample",
    "restricted_sample",
]
