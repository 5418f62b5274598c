import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmc
from jmc import Status, mcmc
from tests.filtering.series import LINEAR, assert_covers, exact, linear


@pytest.mark.slow
def test_draws_are_exact_though_the_noise_depends_on_the_position_and_an_estimate_may_be_zero(key):
    def log_estimate(key, x):
        noise, (normal_key, zero_key) = 1.3 * jnp.tanh(x), jax.random.split(key)
        is_zero = jax.random.uniform(zero_key) < jnp.tanh(x) / 2
        value = -x + noise * jax.random.normal(normal_key) - noise**2 / 2 - jnp.log1p(-jnp.tanh(x) / 2)
        return jnp.where(is_zero, -jnp.inf, value)

    kernel = mcmc.pseudo_marginal(log_estimate, support=jmc.supports.positive)
    chains = mcmc.sample(key, kernel, 3.0, num_samples=2000, num_chains=32)
    assert_covers(chains.expectation(), 1.0)

    later = mcmc.sample(jax.random.key(1), kernel, chains.state, num_samples=1, num_warmup=0)
    has_stayed = later.samples[:, 0] == chains.state.position
    assert has_stayed.any() and np.all((later.logdensity[:, 0] == chains.state.logdensity)[has_stayed])


@pytest.mark.thorough
def test_the_scale_is_tuned_at_any_noise_and_too_much_noise_is_flagged_with_a_factor(key):
    def run(noise):
        kernel = mcmc.pseudo_marginal(lambda key, x: -0.5 * (x / 100) ** 2 + noise * jax.random.normal(key))
        return mcmc.sample(key, kernel, 0.0, num_samples=100, num_chains=64)

    runs = jax.vmap(run)(jnp.array([0.0, 1.0, 3.0]))
    assert runs.status.tolist() == [0, 0, Status.TOO_NOISY]
    np.testing.assert_allclose(runs.noise_variance, [0, 1, 9], rtol=0.25)
    assert np.all((runs.state.scale > 150) & (runs.state.scale < 500))
    noisy = jax.tree.map(lambda leaf: leaf[2], runs)
    with pytest.raises(
        jmc.SamplingError, match=f"about {np.ceil(noisy.noise_variance):.0f} times as many particles"
    ):
        jmc.check(noisy)


@pytest.mark.thorough
@pytest.mark.heavy
def test_particle_mcmc_gives_the_posterior_of_kalmans_likelihood(key):
    def log_estimate(key, a):
        filtered = jmc.filtering.particle_filter(key, linear(a), LINEAR[:15], num_particles=32)
        return filtered.log_likelihood.value - 2 * a**2

    grid = np.linspace(-1, 2, 301)
    masses = np.exp([exact(LINEAR[:15], a)[0] - 2 * a**2 for a in grid])
    chains = mcmc.sample(key, mcmc.pseudo_marginal(log_estimate, 0.3), 0.5, num_samples=2000, num_warmup=100)
    assert_covers(chains.expectation(), masses @ grid / masses.sum())


def test_a_density_with_no_key_and_a_derivative_of_the_chains_are_refused(key):
    with pytest.raises(TypeError, match=r"function of \(key, position\)"):
        mcmc.pseudo_marginal(lambda x: x)

    def mean(a):
        kernel = mcmc.pseudo_marginal(lambda key, x: -((x - a) ** 2), 1.0)
        return mcmc.sample(key, kernel, 0.0, num_samples=20, num_warmup=0).expectation().value

    with pytest.raises(TypeError, match="pseudo_marginal an estimate"):
        jax.eval_shape(jax.grad(mean), 1.0)


@pytest.mark.slow
def test_a_noisy_region_that_the_chains_stay_out_of_is_flagged(key):
    def estimate(key, x):
        noise = jnp.where(x > 0.5, 7.0, 0.5)
        return -0.5 * x**2 + noise * jax.random.normal(key) - noise**2 / 2

    chains = mcmc.sample(key, mcmc.pseudo_marginal(estimate), 0.0, num_samples=1000)
    assert chains.status & Status.TOO_NOISY
