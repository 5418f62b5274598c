"""Stochastic approximation."""
