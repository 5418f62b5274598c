import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmc
from jmc import Status
from jmc.distributions import Normal, Poisson

NORMAL = Normal(0.0, 1.0)


def test_values_and_errors_match_theory_for_each_level_and_output(key, dtype):
    q, n = np.array([0.01, 0.5, 0.9]), 100_000
    estimate = jmc.quantile(key, lambda z: {"z": jnp.array([z, 2 * z])}, Normal(), q, num_samples=n)
    exact = stats.norm.ppf(q)[:, None] * [1, 2]
    error = (np.sqrt(q * (1 - q) / n) / stats.norm.pdf(stats.norm.ppf(q)))[:, None] * [1, 2]
    assert not estimate.status and estimate.value["z"].dtype == dtype
    assert np.all(abs(estimate.value["z"] - exact) < 4 * error)
    np.testing.assert_allclose(estimate.stderr["z"], error, rtol=0.3)


@pytest.mark.slow
def test_intervals_cover_at_the_edge_of_an_atom(key):
    q = stats.poisson.cdf(4, 3) - 0.002
    low, high = jmc.replicate(
        lambda key: jmc.quantile(key, lambda k: k, Poisson(3.0), q, num_samples=2000).interval(), key, 300
    )
    assert np.mean((low <= 4) & (high >= 4)) > 0.93


def test_too_few_draws_beyond_and_nan_are_flagged(key):
    assert jmc.quantile(key, abs, NORMAL, 0.999, num_samples=1000).status == Status.LOW_ESS
    broken = jmc.quantile(key, jnp.log, NORMAL, 0.1, num_samples=1000)
    assert broken.status & Status.NOT_FINITE and np.isnan(broken.value)
    with pytest.raises(ValueError, match="q must lie"):
        jmc.quantile(key, abs, NORMAL, 95, num_samples=1000)


@pytest.mark.slow
def test_the_derivative_is_right_or_refused(key):
    def value(scale, fn=jnp.sum):
        return jmc.quantile(key, fn, Normal(0.0, jnp.array([scale, 1.0])), 0.95, num_samples=200_000).value

    assert float(jax.grad(value)(1.0)) == pytest.approx(1.644854 / np.sqrt(2), abs=4 * 0.71 / np.sqrt(1200))
    with pytest.raises(TypeError, match="second derivative"):
        jax.make_jaxpr(jax.grad(jax.grad(value)))(1.0)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["weights", "chains"])
def test_a_weighted_samples_intervals_cover(key, source):
    def run(key):
        if source == "weights":
            sample = jmc.importance_sample(key, NORMAL.log_prob, Normal(1.0, 2.0), num_samples=1000)
        else:
            kernel = jmc.mcmc.random_walk(NORMAL.log_prob, 1.0)
            sample = jmc.mcmc.sample(key, kernel, 0.0, num_samples=1000, num_warmup=50).reweight(
                lambda x: 0 * x
            )
        estimate = sample.quantile_estimate(0.9)
        return *estimate.interval(), estimate.value - sample.quantile(0.9)

    low, high, gaps = jmc.replicate(run, key, 500)
    assert 0.92 < np.mean((low < 1.281552) & (high > 1.281552)) < 0.98 and not np.any(gaps)


def test_a_level_on_a_step_of_the_weights_gives_the_value_below(dtype):
    counts = np.random.default_rng(0).integers(1, 5, (300, 3)) * np.repeat([1, 1000, 10**6], 100)[:, None]
    counts[0] = 1, 2, 3
    steps = np.cumsum(counts, axis=1)[:, :2] / counts.sum(axis=1, keepdims=True)

    def quantiles(counts, q):
        return jmc.WeightedSample(jnp.array([1.0, 2.0, 3.0]), jnp.log(counts)).quantile(q)

    found = jax.jit(jax.vmap(quantiles))(counts.astype(dtype), np.hstack([steps, steps + 1e-5]).astype(dtype))
    assert np.all(found == np.array([[1, 2, 2, 3]]))


def test_a_quantile_of_integers_that_floats_cannot_hold_is_flagged(key):
    coin = jmc.distributions.from_simulator(lambda key: jax.random.bernoulli(key, 0.9))
    median = jax.jit(lambda offset: jmc.quantile(key, lambda k: offset + k, coin, 0.5, num_samples=100))
    assert median(16_000_000).value == 16_000_001 and not median(16_000_000).status
    assert median(100_000_001).status == Status.INACCURATE


@pytest.mark.slow
def test_the_draws_at_a_nearby_cap_do_not_enter_the_derivative(key):
    def level(cap):
        return jmc.quantile(
            key, lambda z: jnp.minimum(z, cap), jmc.distributions.Normal(), 0.99, num_samples=50_000
        ).value

    slopes = jax.vmap(jax.grad(level))(level(9.0) + jnp.array([0.03, -0.03]))
    assert slopes.tolist() == pytest.approx([0, 1], abs=1e-5)
