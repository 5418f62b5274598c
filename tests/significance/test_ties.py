"""A test keeps its level at any offset and scale, or says that it cannot tell."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

import jmc

STEPS = np.array([3, 2, 3, 1, 2, 3, 1, 2, 0, 1, 2, 1])
EXACT = 31 / 924


def permutation_test(key, data, statistic_fn=lambda x: x[:6].mean() - x[6:].mean()):
    return jmc.monte_carlo_test(
        key, statistic_fn, lambda key: jax.random.permutation(key, data), data, num_samples=20_000
    )


@pytest.mark.slow
def test_ties_count_at_any_offset_and_scale_or_the_test_is_flagged(key, dtype):
    run = jax.jit(permutation_test)
    for offset, step in [(0, 0.1), (293.1, 0.1), (-1013.3, 0.1), (2.931e-18, 1e-21), (2.931e22, 1e19)]:
        found = run(key, np.asarray(offset + step * STEPS, dtype))
        assert found.status == 0 and abs(found.p_value - EXACT) < 4 * found.stderr
    for offset in 10.0 ** np.arange(3, 17, 0.25):
        data = np.asarray(offset + 0.1 * STEPS, dtype)
        found = run(key, data)
        is_right = abs(found.p_value - EXACT) < 4 * found.stderr
        assert is_right or found.status == jmc.Status.INACCURATE or found.p_value == 1, offset


def test_a_rank_statistic_of_tied_data_has_no_tolerance(key):
    def pairs(x):
        return jnp.sum((x[:6, None] > x[None, 6:]) + 0.5 * (x[:6, None] == x[None, 6:]))

    far, near = (permutation_test(key, np.float32(offset + STEPS), pairs) for offset in (1e6, 0))
    assert far.p_value == near.p_value and far.status == 0


@pytest.mark.slow
def test_a_probability_as_the_statistic(key):
    """The log of the probability ranks the tables in the same way, and spans no decades."""
    observed = np.array([18, 18, *[3] * 8, *[4] * 10])

    def log_probability(counts):
        return gammaln(101.0) - jnp.sum(gammaln(counts + 1.0)) - 100 * np.log(20)

    def simulate(key):
        return jnp.bincount(jax.random.randint(key, (100,), 0, 20), length=20)

    plain, logged = (
        jmc.monte_carlo_test(key, fn, simulate, observed, num_samples=20_000, tail="lower")
        for fn in (lambda counts: jnp.exp(log_probability(counts)), log_probability)
    )
    assert plain.p_value == logged.p_value < 5e-4 and plain.status == 0


@pytest.mark.slow
def test_a_confidence_interval_counts_ties_at_an_offset(key):
    """Clopper and Pearson's interval for 3 in 10, from readings of 293.1 and 293.2."""

    def simulate(key, p):
        return 293.1 + 0.1 * jax.random.bernoulli(key, p, (10,))

    observed = 293.1 + 0.1 * (np.arange(10) < 3)
    found = jmc.confidence_interval(
        key, lambda x: jnp.mean(x) - 293.1, simulate, observed, 0.3, num_steps=40_000, low=0.0, high=1.0
    )
    assert found.status == 0 and np.all(abs(found.value - np.array([0.06674, 0.65245])) < 4 * found.stderr)


def test_observed_and_simulated_dicts_reach_the_statistic_alike(key):
    def simulate(key):
        return {"b": 10 + jax.random.normal(key), "a": jax.random.normal(key)}

    found = jmc.monte_carlo_test(
        key, lambda data: next(iter(data.values())), simulate, {"b": 10.0, "a": 0.0}, num_samples=999
    )
    assert abs(found.p_value - 0.5) < 4 * found.stderr


def test_a_boolean_statistic(key):
    found = jmc.monte_carlo_test(key, lambda x: x > 0, jax.random.normal, 1.0, num_samples=999)
    assert abs(found.p_value - 0.5) < 4 * found.stderr
