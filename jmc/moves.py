"""Moves for `jmc.anneal`. Each is symmetric, and can also be called as `move(key, position)`."""

from jmc.annealing.moves import flip_bit, gaussian, two_opt

__all__ = ["flip_bit", "gaussian", "two_opt"]
