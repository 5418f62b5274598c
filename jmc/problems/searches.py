"""What a search over many runs reports: the best value, how often it was found, and how long that takes."""

import collections
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

Exact = int | Fraction


def exact_dot(weights: NDArray[Any], multipliers: NDArray[Any]) -> Exact:
    """The sum of the products, with no rounding or overflow. A float stands for its shortest decimal."""
    if weights.dtype.kind == multipliers.dtype.kind == "i":
        fits = np.sum(abs(weights.astype(float) * multipliers)) < 2**62
        return int(
            np.dot(weights, multipliers)
            if fits
            else np.dot(weights.astype(object), multipliers.astype(object))
        )
    is_used = multipliers != 0
    pairs = collections.Counter(zip(weights[is_used].tolist(), multipliers[is_used].tolist(), strict=True))
    return sum(count * Fraction(repr(a)) * Fraction(repr(b)) for (a, b), count in pairs.items())


def best_of(
    positions: NDArray[Any], estimates: NDArray[Any], value_of: Callable[[NDArray[Any]], Exact], slack: float
) -> tuple[Exact, NDArray[np.intp]] | None:
    """The lowest exact value and the runs that have it, or None if every run failed.

    Only runs whose rounded `estimates` are within `slack` of the lowest need to be computed exactly.
    """
    if np.isnan(estimates := estimates.astype(float)).all():
        return None
    runs = np.flatnonzero(estimates <= np.nanmin(estimates) + slack)
    distinct, which = np.unique(positions[runs], axis=0, return_inverse=True)
    values = [value_of(position) for position in distinct]
    lowest = min(values)
    return lowest, runs[np.array([value == lowest for value in values])[which.ravel()]]


def verdict(
    name: str, value: Exact, num_found: int, num_runs: int, seconds_per_run: float | None
) -> list[str]:
    """Two lines. The time to solution is that of enough runs for one to succeed with probability 0.99."""
    needed = 1 if num_found == num_runs else math.ceil(math.log(0.01) / math.log1p(-num_found / num_runs))
    time = "" if seconds_per_run is None else f", or {needed * seconds_per_run:.2g} s at this speed"
    doubt = "; so few found it that a better one may exist" if num_found < min(3, num_runs) else ""
    shown = str(int(value)) if value == int(value) else repr(float(value))
    return [
        f"{name} {shown}, checked in exact arithmetic, found by {num_found:,} of {num_runs:,} runs",
        f"time to find it with 99% probability: {needed:,} run{'s' * (needed > 1)}{time}{doubt}",
    ]


def listed(numbers: NDArray[Any]) -> str:
    """Up to 200 numbers, and a word on where the rest are."""
    rest = (
        f' ... and {len(numbers) - 200:,} more; see "position" in the stored runs'
        if len(numbers) > 200
        else ""
    )
    return (" ".join(map(str, numbers[:200])) or "none") + rest
