"""The quick form of `python -m benchmarks.calibration`: fewer trials and repeats, and a fixed seed."""

import math

import jax
import jax.numpy as jnp
import pytest

import jmc
from benchmarks.calibration import all_trials
from benchmarks.calibration.trial import COVERAGE, MAX_FALSE_ALARMS, MIN_DETECTION, Trial, rates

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
    coverage, unflagged_coverage, flagged = rates(trial, REPEATS)
    if not trial.sound:
        assert flagged > MIN_DETECTION - slack(MIN_DETECTION)
        return
    assert flagged < MAX_FALSE_ALARMS + slack(MAX_FALSE_ALARMS)
    if coverage is not None:
        for rate in (coverage, unflagged_coverage):
            assert COVERAGE[0] - slack(COVERAGE[0]) < rate < COVERAGE[1] + slack(COVERAGE[1])


def test_flagged_runs_do_not_count_towards_the_unflagged_coverage():
    def run(key):  # it covers exactly when it is flagged
        is_flagged = jax.random.bernoulli(key)
        value, one = jnp.where(is_flagged, 0.0, 9.0), jnp.ones(())
        return jmc.Estimate(value, one, jnp.int32(1), one, 8 * is_flagged)

    found = rates(Trial("misleading", run, 0.0), 50)
    assert found.unflagged_coverage == 0 < found.coverage == found.flagged
