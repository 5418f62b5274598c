"""Spin models: ground states by annealing, and Boltzmann's law by population annealing."""

from jmc.ising.annealing import anneal
from jmc.ising.model import Model, from_qubo
from jmc.ising.population_annealing import sample

__all__ = ["Model", "anneal", "from_qubo", "sample"]
