"""Repeats every method on problems with known answers, to see whether its error bars and flags hold."""

import pkgutil
import runpy

from benchmarks.calibration.trial import Trial


def all_trials() -> list[Trial]:
    """Every trial, built afresh, as its distributions and arrays keep the precision that is in force now."""
    names = [
        module.name for module in pkgutil.iter_modules(__path__) if module.name not in ("__main__", "trial")
    ]
    modules = [runpy.run_module(f"{__name__}.{name}") for name in names]
    return [trial for module in modules for trial in module.get("TRIALS", ())]
