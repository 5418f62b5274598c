"""Inputs on which sampling software is known to have gone wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jmc import distributions as d
from jmc.distributions import noise, retry
from jmc.distributions.discrete import running_total


def test_the_extreme_words_give_finite_noise(dtype):
    info = np.iinfo(dtype.replace("float", "uint"))
    words = np.array([0, 1, info.max // 2, info.max // 2 + 1, info.max - 1, info.max], info.dtype)
    makers = (noise.uniform_from, noise.signed_uniform_from, noise.normal_from)
    u, signed, z = jax.device_get(jax.jit(lambda words: [make(words) for make in makers])(words))
    assert np.all((u > 0) & (u < 1) & (np.abs(signed) > 0) & (np.abs(signed) < 1))
    assert u.min() <= 2.0**-33
    assert np.all(np.isfinite(z)) and z.max() == -z.min() > 6.3


def test_normals_are_the_quantiles_of_their_words():
    cells = np.unique(np.geomspace(1, 2**31, 5000).astype(np.int64)) - 1
    cells = np.concatenate([cells, 2**31 - 1 - cells])
    exact = -special.ndtri(0.5 - (cells + 0.5) / 2**32)
    np.testing.assert_allclose(jax.jit(noise.normal_from)(cells.astype(np.uint32)), exact, rtol=1e-6)


def test_the_extreme_words_give_draws_inside_the_support(key, monkeypatch):
    ends = np.uint32([0, 2**31 - 1, 2**31, 2**32 - 1])
    monkeypatch.setattr(noise, "bits", lambda *_: jnp.tile(ends, 4))
    monkeypatch.setattr(noise, "bit_pairs", lambda *_: (jnp.tile(ends, 4), jnp.repeat(ends, 4)))
    dists = [
        *(d.Uniform(0.1, 0.3), d.Exponential(2.0, 1.0), d.Laplace(), d.Cauchy(), d.StudentT(0.05)),
        *(d.Weibull(0.02, 3.0), d.Gumbel()),
        *(d.TruncatedNormal(1.0, 1.0, 0.0), d.Truncated(d.Cauchy(), 1e30)),
    ]
    for draws, log_prob in jax.jit(lambda: [(x := p.sample(key, 16), p.log_prob(x)) for p in dists[:-1]])():
        assert np.all(np.isfinite(draws) & np.isfinite(log_prob))
    assert np.all(np.isfinite(jax.jit(lambda: dists[-1].sample(key, 16))()))


@pytest.mark.parametrize("impl", ["threefry2x32", "philox4x32", "rbg"])
def test_paired_words_are_uniform_and_independent(impl):
    first, second = jax.jit(lambda key: noise.bit_pairs(key, (100_000,)))(jax.random.key(1, impl=impl))
    for shift in (0, 28):
        cells = 16 * (np.asarray(first) >> shift & 15) + (np.asarray(second) >> shift & 15)
        assert stats.chisquare(np.bincount(cells, minlength=256)).pvalue > 1e-3


@pytest.mark.slow
def test_tiny_probabilities_are_not_rounded_up(key):
    def count(key):
        return jnp.sum(d.Bernoulli(1e-10).sample(key, 10**6))

    assert jax.jit(lambda keys: jax.lax.map(count, keys).sum())(jax.random.split(key, 100)) == 0


def test_tiny_probabilities_are_not_rounded_away(key, monkeypatch):
    """The second word decides, at 1e-12 * 2^32 = 0.0043 of its range, when the first is 0."""
    second = (np.array([0.0042, 0.0044]) * 2**32).astype(np.uint32)
    monkeypatch.setattr(noise, "bit_pairs", lambda *_: (jnp.zeros(2, jnp.uint32), jnp.asarray(second)))
    with jax.disable_jit():  # no compiled program may keep the patch
        assert d.Bernoulli(1e-12).sample(key, 2).tolist() == [1, 0]
        assert d.Categorical([1.0, 1e-12]).sample(key, 2).tolist() == [1, 0]


def test_poisson_at_rate_zero_and_beyond_the_integers_of_float32(key):
    dist = d.Poisson([0.0, 1e9])
    x, log_prob = jax.jit(lambda: (dist.sample(key, 20_000), dist.log_prob(np.array([[0], [1]]))))()
    assert not np.any(x[:, 0]) and log_prob[:, 0].tolist() == [0, -np.inf]
    large = np.asarray(x[:, 1])
    assert stats.kstest((large - 10**9) / 1e9**0.5, "norm").pvalue > 1e-3
    assert stats.chisquare(np.bincount(large % 64)).pvalue > 1e-3


def test_the_moments_of_a_normal_tail(key):
    means, deviations = (
        [1.525135, 4.704320, 10.098093, 40.024969],
        np.array([0.446204, 0.197013, 0.097187, 0.024953]),
    )
    dist = d.TruncatedNormal(0.0, 1.0, [1, 4.5, 10, 40])
    x = np.float64(dist.sample(key, 250_000))
    assert np.all(np.abs(x.mean(axis=0) - means) < 4 * deviations / 500)
    # No tail is heavier than an exponential, whose sample deviation has a relative variance of 2 / n.
    assert np.all(np.abs(x.std(axis=0) / deviations - 1) < 4 * 2**0.5 / 500)


def test_a_truncated_normal_approaches_a_bound_at_zero():
    dist = d.TruncatedNormal([1.0, -30.0], 1.0, 0.0)
    density = stats.truncnorm([-1, 30], np.inf).pdf([-1, 30])
    np.testing.assert_allclose(jax.jit(dist.icdf)(1e-20), 1e-20 / density, rtol=1e-5)


@pytest.mark.parametrize("shape", [(), (5,), (67, 3)])
def test_retries_fill_every_slot_with_its_own_parameter(key, shape):
    def propose(key, shape, offset):
        u = noise.uniform(key, shape)
        return jnp.where(u < 0.6, offset + u / 0.6, jnp.nan)

    offsets = np.arange(shape[-1] if shape else 1, dtype=np.float32).reshape(shape[-1:])
    run = jax.vmap(lambda key: retry.first_accepted(key, propose, shape, jnp.asarray(offsets)))
    u = (np.asarray(jax.jit(run)(jax.random.split(key, 2000))) - offsets).reshape(2000, -1)
    assert stats.kstest(u.ravel(), "uniform").pvalue > 1e-3
    assert np.abs(np.atleast_2d(np.corrcoef(u.T)) - np.eye(u.shape[1])).max() < 5 / 2000**0.5


def test_a_running_total_is_level_at_zeros():
    rng = np.random.default_rng(0)
    masses = (rng.random(100_000) * (rng.random(100_000) < 0.5)).astype(np.float32)
    steps = np.diff(jax.jit(running_total)(masses), prepend=0)
    assert np.all(steps >= 0) and not np.any(steps[masses == 0])


def test_chi_squared_draws_fit(key):
    df = np.array([0.5, 1, 2, 7, 1000])
    u = stats.chi2(df).cdf(np.float64(d.ChiSquared(df).sample(key, 20_000)))
    assert stats.kstest(u, "uniform", axis=0).pvalue.min() > 1e-3
