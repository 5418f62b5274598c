"""Repeats every method on problems with known answers, to see whether its error bars and flags hold."""

import importlib
import pkgutil

from benchmarks.calibration.trial import Trial


def all_trials() -> list[Trial]:
    names = [module.name for module in pkgutil.iter_modules(__path__) if module.name != "__main__"]
    modules = [importlib.import_module(f"{__name__}.{name}") for name in names]
    return [trial for module in modules for trial in getattr(module, "TRIALS", ())]
