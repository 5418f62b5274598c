"""The quick form of `python -m benchmarks.calibration`: fewer trials and repeats, and a fixed seed."""

import math

import pytest

from benchmarks.calibration import all_trials
from benchmarks.calibration.trial import COVERAGE, MAX_FALSE_ALARMS, MIN_DETECTION, rates

REPEATS = 400


def slack(rate):
    """Two standard errors of a rate that is measured from so few repeats."""
    return 2 * math.sqrt(rate * (1 - rate) / REPEATS)


@pytest.mark.parametrize(
    "trial", [trial for trial in all_trials() if trial.quick], ids=lambda trial: trial.name
)
@pytest.mark.heavy
@pytest.mark.slow
def test_rates(trial):
    coverage, flagged = rates(trial, REPEATS)
    if not trial.sound:
        assert flagged > MIN_DETECTION - slack(MIN_DETECTION)
        return
    assert flagged < MAX_FALSE_ALARMS + slack(MAX_FALSE_ALARMS)
    if coverage is not None:
        assert COVERAGE[0] - slack(COVERAGE[0]) < coverage < COVERAGE[1] + slack(COVERAGE[1])
