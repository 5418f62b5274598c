"""Gradients in hundreds of parameters, where a difference in each would cost too much."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jmc
from jmc.distributions import Normal, from_simulator

pytestmark = [pytest.mark.slow, pytest.mark.heavy]

RANDOM = np.random.default_rng(0)
WEIGHTS = {"first": RANDOM.normal(0, 0.5, (5, 40)), "last": RANDOM.normal(0, 0.3, 40)}


def network(weights, x):
    return jnp.tanh(x @ weights["first"]) @ weights["last"]


def chance(key, weights):
    return jmc.expectation(
        key, lambda z: network(weights, z[1:]) > z[0] + 1, Normal(jnp.zeros(6)), num_samples=2**14
    )


def assert_calibrated(found, answer, largest_error):
    """With 11 degrees of freedom, 7.6% of the entries are over two errors off."""
    value, stderr, answer = (jax.flatten_util.ravel_pytree(x)[0] for x in (found.value, found.stderr, answer))
    assert found.status == 0 and np.mean(abs(value - answer) > 2 * stderr) < 0.25
    assert np.linalg.norm(value - answer) < largest_error * np.linalg.norm(answer)


@pytest.mark.thorough
def test_a_network_feeds_a_threshold(key):
    inputs = RANDOM.normal(size=(10**6, 5))
    smoothed = jax.grad(lambda weights: jnp.mean(jax.scipy.special.ndtr(network(weights, inputs) - 1)))
    assert_calibrated(jmc.derivative(key, chance, WEIGHTS), smoothed(WEIGHTS), 0.15)


@pytest.mark.thorough
def test_each_of_many_thresholds_has_its_own_event(key):
    levels = np.linspace(-1, 1, 50)

    def count(key, levels):
        events = from_simulator(lambda key: jnp.maximum(jax.random.normal(key, (50,)) - levels, 0) > 0)
        return jmc.expectation(key, jnp.sum, events, num_samples=2**13)

    assert_calibrated(jmc.derivative(key, count, levels), -norm.pdf(levels), 0.1)


def test_a_continuous_function_that_is_not_proved_so_keeps_nearly_its_pathwise_gradient(key):
    def huber(x):
        return jnp.sum(jnp.where(abs(x) < 1, x**2 / 2, abs(x) - 0.5))

    def gradient(loss):
        def risk(centres):
            return jmc.expectation(
                key, lambda z: loss(z - centres), Normal(jnp.zeros(300)), num_samples=2000
            ).value

        return jax.jit(jax.grad(risk))(jnp.linspace(-2, 2, 300))

    np.testing.assert_allclose(gradient(huber), gradient(jmc.extend.continuous(huber)), atol=0.02)


def test_a_gradient_that_differences_contradict_is_flagged(key):
    def estimate(key, t):
        return jmc.expectation(
            key, lambda z: z + t.sum() + jax.lax.stop_gradient(t).sum(), Normal(), num_samples=99
        )

    found = jmc.derivative(key, estimate, np.ones(20))
    assert found.status == jmc.Status.INACCURATE and "method='differences'" in repr(found)
    np.testing.assert_allclose(
        jmc.derivative(key, estimate, np.ones(20), method="differences").value, 2, rtol=1e-3
    )


def test_where_autodiff_is_refused_each_parameter_gets_differences(key):
    def estimate(key, t):
        return jmc.expectation_until(key, lambda z: z + t @ t, Normal(), stderr=1.0, max_samples=64)

    at = np.arange(1.0, 10.0)
    np.testing.assert_allclose(jmc.derivative(key, estimate, at).value, 2 * at, rtol=1e-2)
    with pytest.raises(TypeError, match="expectation_until has no derivative"):
        jmc.derivative(key, estimate, at, method="autodiff")
