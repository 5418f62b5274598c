"""Moves for `anneal`, `samc` and `mcmc.metropolis`. Each can be called as `move(key, x)`."""

from jmc.moves.assignments import swap
from jmc.moves.bits import flip_bit
from jmc.moves.floats import gaussian
from jmc.moves.tours import two_opt

__all__ = ["flip_bit", "gaussian", "swap", "two_opt"]
