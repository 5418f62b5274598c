import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jmc import diagnostics, mcmc
from jmc.mcmc.low_rank import LowRank, LowRankAdapter

SIZE, FACTORS = 300, np.float32([100, 30, 10, 0.1])
TARGET = LowRank(np.float32(np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, 4)))[0].T), FACTORS)


def fitted_to(secants_fn, rounds):
    adapter, ones = LowRankAdapter.start(LowRank.identity(jnp.ones(SIZE)), 32), jnp.ones(SIZE)
    record, fit = jax.jit(LowRankAdapter.record), jax.jit(LowRankAdapter.fitted)
    for _ in range(rounds):
        for _ in range(8):
            adapter = record(adapter, secants_fn(adapter.stretch), ones)
        adapter = adapter._replace(stretch=fit(adapter, ones, jnp.inf * ones))
    return adapter.stretch


def test_a_few_fits_whiten_wide_and_narrow_directions():
    random = np.random.default_rng(1)

    def secants(stretch):
        steps = jnp.asarray(random.normal(size=(SIZE, 32)))
        return jnp.stack(
            [steps, -stretch.times(TARGET.inverse.times(TARGET.inverse.times(stretch.times(steps))))]
        )

    whitened = TARGET.inverse.times(fitted_to(secants, 4).times(jnp.eye(SIZE)))
    np.testing.assert_allclose(np.linalg.svd(whitened, compute_uv=False), 1, atol=0.1)


def test_noise_alone_stretches_nothing():
    random = np.random.default_rng(2)
    stretch = fitted_to(lambda stretch: jnp.asarray(random.normal(size=(2, SIZE, 32))), 3)
    assert np.all(stretch.factors == 1)


@pytest.mark.slow
@pytest.mark.heavy
def test_hmc_is_cheap_beyond_the_size_of_a_full_metric_and_keeps_its_metric_when_it_continues(key):
    units = np.geomspace(1e-2, 1e2, SIZE, dtype=np.float32)
    kernel = mcmc.hmc(lambda x: -0.5 * jnp.sum(TARGET.inverse.times(x / units) ** 2))
    warm = mcmc.sample(key, kernel, jnp.zeros(SIZE), num_samples=1)
    chains = mcmc.sample(jax.random.fold_in(key, 1), kernel, warm.state, num_samples=1000, num_warmup=0)
    squares = ((chains.samples / units) @ TARGET.directions.T / FACTORS) ** 2
    assert np.all(abs(squares.mean((0, 1)) - 1) < 4 * diagnostics.mcse(squares))
    assert chains.status == 0 and chains.num_evaluations / diagnostics.ess(squares, "mean").min() < 50
