"""Estimates from exact draws, and their derivatives."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmc
from jmc import Status
from jmc.distributions import Exponential, Laplace, Normal, Uniform

WIDE = Laplace(0.0, 2.0)


def adaptive(key, logdensity, **options):
    return jmc.adaptive_rejection_sample(key, logdensity, num_samples=50, **options)


def rejection(key, logdensity, proposal=WIDE):
    return jmc.rejection_sample(key, logdensity, proposal, num_samples=50, log_bound=2.5)


def restricted(key, mean, edge=-math.inf):
    return jmc.restricted_sample(key, lambda x: x > edge, Normal(mean, 1.0), num_samples=50)


def shifted(mean):
    return lambda x: -((x - mean) ** 2) / 2


def assert_unbiased(estimates, exact):
    estimates = np.asarray(estimates)
    stderr = estimates.std(axis=0) / math.sqrt(len(estimates))
    assert np.all(np.abs(estimates.mean(axis=0) - exact) < 4 * stderr) and np.all(stderr < 0.02)


def test_expectations_of_many_runs_have_the_right_errors_and_flags(key):
    runs = jax.vmap(lambda low: jmc.normal_tail_sample(key, low, num_samples=10_000))(
        np.float32([1, 40, np.nan, 0])
    )
    estimate = runs.expectation(lambda z: {"powers": jnp.stack([z, jnp.log(z - 0.5)]), "far": z > 2})
    exact = stats.truncnorm(1, np.inf)
    assert abs(estimate.value["powers"][0, 0] - exact.mean()) < 4 * estimate.stderr["powers"][0, 0]
    assert abs(estimate.value["far"][0] - exact.sf(2)) < 4 * estimate.stderr["far"][0]
    np.testing.assert_allclose(estimate.stderr["powers"][:2, 0], [0.00446204, 0.00024953], rtol=0.05)
    assert list(estimate.status) == [0, Status.NO_VARIATION, Status.INVALID_PARAMETER, Status.NOT_FINITE]
    assert np.isnan(estimate.value["far"][2])
    assert "INVALID_PARAMETER in 1 of 4 runs" in repr(runs)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sample",
    [lambda key, m: adaptive(key, shifted(m)), lambda key, m: rejection(key, shifted(m))],
    ids=["adaptive", "rejection"],
)
def test_gradients_of_expectations_in_both_modes(key, sample):
    def moments(mean, key):
        return sample(key, mean).expectation(lambda x: jnp.stack([mean * x, x > 1])).value

    def both_modes(key):
        value, linear = jax.linearize(lambda mean: moments(mean, key), 0.5)
        return linear(1.0), jax.linear_transpose(linear, 0.5)(jnp.ones_like(value))[0]

    forward, reverse = jax.jit(jax.vmap(both_modes))(jax.random.split(key, 2000))
    assert_unbiased(forward, [1.0, stats.norm.pdf(0.5)])
    np.testing.assert_allclose(reverse, forward.sum(axis=1), atol=1e-4)


def test_reweighting_and_its_gradient(key):
    """Tilting N(m, 1) by exp(x / 2) gives N(m + 1/2, 1), and multiplies its mass by exp(m / 2 + 1/8)."""

    def tilted(mean):
        draws = jmc.restricted_sample(key, lambda x: x > -9, Normal(mean, 1.0), num_samples=40_000)
        sample = draws.reweight(lambda x: x / 2)
        return jnp.stack([sample.expectation(lambda x: x).value, sample.log_evidence.value])

    value, derivative = jax.jit(lambda mean: jax.jvp(tilted, (mean,), (1.0,)))(1.0)
    np.testing.assert_allclose(value, [1.5, 0.625], atol=4 * 1.3 / 200)
    np.testing.assert_allclose(derivative, [1.0, 0.5], atol=4 * 2.3 / 200)


def test_raw_draws_refuse_differentiation_unless_held_fixed(key):
    with pytest.raises(TypeError, match="stop_gradient"):
        jax.eval_shape(jax.grad(jax.jit(lambda m: adaptive(key, shifted(m)).samples.sum())), 0.5)
    with pytest.raises(TypeError, match="stop_gradient"):
        jax.eval_shape(jax.jacfwd(lambda a: jmc.normal_tail_sample(key, a, num_samples=5).samples), 0.5)

    def fixed(mean):
        draws = jax.lax.stop_gradient(restricted(key, mean)).samples
        return mean * draws.sum(), draws.sum()

    np.testing.assert_allclose(*jax.jit(jax.grad(fixed, has_aux=True))(0.5), rtol=1e-6)


@pytest.mark.parametrize(
    "sample",
    [
        lambda key, a: adaptive(key, shifted(0.0), low=a),
        lambda key, a: rejection(key, lambda x: jnp.where(x > a, -x * x, -jnp.inf)),
        lambda key, a: rejection(key, shifted(0.0), Exponential(1.0, loc=a)),
        lambda key, a: jmc.hit_or_miss(key, jnp.log, 0.0, a, num_samples=5, log_height=0.0),
        lambda key, a: restricted(key, 0.0, a),
        lambda key, a: jmc.normal_tail_sample(key, a, num_samples=5),
    ],
    ids=["bound", "target", "proposal", "box", "region", "tail"],
)
def test_a_moving_edge_is_an_error(key, sample):
    with pytest.raises(TypeError, match="moves an edge"):
        jax.eval_shape(jax.grad(lambda a: sample(key, a).expectation(jnp.sin).value), 0.5)


def test_a_hidden_edge_spoils_only_its_own_derivative(key):
    def mean(high, tilt):
        draws = jmc.rejection_sample(
            key, lambda x: Uniform(0.0, high).log_prob(x) + tilt * x, WIDE, num_samples=10_000, log_bound=2.0
        )
        return draws.expectation(lambda x: x).value

    by_high, by_tilt = jax.jit(jax.grad(mean, argnums=(0, 1)))(1.0, 0.0)
    assert np.isnan(by_high) and abs(by_tilt - 1 / 12) < 4 * math.sqrt(1 / 180) / 100


def test_a_gradient_through_jit_and_vmap_may_close_over_integer_data(key):
    def mean(shift, count):
        def logdensity(x):
            return -0.5 * (x - shift * count) ** 2

        proposal = jmc.distributions.Normal(0.0, 3.0)
        draws = jmc.rejection_sample(key, logdensity, proposal, num_samples=4000, log_bound=2.5)
        return draws.expectation(lambda x: x).value

    counts = np.array([1, 2])
    slopes = jax.jacrev(jax.jit(jax.vmap(mean, (None, 0))))(0.5, counts)
    np.testing.assert_allclose(slopes, counts, rtol=4 * np.sqrt(2 / 4000))
