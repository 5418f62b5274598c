import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, special

import jmc
from jmc import Status, supports


def normal(x):
    return -0.5 * jnp.sum(x**2)


def autocorrelated(shape, memory, seed=0):
    noise = np.random.default_rng(seed).normal(size=(*shape[:-2], shape[-2] + 200, shape[-1]))
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=-2)[..., 200:, :]


def assert_covers(estimate, answer, error):
    assert estimate.status == 0 and abs(estimate.value - answer) < 4 * estimate.stderr < 4 * error


@pytest.mark.slow
def test_the_error_bar_allows_for_autocorrelation(key):
    run = jax.jit(lambda inputs: jmc.bridge_sampling(inputs[0], normal, inputs[1]))
    draws = jnp.asarray(autocorrelated((300, 4, 1000, 5), 0.8))
    estimates = jax.lax.map(run, (jax.random.split(key, 300), draws))
    covers = abs(estimates.value - 2.5 * np.log(2 * np.pi)) < 2 * estimates.stderr
    assert np.mean(estimates.status != 0) < 0.05 and 0.92 <= covers.mean() <= 0.98


def test_supports_and_very_unequal_units(key, dtype):
    random = np.random.default_rng(0)
    draws = {
        "angle": random.vonmises(3, 1.0, (2, 2000)),
        "rate": 1e-12 * random.gamma(2.0, size=(2, 2000)),
        "shares": random.dirichlet([1.0, 2, 3], (2, 2000)),
    }

    def logdensity(p):
        rate = p["rate"] * 1e12
        return jnp.cos(p["angle"] - 3) + jnp.log(rate) - rate + jnp.log(p["shares"]) @ jnp.arange(3.0)

    support = {
        "angle": supports.periodic(-np.pi, np.pi),
        "rate": supports.positive,
        "shares": supports.simplex,
    }
    answer = np.log(2 * np.pi * special.i0(1) * 1e-12 * 2 / 120)
    assert_covers(jmc.bridge_sampling(key, logdensity, draws, support=support), answer, 0.02)


@pytest.mark.slow
def test_chains_pass_on_their_draws(key):
    chains = jmc.mcmc.sample(key, jmc.mcmc.random_walk(normal, scale=2.4), 0.0, num_samples=2000)
    assert_covers(
        jmc.bridge_sampling(jax.random.fold_in(key, 1), normal, chains), np.log(2 * np.pi) / 2, 0.01
    )


@pytest.mark.parametrize(
    ("spoil", "flag"),
    [
        (lambda x: 1.2 * x, Status.INACCURATE),  # not draws of the density
        (lambda x: x + np.arange(4)[:, None, None], Status.NOT_MIXED),
        (lambda x: np.where(np.arange(5) == 0, 1.0, x), Status.NOT_FINITE),
        (lambda x: np.repeat(x[:, :10], 100, axis=1), Status.LOW_ESS),
    ],
)
def test_bad_draws_are_flagged(key, spoil, flag):
    assert jmc.bridge_sampling(key, normal, spoil(autocorrelated((4, 1000, 5), 0))).status & flag


def test_bad_input_and_derivatives_are_refused(key):
    draws = autocorrelated((4, 1000, 5), 0)
    with pytest.raises(ValueError, match=r"axes \(chain, draw"):
        jmc.bridge_sampling(key, normal, draws[0])
    with pytest.raises(TypeError, match="must hold floats"):
        jmc.bridge_sampling(key, normal, draws.astype(int))
    with pytest.raises(TypeError, match="posterior mean"):
        jax.grad(lambda a: jmc.bridge_sampling(key, lambda x: a * normal(x), draws).value)(1.0)


@pytest.mark.slow
def test_the_error_bar_holds_the_rounding_of_a_constant(key):
    trials = 1_000_000
    logdensity = lambda p: jax.scipy.stats.binom.logpmf(31, trials, p)  # noqa: E731
    draws = np.random.default_rng(0).beta(32, trials - 30, (4, 1000))
    found = jmc.bridge_sampling(key, logdensity, draws, support=jmc.supports.interval(0.0, 1.0))
    assert abs(found.value + np.log(trials + 1)) < 2 * found.stderr
