import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmc
from jmc import mcmc

UNITS = np.float32([1e-3, 1, 1e3])
WHITEN = np.float32(np.linalg.inv(np.linalg.cholesky([[1, 0.99, 0], [0.99, 1, 0], [0, 0, 1]])) / UNITS)
START = {"switch": 0, "x": jnp.zeros(3), "rate": 1.0}


def logdensity(p):
    """The switch is on with chance 0.3, and shifts the last coordinate. The rate is a gamma(3)."""
    z = WHITEN @ p["x"] - jnp.array([0, 0, 1]) * p["switch"]
    return jnp.log(jnp.where(p["switch"], 0.3, 0.7)) - 0.5 * z @ z + 2 * jnp.log(p["rate"]) - p["rate"]


def sweep(rate_block, fn=logdensity):
    flip = mcmc.metropolis_block(mcmc.metropolis, move=lambda key, switch: 1 - switch)
    return mcmc.gibbs(fn, {"switch": flip, "x": mcmc.metropolis_block(mcmc.hmc), "rate": rate_block})


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"kernel_fn": mcmc.hmc}, marks=pytest.mark.thorough),
        pytest.param({"kernel_fn": mcmc.hmc, "step_size": 0.3}, marks=pytest.mark.thorough),
    ],
)
def test_an_hmc_block_tunes_itself_beside_other_blocks_and_keeps_its_tuning(key, options):
    kernel = sweep(mcmc.metropolis_block(support=jmc.supports.positive, **options))
    warm = mcmc.sample(key, kernel, START, num_samples=1)
    np.testing.assert_allclose(np.linalg.svd(WHITEN @ warm.state.scale["x"].metric[0])[1], 1, atol=0.05)
    chains = mcmc.sample(jax.random.fold_in(key, 1), kernel, warm.state, num_samples=2000, num_warmup=0)
    estimate = chains.expectation(lambda p: jnp.array([p["switch"], p["rate"], *(p["x"] / UNITS) ** 2]))
    assert estimate.status == 0 and np.all(estimate.ess > 1000)
    assert np.all(abs(estimate.value - np.array([0.3, 3, 1, 1, 1.3])) < 4 * estimate.stderr)


@pytest.mark.thorough
def test_such_a_sweep_moves_the_particles_of_smc(key):
    prior = {"a": jmc.distributions.Normal(0.0, 1.0), "b": jmc.distributions.Normal(0.0, 1.0)}
    blocks = {"a": mcmc.metropolis_block(mcmc.hmc), "b": mcmc.metropolis_block()}
    prior = jmc.distributions.Joint(prior)
    result = jmc.smc(
        key,
        lambda p: -2 * (p["a"] + p["b"]) ** 2,
        prior,
        num_particles=2048,
        kernel_fn=lambda fn: mcmc.gibbs(fn, blocks),
    )
    assert abs(result.log_evidence.value + np.log(3)) < 4 * result.log_evidence.stderr
