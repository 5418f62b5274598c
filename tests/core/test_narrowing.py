"""NumPy's float64 is centred before it becomes float32, wherever an offset does not matter."""

import numpy as np
import pytest

import jmc
from jmc import diagnostics

Z = np.random.default_rng(0).normal(size=(4, 500))


@pytest.mark.parametrize("statistic", [diagnostics.rhat, diagnostics.ess, diagnostics.mcse])
def test_diagnostics_of_chains(statistic):
    chains = 0.02 * Z + np.array([[0.08], [0], [0], [0]])
    for form in (lambda x: x, np.ndarray.tolist):
        np.testing.assert_allclose(
            statistic(form(2459000.5 + chains)), statistic(np.float32(chains)), rtol=1e-3
        )


def test_serial_correlation():
    walk = 0.01 * np.cumsum(Z[0])
    far, near = (diagnostics.serial_correlation(offset + walk).statistic for offset in (1e9, 0))
    np.testing.assert_allclose(far, near, rtol=1e-4)


@pytest.mark.slow
def test_log_weights():
    x = Z.ravel()
    log_weights = np.where(x > -3, -((x - 1) ** 2) / 4, -np.inf)
    far, near = (jmc.WeightedSample(x, log_weights + offset) for offset in (-1e8, 0))
    mean = far.expectation(lambda x: x)
    assert abs(mean.value - 1 / 3) < 4 * mean.stderr
    np.testing.assert_allclose(
        [mean.value, far.ess], [near.expectation(lambda x: x).value, near.ess], rtol=1e-4
    )
    np.testing.assert_allclose(diagnostics.pareto_k(log_weights - 1e8), near.pareto_k, rtol=1e-2)
    evidence = far.log_evidence
    assert abs(float(evidence.value) + 1e8 - float(near.log_evidence.value)) < evidence.stderr < 8
    assert far.expectation(lambda x: x * x, self_normalize=False).status != 0
