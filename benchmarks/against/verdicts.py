"""Decide from noisy times whether the checkout is slower than the commit."""

import dataclasses
import statistics
from collections.abc import Callable

LIMIT = 1.15  # a task is slower if the checkout takes more than this many times as long
SUSPECT = 1.10  # lower than the limit, since noise can also hide a slowdown
MEASUREMENTS_OF_A_SUSPECT = 3
MEASUREMENTS_IF_THEY_DISAGREE = 5


@dataclasses.dataclass(frozen=True)
class Times:
    """The seconds that the commit and the checkout took for the same work, one just after the other."""

    old: float
    new: float

    @property
    def ratio(self) -> float:
        return self.new / self.old


@dataclasses.dataclass(frozen=True)
class Measurement:
    """What one pair of fresh processes took for a task."""

    first_call: Times
    turns: list[Times]


def median(pairs: list[Times]) -> Times:
    """The pair with the median ratio. A spell of load slows both times of a pair, and so cancels in it."""
    middle = statistics.median_low(pair.ratio for pair in pairs)
    return next(pair for pair in pairs if pair.ratio == middle)


def columns(measurements: list[Measurement]) -> dict[str, list[Times]]:
    """For first calls and for later ones, a pair of times from each measurement."""
    return {
        "first call": [each.first_call for each in measurements],
        "later calls": [median(each.turns) for each in measurements],
    }


def measurements_needed(pairs: list[Times]) -> int:
    """How many measurements a column needs, given the pairs that it has so far."""
    if all(pair.ratio <= SUSPECT for pair in pairs):
        return 1
    is_over_limit = [pair.ratio > LIMIT for pair in pairs]
    they_disagree = any(is_over_limit) and not all(is_over_limit)
    return MEASUREMENTS_IF_THEY_DISAGREE if they_disagree else MEASUREMENTS_OF_A_SUSPECT


def settle(measure: Callable[[], Measurement]) -> dict[str, Times]:
    """Measure a task as often as it needs, and return the median pair of times for each column."""
    measurements = [measure()]
    while len(measurements) < max(map(measurements_needed, columns(measurements).values())):
        measurements.append(measure())
    return {column: median(pairs) for column, pairs in columns(measurements).items()}


def slower_columns(times: dict[str, Times]) -> list[str]:
    return [column for column, pair in times.items() if pair.ratio > LIMIT]
