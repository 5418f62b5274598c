import jax.numpy as jnp
import numpy as np
import pytest

from jmc import Status, mcmc

WIDTHS = np.geomspace(0.01, 10, 8, dtype=np.float32)


def far_normal(x):
    return -0.5 * jnp.sum((x / WIDTHS - 20) ** 2)


def assert_is_right(chains):
    estimate = chains.expectation(lambda x: (x / WIDTHS - 20) ** 2)
    assert estimate.status == 0 and np.all(abs(estimate.value - 1) < 4 * estimate.stderr)


@pytest.mark.slow
def test_many_chains_stop_early_and_their_first_draws_are_right(key):
    chains = mcmc.sample(
        key, mcmc.hmc(far_normal), jnp.zeros(8), num_samples=8, num_chains=1024, num_warmup="auto"
    )
    assert_is_right(chains)
    assert chains.num_warmup <= 200 and chains.num_evaluations > 1024 * chains.num_warmup


@pytest.mark.slow
def test_a_random_walk_goes_on_until_it_has_arrived(key):
    chains = mcmc.sample(key, mcmc.random_walk(far_normal), jnp.zeros(8), num_samples=5000, num_warmup="auto")
    assert_is_right(chains)
    assert chains.num_warmup >= 2500


@pytest.mark.slow
def test_chains_that_never_agree_are_flagged(key):
    kernel = mcmc.random_walk(lambda x: -0.5 * (abs(x) - 50) ** 2, scale=1.0)
    starts = jnp.array([-50.0, 50.0] * 32)
    chains = mcmc.sample(
        key, kernel, starts, num_samples=10, num_chains=64, per_chain=True, num_warmup="auto"
    )
    assert chains.status == Status.NOT_MIXED


def test_another_word_is_refused(key):
    with pytest.raises(ValueError, match='whole number, or "auto"'):
        mcmc.sample(key, mcmc.random_walk(far_normal), jnp.zeros(8), num_samples=1, num_warmup="automatic")
