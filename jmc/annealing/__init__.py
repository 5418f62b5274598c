"""Simulated annealing."""

from jmc.annealing.results import Optimum
from jmc.annealing.search import anneal
from jmc.annealing.selection import select_variables

__all__ = ["Optimum", "anneal", "select_variables"]
