from functools import partial

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

from jmc import diagnostics, mcmc


def quantities(chains, draws):
    """Independent, correlated, antithetic, heavy-tailed, tied, shifted and unequally spread draws."""
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(chains, draws))
    columns = [signal.lfilter([1], [1, -phi], noise) for phi in (0, 0.9, -0.6)]
    columns += [rng.standard_cauchy((chains, draws)), rng.poisson(3, (chains, draws))]
    columns += [noise + np.arange(chains)[:, None], noise * (1 + 3 * np.arange(chains)[:, None])]
    return np.stack(columns, axis=-1).astype(np.float32)


@pytest.mark.parametrize(("chains", "draws", "precision"), [(4, 501, "float32"), (3, 12, "float64")])
def test_equal_to_arviz(chains, draws, precision):
    x = quantities(chains, draws)
    statistics = [
        (diagnostics.rhat, arviz.rhat),
        (diagnostics.mcse, arviz.mcse),
        (diagnostics.ess, arviz.ess),
        (partial(diagnostics.ess, method="mean"), partial(arviz.ess, method="mean")),
        (partial(diagnostics.ess, method="tail"), partial(arviz.ess, method="tail", prob=(0.05, 0.95))),
    ]
    with jax.enable_x64(precision == "float64"):
        for ours, theirs in statistics:
            expected = [float(np.squeeze(theirs(x[..., i].astype(float)))) for i in range(x.shape[-1])]
            tolerance = 2e-4 if precision == "float32" else 1e-9
            np.testing.assert_allclose(ours(x.astype(precision)), expected, rtol=tolerance)


def test_autocorrelation_is_the_normalised_lagged_product():
    x = quantities(2, 50)
    centred = x - x.mean(axis=1, keepdims=True)
    expected = np.stack([np.sum(centred[:, : 50 - k] * centred[:, k:], axis=1) for k in range(50)], axis=1)
    np.testing.assert_allclose(diagnostics.autocorrelation(x), expected / expected[:, :1], atol=1e-5)


def test_units_do_not_matter_in_float32():
    x = quantities(4, 501)[..., 1]
    scaled = jax.vmap(diagnostics.mcse)(np.stack([x, x + 1e4, x * 1e-25, x * 1e25]))
    np.testing.assert_allclose(scaled / np.array([1, 1, 1e-25, 1e25]), scaled[0], rtol=1e-3)


def test_chains_that_never_move_or_hold_nan_have_no_ess():
    x = quantities(4, 501)
    x[..., 0] = 0.1
    x[..., 1] = np.arange(4)[:, None] / 3
    x[2, 7, 2] = np.nan
    for statistic in (diagnostics.ess, diagnostics.mcse):
        values = statistic({"x": x})["x"]
        assert np.isnan(values[:3]).all() and np.isfinite(values[3:]).all()
    rhat = diagnostics.rhat(x)
    assert np.isnan(rhat[0]) and rhat[1] > 10 and np.isnan(rhat[2])


def test_one_drifting_chain_has_a_large_rhat():
    assert diagnostics.rhat(jnp.arange(1, 101)[None]) > 2


def test_nested_rhat_sees_whether_superchains_forgot_their_starts():
    x = np.random.default_rng(0).normal(size=(64 * 128, 1))
    starts = np.repeat(np.tile([-1.0, 1.0], 32), 128)[:, None]
    assert diagnostics.nested_rhat(x, 64) == pytest.approx(np.sqrt(1 + 1 / 128), abs=0.003)
    assert diagnostics.nested_rhat(x + starts, 64) == pytest.approx(np.sqrt(2 + 1 / 63 + 1 / 128), abs=0.03)
    by_hand = np.sqrt(1 + 8 / (2 + 0.5))
    assert diagnostics.nested_rhat(np.arange(8.0).reshape(4, 2), 2) == pytest.approx(by_hand)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"\(chain, draw, ...\)"):
        diagnostics.ess(jnp.zeros(100))
    with pytest.raises(ValueError, match="method"):
        diagnostics.ess(jnp.zeros((4, 100)), "median")
    with pytest.raises(ValueError, match="num_superchains"):
        diagnostics.nested_rhat(jnp.zeros((10, 5)), 4)


@pytest.mark.slow
def test_the_error_of_many_tuned_runs_in_one_program():
    """Warm-up calls LAPACK, whose column-major layout must not reach the FFT of the standard error."""
    blocks = {"x": mcmc.metropolis_block(), "y": mcmc.exact_block(lambda key, p: jax.random.normal(key))}
    kernel = mcmc.gibbs(lambda p: -(p["x"] ** 2 + p["y"] ** 2) / 2, blocks)

    def stderr(key):
        chains = mcmc.sample(key, kernel, {"x": 0.0, "y": 0.0}, num_samples=100, num_warmup=200)
        return chains.expectation(lambda p: p["y"]).stderr

    found = jax.jit(jax.vmap(stderr))(jax.random.split(jax.random.key(0), 16))
    np.testing.assert_allclose(found.mean(), 1 / np.sqrt(400), rtol=0.1)  # y's draws are independent
