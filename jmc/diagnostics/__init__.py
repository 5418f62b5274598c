"""Checks on chains, weights and generators. All work under `jit` and `vmap`."""

from jmc.diagnostics.chains import autocorrelation, ess, mcse, nested_rhat, rhat
from jmc.diagnostics.generators import ks_test, serial_correlation
from jmc.diagnostics.pareto import pareto_k

__all__ = [
    "autocorrelation",
    "ess",
    "ks_test",
    "mcse",
    "nested_rhat",
    "pareto_k",
    "rhat",
    "serial_correlation",
]
