import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmc
from jmc.distributions import Binomial
from jmc.distributions.binomial import _proposal


@pytest.mark.slow
def test_the_hat_of_the_rejection_sampler_is_above_the_probabilities(x64):
    means, q = np.meshgrid(
        np.r_[np.arange(10, 40, 0.31), 1e2, 1e3, 1e6], np.r_[1e-9, np.linspace(0.05, 0.5, 10)]
    )
    u = np.linspace(-0.5, 0.5, 4001)[1:-1, None, None]
    _, log_pmf, hat = jax.jit(_proposal)(u, np.ceil(means / q)[None], q[None])
    assert 0.98 < np.max(np.exp(log_pmf) / hat) <= 1


@pytest.mark.parametrize("impl", ["threefry2x32", pytest.param("rbg", marks=pytest.mark.slow)])
def test_counts_beyond_float32_are_exact_and_certain_ones_are_certain(impl):
    dist = Binomial([0, 7, 7, 2**30 + 1, 2**30 + 1], [0.3, 0.0, 1.0, 1.0, 0.5])
    draws = np.asarray(dist.sample(jax.random.key(0, impl=impl), 4000))
    assert np.all(draws[:, :4] == [0, 0, 7, 2**30 + 1])
    assert stats.kstest(draws[:, 4], stats.norm(2**29 + 0.5, 2**14).cdf).pvalue > 1e-3
    assert abs(np.mean(draws[:, 4] % 2) - 0.5) < 0.04
    np.testing.assert_array_equal(dist.log_prob(draws[0])[:4], 0)
    np.testing.assert_array_equal(dist.log_prob(draws[0] - 1)[:4], -np.inf)


@pytest.mark.sweep
@pytest.mark.slow
@pytest.mark.parametrize("p", [0.0, 1e-9, 0.3, 1.0])
def test_the_derivative_of_a_mean_sees_an_outcome_that_no_draw_has(key, p):
    slope = jax.grad(lambda p: jmc.expectation(key, lambda k: k, Binomial(5, p), num_samples=40_000).value)
    assert slope(jnp.float32(p)) == pytest.approx(5, rel=0.05)
