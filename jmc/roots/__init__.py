"""Stochastic approximation, and its two classical uses."""

from jmc.roots.approximation import robbins_monro
from jmc.roots.em import saem
from jmc.roots.masses import samc
from jmc.roots.results import Root

__all__ = ["Root", "robbins_monro", "saem", "samc"]
